"""The effects that a user lists under the option `instrument`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, under
from ...foregrounds.parameters import Parameter, with_changes
from ...foregrounds.settings import entries_by_name, is_off
from .beam_modes import BeamModes
from .effect import Effect, EffectContext
from .foregrounds import BandpassShift
from .gains import Calibration, PolarisationEfficiency
from .rotation import BIREFRINGENCE, Birefringence, PolarisationAngle

#: Each effect's name, with the function that makes it from the setting under that name. The setting is None if the
#: name stands alone. The function returns None if the setting turns the effect off.
EFFECTS: dict[str, Callable[[Any, EffectContext], Effect | None]] = {
    "calibration": Calibration.from_setting,
    "polarisation_efficiency": PolarisationEfficiency.from_setting,
    "polarisation_angle": PolarisationAngle.from_setting,
    "bandpass_shift": BandpassShift.from_setting,
    "beam_modes": BeamModes.from_setting,
    BIREFRINGENCE: Birefringence.from_setting,
}


def merged_parameters(groups: Iterable[Mapping[str, Parameter]]) -> dict[str, Parameter]:
    """The parameters of several effects together. No two may have the same name."""
    parameters: dict[str, Parameter] = {}
    for group in groups:
        repeated = group.keys() & parameters.keys()
        if repeated:
            raise InputError(f"Two nuisance parameters are named '{min(repeated)}'. Rename one.")
        parameters |= group
    return parameters


@dataclass(frozen=True, eq=False)
class InstrumentEffects:
    """The effects under `instrument`, and their parameters with the priors that the user set beside them."""

    effects: list[Effect]
    parameters: dict[str, Parameter]

    @classmethod
    def read(cls, option: Any, context: EffectContext) -> "InstrumentEffects":
        """From a name, a list or a mapping. A key that names no effect is the setting of a parameter."""
        if option is None or is_off(option):
            return cls([], {})
        with under("instrument"):
            entries = entries_by_name(option, "[calibration, birefringence]")
            settings = {key.lower().replace("ization", "isation"): setting for key, setting in entries.items()}
            effects = []
            for name in EFFECTS:
                if name not in settings:
                    continue
                with under(name):
                    effect = EFFECTS[name](settings[name], context)
                if effect is not None:
                    effects.append(effect)
            parameters = merged_parameters(effect.parameters for effect in effects)
            parameter_settings = {key: setting for key, setting in settings.items() if key not in EFFECTS}
            return cls(effects, with_changes(parameters, parameter_settings, others=EFFECTS))
