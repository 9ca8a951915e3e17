"""Maps of hits, variances and inverse variances, brought to the grid and to uK^2."""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_columns import WantedColumns
from ...io.maps.map_file import Header, choose_columns, read_columns, read_header
from ...io.units import agreed_unit, is_inverse, parse_unit, unit_name
from ...noise.scan import planck_like_hits
from ...remarks import record_reading, warn
from ...spectra.tracers import CMB
from .. import schema
from ..grids.sky_grid import MapEntry, in_own_file, is_iau, is_planck_like
from ..maps.frequencies import in_uk_cmb

_POLARISED = [["QQ", "QU", "UU"], ["QQ", "UU"]]
_EVERY = ["TT", "TQ", "TU", "QQ", "QU", "UU"]


def _note_resampling(what: str, header: Header, entry: MapEntry) -> None:
    if header.nside not in (entry.nside, entry.grid.nside):
        warn(
            f"The {what} in {header.name} have nside {header.nside}, and were resampled to nside {entry.grid.nside} "
            "with the noise power unchanged."
        )


def load_hits(spec: schema.MapFile, entry: MapEntry, binned: int, record: Callable[[str, object], None]) -> Array:
    """The hits over their mean in the observed pixels.

    Hits add up within a pixel of the nside at which the data were `binned`. Over such pixels, variances are averaged.
    """
    grid = entry.grid
    if is_planck_like(spec):
        grid.require_healpix("planck_like")
        record("hits", f"planck_like, {grid.frame}")
        return planck_like_hits(grid.nside, grid.frame)
    loaded = grid.read(in_own_file(spec, entry), WantedColumns([["hits"]], [["hits"]]), np.float32)
    header = loaded.header
    hits = np.nan_to_num(loaded.values, copy=False)
    if hits.min() < 0 or not hits.any():
        raise InputError(
            f"the hits of {header.name} run from {hits.min():g} to {hits.max():g}. Give one column of counts, which "
            "cannot be negative or all zero."
        )
    unit = parse_unit(loaded.units[0])
    if unit and unit[1] == 2:
        raise InputError(f"the hits of {header.name} are in {loaded.units[0]}. Give such a map as 'variance'.")
    _note_resampling("hits", header, entry)
    record("hits", hits[0])
    if grid.pixels.density is not None:
        hits = hits[0] / grid.pixels.density  # in a pixel of the nominal area
        return np.asarray(hits * (grid.pixels.sky_fraction(hits) / grid.pixels.mean(hits)), np.float32)
    hits = grid.resampled(hits, min(header.nside, binned))
    hits = hits / np.float32(hits.sum(dtype=float) / np.count_nonzero(hits))
    if hits.size <= 12 * grid.nside**2:
        return np.asarray(grid.resampled(hits)[0])
    with np.errstate(divide="ignore"):
        return np.asarray(1 / grid.resampled(1 / hits)[0])


def variance_unit(
    noise: schema.NoiseSettings,
    entry: MapEntry,
    in_headers: Sequence[str],
    name: str,
    is_file: bool,
    powers: Sequence[int],
) -> float:
    """The factor that takes a variance to uK_CMB^2. Other tracers have no unit."""
    if entry.tracer != CMB:
        return 1.0
    with under(name):
        unit = agreed_unit(unit_name(noise.unit or "", (1, *powers)), in_headers, powers)
    if unit is None and is_file and entry.spec.unit != "uK" and (entry.spec.unit or entry.spec.file is not None):
        raise InputError(f"{name} does not give the unit of its variances. Add 'unit: K', 'mK' or 'uK' to 'noise'.")
    record_reading(f"unit: {unit or 'uK'}")
    with under(name):
        return in_uk_cmb(unit or "uK", entry.spec.frequency, entry.grid.folder) ** 2


def _wanted_columns(letters: str, holds_inverses: bool) -> WantedColumns:
    """The columns for T, for P alone, or for a setting that covers QU or TQU and may give only T's variance."""
    if letters == "T":
        by_name = by_place = [["TT"]]
    elif letters == "P":
        by_name = by_place = [*_POLARISED, ["QQ"]]
    else:
        temperature = ["TT"] if "T" in letters else []
        by_place = [*(temperature + kinds for kinds in _POLARISED), ["TT"]]
        by_name = [*by_place, [*temperature, "QQ"]]
    never_ignored = [] if letters == "T" else _POLARISED[0]
    if holds_inverses:  # T's correlations with Q and U change the inverse
        return WantedColumns([_EVERY, *by_name], [_EVERY, *by_place], [*never_ignored, "TQ", "TU"])
    return WantedColumns(by_name, by_place, never_ignored)


def _holds_inverses(noise: schema.NoiseSettings, spec: schema.MapFile, header: Header, letters: str) -> bool:
    """Whether a file holds inverse variances, as the key or a unit says."""
    if noise.inverse_variance is not None or is_inverse(noise.unit or ""):
        return True
    if not any(is_inverse(column.unit) for column in header.columns):
        return False
    numbers, _ = choose_columns(spec, header, _wanted_columns(letters, True))
    return any(is_inverse(header.columns[number].unit) for number in numbers)


def _inverted(inverse: dict[str, Array]) -> dict[str, Array]:
    """The covariance of T, Q and U in each pixel, from its inverse. It is infinite where that is singular."""
    if "QU" not in inverse:
        return {kind: 1 / values for kind, values in inverse.items()}
    qq, qu, uu = inverse["QQ"], inverse["QU"], inverse["UU"]
    covariance = {}
    if "TQ" in inverse:  # each of the two blocks is the inverse of a Schur complement
        tt, tq, tu = inverse["TT"], inverse["TQ"], inverse["TU"]
        through_polarisation = (uu * tq**2 - 2 * qu * tq * tu + qq * tu**2) / (qq * uu - qu**2)
        covariance["TT"] = 1 / (tt - np.nan_to_num(through_polarisation, posinf=0))
        tt = np.where(tt == 0, 1, tt)
        qq = qq - tq**2 / tt
        qu = qu - tq * tu / tt
        uu = uu - tu**2 / tt
    elif "TT" in inverse:
        covariance["TT"] = 1 / inverse["TT"]
    determinant = qq * uu - qu**2
    for kind, cofactor in (("QQ", uu), ("QU", -qu), ("UU", qq)):
        covariance[kind] = np.where(determinant == 0, np.inf, cofactor / determinant)
    return covariance


def _variances(
    noise: schema.NoiseSettings, entry: MapEntry, letters: str, spec: schema.MapFile, header: Header
) -> dict[str, Array]:
    """The covariances of the grid's pixels by their kind, such as "QU". They are infinite where an inverse is zero."""
    grid = entry.grid
    holds_inverses = _holds_inverses(noise, spec, header, letters)
    grid.check(header)
    columns = choose_columns(spec, header, _wanted_columns(letters, holds_inverses))
    loaded = read_columns(spec, grid.folder, header, columns, float)
    record_reading(f"{loaded}; {'inverse variances' if holds_inverses else 'variances'}")
    plain_units = [unit for unit in loaded.units if parse_unit(unit) and not is_inverse(unit)]
    if holds_inverses and plain_units:
        raise InputError(
            f"{header.name} is in {plain_units[0]}, so it holds no inverse variances. Give it as 'variance'."
        )
    to_uk2 = variance_unit(noise, entry, loaded.units, header.name, header.is_file, (-2 if holds_inverses else 2,))
    _note_resampling("variances", header, entry)

    values = grid.aligned(loaded.values, header, 0 if holds_inverses else np.nan)
    by_kind = dict(zip(loaded.kinds, values, strict=True))
    if holds_inverses:
        with np.errstate(divide="ignore", invalid="ignore"):
            by_kind = _inverted(by_kind)
    # The noise power, which is a pixel's variance times its area, stays the same.
    scale = to_uk2 * (grid.nside / header.nside) ** 2 * (grid.pixels.areas / grid.pixels.area)
    variances = {kind: grid.resampled(row[None])[0] * scale for kind, row in by_kind.items()}
    if "QU" in variances and is_iau(entry, header.convention):
        variances["QU"] *= -1
    return variances


def _variance_file(noise: schema.NoiseSettings, entry: MapEntry) -> tuple[schema.MapFile, Header]:
    assert noise.by_pixel is not None
    spec = in_own_file(noise.by_pixel, entry)
    return spec, read_header(spec, entry.grid.folder)


def load_variances(noise: schema.NoiseSettings, entry: MapEntry, letters: str) -> tuple[dict[str, Array], str]:
    """The variances of the grid's pixels by their kind, with NaN where they are unknown; and their file's name."""
    spec, header = _variance_file(noise, entry)
    variances = _variances(noise, entry, letters, spec, header)
    for values in variances.values():
        values[np.isinf(values)] = np.nan
    return variances, header.name


def unweighted_pixels(noise: schema.NoiseSettings, entry: MapEntry, letters: str, spin: int) -> Array | None:
    """Where a field's inverse variance is zero; None if the noise is not given in that way."""
    if noise.by_pixel is None:
        return None
    spec, header = _variance_file(noise, entry)
    if not _holds_inverses(noise, spec, header, letters):
        return None
    variances = _variances(noise, entry, letters, spec, header)
    kinds: list[str] = [kind for kind in ("QQ", "UU") if spin and kind in variances] or ["TT"]
    return np.asarray(np.any([np.isposinf(variances[kind]) for kind in kinds], axis=0))
