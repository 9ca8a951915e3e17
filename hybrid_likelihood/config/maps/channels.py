"""Which channel each map belongs to, and the multipoles that are wanted of it."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, under
from ...model.sky import SkyModel
from ...remarks import understood
from ...spectra.channels import pairs_of
from ...spectra.ranges import Ranges
from .. import schema
from .frequencies import load_bandpass


def find_channels(maps: Sequence[schema.Map], folder: Path) -> tuple[tuple[str, ...], list[int]]:
    """The channels' names, by default their tracers', in the order of first appearance; and each map's number."""
    names = [entry.channel or entry.tracer for entry in maps]
    if any(entry.channel for entry in maps) and (lacking := [i for i, e in enumerate(maps) if not e.channel]):
        raise InputError(f"maps[{lacking[0]}] has no 'channel', and other maps have one. Name it for all, or for none.")
    channels = tuple(dict.fromkeys(names))
    for name in channels:
        if len(alike := [other for other in channels if other.lower() == name.lower()]) > 1:
            raise InputError(f"The channels '{alike[0]}' and '{alike[1]}' differ only in letter case. Rename one.")
    for i, entry in enumerate(maps):
        if entry.frequency is not None:
            with under(f"maps[{i}].frequency"):
                band = load_bandpass(entry.frequency, folder)
                understood(f"{band.centre_ghz:.5g} GHz, {'over a bandpass' if band.ghz.size > 1 else 'with no width'}")
    return channels, [channels.index(name) for name in names]


def channel_lmax(ranges: Ranges, sky: SkyModel, lmax: int) -> list[int]:
    """The highest multipole that any spectrum wants of each channel."""
    out, channels = [], sky.channels
    for c, name in enumerate(channels):
        spectra = [one for pair in pairs_of(len(channels)) if c in pair for one in sky.spectra_of(pair).values()]
        ends = [last for first, last in (ranges.of(spectrum, lmax) for spectrum in spectra) if first <= last]
        if not ends:
            whose = f" of the channel '{name}'" if len(channels) > 1 else ""
            raise InputError(f"lmin, lmax and ranges leave no multipole{whose}. Widen them, or remove its maps.")
        out.append(max(ends))
    return out
