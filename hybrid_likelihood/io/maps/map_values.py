"""From the values that a file stores to the rows of a map, with NaN in every missing or bad pixel."""

from collections.abc import Mapping, Sequence
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array
from ...parallel.runtime import require_memory, threads
from ...sphere.pixels.sparse import SparseMap
from ...sphere.pixels.values import LARGEST_VALUE, bad_pixels
from .map_header import Header

_PIXELS_AT_ONCE = 2**20


def bad_data(cards: Mapping[str, Any]) -> tuple[float, ...]:
    """The value that BAD_DATA marks as missing, if any. Zero stays a value, since an empty pixel counts zero."""
    try:
        value = float(cards.get("BAD_DATA", 0))
    except (TypeError, ValueError):
        return ()
    return (value,) if 0 < abs(value) < LARGEST_VALUE else ()  # a larger value is bad without any card


def without_nulls(values: Array, nulls: Sequence[float]) -> Array:
    """The values, with those that equal a null masked."""
    for null in nulls:
        values = np.ma.masked_where(np.asarray(values) == null, values, copy=False)
    return values


def with_nans(values: Array, dtype: Any) -> Array:
    """A copy in floating point, with NaN for the values that are masked, UNSEEN or huge."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.array(values, dtype)
    if np.ma.is_masked(values):
        floats[np.ma.getmask(values)] = np.nan
    bad = bad_pixels(floats)
    if bad is not None:
        floats[bad] = np.nan
    return floats


def _missing_rows(count: int, header: Header, dtype: Any) -> Array:
    size = count * header.pixels.npix * np.dtype(dtype).itemsize
    if size > 2**30:  # asking for the free memory takes longer than reading a small map
        require_memory(size, f"Reading {header.name}", "Degrade it.")
    return np.full((count, header.pixels.npix), np.nan, dtype)


def as_rows(columns: Sequence[Array], header: Header, dtype: Any, pixels: Array | None = None) -> Array:
    """Columns as rows (ncolumns, npix), in RING order or a CAR image's own.

    `pixels` lists the pixels that the columns hold, in the header's ordering, unless they hold all in turn.
    """
    dtype = dtype or np.result_type(np.float32, *(column.dtype for column in columns))
    rows = _missing_rows(len(columns), header, dtype)
    for start in range(0, columns[0].size, _PIXELS_AT_ONCE):
        piece = slice(start, min(start + _PIXELS_AT_ONCE, columns[0].size))
        places = piece if pixels is None else pixels[piece]
        if header.nested:
            base = ducc0.healpix.Healpix_Base(header.nside, "RING")
            places = base.nest2ring(np.r_[places], nthreads=threads())
        for row, column in zip(rows, columns, strict=True):
            row[places] = with_nans(column[piece], dtype)
    return rows


def sparse_as_rows(columns: Sequence[SparseMap], header: Header, dtype: Any) -> Array:
    """Sparse maps as rows (ncolumns, npix) for the whole sky, in RING order."""
    rows = _missing_rows(len(columns), header, dtype or float)
    base = ducc0.healpix.Healpix_Base(header.nside, "RING")
    for row, column in zip(rows, columns, strict=True):
        for start in range(0, row.size, _PIXELS_AT_ONCE):
            nested = np.arange(start, min(start + _PIXELS_AT_ONCE, row.size))
            row[base.nest2ring(nested, nthreads=threads())] = column.values(nested)
    return rows
