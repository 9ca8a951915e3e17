"""Quadratic statistics of maps. PCL and QML are two cases of one form.

Each map x_i is weighted, transformed (PCL1), cleared of its templates and, for the QML, filtered:
u_i = Z_i (1 - f Gamma^-1 F^T) Y^T Omega w x_i. The statistic of the spectrum XY is then
q_l = sum_ij c_ij(l) sum_m u_i^X(lm) u_j^Y(lm)*, summed over each band with the weights p_l.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.bands import Bands
from ..model.survey import Survey
from ..sphere import alm as harmonic
from ..sphere.grid import healpix, multiply
from ..sphere.products import PixelProducts
from ..sphere.stokes import STOKES, Stokes

_CACHED = 2**15  # values worked on at a time, so that they stay in the processor's cache
LOWEST_MODES = 4  # the monopole and the three dipoles


@dataclass(frozen=True, eq=False)
class View:
    """One way to weight a map, with the modes that are projected out of it."""

    weights: tuple[Array, ...]  # for each group
    templates: Array  # the user's, (ntemplates, nfields, npix)
    modes: Array  # f: the pseudo-a_lm of the monopole and dipoles, then of the templates
    inverse_gram: Array  # Gamma^-1, where Gamma = F^T Omega w F
    filter: Array | None = None  # Z, in the real basis with the field varying fastest

    @property
    def lowest(self) -> int:
        """The number of monopole and dipole modes."""
        return len(self.modes) - len(self.templates)


def build_view(survey: Survey, weights: tuple[Array, ...], lmax: int, products: PixelProducts) -> View:
    """The view through these weights, with its modes known up to `lmax`."""
    fields, grid, templates = survey.fields, survey.grid, survey.templates
    lowest = LOWEST_MODES if "t" in fields.harmonics else 0
    modes = np.zeros((lowest + len(templates), len(fields), harmonic.size(lmax)), complex)
    gram = np.zeros((len(modes), len(modes)))
    if lowest:
        modes[:lowest, 0] = harmonic.times_lowest_modes(products.of(weights[:1], lmax + 1), lmax)
    for k, template in enumerate(templates, lowest):
        weighted = multiply(template, fields, weights) * grid.area
        modes[k] = grid.to_alm(weighted, fields, lmax)
        gram[k, lowest:] = np.tensordot(templates, weighted, 2)
    if lowest:
        gram[:, :lowest] = harmonic.to_real(modes[:, 0], 1)
        gram[:lowest] = gram[:, :lowest].T.copy()
    norm = np.sqrt(np.diag(gram))
    if len(gram) and (not norm.all() or np.linalg.eigvalsh(gram / np.outer(norm, norm))[0] < 1e-12):
        raise InputError(
            "templates: outside the mask, a template is zero or is a sum of the others, the monopole and the "
            "dipole. Remove it, or keep more of the sky."
        )
    return View(weights, templates, modes, np.linalg.inv(gram))


@dataclass(frozen=True, eq=False)
class Statistic:
    """The convolved, binned spectra of one QML or one PCL weight. Its rows run over spectra, then bands."""

    name: str
    stokes: str
    nside: int
    lmax: int  # of the pseudo-a_lm
    views: tuple[View, ...]  # for each map
    pairs: Array  # c, (nspectra, bands.lmax + 1, nmaps, nmaps)
    bands: Bands
    band_weights: Array  # p, (nspectra, bands.lmax + 1)
    low_resolution: bool = False  # whether it reads the QML's own maps

    @property
    def fields(self) -> Stokes:
        return STOKES[self.stokes]

    @property
    def size(self) -> int:
        return len(self.pairs) * len(self.bands)

    def rows(self, numbers: Array) -> Array:
        """The rows of some bands, for every spectrum."""
        return np.add.outer(len(self.bands) * np.arange(len(self.pairs)), numbers).ravel()

    def block(self, spectrum: int) -> slice:
        """The rows of one spectrum."""
        return slice(spectrum * len(self.bands), (spectrum + 1) * len(self.bands))

    def bin(self, spectrum: int, values: Array, axis: int = 0) -> Array:
        """sum_l p_l v_l along an axis indexed by l, over each band that the axis reaches. May be a view."""
        length = min(values.shape[axis], self.bands.lmax + 1)
        bands = Bands(np.r_[self.bands.edges[self.bands.edges < length], length])
        weights = self.band_weights[spectrum, :length]
        if np.abs(weights[2:] - 1).max() > 1e-14:
            values = values[(slice(None),) * axis + (slice(length),)] * weights.reshape(
                -1, *[1] * (values.ndim - axis - 1)
            )
        return bands.total(values, axis)

    @cached_property
    def _modes(self) -> list[Array]:
        """Each view's modes, cut to the band limit and viewed as real rows."""
        cut = {id(v.modes): harmonic.resize(v.modes, self.lmax) for v in self.views}
        return [cut[id(v.modes)] for v in self.views]

    def harmonics(self, maps: Sequence[Array], work: Array | None = None) -> list[Array]:
        """u for each map (nfields, npix), as (nfields, nalm). Masked pixels must be finite. `work` is scratch space."""
        grid, out = healpix(self.nside), []
        for view, modes, values in zip(self.views, self._modes, maps, strict=True):
            weighted = multiply(values, self.fields, view.weights, out=work)
            alm = grid.to_alm(weighted, self.fields, self.lmax)
            if len(modes):
                overlaps = np.r_[harmonic.to_real(alm[0], 1)[: view.lowest], np.tensordot(view.templates, weighted, 2)]
                amplitudes = view.inverse_gram @ overlaps
                rows, flat = modes.view(float).reshape(len(modes), -1), alm.view(float).reshape(-1)
                for start in range(0, flat.size, _CACHED):
                    flat[start : start + _CACHED] -= amplitudes @ rows[:, start : start + _CACHED]
            alm *= grid.area
            out.append(alm if view.filter is None else self._filtered(view.filter, alm))
        return out

    def _filtered(self, matrix: Array, alm: Array) -> Array:
        vector = harmonic.to_real(alm).T.ravel().astype(matrix.dtype)
        return harmonic.from_real((matrix @ vector).reshape(-1, len(self.fields)).T)

    def adjoint(self, harmonics: Sequence[Array]) -> list[Array]:
        """The transpose of `harmonics`."""
        grid, out = healpix(self.nside), []
        for view, modes, values in zip(self.views, self._modes, harmonics, strict=True):
            alm = values.copy() if view.filter is None else self._filtered(view.filter.T, values)
            amplitudes = view.inverse_gram @ harmonic.inner(modes, alm[None])[:, 0]
            if view.lowest:
                alm[0] -= harmonic.resize(harmonic.from_real(amplitudes[: view.lowest]), self.lmax)
            alm *= grid.area
            maps = grid.to_maps(alm, self.fields)
            if len(view.templates):
                maps -= np.tensordot(amplitudes[view.lowest :] * grid.area, view.templates, 1)
            out.append(multiply(maps, self.fields, view.weights))
        return out

    def _terms(self) -> list[tuple[int, int, int, int, int]]:
        """(spectrum, map i, field X, map j, field Y) for each product that has a coefficient."""
        return [
            (s, i, self.fields.pair(name)[0], j, self.fields.pair(name)[1])
            for s, name in enumerate(self.fields.spectra)
            for i, j in zip(*np.nonzero(self.pairs[s].any(axis=0)), strict=True)
        ]

    def evaluate(self, first: Sequence[Array], second: Sequence[Array] | None = None) -> Array:
        """The statistic of u = `first`, or its symmetric bilinear form with `second`."""
        values = np.zeros(self.band_weights.shape)
        for s, i, x, j, y in self._terms():
            if second is None:
                total = harmonic.dot_by_degree(first[i][x], first[j][y])
            else:
                total = harmonic.dot_by_degree(first[i][x], second[j][y])
                total = (total + harmonic.dot_by_degree(second[i][x], first[j][y])) / 2
            values[s] += self.pairs[s, :, i, j] * total
        return self.bands.total(values * self.band_weights, axis=1).ravel()

    def gradient(self, coefficients: Array, harmonics: Sequence[Array]) -> list[Array]:
        """The gradient in u of the sum of the statistic's rows with these coefficients."""
        out = [np.zeros_like(u) for u in harmonics]
        for s, i, x, j, y in self._terms():
            factor = self.bands.spread(coefficients[self.block(s)]) * self.band_weights[s] * self.pairs[s, :, i, j]
            out[i][x] += harmonic.scale(harmonics[j][y], factor)
            out[j][y] += harmonic.scale(harmonics[i][x], factor)
        return out


def map_pairs(count: int, auto_spectra: bool) -> Array:
    """1 for each ordered pair of maps whose spectrum is used: cross-spectra only, if there are any."""
    return np.ones((count, count)) - (0 if auto_spectra or count == 1 else np.eye(count))
