"""Bands of several channels, split into the best estimate of their common sky and the differences between pairs.

The Hamimeche-Lewis transformation of a matrix over channels is unbiased if that matrix scatters as a Wishart matrix
does. Channels under different masks or filters do not: they differ by cosmic variance, which can far exceed their
noise. The transformation then acts on the common sky alone, and the differences are Gaussian. On the full sky the two
ways give the same dependence on the common sky, since its best estimate is a sufficient statistic there.

Foregrounds show in the differences, and their posteriors are skewed too. So where they are fitted, the whole matrix is
kept if the bias that it would bring is small.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...bandpowers.knox import wick
from ...spectra.channels import UNNAMED, Spectrum
from ..quadratic import not_positive_definite
from ..selection import Selection
from .adjoints import transposed
from .matrices import BandMatrices
from .mixing import MixingStep

# The most that the variances of a band may spread about a Wishart matrix's. A bias, in standard deviations, is about
# as large as that spread.
WISHART_TOLERANCE = 0.1
BIAS_TOLERANCE = 0.1  # in standard deviations
_DEGENERATE_TEMPLATES = 1e-6  # combinations of templates with less than this share of the information are not fitted


def _band_covariances(selection: Selection, run: BandMatrices) -> Array:
    """The covariance between the spectra of each band, (nbands, nspectra, nspectra)."""
    rows = selection.rows[run.rows]
    return np.asarray(selection.estimate.covariance[rows[:, :, None], rows[:, None, :]])


def is_wishart(selection: Selection, run: BandMatrices, level: Array) -> bool:
    """Whether each band's covariance is a multiple of F^xu F^yv + F^xv F^yu, with F the matrix of `level`."""
    x, y = run.cells
    level_root = np.linalg.cholesky(run.matrices(level))
    wishart_root = wick(level_root, level_root, x, y) / np.where(x == y, np.sqrt(2), 1)
    whitening = np.linalg.inv(wishart_root)
    variances = np.linalg.eigvalsh(whitening @ _band_covariances(selection, run) @ transposed(whitening))
    return bool((variances[:, -1] < (1 + WISHART_TOLERANCE) * variances[:, 0]).all())


def whole_matrix_bias(selection: Selection, run: BandMatrices, level: Array) -> float:
    """How far the transformation of the whole matrix would move a joint fit of `selection.templates`, in its errors.

    To second order the transformed residual is X = d - d F^-1 d / 3 for a residual d, and its slope along a template
    T is -T - (d F^-1 T + T F^-1 d) / 6. The mean of X^T V^-1 times that slope is the score that biases the fit. It
    vanishes for a Wishart matrix.
    """
    # In the sums, b is a band, s and t are spectra, a and c are templates, and i to l are axes of the matrix.
    x, y = run.cells
    covariance = _band_covariances(selection, run)
    inverse_level = np.linalg.inv(run.matrices(level))
    spectra = np.arange(len(x))
    unit_matrices = np.zeros((len(x), len(run.axes), len(run.axes)))  # where each spectrum lies in the matrix
    unit_matrices[spectra, x, y] = unit_matrices[spectra, y, x] = 1

    templates = np.array([template[run.rows] for template in selection.templates if template[run.rows].any()])
    weighted_templates = np.linalg.solve(covariance, templates.transpose(1, 2, 0))  # V^-1 T

    mean_square = np.einsum(  # the mean of d F^-1 d
        "bst,sij,bjk,tkl->bil", covariance, unit_matrices, inverse_level, unit_matrices, optimize=True
    )
    score_from_residual = np.einsum("bs,bsa->a", mean_square[:, x, y], weighted_templates) / 3
    diagonals = np.einsum("abs,sij,bji->abi", templates, unit_matrices, inverse_level, optimize=True)  # of T F^-1
    score_from_slope = (diagonals[..., x] + diagonals[..., y]).sum(axis=(1, 2)) / 6

    fisher = np.einsum("abs,bsc->ac", templates, weighted_templates)
    scale = np.sqrt(fisher.diagonal())
    score = (score_from_residual - score_from_slope) / scale
    inverse_fisher = np.linalg.pinv(fisher / np.outer(scale, scale), _DEGENERATE_TEMPLATES)
    return float(np.sqrt(score @ inverse_fisher @ score))


def keeps_whole_matrix(selection: Selection, run: BandMatrices, level: Array) -> bool:
    """Whether the transformation may act on a run's whole matrix over channels, and not on its common sky alone."""
    if is_wishart(selection, run, level):
        return True
    return bool(selection.templates) and whole_matrix_bias(selection, run, level) < BIAS_TOLERANCE


@dataclass(frozen=True, eq=False)
class CommonSky:
    """A change of coordinates in each band of a run.

    Each kind of spectrum of the common sky takes the rows of the first pair that has that kind. The other rows become
    differences of unit variance, which are uncorrelated with the common sky and with each other, and which no change
    of the common sky moves.

    Attributes
    ----------
    step
        The change of coordinates.
    run
        The matrices of the common sky.
    level : (nbands, nkinds) array
        The common sky's fiducial plus its offset, in `run.rows`.
    """

    step: MixingStep
    run: BandMatrices
    level: Array


def _split_coordinates(covariance: Array, design: Array, common_rows: list[int]) -> Array:
    """The matrix of each band that gives (A^T V^-1 A)^-1 A^T V^-1 in `common_rows`, and whitened differences elsewhere.

    V is the `covariance`, (nbands, nspectra, nspectra). A is the `design`, (nspectra, nkinds), which says what kind
    of the common sky each spectrum measures.
    """
    identity = np.eye(len(design))
    other_rows = np.delete(np.arange(len(design)), common_rows)
    differences = (identity - design @ identity[common_rows])[other_rows]
    try:
        difference_root = np.linalg.cholesky(differences @ covariance @ differences.T)
        white_differences = np.linalg.inv(difference_root) @ differences
    except np.linalg.LinAlgError:
        raise not_positive_definite() from None
    # The best estimate is any one measurement, less the part of its scatter that the differences predict.
    predicted_scatter = covariance[:, common_rows] @ transposed(white_differences) @ white_differences
    coordinates = np.empty(covariance.shape)
    coordinates[:, other_rows] = white_differences
    coordinates[:, common_rows] = identity[common_rows] - predicted_scatter
    return coordinates


def common_sky(selection: Selection, run: BandMatrices, level: Array) -> CommonSky:
    """The split of a run of bands, given the fiducial plus offset of every spectrum."""
    kinds = [spectrum.common_kind for spectrum in run.spectra]
    common_kinds = list(dict.fromkeys(kinds))
    common_rows = [kinds.index(kind) for kind in common_kinds]
    design = np.array([[kind == common_kind for common_kind in common_kinds] for kind in kinds], float)
    step = MixingStep(run.rows, _split_coordinates(_band_covariances(selection, run), design, common_rows))
    common_spectra = tuple(Spectrum(UNNAMED, UNNAMED, kind) for kind in common_kinds)
    common_run = BandMatrices(run.numbers, common_spectra, run.rows[:, common_rows])

    # The power of the channels' least-variance sum is (A^T F^-1 A)^-1, where A says which letter each axis sees.
    letters = [letter for _, letter in run.axes]
    common_letters = [letter for _, letter in common_run.axes]
    sees_letter = np.array([[letter == common for common in common_letters] for letter in letters], float)
    power = np.linalg.inv(sees_letter.T @ np.linalg.solve(run.matrices(level), sees_letter[None]))
    x, y = common_run.cells
    return CommonSky(step, common_run, power[:, x, y])
