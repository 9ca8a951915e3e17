"""What each channel does to the sky: its gain, polarisation efficiency and angle, beam error and bandpass shift."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...foregrounds.component import Values
from ...foregrounds.parameters import Parameter, with_changes
from ...foregrounds.settings import by_name, is_off
from ...io.sources import path_of
from ...spectra.channels import Spectrum, find_channel
from .nuisance import read_beam_modes

_POLARISED = ("te", "ee", "bb", "tb", "eb")
# Each effect's parameters start with a prefix, and have a symbol, a neutral value, a default width and their spectra.
_EFFECTS = {
    "calibration": ("cal", "c", 1, 0.01, ()),
    "polarisation_efficiency": ("pol_eff", r"\rho", 1, 0.02, _POLARISED),
    "polarisation_angle": ("angle", r"\psi", 0, 1, _POLARISED),
    "bandpass_shift": ("shift", r"\Delta\nu", 0, 1, ()),
}
BIREFRINGENCE = "birefringence"
_KEYS = (*_EFFECTS, "beam_modes", BIREFRINGENCE)


def _tag(channel: str) -> str:
    return re.sub(r"\W", "_", channel, flags=re.ASCII)


def _label(symbol: str, channel: str) -> str:
    return rf"{symbol}_\mathrm{{{_tag(channel).replace('_', '-')}}}"


def _chosen(setting: Any, channels: Sequence[str]) -> list[str]:
    """The channels that have an effect."""
    if setting is None or setting is True or str(setting).lower() == "all":
        return list(channels)
    listed = [] if is_off(setting) else setting if isinstance(setting, list | tuple) else [setting]
    return list(dict.fromkeys(find_channel(name, channels) for name in listed))


class Instrument:
    """a_lm -> (1 + sum_j a_j m_l^j) diag(1, rho, rho) R(psi) a_lm / c in each channel, with angles in degrees.

    R turns E into cos(2 psi) E + sin(2 psi) B. Birefringence is the same turn of the CMB alone.
    """

    def __init__(self, setting: Any, channels: Sequence[str], folder: Path, lmax: int) -> None:
        self._channels = channels
        self.parameters: dict[str, Parameter] = {}
        self._names: dict[str, dict[int, str]] = {effect: {} for effect in _EFFECTS}
        self.beam_modes: dict[str, tuple[int, Array]] = {}  # by parameter: the channel, and the error by l
        with under("instrument"):
            given = {} if setting is None or is_off(setting) else by_name(setting, "[calibration, birefringence]")
            given = {key.lower().replace("ization", "isation"): value for key, value in given.items()}
            for effect in (effect for effect in _EFFECTS if effect in given):
                with under(effect):
                    self._add_effect(effect, _chosen(given.pop(effect), channels))
            if "beam_modes" in given:
                self._add_beam_modes(given.pop("beam_modes"), folder, lmax)
            if BIREFRINGENCE in given and not is_off(angle := given.pop(BIREFRINGENCE)):
                self._add(BIREFRINGENCE, Parameter(0, r"\beta_\mathrm{rot}", -10, 10, proposal=0.02, kinds=_POLARISED))
                given |= {} if angle is None or angle is True else {BIREFRINGENCE: angle}
            self.parameters = with_changes(self.parameters, given, _KEYS)

    def _add(self, name: str, parameter: Parameter) -> None:
        if name in self.parameters:
            raise InputError(f"two channels would both have a parameter '{name}'. Rename one.")
        self.parameters[name] = parameter

    def _add_effect(self, effect: str, channels: Iterable[str]) -> None:
        prefix, symbol, neutral, width, kinds = _EFFECTS[effect]
        for channel in channels:
            self._names[effect][self._channels.index(channel)] = name = f"{prefix}_{_tag(channel)}"
            self._add(name, Parameter(neutral, _label(symbol, channel), mean=neutral, sigma=width, kinds=kinds))

    def _add_beam_modes(self, tables: Any, folder: Path, lmax: int) -> None:
        if not isinstance(tables, Mapping):
            raise InputError(
                f"beam_modes is {tables!r:.60}. Give each channel's table: {{{self._channels[0]}: m.txt}}."
            )
        for text, table in tables.items():
            with under("beam_modes"):
                channel = find_channel(text, self._channels)
            modes = read_beam_modes(path_of(table, folder) if isinstance(table, str) else table, lmax)
            for k, mode in enumerate(modes, 1):
                self._add(
                    name := f"beam_{_tag(channel)}_{k}",
                    Parameter(0, _label(f"b^{{{k}}}", channel), sigma=1, proposal=0.5),
                )
                self.beam_modes[name] = self._channels.index(channel), mode

    def has(self, effect: str) -> bool:
        return bool(self._names[effect])

    @property
    def turns(self) -> bool:
        return self.has("polarisation_angle") or BIREFRINGENCE in self.parameters

    def of(self, effect: str, values: Values) -> Array:
        """An effect's value in each channel."""
        names, neutral = self._names[effect], _EFFECTS[effect][2]
        return np.array([values[names[c]] if c in names else neutral for c in range(len(self._channels))], float)

    def named(self, effect: str, numbers: Array) -> dict[str, float]:
        """A number for each channel, by the name of its parameter for an effect, if it has one."""
        return {name: float(numbers[c]) for c, name in self._names[effect].items()}


class Response:
    """An instrument's action on some spectra, (nspectra, nell)."""

    def __init__(
        self, instrument: Instrument, channels: Sequence[str], spectra: Iterable[Spectrum], ell: Array
    ) -> None:
        self._instrument, self._count = instrument, len(channels)
        ends = [[3 * channels.index(channel) + "teb".index(letter) for channel, letter in s.ends] for s in spectra]
        self._x, self._y = np.array(ends).T
        x, y, size = self._x, self._y, 3 * len(channels)
        # Where the elements of R lie that take each spectrum to each other one, directly and with its ends exchanged.
        self._places = np.array([a[:, None] * size + b for a, b in ((x, x), (y, y), (x, y), (y, x))])
        self._places[2:, :, x == y] = size**2
        self._modes = np.array([mode.take(ell, mode="clip") for _, mode in instrument.beam_modes.values()])
        self._owners = np.arange(len(channels))[:, None] == [channel for channel, _ in instrument.beam_modes.values()]

    def _elements(self, degrees: Array) -> Array:
        """Those of R at `_places`."""
        size, e = 3 * self._count, 3 * np.arange(self._count) + 1
        flat, cosine, sine = np.zeros(size**2 + 1), np.cos(np.radians(2 * degrees)), np.sin(np.radians(2 * degrees))
        matrix = flat[:-1].reshape(size, size)
        matrix[e - 1, e - 1], matrix[e, e], matrix[e + 1, e + 1] = 1, cosine, cosine
        matrix[e + 1, e], matrix[e, e + 1] = sine, -sine
        return np.asarray(flat[self._places])

    def turned(self, spectra: Array, degrees: Array, *, transpose: bool = False) -> Array:
        """With each channel's polarisation turned by its angle."""
        if not degrees.any():
            return spectra
        a, b, c, d = self._elements(degrees)
        matrix = a * b + c * d
        return np.asarray((matrix.T if transpose else matrix) @ spectra)

    def angle_slopes(self, spectra: Array, degrees: Array, gradient: Array) -> Array:
        """From a derivative by `turned` to that by each channel's angle."""
        size, e, angles = 3 * self._count, 3 * np.arange(self._count) + 1, np.radians(2 * degrees)
        by_elements = self._elements(degrees)[[1, 0, 3, 2]] * (gradient @ spectra.T)
        by_r = np.bincount(self._places.ravel(), by_elements.ravel(), size**2 + 1)[:-1].reshape(size, size)
        by_cosine, by_sine = by_r[e, e] + by_r[e + 1, e + 1], by_r[e + 1, e] - by_r[e, e + 1]
        return np.asarray(np.radians(2) * (np.cos(angles) * by_sine - np.sin(angles) * by_cosine))

    def _beams(self, values: Values) -> Array:
        return np.asarray(1 + (self._owners * [values[name] for name in self._instrument.beam_modes]) @ self._modes)

    def _factors(self, values: Values) -> Array:
        gains = np.repeat(1 / self._instrument.of("calibration", values), 3).reshape(-1, 3)
        gains[:, 1:] *= self._instrument.of("polarisation_efficiency", values)[:, None]
        factors = (gains.flat[self._x] * gains.flat[self._y])[:, None]
        if not len(self._modes):
            return np.asarray(factors)
        beams = self._beams(values)
        return np.asarray(factors * beams[self._x // 3] * beams[self._y // 3])

    def __call__(self, spectra: Array, values: Values) -> Array:
        if self._instrument.has("polarisation_angle"):
            spectra = self.turned(spectra, self._instrument.of("polarisation_angle", values))
        return spectra * self._factors(values)

    def transposed(self, gradient: Array, values: Values) -> Array:
        angles = self._instrument.of("polarisation_angle", values)
        return self.turned(gradient * self._factors(values), angles, transpose=True)

    def slopes(self, before: Array, after: Array, values: Values, gradient: Array) -> dict[str, float]:
        """From a derivative by its output `after` to those by its parameters."""
        instrument, ends = self._instrument, np.arange(3 * self._count)[:, None]
        by_log = (1.0 * (ends == self._x) + (ends == self._y)) @ (gradient * after)
        by_gain = by_log.sum(axis=1).reshape(-1, 3)
        found = {
            "calibration": -by_gain.sum(axis=1) / instrument.of("calibration", values),
            "polarisation_efficiency": by_gain[:, 1:].sum(axis=1) / instrument.of("polarisation_efficiency", values),
        }
        if instrument.has("polarisation_angle"):
            angles = instrument.of("polarisation_angle", values)
            found["polarisation_angle"] = self.angle_slopes(before, angles, gradient * self._factors(values))
        out = {name: slope for effect, own in found.items() for name, slope in instrument.named(effect, own).items()}
        if len(self._modes):
            by_beam = by_log.reshape(self._count, 3, -1).sum(axis=1) / self._beams(values)
            out |= zip(
                instrument.beam_modes, np.sum(self._owners.T @ by_beam * self._modes, axis=1).tolist(), strict=True
            )
        return out
