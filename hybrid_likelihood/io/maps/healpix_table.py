"""HEALPix maps in FITS tables, of the full sky or of listed pixels.

healpy.read_map is not used, since it heeds neither TNULL nor BAD_DATA, and makes the whole sky of any listed pixels.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...sphere.pixels.sparse import ListedPixels
from ...sphere.pixels.values import nside_of
from ..fits_file import stored_column
from ..sources import MapSource
from .map_header import MOST_NSIDE, Column, Header, make_header
from .map_values import as_rows, bad_data, with_nans, without_nulls

_INDEX_NAMES = r"(h|i|hpx?_?|heal)?pix(el)?"


def _column_values(table: Any, number: int) -> Array:
    """A column of a FITS table, flattened and scaled, with its TNULL masked."""
    values = np.asarray(table.data.field(number)).ravel()
    null = table.header.get(f"TNULL{number + 1}")
    if null is None:
        return values
    stored = stored_column(table, number).ravel()
    if stored.dtype.kind == "S":  # a table of text
        stored = np.char.strip(stored)
        null = str(null).strip().encode()
    is_null = stored == null
    if values.dtype.kind == "u" and not is_null.any():
        is_null = values == null  # FITS gives the null as stored, but astropy writes it with TZERO added
    return np.ma.masked_array(values, is_null)


def _value_count(table: Any, number: int) -> int:
    """How many values a column holds, by the header alone. A row may hold several."""
    return int(table.header["NAXIS2"]) * math.prod(table.columns.dtype[number].shape)


def _has_index(table: Any, cards: Mapping[str, Any]) -> bool:
    """Whether the first column lists pixels: by the header, by its name, or since it is too short for a map."""
    scheme = str(table.header.get("INDXSCHM", "")).strip().upper()
    name = table.columns.names[0].lower()
    if scheme == "EXPLICIT" or name == "pixel":
        return True
    holds_integers = table.columns.dtype[0].base.kind in "iu"
    if scheme == "IMPLICIT" or len(table.columns) < 2 or not holds_integers:
        return False
    if str(cards.get("OBJECT", "")).strip().upper() == "PARTIAL" or re.fullmatch(_INDEX_NAMES, name):
        return True
    npix = 12 * int(cards.get("NSIDE", 0)) ** 2
    return "LASTPIX" not in cards and _value_count(table, 0) < npix


class HealpixTable:
    """A table with one column for each map. If it lists its pixels, they are in a further, first column."""

    def __init__(self, spec: MapSource, table: Any, cards: Mapping[str, Any], path: Path) -> None:
        if not table.columns:
            raise InputError(f"{path} has a table with no columns. Check that it is the right file.")
        self._table = table
        self._cards = cards
        self._has_index = _has_index(table, cards)
        self._first_map_column = 1 if self._has_index else 0

        columns = []
        for number, column in enumerate(list(table.columns)[self._first_map_column :]):
            unit = column.unit or table.header.get("BUNIT", "")
            columns.append(Column(str(path), number, str(column.name), str(unit)))
        if not columns:
            raise InputError(f"{path} lists pixels, but no values. Check that it is the right file.")

        nside = self._nside(path)
        self.header = make_header(spec, columns, nside, cards)
        is_power_of_2 = nside.bit_count() == 1
        if self._has_index and nside > MOST_NSIDE and is_power_of_2:
            self.header = replace(self.header, sparse_format="listed pixels")
        else:
            self.header.require_whole_sky()

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        columns, pixels = self._columns_and_pixels(numbers)
        return as_rows(columns, self.header, dtype, pixels)

    def sparse(self, number: int) -> ListedPixels:
        (column,), pixels = self._columns_and_pixels([number])
        assert pixels is not None
        if not self.header.nested:
            pixels = ducc0.healpix.Healpix_Base(self.header.nside, "RING").ring2nest(pixels)
        order = np.argsort(pixels)
        return ListedPixels(self.header.nside, pixels[order], with_nans(column, np.float32)[order])

    def _nside(self, path: Path) -> int:
        """From the header's card, or else from the size of a table that holds the whole sky."""
        if "NSIDE" in self._cards:
            return int(self._cards["NSIDE"])
        count = _value_count(self._table, 0)
        if self._has_index and np.max(self._table.data.field(0), initial=0) != count - 1:
            raise InputError(f"{path} lists some pixels, and has no NSIDE card to say of which grid. Add the card.")
        return nside_of(count, str(path))

    def _columns_and_pixels(self, numbers: Sequence[int]) -> tuple[list[Array], Array | None]:
        """Some maps with their nulls masked, and the pixels that they hold."""
        table_numbers = [self._first_map_column + number for number in numbers]
        pixels = self._pixels(_value_count(self._table, table_numbers[0]))
        columns = [_column_values(self._table, number) for number in table_numbers]
        if any(column.dtype.kind not in "biuf" or column.size != columns[0].size for column in columns):
            raise InputError(
                f"{self.header.name} has a column that does not hold a number a pixel. Choose another with 'column'."
            )
        return [without_nulls(column, bad_data(self._cards)) for column in columns], pixels

    def _pixels(self, count: int) -> Array | None:
        """The pixels that a column of `count` values holds, or None if it holds them all in order."""
        name = self.header.name
        nside = self.header.nside
        npix = 12 * nside**2
        if count == npix and not self._has_index:
            return None

        first_pixel = int(self._table.header.get("FIRSTPIX", 0))
        is_run_of_pixels = self._table.header.get("LASTPIX") == first_pixel + count - 1
        if count > npix or not (self._has_index or is_run_of_pixels):
            raise InputError(
                f"{name} has {count} values, but nside {nside} has {npix} pixels. Check its NSIDE and that no pixel is "
                "repeated, or copy it again."
            )
        if self._has_index:
            pixels = self._table.data.field(0).ravel().astype(np.int64)
        else:
            pixels = first_pixel + np.arange(count)
        if not pixels.size or pixels.min() < 0 or pixels.max() >= npix or len(pixels) != count:
            raise InputError(f"{name} lists pixels that nside {nside} does not have. Check its NSIDE.")
        _require_distinct(pixels, name)
        return np.asarray(pixels)


def _require_distinct(pixels: Array, name: str) -> None:
    in_order = np.sort(pixels)
    repeats = in_order[1:][in_order[1:] == in_order[:-1]]
    if repeats.size:
        raise InputError(f"{name} lists the pixel {repeats[0]} more than once. Give each pixel one row.")
