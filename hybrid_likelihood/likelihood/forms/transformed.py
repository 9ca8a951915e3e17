"""The forms that transform each band's matrix so that it is nearly Gaussian."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Array, symmetric_function
from ..quadratic import ChiSquared
from ..selection import Selection
from .adjoints import Eigendecomposition, ScalarFunction, transposed
from .matrices import BandMatrices
from .shifted import ShiftedBands, shifted_bands

_SERIES_WITHIN = 1e-5  # of x = 1, where the closed form of g'(x) is 0 / 0


def signed_deviance(x: Array) -> Array:
    """g(x) = sign(x - 1) sqrt(2 (x - ln x - 1)), of Hamimeche and Lewis (2008)."""
    return np.asarray(np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0)))


def _deviance_derivative(x: Array) -> Array:
    """g'(x) = (1 - 1 / x) / g(x)."""
    is_near_1 = np.abs(x - 1) < _SERIES_WITHIN
    series = 1 - 2 * (x - 1) / 3
    closed_form = (1 - 1 / x) / np.where(is_near_1, 1, signed_deviance(x))
    return np.where(is_near_1, series, closed_form)


DEVIANCE = ScalarFunction(signed_deviance, _deviance_derivative)
LOGARITHM = ScalarFunction(np.log, np.reciprocal)
LINEAR = ScalarFunction(lambda x: x - 1, np.ones_like)
_INVERSE_ROOT = ScalarFunction(lambda x: 1 / np.sqrt(x), lambda x: -0.5 * x**-1.5)


def _sandwich(outer: Array, inner: Array) -> Array:
    """A B A for stacks of matrices."""
    if outer.shape[-1] == 1:  # much quicker than products of matrices
        return np.asarray(outer * inner * outer)
    return np.asarray(outer @ inner @ outer)


class _RunData(NamedTuple):
    """A run of bands, with the matrices D and F^1/2 of each band."""

    bands: BandMatrices
    data: Array
    fiducial_root: Array


class _RunRatio:
    """C^-1/2 D C^-1/2 in each band of a run, for the theory C in a vector."""

    def __init__(self, run: _RunData, theory: Array) -> None:
        self.bands = run.bands
        self._run = run
        self._theory = Eigendecomposition(run.bands.matrices(theory))
        self._inverse_root = self._theory.apply(_INVERSE_ROOT)
        if not np.isfinite(self._inverse_root).all():
            raise np.linalg.LinAlgError("the theory plus the offset is not positive")
        self._ratio = Eigendecomposition(_sandwich(self._inverse_root, run.data))

    def transformed(self, function: ScalarFunction) -> Array:
        """X = F^1/2 g(C^-1/2 D C^-1/2) F^1/2, for the function g."""
        return _sandwich(self._run.fiducial_root, self._ratio.apply(function))

    def transformed_backward(self, function: ScalarFunction, by_transformed: Array) -> Array:
        """The derivative by the ratio, given that by X."""
        return self._ratio.backward(function, _sandwich(self._run.fiducial_root, by_transformed))

    def backward(self, by_ratio: Array) -> Array:
        """The derivative by the theory in the run's `inside_rows`, given that by the ratio."""
        by_one_root = by_ratio @ self._inverse_root @ self._run.data
        by_theory = self._theory.backward(_INVERSE_ROOT, by_one_root + transposed(by_one_root))
        return self.bands.matrices_backward(by_theory)


class Transformed:
    """-2 ln L = sum_k w_k X_k^T V^-1 X_k, with X_k = F^1/2 g_k(C^-1/2 D C^-1/2) F^1/2 in each band.

    D, C and F are the matrices of the data, the theory and the fiducial, each plus the offset. A spectrum that
    belongs to no matrix has X = D - C. With one term and g = `signed_deviance`, this is the likelihood of Hamimeche
    and Lewis (2008, Phys. Rev. D 77, 103013).

    Parameters
    ----------
    selection
        The bands that are used.
    quadratic
        The form x^T V^-1 x of their covariance.
    terms
        The weight w and the function g of each term.
    mixed
        Whether the matrices are those of bands that are first averaged with their neighbours.
    """

    def __init__(
        self,
        selection: Selection,
        quadratic: ChiSquared,
        *,
        terms: Sequence[tuple[float, ScalarFunction]],
        mixed: bool = False,
    ) -> None:
        self._quadratic = quadratic
        self._terms = terms
        self._use(shifted_bands(selection, mixed=mixed))

    def _use(self, bands: ShiftedBands) -> None:
        self._bands = bands
        self._runs = []
        for run in self._bands.runs:
            fiducial_root = symmetric_function(run.matrices(self._bands.fiducial), np.sqrt)
            self._runs.append(_RunData(run, run.matrices(self._bands.data), fiducial_root))

    def __call__(self, expected: Array) -> tuple[float, Callable[[], Array]]:
        """-2 ln L of a theory's band powers, (nrows,), and a function that gives its derivative by them."""
        mixing = self._bands.mixing
        theory = mixing.apply(expected) + self._bands.offset
        ratios = [_RunRatio(run, theory) for run in self._runs]

        chi_squared = 0.0
        term_gradients = []
        for weight, function in self._terms:
            residual = self._bands.data - theory
            for ratio in ratios:
                residual[ratio.bands.inside_rows] = ratio.bands.elements(ratio.transformed(function), residual)
            term, term_gradient = self._quadratic.linearised(mixing.inverse.apply(residual))
            chi_squared += weight * term
            term_gradients.append(term_gradient)
        return chi_squared, lambda: self._gradient(ratios, term_gradients)

    def _gradient(self, ratios: Sequence[_RunRatio], term_gradients: Sequence[Callable[[], Array]]) -> Array:
        mixing = self._bands.mixing
        by_theory = np.zeros(len(self._bands.data))
        by_ratios = [np.zeros(run.data.shape) for run in self._runs]
        for (weight, function), term_gradient in zip(self._terms, term_gradients, strict=True):
            by_residual = weight * mixing.inverse.transposed.apply(term_gradient())
            for number, ratio in enumerate(ratios):
                rows = ratio.bands.inside_rows
                by_transformed, by_difference = ratio.bands.elements_backward(by_residual[rows])
                by_ratios[number] += ratio.transformed_backward(function, by_transformed)
                by_residual[rows] = by_difference
            by_theory -= by_residual  # what is left of it is the derivative by the plain D - C

        for ratio, by_ratio in zip(ratios, by_ratios, strict=True):
            by_theory[ratio.bands.inside_rows] += ratio.backward(by_ratio)
        return mixing.transposed.apply(by_theory)
