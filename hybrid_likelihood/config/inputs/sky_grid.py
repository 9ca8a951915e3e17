"""The resolution and the coordinates that all the maps of a survey share."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...io.map_file import Chooser, Header, Loaded, read_header, read_map
from ...io.sources import path_of
from .. import schema


def is_planck_like(spec: schema.MapFile) -> bool:
    return isinstance(spec.file, str) and spec.file.lower().replace("-", "_") == "planck_like"


def known_header(spec: schema.MapFile, folder: Path) -> Header | None:
    """The header of a map that exists. A sky map may be made later, since a precompute does not read it."""
    if spec.file is None or (isinstance(spec.file, str) and not path_of(spec.file, folder).exists()):
        return None
    return read_header(spec, folder)


@dataclass(frozen=True)
class SkyGrid:
    nside: int
    frame: str
    frame_is_known: bool  # or else it is Galactic by convention
    folder: Path

    def require_known_frame(self, header: Header) -> None:
        if not self.frame_is_known:
            raise InputError(
                f"{header.name} is in {header.frame} coordinates, and the sky maps do not give theirs. "
                "Add 'coordinates: galactic', 'ecliptic' or 'equatorial' at the top level."
            )

    def check(self, header: Header) -> None:
        """Refuse a map on another grid."""
        if header.nside != self.nside:
            raise InputError(
                f"{header.name} has nside {header.nside}, and the analysis has nside {self.nside}. Bring them to one."
            )
        if header.frame not in (None, self.frame):
            self.require_known_frame(header)
            raise InputError(
                f"{header.name} is in {header.frame} coordinates, and the analysis in {self.frame}. Rotate it."
            )

    def read(self, spec: schema.MapFile, choose: Chooser, dtype: Any = None) -> Loaded:
        if spec.file is None:
            raise InputError("it has no file. Add one.")
        loaded = read_map(spec, self.folder, choose, dtype)
        self.check(loaded.header)
        return loaded


def find_grid(
    maps: Sequence[schema.Observed],
    others: Sequence[schema.MapFile],
    nside: int | None,
    frame: str | None,
    folder: Path,
) -> SkyGrid:
    """The grid that the settings state, or else that of the sky maps, or else that of the first other map."""
    headers = [header for spec in maps if (header := known_header(spec, folder))]
    stated = [frame, *(spec.coordinates for spec in maps), *(header.frame for header in headers)]
    if not headers:
        fallback = [read_header(spec, folder) for spec in others if spec.file is not None and not is_planck_like(spec)]
        nside = nside or next((header.nside for header in fallback), None)
        if all(spec.file is None for spec in maps):
            stated += [header.frame for header in fallback]
    if not (nside := nside or next((header.nside for header in headers), None)):
        for spec in maps:
            if spec.file is not None:
                read_header(spec, folder)  # reports the missing file
        raise InputError("nside is missing, and no file gives it. Add it.")
    found = next((name for name in stated if name), None)
    grid = SkyGrid(nside, found or "galactic", found is not None, folder)
    for header in headers:
        grid.check(header)
    return grid


@dataclass(frozen=True, eq=False)
class MapSet:
    """The maps of one resolution as the settings give them, each under its key."""

    entries: dict[str, schema.Observed]
    grid: SkyGrid

    @classmethod
    def of(
        cls, entries: dict[str, Any], masks: Sequence[Any], nside: int | None, frame: str | None, folder: Path
    ) -> "MapSet":
        """With the grid that the settings, the maps, their noise or the masks give."""
        noises = [n for e in entries.values() if e.noise for n in (e.noise.temperature, e.noise.polarisation) if n]
        others = [spec for n in noises for spec in (n.variance, n.hits) if spec]
        others += [spec for mask in masks for spec in (mask.temperature, mask.polarisation) if spec]
        return cls(entries, find_grid(list(entries.values()), others, nside, frame, folder))
