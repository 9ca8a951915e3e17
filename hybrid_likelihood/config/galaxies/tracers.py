"""Each channel's tracer, with what its theory needs."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import InputError, under
from ...spectra.tracers import Tracer
from .. import schema
from .redshifts import with_redshifts


def channel_tracers(maps: Sequence[schema.Map], numbers: Sequence[int], folder: Path) -> tuple[Tracer, ...]:
    """Nothing if all are the CMB. Any split may give a channel's redshifts, bias or magnification."""
    out: dict[int, Tracer] = {}
    for i, (entry, channel) in enumerate(zip(maps, numbers, strict=True)):
        own = Tracer(entry.tracer, bias=entry.bias, magnification=entry.magnification)
        if entry.redshifts is not None:
            with under(f"maps[{i}].redshifts"):
                own = with_redshifts(own, entry.redshifts, folder)
        given = {key: value for key, value in vars(own).items() if key == "kind" or value != getattr(Tracer, key)}
        earlier = out.setdefault(channel, own)
        for key, value in given.items():
            if getattr(earlier, key) != value and (key == "kind" or getattr(earlier, key) != getattr(Tracer, key)):
                name = {"kind": "tracer", "bias": key, "magnification": key}.get(key, "redshifts")
                raise InputError(
                    f"maps[{i}] differs in its {name} from another map of its channel. Give it its own 'channel'."
                )
        out[channel] = replace(earlier, **given)
    return () if all(one.is_cmb for one in out.values()) else tuple(out[c] for c in sorted(out))
