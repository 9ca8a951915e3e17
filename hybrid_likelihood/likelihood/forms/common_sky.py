"""Bands of several channels, split into the best estimate of their common sky and the differences between pairs.

The Hamimeche-Lewis transformation of a matrix over channels is unbiased if that matrix scatters as a Wishart matrix
does. Channels under different masks or filters do not: they differ by cosmic variance, which can far exceed their
noise. The transformation then acts on the common sky alone, and the differences are Gaussian. On the full sky the two
ways give the same dependence on the common sky, since its best estimate is a sufficient statistic there.

Foregrounds show in the differences, and their posteriors are skewed too. So where they are fitted, the whole matrix is
kept if the bias that it would bring is small. That does not hold for channels that share an estimator. It is made for
their cleaned map, so the foregrounds in it scatter unlike that map, and the whole matrix would add noise to every fit.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...bandpowers.knox import wick
from ...bandpowers.row_mixing import MixingStep
from ...spectra.channels import UNNAMED, Spectrum
from ..quadratic import not_positive_definite
from ..selection import Selection
from .adjoints import transposed
from .cleaned import is_cleanable
from .matrices import BandMatrices

# The most that the variances of a band may spread about a Wishart matrix's, for two channels. A bias, in standard
# deviations, is then about as large as that spread. It grows with the number of channels.
WISHART_TOLERANCE = 0.1
BIAS_TOLERANCE = 0.1  # in standard deviations
_DEGENERATE_TEMPLATES = 1e-6  # combinations of templates with less than this share of the information are not fitted


class BandScatter:
    """The covariance between the spectra of each band of a run, beside that of a Wishart matrix with the same level.

    Attributes
    ----------
    whitening : (nbands, nspectra, nspectra) array
        The matrix that would give the spectra of that Wishart matrix equal variances and no correlations.
    covariance : (nbands, nspectra, nspectra) array
        The true covariance after that matrix. However bright a foreground is, it is well conditioned.
    """

    def __init__(self, selection: Selection, run: BandMatrices, level: Array) -> None:
        x, y = run.cells
        inverse_root = np.linalg.inv(np.linalg.cholesky(run.matrices(level)))
        self.whitening = (
            wick(inverse_root, inverse_root, x, y) / np.where(x == y, 2, 1) / np.where(x == y, np.sqrt(2), 1)[:, None]
        )
        by_band = zip(self.whitening, run.rows, strict=True)
        self.covariance = np.array([selection.covariance_of(whitening, rows) for whitening, rows in by_band])
        self._nchannels = len({channel for channel, _ in run.axes})

    @property
    def is_wishart(self) -> bool:
        """Whether each band's covariance is a multiple of F^xu F^yv + F^xv F^yu, with F the matrix of the level."""
        variances = np.linalg.eigvalsh(self.covariance)
        tolerance = WISHART_TOLERANCE * (2 / self._nchannels) ** 2
        return bool((variances[:, -1] < (1 + tolerance) * variances[:, 0]).all())

    @property
    def of_spectra(self) -> Array:
        """The covariance of the spectra as they are."""
        colouring = np.linalg.inv(self.whitening)
        return np.asarray(colouring @ self.covariance @ transposed(colouring))


def whole_matrix_bias(selection: Selection, run: BandMatrices, level: Array, scatter: BandScatter) -> float:
    """How far the transformation of the whole matrix would move a joint fit of `selection.templates`, in its errors.

    To second order the transformed residual is X = d - d F^-1 d / 3 for a residual d, and its slope along a template
    T is -T - (d F^-1 T + T F^-1 d) / 6. The mean of X^T V^-1 times that slope is the score that biases the fit. It
    vanishes for a Wishart matrix.
    """
    # In the sums, b is a band, s and t are spectra, a and c are templates, and i to l are axes of the matrix.
    x, y = run.cells
    covariance = scatter.of_spectra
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


def keeps_whole_matrix(selection: Selection, run: BandMatrices, level: Array, scatter: BandScatter) -> bool:
    """Whether the transformation may act on a run's whole matrix over channels, and not on its common sky alone."""
    if scatter.is_wishart:
        return True
    if is_cleanable(selection, run):
        return False
    return bool(selection.templates) and whole_matrix_bias(selection, run, level, scatter) < BIAS_TOLERANCE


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


def _split_coordinates(scatter: BandScatter, design: Array, common_rows: list[int]) -> Array:
    """The matrix of each band that gives (A^T V^-1 A)^-1 A^T V^-1 in `common_rows`, and whitened differences elsewhere.

    V is the band's covariance. A is the `design`, (nspectra, nkinds), which says what kind of the common sky each
    spectrum measures.
    """
    try:
        whitening = np.linalg.solve(np.linalg.cholesky(scatter.covariance), scatter.whitening)
    except np.linalg.LinAlgError:
        raise not_positive_definite() from None
    nkinds = len(common_rows)
    basis, triangle = np.linalg.qr(whitening @ design, mode="complete")
    rotated = transposed(basis) @ whitening
    coordinates = np.empty(whitening.shape)
    coordinates[:, common_rows] = np.linalg.solve(triangle[:, :nkinds], rotated[:, :nkinds])
    coordinates[:, np.delete(np.arange(len(design)), common_rows)] = rotated[:, nkinds:]
    return coordinates


def common_sky(run: BandMatrices, level: Array, scatter: BandScatter) -> CommonSky:
    """The split of a run of bands, given the fiducial plus offset of every spectrum."""
    kinds = [spectrum.common_kind for spectrum in run.spectra]
    common_kinds = list(dict.fromkeys(kinds))
    common_rows = [kinds.index(kind) for kind in common_kinds]
    design = np.array([[kind == common_kind for common_kind in common_kinds] for kind in kinds], float)
    step = MixingStep(run.rows, _split_coordinates(scatter, design, common_rows))
    common_spectra = tuple(Spectrum(UNNAMED, UNNAMED, kind) for kind in common_kinds)
    common_run = BandMatrices(run.numbers, common_spectra, run.rows[:, common_rows])

    # The power of the channels' least-variance sum is (A^T F^-1 A)^-1, where A says which letter each axis sees.
    letters = [letter for _, letter in run.axes]
    common_letters = [letter for _, letter in common_run.axes]
    sees_letter = np.array([[letter == common for common in common_letters] for letter in letters], float)
    power = np.linalg.inv(sees_letter.T @ np.linalg.solve(run.matrices(level), sees_letter[None]))
    x, y = common_run.cells
    return CommonSky(step, common_run, power[:, x, y])
