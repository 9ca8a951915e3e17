"""Bands of several channels, split into the best estimate of their common sky and the differences between pairs.

The Hamimeche-Lewis transformation of a matrix over channels is unbiased if that matrix scatters as a Wishart matrix
does. Channels under different masks or filters do not: they differ by cosmic variance, which can far exceed their
noise. The transformation then acts on the common sky alone, and the differences are Gaussian. On the full sky the two
ways give the same dependence on the common sky, since its best estimate is a sufficient statistic there.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.channels import UNNAMED, Spectrum
from ..model.knox import wick
from .matrices import BandMatrices
from .mixing import Step
from .quadratic import not_positive_definite
from .selection import Selection

# The most that the variances of a band may spread about a Wishart matrix's. A bias, in standard deviations, is about
# as large as that spread.
WISHART_TOLERANCE = 0.1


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
