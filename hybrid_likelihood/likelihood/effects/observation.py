"""From the CMB's spectra to those that each pair of channels sees, with every nuisance parameter."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate, is_of_cmb, require_cmb
from ...errors import InputError, suggestion, under
from ...foregrounds.component import Receivers, Values
from ...foregrounds.model import KEY, ForegroundModel, Seen
from ...foregrounds.parameters import Parameter
from ...foregrounds.settings import is_off
from ...foregrounds.tables import digest
from ...spectra.bandpass import Bandpass
from ...spectra.channels import find_channel
from .instrument import BIREFRINGENCE, Instrument, Response
from .nuisance import CALIBRATION, Nuisance
from .pair_foregrounds import PairForegrounds, PairTables
from .tracers import TracerNuisance


def bandpasses(estimate: Estimate, frequencies: Any = None, folder: Path = Path()) -> dict[str, Bandpass]:
    """Each channel's, as the estimate holds them, unless `frequencies` gives it in the form of a map's `frequency`."""
    out = {name: Bandpass.from_json(band) for name, band in estimate.metadata.get("bandpasses", {}).items()}
    if frequencies is None:
        return out
    from ...config import schema
    from ...config.maps.frequencies import load_bandpass
    from ...config.sections import parse

    if not isinstance(frequencies, Mapping):
        raise InputError(f"frequencies is {frequencies!r:.60}. Give each channel's: {{{estimate.channels[0]}: 143}}.")
    for name, setting in frequencies.items():
        with under(f"frequencies: {name}"):
            out[find_channel(name, estimate.channels)] = load_bandpass(
                parse(setting, schema.Frequency), folder
            ).thinned()
    return out


def _model(estimate: Estimate, setting: Any, folder: Path, lmax: int) -> ForegroundModel | None:
    """The one that is asked for, by default the estimate's. A stored file never makes us import anything."""
    stored = estimate.metadata.get(KEY)
    if is_off(setting) or not (setting or stored):
        return None
    channels = estimate.metadata.get("channels", estimate.channels)
    if setting is not None:
        return ForegroundModel.read(setting, channels, folder, lmax, stored)
    return ForegroundModel.from_stored(stored, channels)


class Observation:
    """The options are the likelihood's, and `nuisance` those of `Nuisance`. Tables must reach `lmax`."""

    def __init__(
        self,
        estimate: Estimate,
        lmax: int,
        *,
        foreground_model: Any = None,
        instrument: Any = None,
        frequencies: Any = None,
        pair_foregrounds: PairTables = None,
        folder: Path = Path(),
        **nuisance: Any,
    ) -> None:
        self.estimate, self.ell = estimate, np.arange(estimate.windows.lmax + 1)
        self.tracers = None if is_of_cmb(estimate) else TracerNuisance(estimate)
        if self.tracers:
            calibration = nuisance.pop("calibration", None)
            given = {"foreground_model": foreground_model, "instrument": instrument, "frequencies": frequencies}
            given |= {key: nuisance.get(key) for key in ("point_sources", "foregrounds", "beam_modes")}
            given |= {
                "pair_foregrounds": pair_foregrounds,
                "calibration": None if calibration in (CALIBRATION, True) else calibration,
            }
            for key in (key for key, value in given.items() if value is not None and not is_off(value)):
                require_cmb(estimate, key)
            nuisance["calibration"] = None
        self.receivers = Receivers(estimate.channels, bandpasses(estimate, frequencies, folder))
        self.model = model = _model(estimate, foreground_model, folder, lmax)
        #: the model's spectra at its parameters' own values
        self.foregrounds = (
            Seen(model, self.receivers, estimate.spectra.values(), self.ell).fiducial() if model else None
        )
        self.pairs = PairForegrounds(estimate, pair_foregrounds, lmax, self.foregrounds)
        self.nuisance = Nuisance(lmax, **nuisance)
        self.instrument = Instrument(instrument, estimate.channels, folder, lmax)
        if self.instrument.has("bandpass_shift") and model is None:
            raise InputError(f"instrument: bandpass_shift moves only foregrounds. Add a {KEY}, or remove it.")
        #: those of the foreground model and the instrument, which come with priors
        self.declared: dict[str, Parameter] = {}
        self.parameters = dict(self.nuisance.parameters)
        for own in (part.parameters for part in (model, self.instrument, self.tracers) if part):
            if repeated := own.keys() & self.parameters.keys():
                raise InputError(f"Two nuisance parameters are named '{min(repeated)}'. Rename one.")
            self.declared |= own
            self.parameters |= own
        self.defaults = {name: float(parameter.value) for name, parameter in self.parameters.items()}

    def varied(self, kinds: Collection[str]) -> dict[str, Parameter]:
        """The parameters that are free when these kinds of spectrum are used."""
        return {name: parameter for name, parameter in self.parameters.items() if parameter.is_varied(kinds)}

    def values(self, given: Values) -> dict[str, float]:
        """Every parameter's value."""
        if len(values := {**self.defaults, **given}) > len(self.defaults):
            name = min(given.keys() - self.defaults.keys())
            hint = suggestion(name, self.defaults) if self.defaults else "It has none."
            raise InputError(f"'{name}' is not a nuisance parameter of this likelihood. {hint}")
        return values

    @property
    def beam_names(self) -> list[str]:
        return [*self.nuisance.beam_names, *self.instrument.beam_modes]

    def slope(self, totals: Array, name: str, values: Values | None = None) -> Array:
        """The derivative of every spectrum by a parameter, at the default values or at others."""
        values, parameter = self.values(values or {}), self.parameters[name]
        low, high = np.clip(values[name] + 0.01 * parameter.step * np.array([-1, 1]), parameter.min, parameter.max)
        up, down = (self.everywhere(totals, values | {name: x}) for x in (high, low))
        return np.asarray((up - down) / (high - low))

    @cached_property
    def everywhere(self) -> "Sampled":
        return Sampled(self, self.ell)

    def fingerprint(self) -> str:
        """A short digest of all the tables, or nothing if there are none."""
        tables = [mode for _, mode in self.instrument.beam_modes.values()]
        tables += [] if self.model is None else [self.model.signature(self.receivers)]
        return self.nuisance.fingerprint() + self.pairs.fingerprint() + digest(tables)


class Sampled:
    """An observation at some multipoles."""

    def __init__(self, observation: Observation, ell: Array) -> None:
        spectra, channels = observation.estimate.spectra.values(), observation.estimate.channels
        self._observation, self._count = observation, len(channels)
        self.tables = observation.pairs.tables[:, ell]
        self.seen = Seen(observation.model, observation.receivers, spectra, ell) if observation.model else None
        self._modelled = 0 if observation.foregrounds is None else observation.foregrounds[:, ell]
        self._nuisance = observation.nuisance.on([spectrum.kind for spectrum in spectra], ell)
        self.response = Response(observation.instrument, channels, spectra, ell)

    def shifts(self, values: Values) -> Array | None:
        instrument = self._observation.instrument
        return instrument.of("bandpass_shift", values) if instrument.has("bandpass_shift") else None

    def _angles(self, values: Values) -> Array | None:
        """Birefringence, as an angle for each channel."""
        is_free = BIREFRINGENCE in self._observation.instrument.parameters
        return np.full(self._count, values[BIREFRINGENCE]) if is_free else None

    def __call__(self, totals: Array, values: Values) -> Array:
        """(nspectra, nell), from each pair's sky at the default values and every parameter's value."""
        return self.linearised(totals, values)[0]

    def linearised(self, totals: Array, values: Values) -> tuple[Array, Callable[[Array], dict[str, float]]]:
        """The same; and the function from a derivative by those spectra to those by the parameters."""
        if (tracers := self._observation.tracers) is not None:
            return tracers(totals, values), partial(tracers.slopes, totals, values)
        instrument, angles, sky = self._observation.instrument, self._angles(values), totals
        if angles is not None and angles.any():
            sky = self.response.turned(totals - self.tables, angles) + self.tables
        if self.seen is not None:
            foregrounds, to_model = self.seen.linearised(values, self.shifts(values))
            sky = sky + (foregrounds - self._modelled)
        shared = self._nuisance(sky, values)
        out = self.response(shared, values) if instrument.parameters else shared

        def backward(gradient: Array) -> dict[str, float]:
            slopes = self.response.slopes(shared, out, values, gradient) if instrument.parameters else {}
            gradient = self.response.transposed(gradient, values) if instrument.parameters else gradient
            slopes |= self._nuisance.slopes(shared, values, gradient)
            gradient = self._nuisance.scaled(gradient, values)
            if angles is not None:
                slopes[BIREFRINGENCE] = float(self.response.angle_slopes(totals - self.tables, angles, gradient).sum())
            if self.seen is not None:
                model = to_model(gradient)
                slopes |= instrument.named("bandpass_shift", model.by_shift)
                slopes |= {name: slopes.get(name, 0) + slope for name, slope in model.by_name.items()}
            return slopes

        return out, backward

    def transposed(self, gradient: Array, values: Values) -> Array:
        """From a derivative by its spectra to that by the totals."""
        if (tracers := self._observation.tracers) is not None:
            return tracers.scaled(gradient, values)
        if self._observation.instrument.parameters:
            gradient = self.response.transposed(gradient, values)
        gradient, angles = self._nuisance.scaled(gradient, values), self._angles(values)
        return gradient if angles is None else self.response.turned(gradient, angles, transpose=True)
