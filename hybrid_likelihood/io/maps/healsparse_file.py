"""HealSparse maps in FITS, read by healsparse a little at a time.

Such a file holds a block of fine NESTED pixels for each coarse "coverage pixel" that has any. A "batch" is some blocks
that are read together.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...parallel.runtime import require_memory
from ...sphere.pixels.sparse import Averager, Cells, extremes_of
from ..gzipped_fits import unpacked
from ..sources import MapSource
from .map_header import Column, Header, make_header
from .map_values import sparse_as_rows, with_nans

HEALSPARSE = "HealSparse"
_BATCH_BYTES = 2**24  # of the blocks that are read together
_CACHED_BYTES = 2**29  # of the batches that are kept, so that each part of a catalogue does not read the file again
_PIXELS_AT_ONCE = 2**20


def is_healsparse(hdus: Any) -> bool:
    return len(hdus) > 1 and str(hdus[1].header.get("PIXTYPE", "")).strip() == "HEALSPARSE"


@contextmanager
def _library(path: Path) -> Iterator[tuple[Any, str]]:
    """Give the module healsparse and the name by which it can read a file, with its errors made plain."""
    try:
        import healsparse
    except ImportError:
        raise InputError(
            f"{path} is a HealSparse map, which needs healsparse. Run: pip install 'hybrid-likelihood[healsparse]'"
        ) from None
    try:
        with unpacked(path) as plain_path:
            yield healsparse, str(plain_path.absolute())
    except (OSError, RuntimeError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged (healsparse: {error}). Copy it again.") from None


class _SparseColumn:
    """A `SparseMap`: one field of a file's records, or its plain values if `field` is empty."""

    def __init__(self, path: Path, field: str, nside: int, pixel_bytes: float) -> None:
        self.nside = nside
        self._path = path
        self._field = field
        with _library(path) as (healsparse, name):
            coverage = healsparse.HealSparseCoverage.read(name)
            covered_pixels = np.flatnonzero(coverage.coverage_mask)
        self._block_size = int(coverage.nfine_per_cov)
        block_bytes = self._block_size * pixel_bytes
        require_memory(4 * block_bytes, f"Reading {path}", "Write it with a larger nside_coverage.")

        blocks_per_batch = max(int(_BATCH_BYTES / block_bytes), 1)
        starts = range(0, len(covered_pixels), blocks_per_batch)
        self._batches = [covered_pixels[start : start + blocks_per_batch] for start in starts]
        self._batch_numbers = np.full(len(coverage.coverage_mask), -1)  # by coverage pixel, and -1 if it has no block
        self._batch_numbers[covered_pixels] = np.arange(len(covered_pixels)) // blocks_per_batch

        batch_bytes = (blocks_per_batch + 1) * block_bytes  # each batch comes with a block of sentinels
        cache_size = max(int(_CACHED_BYTES / batch_bytes), 1)
        self._cached_batch = lru_cache(cache_size)(self._read_batch)

    def values(self, pixels: Array) -> Array:
        """The values in some NESTED pixels, with NaN where the map has none."""
        values = np.full(len(pixels), np.nan)
        numbers = self._batch_numbers[pixels // self._block_size]
        for number in np.unique(numbers[numbers >= 0]):
            places = np.flatnonzero(numbers == number)
            values[places] = self._values_in(self._cached_batch(number), pixels[places])
        return values

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        """The map as a mask that is averaged down to `nside`, and the extremes of its values."""
        parts = []
        extremes = [np.zeros(1)]  # a pixel with no value counts as 0
        for number in range(len(self._batches)):
            for cells, extremes_in_cells in self._averages_in(self._read_batch(number), nside):
                parts.append(cells)
                extremes.append(extremes_in_cells)
        return Cells.joined(nside, parts).at, extremes_of(np.concatenate(extremes))

    def _read_batch(self, number: int) -> Any:
        with _library(self._path) as (healsparse, name):
            return healsparse.HealSparseMap.read(name, pixels=self._batches[number])

    def _values_in(self, batch: Any, pixels: Array) -> Array:
        stored = batch.get_values_pix(pixels)
        values = stored[self._field] if self._field else stored
        primary_values = stored[batch.primary] if self._field else stored
        return with_nans(np.ma.masked_array(values, primary_values == batch.sentinel), float)

    def _averages_in(self, batch: Any, nside: int) -> Iterator[tuple[Cells, Array]]:
        """Parts of a batch, each averaged down to `nside`, with the extremes of its values."""
        counting_nside = max(nside, batch.nside_coverage)
        # healsparse counts True pixels without unpacking their bits, if each larger pixel holds whole bytes.
        if batch.dtype == bool and not batch.sentinel and self.nside >= 4 * counting_nside:
            true_shares = batch.fracdet_map(counting_nside)
            pixels = np.sort(true_shares.valid_pixels)
            cells = Cells(counting_nside, pixels, np.tile(true_shares[pixels], (2, 1)))
            yield cells.coarser(nside), extremes_of(np.ones(pixels.size))
            return

        coverage_pixels = np.flatnonzero(batch.coverage_mask)
        pixel_count = len(coverage_pixels) * self._block_size
        for start in range(0, pixel_count, _PIXELS_AT_ONCE):
            places = np.arange(start, min(start + _PIXELS_AT_ONCE, pixel_count))
            block, place_in_block = np.divmod(places, self._block_size)
            pixels = coverage_pixels[block] * self._block_size + place_in_block
            values = self._values_in(batch, pixels)
            yield Cells.of_mask(self.nside, pixels, values).coarser(nside), extremes_of(values)


class HealSparseFile:
    """A map of one column, or of one for each field of its records."""

    def __init__(self, spec: MapSource, hdus: Any, path: Path) -> None:
        self._path = path
        map_hdu = hdus[1]
        cards = {**hdus[0].header, **map_hdu.header, "ORDERING": "nested"}
        if cards.get("WIDEMASK"):
            raise InputError(
                f"{path} is a HealSparse wide mask, whose bits are flags. Give a map that is True, or from 0 to 1, "
                "where the sky is kept."
            )
        if map_hdu.is_image:
            columns = [Column(str(path), 0, "", str(cards.get("BUNIT", "")))]
            self._pixel_bytes = 1 / 8 if cards.get("BITPACK") else abs(cards["BITPIX"]) / 8
        else:
            columns = [
                Column(str(path), number, column.name, column.unit or "")
                for number, column in enumerate(map_hdu.columns)
            ]
            self._pixel_bytes = cards["NAXIS1"]
        self.header = replace(make_header(spec, columns, int(cards["NSIDE"]), cards), sparse_format=HEALSPARSE)

    def sparse(self, number: int) -> _SparseColumn:
        return _SparseColumn(self._path, self.header.columns[number].name, self.header.nside, self._pixel_bytes)

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        return sparse_as_rows([self.sparse(number) for number in numbers], self.header, dtype)
