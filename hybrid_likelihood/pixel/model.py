"""The Gaussian model of the unmasked pixels, reduced without loss to the modes that a theory can change.

The data vector x has the covariance C = C_0 + A (S - S_0) A^T. Here S is the covariance of the sky's modes in the free
multipoles, A = Y b takes those modes to the pixels, and 0 marks the fiducial. Whitening by C_0, removing the templates
and keeping only the span of A leaves the compressed data z = T x, whose covariance is 1 + R (S - S_0) R^T with R = T A.

In the shapes below, n_z is the length of z, n_rows is the number of rows of a_lm, and n_modes is the number of real
harmonics in the free multipoles of one row. A matrix "between modes" is (n_rows n_modes, n_rows n_modes).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, resized
from ..errors import InputError
from ..model.survey import Survey
from ..parallel.runtime import require_memory
from ..spectra.bands import Bands
from ..spectra.theory import Theory
from ..sphere import alm as harmonic
from ..sphere.stokes import Stokes
from .covariance import UnmaskedPixels, apply_noise, fiducial_root, harmonic_matrix, orthonormal_basis, template_matrix

# The longest data vector that is accepted. One factorisation of this size takes minutes.
_MAX_VALUES = 25_000


def _check_size(survey: Survey, lmin: int, lmax: int) -> None:
    """Refuse a model that would take too long to build, or too much memory."""
    n_values = len(UnmaskedPixels(survey))
    n_columns = len(survey.stokes) * ((lmax + 1) ** 2 - lmin**2)
    # Building holds the covariance and about four matrices of the size of A, in double precision.
    needed_bytes = 8 * n_values * (n_values + 4 * n_columns)
    job = f"The pixel likelihood of {n_values} unmasked values at nside {survey.max_nside}"
    remedy = "Use maps of a lower nside (directly, or as 'low_resolution'), or a lower lmax."
    if n_values > _MAX_VALUES:
        raise InputError(
            f"{job} needs about {needed_bytes / 2**30:.1f} GiB, and the limit is {_MAX_VALUES} values. {remedy}"
        )
    require_memory(needed_bytes, job, remedy)


class _Entry(NamedTuple):
    """An entry of the sky's matrix of spectra, and the index of the spectrum that fills it. TE fills two entries."""

    spectrum: int
    row: int
    column: int


@dataclass(frozen=True, eq=False)
class PixelModel:
    """The compressed data of one channel's maps, and their response to the sky.

    Attributes
    ----------
    survey
        The maps.
    lmin, lmax
        The free multipoles. The others are held at the fiducial.
    compression : (n_z, n_values) array
        T, in 1 / uK.
    response : (n_z, n_rows n_modes) array
        R, in 1 / uK.
    """

    survey: Survey
    lmin: int
    lmax: int
    compression: Array
    response: Array

    @classmethod
    def build(cls, survey: Survey, fiducial: Theory, lmin: int, lmax: int) -> "PixelModel":
        """Find the compression of some maps, for theories that differ from the fiducial from `lmin` to `lmax`."""
        _check_size(survey, lmin, lmax)
        templates = template_matrix(survey)
        root = fiducial_root(survey, fiducial, templates)
        # Each solution overwrites its right-hand side, which is not needed again.
        options = {"lower": True, "overwrite_b": True, "check_finite": False}
        template_basis = orthonormal_basis(scipy.linalg.solve_triangular(root, templates, **options))
        harmonics = scipy.linalg.solve_triangular(root, harmonic_matrix(survey, lmin, lmax), **options)
        harmonics -= template_basis @ (template_basis.T @ harmonics)

        basis, response = scipy.linalg.qr(harmonics, overwrite_a=True, mode="economic", check_finite=False)
        # Where R has no rank, the basis is arbitrary, and so may hold some of the templates.
        basis -= template_basis @ (template_basis.T @ basis)
        compression = scipy.linalg.solve_triangular(root, basis, trans="T", **options).T
        return cls(survey, lmin, lmax, compression, np.ascontiguousarray(response))

    @property
    def stokes(self) -> Stokes:
        return self.survey.stokes

    @property
    def _degrees(self) -> Array:
        """The multipole of each mode, (n_modes,)."""
        return harmonic.real_degrees(self.lmax)[self.lmin**2 :]

    def compress(self, skies: Sequence[Sequence[Array]]) -> Array:
        """Compute z, (n_z, n_skies), for skies that each hold one array (n_rows, npix) for each map."""
        pixels = UnmaskedPixels(self.survey)
        vectors = np.array([pixels.to_vector(maps) for maps in skies])
        return self.compression @ vectors.T

    def covariance_root(self, change: Theory) -> Array | None:
        """Find the lower Cholesky factor L of the covariance of z, for a theory that is the fiducial plus `change`.

        The result is (n_z, n_z), or None if the covariance is not positive definite.
        """
        n_z = len(self.response)
        change_by_mode = self.stokes.matrix(change, self.lmax + 1)[self._degrees]
        response_by_row = self.response.reshape(n_z, len(self.stokes), -1)
        response_times_change = np.einsum("kxm,mxy->kym", response_by_row, change_by_mode).reshape(n_z, -1)
        covariance = response_times_change @ self.response.T
        covariance[np.diag_indices(n_z)] += 1
        root, failure = scipy.linalg.lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        return None if failure else np.asarray(root)

    def whitened_response(self, root: Array) -> Array:
        """Compute W = L^-1 R, (n_z, n_rows n_modes), given a `covariance_root` L. Then W^T W = A^T C^-1 A."""
        return np.asarray(scipy.linalg.solve_triangular(root, self.response, lower=True))

    def noise_covariance(self) -> Array:
        """Compute T N T^T, (n_z, n_z), the part of the covariance of z that is due to the noise."""
        return np.asarray(apply_noise(self.survey, self.compression) @ self.compression.T)

    def trace(self, matrix: Array) -> Array:
        """Compute tr(G P_a) / 2, where P_a = dS / dC_a, for each multipole of each spectrum a.

        G is a matrix between modes. The result is (n_spectra, lmax + 1), and is zero below `lmin`.
        """
        blocks = self._blocks(matrix)
        traces = np.zeros((len(self.stokes.spectra), self.lmax + 1))
        for entry in self._entries():
            diagonal = blocks[entry.row, :, entry.column].diagonal()
            traces[entry.spectrum] += self._sum_over_m(diagonal, axis=0) / 2
        return traces

    def double_trace(self, first: Array, second: Array) -> Array:
        """Compute tr(G P_a H P_b) / 2, where P_a = dS / dC_a, for each multipole of each of two spectra a and b.

        G and H are symmetric matrices between modes. If both are A^T C^-1 A, this is the Fisher matrix. The result is
        (n_spectra, lmax + 1, n_spectra, lmax + 1), and is zero below `lmin`.
        """
        first_blocks = self._blocks(first)
        second_blocks = self._blocks(second)
        n_spectra = len(self.stokes.spectra)
        traces = np.zeros((n_spectra, self.lmax + 1, n_spectra, self.lmax + 1))
        for a, b in product(self._entries(), repeat=2):
            products = first_blocks[a.row, :, b.column] * second_blocks[a.column, :, b.row]
            traces[a.spectrum, :, b.spectrum] += self._sum_over_m(self._sum_over_m(products, axis=1), axis=0) / 2
        return traces

    def _entries(self) -> list[_Entry]:
        entries = []
        for index, kind in enumerate(self.stokes.spectra):
            row, column = self.stokes.rows_of(kind)
            entries.append(_Entry(index, row, column))
            if row != column:
                entries.append(_Entry(index, column, row))
        return entries

    def _blocks(self, matrix: Array) -> Array:
        """View a matrix between modes as (n_rows, n_modes, n_rows, n_modes)."""
        n_rows = len(self.stokes)
        return matrix.reshape(n_rows, len(self._degrees), n_rows, -1)

    def _sum_over_m(self, values: Array, axis: int) -> Array:
        """Sum the modes of each multipole along an axis, which then runs over l from 0."""
        first_modes = np.arange(self.lmin, self.lmax + 1) ** 2 - self.lmin**2
        sums = np.add.reduceat(values, first_modes, axis=axis)
        return np.insert(sums, [0] * self.lmin, 0, axis=axis)


def log_likelihood(root: Array, data: Array) -> Array:
    """Compute the Gaussian likelihood of the pixels (Efstathiou 2004, equation 1), relative to the fiducial's.

        ln L - ln L_0 = -(z^T C^-1 z - z^T z + ln det C) / 2

    Parameters
    ----------
    root : (n_z, n_z) array
        The lower Cholesky factor of the covariance C of the compressed data. At the fiducial, C is the identity.
    data : (n_z, n_skies) array
        The compressed data z of each sky.

    Returns
    -------
    (n_skies,) array
    """
    whitened_data = scipy.linalg.solve_triangular(root, data, lower=True, check_finite=False)
    chi_squared = (whitened_data**2).sum(axis=0)
    fiducial_chi_squared = (data**2).sum(axis=0)
    half_log_determinant = np.log(root.diagonal()).sum()
    return np.asarray((fiducial_chi_squared - chi_squared) / 2 - half_log_determinant)


def band_shapes(bands: Bands, lmax: int) -> Array:
    """Return dC_l / dC_b, (n_bands, lmax + 1), for band powers C_b within each of which D_l is flat."""
    shapes = np.array([bands.spread(indicator) * bands.shape for indicator in np.eye(len(bands))])
    return resized(shapes, lmax + 1)


def in_bands(matrix: Array, shapes: Array) -> Array:
    """Turn a `double_trace`, which is a second derivative by C_l, into the second derivative by band powers.

    `shapes` are the `band_shapes`. The result is square, and its rows hold all the bands of each spectrum in turn.
    """
    size = len(matrix) * len(shapes)
    return np.asarray(np.einsum("al,sltk,bk->satb", shapes, matrix, shapes, optimize=True)).reshape(size, size)
