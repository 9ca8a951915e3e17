"""What is known of a map without its values, from its file's cards and from the settings."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...sphere.frames import frame_name
from ...sphere.pixels.car import Lattice, car
from ...sphere.pixels.grids import PixelGrid, healpix
from ..sources import MapSource

MOST_NSIDE = 8192  # of a map that is held for the whole sky
_MOST_SPARSE_NSIDE = 2**29  # HEALPix's own limit
_IN_GHZ = {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1.0, "thz": 1e3}
_MOST_BARE_GHZ = 1e4  # a larger frequency with no unit is not in GHz


@dataclass(frozen=True)
class Column:
    file: str
    number: int  # in its file
    name: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Header:
    """What is known of a map without its values."""

    name: str
    nside: int
    columns: tuple[Column, ...]
    frame: str | None = None
    convention: str | None = None
    nested: bool = False
    is_file: bool = False
    lattice: Lattice | None = None  # of a CAR map
    frequency_ghz: float | None = None  # if a card states it
    sparse_format: str | None = None  # the name of a format that is averaged without being held for the whole sky
    alm_lmax: int | None = None  # if the file holds a_lm, which can be evaluated on any pixels

    @property
    def pixels(self) -> PixelGrid:
        return healpix(self.nside) if self.lattice is None else car(self.lattice)

    @property
    def band_limit(self) -> int | None:
        """For a_lm, the last multipole of their map. Those that its pixels cannot hold are left out."""
        return None if self.alm_lmax is None else min(self.alm_lmax, 3 * self.nside - 1)

    def describe(self, columns: Sequence[Column], kinds: Sequence[str]) -> str:
        """How some of its columns were read, as `check` shows it."""
        layout = self.sparse_format or ("NESTED" if self.nested else "RING")
        pixels = self.lattice or f"nside {self.nside}, {layout}"
        if self.alm_lmax is not None:
            pixels = f"a_lm to l = {self.alm_lmax}, evaluated to l = {self.band_limit} on {pixels}"
        files = ", ".join(dict.fromkeys(Path(column.file).name for column in columns))
        uses = [f"{column.name or column.number} as {kind}" for column, kind in zip(columns, kinds, strict=True)]
        return f"{files}: column {', '.join(uses)}; {pixels}, {self.frame or 'no'} coordinates"

    def on_pixels(self, nside: int, lattice: Lattice | None) -> "Header":
        """The header of a_lm that are to be evaluated on these pixels. Any other map keeps its own."""
        return self if self.alm_lmax is None else replace(self, nside=nside, lattice=lattice)

    def require_whole_sky(self) -> None:
        """Refuse a map that is too fine to be held for the whole sky."""
        if self.lattice is None and self.nside > MOST_NSIDE:
            raise InputError(
                f"{self.name} has nside {self.nside}, and the limit is {MOST_NSIDE}, except for a mask in a sparse "
                "format. Degrade it."
            )


def _agreed(key: str, stated: str | None, in_header: str | None, name: str) -> str | None:
    if stated and in_header and stated != in_header:
        raise InputError(
            f"{key} is {stated}, but the header of {name} says {in_header}. Remove the key, or mend the header."
        )
    return stated or in_header


def _ordering(spec: MapSource, cards: Mapping[str, Any], name: str) -> str | None:
    """ "ring" or "nested". Only an array, which has no cards, may leave it unsaid."""
    word = str(cards.get("ORDERING", "")).strip().lower()
    in_header = {"ring": "ring", "nest": "nested"}.get(word[:4])
    if in_header is None and cards.get("NEST") in (0, 1):  # as redMaPPer writes it
        in_header = "nested" if cards["NEST"] else "ring"
    ordering = _agreed("ordering", spec.ordering, in_header, name)
    if cards and ordering is None:
        raise InputError(f"{name} has no ORDERING of RING or NESTED in its header. Add 'ordering: ring' or 'nested'.")
    return ordering


def _convention(spec: MapSource, cards: Mapping[str, Any], name: str) -> str | None:
    """The sign of U: "cosmo", "iau" or None."""
    word = str(cards.get("POLCCONV", cards.get("POLCONV", ""))).strip().lower()
    if word not in ("", "cosmo", "iau", "unknown") and not spec.polarisation_convention:
        raise InputError(f"{name} has POLCCONV = '{word}'. Add 'polarisation_convention: cosmo' or 'iau'.")
    in_header = word if word in ("cosmo", "iau") else None
    return _agreed("polarisation_convention", spec.polarisation_convention, in_header, name)


def _frame(spec: MapSource, cards: Mapping[str, Any], name: str) -> str | None:
    in_header = frame_name(str(cards.get("COORDSYS", ""))) or frame_name(str(cards.get("SKYCOORD", "")))
    return _agreed("coordinates", spec.coordinates, in_header, name)


def _frequency_ghz(cards: Mapping[str, Any]) -> float | None:
    """The frequency in a card such as FREQ = '143' or '94 GHz'. A bare number is in GHz, as Planck's are."""
    text = str(cards.get("FREQ", cards.get("FREQUENC", ""))).strip().lower()
    match = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?) *([kmgt]?hz)?", text)
    if match is None:
        return None
    frequency = float(match[1]) * _IN_GHZ[match[2] or "ghz"]
    return frequency if 0 < frequency < _MOST_BARE_GHZ else None


def make_header(
    spec: MapSource, columns: Sequence[Column], nside: int, cards: Mapping[str, Any], *, is_file: bool = True
) -> Header:
    """The header of one file or array. The settings may add to its cards, but not contradict them."""
    name = columns[0].file
    if not 1 <= nside <= _MOST_SPARSE_NSIDE:
        raise InputError(f"{name} has nside {nside}, which HEALPix does not allow. Check its NSIDE.")
    is_nested = _ordering(spec, cards, name) == "nested"
    if is_nested and nside & (nside - 1):
        raise InputError(f"{name} is NESTED with nside {nside}, which is not a power of 2. Check its ordering.")
    return Header(
        name,
        nside,
        tuple(columns),
        convention=_convention(spec, cards, name),
        frame=_frame(spec, cards, name),
        nested=is_nested,
        is_file=is_file,
        frequency_ghz=_frequency_ghz(cards),
    )
