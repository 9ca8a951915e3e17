"""HealSparse maps in FITS, read by healsparse a few coverage pixels at a time."""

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
_BATCH_BYTES = 2**24  # of coverage pixels that are read together
_CACHED_BYTES = 2**29  # of those that are kept, so that each part of a catalogue does not read the file again
_PIXELS_AT_ONCE = 2**20


def is_healsparse(units: Any) -> bool:
    return len(units) > 1 and str(units[1].header.get("PIXTYPE", "")).strip() == "HEALSPARSE"


@contextmanager
def _library(path: Path) -> Iterator[tuple[Any, str]]:
    """The module healsparse and the name by which it can read a file, with its errors made plain."""
    try:
        import healsparse
    except ImportError:
        raise InputError(
            f"{path} is a HealSparse map, which needs healsparse. Run: pip install 'hybrid-likelihood[healsparse]'"
        ) from None
    try:
        with unpacked(path) as plain:
            yield healsparse, str(plain.absolute())
    except (OSError, RuntimeError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged (healsparse: {error}). Copy it again.") from None


class _SparseColumn:
    """A `SparseMap`: one field of a file's records, or with no `field` its plain values."""

    def __init__(self, path: Path, field: str, nside: int, pixel_bytes: float) -> None:
        self.path, self.field, self.nside = path, field, nside
        with _library(path) as (healsparse, name):
            coverage = healsparse.HealSparseCoverage.read(name)
            covered = np.flatnonzero(coverage.coverage_mask)
        self.block_size = int(coverage.nfine_per_cov)  # the pixels in a coverage pixel
        block_bytes = self.block_size * pixel_bytes
        require_memory(4 * block_bytes, f"Reading {path}", "Write it with a larger nside_coverage.")
        count = max(int(_BATCH_BYTES / block_bytes), 1)
        self.batches = [covered[start : start + count] for start in range(0, len(covered), count)]
        self.batch_of = np.full(len(coverage.coverage_mask), -1)  # for each coverage pixel
        self.batch_of[covered] = np.arange(len(covered)) // count
        cached = max(int(_CACHED_BYTES / ((count + 1) * block_bytes)), 1)  # each comes with a block of sentinels
        self._cached_batch = lru_cache(cached)(self._read_batch)

    def _read_batch(self, number: int) -> Any:
        with _library(self.path) as (healsparse, name):
            return healsparse.HealSparseMap.read(name, pixels=self.batches[number])

    def _values_in(self, batch: Any, pixels: Array) -> Array:
        stored = batch.get_values_pix(pixels)
        is_missing = (stored[batch.primary] if self.field else stored) == batch.sentinel
        return with_nans(np.ma.masked_array(stored[self.field] if self.field else stored, is_missing), float)

    def values(self, pixels: Array) -> Array:
        values = np.full(len(pixels), np.nan)
        numbers = self.batch_of[pixels // self.block_size]
        for number in np.unique(numbers[numbers >= 0]):
            places = np.flatnonzero(numbers == number)
            values[places] = self._values_in(self._cached_batch(number), pixels[places])
        return values

    def _pieces(self, batch: Any) -> Iterator[tuple[Array, Array]]:
        """A batch's rising pixels and their values, a million at a time."""
        blocks = np.flatnonzero(batch.coverage_mask)
        count = len(blocks) * self.block_size
        for start in range(0, count, _PIXELS_AT_ONCE):
            block, within = np.divmod(np.arange(start, min(start + _PIXELS_AT_ONCE, count)), self.block_size)
            pixels = blocks[block] * self.block_size + within
            yield pixels, self._values_in(batch, pixels)

    def averaged(self, nside: int) -> tuple[Averager, Array]:
        parts, extremes = [], []
        for number in range(len(self.batches)):
            batch = self._read_batch(number)
            count_nside = max(nside, batch.nside_coverage)
            # healsparse counts True pixels without unpacking their bits, if each larger pixel holds whole bytes.
            if batch.dtype == bool and not batch.sentinel and self.nside >= 4 * count_nside:
                shares = batch.fracdet_map(count_nside)
                pixels = np.sort(shares.valid_pixels)
                parts.append(Cells(count_nside, pixels, np.tile(shares[pixels], (2, 1))).coarser(nside))
                extremes.append(extremes_of(np.ones(pixels.size)))
            else:
                for pixels, values in self._pieces(batch):
                    parts.append(Cells.of_mask(self.nside, pixels, values).coarser(nside))
                    extremes.append(extremes_of(values))
        return Cells.joined(nside, parts).at, extremes_of(np.concatenate([[0], *extremes]))


class HealSparseFile:
    """A map of one column, or of one for each field of its records."""

    def __init__(self, spec: MapSource, units: Any, path: Path) -> None:
        self.path = path
        sparse = units[1]
        cards = {**units[0].header, **sparse.header, "ORDERING": "nested"}
        if cards.get("WIDEMASK"):
            raise InputError(
                f"{path} is a HealSparse wide mask, whose bits are flags. Give a map that is True, or from 0 to 1, "
                "where the sky is kept."
            )
        if sparse.is_image:
            columns = [Column(str(path), 0, "", str(cards.get("BUNIT", "")))]
            self.pixel_bytes = 1 / 8 if cards.get("BITPACK") else abs(cards["BITPIX"]) / 8
        else:
            columns = [Column(str(path), k, column.name, column.unit or "") for k, column in enumerate(sparse.columns)]
            self.pixel_bytes = cards["NAXIS1"]
        self.header = replace(make_header(spec, columns, int(cards["NSIDE"]), cards), sparse_format=HEALSPARSE)

    def sparse(self, number: int) -> _SparseColumn:
        return _SparseColumn(self.path, self.header.columns[number].name, self.header.nside, self.pixel_bytes)

    def read(self, numbers: Sequence[int], pixels: Header, dtype: Any) -> Array:
        return sparse_as_rows([self.sparse(number) for number in numbers], self.header, dtype)
