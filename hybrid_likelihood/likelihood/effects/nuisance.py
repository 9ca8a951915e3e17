"""The options `calibration`, `point_sources`, `foregrounds` and `beam_modes`, as effects that all channels share."""

from collections.abc import Mapping
from typing import Any

from ...arrays import Array
from ...errors import InputError
from ...foregrounds.parameters import Parameter
from ...foregrounds.tables import Table, foreground_table
from ...spectra.theory import Theory
from .beam_modes import BeamModes, read_beam_modes
from .channel_parameters import ChannelParameters
from .effect import Effect, EffectContext
from .gains import Calibration
from .templates import Template

CALIBRATION = "A_planck"
BEAM_PREFIX = "beam_mode_"
_POINT_SOURCES = "A_ps"


def _parameter_name(key: str, setting: Any, usual_name: str) -> str | None:
    """The name that an option gives its parameter, or None if it is off. `true` means the usual name."""
    if setting is True:
        return usual_name
    if setting is None or setting is False:
        return None
    if not isinstance(setting, str) or not setting.isidentifier():
        raise InputError(
            f"{key} is {setting!r}. Give the name of its parameter, such as {usual_name}, and not a value."
        )
    return setting


def shared_effects(
    context: EffectContext,
    *,
    calibration: str | bool | None,
    point_sources: str | bool | None,
    foregrounds: Mapping[str, Table | Theory] | None,
    beam_modes: Table | Array | None,
    beam_prefix: str,
) -> list[Effect]:
    """The effects of C_l -> (C_l + sum_k A_k F_l^k) (1 + sum_j a_j m_l^j)^2 / A_cal^2, in every pair of channels.

    `SpectrumLikelihood` describes the options.
    """
    if not isinstance(foregrounds, Mapping | None):
        raise InputError(f"foregrounds is {foregrounds!r}. Give a name and a table for each: {{A_dust: dust.txt}}.")
    effects: list[Effect] = []

    calibration_name = _parameter_name("calibration", calibration, CALIBRATION)
    if calibration_name:
        # A_planck belongs to Planck's likelihoods, so it is varied only in a run that has it.
        parameter = Parameter(1.0, proposal=5e-4, fixed=calibration_name == CALIBRATION)
        in_all_channels = ChannelParameters.shared(calibration_name, parameter, context.channels, neutral=1)
        effects.append(Calibration(in_all_channels, context))

    point_source_name = _parameter_name("point_sources", point_sources, _POINT_SOURCES)
    if point_source_name:
        effects.append(Template.of_point_sources(point_source_name, context))

    for name, source in (foregrounds or {}).items():
        table = foreground_table(f"foregrounds: {name}", source, context.lmax)
        effects.append(Template.in_every_pair(str(name), table, context))

    if beam_modes is not None:
        effects.append(BeamModes.shared(read_beam_modes(beam_modes, context.lmax), beam_prefix, context))
    return effects
