"""A quick look at everything that an experiment file names."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.field import ObservedMap
from ..model.suspect_maps import zero_notes
from ..remarks import understood, warn
from ..sphere.pixels.values import sample
from .experiment import Experiment
from .maps.sky_grid import MapEntry
from .maps.sky_maps import check_level, check_masking, read_sky

_ARCMIN = 60 * 180 / np.pi


@dataclass(frozen=True, eq=False)
class Inspected:
    key: str
    model: ObservedMap
    values: Array | None  # if they could be read
    fault: str | None


def _describe_model(one: ObservedMap, lmax: int) -> None:
    is_cmb = one.tracer.is_cmb
    levels, unit = (
        (np.sqrt(one.noise_level(lmax)) * _ARCMIN, " uK arcmin") if is_cmb else (one.noise_level(lmax), " as N_l")
    )
    for f, (field, (_, rows)) in enumerate(zip(one.fields, one.stokes.spins, strict=True)):
        name, mask = one.tracer.field_name(one.stokes, rows), field.mask
        weighted = f", with weights from {sample(mask, mask).min():.3g} to {mask.max():.3g}"
        kept = f"{name}: {one.grid.sky_fraction(mask):.1%} of the sky is kept"
        understood(kept + weighted * bool(sample(mask, mask).min() < 1))
        first, last = levels[[2, -1], rows.start]
        text = f"{first:.4g}{unit}" if first else "none"
        if not np.isclose(first, last, rtol=0.01, atol=0):
            text = f"{first:.4g}{unit} at l = 2, and {last:.4g} at l = {lmax}"
        if np.ndim(variance := one.uneven_variance(f, lmax)):
            low, high = np.sqrt(
                np.quantile(sample(np.asarray(variance * one.grid.area / one.grid.areas), mask), [0.01, 0.99])
            )
            text += f"; {low:.3g} to {high:.3g} {'uK' if is_cmb else 'rms in'} a pixel over 98% of the sky"
        with under("noise"):
            understood(f"{name}: {text}")


def _inspect(experiment: Experiment, number: int, key: str, entry: MapEntry) -> Inspected:
    one, values = experiment.analysis.maps[number], None
    try:
        with under(key):
            _describe_model(one, min(experiment.lmax, one.signal_lmax))
            if entry.header is None:
                understood("no file is named" if entry.spec.file is None else f"{entry.spec.file} does not exist yet")
            else:
                values, origin = read_sky(entry, one.stokes, one.masks)
                for note in () if one.counts else zero_notes(number, values, one.masks, one.stokes):
                    warn(note)
                check_level(values, origin, one, experiment.analysis.fiducial.signal_level(one, one.signal_lmax))
                check_masking(number, values, entry, one)
    except InputError as error:
        return Inspected(key, one, values, str(error))
    return Inspected(key, one, values, None)


def inspect_maps(experiment: Experiment) -> Iterator[Inspected]:
    """Read the maps one at a time, and remark on each. A fault in one does not hide the others."""
    places = experiment._entries.items()
    return (_inspect(experiment, number, *place) for number, place in enumerate(places))
