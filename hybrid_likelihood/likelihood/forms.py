"""The forms of -2 ln L. Each takes the expected band powers of a theory, as a vector of the selection."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ..arrays import Array, symmetric_function
from .matrices import band_matrices
from .mixing import Mixing, Step
from .quadratic import QuadraticForm
from .selection import Selection
from .shifted import fiducial_level, shifted_bands

Form: TypeAlias = Callable[[Array], float]


def signed_deviance(x: Array) -> Array:
    """g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)), of Hamimeche and Lewis (2008)."""
    return np.asarray(np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)))


def gaussian(selection: Selection, quadratic: QuadraticForm) -> Form:
    """(D - C)^T V^-1 (D - C), with the covariance V of the fiducial."""
    return lambda expected: quadratic(selection.data - expected)


def _sandwich(outer: Array, inner: Array) -> Array:
    """A B A for stacks of matrices."""
    return np.asarray(outer * inner * outer if outer.shape[-1] == 1 else outer @ inner @ outer)


class Transformed:
    """The sum of w X^T V^-1 X over `terms` (w, g), with X = F^1/2 g(C^-1/2 D C^-1/2) F^1/2 in each band.

    D, C and F are the matrices of the data, the theory and the fiducial, each plus the offset. With
    `mixed`, they are those of the mixed bands. A spectrum that belongs to no matrix has X = D - C.
    """

    def __init__(
        self,
        selection: Selection,
        quadratic: QuadraticForm,
        *,
        terms: Sequence[tuple[float, Callable[[Array], Array]]],
        mixed: bool = False,
    ) -> None:
        self._quadratic, self._terms = quadratic, terms
        self._bands = bands = shifted_bands(selection, mixed=mixed)
        self._data = [run.matrices(bands.data) for run in bands.runs]
        self._fiducial_roots = [symmetric_function(run.matrices(bands.fiducial), np.sqrt) for run in bands.runs]

    def __call__(self, expected: Array) -> float:
        bands = self._bands
        theory = bands.mixing.apply(expected) + bands.offset
        ratios = [
            _sandwich(symmetric_function(run.matrices(theory), lambda x: 1 / np.sqrt(x)), data)
            for run, data in zip(bands.runs, self._data, strict=True)
        ]
        if not all(np.isfinite(ratio).all() for ratio in ratios):
            return np.inf
        total = 0.0
        for weight, function in self._terms:
            residual = bands.data - theory
            for run, root, ratio in zip(bands.runs, self._fiducial_roots, ratios, strict=True):
                run.fill(residual, _sandwich(root, symmetric_function(ratio, function)))
            total += weight * self._quadratic(bands.mixing.inverse.apply(residual))
        return total


class Rescaled:
    """(D - C)^T V(C)^-1 (D - C) + ln det V(C) - ln det V(F).

    For one spectrum, V(C) = s V_signal s + s^1/2 V_cross s^1/2 + V_noise with s = diag(C / F). For
    several, s is the matrix that takes each term's full-sky form at the fiducial to that at the theory.
    """

    def __init__(self, selection: Selection, quadratic: QuadraticForm) -> None:
        estimate, layout, self._data = selection.estimate, selection.layout, selection.data
        self._runs = [run for run in band_matrices(selection) if run.axes]
        total, level = selection.block(estimate.covariance), fiducial_level(selection, self._runs)
        self._fixed, self._terms = quadratic.modes @ quadratic.modes.T, [total]
        self._reference = np.linalg.cholesky(total + self._fixed).diagonal()
        if estimate.signal_covariance is not None and estimate.noise_covariance is not None:
            signal, noise = selection.block(estimate.signal_covariance), selection.block(estimate.noise_covariance)
            self._fixed, self._terms = self._fixed + noise, [signal, total - signal - noise]
        # The signal term of BB holds the variance that leaks from E, which does not scale with BB.
        leak = level * np.sqrt(self._terms[0].diagonal().clip(0) / total.diagonal()) - selection.fiducial
        is_bb = np.array([name == "bb" for name in selection.spectra])[layout.spectrum]
        is_auto = np.array([name[0] == name[1] for name in selection.spectra])[layout.spectrum]
        self._leak = is_bb * leak.clip(0) + is_auto * 1e-12 * level
        self._noise = selection.offset + is_auto * 1e-12 * level
        self._inverse_roots = [list(map(np.linalg.inv, roots)) for roots in self._roots(selection.fiducial)]

    def _roots(self, expected: Array) -> list[list[Array]]:
        """The factors of the full-sky signal term, and of the signal-noise term, in each run of bands."""
        signal = expected + self._leak
        others = (signal, self._noise)[: len(self._terms)]
        return [[np.linalg.cholesky(run.full_sky_covariance(signal, other)) for run in self._runs] for other in others]

    def __call__(self, expected: Array) -> float:
        covariance = self._fixed.copy()
        for term, roots, inverses in zip(self._terms, self._roots(expected), self._inverse_roots, strict=True):
            scales = zip(self._runs, roots, inverses, strict=True)
            scaling = Mixing(tuple(Step(run.inside_rows, root @ inverse) for run, root, inverse in scales))
            covariance += scaling.propagate(term)
        factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        white = scipy.linalg.solve_triangular(factor, self._data - expected, lower=True, check_finite=False)
        return float(white @ white + 2 * np.log(factor.diagonal() / self._reference).sum())


FORMS: dict[str, Callable[[Selection, QuadraticForm], Form]] = {
    "hamimeche_lewis": partial(Transformed, terms=[(1.0, signed_deviance)], mixed=True),
    "rescaled": Rescaled,
    "gaussian": gaussian,
    "offset_lognormal": partial(Transformed, terms=[(1.0, np.log)]),
    "wmap": partial(Transformed, terms=[(1 / 3, lambda x: x - 1), (2 / 3, np.log)]),
}
JOINT_FORMS = ("hamimeche_lewis", "gaussian")
