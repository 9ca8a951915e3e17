"""A quick look at everything that an experiment file names."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..model.field import ObservedMap
from ..model.suspect_maps import zero_notes
from ..remarks import record_reading, warn
from ..sphere.pixels.values import sample
from .experiment import Experiment
from .grids.sky_grid import MapEntry
from .maps.plausibility import check_level, check_masking
from .maps.sky_maps import read_sky

_ARCMIN_PER_RADIAN = 60 * 180 / np.pi


@dataclass(frozen=True, eq=False)
class Inspected:
    """One map, with its values if they could be read, and the message of any fault."""

    key: str
    model: ObservedMap
    values: Array | None
    fault: str | None


def _mask_text(observed: ObservedMap, field: int) -> str:
    mask = observed.masks[field]
    text = f"{observed.grid.sky_fraction(mask):.1%} of the sky is kept"
    least = sample(mask, mask).min()
    return f"{text}, with weights from {least:.3g} to {mask.max():.3g}" if least < 1 else text


def _noise_text(observed: ObservedMap, field: int, lmax: int) -> str:
    _, rows = observed.stokes.spins[field]
    levels = observed.noise.level(lmax)[[2, -1], rows.start]
    unit, pixel_unit = "as N_l", "rms in"
    if observed.tracer.is_cmb:
        levels = np.sqrt(levels) * _ARCMIN_PER_RADIAN
        unit, pixel_unit = "uK arcmin", "uK"

    first, last = levels
    text = f"{first:.4g} {unit}" if first else "none"
    if not np.isclose(first, last, rtol=0.01, atol=0):
        text = f"{first:.4g} {unit} at l = 2, and {last:.4g} at l = {lmax}"
    variance = observed.noise.uneven_variance(field, lmax)
    if np.ndim(variance):
        pixel_variance = np.asarray(variance * observed.grid.area / observed.grid.areas)
        low, high = np.sqrt(np.quantile(sample(pixel_variance, observed.masks[field]), [0.01, 0.99]))
        text += f"; {low:.3g} to {high:.3g} {pixel_unit} a pixel over 98% of the sky"
    return text


def _describe_model(observed: ObservedMap, lmax: int) -> None:
    for field, (_, rows) in enumerate(observed.stokes.spins):
        name = observed.tracer.field_name(observed.stokes, rows)
        record_reading(f"{name}: {_mask_text(observed, field)}")
        with under("noise"):
            record_reading(f"{name}: {_noise_text(observed, field, lmax)}")


def _inspect(experiment: Experiment, number: int, key: str, entry: MapEntry) -> Inspected:
    observed = experiment.analysis.maps[number]
    values = None
    try:
        with under(key):
            _describe_model(observed, min(experiment.lmax, observed.signal_lmax))
            if entry.header is None:
                record_reading(
                    "no file is named" if entry.spec.file is None else f"{entry.spec.file} does not exist yet"
                )
                return Inspected(key, observed, None, None)
            values, origin = read_sky(entry, observed.stokes, observed.masks)
            if observed.counts is None:  # whose zeros are data
                for note in zero_notes(number, values, observed.masks, observed.stokes):
                    warn(note)
            signal = experiment.analysis.fiducial.signal_level(observed, observed.signal_lmax)
            check_level(values, origin, observed, signal)
            check_masking(number, values, entry, observed)
    except InputError as error:
        return Inspected(key, observed, values, str(error))
    return Inspected(key, observed, values, None)


def inspect_maps(experiment: Experiment) -> Iterator[Inspected]:
    """Read the maps one at a time, and remark on each. A fault in one does not hide the others."""
    for number, (key, entry) in enumerate(experiment._entries.items()):
        yield _inspect(experiment, number, key, entry)
