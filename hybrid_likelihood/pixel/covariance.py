"""The covariance of the unmasked pixels of one channel's maps, and the other matrices over those pixels.

The data vector holds the unmasked values of each map in turn, and within a map those of each Stokes parameter in turn.
Its length is n_values. The maps may differ in their grids, coordinates, masks, beams and noise.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..arrays import Array, consecutive_slices
from ..errors import InputError
from ..model.field import ObservedMap
from ..model.survey import Survey
from ..parallel.runtime import track
from ..spectra.theory import Theory
from ..sphere import alm as harmonic

# A correlation matrix whose reciprocal condition number is below this counts as singular. Its inverse would keep only
# about three digits.
_MIN_RECIPROCAL_CONDITION = 1e-13
_SINGULAR_MESSAGE = (
    "The covariance of the pixels is singular: some modes of the maps hold neither signal nor noise. "
    "Add a little white noise to the maps and state it under 'noise', or use a lower nside."
)


def _unmasked_flags(observed: ObservedMap) -> Array:
    """Flag the entries of a map, (n_rows, npix), that are data. A pixel that the mask tapers counts in full."""
    stokes = observed.stokes
    return np.array([observed.masks[stokes.field_of(row)] > 0 for row in range(len(stokes))])


class UnmaskedPixels:
    """Converts between a survey's maps, each (n_rows, npix) on its own grid, and the data vector.

    Attributes
    ----------
    flags : list of (n_rows, npix) boolean arrays
        The entries of each map that are in the vector.
    spans : list of slices
        The part of the vector that each map fills.
    """

    def __init__(self, survey: Survey) -> None:
        self.flags = [_unmasked_flags(observed) for observed in survey]
        counts = {number: int(flags.sum()) for number, flags in enumerate(self.flags)}
        self.spans = list(consecutive_slices(counts).values())

    def __len__(self) -> int:
        return self.spans[-1].stop

    def to_vector(self, maps: Sequence[Array]) -> Array:
        """Pick the data vector, (n_values,), out of the maps."""
        return np.concatenate([values[flags] for values, flags in zip(maps, self.flags, strict=True)])

    def to_maps(self, vector: Array) -> list[Array]:
        """Put a data vector into maps that are zero where they are masked."""
        maps = []
        for flags, span in zip(self.flags, self.spans, strict=True):
            values = np.zeros(flags.shape)
            values[flags] = vector[span]
            maps.append(values)
        return maps


def pixel_covariance(survey: Survey, theory: Theory) -> Array:
    """Compute C = Y b C_l b Y^T + N, the covariance of the data vector, by applying it to each unit vector.

    Parameters
    ----------
    survey : Survey
        The maps of one channel. They give the harmonics Y at the pixels, the transfer functions b, and the noise N.
    theory : mapping of (n_ell,) arrays
        The sky's C_l in uK^2, from l = 0.

    Returns
    -------
    (n_values, n_values) array
        The covariance in uK^2.
    """
    pixels = UnmaskedPixels(survey)
    lmax = survey.signal_lmax
    spectra = survey.stokes.matrix(theory, lmax + 1)
    entries = []
    for number, flags in enumerate(pixels.flags):
        entries += [(number, row, pixel) for row, pixel in np.argwhere(flags)]

    covariance = np.empty((len(pixels), len(pixels)))
    for index, (number, row, pixel) in enumerate(track(entries, "Pixel covariance")):
        observed = survey[number]
        unit_map = np.zeros(pixels.flags[number].shape)
        unit_map[row, pixel] = 1
        sky_alm = harmonic.mix(observed.observe_adjoint(unit_map, lmax), spectra)
        covariance[index] = pixels.to_vector(survey.observe([sky_alm]))
        # The noise of each map is independent of that of the others.
        covariance[index, pixels.spans[number]] += observed.noise.apply(unit_map)[pixels.flags[number]]
    return covariance


def apply_noise(survey: Survey, vectors: Array) -> Array:
    """Multiply each row of (n, n_values) by the noise covariance N."""
    pixels = UnmaskedPixels(survey)
    products = np.empty(vectors.shape)
    for index, vector in enumerate(vectors):
        maps = pixels.to_maps(vector)
        noise_maps = [observed.noise.apply(values) for observed, values in zip(survey, maps, strict=True)]
        products[index] = pixels.to_vector(noise_maps)
    return products


def harmonic_matrix(survey: Survey, lmin: int, lmax: int) -> Array:
    """Compute A = Y b, the data vector of each mode of the sky's real basis from `lmin` to `lmax`.

    The shape is (n_values, n_rows n_modes). The columns hold all the modes of one row of a_lm, then those of the next.
    """
    pixels = UnmaskedPixels(survey)
    n_rows = len(survey.stokes)
    n_modes = (lmax + 1) ** 2 - lmin**2
    vectors = np.empty((n_rows, n_modes, len(pixels)))
    for row, mode in np.ndindex(n_rows, n_modes):
        unit_sky = np.zeros((n_rows, (lmax + 1) ** 2))
        unit_sky[row, lmin**2 + mode] = 1
        vectors[row, mode] = pixels.to_vector(survey.observe([harmonic.from_real(unit_sky)]))
    return vectors.reshape(n_rows * n_modes, len(pixels)).T


def _map_templates(observed: ObservedMap) -> Array:
    """Return a map's templates, with the monopole and dipoles of any T, as columns over its unmasked values."""
    templates = observed.templates
    if "t" in observed.stokes.harmonics:
        lowest_alm = harmonic.from_real(np.eye(4))
        lowest_modes = np.zeros((4, len(observed.stokes), observed.grid.npix))
        lowest_modes[:, :1] = observed.grid.synthesis(lowest_alm[:, None], 0)
        templates = np.concatenate([lowest_modes, templates])
    return np.asarray(templates[:, _unmasked_flags(observed)].T)


def template_matrix(survey: Survey) -> Array:
    """Return the data vector of each mode that is marginalised, (n_values, n_templates). Each map has its own."""
    return np.asarray(scipy.linalg.block_diag(*[_map_templates(observed) for observed in survey]))


def orthonormal_basis(columns: Array) -> Array:
    """Find an orthonormal basis of the columns of a matrix. They are normalised first, so their units do not matter."""
    norms = np.linalg.norm(columns, axis=0)
    is_nonzero = norms > 0
    if not is_nonzero.any():
        return columns[:, :0]
    return np.asarray(scipy.linalg.orth(columns[:, is_nonzero] / norms[is_nonzero]))


def fiducial_root(survey: Survey, fiducial: Theory, templates: Array) -> Array:
    """Find the lower Cholesky factor, (n_values, n_values), of the fiducial covariance, or refuse a singular one.

    Some variance is added in the directions of the `templates`, (n_values, n_templates), so that those need hold no
    signal or noise. Removing the templates later undoes that. LAPACK is called directly, to hold just one matrix.
    """
    matrix = pixel_covariance(survey, fiducial)
    sigma = np.sqrt(matrix.diagonal())
    if not sigma.all():
        raise InputError(_SINGULAR_MESSAGE)
    matrix /= sigma
    matrix /= sigma[:, None]

    matrix = matrix.T  # the same symmetric matrix in Fortran order, which LAPACK can overwrite
    basis = orthonormal_basis(templates / sigma[:, None])
    if basis.size > 0:
        matrix = scipy.linalg.blas.dgemm(alpha=1.0, a=basis, b=basis.T, beta=1.0, c=matrix, overwrite_c=True)
    norm = scipy.linalg.lapack.dlange("1", matrix)
    root, failure = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failure:
        raise InputError(_SINGULAR_MESSAGE)
    reciprocal_condition, _ = scipy.linalg.lapack.dpocon(root, norm, uplo="L")
    if reciprocal_condition < _MIN_RECIPROCAL_CONDITION:
        raise InputError(_SINGULAR_MESSAGE)
    root *= sigma[:, None]
    return np.asarray(root)
