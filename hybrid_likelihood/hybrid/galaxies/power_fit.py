"""Smooth spectra of large-scale structure, fitted to band powers with no theory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...arrays import Array, resized, safe_ratio, symmetric_function
from ...bandpowers.knox import coadded_noise
from ...model.sky import SkyModel
from ...model.survey import Survey

# The fit must be too stiff to follow the scatter, or low points would get smaller errors and so more weight.
_KNOT_RATIO = 2.0
_BEND, _TILT, _LEVEL = 0.25, 0.7, 4.0  # priors on ln C over a typical shape: its differences between knots, and itself
_CORRELATION_STEP = 0.1  # the prior on a correlation coefficient's change from one knot to the next
_LEAST_EIGENVALUE = 1e-3  # of the fitted correlations


@dataclass(frozen=True, eq=False)
class Measured:
    """One spectrum in bands. Its mean is response @ C_l, and its variance scale (T_a T_b + mean^2) with T = C + N."""

    values: Array
    response: Array  # (nbands, l)
    noises: tuple[Array, Array]  # each end's N_l
    scale: Array

    def variance(self, cl: Array, autos: tuple[Array, Array], is_auto: bool) -> Array:
        first, second = (np.abs(self.response @ (own + noise)) for own, noise in zip(autos, self.noises, strict=True))
        return np.asarray(self.scale * (first * second + (first * second if is_auto else (self.response @ cl) ** 2)))


def capped_noises(survey: Survey, channels: Sequence[int], lmax: int) -> tuple[Array, Array]:
    """The noise over the beam squared in each of two channels, held down where the beam vanishes far above `lmax`."""
    first, second = (coadded_noise(survey.of([c]), survey.signal_lmax)[:, 0] for c in channels)
    first[:2] = second[:2] = 0
    return first.clip(None, 1e3 * first[lmax]), second.clip(None, 1e3 * second[lmax])


def typical_shape(length: int) -> Array:
    """About that of galaxies at z = 0.5, with a peak of about 1."""
    return np.asarray((np.arange(length) >= 2) * (1 + np.arange(length) / 40) ** -1.3)


def _basis(lmax: int, length: int, continues: bool) -> Array:
    """Natural splines in ln l, (nknots, length). Past lmax they are flat, or go on straight."""
    top, x = np.log(max(lmax, 4)), np.log(np.arange(length).clip(2))
    knots = np.linspace(np.log(2), top, 1 + max(round((top - np.log(2)) / np.log(_KNOT_RATIO)), 1))
    splines = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    return np.asarray(splines(x.clip(None, top)) + continues * np.outer((x - top).clip(0), splines(top, 1))).T


def _differences(count: int, order: int, width: float) -> Array:
    steps = np.diff(np.eye(count), order, axis=0) / width
    return np.asarray(steps.T @ steps)


def fit_auto(one: Measured, lmax: int) -> Array:
    """By Fisher scoring, whose steps are linear in the data, so that negative bands do no harm."""
    shape = typical_shape(length := one.response.shape[1])
    basis, seen = _basis(lmax, length, True), one.response @ shape
    noise_error = np.sqrt(one.variance(0 * shape, (0 * shape, 0 * shape), True))
    start = shape * np.mean(np.maximum(one.values, noise_error)) / np.mean(seen)
    count, a = len(basis), np.zeros(len(basis))
    prior = _differences(count, 2, _BEND) + _differences(count, 1, _TILT) + np.eye(count) / (count * _LEVEL**2)
    for _ in range(100):
        cl = start * np.exp(a @ basis)
        slopes = (basis * cl) @ one.response.T
        weighted = safe_ratio(slopes, one.variance(cl, (cl, cl), True))
        step = np.linalg.solve(weighted @ slopes.T + prior, weighted @ (one.values - one.response @ cl) - prior @ a)
        a += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < 1e-4:
            break
    cl = start * np.exp(a @ basis)
    return np.r_[cl[: lmax + 1], cl[lmax + 1 :].clip(None, cl[min(lmax, length - 1)])]


def fit_correlation(one: Measured, autos: tuple[Array, Array], lmax: int) -> Array:
    """The coefficient at each l."""
    basis, size = _basis(lmax, one.response.shape[1], False), np.sqrt(autos[0] * autos[1])
    slopes, a = (basis * size) @ one.response.T, np.zeros(len(basis))
    prior = _differences(len(basis), 1, _CORRELATION_STEP) + np.eye(len(basis)) / (len(basis) * 0.5**2)
    for _ in range(3):
        weighted = safe_ratio(slopes, one.variance(a @ basis * size, autos, False))
        a = np.linalg.solve(weighted @ slopes.T + prior, weighted @ one.values)
    return np.asarray(a @ basis).clip(-1, 1)


def is_fitted(sky: SkyModel, name: str) -> bool:
    """Whether a spectrum is between two tracers of large-scale structure, and has no B."""
    spectrum = sky.spectra[name]
    return "b" not in spectrum.kind and not any(sky.tracer(sky.channels.index(c)).is_cmb for c in spectrum.pair)


def fitted_sky(sky: SkyModel, measured: Mapping[str, Measured], lmax: int) -> SkyModel:
    """The sky with a fit to the `measured` ones of its `spectra`. The tracers' other correlations become zero."""
    length, spectra = len(next(iter(sky.theory.values()))), sky.spectra
    autos = {
        s.first: resized(sky.theory[name], length) for name, s in spectra.items() if s.is_auto and is_fitted(sky, name)
    }
    for name, one in measured.items():
        if spectra[name].is_auto:
            autos[spectra[name].first] = resized(fit_auto(one, lmax), length)
    order, matrices = list(autos), np.tile(np.eye(len(autos)), (length, 1, 1))
    for name, one in measured.items():
        if not spectra[name].is_auto:
            a, b = map(order.index, spectra[name].pair)
            matrices[:, a, b] = matrices[:, b, a] = fit_correlation(one, (autos[order[a]], autos[order[b]]), lmax)
    matrices = symmetric_function(matrices, lambda values: values.clip(_LEAST_EIGENVALUE))
    scale = np.sqrt(np.array(list(autos.values())).T / matrices.diagonal(0, 1, 2))
    matrices *= scale[:, :, None] * scale[:, None]
    theory = {
        name: matrices[:, order.index(s.first), order.index(s.second)] if is_fitted(sky, name) else np.zeros(length)
        for name, s in spectra.items()
        if not s.is_cmb
    }
    return replace(sky, theory={**sky.theory, **theory})
