"""From the settings of the maps of one resolution to a survey."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.field import Field, Noise, ObservedMap
from ..model.survey import Survey
from ..noise.measured import measure_noise, rough_noise
from ..remarks import understood, warn
from ..spectra.tracers import CMB, Tracer
from ..sphere.pixels.values import LARGEST_VALUE, Distinct
from ..sphere.stokes import Stokes
from .fingerprints import Record
from .galaxies.tracer_noise import TracerNoiseReader, shot_noise
from .maps.alm_maps import band_limited
from .maps.beams import load_transfer
from .maps.sky_grid import MapSet
from .maps.sky_maps import missing_pixels, read_sky, zero_gaps
from .masks.masks import without_unobserved
from .noise.noise import NoiseReader, noise_spec
from .pipeline import with_filters, with_simulated_noise

ByField = dict[str, list[Array | None]]


def _record_noise(record: Record, key: str, name: str, value: object) -> None:
    record.add(f"{key}.noise.{name}", value)


def _require_finite_noise(noises: Sequence[Noise], masks: Sequence[Array]) -> None:
    """Settings that are each in range can still give a variance that single precision cannot hold."""
    for noise, mask in zip(noises, masks, strict=True):
        white = np.max(noise.variance, where=mask > 0, initial=0) if np.ndim(noise.variance) else noise.variance
        largest = max(float(white), 0.0 if noise.spectrum is None else float(noise.spectrum.max()))
        if not largest <= LARGEST_VALUE**2:
            raise InputError(
                f"its power reaches {largest:.3g}, and the limit is {LARGEST_VALUE**2:g}. Check its numbers and units."
            )


@dataclass(frozen=True, eq=False)
class SurveyReader:
    """Reads the maps of a set, whose channels have the numbers `channels`."""

    maps: MapSet
    stokes: Stokes  # of the CMB's maps
    channels: Sequence[int]
    record: Record
    averaged_from: int | None = None
    is_quick: bool = False  # whether `noise: auto` gets only a rough level
    depths: Mapping[str, Array | None] = field(default_factory=dict)  # `load_depth` of each map

    def _stokes(self, key: str) -> Stokes:
        return self.maps.entries[key].stokes(self.stokes)

    def _keys(self, channel: int) -> list[str]:
        return [key for key, own in zip(self.maps.entries, self.channels, strict=True) if own == channel]

    def _gaps(self, key: str, reader: NoiseReader, hits: list[Array | None]) -> list[dict[str, Array]]:
        """For each field of a map, its unobserved pixels by what shows them."""
        with under(f"{key}.noise"):
            gaps = [reader.gaps(spin, counts) for (spin, _), counts in zip(reader.stokes.spins, hits, strict=True)]
        if reader.entry.spec.zeros == "mask":
            with under(key):
                for own, zero in zip(gaps, zero_gaps(reader.entry, reader.stokes), strict=True):
                    own["are exactly zero"] = zero
                    self.record.add(f"{key}.zeros", zero)
        if reader.entry.tracer != CMB and reader.entry.header is not None:  # surveys mark their footprints in this way
            with under(key):
                if (missing := missing_pixels(reader.entry, reader.stokes)).any():
                    gaps[0]["have no value"] = missing
                    self.record.add(f"{key}.missing", missing)
        return gaps

    def _observed_masks(
        self, masks: Sequence[Sequence[Array]], gaps: dict[str, list[dict[str, Array]]]
    ) -> dict[str, tuple[Array, ...]]:
        """Each map's masks less what was never seen. Equal masks share one array."""
        given, distinct = dict(zip(self.maps.entries, masks, strict=True)), Distinct()
        out: dict[str, tuple[Array, ...]] = dict.fromkeys(given, ())
        for keys in map(self._keys, sorted(set(self.channels))):
            for f in range(len(given[keys[0]])):
                seen = without_unobserved({k: given[k][f] for k in keys}, {k: gaps[k][f] for k in keys})
                out |= {key: (*out[key], distinct.add(mask)) for key, mask in seen.items()}
        return out

    def _partners(self, channel: int, key: str) -> list[str]:
        """The maps whose differences give the noise of one: those of its channel, or all if it is alone there."""
        entries = self.maps.entries
        keys = self._keys(channel)
        if len(keys) == 1 and entries[key].tracer == CMB:
            keys = [other for other, entry in entries.items() if entry.tracer == CMB]
        if len(keys) < 2 or any(entries[k].spec.file is None for k in keys):
            raise InputError("noise: auto needs two or more maps, each with its file. Add them, or state the noise.")
        if keys != self._keys(channel):
            warn(
                f"{key} is the only map of its channel, so 'noise: auto' measures it against other channels. Whatever "
                "differs between their skies counts as noise, and is subtracted from its auto-spectra."
            )
        return keys

    def _with_measured_noise(self, maps: dict[str, ObservedMap], hits: ByField) -> dict[str, ObservedMap]:
        """The maps with `noise: auto` filled in."""
        skies: dict[str, Array] = {}

        def sky(key: str) -> Array:
            if key not in skies:
                with under(key):
                    skies[key] = read_sky(self.maps.entries[key], maps[key].stokes, maps[key].masks)[0]
                if not self.is_quick:
                    self.record.add(f"{key}.noise.auto", skies[key] * (np.min(maps[key].masks, axis=0) > 0))
            return skies[key]

        def measure(keys: Sequence[str], f: int) -> list[Noise]:
            (spin, rows), fields = maps[keys[0]].stokes.spins[f], [maps[key].fields[f] for key in keys]
            if np.count_nonzero(common := reduce(np.minimum, (own.mask for own in fields))) < 10:
                raise InputError(f"noise: auto needs sky that all of {', '.join(keys)} keep. State their noise.")
            values, transfers = [sky(key)[rows] for key in keys], np.array([own.transfer for own in fields])
            grid = maps[keys[0]].grid
            if self.is_quick:
                even = [own * np.sqrt(grid.areas / grid.area) for own in values]
                return rough_noise(even, common, [hits[key][f] for key in keys])
            return measure_noise(values, transfers, common, spin, grid, {k: hits[k][f] for k in keys})

        for f in range(max(len(one.fields) for one in maps.values())):
            measured: dict[tuple[str, ...], list[Noise]] = {}
            for key, entry in self.maps.entries.items():
                spins = maps[key].stokes.spins
                if f >= len(spins) or (spec := noise_spec(entry.spec, spins[f][0])[0]) is None or not spec.auto:
                    continue
                if (keys := tuple(self._partners(maps[key].channel, key))) not in measured:
                    measured[keys] = measure(keys, f)
                with under(f"{key}.noise"):
                    understood(
                        f"to be measured from {', '.join(keys)}; the level here is from their pixels' differences"
                    )
                noises = [own.noise for own in maps[key].fields]
                noises[f] = measured[keys][keys.index(key)]
                maps[key] = maps[key].with_noise(noises, maps[key].noise_covariance)
        return maps

    def read(self, masks: Sequence[Sequence[Array]], lmaxes: Sequence[int], tops: Sequence[int]) -> Survey:
        """The survey, with no templates yet.

        `masks` has each map's, `tops` where each map's signal ends, and `lmaxes` what is wanted of each channel.
        """
        grid, readers, hits, gaps = self.maps.grid, {}, {}, {}
        for key, entry in self.maps.entries.items():
            add = partial(_record_noise, self.record, key)
            given = entry, self._stokes(key), self.averaged_from, add
            readers[key] = NoiseReader(*given) if entry.tracer == CMB else TracerNoiseReader(*given, self.depths[key])
            with under(f"{key}.noise"):
                hits[key] = readers[key].hits()
            gaps[key] = self._gaps(key, readers[key], hits[key])
        observed, variances, maps = self._observed_masks(masks, gaps), Distinct(), {}
        for (key, entry), channel, top in zip(self.maps.entries.items(), self.channels, tops, strict=True):
            lmax, stokes = lmaxes[channel], self._stokes(key)
            transfers = [
                load_transfer(key, entry, spin, mask, lmax=lmax, top=top, record=self.record)
                for (spin, _), mask in zip(stokes.spins, observed[key], strict=True)
            ]
            with under(f"{key}.noise"):
                counts = readers[key].counts(observed[key][0])
                noises = (
                    [shot_noise(counts, grid.pixels)]
                    if counts
                    else readers[key].read(observed[key], hits[key], lmax, top)
                )
                covariance = readers[key].covariance(observed[key])
                self_pairs = readers[key].self_pairs(observed[key][0], noises[0], counts)
                _require_finite_noise(noises, observed[key])
            noises = [
                n if isinstance(n.variance, float) else replace(n, variance=variances.add(n.variance)) for n in noises
            ]
            noises = [n if n.pattern is None else replace(n, pattern=variances.add(n.pattern)) for n in noises]
            fields = tuple(map(Field, observed[key], transfers, noises))
            none, tracer = np.zeros((0, len(stokes), grid.pixels.npix)), Tracer(entry.tracer)
            one = ObservedMap(channel, stokes, grid.pixels, fields, none, covariance, tracer=tracer, counts=counts)
            with under(key):
                maps[key] = band_limited(replace(one, self_pairs=self_pairs), entry, lmax).up_to(max(tops))
        maps = self._with_measured_noise(maps, hits)
        for key, entry in self.maps.entries.items():
            maps[key] = with_simulated_noise(key, entry, maps[key], hits[key], self.record)
        return Survey(tuple(with_filters(self.maps.entries, maps, self.record).values()))


def kept_by_any(survey: Survey) -> tuple[Array, ...]:
    """For each field, a mask that keeps what any of the maps keeps."""
    masks: dict[int, dict[int, Array]] = {spin: {} for spin, _ in survey.stokes.spins}
    for one in survey:
        for mask, (spin, _) in zip(one.masks, one.stokes.spins, strict=True):
            masks[spin][id(mask)] = mask
    return tuple(reduce(np.maximum, own.values()) for own in masks.values())
