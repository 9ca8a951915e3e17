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

from ..arrays import Array, safe_ratio, submatrix, symmetric_function
from ..model.bands import Bands
from ..model.layout import Layout

_LEAST = 0.1  # eigenvalue of I + Delta
_LAGS, _NEIGHBOUR_THRESHOLD = 4, 2.0
_SMOOTH_MODES = 2  # cosines in a run that may correlate with those of any other run


@dataclass(frozen=True, eq=False)
class Whitening:
    """V = L L^T with the rows sorted by multipole, so that a change at high l leaves low l alone.

    Whitened vectors are laid out as (n, nbands, nspectra). A band that a spectrum lacks has a place there too.
    """

    layout: Layout
    order: Array
    root: Array

    @classmethod
    def of(cls, covariance: Array, layout: Layout) -> "Whitening":
        order = layout.table[layout.table >= 0]
        return cls(layout, order, scipy.linalg.cholesky(covariance[np.ix_(order, order)], lower=True))

    @property
    def _present(self) -> Array:
        return np.asarray(self.layout.table >= 0)

    def whiten(self, vectors: Array, padding: Array) -> Array:
        """L^-1 x for the rows x of (n, size), with `padding` in the places that have no band."""
        out = padding.copy()
        out[:, self._present] = scipy.linalg.solve_triangular(self.root, vectors[:, self.order].T, lower=True).T
        return out

    def coefficients(self, white: Array) -> Array:
        """L^-T v: the combinations of bands that are these whitened directions."""
        out = np.empty((len(white), len(self.root)))
        out[:, self.order] = scipy.linalg.solve_triangular(
            self.root, white[:, self._present].T, lower=True, trans="T"
        ).T
        return out

    def towards(self, new_root: Array) -> Array:
        """T = L' L^-1, which takes V to L' L'^T."""
        out = np.empty_like(new_root)
        out[np.ix_(self.order, self.order)] = scipy.linalg.solve_triangular(
            self.root, new_root.T, lower=True, trans="T"
        ).T
        return out

    def transformation(self, corrected: Array) -> Array:
        """T such that T V T^T = L (I + Delta) L^T, given I + Delta over all places."""
        corrected = submatrix(corrected, np.flatnonzero(self._present))
        try:
            scipy.linalg.cholesky(corrected - _LEAST * np.eye(len(corrected)))
        except np.linalg.LinAlgError:
            corrected = symmetric_function(corrected, lambda values: np.maximum(values, _LEAST))
        return self.towards(self.root @ scipy.linalg.cholesky(corrected, lower=True))

    def probed(self, signs: Array, columns: Array, first: int, neighbours: bool) -> Array:
        """`transformation`, from estimates of the true covariance times `coefficients(signs)`."""
        outputs = self.whiten(columns, signs)
        return self.transformation(fit_correction(signs, outputs, self.layout, first, neighbours))


def matching(old: Array, new: Array, layout: Layout) -> Array:
    """T with T old T^T = new, which carries the terms of a covariance along with it."""
    return Whitening.of(old, layout).towards(Whitening.of(new, layout).root)


def recalibrated(covariance: Array, layout: Layout, vectors: Array) -> Array:
    """T such that T V T^T is the covariance of simulated vectors (n, size), where they depart significantly from V."""
    whitening, count = Whitening.of(covariance, layout), len(vectors)
    padding = np.random.default_rng(0).choice([-1.0, 1.0], (count, *layout.table.shape))
    white = whitening.whiten((vectors - vectors.mean(axis=0)) * np.sqrt(count / (count - 1)), padding)
    return whitening.transformation(fit_correction(white, white, layout, 0, False))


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


def _smoothed(mean: Array, variance: Array, present: Array, centres: Array, least: float) -> Array:
    """The local mean over bands of estimates (nbands, n), where it is `least` standard errors or more from zero."""
    distance = np.log((centres[:, None] + 20.0) / (centres + 20.0))
    out = np.zeros(mean.shape)
    for width in (0.4, 0.1, 0.025):
        kernel = np.exp(-0.5 * (distance / width) ** 2)
        norm = kernel @ present
        local, error = (
            safe_ratio(kernel @ (present * (mean - out)), norm),
            safe_ratio(kernel**2 @ (present * variance), norm**2),
        )
        out += present * _shrink(local, error, least if width > 0.2 else least + 1)
    return out


def _smooth_diagonal(products: Array, layout: Layout, first: int) -> Array:
    """Delta's diagonal from samples of it, (n, nbands, nspectra)."""
    mean, variance = products.mean(axis=0)[first:], products.var(axis=0)[first:] / len(products)
    smooth = _smoothed(mean, variance, 1.0 * (layout.table[first:] >= 0), layout.bands.centres[first:], 1.5)
    return np.concatenate([np.zeros((first, mean.shape[1])), smooth])


def _smooth_neighbours(inputs: Array, residuals: Array, layout: Layout, first: int) -> Array:
    """What is left of Delta between all the spectra of nearby bands, taken as smooth along the diagonal.

    Channels are so alike that the model's errors in their differences are large, and fill these blocks.
    """
    count, nbands, nspectra = inputs.shape
    out, present = np.zeros((nbands, nspectra, nbands, nspectra)), layout.table >= 0
    v, r = inputs.transpose(1, 2, 0), residuals.transpose(1, 2, 0)
    noise = (r**2).mean(axis=2) / count
    for lag in range(min(_LAGS + 1, nbands - first)):
        a = np.arange(first, nbands - lag)
        b = a + lag
        # Each element is measured twice, once from each end.
        down, up = r[a] @ v[b].swapaxes(1, 2) / count, v[a] @ r[b].swapaxes(1, 2) / count
        share = safe_ratio(noise[b][:, None, :], noise[a][:, :, None] + noise[b][:, None, :], 0.5)
        variance = share * noise[a][:, :, None] * (1 + (lag == 0) * np.eye(nspectra))
        both = 1.0 * (present[a][:, :, None] & present[b][:, None, :])
        mean, variance, both = (
            values.reshape(len(a), -1) for values in (share * down + (1 - share) * up, variance, both)
        )
        smooth = _smoothed(mean, variance, both, layout.bands.centres[a], _NEIGHBOUR_THRESHOLD).reshape(
            -1, nspectra, nspectra
        )
        out[a, :, b], out[b, :, a] = smooth, smooth.swapaxes(1, 2)
    return out.reshape(nbands * nspectra, -1)


def fit_correction(inputs: Array, outputs: Array, layout: Layout, first: int, neighbours: bool) -> Array:
    """I + Delta from whitened samples of shape (n, nbands, nspectra).

    Either `outputs` is a noisy (I + Delta) times `inputs`, which are random signs from band
    `first` on and zero below; or both are the same array of simulated residuals.
    """
    count, size, simulated, bands = len(inputs), inputs[0].size, inputs is outputs, layout.bands
    runs = _runs(bands, first)
    diagonal = _smooth_diagonal(inputs * outputs - 1, layout, first).ravel()
    total = np.diag(1 + diagonal)
    for _ in range(2 * (neighbours and not simulated)):
        total += _smooth_neighbours(
            inputs, outputs - (inputs.reshape(count, -1) @ total).reshape(inputs.shape), layout, first
        )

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
        else:  # each element is measured twice, once from each end
            weight = safe_ratio(probed[None, :] * 1.0, variance + 1e-30)
            estimate = safe_ratio(estimate * weight + (estimate * weight).T, weight + weight.T)
            variance = safe_ratio(1 + np.eye(size), weight + weight.T)
        total += _shrink(estimate, variance, threshold)
        if not simulated:
            threshold = threshold.clip(2.5)

    def from_cosines(values: Array) -> Array:
        return _cosines(values.reshape(size, len(bands), -1), runs, inverse=True).reshape(size, size)

    return from_cosines(from_cosines(total).T)
