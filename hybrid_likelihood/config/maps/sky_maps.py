"""Reading maps of the sky: their Stokes parameters, unit, sign convention and bad pixels."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError, under
from ...io.maps.map_columns import WantedColumns
from ...io.maps.map_file import Header, LoadedMap, is_simulation, require_good
from ...io.units import IN_UK, agreed_unit
from ...model.suspect_maps import zero_pixels
from ...remarks import record_reading
from ...spectra.tracers import CMB
from ...sphere.pixels.resample import degrade, upgrade
from ...sphere.stokes import Stokes
from .. import schema
from ..grids.sky_grid import MapEntry, SkyGrid
from ..masks.masks import mask_product
from ..schema.tracers import SHEAR_SIGNS
from .alm_maps import require_same_multipoles
from .count_maps import has_unlisted_zeros, refuse_unobserved_region
from .frequencies import in_uk_cmb

_MOST_MEAN_DENSITY = 1.05  # 1 + delta will do for delta


def require_instrument(spec: schema.Observed) -> None:
    """A map that is read from a file must state its noise, and a map of the CMB its beam: no default is safe."""
    if not isinstance(spec.file, str | list):
        return
    tracer = getattr(spec, "tracer", CMB)
    if spec.beam is None and tracer == CMB:
        raise InputError(
            "'beam' is missing. Add it, as in 'beam: {fwhm_arcmin: 5}' or 'beam: bl.txt'; or write 'beam: none' for a "
            "map that is not smoothed."
        )
    if spec.noise is None and tracer != "counts":
        example = "{uK_arcmin: 30}" if tracer == CMB else "{variance: variance.fits}"
        raise InputError(
            f"'noise' is missing. Add it, as in 'noise: {example}', or 'noise: auto' for splits; or write "
            "'noise: none' for a map whose noise is negligible."
        )


def _apply_shear_convention(loaded: LoadedMap, convention: str) -> None:
    stated = loaded.header.convention
    if stated and convention != stated.replace("cosmo", "healpix"):
        raise InputError(
            f"shear_convention is {convention}, but {loaded.header.name} says {stated}. Remove one of the two."
        )
    if loaded.header.is_file:
        record_reading(f"signs of the shear: {convention}")
    loaded.values[:] *= np.array(SHEAR_SIGNS[convention])[:, None]


def _apply_sign_of_u(loaded: LoadedMap, tracer: str) -> None:
    header = loaded.header
    if header.is_file and not header.convention:
        if tracer == "shear":
            raise InputError(
                f"{header.name} has no POLCCONV, and maps of the shear differ in the signs of its two "
                "components. Add 'shear_convention': healpix, iau, west_north (GalSim's) or east_north."
            )
        if header.lattice:
            raise InputError(
                f"{header.name} has no POLCCONV, and CAR maps come with either sign of U. Add "
                "'polarisation_convention: cosmo' (HEALPix's, and pixell's default) or 'iau'."
            )
    record_reading(f"sign of U: {header.convention or 'not given, so cosmo'}")
    if header.convention == "iau":
        loaded.values[-1] *= -1


def read_stokes(spec: schema.MapFile, stokes: Stokes, grid: SkyGrid, owner: schema.MapFile | None = None) -> LoadedMap:
    """The Stokes maps at their own resolution, with HEALPix's signs. A template has the convention of its `owner`."""
    tracer = getattr(owner or spec, "tracer", CMB)
    shear_convention = getattr(owner or spec, "shear_convention", None)
    letters = list(stokes.name)
    loaded = grid.read(spec, WantedColumns([letters], [letters], any_name=tracer != CMB))
    grid.require_as_fine(loaded.header)
    if shear_convention:
        _apply_shear_convention(loaded, shear_convention)
    elif "U" in stokes.name:
        _apply_sign_of_u(loaded, tracer)
    return loaded


def on_grid(loaded: LoadedMap, stokes: Stokes, masks: Sequence[Array], grid: SkyGrid) -> Array:
    """Stokes maps averaged into the grid's pixels. Those that are bad, and masked, are zero."""
    values = loaded.values
    if loaded.header.nside > grid.nside:
        values = degrade(values, grid.nside)
        record_reading(f"averaged down to nside {grid.nside}")
    for number, (row, column) in enumerate(zip(values, loaded.header.columns, strict=True)):
        if np.isnan(row.max()):
            require_good(row, masks[stokes.field_of(number)], grid.pixels, f"{column.file} ({stokes.name[number]})")
            np.nan_to_num(row, copy=False)
    return values


def _convert_to_uk(loaded: LoadedMap, entry: MapEntry) -> str:
    """Bring each file's rows to uK_CMB, and name the units that they had."""
    columns = loaded.header.columns
    units = []
    for file in dict.fromkeys(column.file for column in columns):
        with under(file):
            unit = agreed_unit(entry.spec.unit, [column.unit for column in columns if column.file == file])
        if unit is None and loaded.header.is_file:
            raise InputError(f"{file} does not give its unit. Add 'unit: K', 'mK' or 'uK' to its entry.")
        units.append(unit or "uK")
        with under(file):
            factor = in_uk_cmb(units[-1], entry.spec.frequency, entry.grid.folder)
        size = "" if units[-1] in IN_UK else f", which is {factor:.6g} uK_CMB"
        record_reading(f"unit: {units[-1]}{size}")
        for row, column in zip(loaded.values, columns, strict=True):
            if column.file == file and factor != 1:
                row *= factor
    return " and ".join(dict.fromkeys(units))


def zero_gaps(entry: MapEntry, stokes: Stokes) -> list[Array]:
    """For each field, the grid's pixels of which some part is exactly zero."""
    values = read_stokes(entry.spec, stokes, entry.grid).values
    zeros = np.array([~values[rows].any(axis=0) for _, rows in stokes.spins], np.float32)
    return list(entry.grid.resampled(zeros) > 0)


def missing_pixels(entry: MapEntry, stokes: Stokes) -> Array:
    """The grid's pixels of which some part has no value."""
    loaded = read_stokes(entry.spec, stokes, entry.grid)
    if has_unlisted_zeros(loaded, entry):
        return np.zeros(entry.grid.pixels.npix, bool)
    is_missing = np.asarray(np.isnan(loaded.values).any(axis=0), np.float32)
    return np.asarray(entry.grid.resampled(is_missing[None])[0] > 0)


def _refuse_zeros(loaded: LoadedMap, stokes: Stokes, masks: Sequence[Array]) -> None:
    for mask, (_, rows) in zip(masks, stokes.spins, strict=True):
        kept = mask > 0 if loaded.header.lattice else upgrade(mask > 0, loaded.header.nside)
        is_zero = zero_pixels(loaded.values[rows], kept)
        if is_zero is None:
            continue
        count = np.count_nonzero(is_zero)
        share = count / np.count_nonzero(kept)
        # A share s of zeros lowers an amplitude by s, and the amplitude's error is at least 1 / sqrt(pixels).
        if share > 0.1 / np.sqrt(np.count_nonzero(mask)):
            raise InputError(
                f"{loaded.header.name} has {count} pixels outside the mask that are exactly zero in "
                f"{stokes.name[rows]}, which is {share:.2%} of them. Add 'zeros: mask' to its entry if they were not "
                "observed, or 'zeros: keep' if they are data."
            )


def _unmask(loaded: LoadedMap, entry: MapEntry, stokes: Stokes, masks: Sequence[Array]) -> None:
    """Divide by the mask that the map was multiplied by."""
    if loaded.header.nside > entry.grid.nside:
        masks = mask_product(entry.masks, stokes, entry.own_grid)
    for number, row in enumerate(loaded.values):
        row[:] = safe_ratio(row, masks[stokes.field_of(number)])
    record_reading("divided by the mask")


def _is_our_simulation(header: Header) -> bool:
    return header.is_file and is_simulation(Path(header.columns[0].file))


def _check_counts(values: Array, mask: Array, entry: MapEntry, header: Header) -> None:
    """Refuse an overdensity that is given as counts, and the reverse."""
    if entry.tracer not in ("counts", "density"):
        return
    kept = values[0, mask > 0]
    if entry.tracer == "counts" and kept.min() < 0 and not _is_our_simulation(header):
        raise InputError(
            f"{header.name} falls to {kept.min():.3g} outside the mask, as no count can. Mask those pixels, or give "
            "'tracer: density' for an overdensity."
        )
    if entry.tracer == "density" and kept.min() >= 0 and kept.mean() > _MOST_MEAN_DENSITY:
        raise InputError(
            f"{header.name} has a mean of {kept.mean():.3g} outside the mask, and an overdensity has about 0. Give "
            "'tracer: counts', or divide it by its mean."
        )


def read_sky(entry: MapEntry, stokes: Stokes, masks: Sequence[Array]) -> tuple[Array, str]:
    """One map, (nrows, npix), with the CMB in uK; and the words that tell where it came from."""
    loaded = read_stokes(entry.spec, stokes, entry.grid)
    require_same_multipoles(loaded.header, entry)
    if loaded.header.nside not in (entry.nside, entry.grid.nside):
        raise InputError(
            f"{loaded.header.name} has nside {loaded.header.nside}, and the experiment was set up for nside "
            f"{entry.nside}. Name a map of nside {loaded.header.nside} as its 'file', and precompute with that."
        )
    origin = loaded.header.name
    if entry.tracer == CMB:
        origin += f", read in {_convert_to_uk(loaded, entry)},"
    if entry.spec.zeros != "keep" and entry.tracer != "counts" and entry.sums is None:
        _refuse_zeros(loaded, stokes, masks)
    if entry.spec.premasked:
        _unmask(loaded, entry, stokes, masks)
    is_sparse = has_unlisted_zeros(loaded, entry)
    if is_sparse:
        np.nan_to_num(loaded.values, copy=False)
    values = on_grid(loaded, stokes, masks, entry.grid)
    if entry.tracer == "counts":
        values = values * (loaded.header.nside / entry.grid.nside) ** 2
    if is_sparse:
        refuse_unobserved_region(values[0], masks[0], entry, loaded.header.name)
    _check_counts(values, masks[0], entry, loaded.header)
    return values, origin


def standing_in(entry: MapEntry, files: Sequence[Path]) -> MapEntry:
    """The entry with other files. Our own simulations say all about themselves, and are not masked."""
    names = [str(file.expanduser().absolute()) for file in files]
    if len(names) == 1 and is_simulation(Path(names[0])):
        keys: dict[str, object] = {"file": names[0], "tracer": entry.tracer}
        if entry.tracer != "counts":
            keys["premasked"] = False
        return replace(entry, spec=schema.Map.model_validate(keys), sums=None)
    if entry.sums is not None:
        raise InputError("it is a catalogue, and other skies must be maps. Give each catalogue its own experiment.")
    return replace(entry, spec=entry.spec.model_copy(update={"file": names if len(names) > 1 else names[0]}))
