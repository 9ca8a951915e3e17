"""A channel's response in frequency, and the conversion of other units to CMB temperature."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import constants

from ..arrays import Array, cubic_interpolation

T_CMB = 2.7255  # K
_JANSKY = 1e-26  # W / (m^2 Hz)

# A bandpass with more samples than this is thinned to knots that are this far apart in ln(nu).
_MAX_UNTHINNED_SAMPLES = 50
_KNOT_SPACING = 0.02
# A knot in a wing is dropped if it adds less than this share of the signal, for each of the spectra below.
_NEGLIGIBLE_SHARE = 1e-7
# The steepest spectra that a thinned bandpass must serve: synchrotron's power law in intensity, and a modified black
# body with the emissivity nu^2 at 20 K, for which k T / h is 420 GHz.
_SYNCHROTRON_INDEX = -1.5
_DUST_GHZ = 420


def rayleigh_jeans(ghz: Array) -> Array:
    """Return 2 k nu^2 / c^2: the intensity in Jy/sr of a Rayleigh-Jeans temperature of 1 K, at frequencies in GHz."""
    return np.asarray(2 * constants.k * (1e9 * ghz / constants.c) ** 2 / _JANSKY)


def cmb_over_rayleigh_jeans(ghz: Array) -> Array:
    """Return x^2 e^x / (e^x - 1)^2, with x = h nu / k T_CMB: the Rayleigh-Jeans temperature of 1 K_CMB."""
    x = constants.h * 1e9 * ghz / (constants.k * T_CMB)
    return np.asarray(x**2 * np.exp(-x) / np.expm1(-x) ** 2)


def _extreme_intensities(ghz: Array) -> Array:
    """Return the intensities, (3, n) in arbitrary units, of a CMB fluctuation and of steep synchrotron and dust."""
    cmb = ghz**2 * cmb_over_rayleigh_jeans(ghz)
    synchrotron = ghz**_SYNCHROTRON_INDEX
    dust = ghz**5 * np.exp(-ghz / _DUST_GHZ) / -np.expm1(-ghz / _DUST_GHZ)
    return np.array([cmb, synchrotron, dust])


@dataclass(frozen=True, eq=False)
class Bandpass:
    """A channel's response, as a quadrature rule: the channel sees an intensity I(nu) as sum_k weights_k I(ghz_k).

    Attributes
    ----------
    ghz : (n,) array
        Rising frequencies in GHz.
    weights : (n,) array
        The weights, which add up to 1.
    nominal_ghz
        The frequency at which the channel's maps quote an intensity, if it is known.
    """

    ghz: Array
    weights: Array
    nominal_ghz: float | None

    @classmethod
    def single(cls, ghz: float) -> "Bandpass":
        """Make the bandpass of a channel that sees one frequency."""
        return cls(np.array([ghz]), np.ones(1), ghz)

    @classmethod
    def sampled(cls, ghz: Array, response: Array, nominal_ghz: float | None = None) -> "Bandpass":
        """Make a bandpass by the trapezoidal rule, from the response to intensity at some rising frequencies."""
        trapezoid_widths = np.convolve(np.diff(ghz), [0.5, 0.5])
        weights = response * trapezoid_widths
        return cls(ghz, weights / weights.sum(), nominal_ghz)

    @property
    def centre_ghz(self) -> float:
        """The mean frequency under the response."""
        return float(self.weights @ self.ghz)

    def _response_to_cmb(self) -> float:
        """Return what the channel sees of 1 K_CMB, in Jy/sr."""
        return float(self.weights @ (rayleigh_jeans(self.ghz) * cmb_over_rayleigh_jeans(self.ghz)))

    def cmb_per_rayleigh_jeans(self) -> float:
        """Return the K_CMB that give the same signal as a Rayleigh-Jeans temperature of 1 K throughout the band."""
        return float(self.weights @ rayleigh_jeans(self.ghz)) / self._response_to_cmb()

    def cmb_per_intensity(self) -> float:
        """Return the K_CMB that give the same signal as 1 Jy/sr at the nominal frequency.

        The source has a constant nu I_nu, by the convention of IRAS (Planck 2013 results IX, equation 32).
        """
        assert self.nominal_ghz is not None
        return float(self.weights @ (self.nominal_ghz / self.ghz)) / self._response_to_cmb()

    def thinned(self) -> "Bandpass":
        """Return a bandpass with few frequencies that gives the same integral of any smooth spectrum.

        The spectrum is taken to be interpolated by cubics in ln(nu) between the new frequencies. The wings are cut
        where they add nothing to the CMB, to synchrotron or to dust.
        """
        if len(self.ghz) <= _MAX_UNTHINNED_SAMPLES:
            return self
        log_ghz = np.log(self.ghz)
        n_knots = max(int((log_ghz[-1] - log_ghz[0]) / _KNOT_SPACING) + 2, 4)
        log_knots = np.linspace(log_ghz[0], log_ghz[-1], n_knots)
        knots = np.exp(log_knots)
        weights = self.weights @ cubic_interpolation(log_knots, log_ghz)

        signals = np.abs(weights * _extreme_intensities(knots))
        is_significant = signals > _NEGLIGIBLE_SHARE * signals.sum(axis=1, keepdims=True)
        significant_knots = np.flatnonzero(is_significant.any(axis=0))
        core = slice(significant_knots[0], significant_knots[-1] + 1)
        return Bandpass(knots[core], weights[core], self.nominal_ghz)

    def as_json(self) -> dict[str, Any]:
        """Return the bandpass in the plain types in which it is stored."""
        return {"ghz": self.ghz.tolist(), "weights": self.weights.tolist(), "nominal_ghz": self.nominal_ghz}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Bandpass":
        """Rebuild a bandpass from the result of `as_json`."""
        return cls(np.array(stored["ghz"], float), np.array(stored["weights"], float), stored["nominal_ghz"])
