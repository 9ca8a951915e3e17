"""Maps that are given as a_lm, in the FITS tables that healpy.write_alm and HEALPix write."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...remarks import warn
from ...sphere import alm as harmonic
from ...sphere.pixels.values import LARGEST_VALUE
from ..sources import MapSource
from .map_header import MOST_NSIDE, Column, Header, make_header

# The maps that a file gives, by how many extensions of a_lm it has: T; E and B; or T, E and B.
_MAPS = {1: "T", 2: "QU", 3: "TQU"}


def is_alm(table: Any) -> bool:
    """Whether a table's first columns are the index l^2 + l + m + 1, the real part and the imaginary part."""
    names = [name.lower() for name in table.columns.names]
    return len(names) >= 3 and names[0].startswith("index") and "real" in names[1] and "imag" in names[2]


def _multipoles(table: Any, path: Path) -> tuple[Array, Array]:
    """The l and m of each row. All must be there from l = 2, up to some lmax and mmax."""
    index = np.asarray(table.data.field(0), np.int64).ravel() - 1
    ell = np.sqrt(index.clip(0)).astype(int)
    m = index - ell * (ell + 1)
    if not index.size or m.min() < 0 or ell.max() > 3 * MOST_NSIDE:
        raise InputError(
            f"{path} holds a_lm whose index is not l^2 + l + m + 1, with m from 0 and l up to {3 * MOST_NSIDE}. Write "
            "them with healpy.write_alm."
        )
    orders_by_ell = np.minimum(np.arange(2, ell.max() + 1), m.max()) + 1
    has_right_count = np.count_nonzero(ell >= 2) == orders_by_ell.sum()
    has_repeats = (np.diff(np.sort(index)) == 0).any()
    if has_repeats or not has_right_count:
        raise InputError(
            f"{path} lacks or repeats some of the a_lm up to l = {ell.max()} and m = {m.max()}. Write them with "
            "healpy.write_alm."
        )
    return ell, m


class AlmFile:
    """A file whose columns are the maps that its a_lm give, at the least power of 2 in nside that holds them all."""

    def __init__(self, spec: MapSource, tables: Sequence[Any], cards: Mapping[str, Any], path: Path) -> None:
        self._path = path
        self._tables = [table for table in tables if is_alm(table)]
        if len(self._tables) not in _MAPS:
            raise InputError(f"{path} has {len(self._tables)} extensions of a_lm. Choose one with 'hdu'.")
        if spec.ordering:
            raise InputError(f"ordering is {spec.ordering}, and {path} holds a_lm, which have no pixels. Remove it.")
        lmaxes = {int(_multipoles(table, path)[0].max()) for table in self._tables}
        if len(lmaxes) > 1:
            raise InputError(f"{path} has a_lm that end at each of l = {sorted(lmaxes)}. Choose one with 'hdu'.")
        lmax = lmaxes.pop()
        self._map_names = _MAPS[len(self._tables)]
        units = [str(table.columns[1].unit or cards.get("BUNIT", "")) for table in self._tables]
        columns = [Column(str(path), number, name, units[number]) for number, name in enumerate(self._map_names)]
        cards = {**cards, "ORDERING": "ring"}
        if "U" in self._map_names:
            cards = {**cards, "POLCCONV": "cosmo"}  # E and B are the same in either convention
        least_nside = 2 ** (lmax // 3).bit_length()  # the first power of 2 with lmax < 3 nside
        nside = min(least_nside, MOST_NSIDE)
        self.header = replace(make_header(spec, columns, nside, cards), alm_lmax=lmax)

    def _alm(self, number: int, lmax: int) -> Array:
        """One extension's a_lm to `lmax`, in healpy's order."""
        table = self._tables[number]
        ell, m = _multipoles(table, self._path)
        values = np.ravel(table.data.field(1) + 1j * table.data.field(2))
        is_good = np.abs(values) < LARGEST_VALUE
        bad_ell = ell[~is_good & (ell >= 2) & (ell <= lmax)]  # lensing maps may have no monopole or dipole
        if bad_ell.size:
            raise InputError(
                f"{self._path} has {bad_ell.size} a_lm that are NaN or huge, from l = {bad_ell.min()}. Mend them."
            )
        if m.max() < lmax:
            warn(f"{self._path} has a_lm only to m = {m.max()}. Those of higher m, to l = {lmax}, are taken as zero.")
        is_kept = is_good & (ell <= lmax)
        places = m * (2 * lmax + 1 - m) // 2 + ell
        alm = np.zeros(harmonic.size(lmax), complex)
        alm[places[is_kept]] = values[is_kept]
        return alm

    def read(self, numbers: Sequence[int], target: Header, dtype: Any) -> Array:
        """The maps at the centres of the target's pixels, and so with no pixel window."""
        assert target.band_limit is not None
        maps: dict[int, Array] = {}
        for spin, letters in ((0, "T"), (2, "QU")):
            rows = [number for number, name in enumerate(self._map_names) if name in letters]
            if set(rows) & set(numbers):
                alm = np.array([self._alm(number, target.band_limit) for number in rows])
                maps.update(zip(rows, target.pixels.synthesis(alm, spin), strict=True))
        return np.array([maps[number] for number in numbers], dtype)
