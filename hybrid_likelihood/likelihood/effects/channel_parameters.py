"""A quantity that has a value in each channel, such as a calibration, and the parameters that set those values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...foregrounds.parameters import Parameter, Values
from ...foregrounds.settings import is_off
from ...spectra.channels import find_channel
from .effect import EffectContext

POLARISED_KINDS = ("te", "ee", "bb", "tb", "eb")


def channel_tag(channel: str) -> str:
    """A channel's name as it may stand in a parameter's."""
    return re.sub(r"\W", "_", channel, flags=re.ASCII)


def channel_label(symbol: str, channel: str) -> str:
    """LaTeX for a symbol with a channel's name as its subscript."""
    subscript = channel_tag(channel).replace("_", "-")
    return rf"{symbol}_\mathrm{{{subscript}}}"


def require_new_name(name: str, parameters: Mapping[str, Parameter]) -> None:
    """Refuse channels such as "a-1" and "a.1", which have the same tag."""
    if name in parameters:
        raise InputError(f"two channels would both have a parameter '{name}'. Rename one.")


def _means_all(setting: Any) -> bool:
    return setting is None or setting is True or str(setting).lower() == "all"


def chosen_channels(setting: Any, channels: Sequence[str]) -> list[str]:
    """The channels that a setting names: one, a list, `all` or `none`. An effect with no setting is for all."""
    if _means_all(setting):
        return list(channels)
    if is_off(setting):
        return []
    names = setting if isinstance(setting, list | tuple) else [setting]
    return list(dict.fromkeys(find_channel(name, channels) for name in names))


def chosen_polarised_channels(setting: Any, context: EffectContext) -> list[str]:
    """`chosen_channels` for an effect on Q and U, which a channel of T alone cannot have beside polarised ones."""
    chosen = chosen_channels(setting, context.channels)
    polarised = context.polarised_channels
    if not polarised:  # nothing varies the parameters then, since they are for `POLARISED_KINDS`
        return chosen
    if _means_all(setting):
        return polarised
    unpolarised = [channel for channel in chosen if channel not in polarised]
    if unpolarised:
        raise InputError(f"the channel '{unpolarised[0]}' has no polarisation. Choose from: {', '.join(polarised)}.")
    return chosen


@dataclass(frozen=True, eq=False)
class ChannelParameters:
    """The parameter that sets a quantity in each channel. Channels may share one, or have none.

    Attributes
    ----------
    names
        The name of each channel's parameter, or None.
    parameters
        The parameters by their names.
    neutral
        The quantity in a channel that has no parameter.
    """

    names: tuple[str | None, ...]
    parameters: dict[str, Parameter]
    neutral: float

    @classmethod
    def for_each(
        cls, prefix: str, parameters: Mapping[str, Parameter], channels: Sequence[str], neutral: float
    ) -> "ChannelParameters":
        """A parameter PREFIX_CHANNEL for each channel in `parameters`. Its label gains the channel as a subscript."""
        names = {}
        parameters_by_name: dict[str, Parameter] = {}
        for channel, parameter in parameters.items():
            name = f"{prefix}_{channel_tag(channel)}"
            require_new_name(name, parameters_by_name)
            names[channel] = name
            parameters_by_name[name] = replace(parameter, latex=channel_label(parameter.latex, channel))
        return cls(tuple(names.get(channel) for channel in channels), parameters_by_name, neutral)

    @classmethod
    def with_gaussian_priors(
        cls, prefix: str, parameter: Parameter, chosen: Sequence[str], channels: Sequence[str]
    ) -> "ChannelParameters":
        """A copy of `parameter` for each chosen channel. Its value is both the neutral one and its prior's mean."""
        centred = replace(parameter, mean=parameter.value)
        return cls.for_each(prefix, dict.fromkeys(chosen, centred), channels, neutral=parameter.value)

    @classmethod
    def shared(cls, name: str, parameter: Parameter, channels: Sequence[str], neutral: float) -> "ChannelParameters":
        """One parameter for all the channels."""
        return cls((name,) * len(channels), {name: parameter}, neutral)

    def are_neutral(self, values: Values) -> bool:
        return all(values[name] == self.neutral for name in self.parameters)

    def in_each_channel(self, values: Values) -> Array:
        """The quantity in each channel, (nchannels,)."""
        return np.array([self.neutral if name is None else values[name] for name in self.names], float)

    def gradient(self, by_channel: Array) -> dict[str, float]:
        """The derivatives by the parameters, given that by the quantity in each channel."""
        by_parameter = dict.fromkeys(self.parameters, 0.0)
        for name, slope in zip(self.names, by_channel.tolist(), strict=True):
            if name is not None:
                by_parameter[name] += slope
        return by_parameter
