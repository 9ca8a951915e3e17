"""The covariance B of the low-l pseudo-a_lm (equation V7, with noise), applied to columns.

Signal up to `reach` enters exactly, as K S K^T. Signal above it reaches the low multipoles only
through the mask's edges, where it acts as white noise of variance w (C * w), the star being a
convolution; that is how it enters. Vectors have the shape ((lmax + 1)^2, nfields, ncolumns),
and one that is zero above some multipole may stop there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, resized
from ..model.survey import Survey, Theory
from ..quadratic.statistic import View
from ..sphere import alm as harmonic
from ..sphere.grid import gauss_legendre, multiply
from ..sphere.multiplier import Multiplier
from ..sphere.products import PixelProducts

SIGNAL, NOISE = 0, 1
_CHEAP_LMAX, _SINGLE_RANGE = 24, 5e4
TAIL_LMAX = {"T": 768, "QU": 2048, "TQU": 2048}  # the edges pass too little from higher up to matter


def real_columns(alm: Array, lmax: int) -> Array:
    """A stack of fields (n, nfields, nalm) as columns in the real basis."""
    return np.ascontiguousarray(harmonic.to_real(harmonic.resize(alm, lmax)).T)


def _dot(left: Array, right: Array) -> Array:
    """The products of columns, where the right ones may stop at a lower multipole."""
    return np.tensordot(left[: len(right)], right, ((0, 1), (0, 1)))


def _add_product(out: Array, columns: Array, amplitudes: Array) -> Array:
    """out += columns @ amplitudes, in place and with no temporary of that size."""
    if amplitudes.size:
        flat = out.reshape(-1, out.shape[-1])
        for start in range(0, len(flat), 512):
            flat[start : start + 512] += (
                columns.reshape(-1, len(amplitudes))[: len(flat)][start : start + 512] @ amplitudes
            )
    return out


def working_precision(surveys: Sequence[Survey], fiducial: Theory, lmax: int) -> type[np.floating]:
    """Single precision, which is twice as fast, if the maps' power to `lmax` spans a small enough range."""
    spans = []
    for survey in surveys:
        for i in range(len(survey)):
            power = (survey.signal_level(i, fiducial, lmax) + survey.noise_level(i, lmax))[2:]
            spans += [power[:, rows].max() / max(power[:, rows].min(), 1e-300) for _, rows in survey.fields.groups]
    band_limited = surveys[-1].signal_lmax <= lmax  # then even the faint modes inside the cut are of use
    return np.float32 if lmax > _CHEAP_LMAX and max(spans) < _SINGLE_RANGE and not band_limited else np.float64


class Projector:
    """One view's map from sky a_lm (to `reach`) to cleaned pseudo-a_lm (to `lmax`)."""

    def __init__(self, survey: Survey, view: View, lmax: int, reach: int, products: PixelProducts, dtype: Any) -> None:
        self.survey, self.view, self.lmax, self.reach, self.dtype = survey, view, lmax, reach, dtype
        weights = [products.of([w], lmax + reach) for w in view.weights]
        self._multiplier = Multiplier(survey.fields, weights, lmax, reach, dtype=dtype)
        self.fit = (real_columns(view.modes, lmax) @ view.inverse_gram).astype(dtype)  # f Gamma^-1
        self._modes = real_columns(view.modes, reach).astype(dtype)

    def from_sky(self, vectors: Array, lmax: int | None = None) -> Array:
        return _add_product(self._multiplier.apply(vectors, lmax=lmax), self.fit, -_dot(self._modes, vectors))

    def to_sky(self, vectors: Array) -> Array:
        """The transpose of `from_sky`."""
        return _add_product(self._multiplier.apply(vectors, transpose=True), self._modes, -_dot(self.fit, vectors))

    def weighted_templates(self) -> Array:
        """Omega w F for the user's templates, (ntemplates, nfields, npix)."""
        return multiply(self.view.templates, self.survey.fields, self.view.weights) * self.survey.grid.area

    def analyse(self, maps: Array) -> Array:
        """The uncleaned pseudo-a_lm of a stack of maps, as columns."""
        fields, grid = self.survey.fields, self.survey.grid
        if not len(maps):
            return np.zeros(((self.lmax + 1) ** 2, len(fields), 0))
        return real_columns(
            grid.to_alm(multiply(maps, fields, self.view.weights) * grid.area, fields, self.lmax), self.lmax
        )


@dataclass(eq=False)
class Block:
    """The signal or the noise part of B between map `i` of one view and map `j` of another."""

    left: Projector
    i: int
    right: Projector
    j: int
    part: int
    fiducial: Theory
    signal_lmax: int
    products: PixelProducts

    @cached_property
    def spectra(self) -> Array:
        """The isotropic source, (l, nfields, nfields)."""
        fields, length = self.left.survey.fields, self.signal_lmax + 1
        if self.part == SIGNAL:
            first, second = (
                self.left.survey.transfer(self.i, length - 1),
                self.right.survey.transfer(self.j, length - 1),
            )
            return np.asarray(first[:, :, None] * fields.matrix(self.fiducial, length) * second[:, None, :])
        spectrum = self.left.survey.channels[self.i].noise.spectrum
        if spectrum is None or self.i != self.j or self.left.survey is not self.right.survey:
            return np.zeros((length, len(fields), len(fields)))
        return np.asarray(resized(spectrum, length).T[:, :, None] * np.eye(len(fields)))

    @cached_property
    def _tail(self) -> Array:
        tail = self.spectra.copy()
        tail[: self.left.reach + 1] = 0
        return tail

    @property
    def _pixel_noise(self) -> bool:
        return self.part == NOISE and self.i == self.j

    def _edge_variance(self) -> tuple[list[Array | None], Array | None]:
        """The a_lm of the white noise that stands for the tail: for each group, and the shear."""
        fields, reach = self.left.survey.fields, self.left.lmax + self.right.lmax
        top = min(self.signal_lmax, TAIL_LMAX[fields.name])
        scalars: list[Array | None] = [None] * len(fields.groups)
        shear = None
        if top <= self.left.reach:
            return scalars, shear
        grid = gauss_legendre(2 * (top + reach))

        def product(group: int, spectrum: Array, spin: int) -> Array:
            sides = [self.left.view.weights[group], self.right.view.weights[group]]
            orders = [sides] if sides[0] is sides[1] else [sides, sides[::-1]]
            total = np.zeros((2 if spin else 1, grid.npix))
            for outer, inner in orders:
                smoothed = np.zeros((len(total), harmonic.size(top)), complex)
                smoothed[0] = harmonic.scale(self.products.of([inner], top), spectrum)
                total += grid.synthesis(self.products.of([outer], top + reach)[None], 0) * grid.synthesis(
                    smoothed, spin
                )
            return grid.adjoint(total * grid.area / len(orders), spin, max(reach, spin))

        for g, (spin, rows) in enumerate(fields.groups):
            autos = self._tail[: top + 1].diagonal(0, 1, 2)[:, rows]
            if autos.any():
                scalars[g] = harmonic.resize(product(g, autos.mean(axis=1), 0)[0], reach)
            if spin and (autos[:, 0] != autos[:, 1]).any():
                shear = product(g, (autos[:, 1] - autos[:, 0]) / 2, 4)
        return scalars, shear

    @cached_property
    def _white(self) -> Multiplier | None:
        """K of the variance maps: the tail's, and the pixel noise's."""
        scalars, shear = self._edge_variance()
        reach = self.left.lmax + self.right.lmax
        if self._pixel_noise:
            # A low-resolution map is taken to hold the pixel averages of its parent's white noise.
            survey = max(self.left.survey, self.right.survey, key=lambda s: s.nside)
            noise, area = survey.channels[self.i].noise, survey.grid.area
            for g, variance in enumerate(noise.white):
                both = [self.left.view.weights[g], self.right.view.weights[g]]
                if not np.any(variance):
                    continue
                if isinstance(variance, float):
                    alm = area * variance * self.products.of(both, reach)
                else:
                    alm = area * self.products.of([*both, variance], reach)
                scalars[g] = alm if (earlier := scalars[g]) is None else earlier + alm
                if noise.shear is not None and g == len(scalars) - 1:
                    shear = area * self.products.shear_alm(both, noise.shear, reach) + (0 if shear is None else shear)
        if all(s is None for s in scalars):
            return None
        return Multiplier(self.left.survey.fields, scalars, self.left.lmax, self.right.lmax, shear, self.left.dtype)

    @cached_property
    def _dense(self) -> Array | None:
        """The dense pixel noise, carried to the pseudo-a_lm."""
        survey = self.left.survey
        covariance = survey.channels[self.i].noise.covariance
        if covariance is None or not self._pixel_noise or survey is not self.right.survey:
            return None
        shape = (-1, len(survey.fields), survey.grid.npix)
        half = self.right.analyse(covariance.reshape(shape))
        return self.left.analyse(half.reshape(shape))

    def _uncleaned(self, vectors: Array, transpose: bool = False, lmax: int | None = None) -> Array:
        """The white and dense parts times columns, before the templates are removed."""
        lmax = (self.right if transpose else self.left).lmax if lmax is None else lmax
        if self._white is None:
            out = np.zeros(((lmax + 1) ** 2, *vectors.shape[1:]), self.left.dtype)
        else:
            out = self._white.apply(vectors, transpose=transpose, lmax=lmax)
        if self._dense is not None:
            matrix = self._dense.reshape(-1, self._dense.shape[-1])
            flat = vectors.reshape(-1, vectors.shape[-1])
            matrix = (matrix.T if transpose else matrix)[: out[..., 0].size, : len(flat)]
            out += (matrix @ flat).reshape(out.shape)
        return out

    def _template_columns(self, source: Projector, target: Projector) -> tuple[Array, Array]:
        """The covariance of `source`'s template overlaps with `target`'s pseudo-a_lm and overlaps."""
        survey, view = target.survey, source.view
        lowest = np.zeros(((source.lmax + 1) ** 2, len(survey.fields), view.lowest))
        lowest[: view.lowest, 0] = np.eye(view.lowest)
        maps = np.zeros((len(view.templates), len(survey.fields), survey.grid.npix))
        if len(maps) and self._tail.any():
            modes = harmonic.resize(view.modes[view.lowest :], self.signal_lmax)
            maps += survey.grid.to_maps(harmonic.mix(modes, self._tail), survey.fields)
        if len(maps) and self._pixel_noise and source.survey is survey:
            maps += survey.apply_pixel_noise(self.i, source.weighted_templates())
        first = self._uncleaned(lowest, source is self.left and source is not self.right) if view.lowest else None
        columns = target.analyse(maps) if first is None else np.concatenate([first, target.analyse(maps)], axis=2)
        return columns, np.tensordot(target.weighted_templates(), maps, ((1, 2), (1, 2)))

    @cached_property
    def _cleaning(self) -> Callable[[Array, Array], Array]:
        """Adds to `_uncleaned` the low-rank change from the removal of the templates on both sides."""
        left, right, lowest = self.left, self.right, self.left.view.lowest
        to_left, overlaps = self._template_columns(right, left)
        to_right = to_left if left is right else self._template_columns(left, right)[0]
        variance = np.zeros((len(left.view.modes),) * 2)
        variance[:, :lowest] = to_right[:lowest, 0].T
        variance[:lowest] = to_left[:lowest, 0]
        variance[lowest:, lowest:] = overlaps

        columns = np.concatenate([left.fit, to_left], axis=2).astype(left.dtype)
        to_right = to_right.astype(left.dtype)

        def change(out: Array, vectors: Array) -> Array:
            amplitudes = _dot(right.fit, vectors)
            fitted = variance @ amplitudes - _dot(to_right, vectors)
            return _add_product(out, columns, np.r_[fitted, -amplitudes].astype(left.dtype))

        return change

    @property
    def has_local(self) -> bool:
        return self._white is not None or self._dense is not None

    @property
    def has_isotropic(self) -> bool:
        return bool(self.spectra[: self.left.reach + 1].any())

    def local(self, vectors: Array, lmax: int | None = None) -> Array:
        """The part of B v, up to `lmax`, that does not pass through sky multipoles below `reach`."""
        return self._cleaning(self._uncleaned(vectors, lmax=lmax), vectors)

    def isotropic(self, sky: Array, lmax: int | None = None) -> Array:
        """The rest of B v, given `sky` = right.to_sky(v)."""
        spectra = self.spectra[harmonic.real_degrees(self.left.reach)].astype(sky.dtype)
        return self.left.from_sky(spectra * sky if spectra.shape[1] == 1 else spectra @ sky, lmax)
