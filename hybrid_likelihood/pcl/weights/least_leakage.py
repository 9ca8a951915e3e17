"""The linear system whose solution is the weight that leaks least."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...arrays import Array
from ...sphere.pixels.grids import PixelGrid

_MAX_STEPS = 300  # a weight that has not converged by then is still a valid weight, only not the best
_PATIENCE = 5  # the number of steps over which progress is judged, since a single step may gain little by chance
_TOLERANCE_SHARE = 0.1  # the share of the tolerance that those steps must gain, and the share of that which may be left


class _Converged(Exception):
    """Ends scipy's iteration, whose own test looks at the residual alone."""


class _Progress:
    """Follows conjugate gradients for A y = b from y = 0, and ends them once more steps would gain too little.

    The gain b.y rises at every step towards its limit b^T A^-1 b, which is the inverse of the least variance. No
    eigenvalue of A is below 1, so the squared residual is an upper bound on the gain that is left.
    """

    def __init__(self, right_side: Array, tolerance: float) -> None:
        self.solution = np.zeros(0)
        self._right_side = right_side
        self._tolerance = tolerance
        self._gains = [0.0] * _PATIENCE

    def record(self, solution: Array) -> None:
        self.solution = solution
        # In single precision, NumPy's pairwise sum keeps its digits over many pixels, and a dot product does not.
        self._gains.append(float(np.sum(self._right_side * solution)))

    def check(self, residual: Array) -> Array:
        """Raise `_Converged`, or else return the residual unchanged, as a preconditioner that does nothing."""
        if len(self._gains) > _PATIENCE:
            small_gain = _TOLERANCE_SHARE * self._tolerance * self._gains[-1]
            recent_gain = self._gains[-1] - self._gains[-1 - _PATIENCE]
            if recent_gain < small_gain or residual @ residual < _TOLERANCE_SHARE * small_gain:
                raise _Converged
        return residual


def least_leaking_weights(
    root_of_plain: Array, apply_leakage: Callable[..., object], nrows: int, grid: PixelGrid, tolerance: float
) -> Array:
    """Find the weights w that minimise the integral of w^2 / p + w L w, for a fixed integral of their first row.

    They solve w / p + L w = (1, 0, ...) wherever p is not zero, and are zero elsewhere. In y = w sqrt(density / p),
    where `density` is the relative area of the pixels, that system is symmetric, and conjugate gradients solve it.

    Parameters
    ----------
    root_of_plain : (npix,) array
        sqrt(p), where p is the best weight when nothing leaks. The work is done in this array's precision.
    apply_leakage
        `apply_leakage(w, out=out)` writes L w to `out`, which may be w itself. Both have the shape (nrows, npix).
    nrows
        The number of weights in each pixel.
    grid
        The pixels.
    tolerance
        The share by which the weights' variance may exceed the least. The steps stop well within it.

    Returns
    -------
    (nrows, npix) array
    """
    from scipy.sparse.linalg import LinearOperator, cg

    dtype = root_of_plain.dtype
    shape = nrows, grid.npix
    to_weights = root_of_plain
    from_leakage = root_of_plain
    if grid.density is not None:
        root_of_density = np.sqrt(grid.density).astype(dtype)
        to_weights = np.divide(root_of_plain, root_of_density, out=np.zeros_like(root_of_plain), where=grid.density > 0)
        from_leakage = root_of_plain * root_of_density

    def apply_system(vector: Array) -> Array:
        maps = to_weights * vector.reshape(shape)
        apply_leakage(maps, out=maps)
        maps *= from_leakage
        maps += vector.reshape(shape)
        return np.asarray(maps.ravel())

    right_side = from_leakage
    if nrows > 1:
        right_side = np.pad(from_leakage, (0, (nrows - 1) * grid.npix))

    progress = _Progress(right_side, tolerance)
    matrix_shape = len(right_side), len(right_side)
    system = LinearOperator(matrix_shape, apply_system, dtype=dtype)
    preconditioner = LinearOperator(matrix_shape, progress.check, dtype=dtype)  # which is how `cg` shows its residual
    with suppress(_Converged):
        cg(system, right_side, rtol=0, maxiter=_MAX_STEPS, M=preconditioner, callback=progress.record)
    return np.asarray(to_weights * progress.solution.reshape(shape))
