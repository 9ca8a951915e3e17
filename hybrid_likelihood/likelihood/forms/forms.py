"""The forms of -2 ln L. Each takes the expected band powers of a theory, as a vector of the selection.

It returns its value, and a function that gives the derivative by those band powers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ...arrays import Array, symmetric_function
from ..quadratic import QuadraticForm
from ..selection import Selection
from .adjoints import Decomposed, Function, cholesky_backward
from .matrices import band_matrices
from .mixing import Mixing, Step
from .shifted import fiducial_level, shifted_bands

Evaluated: TypeAlias = tuple[float, Callable[[], Array]]
Form: TypeAlias = Callable[[Array], Evaluated]


def signed_deviance(x: Array) -> Array:
    """g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)), of Hamimeche and Lewis (2008)."""
    return np.asarray(np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)))


def _deviance_slope(x: Array) -> Array:
    """(1 - 1 / x) / g(x), by its series where that is 0 / 0."""
    is_near = np.abs(x - 1) < 1e-5
    return np.asarray(np.where(is_near, 1 - 2 * (x - 1) / 3, (1 - 1 / x) / np.where(is_near, 1, signed_deviance(x))))


_DEVIANCE = Function(signed_deviance, _deviance_slope)
_LOG, _LINEAR = Function(np.log, np.reciprocal), Function(lambda x: x - 1, np.ones_like)
_INVERSE_ROOT = Function(lambda x: 1 / np.sqrt(x), lambda x: -0.5 * x**-1.5)


def gaussian(selection: Selection, quadratic: QuadraticForm) -> Form:
    """(D - C)^T V^-1 (D - C), with the covariance V of the fiducial."""
    return lambda expected: quadratic.linearised(expected - selection.data)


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
        terms: Sequence[tuple[float, Function]],
        mixed: bool = False,
    ) -> None:
        self._quadratic, self._terms = quadratic, terms
        self._bands = bands = shifted_bands(selection, mixed=mixed)
        self._data = [run.matrices(bands.data) for run in bands.runs]
        self._fiducial_roots = [symmetric_function(run.matrices(bands.fiducial), np.sqrt) for run in bands.runs]

    def __call__(self, expected: Array) -> Evaluated:
        bands = self._bands
        theory = bands.mixing.apply(expected) + bands.offset
        theories = [Decomposed(run.matrices(theory)) for run in bands.runs]
        scales = [own.through(_INVERSE_ROOT) for own in theories]
        if not all(np.isfinite(scale).all() for scale in scales):
            raise np.linalg.LinAlgError("the theory plus the offset is not positive")
        ratios = [Decomposed(_sandwich(scale, data)) for scale, data in zip(scales, self._data, strict=True)]
        parts = []
        for _, function in self._terms:
            residual = bands.data - theory
            for run, root, ratio in zip(bands.runs, self._fiducial_roots, ratios, strict=True):
                run.fill(residual, _sandwich(root, ratio.through(function)))
            parts.append(self._quadratic.linearised(bands.mixing.inverse.apply(residual)))

        def backward() -> Array:
            out, by_ratio = np.zeros(len(theory)), [np.zeros(scale.shape) for scale in scales]
            for (weight, function), (_, slope) in zip(self._terms, parts, strict=True):
                gradient = weight * bands.mixing.inverse.transposed.apply(slope())
                for run, root, ratio, own in zip(bands.runs, self._fiducial_roots, ratios, by_ratio, strict=True):
                    own += ratio.backward(function, _sandwich(root, run.fill_backward(gradient)))
                out -= gradient
            for run, one, scale, data, gradient in zip(bands.runs, theories, scales, self._data, by_ratio, strict=True):
                half = gradient @ scale @ data
                run.add_transposed(out, one.backward(_INVERSE_ROOT, half + half.swapaxes(1, 2)))
            return bands.mixing.transposed.apply(out)

        return sum(weight * value for (weight, _), (value, _) in zip(self._terms, parts, strict=True)), backward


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

    def __call__(self, expected: Array) -> Evaluated:
        covariance, every, halves = self._fixed.copy(), self._roots(expected), []
        for term, roots, inverses in zip(self._terms, every, self._inverse_roots, strict=True):
            scales = zip(self._runs, roots, inverses, strict=True)
            scaling = Mixing(tuple(Step(run.inside_rows, root @ inverse) for run, root, inverse in scales))
            halves.append(np.ascontiguousarray(scaling.apply(term).T))
            covariance += scaling.apply(halves[-1])
        factor = scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)
        white = scipy.linalg.solve_triangular(factor, self._data - expected, lower=True, check_finite=False)

        def backward() -> Array:
            solved = scipy.linalg.solve_triangular(factor, white, "T", lower=True, check_finite=False)
            lower = scipy.linalg.blas.dsyr(
                -1.0, solved, a=scipy.linalg.lapack.dpotri(factor, lower=True)[0], lower=True, overwrite_a=True
            )
            by_covariance, out, signal = lower.T + np.tril(lower, -1), -2 * solved, expected + self._leak
            others = ((2, signal), (1, self._noise))  # the signal's own term has the theory at both ends
            for half, roots, inverses, (count, other) in zip(halves, every, self._inverse_roots, others, strict=False):
                for run, root, inverse in zip(self._runs, roots, inverses, strict=True):
                    by_scale = 2 * by_covariance[run.inside_rows] @ half[run.inside_rows].swapaxes(1, 2)
                    by_term = cholesky_backward(root, by_scale @ inverse.swapaxes(1, 2))
                    run.add_transposed(out, count * run.full_sky_backward(by_term, other))
            return np.asarray(out)

        return float(white @ white + 2 * np.log(factor.diagonal() / self._reference).sum()), backward


FORMS: dict[str, Callable[[Selection, QuadraticForm], Form]] = {
    "hamimeche_lewis": partial(Transformed, terms=[(1.0, _DEVIANCE)], mixed=True),
    "rescaled": Rescaled,
    "gaussian": gaussian,
    "offset_lognormal": partial(Transformed, terms=[(1.0, _LOG)]),
    "wmap": partial(Transformed, terms=[(1 / 3, _LINEAR), (2 / 3, _LOG)]),
}
JOINT_FORMS = ("hamimeche_lewis", "gaussian")
