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
from ..units import IN_GHZ

MOST_NSIDE = 8192  # of a map that is held for the whole sky
_MOST_SPARSE_NSIDE = 2**29  # HEALPix's own limit
_MOST_BARE_GHZ = 1e4  # a larger frequency with no unit is not in GHz


@dataclass(frozen=True)
class Column:
    """One map of a file: a column of a table, a plane of an image, or a row of an array."""

    file: str
    number: int  # in its file
    name: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Header:
    """What is known of a map without its values."""

    name: str  # the paths of its files, or "the array"
    nside: int  # for a CAR map, that of the HEALPix pixels that hold the same multipoles
    columns: tuple[Column, ...]
    frame: str | None = None  # "galactic", "equatorial" or "ecliptic"
    convention: str | None = None  # of the sign of U: "cosmo" or "iau"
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
        ordering = "NESTED" if self.nested else "RING"
        pixels = self.lattice or f"nside {self.nside}, {self.sparse_format or ordering}"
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


def _card(cards: Mapping[str, Any], *keys: str) -> str:
    """The text of the first of these cards that a header has, in lower case. It is empty if there is none."""
    for key in keys:
        if key in cards:
            return str(cards[key]).strip().lower()
    return ""


def _agreed(key: str, stated: str | None, in_header: str | None, name: str) -> str | None:
    """The value that the setting `key` or the header gives. The two must not differ."""
    if stated and in_header and stated != in_header:
        raise InputError(
            f"{key} is {stated}, but the header of {name} says {in_header}. Remove the key, or mend the header."
        )
    return stated or in_header


def _ordering(spec: MapSource, cards: Mapping[str, Any], name: str) -> str | None:
    """Either "ring" or "nested". Only an array, which has no cards, may leave it unsaid."""
    word = _card(cards, "ORDERING")
    in_header = {"ring": "ring", "nest": "nested"}.get(word[:4])
    if in_header is None and cards.get("NEST") in (0, 1):  # as redMaPPer writes it
        in_header = "nested" if cards["NEST"] else "ring"
    ordering = _agreed("ordering", spec.ordering, in_header, name)
    if cards and ordering is None:
        raise InputError(f"{name} has no ORDERING of RING or NESTED in its header. Add 'ordering: ring' or 'nested'.")
    return ordering


def _convention(spec: MapSource, cards: Mapping[str, Any], name: str) -> str | None:
    """The sign of U: "cosmo", "iau" or None."""
    word = _card(cards, "POLCCONV", "POLCONV")
    if word not in ("", "cosmo", "iau", "unknown") and not spec.polarisation_convention:
        raise InputError(f"{name} has POLCCONV = '{word}'. Add 'polarisation_convention: cosmo' or 'iau'.")
    in_header = word if word in ("cosmo", "iau") else None
    return _agreed("polarisation_convention", spec.polarisation_convention, in_header, name)


def _frame(spec: MapSource, cards: Mapping[str, Any], name: str) -> str | None:
    in_header = frame_name(str(cards.get("COORDSYS", ""))) or frame_name(str(cards.get("SKYCOORD", "")))
    return _agreed("coordinates", spec.coordinates, in_header, name)


def _frequency_ghz(cards: Mapping[str, Any]) -> float | None:
    """The frequency in a card such as FREQ = '143' or '94 GHz'. A bare number is in GHz, as Planck's are."""
    text = _card(cards, "FREQ", "FREQUENC")
    match = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?) *([kmgt]?hz)?", text)
    if match is None:
        return None
    frequency = float(match[1]) * IN_GHZ[match[2] or "ghz"]
    return frequency if 0 < frequency < _MOST_BARE_GHZ else None


def make_header(
    spec: MapSource, columns: Sequence[Column], nside: int, cards: Mapping[str, Any], *, is_file: bool = True
) -> Header:
    """The header of one file or array. The settings may add to its cards, but not contradict them."""
    name = columns[0].file
    if not 1 <= nside <= _MOST_SPARSE_NSIDE:
        raise InputError(f"{name} has nside {nside}, which HEALPix does not allow. Check its NSIDE.")
    is_nested = _ordering(spec, cards, name) == "nested"
    is_power_of_2 = nside & (nside - 1) == 0
    if is_nested and not is_power_of_2:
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


def _common_value(values_by_file: Mapping[str, Any], what: str) -> Any:
    """The value on which all the files that state one agree, or None if none does."""
    files_by_value = {value: file for file, value in values_by_file.items() if value}
    if len(files_by_value) > 1:
        sides = " and ".join(f"{value} in {file}" for value, file in files_by_value.items())
        raise InputError(f"the files differ in their {what}: {sides}. Bring them to one.")
    return next(iter(files_by_value), None)


def joined_header(spec: MapSource, headers: Sequence[Header]) -> Header:
    """The header of a map whose columns are in several files, which must have the same pixels."""
    files_of_alm = [header.name for header in headers if header.alm_lmax is not None]
    if files_of_alm:
        raise InputError(f"{files_of_alm[0]} holds a_lm, and is one of several files. Put T, E and B in one file.")
    if len({header.name for header in headers}) < len(headers):
        raise InputError(f"file is {spec.file}, which names one file twice. Give each once.")
    if len({header.lattice for header in headers}) > 1:
        raise InputError(f"the files {spec.file} differ in their pixels. Bring them to the same.")

    frequencies = {header.frequency_ghz for header in headers} - {None}
    return replace(
        headers[0],
        name=", ".join(header.name for header in headers),
        columns=tuple(column for header in headers for column in header.columns),
        nside=_common_value({header.name: header.nside for header in headers}, "nside"),
        frame=_common_value({header.name: header.frame for header in headers}, "coordinates"),
        convention=_common_value({header.name: header.convention for header in headers}, "sign of U"),
        frequency_ghz=frequencies.pop() if len(frequencies) == 1 else None,
        sparse_format=None,  # joined columns are held for the whole sky
    )
