"""Weights that cancel what a mask's edges leak into a range of multipoles.

A hole leaks because its pixels are missing from the sum. More weight on its rim, and less a little further out, makes
up for them on the scales that matter. The weight is the one with the least mean pseudo-spectrum for a given sum, as in
Smith and Zaldarriaga (2007, Phys. Rev. D 76, 043001). It is a map like any other, so its response stays exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import EllipsisType
from typing import Any

import ducc0
import numpy as np

from ..arrays import Array, safe_ratio
from ..parallel.runtime import in_threads
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import from_angles, to_angles
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from ..sphere.pixels.values import sample_step

_MOST_STEPS, _PATIENCE = 300, 5
_CACHED = 2**18  # pixels
_NEGLIGIBLE, _LEAST_FLOOR = 1e-2, 1e-3  # in units of the true spectrum

Part = tuple[EllipsisType, slice]  # some pixels of every row


def leak_kernel(signal: Array, shares: Array) -> Array:
    """X_L such that sum_l shares_l <pseudo-C_l> = sum_LM X_L |w_LM|^2 / 4 pi for any weight w: equations 8 to 10.

    `signal` and `shares` are (l, 1) for T, and (l, 2) for E and B.
    """
    top = len(signal) + len(shares) - 2
    cosines = np.cos(ducc0.misc.GL_thetas(top + 1))
    power = signal * (2 * np.arange(len(signal)) + 1)[:, None]
    terms = {(0, 0): [1.0]} if signal.shape[1] == 1 else {(2, 2): [0.5**0.5] * 2, (2, -2): [0.5**0.5, -(0.5**0.5)]}
    kernel = sum(to_angles(power @ c, *d, cosines) * to_angles(shares @ c, *d, cosines) for d, c in terms.items())
    return from_angles(kernel * ducc0.misc.GL_weights(top + 1, 1) / (4 * np.pi), cosines, top)


@dataclass(frozen=True, eq=False)
class Leakage:
    """The mean pseudo-spectrum over a range of multipoles, in units of the true one, as a quadratic form of a weight.

    It is mean(level w^2 / mask) + sum_LM excess_L |w_LM|^2 / 4 pi, which without the second term is least for
    w = mask / level. A multipole of w that leaks less than its mean does is charged as much, or the weight would be
    free to vary from pixel to pixel.
    """

    floor: float
    noise: float  # the level is the floor plus this times the variance
    variance: Array | float
    excess: Array

    @classmethod
    def of(cls, power: Array, variance: Array | float, typical: float, area: float, span: tuple[int, int]) -> "Leakage":
        """For isotropic spectra (l, rows), and the variance of white noise in pixels of this area."""
        ell = np.arange(span[1] + 1)
        modes = (2 * ell + 1.0) * (ell >= span[0]) * np.ones((power.shape[1], 1))
        shares = safe_ratio(modes.T / modes.sum(), power[: len(ell)] + typical * area)
        kernel = leak_kernel(power[: 2 * len(ell)], shares)
        excess = (kernel - kernel[0]).clip(0)
        last = np.flatnonzero(excess > _NEGLIGIBLE).max(initial=0)
        return cls(max(float(kernel[0]), _LEAST_FLOOR), float(shares.sum() * area), variance, excess[: last + 1])

    def plain_weight(self, mask: Array, step: int = 1, dtype: Any = float) -> Array:
        """mask / level, at every `step`-th pixel."""
        level = np.multiply(np.broadcast_to(self.variance, mask.shape)[::step], self.noise, dtype=dtype)
        level += self.floor
        return np.asarray(np.divide(mask[::step], level, out=level))

    def leaked(self, weight: Array, grid: PixelGrid) -> Array:
        """The matrix of the second term, times a weight, in that weight's precision."""
        alm = grid.adjoint(weight[None], 0, len(self.excess) - 1, factors=grid.with_density())
        alm = harmonic.scale(alm, grid.area * self.excess)
        return np.asarray(grid.synthesis(alm, 0, np.empty_like(weight[None]))[0])

    def share(self, weight: PixelMap, products: PixelProducts) -> float:
        """The second term for a weight of mean 1: the share of the power that has leaked, over the sky fraction."""
        spectrum = products.spectrum([weight], [weight], len(self.excess) - 1)
        return float((2 * np.arange(len(spectrum)) + 1) * spectrum @ self.excess / spectrum[0])

    def loss(self, weight: PixelMap, mask: Array, products: PixelProducts) -> float:
        """A weight's form over the least with no leakage, less 1: about what it adds to the errors."""
        plain, some = self.plain_weight(mask, step := sample_step(mask.size)), weight.values[::step].astype(float)
        grid = weight.grid
        local = grid.mean(safe_ratio(some**2, plain), step) / grid.mean(some, step) ** 2
        return float((local + self.share(weight, products)) * grid.mean(plain, step) - 1)


def least_form(
    plain: Array, leaked: Callable[[Array], Array], wanted: Array | float, grid: PixelGrid, tolerance: float
) -> Array:
    """The weights w with w / plain + leaked(w) = wanted wherever `plain` is not zero, by conjugate gradients.

    They stop when a few steps lower the form by a small part of `tolerance`, or when no more than a tenth of that is
    left, of which `size` is an upper bound. They work in the precision of `plain`.
    """
    weight, residual = np.zeros_like(plain), np.full_like(plain, wanted)
    direction, density = plain * residual, grid.density

    def summed(terms: Callable[[Part], Array]) -> float:
        """Over the sky, a few pixels at a time so that they stay in the cache."""

        def total(start: int) -> float:
            values = terms((..., pixels := slice(start, start + _CACHED)))
            return float((values if density is None else values * density[pixels]).sum())

        return sum(in_threads(total, range(0, grid.npix, _CACHED)))

    def curvature(own: Part) -> Array:
        applied[own] += direction[own] / np.where(plain[own] != 0, plain[own], np.inf)
        return np.asarray(direction[own] * applied[own])

    def advance(own: Part) -> Array:
        weight[own] += step * direction[own]
        residual[own] -= step * applied[own]
        return np.asarray(np.multiply(plain[own], residual[own], out=applied[own]) * residual[own])

    size, sums = summed(lambda own: direction[own] * residual[own]), [0.0] * _PATIENCE
    for _ in range(_MOST_STEPS):
        applied = leaked(direction)
        step = size / summed(curvature)
        sums.append(sums[-1] + step * size)
        size, last = summed(advance), size
        if min(sums[-1] - sums[-1 - _PATIENCE], 10 * size) < tolerance / 10 * sums[-1]:
            break
        direction *= size / last
        direction += applied
    return weight


def compensated(mask: Array, grid: PixelGrid, leakage: Leakage, tolerance: float) -> Array:
    """The weight with the least form at a given sum, scaled to a largest value of 1."""
    rounding = np.finfo(np.float32).eps * (1 + leakage.excess.max() / leakage.floor)
    plain = leakage.plain_weight(mask, dtype=np.float32 if rounding < tolerance / 10 else float)
    weight = least_form(plain, lambda w: leakage.leaked(w, grid), 1.0, grid, tolerance)
    return np.asarray(np.divide(weight, weight.max(), out=weight), np.float32)
