"""Maps that are given as a_lm, in the FITS tables that healpy.write_alm and HEALPix write."""

import re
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

_MAPS = {1: "T", 2: "QU", 3: "TQU"}  # that so many extensions give: T; E and B; or T, E and B


def is_alm(table: Any) -> bool:
    """Whether a table's first columns are the index l^2 + l + m + 1, the real part and the imaginary part."""
    return bool(re.fullmatch(r"index.*\n.*real.*\n.*imag.*", "\n".join(table.columns.names[:3]), re.I))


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
    expected = np.sum(np.minimum(np.arange(2, ell.max() + 1), m.max()) + 1)
    if np.count_nonzero(ell >= 2) != expected or not np.diff(np.sort(index)).all():
        raise InputError(
            f"{path} lacks or repeats some of the a_lm up to l = {ell.max()} and m = {m.max()}. Write them with "
            "healpy.write_alm."
        )
    return ell, m


class AlmFile:
    """A file whose columns are the maps that its a_lm give, at the least power of 2 in nside that holds them all."""

    def __init__(self, spec: MapSource, tables: Sequence[Any], cards: Mapping[str, Any], path: Path) -> None:
        self.path = path
        self.tables = [table for table in tables if is_alm(table)]
        if len(self.tables) not in _MAPS:
            raise InputError(f"{path} has {len(self.tables)} extensions of a_lm. Choose one with 'hdu'.")
        if spec.ordering:
            raise InputError(f"ordering is {spec.ordering}, and {path} holds a_lm, which have no pixels. Remove it.")
        lmaxes = {int(_multipoles(table, path)[0].max()) for table in self.tables}
        if len(lmaxes) > 1:
            raise InputError(f"{path} has a_lm that end at each of l = {sorted(lmaxes)}. Choose one with 'hdu'.")
        lmax = lmaxes.pop()
        self.maps = _MAPS[len(self.tables)]
        units = [str(table.columns[1].unit or cards.get("BUNIT", "")) for table in self.tables]
        columns = [Column(str(path), number, name, units[number]) for number, name in enumerate(self.maps)]
        cards = {**cards, "ORDERING": "ring"}
        if "U" in self.maps:
            cards = {**cards, "POLCCONV": "cosmo"}  # E and B are the same in either convention
        nside = min(2 ** (lmax // 3).bit_length(), MOST_NSIDE)
        self.header = replace(make_header(spec, columns, nside, cards), alm_lmax=lmax)

    def _alm(self, number: int, lmax: int) -> Array:
        """One extension's a_lm to `lmax`, in healpy's order."""
        table = self.tables[number]
        ell, m = _multipoles(table, self.path)
        values = np.ravel(table.data.field(1) + 1j * table.data.field(2))
        is_good = np.abs(values) < LARGEST_VALUE
        bad = ell[~is_good & (ell >= 2) & (ell <= lmax)]  # lensing maps may have no monopole or dipole
        if bad.size:
            raise InputError(f"{self.path} has {bad.size} a_lm that are NaN or huge, from l = {bad.min()}. Mend them.")
        if m.max() < lmax:
            warn(f"{self.path} has a_lm only to m = {m.max()}. Those of higher m, to l = {lmax}, are taken as zero.")
        kept = is_good & (ell <= lmax)
        places = m * (2 * lmax + 1 - m) // 2 + ell
        alm = np.zeros(harmonic.size(lmax), complex)
        alm[places[kept]] = values[kept]
        return alm

    def read(self, numbers: Sequence[int], pixels: Header, dtype: Any) -> Array:
        """The values at the centres of the pixels, and so with no pixel window."""
        assert pixels.band_limit is not None
        maps: dict[int, Array] = {}
        for spin, letters in ((0, "T"), (2, "QU")):
            field = [number for number, name in enumerate(self.maps) if name in letters]
            if set(field) & set(numbers):
                alm = np.array([self._alm(number, pixels.band_limit) for number in field])
                maps.update(zip(field, pixels.pixels.synthesis(alm, spin), strict=True))
        return np.array([maps[number] for number in numbers], dtype)
