"""Which channel each map belongs to, and the multipoles that are wanted of it."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, under
from ...model.channels import UNNAMED, Spectrum, kinds_of
from ...model.ranges import Ranges
from ...remarks import understood
from ...sphere.stokes import Stokes
from .. import schema
from .frequencies import load_bandpass


def find_channels(maps: Sequence[schema.Map], folder: Path) -> tuple[tuple[str, ...], list[int]]:
    """The channels' names in the order of first appearance, and the number of each map's."""
    names = [entry.channel or UNNAMED for entry in maps]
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


def channel_lmax(ranges: Ranges, channels: Sequence[str], stokes: Stokes, lmax: int) -> list[int]:
    """The highest multipole that any spectrum wants of each channel."""
    out = []
    for name in channels:
        spectra = [Spectrum(name, other, kind) for other in channels for kind in kinds_of(stokes, (name, other))]
        ends = [last for first, last in (ranges.of(spectrum, lmax) for spectrum in spectra) if first <= last]
        if not ends:
            whose = f" of the channel '{name}'" if len(channels) > 1 else ""
            raise InputError(f"lmin, lmax and ranges leave no multipole{whose}. Widen them, or remove its maps.")
        out.append(max(ends))
    return out
