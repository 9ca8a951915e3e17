"""Footprints as multi-order coverage maps (MOCs), read by mocpy."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import InputError
from ...sphere.pixels.sparse import PixelRanges
from ..gzipped_fits import unpacked
from ..sources import MapSource
from .map_header import Column, Header, make_header
from .map_values import sparse_as_rows

_DEEPEST_ORDER = 29  # log2 of the nside at which mocpy gives ranges of pixels


def is_moc(cards: Mapping[str, Any]) -> bool:
    return str(cards.get("ORDERING", "")).strip().upper() in ("NUNIQ", "RANGE", "RANGE29")


def _read_ranges(path: Path) -> PixelRanges:
    try:
        from mocpy import MOC
    except ImportError:
        raise InputError(f"{path} is a MOC, which needs mocpy. Run: pip install 'hybrid-likelihood[moc]'") from None
    try:
        with unpacked(path) as plain_path:
            moc = MOC.load(plain_path, "fits")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is not a MOC of the sky that mocpy can read ({error}). Write it again.") from None
    order = int(moc.max_order)
    deepest_ranges = moc.to_depth29_ranges.reshape(-1, 2).astype(int)
    deepest_pixels_in_one = 4 ** (_DEEPEST_ORDER - order)
    starts, stops = deepest_ranges.T // deepest_pixels_in_one
    return PixelRanges(2**order, starts, stops)


class MocFile:
    """A map of one column, which is 1 inside the MOC and 0 outside. The standard has it equatorial."""

    def __init__(self, spec: MapSource, table: Any, cards: Mapping[str, Any], path: Path) -> None:
        if cards["TFIELDS"] > 1:
            raise InputError(
                f"{path} is a multi-order map of {cards['TFIELDS']} columns, and a MOC has one. Give a MOC, or a "
                "HEALPix map of one nside."
            )
        # mocpy takes a truncated file for a smaller MOC, whereas astropy fails on its data.
        if not len(table.data):
            raise InputError(f"{path} is an empty MOC. Give the footprint to keep.")
        self._ranges = _read_ranges(path)
        cards = {"COORDSYS": "C", **cards, "ORDERING": "nested"}
        header = make_header(spec, [Column(str(path), 0)], self._ranges.nside, cards)
        self.header = replace(header, sparse_format="MOC")

    def sparse(self, number: int) -> PixelRanges:
        return self._ranges

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        return sparse_as_rows([self._ranges] * len(numbers), self.header, dtype)
