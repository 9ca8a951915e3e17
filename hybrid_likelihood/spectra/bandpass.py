"""A channel's response in frequency, and the CMB temperatures that other units stand for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from ..arrays import Array, cubic_interpolation

T_CMB = 2.7255
_JY = 1e-26  # W / (m^2 Hz)
_FEW, _LOG_STEP, _NEGLIGIBLE = 50, 0.02, 1e-7
_DUST_GHZ = 420  # k T / h at 20 K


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

    def thinned(self) -> "Bandpass":
        """On few frequencies, with the same integral of any smooth spectrum: each is interpolated by cubics in ln nu.

        Wings go if they add nothing to the CMB, nor to spectra as steep as synchrotron's or dust's.
        """
        if len(self.ghz) <= _FEW:
            return self
        logs = np.log(self.ghz)
        knots = np.linspace(logs[0], logs[-1], max(int((logs[-1] - logs[0]) / _LOG_STEP) + 2, 4))
        ghz, weights = np.exp(knots), self.weights @ cubic_interpolation(knots, logs)
        warm = ghz**5 * np.exp(-ghz / _DUST_GHZ) / -np.expm1(-ghz / _DUST_GHZ)
        parts = np.abs(weights * np.array([ghz**2 * cmb_over_rayleigh_jeans(ghz), ghz**-1.5, warm]))
        kept = np.flatnonzero((parts > _NEGLIGIBLE * parts.sum(axis=1, keepdims=True)).any(axis=0))
        return Bandpass(ghz[kept[0] : kept[-1] + 1], weights[kept[0] : kept[-1] + 1], self.nominal_ghz)

    def as_json(self) -> dict[str, Any]:
        return {"ghz": self.ghz.tolist(), "weights": self.weights.tolist(), "nominal_ghz": self.nominal_ghz}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Bandpass":
        return cls(np.array(stored["ghz"], float), np.array(stored["weights"], float), stored["nominal_ghz"])
