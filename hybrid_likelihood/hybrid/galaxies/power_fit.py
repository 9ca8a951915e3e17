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
_KNOT_RATIO = 2.0  # between the multipoles of two knots
# The widths of the priors on ln C over a typical shape: on its second and first differences between knots, and itself.
_BEND = 0.25
_TILT = 0.7
_LEVEL = 4.0
# The widths of the priors on a correlation coefficient: on its change from one knot to the next, and on itself.
_CORRELATION_STEP = 0.1
_CORRELATION_LEVEL = 0.5
_LEAST_EIGENVALUE = 1e-3  # of the fitted correlations
_MOST_NOISE_RISE = 1e3  # of the noise over the beam squared, above its value at lmax
_MOST_STEPS = 100
_LAST_STEP = 1e-4  # in ln C
_REWEIGHTINGS = 3  # of a cross-spectrum, whose variance depends on its fit


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    """One spectrum in bands. Its mean is response @ C_l, and its variance scale (T_a T_b + mean^2) with T = C + N."""

    values: Array  # (nbands,)
    response: Array  # (nbands, l)
    noises: tuple[Array, Array]  # the N_l of its two fields
    scale: Array  # (nbands,)

    def variance(self, cl: Array, autos: tuple[Array, Array], is_auto: bool) -> Array:
        """The variance of each band, if this spectrum is `cl` and those of its two fields are `autos`."""
        first_total = np.abs(self.response @ (autos[0] + self.noises[0]))
        second_total = np.abs(self.response @ (autos[1] + self.noises[1]))
        cross_squared = first_total * second_total if is_auto else (self.response @ cl) ** 2
        return np.asarray(self.scale * (first_total * second_total + cross_squared))


def capped_noises(survey: Survey, channels: Sequence[int], lmax: int) -> tuple[Array, Array]:
    """The noise over the beam squared in each of two channels, held down where the beam vanishes far above `lmax`."""

    def capped_noise(channel: int) -> Array:
        noise = coadded_noise(survey.of([channel]), survey.signal_lmax)[:, 0]
        noise[:2] = 0
        return np.asarray(noise.clip(None, _MOST_NOISE_RISE * noise[lmax]))

    return capped_noise(channels[0]), capped_noise(channels[1])


def typical_shape(length: int) -> Array:
    """About the C_l of galaxies at z = 0.5, with a peak of about 1."""
    ell = np.arange(length)
    return np.where(ell >= 2, (1 + ell / 40) ** -1.3, 0)


def _spline_basis(lmax: int, length: int, *, extrapolate: bool) -> Array:
    """Natural splines in ln l, (nknots, length). Past lmax they go on straight, or else are flat."""
    end = np.log(max(lmax, 4))
    nknots = 1 + max(round((end - np.log(2)) / np.log(_KNOT_RATIO)), 1)
    splines = CubicSpline(np.linspace(np.log(2), end, nknots), np.eye(nknots), bc_type="natural")
    log_ell = np.log(np.arange(length).clip(2))
    basis = splines(log_ell.clip(None, end))
    if extrapolate:
        basis += np.outer((log_ell - end).clip(0), splines(end, 1))
    return np.asarray(basis.T)


def _prior_on_differences(nknots: int, order: int, width: float) -> Array:
    """The inverse covariance of a Gaussian prior on the differences of this order between knots."""
    differences = np.diff(np.eye(nknots), order, axis=0) / width
    return np.asarray(differences.T @ differences)


def fit_auto(measured: MeasuredSpectrum, lmax: int) -> Array:
    """A smooth auto-spectrum, by Fisher scoring. Its steps are linear in the data, so negative bands do no harm."""
    length = measured.response.shape[1]
    shape = typical_shape(length)
    no_signal = np.zeros(length)
    noise_error = np.sqrt(measured.variance(no_signal, (no_signal, no_signal), is_auto=True))
    start = shape * np.mean(np.maximum(measured.values, noise_error)) / np.mean(measured.response @ shape)

    basis = _spline_basis(lmax, length, extrapolate=True)
    nknots = len(basis)
    prior = _prior_on_differences(nknots, 2, _BEND) + _prior_on_differences(nknots, 1, _TILT)
    prior += np.eye(nknots) / (nknots * _LEVEL**2)
    log_ratios = np.zeros(nknots)
    for _ in range(_MOST_STEPS):
        cl = start * np.exp(log_ratios @ basis)
        slopes = (basis * cl) @ measured.response.T
        weighted_slopes = safe_ratio(slopes, measured.variance(cl, (cl, cl), is_auto=True))
        gradient = weighted_slopes @ (measured.values - measured.response @ cl) - prior @ log_ratios
        step = np.linalg.solve(weighted_slopes @ slopes.T + prior, gradient)
        log_ratios += step / max(1.0, np.abs(step).max())
        if np.abs(step).max() < _LAST_STEP:
            break

    cl = start * np.exp(log_ratios @ basis)
    last_fitted = cl[min(lmax, length - 1)]
    return np.r_[cl[: lmax + 1], cl[lmax + 1 :].clip(None, last_fitted)]


def fit_correlation(measured: MeasuredSpectrum, autos: tuple[Array, Array], lmax: int) -> Array:
    """The smooth correlation coefficient at each l of a cross-spectrum, whose two fields have the spectra `autos`."""
    basis = _spline_basis(lmax, measured.response.shape[1], extrapolate=False)
    nknots = len(basis)
    prior = _prior_on_differences(nknots, 1, _CORRELATION_STEP) + np.eye(nknots) / (nknots * _CORRELATION_LEVEL**2)
    full_correlation = np.sqrt(autos[0] * autos[1])
    slopes = (basis * full_correlation) @ measured.response.T
    coefficients = np.zeros(nknots)
    for _ in range(_REWEIGHTINGS):
        cl = coefficients @ basis * full_correlation
        weighted_slopes = safe_ratio(slopes, measured.variance(cl, autos, is_auto=False))
        coefficients = np.linalg.solve(weighted_slopes @ slopes.T + prior, weighted_slopes @ measured.values)
    return np.asarray(coefficients @ basis).clip(-1, 1)


def is_fitted(sky: SkyModel, name: str) -> bool:
    """Whether a spectrum is between two tracers of large-scale structure, and has no B."""
    spectrum = sky.spectra[name]
    has_cmb = any(sky.tracer(sky.channels.index(channel)).is_cmb for channel in spectrum.pair)
    return "b" not in spectrum.kind and not has_cmb


def fitted_sky(sky: SkyModel, measured: Mapping[str, MeasuredSpectrum], lmax: int) -> SkyModel:
    """The sky with a fit to the `measured` ones of its `spectra`. The tracers' other correlations become zero."""
    length = len(next(iter(sky.theory.values())))
    spectra = sky.spectra
    autos = {}  # by the channel's name
    for name, spectrum in spectra.items():
        if spectrum.is_auto and is_fitted(sky, name):
            cl = fit_auto(measured[name], lmax) if name in measured else sky.theory[name]
            autos[spectrum.first] = resized(cl, length)

    places = {channel: place for place, channel in enumerate(autos)}
    correlations = np.tile(np.eye(len(autos)), (length, 1, 1))
    for name, cross_spectrum in measured.items():
        if not spectra[name].is_auto:
            first, second = spectra[name].pair
            coefficient = fit_correlation(cross_spectrum, (autos[first], autos[second]), lmax)
            correlations[:, places[first], places[second]] = coefficient
            correlations[:, places[second], places[first]] = coefficient

    # Coefficients that are fitted pair by pair need not make a positive definite matrix.
    correlations = symmetric_function(correlations, lambda eigenvalues: eigenvalues.clip(_LEAST_EIGENVALUE))
    sigma = np.sqrt(np.array(list(autos.values())).T / correlations.diagonal(0, 1, 2))
    matrices = correlations * (sigma[:, :, None] * sigma[:, None, :])
    theory = dict(sky.theory)
    for name, spectrum in spectra.items():
        if is_fitted(sky, name):
            theory[name] = matrices[:, places[spectrum.first], places[spectrum.second]]
        elif not spectrum.is_cmb:
            theory[name] = np.zeros(length)
    return replace(sky, theory=theory)
