"""A foreground model as an effect, and the shifts of the bandpasses through which it is seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from ...foregrounds.model import ForegroundModel, ForegroundSpectra
from ...foregrounds.parameters import Parameter, Values
from ...foregrounds.receivers import Receivers
from ...spectra.channels import Spectrum
from .channel_parameters import ChannelParameters, chosen_channels
from .effect import Effect, EffectContext
from .templates import AdditiveEffect


@dataclass(frozen=True, eq=False)
class BandpassShift(AdditiveEffect):
    """A shift of each channel's bandpass, in GHz.

    Channels are calibrated on the CMB, so a shift changes only the foregrounds. This effect therefore leaves the
    spectra as they are, and `Foregrounds` reads its parameters.
    """

    shifts: ChannelParameters

    @classmethod
    def from_setting(cls, setting: Any, context: EffectContext) -> Effect | None:
        """A parameter shift_CHANNEL for each channel that the setting names."""
        chosen = chosen_channels(setting, context.channels)
        if not chosen:
            return None
        parameter = Parameter(0, r"\Delta\nu", sigma=1)
        return cls(ChannelParameters.with_gaussian_priors("shift", parameter, chosen, context.channels))

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.shifts.parameters

    def at(self, ell: Array) -> Effect:
        return self

    def apply(self, spectra: Array, values: Values) -> Array:
        return spectra

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        return {}


@dataclass(frozen=True, eq=False)
class Foregrounds(AdditiveEffect):
    """C_l -> C_l plus the spectra of a foreground model, through the channels' bandpasses with any `shifts`."""

    model: ForegroundModel
    receivers: Receivers
    spectra: Sequence[Spectrum]
    ell: Array
    shifts: ChannelParameters | None = None

    @cached_property
    def model_spectra(self) -> ForegroundSpectra:
        return ForegroundSpectra(self.model, self.receivers, self.spectra, self.ell)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.model.parameters

    @property
    def input_tables(self) -> Sequence[Array]:
        return [self.model.signature(self.receivers)]

    def at(self, ell: Array) -> Effect:
        return replace(self, ell=ell)

    def shifts_in_ghz(self, values: Values) -> Array | None:
        """Each channel's shift, or None if the shifts are not parameters."""
        return None if self.shifts is None else self.shifts.in_each_channel(values)

    def components(self, values: Values) -> dict[str, Array]:
        """The spectra of each component by its name, (nspectra, nell), before the instrument."""
        shifts = self.shifts_in_ghz(values)
        return {name: self.model_spectra(values, shifts, only=[name]) for name in self.model.components}

    def apply(self, spectra: Array, values: Values) -> Array:
        return np.asarray(spectra + self.model_spectra(values, self.shifts_in_ghz(values)))

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        gradient = self.model_spectra.gradient(values, self.shifts_in_ghz(values), by_output)
        by_parameter = {} if self.shifts is None else self.shifts.gradient(gradient.by_shift)
        for name, slope in gradient.by_parameter.items():  # a user's class may read a shift too
            by_parameter[name] = by_parameter.get(name, 0.0) + slope
        return by_parameter
