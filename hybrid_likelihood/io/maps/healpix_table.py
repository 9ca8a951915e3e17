"""HEALPix maps in FITS tables, of the full sky or of listed pixels."""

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
from ..sources import MapSource
from .map_header import MOST_NSIDE, Column, Header, make_header
from .map_values import as_rows, bad_data, with_nans, without_nulls

_INDEX_NAMES = r"(h|i|hpx?_?|heal)?pix(el)?"


def column_values(table: Any, number: int) -> Array:
    """A column of a FITS table, flattened and scaled, with its TNULL masked."""
    values = np.asarray(table.data.field(number)).ravel()
    null = table.header.get(f"TNULL{number + 1}")
    if null is None:
        return values
    stored = np.asarray(table.data)[table.data.dtype.names[number]].ravel()
    is_null = np.char.strip(stored) == str(null).strip().encode() if stored.dtype.kind == "S" else stored == null
    if values.dtype.kind == "u" and not is_null.any():
        is_null = values == null  # FITS gives the null as stored, but astropy writes it with TZERO added
    return np.ma.masked_array(values, is_null)


class HealpixTable:
    """A table with one column for each map. If it lists its pixels, they are in a further, first column."""

    def __init__(self, spec: MapSource, table: Any, cards: Mapping[str, Any], path: Path) -> None:
        if not table.columns:
            raise InputError(f"{path} has a table with no columns. Check that it is the right file.")
        self.table, self.cards = table, cards
        self.has_index = self._has_index()
        columns = [
            Column(str(path), number, str(column.name), str(column.unit or table.header.get("BUNIT", "")))
            for number, column in enumerate(list(table.columns)[int(self.has_index) :])
        ]
        if not columns:
            raise InputError(f"{path} lists pixels, but no values. Check that it is the right file.")
        if "NSIDE" in cards:
            nside = int(cards["NSIDE"])
        elif self.has_index and self._size(0) != np.max(table.data.field(0), initial=0) + 1:
            raise InputError(f"{path} lists some pixels, and has no NSIDE card to say of which grid. Add the card.")
        else:
            nside = nside_of(self._size(0), str(path))
        self.header = make_header(spec, columns, nside, cards)
        if self.has_index and nside > MOST_NSIDE and nside.bit_count() == 1:
            self.header = replace(self.header, sparse_format="listed pixels")
        else:
            self.header.require_whole_sky()

    def _size(self, number: int) -> int:
        """How many values a column holds, by the header alone. A row may hold several."""
        return int(self.table.header["NAXIS2"] * np.prod(self.table.columns.dtype[number].shape, dtype=int))

    def _has_index(self) -> bool:
        """Whether the first column lists pixels: by the header, by its name, or since it is too short for a map."""
        scheme = str(self.table.header.get("INDXSCHM", "")).strip().upper()
        name = self.table.columns.names[0].lower()
        if scheme == "EXPLICIT" or name == "pixel":
            return True
        if scheme == "IMPLICIT" or len(self.table.columns) < 2 or self.table.columns.dtype[0].base.kind not in "iu":
            return False
        if str(self.cards.get("OBJECT", "")).strip().upper() == "PARTIAL" or re.fullmatch(_INDEX_NAMES, name):
            return True
        return "LASTPIX" not in self.cards and self._size(0) < 12 * int(self.cards.get("NSIDE", 0)) ** 2

    def _pixels(self, count: int) -> Array | None:
        """The pixels that a column of `count` values holds; None if it holds all, in order."""
        name, nside = self.header.name, self.header.nside
        npix = 12 * nside**2
        first = int(self.table.header.get("FIRSTPIX", 0))
        is_listed = self.has_index or self.table.header.get("LASTPIX") == first + count - 1
        if count == npix and not self.has_index:
            return None
        if count > npix or not is_listed:
            raise InputError(
                f"{name} has {count} values, but nside {nside} has {npix} pixels. Check its NSIDE and that no pixel is "
                "repeated, or copy it again."
            )
        pixels = self.table.data.field(0).ravel().astype(np.int64) if self.has_index else first + np.arange(count)
        if not pixels.size or pixels.min() < 0 or pixels.max() >= npix or len(pixels) != count:
            raise InputError(f"{name} lists pixels that nside {nside} does not have. Check its NSIDE.")
        in_order = np.sort(pixels)
        repeated = in_order[1:][in_order[1:] == in_order[:-1]]
        if repeated.size:
            raise InputError(f"{name} lists the pixel {repeated[0]} more than once. Give each pixel one row.")
        return pixels

    def _columns(self, numbers: Sequence[int]) -> tuple[list[Array], Array | None]:
        """Some columns with their nulls masked, and the pixels that they hold."""
        places = [number + self.has_index for number in numbers]
        pixels = self._pixels(self._size(places[0]))
        columns = [column_values(self.table, place) for place in places]
        if any(column.dtype.kind not in "biuf" or column.size != columns[0].size for column in columns):
            raise InputError(
                f"{self.header.name} has a column that does not hold a number a pixel. Choose another with 'column'."
            )
        return [without_nulls(column, bad_data(self.cards)) for column in columns], pixels

    def read(self, numbers: Sequence[int], pixels: Header, dtype: Any) -> Array:
        columns, listed = self._columns(numbers)
        return as_rows(columns, self.header, dtype, listed)

    def sparse(self, number: int) -> ListedPixels:
        (column,), pixels = self._columns([number])
        assert pixels is not None
        if not self.header.nested:
            pixels = ducc0.healpix.Healpix_Base(self.header.nside, "RING").ring2nest(pixels)
        order = np.argsort(pixels)
        return ListedPixels(self.header.nside, pixels[order], with_nans(column, np.float32)[order])
