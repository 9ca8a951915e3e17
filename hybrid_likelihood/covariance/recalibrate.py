"""A low-noise correction to a covariance that is already nearly right.

In coordinates where the model covariance is the identity, the truth is I + Delta. Noisy samples
cannot fix every element of Delta, but Delta has few large ones once runs of neighbouring bands are
expanded in cosines. Elements that stand out from their noise are kept, and the rest stay at the
model's value.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.linalg

from ..arrays import Array, safe_ratio, symmetric_function
from ..model.bands import Bands

_SMOOTH_MODES = 2  # cosines in a run that may correlate with those of any other run


@dataclass(frozen=True, eq=False)
class Whitening:
    """V = L L^T with the rows sorted by multipole, so that a change at high l leaves low l alone."""

    bands: Bands
    order: Array
    root: Array

    @classmethod
    def of(cls, covariance: Array, bands: Bands) -> "Whitening":
        order = np.arange(len(covariance)).reshape(-1, len(bands)).T.ravel()
        return cls(bands, order, scipy.linalg.cholesky(covariance[np.ix_(order, order)], lower=True))

    def whiten(self, vectors: Array) -> Array:
        """L^-1 x for rows x of (n, size), as (n, nbands, nspectra)."""
        white = scipy.linalg.solve_triangular(self.root, vectors[:, self.order].T, lower=True).T
        return np.asarray(white.reshape(len(vectors), len(self.bands), -1))

    def coefficients(self, white: Array) -> Array:
        """L^-T v: the combinations of bands that are these whitened directions."""
        out = np.empty((len(white), len(self.root)))
        out[:, self.order] = scipy.linalg.solve_triangular(
            self.root, white.reshape(len(white), -1).T, lower=True, trans="T"
        ).T
        return out

    def transformation(self, corrected: Array) -> Array:
        """T such that T V T^T = L (I + Delta) L^T, given I + Delta."""
        try:
            scipy.linalg.cholesky(corrected - 0.1 * np.eye(len(corrected)))
        except np.linalg.LinAlgError:
            corrected = symmetric_function(corrected, lambda values: np.maximum(values, 0.1))
        new_root = self.root @ scipy.linalg.cholesky(corrected, lower=True)
        out = np.empty_like(new_root)
        out[np.ix_(self.order, self.order)] = scipy.linalg.solve_triangular(
            self.root, new_root.T, lower=True, trans="T"
        ).T
        return out


def _runs(bands: Bands, first: int) -> list[slice]:
    """Runs of bands about a quarter as long as their multipole, with one run starting at `first`."""
    cuts = [0]
    for b in range(1, len(bands)):
        start = bands.first[cuts[-1]]
        if b == first or (bands.first[b] - start >= max(12, start / 4) and len(bands) - b >= (b - cuts[-1]) / 2):
            cuts.append(b)
    return [slice(a, b) for a, b in pairwise([*cuts, len(bands)])]


def _cosines(values: Array, runs: list[slice], inverse: bool = False) -> Array:
    """The orthonormal cosine transform of each run, along axis 1."""
    transform = scipy.fft.idct if inverse else scipy.fft.dct
    return np.concatenate([transform(values[:, run], axis=1, norm="ortho") for run in runs], axis=1)


def _shrink(values: Array, variance: Array, threshold: Array | float) -> Array:
    """Zero below `threshold` standard errors, and nearly unchanged well above."""
    return np.asarray(values * np.clip(1 - safe_ratio(threshold**2 * variance, values**2, 1.0) ** 2, 0, 1))


def _smooth_diagonal(products: Array, bands: Bands, first: int) -> Array:
    """The local mean of samples (n, nbands, nspectra) of Delta's diagonal, where it is significant."""
    mean, variance = products.mean(axis=0)[first:], products.var(axis=0)[first:] / len(products)
    distance = np.log((bands.centres[first:, None] + 20.0) / (bands.centres[first:] + 20.0))
    out = np.zeros(mean.shape)
    for width in (0.4, 0.1, 0.025):
        kernel = np.exp(-0.5 * (distance / width) ** 2)
        kernel /= kernel.sum(axis=1, keepdims=True)
        out += _shrink(kernel @ (mean - out), kernel**2 @ variance, 1.5 if width > 0.2 else 2.5)
    return np.concatenate([np.zeros((first, mean.shape[1])), out])


def fit_correction(inputs: Array, outputs: Array, bands: Bands, first: int = 0) -> Array:
    """I + Delta from whitened samples of shape (n, nbands, nspectra).

    Either `outputs` is a noisy (I + Delta) times `inputs`, which are random signs from band
    `first` on and zero below; or both are the same array of simulated residuals.
    """
    count, size, simulated = len(inputs), inputs[0].size, inputs is outputs
    runs = _runs(bands, first)
    diagonal = _smooth_diagonal(inputs * outputs - 1, bands, first).ravel()
    total = np.diag(1 + diagonal)

    def to_cosines(values: Array) -> Array:
        return _cosines(values.reshape(len(values), len(bands), -1), runs).reshape(len(values), size)

    nspectra = size // len(bands)
    number = np.repeat(np.concatenate([np.arange(run.stop - run.start) for run in runs]), nspectra)
    spectrum, band = np.tile(np.arange(nspectra), len(bands)), np.repeat(np.arange(len(bands)), nspectra)
    smooth = number < _SMOOTH_MODES
    expected = np.outer(smooth, smooth) & (spectrum[:, None] == spectrum) | np.eye(size, dtype=bool)
    threshold = np.where(expected, 2.5 if simulated else 1.5, np.sqrt(4 * np.log(size + 1)) - 0.5)
    v, y, probed = to_cosines(inputs), to_cosines(outputs), band >= first
    total = to_cosines(to_cosines(total).T)
    for _ in range(1 if simulated else 3):  # what has been found no longer adds noise to the rest
        residual = y if simulated else y - v @ total
        estimate = residual.T @ v / count - (total if simulated else 0)
        variance = np.outer((residual**2).mean(axis=0), (v**2).mean(axis=0)) / count
        if simulated:
            variance *= 1 + np.eye(size)
        else:  # each element is measured twice, once from each side
            weight = safe_ratio(probed[None, :] * 1.0, variance + 1e-30)
            estimate = safe_ratio(estimate * weight + (estimate * weight).T, weight + weight.T)
            variance = safe_ratio(1 + np.eye(size), weight + weight.T)
        total += _shrink(estimate, variance, threshold)
        if not simulated:
            threshold = threshold.clip(2.5)

    def from_cosines(values: Array) -> Array:
        return _cosines(values.reshape(size, len(bands), -1), runs, inverse=True).reshape(size, size)

    return from_cosines(from_cosines(total).T)
