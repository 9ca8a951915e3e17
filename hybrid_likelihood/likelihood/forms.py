"""The forms of -2 ln L. Each takes the expected band powers of a theory, as a vector of the selection."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..arrays import Array, symmetric_function
from .mixing import decorrelating_mixing, fiducial_level, shifted_bands
from .quadratic import QuadraticForm
from .selection import Selection

Form: TypeAlias = Callable[[Array], float]


def signed_deviance(x: Array) -> Array:
    """g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)), of Hamimeche and Lewis (2008)."""
    return np.asarray(np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)))


def gaussian(selection: Selection, modes: Array) -> Form:
    """(D - C)^T V^-1 (D - C), with the covariance V of the fiducial."""
    quadratic = QuadraticForm(selection.block(selection.estimate.covariance), modes)
    return lambda expected: quadratic(selection.data - expected)


class Transformed:
    """The sum of w X^T V^-1 X over `terms` (w, g), with X = F^1/2 g(C^-1/2 D C^-1/2) F^1/2 in each band.

    D, C and F are the matrices of the data, the theory and the fiducial, each plus the offset. With
    `mixed`, they are those of the mixed bands. A cross-spectrum that lacks an auto-spectrum has X = D - C.
    """

    def __init__(
        self,
        selection: Selection,
        modes: Array,
        *,
        terms: Sequence[tuple[float, Callable[[Array], Array]]],
        mixed: bool = False,
    ) -> None:
        self._selection, self._terms = selection, terms
        self._mix = self._unmix = np.asarray
        if mixed:
            mixing = decorrelating_mixing(selection)
            self._mix, self._unmix = mixing.apply, mixing.undo  # type: ignore[assignment]
        self._data, fiducial, self._offset = shifted_bands(selection, self._mix)
        self._data_matrices = selection.matrices(self._data)
        self._fiducial_root = symmetric_function(selection.matrices(fiducial), np.sqrt)
        self._quadratic = QuadraticForm(selection.block(selection.estimate.covariance), modes)

    def __call__(self, expected: Array) -> float:
        selection, theory, root = self._selection, self._mix(expected) + self._offset, self._fiducial_root
        product = np.multiply if len(selection.fields) == 1 else np.matmul
        inverse_root = symmetric_function(selection.matrices(theory), lambda x: 1 / np.sqrt(x))
        ratio = product(product(inverse_root, self._data_matrices), inverse_root)
        if not np.isfinite(ratio).all():
            return np.inf
        total = 0.0
        for weight, function in self._terms:
            matrices = product(product(root, symmetric_function(ratio, function)), root)
            total += weight * self._quadratic(self._unmix(selection.elements(matrices, self._data - theory)))
        return total


class Rescaled:
    """(D - C)^T V(C)^-1 (D - C) + ln det V(C) - ln det V(F).

    For one spectrum, V(C) = s V_signal s + s^1/2 V_cross s^1/2 + V_noise with s = diag(C / F). For
    several, s is the matrix that takes each term's full-sky form at the fiducial to that at the theory.
    """

    def __init__(self, selection: Selection, modes: Array) -> None:
        estimate, self._selection = selection.estimate, selection
        total, level = selection.block(estimate.covariance), fiducial_level(selection)
        self._fixed, self._terms = modes @ modes.T, [total]
        if estimate.signal_covariance is not None and estimate.noise_covariance is not None:
            signal, noise = selection.block(estimate.signal_covariance), selection.block(estimate.noise_covariance)
            self._fixed, self._terms = self._fixed + noise, [signal, total - signal - noise]
        # The signal term of BB holds the variance that leaks from E, which does not scale with BB.
        leak = level * np.sqrt(self._terms[0].diagonal().clip(0) / total.diagonal()) - selection.fiducial
        is_bb = np.repeat([name == "bb" for name in selection.spectra], len(selection.numbers))
        is_auto = np.repeat([name[0] == name[1] for name in selection.spectra], len(selection.numbers))
        self._leak = is_bb * leak.clip(0) + is_auto * 1e-12 * level
        self._noise = selection.offset + is_auto * 1e-12 * level
        self._inverse_roots = [np.linalg.inv(root) for root in self._roots(selection.fiducial)]
        self._reference = np.linalg.cholesky(total + modes @ modes.T).diagonal()

    def _roots(self, expected: Array) -> list[Array]:
        """The Cholesky factors of each band's full-sky signal term, and of its signal-noise term."""
        signal = expected + self._leak
        return [np.linalg.cholesky(self._wick(signal, other)) for other in (signal, self._noise)[: len(self._terms)]]

    def _wick(self, first: Array, second: Array) -> Array:
        """A^xu B^yv + A^xv B^yu + (A <-> B) for the spectra xy and uv, (nbands, nspectra, nspectra)."""
        selection = self._selection
        a, b = selection.matrices(first), selection.matrices(second)
        out = np.tile(np.eye(len(selection.spectra)), (len(a), 1, 1))
        pairs = {s: [selection.fields.find(f) for f in name] for s, name in enumerate(selection.spectra)}
        pairs = {s: pair for s, pair in pairs.items() if min(pair) >= 0}
        for s, (x, y) in pairs.items():
            for t, (u, v) in pairs.items():
                out[:, s, t] = sum(p[:, x, u] * q[:, y, v] + p[:, x, v] * q[:, y, u] for p, q in ((a, b), (b, a)))
        return out

    def __call__(self, expected: Array) -> float:
        covariance, shape = self._fixed.copy(), (len(self._selection.spectra), len(self._selection.numbers))
        for term, root, inverse in zip(self._terms, self._roots(expected), self._inverse_roots, strict=True):
            scale = root @ inverse
            rows = np.einsum("bst,tbuc->sbuc", scale, term.reshape(*shape, *shape))
            covariance += np.einsum("cvu,sbuc->sbvc", scale, rows).reshape(covariance.shape)
        factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        white = scipy.linalg.solve_triangular(factor, self._selection.data - expected, lower=True, check_finite=False)
        return float(white @ white + 2 * np.log(factor.diagonal() / self._reference).sum())


FORMS: dict[str, Callable[[Selection, Array], Form]] = {
    "hamimeche_lewis": partial(Transformed, terms=[(1.0, signed_deviance)], mixed=True),
    "rescaled": Rescaled,
    "gaussian": gaussian,
    "offset_lognormal": partial(Transformed, terms=[(1.0, np.log)]),
    "wmap": partial(Transformed, terms=[(1 / 3, lambda x: x - 1), (2 / 3, np.log)]),
}
