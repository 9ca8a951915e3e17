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
_UNCHECKED_BYTES = 2**30  # asking for the free memory takes longer than reading a small map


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
    """Maps (count, npix) that are NaN in every pixel."""
    size = count * header.pixels.npix * np.dtype(dtype).itemsize
    if size > _UNCHECKED_BYTES:
        require_memory(size, f"Reading {header.name}", "Degrade it.")
    return np.full((count, header.pixels.npix), np.nan, dtype)


def _pieces(count: int) -> list[slice]:
    """Runs that cover `count` pixels, so that no temporary array is as large as a map."""
    return [slice(start, min(start + _PIXELS_AT_ONCE, count)) for start in range(0, count, _PIXELS_AT_ONCE)]


def _in_ring_order(nested_pixels: Array, nside: int) -> Array:
    return np.asarray(ducc0.healpix.Healpix_Base(nside, "RING").nest2ring(nested_pixels, nthreads=threads()))


def as_rows(columns: Sequence[Array], header: Header, dtype: Any, pixels: Array | None = None) -> Array:
    """Columns as rows (ncolumns, npix), in RING order or a CAR image's own.

    `pixels` lists the pixels that the columns hold, in the header's ordering, unless they hold all in turn.
    """
    dtype = dtype or np.result_type(np.float32, *(column.dtype for column in columns))
    rows = _missing_rows(len(columns), header, dtype)
    for piece in _pieces(columns[0].size):
        places = piece if pixels is None else pixels[piece]
        if header.nested:
            places = _in_ring_order(np.r_[places], header.nside)  # np.r_ lists the pixels of a slice
        for row, column in zip(rows, columns, strict=True):
            row[places] = with_nans(column[piece], dtype)
    return rows


def sparse_as_rows(columns: Sequence[SparseMap], header: Header, dtype: Any) -> Array:
    """Sparse maps as rows (ncolumns, npix) for the whole sky, in RING order."""
    rows = _missing_rows(len(columns), header, dtype or float)
    for row, column in zip(rows, columns, strict=True):
        for piece in _pieces(row.size):
            nested_pixels = np.arange(piece.start, piece.stop)
            row[_in_ring_order(nested_pixels, header.nside)] = column.values(nested_pixels)
    return rows
