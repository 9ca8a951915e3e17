"""The weights of spin 1 and 2 that keep E out of B: a scalar weight's derivatives, or the best for some multipoles.

The best ones are those of Smith and Zaldarriaga (2007, Phys. Rev. D 76, 043001). All three are free in every pixel, and
give the least mean pseudo-spectrum of B for a given sum of W_0. So they suit holes, coarse pixels and uneven depth.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays import Array, safe_ratio
from ..filters.pure import spin_factors
from ..sphere import alm as harmonic
from ..sphere.coupling.spin_terms import Angles, spin_terms
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .compensation import least_form

_ITERATIONS = 3  # of the transform of a weight whose derivatives are taken
_NEGLIGIBLE, _LEAST_FLOOR = 1e-3, 1e-4  # in units of the true spectrum of B
_ROWS = (slice(0, 1), slice(1, 3), slice(3, 5))  # of the weights of spin 0, 1 and 2


def derivatives(weight: Array, grid: PixelGrid) -> Array:
    """W_1 and W_2, (4, npix), from the weight's a_lm. They are zero where it is."""
    whole, lmax = grid.whole, 3 * grid.nside - 1
    values, alm = grid.expand(weight[None]).astype(float), np.zeros((1, harmonic.size(lmax)), complex)
    for _ in range(_ITERATIONS + 1):
        alm += whole.adjoint((values - whole.synthesis(alm, 0)) * whole.areas, 0, lmax)
    ell, out = np.arange(lmax + 1.0), []
    for spin in (1, 2):
        alm = harmonic.scale(alm, np.sqrt(((ell + spin) * (ell - spin + 1)).clip(0)))
        out.append(grid.synthesis(np.concatenate([-alm, 0 * alm]), spin))
    return np.asarray(np.concatenate(out) * (weight != 0), np.float32)


def _kernel(power: Array, shares: Array) -> Array:
    """K, (L, 5, 5), such that E of this spectrum adds sum_LM v^T K v* / 4 pi to sum_l shares_l pseudo-BB_l."""
    angles, factors = Angles(len(power) + len(shares) - 2), spin_factors(len(shares) - 1)
    out = np.zeros((angles.lmax + 1, 5, 5))
    for a, b in product(spin_terms("b"), repeat=2):
        size = a.coefficient * np.conj(b.coefficient) * a.sky[1] * np.conj(b.sky[1])
        pairs = angles.series(shares * factors[a.k] * factors[b.k], a.spin, b.spin)
        pairs *= angles.weights * angles.correlation(power, a.sky_spin, b.sky_spin)
        sign, table = angles.table(a.weight_spin, b.weight_spin, angles.lmax)
        out += (table @ pairs.real)[:, None, None] * (sign * size * np.outer(a.weight[1:], b.weight[1:].conj())).real
    return out


@dataclass(frozen=True, eq=False)
class ELeakage:
    """The mean pseudo-BB over a range of multipoles, in units of the true one, as a quadratic form of the weights.

    B itself and the noise count as white. The weights of spin k are scaled by `sizes[k]`, so that all count alike.
    """

    level: Array | float  # of B and the noise in each pixel
    sizes: Array
    kernel: Array

    @classmethod
    def of(
        cls, power: Array, variance: Array | float, typical: float, area: float, span: tuple[int, int]
    ) -> "ELeakage":
        """For the isotropic spectra (l, 2) of E and B, and the variance of white noise in pixels of this area."""
        ell = np.arange(span[1] + 1)
        modes, total = (2 * ell + 1.0) * (ell >= span[0]), power[: len(ell), 1] + typical * area
        shares = safe_ratio(modes / modes.sum(), np.maximum(total, _LEAST_FLOOR**2 * power[: len(ell), 0]))
        sizes = np.sqrt(spin_factors(span[1]) ** 2 @ shares / shares.sum())
        scale = 1 / np.repeat(sizes, [1, 2, 2])
        kernel = _kernel((power[:, 0] - power[:, 1]).clip(0), shares) * np.outer(scale, scale)
        last = np.flatnonzero(np.abs(kernel).max(axis=(1, 2)) > _NEGLIGIBLE).max(initial=2)
        floor = max(float(shares @ power[: len(ell), 1]), _LEAST_FLOOR)
        return cls(floor + float(shares.sum() * area) * variance, sizes, kernel[: last + 1])

    def _leaked(self, weights: Array, grid: PixelGrid) -> Array:
        lmax, weighted = len(self.kernel) - 1, weights * grid.areas
        alm = np.concatenate([grid.adjoint(weighted[rows], spin, lmax) for spin, rows in enumerate(_ROWS)])
        alm = harmonic.mix(alm, self.kernel)
        return np.concatenate([grid.synthesis(alm[rows], spin) for spin, rows in enumerate(_ROWS)])

    def loss(self, weight: PixelMap, mask: Array, products: PixelProducts) -> float:
        """A scalar weight's form over the least with no leakage, less 1: about what it adds to the errors of BB."""
        grid, alm = weight.grid, products.alm([weight], len(self.kernel) - 1)
        form = grid.mean(self.level * weight.values**2) + harmonic.dot_by_degree(alm, alm) @ self.kernel[:, 0, 0] / (
            4 * np.pi
        )
        return float(form / grid.mean(weight.values) ** 2 * grid.mean((mask > 0) / self.level) - 1)

    def best(self, mask: Array, grid: PixelGrid, tolerance: float) -> tuple[Array, Array]:
        """W_0, with a largest value of 1, and W_1 and W_2. They use all that the mask keeps."""
        plain, wanted = np.tile((mask > 0) / self.level, (5, 1)).astype(float), np.eye(5)[0][:, None]
        found = least_form(plain, lambda weights: self._leaked(weights, grid), wanted, grid, tolerance)
        found /= found[0].max() * np.repeat(self.sizes, [1, 2, 2])[:, None]
        return found[0].astype(np.float32), found[1:].astype(np.float32)
