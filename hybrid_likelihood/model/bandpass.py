"""A channel's response in frequency, and the CMB temperatures that other units stand for."""

from dataclasses import dataclass

import numpy as np
from scipy import constants

from ..arrays import Array

T_CMB = 2.7255
_JY = 1e-26  # W / (m^2 Hz)


def rayleigh_jeans(ghz: Array) -> Array:
    """2 k nu^2 / c^2, in Jy/sr for 1 K."""
    return np.asarray(2 * constants.k * (1e9 * ghz / constants.c) ** 2 / _JY)


def cmb_over_rayleigh_jeans(ghz: Array) -> Array:
    """x^2 e^x / (e^x - 1)^2, with x = h nu / k T_CMB."""
    x = constants.h * 1e9 * ghz / (constants.k * T_CMB)
    return np.asarray(x**2 * np.exp(-x) / np.expm1(-x) ** 2)


@dataclass(frozen=True, eq=False)
class Bandpass:
    """A spectral radiance I(nu) is seen as sum_k weights_k I(ghz_k)."""

    ghz: Array
    weights: Array
    nominal_ghz: float | None

    @classmethod
    def single(cls, ghz: float) -> "Bandpass":
        return cls(np.array([ghz]), np.ones(1), ghz)

    @classmethod
    def sampled(cls, ghz: Array, response: Array, nominal_ghz: float | None = None) -> "Bandpass":
        """By the trapezoidal rule, for rising frequencies."""
        weights = response * np.convolve(np.diff(ghz), [0.5, 0.5])
        return cls(ghz, weights / weights.sum(), nominal_ghz)

    @property
    def centre_ghz(self) -> float:
        return float(self.weights @ self.ghz)

    def _seen_of_cmb(self) -> float:
        return float(self.weights @ (rayleigh_jeans(self.ghz) * cmb_over_rayleigh_jeans(self.ghz)))

    def cmb_per_rayleigh_jeans(self) -> float:
        """K_CMB for 1 K_RJ throughout the band."""
        return float(self.weights @ rayleigh_jeans(self.ghz)) / self._seen_of_cmb()

    def cmb_per_intensity(self) -> float:
        """K_CMB for 1 Jy/sr at the nominal frequency, with nu I_nu constant (Planck 2013 results IX, equation 32)."""
        assert self.nominal_ghz is not None
        return float(self.weights @ (self.nominal_ghz / self.ghz)) / self._seen_of_cmb()
