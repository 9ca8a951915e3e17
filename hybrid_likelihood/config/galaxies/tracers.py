"""Each channel's tracer, with what its theory needs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import InputError, under
from ...spectra.tracers import Tracer
from .. import schema
from .redshifts import with_redshifts

# The attributes of a tracer that a map may leave to the other maps of its channel, each with the key that sets it.
_OPTIONAL_ATTRIBUTES = {
    "z": "redshifts",
    "n": "redshifts",
    "lenses_cmb": "redshifts",
    "bias": "bias",
    "magnification": "magnification",
}


def _map_tracer(spec: schema.Map, key: str, folder: Path) -> Tracer:
    tracer = Tracer(spec.tracer, bias=spec.bias, magnification=spec.magnification)
    if spec.redshifts is None:
        return tracer
    with under(f"{key}.redshifts"):
        return with_redshifts(tracer, spec.redshifts, folder)


def _conflict(key: str, setting: str) -> InputError:
    return InputError(f"{key} differs in its {setting} from another map of its channel. Give it its own 'channel'.")


def _merge(channel_tracer: Tracer, map_tracer: Tracer, key: str) -> Tracer:
    """A channel's tracer with what one more of its maps, `key`, says about it."""
    if map_tracer.kind != channel_tracer.kind:
        raise _conflict(key, "tracer")
    for attribute, setting in _OPTIONAL_ATTRIBUTES.items():
        default = getattr(Tracer(), attribute)
        value = getattr(map_tracer, attribute)
        if value == default:
            continue
        if getattr(channel_tracer, attribute) not in (default, value):
            raise _conflict(key, setting)
        channel_tracer = replace(channel_tracer, **{attribute: value})
    return channel_tracer


def channel_tracers(maps: Sequence[schema.Map], channel_numbers: Sequence[int], folder: Path) -> tuple[Tracer, ...]:
    """The tracer of each channel, given the channel of each map. The tuple is empty if all are the CMB.

    Any split of a channel may give its redshifts, bias or magnification.
    """
    tracers: dict[int, Tracer] = {}
    for index, (spec, channel) in enumerate(zip(maps, channel_numbers, strict=True)):
        key = f"maps[{index}]"
        tracer = _map_tracer(spec, key, folder)
        tracers[channel] = _merge(tracers.get(channel, tracer), tracer, key)
    if all(tracer.is_cmb for tracer in tracers.values()):
        return ()
    return tuple(tracers[channel] for channel in sorted(tracers))
