"""Spectra of galaxies by direct integration over CAMB's linear matter spectrum, with none of its source windows."""

from functools import cache

import camb
import numpy as np
from scipy.special import spherical_jn

COSMOLOGY = {"H0": 67.32, "ombh2": 0.022383, "omch2": 0.12011, "mnu": 0.06, "tau": 0.0543, "ns": 0.96605}
COSMOLOGY["As"] = 1e-10 * np.exp(3.0448)
GRID = np.linspace(0, 1.5, 16)


@cache
def universe():
    results = camb.get_results(camb.set_params(**COSMOLOGY, kmax=2, redshifts=GRID[::-1], WantCls=False))
    units = {"hubble_units": False, "k_hunit": False}
    return results, results.get_matter_power_interpolator(False, "delta_cdm", "delta_cdm", extrap_kmax=1e4, **units).P


def samples(bins, count=300):
    """Redshifts, and the fractions of all objects that they stand for, in bins of (z_low, z_high, dN / dz)."""
    steps = (np.arange(count) + 0.5) / count
    z = np.concatenate([low + (high - low) * steps for low, high, _ in bins])
    weights = np.repeat([(high - low) * n for low, high, n in bins], count)
    return z, weights / weights.sum()


def counts_transfer(bins, bias, ell, k):
    """Density and redshift-space distortions, over the square root of today's P(k)."""
    results, power = universe()
    z, weights = samples(bins, 600 // len(bins))
    chi = results.comoving_radial_distance(z)
    growth = np.sqrt(power(z, 0.05, grid=False) / power(0, 0.05))
    rate = np.interp(z, GRID, (results.get_fsigma8() / results.get_sigma8())[::-1])
    x = np.arange(k[0] * chi[0], k[-1] * chi[-1] + 1, 0.1)
    bessel = spherical_jn(ell, x)
    second_derivative = (ell * (ell + 1) / x**2 - 1) * bessel - 2 / x * spherical_jn(ell, x, True)
    arguments = np.outer(k, chi)
    integrand = bias * np.interp(arguments, x, bessel) - rate * np.interp(arguments, x, second_derivative)
    return integrand @ (growth * weights)


def counts_cl(first, second, bias, ell):
    """For bins between z = 0.3 and 1."""
    k = np.arange(ell / 5000, ell / 500 + 0.3, 3e-4)
    transfer = counts_transfer(first, bias, ell, k)
    transfers = transfer * (transfer if first is second else counts_transfer(second, bias, ell, k))
    return 2 / np.pi * np.trapezoid(k**2 * universe()[1](0, k) * transfers, k)


def limber_cl(first, second, ell):
    """Each is (bins, bias), with a bias of None for the convergence. Counts have the density alone."""
    results, power = universe()
    z = np.arange(0.00025, 1.5, 0.0005)
    chi = results.comoving_radial_distance(z)
    hubble = results.h_of_z(z)

    def kernel(bins, bias):
        if bias is not None:
            n = sum(height * ((low < z) & (z < high)) for low, high, height in bins)
            return bias * hubble * n / np.trapezoid(n, z)
        source_z, weights = samples(bins)
        efficiency = (1 - chi[:, None] / results.comoving_radial_distance(source_z)).clip(0) @ weights
        return 1.5 * results.Params.omegam * results.h_of_z(0) ** 2 * (1 + z) * chi * efficiency

    integrand = kernel(*first) * kernel(*second) / chi**2 * power(z, (ell + 0.5) / chi, grid=False)
    return np.trapezoid(integrand / hubble, z)
