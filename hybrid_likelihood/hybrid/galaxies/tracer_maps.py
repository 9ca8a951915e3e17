"""What the operators do to a map of large-scale structure besides filtering it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...galaxies.counts import Counts
from ...galaxies.selection import trend_with_mask
from ...galaxies.self_pairs import digest_of
from ...model.analysis import Analysis
from ...model.field import ObservedMap
from ...quadratic.component import Component
from .dipole_fit import DipoleFit, fit_dipole


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """The noise of the one map whose objects the precompute saw. Any other map, such as a mock, has the model's."""

    kept: Array  # (npix,) of bool
    digest: str  # `digest_of` that map
    excesses: dict[str, float]  # by the component's name: its noise bias in that map, over the model's

    @classmethod
    def of(cls, number: int, observed: ObservedMap, components: Sequence[Component]) -> "MeasuredNoise | None":
        if observed.self_pairs is None:
            return None
        excesses = {}
        for component in components:
            if number in component.maps:
                weight = component.filters[component.maps.index(number)].transform.weights[0]
                excesses[component.name] = observed.self_pairs.excess(weight * observed.grid.areas)
        return cls(observed.masks[0] > 0, observed.self_pairs.digest, excesses)

    def is_of(self, values: Array) -> bool:
        return digest_of(values, self.kept) == self.digest


@dataclass(frozen=True, eq=False)
class TracerMap:
    """The further steps for one map."""

    channel: int
    name: str  # the channel's, with the number of the split if it has several
    counts: Counts | None  # if the map's counts are to be turned into an overdensity
    dipole: DipoleFit | None  # if its dipole is reported
    noise: MeasuredNoise | None


def tracer_maps(analysis: Analysis, components: Sequence[Component]) -> dict[int, TracerMap]:
    """The further steps of the maps that need any, by each map's place in a sky."""
    options = analysis.options
    tracers = {}
    for number, observed in enumerate(analysis.survey):
        has_dipole = options.keeps_dipole and not observed.tracer.is_cmb and len(observed.stokes) == 1
        if not (observed.counts or observed.self_pairs or has_dipole):
            continue
        name = analysis.fiducial.channels[observed.channel]
        splits = analysis.survey.splits(observed.channel)
        if len(splits) > 1:
            name += f"[{splits.index(number)}]"
        dipole = fit_dipole(observed, analysis.fiducial, options.tolerance) if has_dipole else None
        noise = MeasuredNoise.of(number, observed, components)
        tracers[number] = TracerMap(observed.channel, name, observed.counts, dipole, noise)
    return tracers


@dataclass(frozen=True, eq=False)
class SkyFields:
    """A sky's maps, by their places, with counts turned into overdensities."""

    maps: dict[int, Array]
    means: dict[int, float]  # of each map of counts, over the mean that the operators were made for
    excesses: dict[int, dict[str, float]]  # `MeasuredNoise.excesses` of the maps that it is for
    tracers: dict[int, TracerMap]

    @classmethod
    def of(cls, maps: dict[int, Array], tracers: dict[int, TracerMap]) -> "SkyFields":
        fields = dict(maps)
        means = {}
        excesses = {}
        for i, tracer in tracers.items():
            if tracer.counts:
                fields[i], means[i] = tracer.counts.overdensity(maps[i], f"Map {i}")
            if tracer.noise and tracer.noise.is_of(maps[i]):
                excesses[i] = tracer.noise.excesses
        return cls(fields, means, excesses, tracers)

    def noise_factor(self, channel: int, component: str) -> float:
        """A channel's noise bias in this sky, over the model's.

        Shot noise goes as 1 / the mean that this sky has. Following it also cancels that mean's own scatter.
        """
        numbers = [i for i, tracer in self.tracers.items() if tracer.channel == channel]
        factors = [self.excesses.get(i, {}).get(component, 1) / self.means.get(i, 1) for i in numbers]
        return float(np.mean(factors or 1))

    def dipoles(self, channels: tuple[str, ...]) -> dict[str, Any]:
        """The fitted dipoles as JSON, by the maps' names."""
        return {
            tracer.name: {
                "channel": channels[tracer.channel],
                "vector": (tracer.dipole.weights @ self.maps[i][0]).tolist(),
                "covariance": tracer.dipole.covariance.tolist(),
            }
            for i, tracer in self.tracers.items()
            if tracer.dipole
        }

    def refuse_covered_fractions(self) -> None:
        """Stop for counts whose mask is a covered fraction, if the operators took it for a weight alone."""
        for i, tracer in self.tracers.items():
            if tracer.counts is None:
                continue
            kept = tracer.counts.mask > 0
            expected = tracer.counts.expected[kept]
            counts = expected * (1 + self.maps[i][0, kept])
            if trend_with_mask(counts, expected, tracer.counts.mask[kept]) > 0.5:  # nearer to 1 than to 0
                raise InputError(
                    f"Map {i}: its counts fall where the mask does, as if that were the covered fraction of each "
                    "pixel. Give that fraction as the map's 'selection' too, or give the map as its 'file', and "
                    "precompute again."
                )

    def notes(self, most_change: float) -> Iterator[str]:
        """A note on each map whose mean count is off the model's by more than the share `most_change`."""
        for i, mean in self.means.items():
            if abs(mean - 1) > most_change:
                yield (
                    f"Map {i}: its mean count is {mean:.3g} times the one that the errors were made for. The shot "
                    "noise that is subtracted follows the map, but errors that it dominates are off by that factor. "
                    "Correct 'mean_count', or leave it out."
                )
