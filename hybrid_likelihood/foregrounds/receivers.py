"""The channels' bandpasses, and what each channel reads of a spectrum in frequency."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..spectra.bandpass import Bandpass, cmb_over_rayleigh_jeans


@dataclass(frozen=True, eq=False)
class Passbands:
    """The bandpasses of all the channels as one matrix.

    Attributes
    ----------
    ghz : (nfrequencies,) array
        The frequencies at which the bandpasses are sampled, one channel's after another's.
    weights : (nchannels, nfrequencies) array
        Each channel's response to spectral radiance. It is zero at the other channels' frequencies.
    """

    ghz: Array
    weights: Array

    def shifted(self, shifts: Array) -> "Passbands":
        """The bandpasses moved by each channel's shift in GHz. No frequency falls below half, so all stay positive."""
        shift_at_each_frequency = shifts @ (self.weights != 0)
        return Passbands(np.maximum(self.ghz + shift_at_each_frequency, self.ghz / 2), self.weights)

    @cached_property
    def centres(self) -> Array:
        """Each channel's mean frequency in GHz."""
        return np.asarray(self.weights @ self.ghz)

    @cached_property
    def _cmb_weights(self) -> Array:
        """The weights for a spectrum in K_CMB. Each row sums to 1, as channels are calibrated on the CMB."""
        radiance_per_kelvin = self.ghz**2 * cmb_over_rayleigh_jeans(self.ghz)
        weights = self.weights * radiance_per_kelvin
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def average(self, temperature: Array) -> Array:
        """What each channel reads, (nchannels,), of a spectrum in K_CMB at the frequencies `ghz`."""
        return np.asarray(self._cmb_weights @ temperature)


@dataclass(frozen=True, eq=False)
class Receivers:
    """The channels, and the bandpasses of those that have one.

    Components with the CMB's spectrum need no bandpass, so a missing one is a fault only once `passbands` is used.
    """

    channels: Sequence[str]
    bandpasses: Mapping[str, Bandpass]

    @cached_property
    def passbands(self) -> Passbands:
        missing = [name for name in self.channels if name not in self.bandpasses]
        if missing:
            raise InputError(
                f"the channel '{missing[0]}' has no frequency. Give all its maps one 'frequency' in the experiment, or "
                f"give the likelihood 'frequencies: {{{missing[0]}: ...}}'."
            )
        bandpasses = [self.bandpasses[name] for name in self.channels]
        ghz = np.concatenate([bandpass.ghz for bandpass in bandpasses])
        weights = np.zeros((len(bandpasses), len(ghz)))
        start = 0
        for channel, bandpass in enumerate(bandpasses):
            weights[channel, start : start + len(bandpass.ghz)] = bandpass.weights
            start += len(bandpass.ghz)
        return Passbands(ghz, weights)
