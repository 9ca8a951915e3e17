"""Maps of hits, variances and inverse variances, brought to the grid and to uK^2."""

from collections.abc import Callable, Sequence

import numpy as np

from ...arrays import Array
from ...errors import InputError, under
from ...io.maps.map_columns import Wanted
from ...io.maps.map_file import Header, choose_columns, read_columns, read_header
from ...io.units import agreed_unit, is_inverse, parse_unit, unit_name
from ...noise.scan import planck_like_hits
from ...remarks import understood, warn
from ...spectra.tracers import CMB
from .. import schema
from ..maps.frequencies import in_uk_cmb
from ..maps.sky_grid import MapEntry, is_planck_like
from ..schema.tracers import SHEAR_SIGNS

_POLARISED = [["QQ", "QU", "UU"], ["QQ", "UU"]]
_EVERY = ["TT", "TQ", "TU", "QQ", "QU", "UU"]


def in_own_file(spec: schema.MapFile, entry: MapEntry) -> schema.MapFile:
    """A column with no file lies in the map's own file."""
    if spec.file is not None:
        return spec
    if entry.spec.file is None:
        raise InputError("it has no file. Add one.")
    keys = ("file", "hdu", "ordering", "polarisation_convention")
    return spec.model_copy(update={k: getattr(entry.spec, k) for k in keys if getattr(spec, k) is None})


def is_iau(entry: MapEntry, own: str | None) -> bool:
    """Whether noise with this convention, or with none, has the IAU's sign of U."""
    if not own and (convention := getattr(entry.spec, "shear_convention", None)):
        return bool(np.prod(SHEAR_SIGNS[convention]) < 0)
    return (own or entry.spec.polarisation_convention or (entry.header and entry.header.convention)) == "iau"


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
    loaded = grid.read(in_own_file(spec, entry), Wanted([["hits"]], [["hits"]]), np.float32)
    hits, header = np.nan_to_num(loaded.values, copy=False), loaded.header
    if hits.min() < 0 or not hits.any():
        raise InputError(
            f"the hits of {header.name} run from {hits.min():g} to {hits.max():g}. Give one column of counts, which "
            "cannot be negative or all zero."
        )
    if (unit := parse_unit(loaded.units[0])) and unit[1] == 2:
        raise InputError(f"the hits of {header.name} are in {loaded.units[0]}. Give such a map as 'variance'.")
    _note_resampling("hits", header, entry)
    record("hits", hits[0])
    if (density := grid.pixels.density) is not None:  # hits in a pixel of the nominal area
        hits = hits[0] / density
        return np.asarray(hits * (grid.pixels.sky_fraction(hits) / grid.pixels.mean(hits)), np.float32)
    hits = grid.resampled(hits, min(header.nside, binned))
    hits = hits / np.float32(hits.sum(dtype=float) / np.count_nonzero(hits))
    if hits.size <= 12 * grid.nside**2:
        return np.asarray(grid.resampled(hits)[0])
    with np.errstate(divide="ignore"):
        return np.asarray(1 / grid.resampled(1 / hits)[0])


def variance_unit(
    noise: schema.Noise, entry: MapEntry, in_headers: Sequence[str], name: str, is_file: bool, powers: Sequence[int]
) -> float:
    """The factor that takes a variance to uK_CMB^2. Other tracers have no unit."""
    if entry.tracer != CMB:
        return 1.0
    with under(name):
        unit = agreed_unit(unit_name(noise.unit or "", (1, *powers)), in_headers, powers)
    if unit is None and is_file and entry.spec.unit != "uK" and (entry.spec.unit or entry.spec.file is not None):
        raise InputError(f"{name} does not give the unit of its variances. Add 'unit: K', 'mK' or 'uK' to 'noise'.")
    understood(f"unit: {unit or 'uK'}")
    with under(name):
        return in_uk_cmb(unit or "uK", entry.spec.frequency, entry.grid.folder) ** 2


def _wanted(letters: str, is_weight: bool) -> Wanted:
    """For T, for P alone, or for a setting that covers QU or TQU and may give only temperature's variance."""
    if letters == "T":
        named, placed = [["TT"]], [["TT"]]
    elif letters == "P":
        named = placed = [*_POLARISED, ["QQ"]]
    else:
        start = ["TT"] if "T" in letters else []
        placed = [*(start + kinds for kinds in _POLARISED), ["TT"]]
        named = [*placed, [*start, "QQ"]]
    never_ignored = [] if letters == "T" else _POLARISED[0]
    if is_weight:  # T's correlations with Q and U change the inverse
        return Wanted([_EVERY, *named], [_EVERY, *placed], [*never_ignored, "TQ", "TU"])
    return Wanted(named, placed, never_ignored)


def _is_inverse(noise: schema.Noise, spec: schema.MapFile, header: Header, letters: str) -> bool:
    if noise.inverse_variance is not None or is_inverse(noise.unit or ""):
        return True
    return any(is_inverse(c.unit) for c in header.columns) and any(
        is_inverse(header.columns[k].unit) for k in choose_columns(spec, header, _wanted(letters, True))[0]
    )


def _inverted(rows: dict[str, Array]) -> dict[str, Array]:
    """The covariance in each pixel, from its inverse. It is infinite where that is singular."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if "QU" not in rows:
            return {kind: 1 / row for kind, row in rows.items()}
        qq, qu, uu, out = rows["QQ"], rows["QU"], rows["UU"], {}

        def over(top: Array, determinant: Array) -> Array:
            return np.asarray(np.where(determinant == 0, np.inf, top / determinant))

        if "TQ" in rows:  # by Schur complements
            tt, tq, tu = rows["TT"], rows["TQ"], rows["TU"]
            explained = np.nan_to_num((uu * tq**2 - 2 * qu * tq * tu + qq * tu**2) / (qq * uu - qu**2), posinf=0)
            out["TT"], tt = 1 / (tt - explained), np.where(tt == 0, 1, tt)
            qq, qu, uu = qq - tq**2 / tt, qu - tq * tu / tt, uu - tu**2 / tt
        elif "TT" in rows:
            out["TT"] = 1 / rows["TT"]
        determinant = qq * uu - qu**2
        return out | {"QQ": over(uu, determinant), "QU": over(-qu, determinant), "UU": over(qq, determinant)}


def _variances(
    noise: schema.Noise, entry: MapEntry, letters: str, spec: schema.MapFile, header: Header
) -> dict[str, Array]:
    inverse, grid = _is_inverse(noise, spec, header, letters), entry.grid
    grid.check(header)
    loaded = read_columns(spec, grid.folder, header, choose_columns(spec, header, _wanted(letters, inverse)), float)
    understood(f"{loaded}; {'inverse variances' if inverse else 'variances'}")
    if inverse and (plain := [unit for unit in loaded.units if parse_unit(unit) and not is_inverse(unit)]):
        raise InputError(f"{header.name} is in {plain[0]}, so it holds no inverse variances. Give it as 'variance'.")
    factor = variance_unit(noise, entry, loaded.units, header.name, header.is_file, (-2 if inverse else 2,))
    _note_resampling("variances", header, entry)
    rows = dict(zip(loaded.kinds, grid.aligned(loaded.values, header, 0 if inverse else np.nan), strict=True))
    rows = _inverted(rows) if inverse else rows
    signs = {"QU": -1 if is_iau(entry, header.convention) else 1}
    scale = factor * (grid.nside / header.nside) ** 2 * (grid.pixels.areas / grid.pixels.area)
    return {kind: grid.resampled(row[None])[0] * (scale * signs.get(kind, 1)) for kind, row in rows.items()}


def _source(noise: schema.Noise, entry: MapEntry) -> tuple[schema.MapFile, Header]:
    assert noise.by_pixel is not None
    spec = in_own_file(noise.by_pixel, entry)
    return spec, read_header(spec, entry.grid.folder)


def load_variances(noise: schema.Noise, entry: MapEntry, letters: str) -> tuple[dict[str, Array], str]:
    """The variances of the grid's pixels by their kind, with NaN where they are unknown; and their file's name."""
    spec, header = _source(noise, entry)
    rows = _variances(noise, entry, letters, spec, header)
    for row in rows.values():
        row[np.isinf(row)] = np.nan
    return rows, header.name


def unweighted_pixels(noise: schema.Noise, entry: MapEntry, letters: str, spin: int) -> Array | None:
    """Where a field's inverse variance is zero; None if the noise is not given in that way."""
    if noise.by_pixel is None or not _is_inverse(noise, *(source := _source(noise, entry)), letters):
        return None
    rows = _variances(noise, entry, letters, *source)
    kinds: list[str] = [kind for kind in ("QQ", "UU") if spin and kind in rows] or ["TT"]
    return np.asarray(np.any([np.isposinf(rows[kind]) for kind in kinds], axis=0))
