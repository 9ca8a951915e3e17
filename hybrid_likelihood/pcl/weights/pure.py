"""The weights of spin 1 and 2 that keep E out of B: a scalar weight's derivatives, or the best for some multipoles.

The best ones are those of Smith and Zaldarriaga (2007, Phys. Rev. D 76, 043001). W_0, W_1 and W_2 are all free in every
pixel, and give the least mean pseudo-spectrum of B for a given sum of W_0. So they suit holes, coarse pixels and uneven
depth. `filters.pure.PureTransform` says how the three are used.
"""

from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from ...arrays import Array, safe_ratio
from ...filters.pure import spin_factors
from ...sphere import alm as harmonic
from ...sphere.coupling.spin_terms import WignerQuadrature, spin_terms
from ...sphere.pixels.grids import PixelGrid
from ...sphere.pixels.pixel_map import PixelMap
from ...sphere.pixels.products import PixelProducts
from ...sphere.pixels.values import sample_step
from .compensation import mode_shares
from .least_leakage import least_leaking_weights

_ITERATIONS = 3  # that refine the a_lm of a weight whose derivatives are taken, as in healpy's default
# These two are in units of the true spectrum of B.
_NEGLIGIBLE_KERNEL = 1e-3  # the weights' multipoles above the last that leaks this much are not transformed
_LEAST_FLOOR = 1e-4  # keeps the weights finite with no B and no noise
_LEAST_B_OVER_E = 1e-8  # the true spectrum of B counts as at least this share of E's, for the same reason

# The weights are five real maps: W_0, and two parts each of W_1 and W_2.
_NROWS = 5
_ROWS_OF_SPIN = (slice(0, 1), slice(1, 3), slice(3, 5))
_SPIN_OF_ROW = [0, 1, 1, 2, 2]
_E = 1  # its place among the sky's T, E and B


def derivatives(weight: Array, grid: PixelGrid) -> Array:
    """Compute W_1 = eth w and W_2 = eth^2 w, where eth raises the spin (Smith 2006, Phys. Rev. D 74, 083002).

    In harmonics, eth multiplies the coefficients of a field of spin s by sqrt((l - s) (l + s + 1)).

    Parameters
    ----------
    weight : (npix,) array
        The scalar weight w.
    grid
        Its pixels.

    Returns
    -------
    (4, npix) float32 array
        The real and imaginary parts of W_1, and then those of W_2. They are set to zero wherever w is zero.
    """
    whole_grid = grid.whole
    lmax = 3 * grid.nside - 1
    values = grid.expand(weight[None]).astype(float)
    alm = np.zeros((1, harmonic.size(lmax)), complex)
    for _ in range(_ITERATIONS + 1):
        residual = values - whole_grid.synthesis(alm, 0)
        residual *= whole_grid.areas
        alm += whole_grid.adjoint(residual, 0, lmax)

    ell = np.arange(lmax + 1.0)
    spin_weights = []
    for spin in (1, 2):
        raising_factor = np.sqrt(((ell - spin + 1) * (ell + spin)).clip(min=0))
        alm = harmonic.scale(alm, raising_factor)
        # A field with a spin is minus the sum of its gradient part times the harmonics. This one has no curl part.
        spin_weights.append(grid.synthesis(np.concatenate([-alm, np.zeros_like(alm)]), spin))
    return np.asarray(np.concatenate(spin_weights) * (weight != 0), np.float32)


def e_to_b_kernel(power: Array, shares: Array, is_purified: bool = True) -> Array:
    """Compute the kernel K_L that gives what E leaks into pure B as a quadratic form of the weights.

        sum_l s_l <pseudo-BB_l> = sum_LM v_LM^T K_L conj(v_LM) / (4 pi),

    where v_LM holds the coefficients of W_0, the gradient and curl parts of W_1, and those of W_2.

    Parameters
    ----------
    power : (n_ell_sky,) array
        The spectrum of E, from l' = 0.
    shares : (n_ell,) array
        s_l, from l = 0.
    is_purified
        If not, W_1 and W_2 are taken as zero, and only the element of W_0 is found. That is several times quicker.

    Returns
    -------
    (n_ell_sky + n_ell - 1, 5, 5) array
    """
    angles = WignerQuadrature(len(power) + len(shares) - 2)
    factors = spin_factors(len(shares) - 1)
    kernel = np.zeros((angles.lmax + 1, _NROWS, _NROWS))
    terms = [term for term in spin_terms("b") if is_purified or term.k == 0]
    for first, second in product(terms, repeat=2):
        share_series = angles.series(shares * factors[first.k] * factors[second.k], first.spin, second.spin)
        sky_correlation = angles.correlation(power, first.sky_spin, second.sky_spin)
        sign, wigner_d = angles.table(first.weight_spin, second.weight_spin, angles.lmax)
        integral = sign * (wigner_d @ (angles.weights * share_series * sky_correlation).real)

        # The first entry of a term's `weight` is that of T's weight, which is not among the five.
        first_vector = first.coefficient * first.sky[_E] * first.weight[1:]
        second_vector = second.coefficient * second.sky[_E] * second.weight[1:]
        kernel += integral[:, None, None] * np.outer(first_vector, second_vector.conj()).real
    return kernel


@dataclass(frozen=True, eq=False)
class ELeakage:
    """The mean pseudo-BB in a range of multipoles, over the true BB, as a quadratic form of the five weights.

        Q = <level |v|^2> + sum_LM v_LM^T kernel_L conj(v_LM) / (4 pi),

    where <> is the mean over the sphere, and v holds each W_k times sizes[k]. The first term is B itself and the noise,
    which both count as white. The second term is what E leaks.

    Attributes
    ----------
    level : float or (npix,) array
        The power of B and of each pixel's noise, over the true BB.
    sizes : (3,) array
        The rms of f_k(l) in the range. With these factors, the three weights add noise alike.
    kernel : (n_L, 5, 5) array
        `e_to_b_kernel` for v.
    """

    level: Array | float
    sizes: Array
    kernel: Array

    @classmethod
    def of(
        cls,
        power: Array,
        variance: Array | float,
        typical: float,
        area: float,
        span: tuple[int, int],
        is_purified: bool,
    ) -> "ELeakage":
        """Find the form for the spectra `power`, (n_ell, 2), of E and B.

        `Leakage.of` and `e_to_b_kernel` describe the other arguments.
        """
        ee, bb = power.T
        n_ell = span[1] + 1
        true_bb = np.maximum(bb[:n_ell] + typical * area, _LEAST_B_OVER_E * ee[:n_ell])
        shares = safe_ratio(mode_shares(span), true_bb)
        sizes = np.sqrt(spin_factors(span[1]) ** 2 @ shares / shares.sum())

        # As much of E as there is of B belongs to the first term, in which E and B are equal.
        kernel = e_to_b_kernel((ee - bb).clip(min=0), shares, is_purified)
        kernel /= np.outer(sizes[_SPIN_OF_ROW], sizes[_SPIN_OF_ROW])
        last_multipole = np.flatnonzero(np.abs(kernel).max(axis=(1, 2)) > _NEGLIGIBLE_KERNEL).max(initial=2)
        floor = max(float(shares @ bb[:n_ell]), _LEAST_FLOOR)
        level = floor + float(shares.sum() * area) * variance
        return cls(level, sizes, kernel[: last_multipole + 1])

    def apply(self, weights: Array, grid: PixelGrid, out: Array) -> None:
        """Write to `out` the maps of kernel_L v_LM. The weights v and `out` are (5, npix), and may be one array."""
        lmax = len(self.kernel) - 1
        alm_by_spin = [grid.adjoint(weights[rows] * grid.areas, spin, lmax) for spin, rows in enumerate(_ROWS_OF_SPIN)]
        alm = harmonic.mix(np.concatenate(alm_by_spin), self.kernel)
        for spin, rows in enumerate(_ROWS_OF_SPIN):
            grid.synthesis(alm[rows], spin, out[rows])

    def loss(self, weight: PixelMap, mask: Array, products: PixelProducts) -> float:
        """Estimate the share by which the errors of BB, with a weight that is not purified, exceed those with no E.

        The errors go as Q / <W_0>^2. With no E, the least value of that is 1 / <1 / level> over the pixels kept.
        """
        grid = weight.grid
        alm = products.alm([weight], len(self.kernel) - 1)
        leaked_term = harmonic.cross_power_sum(alm, alm) @ self.kernel[:, 0, 0] / (4 * np.pi)
        step = sample_step(mask.size)
        level = np.broadcast_to(self.level, mask.shape)[::step]
        values = weight.values[::step]
        error = (grid.mean(level * values**2, step) + leaked_term) / grid.mean(values, step) ** 2
        return float(error * grid.mean((mask[::step] > 0) / level, step) - 1)

    def pure_loss(self, weight: PixelMap, spin_weights: Array, mask: Array) -> float:
        """Do as `loss` does, for a weight W_0 that is purified by W_1 and W_2, (4, npix)."""
        grid = weight.grid
        weights = np.vstack([weight.values, spin_weights]) * self.sizes[_SPIN_OF_ROW, None]
        leaked = np.empty(weights.shape)
        self.apply(weights, grid, out=leaked)
        error = grid.mean(np.sum(weights * (self.level * weights + leaked), axis=0)) / grid.mean(weight.values) ** 2
        return float(error * grid.mean((mask > 0) / self.level) - 1)

    def best_weights(self, mask: Array, grid: PixelGrid, tolerance: float) -> tuple[Array, Array]:
        """Find the weights with the least Q / <W_0>^2, to within a share `tolerance`, wherever a mask is above zero.

        Returns
        -------
        scalar_weight : (npix,) float32 array
            W_0, with a largest value of 1.
        spin_weights : (4, npix) float32 array
            The real and imaginary parts of W_1, and then those of W_2.
        """
        root_of_plain = np.sqrt((mask > 0) / self.level, dtype=float)
        weights = least_leaking_weights(root_of_plain, partial(self.apply, grid=grid), _NROWS, grid, tolerance)
        weights /= weights[0].max() * self.sizes[_SPIN_OF_ROW, None]
        return weights[0].astype(np.float32), weights[1:].astype(np.float32)
