"""Spherical harmonics and 3j symbols from their factorial sums: slow oracles that use no transform library."""

from fractions import Fraction
from functools import cache
from math import factorial, prod, sqrt

import healpy
import numpy as np


def factorials(*numbers):
    """Return the product of the factorials of some whole numbers."""
    return prod(factorial(number) for number in numbers)


def small_d(ell, m, n, theta):
    """Compute Wigner's d^l_mn(theta) by his sum."""
    norm = sqrt(factorials(ell + m, ell - m, ell + n, ell - n))
    total = np.zeros_like(theta)
    for k in range(max(0, n - m), min(ell + n, ell - m) + 1):
        coefficient = (-1) ** (m - n + k) * norm / factorials(ell + n - k, k, m - n + k, ell - m - k)
        sine_power = m - n + 2 * k
        total += coefficient * np.cos(theta / 2) ** (2 * ell - sine_power) * np.sin(theta / 2) ** sine_power
    return total


def spin_harmonic(spin, ell, m, theta, phi):
    """Compute sY_lm for an even spin. It is zero below l = spin."""
    if ell < abs(spin):
        return np.zeros(len(theta), complex)
    return sqrt((2 * ell + 1) / (4 * np.pi)) * small_d(ell, m, -spin, theta) * np.exp(1j * m * phi)


@cache
def real_harmonics(nside, lmax, spin):
    """Return the HEALPix map of each mode of the real basis, with the axes (map's row, pixel, a_lm's row, mode).

    For spin 2, Q + iU = -(E + iB) sY.
    """
    theta, phi = healpy.pix2ang(nside, np.arange(12 * nside**2))
    modes = []
    for ell in range(lmax + 1):
        modes.append(spin_harmonic(spin, ell, 0, theta, phi))
        for m in range(1, ell + 1):
            positive_order = spin_harmonic(spin, ell, m, theta, phi)
            negative_order = (-1) ** m * spin_harmonic(spin, ell, -m, theta, phi)
            modes.append((positive_order + negative_order) / sqrt(2))
            modes.append(1j * (positive_order - negative_order) / sqrt(2))
    harmonics = np.array(modes).T
    if spin == 0:
        return harmonics.real[None, :, None]
    q_from_e_and_b = [-harmonics.real, harmonics.imag]
    u_from_e_and_b = [-harmonics.imag, -harmonics.real]
    return np.array([q_from_e_and_b, u_from_e_and_b]).swapaxes(1, 2)


def synthesis_matrix(fields, nside, lmax):
    """Return the `real_harmonics` of all the rows of T, QU or TQU, as (n_rows, npix, n_rows, (lmax + 1)^2)."""
    matrix = np.zeros((len(fields), 12 * nside**2, len(fields), (lmax + 1) ** 2))
    for spin, rows in fields.spins:
        matrix[rows, :, rows] = real_harmonics(nside, lmax, spin)
    return matrix


@cache
def three_j(a, b, c, m):
    """Compute the 3j symbol (a b c; m -m 0) by Racah's formula, in exact arithmetic."""
    if not abs(a - b) <= c <= a + b or abs(m) > min(a, b):
        return 0.0
    triangle = Fraction(factorials(a + b - c, a - b + c, b + c - a), factorial(a + b + c + 1))
    squared_norm = triangle * factorials(a + m, a - m, b + m, b - m, c, c)
    total = Fraction(0)
    for k in range(a + b + 1):
        arguments = (k, c - b + k + m, c - a + k + m, a + b - c - k, a - k - m, b - k - m)
        if min(arguments) >= 0:
            total += Fraction((-1) ** k, factorials(*arguments))
    sign = 1 if total > 0 else -1
    return (-1) ** (a - b) * sign * sqrt(squared_norm * total**2)
