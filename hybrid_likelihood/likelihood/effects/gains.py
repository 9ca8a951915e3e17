"""Effects that multiply a channel's fields by a number: C_l^ab -> g_a g_b C_l^ab."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ...arrays import Array
from ...foregrounds.parameters import Parameter, Values
from .channel_parameters import POLARISED_KINDS, ChannelParameters, chosen_channels, chosen_polarised_channels
from .effect import Effect, EffectContext, Stage


class Gain(Effect):
    """A gain g in each channel, which is a function of that channel's parameter."""

    stage = Stage.INSTRUMENT
    affects_spin_0 = True

    def __init__(self, channel_parameters: ChannelParameters, context: EffectContext) -> None:
        self._channel_parameters = channel_parameters
        self._nchannels = len(context.channels)
        # Which gain each end of each spectrum takes. An end that is not affected takes a last, extra gain of 1.
        is_affected = (context.field_numbers > 0) | self.affects_spin_0
        self._first, self._second = np.where(is_affected, context.channel_numbers, self._nchannels)

    @abstractmethod
    def gain(self, parameter: Array) -> Array:
        """g for each channel's parameter."""

    @abstractmethod
    def gain_derivative(self, parameter: Array) -> Array | float:
        """d g / d parameter."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._channel_parameters.parameters

    def at(self, ell: Array) -> Effect:
        return self

    def _gains(self, values: Values) -> Array:
        gains = np.ones(self._nchannels + 1)
        gains[:-1] = self.gain(self._channel_parameters.in_each_channel(values))
        return gains

    def apply(self, spectra: Array, values: Values) -> Array:
        if self._channel_parameters.are_neutral(values):
            return spectra
        gains = self._gains(values)
        factors = gains[self._first] * gains[self._second]
        return np.asarray(spectra * factors[:, None])

    def transpose(self, by_output: Array, values: Values) -> Array:
        return self.apply(by_output, values)

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        gains = self._gains(values)
        by_factor = np.vecdot(by_output, spectra)
        by_gain = np.bincount(self._first, by_factor * gains[self._second], len(gains))
        by_gain += np.bincount(self._second, by_factor * gains[self._first], len(gains))
        derivative = self.gain_derivative(self._channel_parameters.in_each_channel(values))
        return self._channel_parameters.gradient(by_gain[:-1] * derivative)


class Calibration(Gain):
    """A channel sees the sky divided by its calibration c, as with Planck's A_planck: g = 1 / c."""

    @classmethod
    def from_setting(cls, setting: Any, context: EffectContext) -> Effect | None:
        """A parameter cal_CHANNEL for each channel that the setting names."""
        chosen = chosen_channels(setting, context.channels)
        if not chosen:
            return None
        parameter = Parameter(1, "c", sigma=0.01)
        return cls(ChannelParameters.with_gaussian_priors("cal", parameter, chosen, context.channels), context)

    def gain(self, parameter: Array) -> Array:
        return 1 / parameter

    def gain_derivative(self, parameter: Array) -> Array:
        return -1 / parameter**2


class PolarisationEfficiency(Gain):
    """A channel sees Q and U times its efficiency rho: g = rho for E and B, and 1 for T."""

    affects_spin_0 = False

    @classmethod
    def from_setting(cls, setting: Any, context: EffectContext) -> Effect | None:
        """A parameter pol_eff_CHANNEL for each channel that the setting names."""
        chosen = chosen_polarised_channels(setting, context)
        if not chosen:
            return None
        parameter = Parameter(1, r"\rho", sigma=0.02, kinds=POLARISED_KINDS)
        return cls(ChannelParameters.with_gaussian_priors("pol_eff", parameter, chosen, context.channels), context)

    def gain(self, parameter: Array) -> Array:
        return parameter

    def gain_derivative(self, parameter: Array) -> float:
        return 1.0


class ShearBias(Gain):
    """The multiplicative bias m of a shear measurement: g = 1 + m."""

    @classmethod
    def of_channels(cls, shear_channels: list[str], context: EffectContext) -> Effect:
        """A parameter m_CHANNEL for each of these channels, which is fixed at 0 until a user gives it a prior."""
        parameters = dict.fromkeys(shear_channels, Parameter(0.0, "m", proposal=0.005, fixed=True))
        return cls(ChannelParameters.for_each("m", parameters, context.channels, neutral=0), context)

    def gain(self, parameter: Array) -> Array:
        return 1 + parameter

    def gain_derivative(self, parameter: Array) -> float:
        return 1.0
