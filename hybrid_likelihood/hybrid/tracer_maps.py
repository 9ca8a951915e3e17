"""What the operators do to a map of large-scale structure besides filtering it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.analysis import Analysis
from ..model.counts import Counts
from .dipole_fit import DipoleFit, fit_dipole


@dataclass(frozen=True, eq=False)
class TracerMap:
    channel: int
    name: str  # the channel's, with the number of the split if it has several
    counts: Counts | None
    dipole: DipoleFit | None


def tracer_maps(analysis: Analysis) -> dict[int, TracerMap]:
    """For the maps that need one, by their place in a sky."""
    survey, fiducial, options, out = analysis.survey, analysis.fiducial, analysis.options, {}
    for i, one in enumerate(survey):
        is_fitted = options.keeps_dipole and not one.tracer.is_cmb and len(one.stokes) == 1
        if one.counts or is_fitted:
            splits = survey.splits(one.channel)
            name = fiducial.channels[one.channel] + f"[{splits.index(i)}]" * (len(splits) > 1)
            dipole = fit_dipole(one, fiducial, options.tolerance) if is_fitted else None
            out[i] = TracerMap(one.channel, name, one.counts, dipole)
    return out


@dataclass(frozen=True, eq=False)
class Fields:
    """A sky's maps, by their places, with counts turned into overdensities."""

    maps: dict[int, Array]
    means: dict[int, float]  # of each map of counts, over the mean that the operators were made for
    tracers: dict[int, TracerMap]

    @classmethod
    def of(cls, maps: dict[int, Array], tracers: dict[int, TracerMap]) -> "Fields":
        found = {i: one.counts.overdensity(maps[i], f"Map {i}") for i, one in tracers.items() if one.counts}
        return cls(maps | {i: own[0] for i, own in found.items()}, {i: own[1] for i, own in found.items()}, tracers)

    def noise_factor(self, channel: int) -> float:
        """Shot noise goes as 1 / the mean that this sky has. Following it also cancels that mean's own scatter."""
        return float(np.mean([1 / mean for i, mean in self.means.items() if self.tracers[i].channel == channel] or 1))

    def dipoles(self, channels: tuple[str, ...]) -> dict[str, Any]:
        """As JSON."""
        return {
            one.name: {
                "channel": channels[one.channel],
                "vector": (one.dipole.weights @ self.maps[i][0]).tolist(),
                "covariance": one.dipole.covariance.tolist(),
            }
            for i, one in self.tracers.items()
            if one.dipole
        }

    def notes(self, most_change: float) -> Iterator[str]:
        for i, mean in self.means.items():
            if abs(mean - 1) > most_change:
                yield (
                    f"Map {i}: its mean count is {mean:.3g} times the one that the errors were made for. The shot "
                    "noise that is subtracted follows the map, but errors that it dominates are off by that factor. "
                    "Correct 'mean_count', or leave it out."
                )
