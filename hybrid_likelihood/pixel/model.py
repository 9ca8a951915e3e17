"""The Gaussian model of the unmasked pixels, reduced without loss to the modes that a theory can change.

The pixels have the covariance C = C_0 + A (S - S_0) A^T, where A = Y b holds the harmonics of the free
multipoles and 0 marks the fiducial. Whitening by C_0, removing the templates and keeping the span of
A leaves z = T x, with the covariance 1 + R (S - S_0) R^T. It shares no code with the estimators,
so that it can judge them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.linalg

from ..arrays import Array
from ..errors import InputError
from ..model.field import ObservedMap
from ..model.survey import Survey
from ..parallel.runtime import require_memory, track
from ..spectra.theory import Theory
from ..sphere import alm as harmonic
from ..sphere.stokes import Stokes

MOST_VALUES = 25_000  # one factorisation of this size takes minutes
_LEAST_RECIPROCAL_CONDITION = 1e-13


def kept_values(one: ObservedMap) -> Array:
    """Which entries of a map, (nrows, npix), are data. An apodised pixel counts in full."""
    return np.array([one.masks[one.stokes.field_of(x)] > 0 for x in range(len(one.stokes))])


def _kept(survey: Survey) -> Array:
    """The same for every map, (nmaps, nrows, npix)."""
    return np.array([kept_values(one) for one in survey])


def _check_size(nside: int, values: int, modes: int) -> None:
    job, needed = (
        f"The pixel likelihood of {values} unmasked values at nside {nside}",
        8 * values * (values + 4 * modes),
    )
    remedy = "Use maps of a lower nside (directly, or as 'low_resolution'), or a lower lmax."
    if values > MOST_VALUES:
        raise InputError(f"{job} needs about {needed / 2**30:.1f} GiB, and the limit is {MOST_VALUES} values. {remedy}")
    require_memory(needed, job, remedy)


def pixel_covariance(survey: Survey, theory: Theory) -> Array:
    """C = Y b C_l b Y^T + N between the unmasked values of one channel, ordered by map, Stokes parameter and pixel."""
    keep, lmax = _kept(survey), survey.signal_lmax
    places, spectra = np.argwhere(keep), survey.stokes.matrix(theory, lmax + 1)
    out = np.empty((len(places), len(places)))
    for k in track(range(len(places)), "Pixel covariance"):
        number, row, pixel = places[k]
        unit = np.zeros(keep.shape[1:])
        unit[row, pixel] = 1
        maps = np.array(survey.observe([harmonic.mix(survey[number].gather(unit, lmax), spectra)]))
        maps[number] += survey[number].apply_noise(unit)
        out[k] = maps[keep]
    return out


def _harmonics(survey: Survey, lmin: int, lmax: int) -> Array:
    """A: the unmasked values of each real harmonic, (values, modes), one row of a_lm after another."""
    keep, nrows, length = _kept(survey), len(survey.stokes), (lmax + 1) ** 2
    modes = list(product(range(nrows), range(lmin**2, length)))
    out = np.empty((len(modes), keep.sum()))
    for row, mode in zip(out, modes, strict=True):
        unit = np.zeros((nrows, length))
        unit[mode] = 1
        row[:] = np.array(survey.observe([harmonic.from_real(unit)]))[keep]
    return out.T


def _templates(one: ObservedMap) -> Array:
    """A map's monopole, dipoles and templates, as columns over its unmasked values."""
    templates = one.templates
    if "t" in one.stokes.harmonics:
        lowest = np.zeros((4, len(one.stokes), one.grid.npix))
        lowest[:, :1] = one.grid.synthesis(harmonic.from_real(np.eye(4))[:, None], 0)
        templates = np.concatenate([lowest, templates])
    return np.asarray(templates[:, kept_values(one)].T)


def _span(columns: Array) -> Array:
    """An orthonormal basis of the columns, whatever their units."""
    norms = np.linalg.norm(columns, axis=0)
    return np.asarray(scipy.linalg.orth(columns[:, norms > 0] / norms[norms > 0])) if norms.any() else columns[:, :0]


def _fiducial_root(covariance: Array, templates: Array) -> Array:
    """The Cholesky factor of C_0 plus some variance in the templates, which their removal undoes. Overwrites C_0."""
    singular = InputError(
        "The covariance of the pixels is singular: some modes of the maps hold neither signal nor noise. "
        "Add a little white noise to the maps and state it under 'noise', or use a lower nside."
    )
    sigma = np.sqrt(covariance.diagonal())
    if not sigma.all():
        raise singular
    covariance /= sigma
    covariance /= sigma[:, None]
    basis, matrix = _span(templates / sigma[:, None]), covariance.T
    if basis.size:
        matrix = scipy.linalg.blas.dgemm(1.0, basis, basis.T, 1.0, matrix, overwrite_c=True)
    norm = scipy.linalg.lapack.dlange("1", matrix)
    root, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed or scipy.linalg.lapack.dpocon(root, norm, uplo="L")[0] < _LEAST_RECIPROCAL_CONDITION:
        raise singular
    root *= sigma[:, None]
    return np.asarray(root)


@dataclass(frozen=True, eq=False)
class PixelModel:
    """z = T x and its response R to the sky's real harmonics with lmin <= l <= lmax."""

    survey: Survey
    lmin: int
    lmax: int
    compression: Array  # T, (size, values)
    response: Array  # R, (size, nrows, modes)

    @classmethod
    def build(cls, survey: Survey, fiducial: Theory, lmin: int, lmax: int) -> "PixelModel":
        if any(one.filtering or one.noise_simulations for one in survey):
            raise InputError(
                "The pixel likelihood has no model of a filter or of simulated noise. Use SpectrumLikelihood."
            )
        _check_size(survey.max_nside, int(_kept(survey).sum()), len(survey.stokes) * ((lmax + 1) ** 2 - lmin**2))
        templates = scipy.linalg.block_diag(*map(_templates, survey))
        root = _fiducial_root(pixel_covariance(survey, fiducial), templates)

        def solve(columns: Array, trans: str = "N") -> Array:
            return np.asarray(scipy.linalg.solve_triangular(root, columns, trans, True, False, True, False))

        removed = _span(solve(templates))
        whitened = solve(_harmonics(survey, lmin, lmax))
        whitened -= removed @ (removed.T @ whitened)
        basis, response = scipy.linalg.qr(whitened, overwrite_a=True, mode="economic", check_finite=False)
        basis -= removed @ (removed.T @ basis)  # where R has no rank, the basis is arbitrary
        compression = solve(basis, "T").T
        return cls(survey, lmin, lmax, compression, response.reshape(len(response), len(survey.stokes), -1))

    @property
    def stokes(self) -> Stokes:
        return self.survey.stokes

    @property
    def degrees(self) -> Array:
        """The multipole of each mode of one row of a_lm."""
        return harmonic.real_degrees(self.lmax)[self.lmin**2 :]

    def compress(self, skies: Sequence[Sequence[Array]]) -> Array:
        """z, (size, nskies), for skies that each hold one (nrows, npix) array a map."""
        keep = _kept(self.survey)
        return self.compression @ np.array([np.array(sky)[keep] for sky in skies]).T

    def root(self, change: Theory) -> Array | None:
        """The Cholesky factor of 1 + R (S - S_0) R^T, or None if that is not positive definite."""
        spectra, size = self.stokes.matrix(change, self.lmax + 1)[self.degrees], len(self.response)
        scaled = np.einsum("kxm,mxy->kym", self.response, spectra)
        matrix = scaled.reshape(size, -1) @ self.response.reshape(size, -1).T
        matrix[np.diag_indices(size)] += 1
        root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if failed else np.asarray(root)

    def whitened(self, root: Array) -> Array:
        """W = root^-1 R, (size, nrows * modes), so that W^T W = A^T C^-1 A."""
        return np.asarray(scipy.linalg.solve_triangular(root, self.response.reshape(len(root), -1), lower=True))

    def noise(self) -> Array:
        """T N T^T."""
        keep = _kept(self.survey)
        out, maps = np.empty(self.compression.shape), np.zeros(keep.shape)
        for k, row in enumerate(self.compression):
            maps[keep] = row
            out[k] = np.array([one.apply_noise(values) for one, values in zip(self.survey, maps, strict=True)])[keep]
        return np.asarray(out @ self.compression.T)

    def _by_degree(self, values: Array, axis: int) -> Array:
        """Sums over m, along an axis that then runs over l from 0."""
        sums = np.add.reduceat(values, np.arange(self.lmin, self.lmax + 1) ** 2 - self.lmin**2, axis)
        return np.insert(sums, [0] * self.lmin, 0, axis)

    def _entries(self) -> list[tuple[int, int, int]]:
        """(spectrum, X, Y) for each entry of S that a spectrum fills."""
        pairs = map(self.stokes.rows_of, self.stokes.spectra)
        return [(s, x, y) for s, pair in enumerate(pairs) for x, y in sorted({pair, pair[::-1]})]

    def _blocks(self, matrix: Array) -> Array:
        return matrix.reshape(len(self.stokes), len(self.degrees), len(self.stokes), -1)

    def trace(self, matrix: Array) -> Array:
        """tr(G P_a) / 2, as (nspectra, l), for G between modes and P_a = dS / dC_a."""
        blocks, out = self._blocks(matrix), np.zeros((len(self.stokes.spectra), self.lmax + 1))
        for s, x, y in self._entries():
            out[s] += self._by_degree(blocks[x, :, y].diagonal(), 0) / 2
        return out

    def double_trace(self, first: Array, second: Array) -> Array:
        """tr(G P_a H P_b) / 2, as (nspectra, l, nspectra, l'), for symmetric G and H between modes."""
        left, right = self._blocks(first), self._blocks(second)
        out = np.zeros((len(self.stokes.spectra), self.lmax + 1) * 2)
        for (s, p, q), (t, u, v) in product(self._entries(), repeat=2):
            out[s, :, t] += self._by_degree(self._by_degree(left[p, :, v] * right[q, :, u], 1), 0) / 2
        return out


def log_likelihood(root: Array, data: Array) -> Array:
    """ln L - ln L_0 = -(z^T C^-1 z - z^T z + ln det C) / 2 for each column z, given the factor of C."""
    whitened = scipy.linalg.solve_triangular(root, data, lower=True, check_finite=False)
    return np.asarray(((data**2).sum(axis=0) - (whitened**2).sum(axis=0)) / 2 - np.log(root.diagonal()).sum())
