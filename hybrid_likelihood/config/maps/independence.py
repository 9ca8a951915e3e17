"""Checks on what the estimators assume of several maps: that a channel has one sky, and that no noise is shared."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_file import sources_of
from ...io.sources import path_of
from ...sphere.pixels.values import are_equal
from ..grids.sky_grid import MapEntry
from ..sections import as_json
from .frequencies import load_bandpass

# The detectors of one band differ in frequency by a few percent, and neighbouring bands by over ten.
_SAME_BAND = 0.05
_ROUNDING = 1e-6  # of a copy in single precision, or in another unit


def _frequency_ghz(key: str, entry: MapEntry) -> float | None:
    if entry.spec.frequency is None:
        return None if entry.header is None else entry.header.frequency_ghz
    with under(f"{key}.frequency"):
        return load_bandpass(entry.spec.frequency, entry.grid.folder).centre_ghz


def _sign_of_other_sky(pair: Mapping[str, MapEntry]) -> str | None:
    """What shows that two maps of one tracer do not see the same sky, in words."""
    first, second = pair.values()
    frequencies = [_frequency_ghz(key, entry) for key, entry in pair.items()]
    if frequencies[0] and frequencies[1] and abs(np.log(frequencies[0] / frequencies[1])) > _SAME_BAND:
        return f"are at {frequencies[0]:.4g} and {frequencies[1]:.4g} GHz"
    if (getattr(first.spec, "redshifts", None) is None) != (getattr(second.spec, "redshifts", None) is None):
        return "differ in their 'redshifts'"
    catalogues = [getattr(entry.spec, "catalogue", None) for entry in (first, second)]
    if catalogues[0] and catalogues[1] and catalogues[0].select != catalogues[1].select:
        return "select different objects"
    return None


def refuse_unlike_splits(entries: Mapping[str, MapEntry]) -> None:
    """Maps that name no channel are splits of one sky, unless their settings or headers contradict that."""
    unnamed = {key: entry for key, entry in entries.items() if getattr(entry.spec, "channel", None) is None}
    for first, second in combinations(unnamed, 2):
        if unnamed[first].tracer != unnamed[second].tracer:
            continue
        difference = _sign_of_other_sky({key: unnamed[key] for key in (first, second)})
        if difference:
            raise InputError(
                f"{first} and {second} {difference}, but name no 'channel', which would make them splits of one sky. "
                "Give each map its own 'channel', or give both the same one if they do see the same sky."
            )


def _source(entry: MapEntry) -> object:
    """What a map is read from, in a form that is equal for two spellings of one file. None for arrays."""
    names = sources_of(entry.spec)
    if not all(isinstance(name, str) for name in names):
        return None
    paths = [path_of(name, entry.grid.folder).resolve() for name in names]
    return paths, entry.spec.hdu, as_json(entry.spec.column)


def _repeated(first: str, second: str, what: str) -> InputError:
    return InputError(
        f"{first} and {second} {what}, so their noise is not independent and would stay in their cross-spectrum. "
        "Give each map once."
    )


def _has_noise(entry: MapEntry) -> bool:
    noise = entry.spec.noise
    parts = [] if noise is None else [noise.temperature, noise.polarisation]
    return entry.tracer == "counts" or any(part.model_fields_set for part in parts if part)


def _pairs_with_noise(entries: Mapping[str, MapEntry]) -> list[tuple[str, str]]:
    pairs = combinations(entries, 2)
    return [(first, second) for first, second in pairs if _has_noise(entries[first]) or _has_noise(entries[second])]


def refuse_repeated_files(entries: Mapping[str, MapEntry]) -> None:
    """One file cannot be two maps, unless neither has noise."""
    for first, second in _pairs_with_noise(entries):
        source = _source(entries[first])
        if source is not None and source == _source(entries[second]):
            raise _repeated(first, second, f"both read {entries[first].spec.file}")


def refuse_repeated_values(entries: Mapping[str, MapEntry], values: Mapping[str, Array]) -> None:
    """Two copies of one file cannot be two maps either. `values` has each map as it was read."""
    for first, second in _pairs_with_noise(entries):
        if values[first].any() and are_equal(values[first], values[second], _ROUNDING):
            raise _repeated(first, second, "hold the same values")
