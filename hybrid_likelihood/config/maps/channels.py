"""Which channel each map belongs to, and the tracer and the fields of each channel."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, under
from ...remarks import record_reading
from ...sphere.stokes import Stokes
from .. import schema
from .frequencies import load_bandpass


def find_channels(maps: Sequence[schema.Map], folder: Path) -> tuple[tuple[str, ...], list[int]]:
    """The channels' names in the order of first appearance, and each map's channel. By default a tracer names one."""
    unnamed = [number for number, spec in enumerate(maps) if not spec.channel]
    if 0 < len(unnamed) < len(maps):
        raise InputError(f"maps[{unnamed[0]}] has no 'channel', and other maps have one. Name it for all, or for none.")
    names = [spec.channel or spec.tracer for spec in maps]
    channels = tuple(dict.fromkeys(names))
    for name in channels:
        alike = [other for other in channels if other.lower() == name.lower()]
        if len(alike) > 1:
            raise InputError(f"The channels '{alike[0]}' and '{alike[1]}' differ only in letter case. Rename one.")

    for number, spec in enumerate(maps):
        if spec.frequency is not None:
            with under(f"maps[{number}].frequency"):
                band = load_bandpass(spec.frequency, folder)
                record_reading(
                    f"{band.centre_ghz:.5g} GHz, {'over a bandpass' if band.ghz.size > 1 else 'with no width'}"
                )
    return channels, [channels.index(name) for name in names]


def channel_fields(fields: Sequence[Stokes], channels: Sequence[int]) -> tuple[Stokes, ...]:
    """The fields of each channel, from those of each map. The splits of a channel must all have the same."""
    by_channel: dict[int, Stokes] = {}
    for number, (stokes, channel) in enumerate(zip(fields, channels, strict=True)):
        if by_channel.setdefault(channel, stokes) != stokes:
            raise InputError(
                f"maps[{number}] has the fields {stokes.name}, and another map of its channel has "
                f"{by_channel[channel].name}. Give it its own 'channel'."
            )
    return tuple(by_channel[channel] for channel in sorted(by_channel))
