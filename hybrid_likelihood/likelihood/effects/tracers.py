"""The parameters of large-scale structure: those of its theory, and those of its measurement."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, resized
from ...bandpowers.estimate import Estimate, sky_of
from ...errors import InputError, suggestion, under
from ...foregrounds.parameters import Parameter, number
from ...spectra.channels import find_channel
from ...spectra.tracers import KEEPS_EDGES, KEY, Tracer
from ...theory.redshift_distribution import RedshiftDistribution, edges_around
from ...theory.sources import RawSpectra, SourceModel

_KEYS = ("redshifts", "bias", "magnification")
_BIAS_RANGE = 10.0
_MOST_AMBIGUITY = 0.02  # of C_l, which is the accuracy that the theory aims at


def _named(prefix: str, channels: Iterable[str]) -> dict[str, str]:
    """Each channel's parameter, such as b_bin1."""
    names = {channel: f"{prefix}_{re.sub('[^0-9A-Za-z]', '_', channel)}" for channel in channels}
    if len(set(names.values())) < len(names):
        raise InputError(f"The channels {', '.join(names)} would share a parameter's name. Rename one of them.")
    return names


def _latex(symbol: str, name: str) -> str:
    return rf"{symbol}_\mathrm{{{re.sub('[^0-9A-Za-z]', '', name)}}}"


class TracerNuisance:
    """C_l -> (1 + m_a) (1 + m_b) C_l + (A - 1) N_l, where m is a shear's multiplicative bias.

    N_l is the shot noise that was taken from the spectrum of a channel of counts, or of a density, with itself.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._spectra, self._noises = list(estimate.spectra.values()), estimate.metadata.get("shot_noise", {})
        self._shears = _named("m", (name for name, kind in estimate.tracers.items() if kind == "shear"))
        autos = [one.first for one in self._spectra if one.is_auto and any(self._noises.get(one.first, ()))]
        self._shots = _named("A_shot", autos)
        self.parameters = {
            **{name: Parameter(0.0, _latex("m", c), proposal=0.005, fixed=True) for c, name in self._shears.items()},
            **{name: Parameter(1.0, _latex("A", c), proposal=0.005, fixed=True) for c, name in self._shots.items()},
        }

    def _gains(self, values: Mapping[str, float]) -> Array:
        """At the two ends of each spectrum."""
        gains = {channel: 1 + values[name] for channel, name in self._shears.items()}
        return np.array([[gains.get(channel, 1.0) for channel in one.pair] for one in self._spectra])

    def scaled(self, spectra: Array, values: Mapping[str, float]) -> Array:
        """The part of it that is linear in the spectra, which is its own transpose."""
        return np.asarray(spectra * self._gains(values).prod(axis=1, keepdims=True))

    def _noise_rows(self, length: int) -> Iterator[tuple[int, str, Array]]:
        for s, one in enumerate(self._spectra):
            if one.is_auto and one.first in self._shots:
                yield s, self._shots[one.first], resized(np.array(self._noises[one.first]), length)

    def __call__(self, spectra: Array, values: Mapping[str, float]) -> Array:
        """For (nspectra, l) from l = 0."""
        out = self.scaled(spectra, values)
        for s, name, noise in self._noise_rows(out.shape[1]):
            out[s] += (values[name] - 1) * noise
        return out

    def slopes(self, before: Array, values: Mapping[str, float], gradient: Array) -> dict[str, float]:
        """From a derivative by its output to those by its parameters."""
        by_gain = np.einsum("sl,sl->s", gradient, before)[:, None] * self._gains(values)[:, ::-1]
        ends = np.array([one.pair for one in self._spectra])
        out = {name: float(by_gain[ends == channel].sum()) for channel, name in self._shears.items()}
        return out | {name: float(gradient[s] @ noise) for s, name, noise in self._noise_rows(before.shape[1])}


def _changed(tracer: Tracer, setting: Any) -> Tracer:
    from ...config.galaxies.redshifts import with_redshifts
    from ...config.schema.redshifts import Redshifts
    from ...config.sections import parse

    if not isinstance(setting, Mapping) or tracer.is_cmb:
        raise InputError(f"{setting!r:.60} cannot be set. Give some of {', '.join(_KEYS)}, for a tracer but the CMB.")
    for key, value in setting.items():
        if key not in (allowed := _KEYS if tracer.is_clustering else _KEYS[:1]):
            raise InputError(f"unknown key '{key}' for the tracer {tracer.kind}. {suggestion(str(key), allowed)}")
        if key == "redshifts":
            tracer = with_redshifts(tracer, parse(value, Redshifts), Path())
        else:
            tracer = replace(tracer, **{key: number(key, value)})  # type: ignore[arg-type]
    return tracer


def tracers_of(estimate: Estimate, changes: Any = None) -> dict[str, Tracer]:
    """Each channel's, with any other redshifts, bias or magnification that `changes` gives it."""
    sky = sky_of(estimate)
    out = {name: sky.tracer(c) for c, name in enumerate(sky.channels)}
    if not isinstance(changes, Mapping | None):
        raise InputError(
            f"tracers is {changes!r:.60}. Give channels their keys: {{{sky.channels[0]}: {{redshifts: nz.txt}}}}."
        )
    for name, setting in (changes or {}).items():
        with under(f"tracers: {name}"):
            channel = find_channel(name, sky.channels)
            out[channel] = _changed(out[channel], setting)
    return out


def _may_have_lost_edges(estimate: Estimate, channel: str) -> bool:
    """Whether the stored redshifts came from a file, and lack the edges that it had if it was a histogram."""
    if estimate.metadata[KEY][channel].get(KEEPS_EDGES):
        return False
    maps = estimate.metadata.get("settings", {}).get("maps", [])
    entries = [entry for entry in maps if str(entry.get("channel", entry.get("tracer"))) == channel]
    sources = [(entry.get("redshifts") or {}).get("file") for entry in entries]
    return any(source and not source.startswith("array (") for source in sources)


def _require_one_reading(channel: str, tracer: Tracer) -> None:
    """Refuse a sharp dN / dz whose C_l depends on whether its redshifts are points or the middles of bins."""
    distribution = RedshiftDistribution(np.array(tracer.z), np.array(tracer.n))
    z, n = distribution.z, distribution.n
    lower, upper = edges_around(z)
    # In Limber's limit, C_l goes as the integral of the square of the normalised dN / dz.
    as_histogram = (upper - lower) @ n**2 / ((upper - lower) @ n) ** 2
    fine = np.linspace(z[0], z[-1], 16 * len(z))
    as_curve = np.sum(distribution.fractions(fine) ** 2 / np.diff(fine))
    ambiguity = abs(as_curve / as_histogram - 1)
    if distribution.is_sharp and ambiguity > _MOST_AMBIGUITY:
        raise InputError(
            f"The estimate does not say whether the {len(z)} redshifts of the channel '{channel}' are points of a "
            f"curve or the middles of bins, which changes C_l by {ambiguity:.0%}. Name their file again, with "
            f"'tracers: {{{channel}: {{redshifts: FILE}}}}', or precompute and estimate anew."
        )


class TracerTheory:
    """The spectra of an estimate that are not of the CMB alone, from CAMB's windows.

    Only the channels of the `selected` spectra need a theory. Each one's bias is free, and its magnification is fixed.
    """

    def __init__(self, estimate: Estimate, selected: Iterable[str], changes: Any = None) -> None:
        pairs, every = {estimate.spectra[name].pair for name in selected}, tracers_of(estimate, changes)
        self._spectra = {n: one for n, one in estimate.spectra.items() if one.pair in pairs and not one.is_cmb}
        used = {name: every[name] for one in self._spectra.values() for name in one.pair}
        self.model = SourceModel(used)
        changed = {find_channel(name, estimate.channels) for name in changes or {} if "redshifts" in changes[name]}
        for channel, tracer in used.items():
            if tracer.is_clustering and channel not in changed and _may_have_lost_edges(estimate, channel):
                _require_one_reading(channel, tracer)
        self._biases = _named("b", (name for name, one in used.items() if one.is_clustering))
        self._slopes = _named("s", (name for name, one in used.items() if one.magnification is not None))
        self.parameters: dict[str, Parameter] = {}
        for channel, name in self._biases.items():
            bias = 1.5 if (given := used[channel].bias) is None else given
            low, high = min(0, _BIAS_RANGE * bias), max(_BIAS_RANGE, 2 * bias)
            self.parameters[name] = Parameter(bias, _latex("b", channel), low, high, proposal=0.02)
        for channel, name in self._slopes.items():
            self.parameters[name] = Parameter(used[channel].magnification or 0.0, _latex("s", channel), fixed=True)

    def __call__(self, raw: RawSpectra, values: Mapping[str, float]) -> dict[str, Array]:
        biases, slopes = (
            {channel: values.get(name, self.parameters[name].value) for channel, name in names.items()}
            for names in (self._biases, self._slopes)
        )
        return {name: self.model.spectrum(one, raw, biases, slopes) for name, one in self._spectra.items()}
