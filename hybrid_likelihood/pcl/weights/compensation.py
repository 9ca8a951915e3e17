"""Weights that cancel what a mask's edges leak into a range of multipoles.

A hole leaks because its pixels are missing from the sum. More weight on its rim, and less a little further out, makes
up for them on the scales that matter. The weight is the one with the least mean pseudo-spectrum for a given sum, as in
Smith and Zaldarriaga (2007, Phys. Rev. D 76, 043001). It is a map like any other, so its response stays exact.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array, safe_ratio
from ...sphere import alm as harmonic
from ...sphere.coupling.matrices import from_angles, to_angles
from ...sphere.pixels.grids import PixelGrid
from ...sphere.pixels.pixel_map import PixelMap
from ...sphere.pixels.products import PixelProducts
from ...sphere.pixels.values import sample_step
from .least_leakage import least_leaking_weights

# These two are in units of the true spectrum, in which a weight that leaks nothing has a mean pseudo-spectrum of 1.
_NEGLIGIBLE_EXCESS = 1e-2  # the weight's multipoles above the last that leaks this much are not transformed
_LEAST_FLOOR = 1e-3  # keeps the plain weight finite in a pixel with no noise
_ROUNDING_SHARE = 0.1  # single precision serves if its rounding errors stay under this share of the tolerance


def leak_kernel(signal: Array, shares: Array) -> Array:
    """Compute the kernel X_L that gives a sum of mean pseudo-spectra as a quadratic form of any weight w.

        sum_l s_l <pseudo-C_l> = sum_LM X_L |w_LM|^2 / (4 pi).

    This is the coupling of Efstathiou 2004, equations 8 to 10, summed over l and l' in place of L. It is found as the
    Legendre transform of a product of two correlation functions.

    Parameters
    ----------
    signal : (n_ell_sky, 1 or 2) array
        The sky's spectrum C_l' from l' = 0. It has one column for spin 0, and columns for E and B for spin 2.
    shares : (n_ell, 1 or 2) array
        s_l from l = 0, with the same columns.

    Returns
    -------
    (n_ell_sky + n_ell - 1,) array
        X_L from L = 0, in the unit of s_l C_l.
    """
    kernel_lmax = len(signal) + len(shares) - 2
    cosines = np.cos(ducc0.misc.GL_thetas(kernel_lmax + 1))
    quadrature_weights = ducc0.misc.GL_weights(kernel_lmax + 1, 1)
    mode_counts = 2 * np.arange(len(signal)) + 1
    power = mode_counts[:, None] * signal

    def correlations(columns: list[int], m: int, n: int) -> Array:
        """The product of the two correlation functions, with Wigner's d_mn, for one combination of the columns."""
        return np.asarray(to_angles(power @ columns, m, n, cosines) * to_angles(shares @ columns, m, n, cosines))

    if signal.shape[1] == 1:
        at_angles = correlations([1], 0, 0)
    else:
        at_angles = (correlations([1, 1], 2, 2) + correlations([1, -1], 2, -2)) / 2
    return from_angles(at_angles * quadrature_weights / (4 * np.pi), cosines, kernel_lmax)


@dataclass(frozen=True, eq=False)
class Leakage:
    """The mean pseudo-spectrum in a range of multipoles, over the true spectrum, as a quadratic form of a weight w.

        Q(w) = <level w^2 / mask> + sum_LM excess_L |w_LM|^2 / (4 pi),    level = floor + noise * variance,

    where <> is the mean over the sphere. The first term is the power that belongs in the range, and by itself it is
    least for the *plain weight*, mask / level. The second term is the power that leaks in from other multipoles.

    Attributes
    ----------
    floor
        X_0 of `leak_kernel`: the share of the true spectrum that is not white noise.
    noise
        The share that each unit of a pixel's variance adds.
    variance : float or (npix,) array
        The variance of the white noise in each pixel.
    excess : (n_L,) array
        X_L - X_0, or zero where that is negative. Otherwise the weight would be free to vary from pixel to pixel.
    """

    floor: float
    noise: float
    variance: Array | float
    excess: Array

    @classmethod
    def of(cls, power: Array, variance: Array | float, typical: float, area: float, span: tuple[int, int]) -> "Leakage":
        """Find the form for one field, in which every mode of the range counts alike.

        Parameters
        ----------
        power : (n_ell, 1 or 2) array
            The spectrum of the beamed signal and of any even coloured noise: one column, or those of E and B.
        variance : float or (npix,) array
            The variance of the white noise in each pixel.
        typical
            The typical value of that variance, which sets the white noise in the true spectrum.
        area
            The factor from a pixel's variance to the spectrum of the noise, in steradians.
        span
            The first and the last multipole of the range.
        """
        true_power = power[: span[1] + 1] + typical * area
        nrows = power.shape[1]
        shares = safe_ratio(mode_shares(span)[:, None] / nrows, true_power)
        kernel = leak_kernel(power[: 2 * len(shares)], shares)  # the sky counts up to twice the end of the range
        excess = (kernel - kernel[0]).clip(min=0)
        last_multipole = np.flatnonzero(excess > _NEGLIGIBLE_EXCESS).max(initial=0)
        return cls(
            floor=max(float(kernel[0]), _LEAST_FLOOR),
            noise=float(shares.sum() * area),
            variance=variance,
            excess=excess[: last_multipole + 1],
        )

    def plain_weight(self, mask: Array, step: int = 1, dtype: Any = float) -> Array:
        """Return mask / level at every `step`-th pixel, as a new array."""
        variance = np.broadcast_to(self.variance, mask.shape)[::step]
        level = np.multiply(variance, self.noise, dtype=dtype)
        level += self.floor
        return np.asarray(np.divide(mask[::step], level, out=level))

    def apply(self, weight: Array, grid: PixelGrid, out: Array) -> None:
        """Write to `out` the map sum_LM excess_L w_LM Y_LM. Both w and `out` are (1, npix), and may be one array."""
        alm = grid.adjoint(weight, 0, len(self.excess) - 1, factors=grid.with_density())
        alm = harmonic.scale(alm, grid.area * self.excess)
        grid.synthesis(alm, 0, out)

    def share(self, weight: PixelMap, products: PixelProducts) -> float:
        """Return the leaked term of Q(w) / <w>^2, which is the share of the power that has leaked over f_sky."""
        spectrum = products.spectrum([weight], [weight], len(self.excess) - 1)
        mode_counts = 2 * np.arange(len(spectrum)) + 1
        return float((mode_counts * spectrum) @ self.excess / spectrum[0])

    def loss(self, weight: PixelMap, mask: Array, products: PixelProducts) -> float:
        """Estimate the share by which a weight's errors exceed those of the plain weight if nothing leaked.

        The errors go as Q(w) / <w>^2. For the plain weight p with no leakage, that is 1 / <p>.
        """
        grid = weight.grid
        step = sample_step(mask.size)
        plain_weight = self.plain_weight(mask, step)
        values = weight.values[::step].astype(float)
        local_term = grid.mean(safe_ratio(values**2, plain_weight), step) / grid.mean(values, step) ** 2
        return float((local_term + self.share(weight, products)) * grid.mean(plain_weight, step) - 1)


def mode_shares(span: tuple[int, int]) -> Array:
    """Return each multipole's share of the modes from span[0] to span[1], as (span[1] + 1,) from l = 0."""
    ell = np.arange(span[1] + 1)
    mode_counts = np.where(ell >= span[0], 2 * ell + 1, 0)
    return np.asarray(mode_counts / mode_counts.sum())


def compensated_weight(mask: Array, grid: PixelGrid, leakage: Leakage, tolerance: float) -> Array:
    """Find the weight with the least Q(w) / <w>^2, to within a share `tolerance`.

    Returns
    -------
    (npix,) float32 array
        The weight, with a largest value of 1. It is zero where the mask is, and may be negative elsewhere.
    """
    condition_number = 1 + leakage.excess.max() / leakage.floor
    allows_single = np.finfo(np.float32).eps * condition_number < _ROUNDING_SHARE * tolerance
    root_of_plain = np.sqrt(leakage.plain_weight(mask, dtype=np.float32 if allows_single else float))
    (weight,) = least_leaking_weights(root_of_plain, partial(leakage.apply, grid=grid), 1, grid, tolerance)
    weight /= weight.max()
    return np.asarray(weight, np.float32)
