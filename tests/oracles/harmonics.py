"""Spherical harmonics and 3j symbols from their factorial sums: slow oracles that use no transform library."""

from fractions import Fraction
from functools import cache
from math import factorial, prod, sqrt

import healpy
import numpy as np


def small_d(ell, m, n, theta):
    """Wigner's d^l_mn(theta)."""
    norm = sqrt(prod(map(factorial, (ell + m, ell - m, ell + n, ell - n))))
    total = np.zeros_like(theta)
    for k in range(max(0, n - m), min(ell + n, ell - m) + 1):
        size = norm / prod(map(factorial, (ell + n - k, k, m - n + k, ell - m - k)))
        power = m - n + 2 * k
        total += (-1) ** (m - n + k) * size * np.cos(theta / 2) ** (2 * ell - power) * np.sin(theta / 2) ** power
    return total


def spin_harmonic(spin, ell, m, theta, phi):
    """sY_lm for an even spin; zero below l = spin."""
    if ell < abs(spin):
        return np.zeros(len(theta), complex)
    return sqrt((2 * ell + 1) / (4 * np.pi)) * small_d(ell, m, -spin, theta) * np.exp(1j * m * phi)


@cache
def real_harmonics(nside, lmax, spin):
    """The map of each real mode, as (Stokes row, pixel, harmonic field, mode), with Q + iU = -(E + iB) sY."""
    theta, phi = healpy.pix2ang(nside, np.arange(12 * nside**2))
    columns = []
    for ell in range(lmax + 1):
        columns.append(spin_harmonic(spin, ell, 0, theta, phi))
        for m in range(1, ell + 1):
            plus, minus = (spin_harmonic(spin, ell, order, theta, phi) for order in (m, -m))
            columns += [(plus + (-1) ** m * minus) / sqrt(2), 1j * (plus - (-1) ** m * minus) / sqrt(2)]
    y = np.array(columns).T
    if not spin:
        return y.real[None, :, None]
    return -np.array([[y.real, -y.imag], [y.imag, y.real]]).swapaxes(1, 2)


def synthesis_matrix(fields, nside, lmax):
    """`real_harmonics` for T, QU or TQU."""
    out = np.zeros((len(fields), 12 * nside**2, len(fields), (lmax + 1) ** 2))
    for spin, rows in fields.spins:
        out[rows, :, rows] = real_harmonics(nside, lmax, spin)
    return out


@cache
def three_j(a, b, c, m):
    """(a b c; m -m 0) by Racah's formula, in exact arithmetic."""
    if not abs(a - b) <= c <= a + b or abs(m) > min(a, b):
        return 0.0
    square = Fraction(
        prod(map(factorial, (a + b - c, a - b + c, b + c - a, a + m, a - m, b + m, b - m, c, c))),
        factorial(a + b + c + 1),
    )
    terms = ((k, c - b + k + m, c - a + k + m, a + b - c - k, a - k - m, b - k - m) for k in range(a + b + 1))
    total = sum(Fraction((-1) ** t[0], prod(map(factorial, t))) for t in terms if min(t) >= 0)
    return (-1) ** (a - b) * (1 if total > 0 else -1) * sqrt(square * total**2)
