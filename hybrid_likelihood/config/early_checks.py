"""Faults in the settings that can be found before any large file is read."""

from ..errors import InputError, under
from ..parallel.runtime import require_memory
from ..remarks import warn
from ..spectra.tracers import CMB
from . import schema
from .grids.choice import require_frames_of_shared_files
from .grids.sky_grid import Entries
from .maps.sky_maps import require_instrument

_BYTES = 4  # of a value in single precision
_WORKING_MAPS = 3  # beside those that the settings name
_CAR_WORKING_MAPS = 6  # further ones, for the pixels' areas and places
_COPIES_OF_FILE = 4  # while a HEALPix file is read and reordered


def _check_multipoles(settings: schema.Settings) -> None:
    if isinstance(settings.bins, tuple) and settings.bins[-1] > settings.lmax + 1:
        raise InputError(f"bins: the last edge is {settings.bins[-1]}. Give at most lmax + 1 = {settings.lmax + 1}.")
    if settings.lmin > settings.lmax:
        raise InputError(f"lmin is {settings.lmin}, above lmax = {settings.lmax}. Swap them.")


def _check_tracers(settings: schema.Settings) -> None:
    tracers = {spec.tracer for spec in settings.maps}
    cmb_keys = [key for key in ("filter", "low_resolution") if any(getattr(spec, key) for spec in settings.maps)]
    if settings.foreground_model:
        cmb_keys.append("foreground_model")
    if cmb_keys and tracers != {CMB}:
        raise InputError(f"{cmb_keys[0]} is for experiments whose maps are all of the CMB. Remove it.")
    if settings.dipole == "keep" and tracers <= {CMB, "shear"}:
        raise InputError("dipole: keep is for counts, density or convergence, and there is no such map. Remove it.")


def _warn_of_unstated_noise(settings: schema.Settings) -> None:
    is_unstated = [spec.noise is None and spec.tracer != "counts" and not spec.catalogue for spec in settings.maps]
    if len(settings.maps) > 1 and any(is_unstated):
        warn("A map with no 'noise' is taken as free of noise. Write 'noise: auto' to measure it, or 'noise: none'.")


def _check_memory(settings: schema.Settings, entries: Entries) -> None:
    """Refuse maps that cannot be read. A template counts twice, since it is kept in double precision."""
    grids = [entry.grid for entry in entries.values()]
    nrows = max(len(spec.fields or settings.fields) for spec in settings.maps)
    pixel_counts = [grid.lattice.ny * grid.lattice.nx if grid.lattice else 12 * grid.nside**2 for grid in grids]
    largest = grids[pixel_counts.index(max(pixel_counts))]

    shared_maps = _WORKING_MAPS + 2 * len(settings.templates) + (_CAR_WORKING_MAPS if largest.lattice else 0)
    values_kept = shared_maps * max(pixel_counts)
    for spec, npix in zip(settings.maps, pixel_counts, strict=True):
        values_kept += (1 + (1 if spec.mask else 0) + 2 * len(spec.templates)) * npix
    finest = max((grid.finest for grid in grids if grid.lattice is None), default=0)
    values_while_reading = _COPIES_OF_FILE * 12 * finest**2

    size = _BYTES * nrows * max(values_kept, values_while_reading)
    if largest.lattice and values_kept > values_while_reading:
        require_memory(size, f"Reading maps of {largest.lattice}", "Use larger pixels, or a smaller cut-out.")
    else:
        require_memory(size, f"Reading maps of nside {finest}", "Use a lower nside.")


def _shared_files(settings: schema.Settings) -> dict[str, list[schema.MapFile]]:
    """The top-level keys that name maps, with those maps."""
    halves = [half for factor in settings.mask for half in (factor.temperature, factor.polarisation)]
    return {
        "mask": [half for half in halves if half is not None],
        "templates": list(settings.templates),
        "weights": list(settings.weights or ()),
    }


def check_before_reading(settings: schema.Settings, entries: Entries) -> None:
    for key, entry in entries.items():
        with under(key):
            require_instrument(entry.spec)
    _check_multipoles(settings)
    _warn_of_unstated_noise(settings)
    _check_tracers(settings)
    require_frames_of_shared_files(entries, _shared_files(settings))
    _check_memory(settings, entries)
