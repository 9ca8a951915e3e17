"""Matrices that turn one covariance into another, from square roots of the two."""

import numpy as np

from ...arrays import Array, safe_ratio, symmetric_function
from ..forms.adjoints import transposed, whitened_by


def least_change(old_root: Array, new_root: Array) -> Array:
    """The matrices M nearest to the identity for which M L L^T M^T = L' L'^T, given the square L and any L'."""
    ratio = np.linalg.solve(old_root, new_root)
    stretch = symmetric_function(ratio @ transposed(ratio), lambda eigenvalues: np.sqrt(eigenvalues.clip(0)))
    return transposed(np.linalg.solve(transposed(old_root), transposed(old_root @ stretch)))


def nearest_rotation(matrices: Array) -> Array:
    """The orthogonal matrices that are nearest to these square ones."""
    left, _, right = np.linalg.svd(matrices)
    return np.asarray(left @ right)


def _carried_along(old_root: Array, new_root: Array) -> Array:
    """The matrices S with S R R^T S^T = R' R'^T for which S R is most like R'.

    The roots R and R', (nbands, nspectra, nsources), give the old and the new spectra from the same random numbers.
    """
    old_basis, old_triangle = np.linalg.qr(transposed(old_root))
    new_basis, new_triangle = np.linalg.qr(transposed(new_root))
    rotation = nearest_rotation(transposed(old_basis) @ new_basis)
    return transposed(np.linalg.solve(old_triangle, rotation @ new_triangle))


def _excess_root(wick_root: Array, covariances: Array) -> Array:
    """A root, (nbands, nspectra, nspectra), of the scatter that the spectra have beyond that of the maps' matrix P.

    Pairs with unlike beams or weights measure one sky differently, so their differences scatter more than P implies.
    `wick_root` is for one mode. The band's number of modes is taken from the spectrum that has the fewest.
    """
    variance_ratios = covariances.diagonal(0, 1, 2) / np.sum(wick_root**2, axis=2)
    per_mode = safe_ratio(covariances, variance_ratios.max(axis=1)[:, None, None])
    triangle = transposed(np.asarray(np.linalg.qr(transposed(wick_root), mode="r")))
    whitened = whitened_by(triangle, per_mode)
    return np.asarray(triangle @ symmetric_function(whitened, lambda ratios: np.sqrt((ratios - 1).clip(0))))


def _growth_of_kinds(old_root: Array, new_root: Array, kinds: Array) -> Array:
    """For each spectrum, (nbands, nspectra), the median factor on the errors of all the pairs' spectra of its kind.

    The excess scatter grows by this. A factor for each pair would spoil its cancellation between the pairs.
    """
    growth = np.linalg.norm(new_root, axis=2) / np.linalg.norm(old_root, axis=2)
    return np.transpose([np.median(growth[:, kinds == kind], axis=1) for kind in kinds])


def mixing_of_spectra(old_root: Array, new_root: Array, covariances: Array, kinds: Array) -> Array:
    """The matrices S, (nbands, nspectra, nspectra), that move the spectra's covariances V to S V S^T.

    Parameters
    ----------
    old_root, new_root : (nbands, nspectra, nsources) arrays
        Roots of the covariances that Wick's theorem gives for the old and the new matrix P of the maps.
    covariances : (nbands, nspectra, nspectra) array
        The true V at the old fiducial.
    kinds : (nspectra,) array of str
        Such as "tt". Spectra of one kind differ only in their pair of channels.
    """
    excess = _excess_root(old_root, covariances)
    new_excess = _growth_of_kinds(old_root, new_root, kinds)[:, :, None] * excess
    return _carried_along(np.dstack([old_root, excess]), np.dstack([new_root, new_excess]))
