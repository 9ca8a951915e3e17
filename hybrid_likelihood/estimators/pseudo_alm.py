"""The covariance B of the low-l pseudo-a_lm (equation V7, with noise), applied to columns.

Signal up to `reach` enters exactly, as K S K^T. Signal above it reaches the low multipoles only
through the mask's edges, where it acts as white noise of variance w (C * w), the star being a
convolution; that is how it enters. Vectors have the shape ((lmax + 1)^2, nfields, ncolumns).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, resized
from ..experiment.survey import Survey, Theory
from ..sphere import alm as harmonic
from ..sphere.grid import gauss_legendre, multiply
from ..sphere.multiplier import Multiplier
from .pixel_products import PixelProducts
from .statistic import View

SIGNAL, NOISE = 0, 1
_TAIL_LMAX = {"T": 768, "QU": 2048, "TQU": 2048}  # the edges pass too little from higher up to matter


def real_columns(alm: Array, lmax: int) -> Array:
    """A stack of fields (n, nfields, nalm) as columns in the real basis."""
    return np.ascontiguousarray(harmonic.to_real(harmonic.resize(alm, lmax)).T)


def _dot(left: Array, right: Array) -> Array:
    return np.tensordot(left, right, ((0, 1), (0, 1)))


class Projector:
    """One view's map from sky a_lm (to `reach`) to cleaned pseudo-a_lm (to `lmax`)."""

    def __init__(self, survey: Survey, view: View, lmax: int, reach: int, products: PixelProducts) -> None:
        self.survey, self.view, self.lmax, self.reach = survey, view, lmax, reach
        self._multiplier = Multiplier(
            survey.fields, [products.of([w], lmax + reach) for w in view.weights], lmax, reach
        )
        self.fit = real_columns(view.modes, lmax) @ view.inverse_gram  # f Gamma^-1
        self._modes = real_columns(view.modes, reach)

    def from_sky(self, vectors: Array) -> Array:
        out = self._multiplier.apply(vectors)
        out -= np.tensordot(self.fit, _dot(self._modes, vectors), 1)
        return out

    def to_sky(self, vectors: Array) -> Array:
        """The transpose of `from_sky`."""
        out = self._multiplier.apply(vectors, transpose=True)
        out -= np.tensordot(self._modes, _dot(self.fit, vectors), 1)
        return out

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
        top = min(self.signal_lmax, _TAIL_LMAX[fields.name])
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
        return Multiplier(self.left.survey.fields, scalars, self.left.lmax, self.right.lmax, shear)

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

    def _uncleaned(self, vectors: Array, transpose: bool = False) -> Array:
        """The white and dense parts times columns, before the templates are removed."""
        if self._white is None:
            out = np.zeros((((self.right if transpose else self.left).lmax + 1) ** 2, *vectors.shape[1:]))
        else:
            out = self._white.apply(vectors, transpose=transpose)
        if self._dense is not None:
            matrix = self._dense.reshape(-1, self._dense.shape[-1])
            out += ((matrix.T if transpose else matrix) @ vectors.reshape(-1, vectors.shape[-1])).reshape(out.shape)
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
    def _cleaning(self) -> Callable[[Array], Array]:
        """The low-rank change to `_uncleaned` from the removal of the templates on both sides."""
        left, right, lowest = self.left, self.right, self.left.view.lowest
        to_left, overlaps = self._template_columns(right, left)
        to_right = to_left if left is right else self._template_columns(left, right)[0]
        variance = np.zeros((len(left.view.modes),) * 2)
        variance[:, :lowest] = to_right[:lowest, 0].T
        variance[:lowest] = to_left[:lowest, 0]
        variance[lowest:, lowest:] = overlaps

        def change(vectors: Array) -> Array:
            amplitudes = _dot(right.fit, vectors)
            fitted = variance @ amplitudes - _dot(to_right, vectors)
            return np.tensordot(left.fit, fitted, 1) - np.tensordot(to_left, amplitudes, 1)

        return change

    @property
    def has_local(self) -> bool:
        return self._white is not None or self._dense is not None

    @property
    def has_isotropic(self) -> bool:
        return bool(self.spectra[: self.left.reach + 1].any())

    def local(self, vectors: Array) -> Array:
        """The part of B v that does not pass through sky multipoles below `reach`."""
        out = self._uncleaned(vectors)
        out += self._cleaning(vectors)
        return out

    def isotropic(self, sky: Array) -> Array:
        """The rest of B v, given `sky` = right.to_sky(v)."""
        spectra = self.spectra[harmonic.real_degrees(self.left.reach)]
        return self.left.from_sky(spectra * sky if spectra.shape[1] == 1 else spectra @ sky)
