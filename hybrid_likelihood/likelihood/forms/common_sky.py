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
from .matrices import BandMatrices
from .mixing import Step

# The most that the variances of a band may spread about a Wishart matrix's. A bias, in standard deviations, is about
# as large as that spread.
WISHART_TOLERANCE = 0.1
BIAS_TOLERANCE = 0.1  # in standard deviations


def _band_covariances(selection: Selection, run: BandMatrices) -> Array:
    """The covariance between the spectra of each band, (nbands, nspectra, nspectra)."""
    rows = selection.rows[run.rows]
    return np.asarray(selection.estimate.covariance[rows[:, :, None], rows[:, None, :]])


def is_wishart(selection: Selection, run: BandMatrices, level: Array) -> bool:
    """Whether each band's covariance is a multiple of F^xu F^yv + F^xv F^yu, with F the matrix of `level`."""
    (x, y), root = run.cells, np.linalg.cholesky(run.matrices(level))
    inverse = np.linalg.inv(wick(root, root, x, y) / np.sqrt(1 + (x == y)))
    values = np.linalg.eigvalsh(inverse @ _band_covariances(selection, run) @ inverse.swapaxes(1, 2))
    return bool((values[:, -1] < (1 + WISHART_TOLERANCE) * values[:, 0]).all())


def whole_matrix_bias(selection: Selection, run: BandMatrices, level: Array) -> float:
    """How far the transformation of the whole matrix would move a joint fit of `selection.templates`, in its errors.

    To second order X = d - d F^-1 d / 3 for a residual d, and its slope along T is -T - (d F^-1 T + T F^-1 d) / 6.
    The mean of X^T V^-1 times that slope vanishes for a Wishart matrix.
    """
    (x, y), covariance, inverse = run.cells, _band_covariances(selection, run), np.linalg.inv(run.matrices(level))
    units = np.zeros((len(x), len(run.axes), len(run.axes)))
    units[np.arange(len(x)), x, y] = units[np.arange(len(x)), y, x] = 1
    square = np.einsum("bst,sij,bjk,tkl->bil", covariance, units, inverse, units, optimize=True)[:, x, y]
    slopes = np.array([template[run.rows] for template in selection.templates if template[run.rows].any()])
    weighted = np.linalg.solve(covariance, slopes.transpose(1, 2, 0))
    diagonals = np.einsum("abs,sij,bji->abi", slopes, units, inverse, optimize=True)
    score = np.einsum("bs,bsa->a", square, weighted) / 3 - (diagonals[..., x] + diagonals[..., y]).sum(axis=(1, 2)) / 6
    fisher = np.einsum("abs,bsc->ac", slopes, weighted)
    scale = np.sqrt(fisher.diagonal())
    return float(np.sqrt(score / scale @ np.linalg.pinv(fisher / np.outer(scale, scale), 1e-6) @ (score / scale)))


def keeps_whole_matrix(selection: Selection, run: BandMatrices, level: Array) -> bool:
    if is_wishart(selection, run, level):
        return True
    return bool(selection.templates) and whole_matrix_bias(selection, run, level) < BIAS_TOLERANCE


@dataclass(frozen=True, eq=False)
class CommonSky:
    """A change of coordinates in each band of a run.

    The common sky takes the rows of the first channel's own spectra. The other rows become differences of unit
    variance, which are uncorrelated with it and with each other, and which no change of the common sky moves.
    """

    step: Step
    run: BandMatrices  # of the common sky
    level: Array  # its fiducial plus offset, in `run.rows`


def _coordinates(covariance: Array, design: Array, places: list[int]) -> Array:
    """(A^T V^-1 A)^-1 A^T V^-1 in the rows `places`, and whitened differences in the others."""
    unit = np.eye(len(design))
    others = np.delete(np.arange(len(design)), places)
    differences = (unit - design @ unit[places])[others]
    try:
        white = np.linalg.inv(np.linalg.cholesky(differences @ covariance @ differences.T)) @ differences
    except np.linalg.LinAlgError:
        raise not_positive_definite() from None
    out = np.empty(covariance.shape)
    out[:, others] = white
    out[:, places] = unit[places] - covariance[:, places] @ white.swapaxes(1, 2) @ white
    return out


def common_sky(selection: Selection, run: BandMatrices, level: Array) -> CommonSky:
    """The split of a run, given the fiducial plus offset of every spectrum."""
    kinds = [spectrum.common_kind for spectrum in run.spectra]
    places = [kinds.index(kind) for kind in dict.fromkeys(kinds)]
    design = np.array([[kind == kinds[s] for s in places] for kind in kinds], float)
    step = Step(run.rows, _coordinates(_band_covariances(selection, run), design, places))
    own = BandMatrices(run.numbers, tuple(Spectrum(UNNAMED, UNNAMED, kinds[s]) for s in places), run.rows[:, places])
    # The power of the channels' least-variance sum is (A^T F^-1 A)^-1.
    letters = np.array([[letter == common for _, common in own.axes] for _, letter in run.axes], float)
    power = np.linalg.inv(letters.T @ np.linalg.solve(run.matrices(level), letters[None]))
    return CommonSky(step, own, power[:, own.cells[0], own.cells[1]])
