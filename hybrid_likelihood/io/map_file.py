"""HEALPix maps from files or arrays, as RING-ordered rows with NaN in the bad pixels."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import ducc0
import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..runtime import threads
from ..sphere.frames import frame_name
from ..sphere.pixels import LARGEST_VALUE, bad_pixels, nside_of
from .fits_file import column_number, listing, open_fits, read_npy, signature, table_units
from .sources import MapSource, path_of

Chooser: TypeAlias = Callable[[Sequence[str]], list[int] | None]

MOST_NSIDE = 8192
_NAMES = {
    "T": r"(i|t|temp|temperature|signal)(_?stokes)?|stokes_?i",
    "Q": r"q(_?stokes|[_-]polari[sz]ation)?|stokes_?q",
    "U": r"u(_?stokes|[_-]polari[sz]ation)?|stokes_?u",
    "mask": r"(t_?)?mask|(i|t|temperature)(_stokes)?",
    "polarised mask": r"p_?mask",
    "hits": r"n?_?hits?(_?counts?)?|n_?obs",
    "TT": r"(ii|tt)(_?cov)?|(i_|t_)?var(iance)?",
    "QQ": r"qq(_?cov)?",
    "QU": r"qu(_?cov)?",
    "UU": r"uu(_?cov)?",
}


def by_name(*options: Sequence[str], counts: Sequence[int] = (1,)) -> Chooser:
    """Choose the first set of kinds that all have a column of their usual name, or else all of `counts` columns."""

    def choose(names: Sequence[str]) -> list[int] | None:
        for kinds in options:
            found = [[k for k, name in enumerate(names) if re.fullmatch(_NAMES[kind], name, re.I)] for kind in kinds]
            if all(len(places) == 1 for places in found):
                return [places[0] for places in found]
        return list(range(len(names))) if len(names) in counts else None

    return choose


@dataclass(frozen=True)
class Header:
    """What is known of a map without its values."""

    name: str
    nside: int
    frame: str | None = None
    convention: str | None = None
    nested: bool = False
    is_file: bool = False


@dataclass(frozen=True, eq=False)
class Loaded:
    header: Header
    values: Array  # (ncolumns, npix)
    units: list[str]


def _agreed(key: str, stated: str | None, found: str | None, name: str) -> str | None:
    if stated and found and stated != found:
        raise InputError(
            f"{key} is {stated}, but the header of {name} says {found}. Remove the key, or mend the header."
        )
    return stated or found


def _header(spec: MapSource, name: str, nside: int, cards: Any, is_file: bool) -> Header:
    if not 1 <= nside <= MOST_NSIDE:
        raise InputError(f"{name} has nside {nside}, and the limit is {MOST_NSIDE}. Degrade it.")
    found = {"ring": "ring", "nest": "nested"}.get(str(cards.get("ORDERING", "")).strip().lower()[:4])
    ordering = _agreed("ordering", spec.ordering, found, name)
    if cards and ordering is None:
        raise InputError(f"{name} has no ORDERING of RING or NESTED in its header. Add 'ordering: ring' or 'nested'.")
    if ordering == "nested" and nside & (nside - 1):
        raise InputError(f"{name} is NESTED with nside {nside}, which is not a power of 2. Check its ordering.")
    sign = str(cards.get("POLCCONV", cards.get("POLCONV", ""))).strip().lower()
    if sign not in ("", "cosmo", "iau", "unknown") and not spec.polarisation_convention:
        raise InputError(f"{name} has POLCCONV = '{sign}'. Add 'polarisation_convention: cosmo' or 'iau'.")
    sign_found = sign if sign in ("cosmo", "iau") else None
    convention = _agreed("polarisation_convention", spec.polarisation_convention, sign_found, name)
    frame = _agreed("coordinates", spec.coordinates, frame_name(str(cards.get("COORDSYS", ""))), name)
    return Header(name, nside, frame, convention, ordering == "nested", is_file)


def _is_explicit(table: Any) -> bool:
    return str(table.header.get("INDXSCHM", "")).strip() == "EXPLICIT" or table.columns.names[0].upper() == "PIXEL"


def _table_header(spec: MapSource, units: Any, path: Path) -> tuple[Any, Header]:
    table = table_units(units, spec.hdu, path)[0]
    cards = {**units[0].header, **table.header}
    nside = int(cards["NSIDE"]) if "NSIDE" in cards else nside_of(table.data.field(0).size, str(path))
    return table, _header(spec, str(path), nside, cards, True)


def _rows(spec: MapSource, folder: Path) -> tuple[Array, Header] | None:
    """An array or a NumPy file as rows; None for a FITS file."""
    if isinstance(spec.file, str):
        if signature(path := path_of(spec.file, folder)) != "npy":
            return None
        values, name = read_npy(path), str(path)
    else:
        values, name = spec.file, "the array"
    if values.ndim not in (1, 2):
        raise InputError(f"{name} has the shape {values.shape}. Give (npix,) or (ncolumns, npix).")
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.atleast_2d(values), _header(spec, name, nside_of(values.shape[-1], name), {}, isinstance(spec.file, str))


def read_header(spec: MapSource, folder: Path) -> Header:
    if (plain := _rows(spec, folder)) is not None:
        return plain[1]
    with open_fits(path := path_of(spec.file, folder)) as units:
        return _table_header(spec, units, path)[1]


def _chosen(spec: MapSource, names: Sequence[str], choose: Chooser, name: str, skipped: int = 0) -> list[int]:
    if spec.column is not None:
        return [skipped + column_number(column, names[skipped:], name) for column in spec.column]
    if (numbers := choose(names[skipped:])) is None:
        raise InputError(f"{name} has the columns {listing(names[skipped:])}. Say which to use with 'column'.")
    return [skipped + number for number in numbers]


def _ring_ordered(columns: Sequence[Array], header: Header, pixels: Array | None, dtype: Any) -> Array:
    npix = 12 * header.nside**2
    if header.nested:
        base = ducc0.healpix.Healpix_Base(header.nside, "RING")
        pixels = base.nest2ring(np.arange(npix) if pixels is None else pixels, nthreads=threads())
    out = np.empty((len(columns), npix), dtype or np.result_type(np.float32, *(c.dtype for c in columns)))
    with np.errstate(over="ignore", invalid="ignore"):
        for row, column in zip(out, columns, strict=True):
            if column.size < npix:
                row[:] = np.nan
            row[slice(None) if pixels is None else pixels] = column.ravel()
            if (bad := bad_pixels(row)) is not None:
                row[bad] = np.nan
    return out


def _pixel_numbers(table: Any, header: Header, count: int) -> Array | None:
    """The pixels that a partial-sky table holds; None if it holds all, in order."""
    npix, first = 12 * header.nside**2, int(table.header.get("FIRSTPIX", 0))
    if _is_explicit(table):
        pixels = table.data.field(0).ravel().astype(np.int64)
    elif count == npix:
        return None
    elif table.header.get("LASTPIX") == first + count - 1:
        pixels = first + np.arange(count)
    else:
        raise InputError(f"{header.name} has {count} values, but nside {header.nside} needs {npix}. Copy it again.")
    if not pixels.size or pixels.min() < 0 or pixels.max() >= npix or len(pixels) != count:
        raise InputError(f"{header.name} lists pixels that nside {header.nside} does not have. Check its NSIDE.")
    return pixels


def read_map(spec: MapSource, folder: Path, choose: Chooser, dtype: Any = None) -> Loaded:
    """The columns that the settings name, or else those that `choose` finds."""
    if (plain := _rows(spec, folder)) is not None:
        rows, header = plain
        numbers = _chosen(spec, [""] * len(rows), choose, header.name)
        return Loaded(header, _ring_ordered([rows[k] for k in numbers], header, None, dtype), [])
    with open_fits(path := path_of(spec.file, folder)) as units:
        table, header = _table_header(spec, units, path)
        numbers = _chosen(spec, table.columns.names, choose, header.name, int(_is_explicit(table)))
        columns = [np.asarray(table.data.field(k)) for k in numbers]
        if any(column.dtype.kind not in "biuf" for column in columns):
            raise InputError(f"{path} has a column that holds no numbers. Choose another with 'column'.")
        values = _ring_ordered(columns, header, _pixel_numbers(table, header, columns[0].size), dtype)
        if isinstance(bad := table.header.get("BAD_DATA"), int | float) and 1 < abs(bad) < LARGEST_VALUE:
            values[values == bad] = np.nan
        return Loaded(header, values, [str(table.columns[k].unit or table.header.get("BUNIT", "")) for k in numbers])


def require_good(values: Array, mask: Array, what: str, good: Array | None = None) -> None:
    """Refuse a map with bad pixels outside the mask."""
    pixels = np.flatnonzero(~(np.isfinite(values) if good is None else good) & (mask > 0))
    if pixels.size:
        kinds = "NaN, UNSEEN, huge or missing" + ("" if good is None else " or negative")
        raise InputError(
            f"{what} has {pixels.size} bad pixels ({kinds}) outside the mask, such as the RING pixels "
            f"{pixels[:5].tolist()}. Add them to the mask."
        )
