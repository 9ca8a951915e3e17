"""Mixed bands, which are nearly independent, as the Hamimeche-Lewis transformation assumes.

On a cut sky, deconvolved bands anticorrelate, so each scatters more than its share of the modes implies, and can
fall below zero. Averaging neighbours with the weights V^-1/2 undoes both, and loses nothing, since it is invertible.

A level is a vector of the fiducial plus its offset, which sets the scale of each band's scatter.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...arrays import Array
from ...bandpowers.row_mixing import Mixing, MixingStep
from ..quadratic import not_positive_definite
from ..selection import Selection
from .cleaned import TrackedSpectrum, is_cleanable, tracked_spectra
from .matrices import BandMatrices

MIXED_BANDS = 256  # only the lowest bands are mixed, since the others are nearly Gaussian anyway
_MOST_BANDS_TOGETHER = 128


def mixed_covariance(selection: Selection, mixing: Mixing, spectra: Sequence[TrackedSpectrum]) -> Array:
    """The covariance of some spectra, end to end, that are taken from the vector after a mixing."""
    columns = np.hstack([spectrum.columns(len(selection.rows)) for spectrum in spectra])
    return selection.covariance_of(mixing.transposed.apply(columns).T)


def _decorrelating_weights(covariance: Array, level: Array) -> Array:
    """The non-negative part of V^-1/2, with its rows scaled so that it maps `level` to itself."""
    sigma = np.sqrt(covariance.diagonal())
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sigma, sigma))
    if not eigenvalues[0] > 0:
        raise not_positive_definite()
    inverse_root = (eigenvectors / np.sqrt(eigenvalues)) @ eigenvectors.T
    weights = np.maximum(inverse_root, 0) / sigma
    return np.asarray(weights * (level / (weights @ level))[:, None])


def _shared_weights(selection: Selection, split: Mixing, level: Array, run: BandMatrices, letters: str) -> Array:
    """The weights for the bands of one or two letters, for the mean fractional covariance of the run's skies."""
    skies = list(zip(*(tracked_spectra(selection, run, level, letter) for letter in letters), strict=True))
    levels = np.array([np.concatenate([spectrum.of(level) for spectrum in spectra]) for spectra in skies])
    mean_level = np.exp(np.log(levels).mean(axis=0))
    covariances = []
    for spectra, scale in zip(skies, mean_level / levels, strict=True):
        covariances.append(mixed_covariance(selection, split, spectra) * np.outer(scale, scale))
    return _decorrelating_weights(np.mean(covariances, axis=0), mean_level)


def _steps_of_run(selection: Selection, split: Mixing, level: Array, run: BandMatrices) -> Iterator[MixingStep]:
    """The mixing of a run of bands: of TT, of EE with BB, and of the spectra between two letters."""
    spectra_by_kind: dict[str, list[int]] = {}
    for number in run.inside:
        spectra_by_kind.setdefault(run.spectra[number].common_kind, []).append(number)
    pairs = {kind: [run.spectra[number].pair for number in numbers] for kind, numbers in spectra_by_kind.items()}
    rows = {kind: run.rows[:, numbers].T for kind, numbers in spectra_by_kind.items()}  # each (npairs, nbands)

    # Weights between E and B suit a sky whose E is far above its B. The foregrounds and noise of channels are not so.
    mixes_e_with_b = pairs.get("ee") == pairs.get("bb") and not is_cleanable(selection, run)
    groups = [["tt"], ["ee", "bb"]] if mixes_e_with_b else [["tt"], ["ee"], ["bb"]]
    nbands = len(run.numbers)
    weights_by_letter = {}
    for kinds in groups:
        if kinds[0] not in rows:
            continue
        group_rows = np.hstack([rows[kind] for kind in kinds])
        weights = _shared_weights(selection, split, level, run, "".join(kind[0] for kind in kinds))
        yield MixingStep(group_rows, weights)
        for position, kind in enumerate(kinds):
            block = slice(position * nbands, (position + 1) * nbands)
            weights_by_letter[kind[0]] = weights[block, block]

    for kind, kind_rows in rows.items():
        if kind[0] != kind[1]:
            yield MixingStep(kind_rows, np.sqrt(weights_by_letter[kind[0]] * weights_by_letter[kind[1]]))


def decorrelating_mixing(selection: Selection, split: Mixing, runs: Sequence[BandMatrices], level: Array) -> Mixing:
    """The mixing of neighbouring bands that nearly decorrelates TT, and EE with BB.

    All pairs of channels share their weights, and a spectrum of two letters takes the geometric mean of theirs. Each
    band's matrix is then a sum of terms K C K^T, so it stays positive definite for every possible theory.

    Parameters
    ----------
    split
        The mixing that comes first, and takes some bands to their common sky.
    runs
        The runs of bands that form matrices after it.
    level : (nrows,) array
        The fiducial plus its offset after it.
    """
    steps: list[MixingStep] = []
    first_unmixed_band = selection.numbers.start + MIXED_BANDS
    for run in runs:
        mixed_numbers = np.arange(run.numbers.start, min(run.numbers.stop, first_unmixed_band))
        if not mixed_numbers.size:
            continue
        for numbers in np.array_split(mixed_numbers, math.ceil(len(mixed_numbers) / _MOST_BANDS_TOGETHER)):
            steps += _steps_of_run(selection, split, level, run.part(range(numbers[0], numbers[-1] + 1)))
    return Mixing(tuple(steps))
