"""Functions of small symmetric matrices, with the steps that take a derivative by their output back to their input."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array

_DEGENERATE = 1e-5  # eigenvalues whose relative difference is smaller count as one


def transposed(matrices: Array) -> Array:
    """The transpose of each matrix in a stack (..., n, m)."""
    return matrices.swapaxes(-1, -2)


def whitened_by(roots: Array, matrices: Array) -> Array:
    """L^-1 A L^-T, for stacks of square roots L and of symmetric matrices A."""
    return np.asarray(np.linalg.solve(roots, transposed(np.linalg.solve(roots, matrices))))


@dataclass(frozen=True)
class ScalarFunction:
    """A function of positive numbers, with its derivative."""

    value: Callable[[Array], Array]
    derivative: Callable[[Array], Array]


class Eigendecomposition:
    """A stack of symmetric matrices (..., n, n), each as U diag(x) U^T."""

    def __init__(self, matrices: Array) -> None:
        self._vectors: Array | None = None  # a matrix of one element needs none
        if matrices.shape[-1] == 1:
            self._values = matrices[..., 0]
        else:
            self._values, self._vectors = np.linalg.eigh(matrices)

    def apply(self, function: ScalarFunction) -> Array:
        """U diag(f(x)) U^T."""
        values = function.value(self._values)[..., None, :]
        if self._vectors is None:
            return values
        return np.asarray((self._vectors * values) @ transposed(self._vectors))

    def backward(self, function: ScalarFunction, by_output: Array) -> Array:
        """The derivative by the matrices, given the symmetric one by the output of `apply`.

        In the basis U, element ij is multiplied by (f(x_i) - f(x_j)) / (x_i - x_j), or by f' where the two are equal.
        This is the formula of Daleckii and Krein.
        """
        x = self._values
        vectors = self._vectors
        derivatives = function.derivative(x)
        if vectors is None:
            return np.asarray(by_output * derivatives[..., None])
        f = function.value(x)
        gaps = x[..., :, None] - x[..., None, :]
        is_distinct = np.abs(gaps) > _DEGENERATE * np.abs(x[..., None])
        quotients = (derivatives[..., :, None] + derivatives[..., None, :]) / 2
        np.divide(f[..., :, None] - f[..., None, :], gaps, out=quotients, where=is_distinct)
        in_eigenbasis = transposed(vectors) @ by_output @ vectors
        return np.asarray(vectors @ (quotients * in_eigenbasis) @ transposed(vectors))


def cholesky_backward(root: Array, by_root: Array) -> Array:
    """The symmetric derivative by a stack of matrices (..., n, n), given that by their lower Cholesky factors L.

    It is the symmetric part of L^-T P(L^T by_root) L^-1, where P keeps the lower triangle and half the diagonal.
    """
    size = root.shape[-1]
    projection = np.tri(size) - np.eye(size) / 2
    inverse = np.linalg.inv(root)
    by_matrices = transposed(inverse) @ (projection * (transposed(root) @ by_root)) @ inverse
    return np.asarray(by_matrices + transposed(by_matrices)) / 2
