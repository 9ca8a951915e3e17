"""Derivatives of small matrix functions, backward: each takes d y / d output to d y / d input, for any number y."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array

_CLOSE = 1e-5  # eigenvalues nearer than this, relatively, count as one


@dataclass(frozen=True)
class Function:
    """Of positive numbers, with its derivative."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]


class Decomposed:
    """A stack of symmetric matrices U D U^T."""

    def __init__(self, matrices: Array) -> None:
        self._vectors: Array | None
        self._values, self._vectors = (matrices[..., 0], None) if matrices.shape[-1] == 1 else np.linalg.eigh(matrices)

    def through(self, function: Function) -> Array:
        """U f(D) U^T."""
        values = function.value(self._values)[..., None, :]
        return values if self._vectors is None else (self._vectors * values) @ self._vectors.swapaxes(-1, -2)

    def backward(self, function: Function, gradient: Array) -> Array:
        """For `through`, by the divided differences of f (Daleckii and Krein). The gradient is symmetric."""
        x, vectors = self._values, self._vectors
        slopes = function.slope(x)
        if vectors is None:
            return np.asarray(gradient * slopes[..., None])
        values, gaps = function.value(x), x[..., :, None] - x[..., None, :]
        differences = (slopes[..., :, None] + slopes[..., None, :]) / 2
        is_apart = np.abs(gaps) > _CLOSE * np.abs(x[..., None])
        np.divide(values[..., :, None] - values[..., None, :], gaps, out=differences, where=is_apart)
        turned = vectors.swapaxes(-1, -2)
        return np.asarray(vectors @ (differences * (turned @ gradient @ vectors)) @ turned)


def cholesky_backward(root: Array, gradient: Array) -> Array:
    """For the lower factors L of a stack of matrices. The result is symmetric."""
    inverse, size = np.linalg.inv(root), root.shape[-1]
    inner = (root.swapaxes(-1, -2) @ gradient) * (np.tri(size) - np.eye(size) / 2)
    out = inverse.swapaxes(-1, -2) @ inner @ inverse
    return np.asarray(out + out.swapaxes(-1, -2)) / 2
