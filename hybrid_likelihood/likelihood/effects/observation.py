"""All the effects between a theory and an estimate, as the likelihood's options ask for them."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate, is_of_cmb, require_cmb
from ...errors import InputError, suggestion, under
from ...foregrounds.model import KEY, ForegroundModel
from ...foregrounds.parameters import Parameter, Values
from ...foregrounds.receivers import Receivers
from ...foregrounds.settings import is_off
from ...foregrounds.tables import Table, digest
from ...spectra.bandpass import Bandpass
from ...spectra.channels import find_channel
from ...spectra.theory import Theory
from ..metadata import EstimateMetadata
from .beam_modes import BeamModes
from .effect import Effect, EffectChain, EffectContext
from .foregrounds import BandpassShift, Foregrounds
from .instrument import InstrumentEffects, merged_parameters
from .nuisance import BEAM_PREFIX, CALIBRATION, shared_effects
from .pair_foregrounds import PairForegrounds, PairTables
from .templates import FixedSpectra
from .tracers import measurement_effects

_SLOPE_STEP = 0.01  # of a parameter's `step`, in the central difference of `Observation.slope`


def _read_frequencies(option: Any, context: EffectContext) -> dict[str, Bandpass]:
    """The bandpasses that the option `frequencies` gives, each in the form of a map's `frequency`."""
    if option is None:
        return {}
    # Few runs need the readers of an experiment's files, which are slow to import.
    from ...config import schema
    from ...config.maps.frequencies import load_bandpass
    from ...config.sections import parse

    if not isinstance(option, Mapping):
        raise InputError(f"frequencies is {option!r:.60}. Give each channel's: {{{context.channels[0]}: 143}}.")
    by_channel = {}
    for name, setting in option.items():
        with under(f"frequencies: {name}"):
            bandpass = load_bandpass(parse(setting, schema.Frequency), context.folder)
            by_channel[find_channel(name, context.channels)] = bandpass.thinned()
    return by_channel


def _read_foreground_model(option: Any, metadata: EstimateMetadata, context: EffectContext) -> ForegroundModel | None:
    """The model that the option asks for, and by default the estimate's. Only the option can load a file or a class."""
    stored = metadata.foreground_model
    if is_off(option) or not (option or stored):
        return None
    if option is None:
        return ForegroundModel.from_stored(stored, metadata.model_channels)
    return ForegroundModel.read(option, metadata.model_channels, context.folder, context.lmax, stored)


def _refuse_options_of_the_cmb(estimate: Estimate, **options: Any) -> None:
    for key, setting in options.items():
        if setting is not None and not is_off(setting):
            require_cmb(estimate, key)


def _digest_of_tables(effects: Iterable[Effect]) -> str:
    last_stage_first = sorted(effects, key=lambda effect: effect.stage, reverse=True)
    return digest(table for effect in last_stage_first for table in effect.input_tables)


class Observation:
    """The effects between a theory and the spectra that each pair of channels sees, and their parameters.

    `SpectrumLikelihood` describes the options. Tables must reach `lmax`, and files are relative to `folder`.

    Attributes
    ----------
    ell : (nell,) array of int
        The multipoles of the spectra: all from 0 to the end of the windows.
    chain : EffectChain
        Every effect, in the order in which they act.
    pairs : PairForegrounds
        What each pair adds to the theory at the parameters' default values.
    foregrounds : Foregrounds or None
        The effect of the foreground model.
    instrument : InstrumentEffects
        The effects under the option `instrument`.
    parameters, defaults : dict
        Every nuisance parameter, and its default value.
    """

    def __init__(
        self,
        estimate: Estimate,
        lmax: int,
        *,
        folder: Path = Path(),
        foreground_model: Any = None,
        frequencies: Any = None,
        instrument: Any = None,
        pair_foregrounds: PairTables = None,
        calibration: str | bool | None = CALIBRATION,
        point_sources: str | bool | None = None,
        foregrounds: Mapping[str, Table | Theory] | None = None,
        beam_modes: Table | Array | None = None,
        beam_prefix: str = BEAM_PREFIX,
    ) -> None:
        self.estimate = estimate
        self.metadata = EstimateMetadata.of(estimate)
        self.is_cmb = is_of_cmb(estimate)
        self.ell = np.arange(estimate.windows.lmax + 1)
        context = EffectContext(estimate.channels, list(estimate.spectra.values()), self.ell, lmax, folder)
        if not self.is_cmb:
            _refuse_options_of_the_cmb(
                estimate,
                foreground_model=foreground_model,
                instrument=instrument,
                frequencies=frequencies,
                point_sources=point_sources,
                foregrounds=foregrounds,
                beam_modes=beam_modes,
                pair_foregrounds=pair_foregrounds,
                calibration=None if calibration in (CALIBRATION, True) else calibration,  # the default is no request
            )
            calibration = None

        self._shared_effects = shared_effects(
            context,
            calibration=calibration,
            point_sources=point_sources,
            foregrounds=foregrounds,
            beam_modes=beam_modes,
            beam_prefix=beam_prefix,
        )
        self.instrument = InstrumentEffects.read(instrument, context)
        self.foregrounds = self._read_foregrounds(foreground_model, frequencies, context)
        self._model_effects = [self.foregrounds] if self.foregrounds else []
        tracer_effects = measurement_effects(self.metadata, context)

        model_spectra = self.foregrounds.model_spectra.fiducial() if self.foregrounds else None
        fiducial_has_model = self.metadata.foreground_model is not None
        self.pairs = PairForegrounds(estimate, pair_foregrounds, lmax, model_spectra, fiducial_has_model)
        pair_effects = [FixedSpectra(self.pairs.fixed_tables)] if self.pairs.fixed_tables.any() else []

        self.chain = EffectChain(
            [*pair_effects, *self._shared_effects, *self._model_effects, *self.instrument.effects, *tracer_effects]
        )
        parts: list[Effect | InstrumentEffects] = [
            *self._shared_effects,
            *self._model_effects,
            self.instrument,
            *tracer_effects,
        ]
        self.parameters = merged_parameters(part.parameters for part in parts)
        self.defaults = {name: float(parameter.value) for name, parameter in self.parameters.items()}

    def _read_foregrounds(self, foreground_model: Any, frequencies: Any, context: EffectContext) -> Foregrounds | None:
        receivers = Receivers(context.channels, self.metadata.bandpasses | _read_frequencies(frequencies, context))
        model = _read_foreground_model(foreground_model, self.metadata, context)
        shifts = next((effect.shifts for effect in self.instrument.effects if isinstance(effect, BandpassShift)), None)
        if model is not None:
            return Foregrounds(model, receivers, context.spectra, context.ell, shifts)
        if shifts is not None:
            raise InputError(f"instrument: bandpass_shift moves only foregrounds. Add a {KEY}, or remove it.")
        return None

    @property
    def beam_names(self) -> list[str]:
        """The parameters that are amplitudes of beam modes."""
        beam_effects = [effect for effect in self.chain.effects if isinstance(effect, BeamModes)]
        return [name for effect in beam_effects for name in effect.parameters]

    def varied(self, kinds: Collection[str]) -> dict[str, Parameter]:
        """The parameters that are free when these kinds of spectrum are used."""
        return {name: parameter for name, parameter in self.parameters.items() if parameter.is_varied(kinds)}

    def values(self, changes: Values) -> dict[str, float]:
        """Every parameter's value: its default, unless `changes` has another."""
        values = {**self.defaults, **changes}
        if len(values) > len(self.defaults):
            unknown = min(changes.keys() - self.defaults.keys())
            hint = suggestion(unknown, self.defaults) if self.defaults else "It has none."
            raise InputError(f"'{unknown}' is not a nuisance parameter of this likelihood. {hint}")
        return values

    def slope(self, totals: Array, name: str) -> Array:
        """The derivative of what each pair sees by one parameter, (nspectra, nell), at the default values.

        `totals` is the sky of each spectrum at those values: the theory plus `pairs.tables`.
        """
        parameter = self.parameters[name]
        step = _SLOPE_STEP * parameter.step
        low = max(self.defaults[name] - step, parameter.min)
        high = min(self.defaults[name] + step, parameter.max)
        theory = totals - self.pairs.tables
        raised = self.chain.apply(theory, self.defaults | {name: high})
        lowered = self.chain.apply(theory, self.defaults | {name: low})
        return np.asarray((raised - lowered) / (high - low))

    def fingerprint(self) -> str:
        """A short digest of all the user's tables, or an empty string if there are none."""
        of_shared_effects = _digest_of_tables(self._shared_effects)
        of_pairs = digest(self.pairs.input_tables)
        of_channels = _digest_of_tables([*self._model_effects, *self.instrument.effects])
        return of_shared_effects + of_pairs + of_channels
