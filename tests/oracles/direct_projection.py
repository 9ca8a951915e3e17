"""Spectra of galaxies by direct integration over CAMB's linear matter spectrum, with none of its source windows.

A redshift distribution is a histogram: a list of bins, each (z_low, z_high, dN / dz). Lengths are in Mpc.
"""

from functools import cache

import camb
import numpy as np
from scipy.special import spherical_jn

COSMOLOGY = {
    "H0": 67.32,
    "ombh2": 0.022383,
    "omch2": 0.12011,
    "mnu": 0.06,
    "tau": 0.0543,
    "ns": 0.96605,
    "As": 1e-10 * np.exp(3.0448),
}
REDSHIFTS = np.linspace(0, 1.5, 16)
GROWTH_K = 0.05  # the wavenumber at which the growth factor is read


@cache
def camb_results():
    parameters = camb.set_params(**COSMOLOGY, kmax=2, redshifts=REDSHIFTS[::-1], WantCls=False)
    return camb.get_results(parameters)


@cache
def matter_power():
    """Return the linear spectrum as a function P(z, k)."""
    interpolator = camb_results().get_matter_power_interpolator(
        nonlinear=False, var1="delta_cdm", var2="delta_cdm", hubble_units=False, k_hunit=False, extrap_kmax=1e4
    )
    return interpolator.P


def redshift_samples(bins, count_per_bin=300):
    """Return evenly spaced redshifts in each bin, and the fraction of all objects for which each stands."""
    steps = (np.arange(count_per_bin) + 0.5) / count_per_bin
    z = np.concatenate([low + (high - low) * steps for low, high, _ in bins])
    numbers = np.repeat([(high - low) * density for low, high, density in bins], count_per_bin)
    return z, numbers / numbers.sum()


def counts_transfer(bins, bias, ell, k):
    """Integrate D (b j_l(k chi) - f j_l''(k chi)), the density and redshift-space distortions, over the bins."""
    results = camb_results()
    power = matter_power()
    z, fractions = redshift_samples(bins, 600 // len(bins))
    chi = results.comoving_radial_distance(z)
    growth = np.sqrt(power(z, GROWTH_K, grid=False) / power(0, GROWTH_K))
    growth_rates = results.get_fsigma8() / results.get_sigma8()
    growth_rate = np.interp(z, REDSHIFTS, growth_rates[::-1])

    x = np.arange(k[0] * chi[0], k[-1] * chi[-1] + 1, 0.1)
    bessel = spherical_jn(ell, x)
    second_derivative = (ell * (ell + 1) / x**2 - 1) * bessel - 2 / x * spherical_jn(ell, x, derivative=True)
    k_chi = np.outer(k, chi)
    integrand = bias * np.interp(k_chi, x, bessel) - growth_rate * np.interp(k_chi, x, second_derivative)
    return integrand @ (growth * fractions)


def counts_cl(first, second, bias, ell):
    """Compute one C_l of the counts in two histograms, without Limber's approximation, for z between 0.3 and 1."""
    k = np.arange(ell / 5000, ell / 500 + 0.3, 3e-4)
    first_transfer = counts_transfer(first, bias, ell, k)
    second_transfer = first_transfer if first is second else counts_transfer(second, bias, ell, k)
    power_today = matter_power()(0, k)
    return 2 / np.pi * np.trapezoid(k**2 * power_today * first_transfer * second_transfer, k)


def limber_kernel(bins, bias, z):
    """Return the weight of the density per unit distance: for counts, or for the convergence if the bias is None."""
    results = camb_results()
    if bias is not None:
        distribution = sum(np.where((low < z) & (z < high), density, 0) for low, high, density in bins)
        return bias * results.h_of_z(z) * distribution / np.trapezoid(distribution, z)
    chi = results.comoving_radial_distance(z)
    source_z, fractions = redshift_samples(bins)
    efficiency = (1 - chi[:, None] / results.comoving_radial_distance(source_z)).clip(min=0) @ fractions
    return 1.5 * results.Params.omegam * results.h_of_z(0) ** 2 * (1 + z) * chi * efficiency


def limber_cl(first, second, ell):
    """Compute one C_l by Limber's approximation. Each tracer is (bins, bias), as `limber_kernel` takes them."""
    results = camb_results()
    z = np.arange(0.00025, 1.5, 0.0005)
    chi = results.comoving_radial_distance(z)
    power = matter_power()(z, (ell + 0.5) / chi, grid=False)
    integrand = limber_kernel(*first, z) * limber_kernel(*second, z) / chi**2 * power
    return np.trapezoid(integrand / results.h_of_z(z), z)
