"""The resolution and the coordinates that all the maps of a survey share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...galaxies.binning import PixelSums
from ...io.maps.healsparse_file import HEALSPARSE
from ...io.maps.map_columns import Wanted
from ...io.maps.map_file import Header, Loaded, choose_columns, read_columns, read_header, sources_of
from ...io.sources import path_of
from ...remarks import understood
from ...spectra.tracers import CMB, Tracer
from ...sphere.pixels.car import Lattice, car
from ...sphere.pixels.grids import PixelGrid, healpix
from ...sphere.pixels.resample import resample
from ...sphere.stokes import Stokes
from .. import schema
from ..sections import Split


def is_planck_like(spec: schema.MapFile) -> bool:
    return isinstance(spec.file, str) and spec.file.lower().replace("-", "_") == "planck_like"


def known_header(spec: schema.MapFile, folder: Path) -> Header | None:
    """The header of a map that exists. A sky map may be made later, since a precompute does not read it."""
    if spec.file is None or any(isinstance(one, str) and not path_of(one, folder).exists() for one in sources_of(spec)):
        return None
    return read_header(spec, folder)


@dataclass(frozen=True)
class SkyGrid:
    nside: int
    frame: str
    frame_is_known: bool  # or else it is Galactic by convention
    folder: Path
    finest: int  # the largest nside of the sky maps' own files
    lattice: Lattice | None = None  # of CAR maps

    @property
    def pixels(self) -> PixelGrid:
        return healpix(self.nside) if self.lattice is None else car(self.lattice)

    def require_healpix(self, what: str) -> None:
        if self.lattice is not None:
            raise InputError(f"{what} is for HEALPix maps, and these are {self.lattice}. Remove it.")

    def resampled(self, maps: Array, nside: int | None = None) -> Array:
        """Maps that were read, (n, npix), averaged or copied into the grid's pixels or into others."""
        return resample(maps, nside or self.nside) if self.lattice is None else maps

    def fits(self, header: Header) -> bool:
        """Whether a map's pixels are of the grid's kind, and for CAR are some of the same."""
        if header.lattice is None or self.lattice is None:
            return header.lattice is self.lattice
        return self.lattice.within(header.lattice) is not None

    def nests_with(self, header: Header, nside: int) -> bool:
        """Whether a map's pixels and this grid's at some nside share their borders, the larger with the smaller."""
        if header.frame not in (None, self.frame) or not self.fits(header):
            return False
        return max(header.nside, nside) % min(header.nside, nside) == 0

    def aligned(self, values: Array, header: Header, fill: float = np.nan) -> Array:
        """Rows of another cut-out of the grid's CAR pixels, in the grid's. Those that it lacks get `fill`."""
        if self.lattice is None or header.lattice is None or self.lattice.is_same(header.lattice):
            return values
        places = self.lattice.within(header.lattice)
        assert places is not None
        out = values.reshape(-1, header.lattice.ny, header.lattice.nx)[:, places[0][:, None], places[1]]
        out[:, places[0] < 0] = out[:, :, places[1] < 0] = fill
        return out.reshape(len(out), -1)

    def require_known_frame(self, header: Header) -> None:
        if not self.frame_is_known:
            raise InputError(
                f"{header.name} is in {header.frame} coordinates, and the sky maps do not give theirs. "
                "Add 'coordinates: galactic', 'ecliptic' or 'equatorial' at the top level."
            )

    def require_stated_frame(self, header: Header) -> None:
        """Refuse to take a HealSparse map for Galactic or ecliptic. The format has no card for it."""
        is_other_frame = self.frame_is_known and self.frame != "equatorial"
        if header.sparse_format == HEALSPARSE and header.frame is None and is_other_frame:
            raise InputError(
                f"{header.name} does not give its coordinates. HealSparse maps are usually equatorial, and the "
                f"analysis is {self.frame}. Add them, as in {{file: ..., coordinates: equatorial}}."
            )

    def check(self, header: Header) -> None:
        """Refuse a map in other coordinates, or whose pixels do not nest with these."""
        header.require_whole_sky()
        self.require_stated_frame(header)
        if not self.fits(header):
            raise InputError(
                f"{header.name} has {header.pixels.describe()}, which are not those of the analysis "
                f"({self.pixels.describe()}). Only a mask may differ: give it on the maps' own pixels."
            )
        if max(header.nside, self.nside) % min(header.nside, self.nside):
            raise InputError(
                f"{header.name} has nside {header.nside}, and the analysis has nside {self.nside}. Neither divides "
                "the other: bring them to one."
            )
        if header.frame not in (None, self.frame):
            self.require_known_frame(header)
            raise InputError(
                f"{header.name} is in {header.frame} coordinates, and the analysis in {self.frame}. Rotate it."
            )

    def require_as_fine(self, header: Header) -> None:
        if header.nside < self.nside:
            raise InputError(
                f"{header.name} has nside {header.nside}, and the analysis has nside {self.nside}. Lower 'nside', or "
                "give a finer map."
            )

    def read(self, spec: schema.MapFile, wanted: Wanted, dtype: Any = None) -> Loaded:
        """A map at its own resolution, or a_lm on the grid's pixels."""
        if spec.file is None:
            raise InputError("it has no file. Add one.")
        header = read_header(spec, self.folder).on_pixels(self.nside, self.lattice)
        self.check(header)
        loaded = read_columns(spec, self.folder, header, choose_columns(spec, header, wanted), dtype)
        understood(str(loaded))
        return replace(loaded, values=self.aligned(loaded.values, loaded.header))


def _leading_header(headers: Sequence[Header], other_headers: Sequence[Header], nside: int | None) -> Header | None:
    """The file whose pixels the analysis takes: a sky map's, or else those that hold its a_lm, or else another map's.

    None if the settings give an nside and no sky map has pixels. A sparse mask is too fine to lead.
    """
    pixelised = [header for header in headers if header.alm_lmax is None]
    sizes = {header.nside: header.name for header in pixelised}
    if not nside and len(sizes) > 1 and not any(header.lattice for header in pixelised):
        sides = ", and ".join(f"{name} has nside {size}" for size, name in sizes.items())
        raise InputError(f"{sides}. Add 'nside: {min(sizes)}' to average the finer maps down.")
    if pixelised:
        return pixelised[0]
    if nside:
        return None
    if headers:
        return max(headers, key=lambda header: header.nside)
    return next((header for header in other_headers if not header.sparse_format), None)


def _find_grid(
    headers: Sequence[Header],
    maps: Sequence[schema.Observed],
    others: Sequence[schema.MapFile],
    nside: int | None,
    frame: str | None,
    folder: Path,
) -> SkyGrid:
    """The grid that the settings state, or else that of the sky maps, or else that of the first other map."""
    frames = [frame, *(spec.coordinates for spec in maps), *(header.frame for header in headers)]
    other_headers = []
    if not headers:
        files = [spec for spec in others if spec.file is not None and not is_planck_like(spec)]
        other_headers = [read_header(spec, folder) for spec in files]
        if all(spec.file is None for spec in maps):
            frames += [header.frame for header in other_headers]
    first = _leading_header(headers, other_headers, nside)
    lattice = first.lattice if first else None
    if nside and first and lattice:
        raise InputError(f"nside is {nside}, and {first.name} is a CAR map, which keeps its own pixels. Remove it.")
    nside = nside or (first.nside if first else None)
    if not nside:
        for spec in maps:
            if spec.file is not None:
                read_header(spec, folder)  # reports the missing file
        raise InputError("nside is missing, and no file gives it. Add it.")
    headers = [header.on_pixels(nside, lattice) for header in headers]
    frame = next(filter(None, frames), None)
    finest = max([nside, *(header.nside for header in headers)])
    grid = SkyGrid(nside, frame or "galactic", frame is not None, folder, finest, lattice)
    for header in headers:
        if grid.fits(header):
            grid.require_as_fine(header)
        grid.check(header)
    return grid


@dataclass(frozen=True, eq=False)
class MapEntry:
    """One map as the settings give it."""

    spec: schema.Observed
    header: Header | None  # if its file exists
    grid: SkyGrid
    masks: Sequence[Split[schema.Mask]]  # the factors of its mask
    sums: PixelSums | None = None  # if it was binned from a catalogue

    @property
    def tracer(self) -> str:
        return getattr(self.spec, "tracer", CMB)

    def stokes(self, cmb: Stokes) -> Stokes:
        return Tracer(self.tracer).stokes(cmb)

    @property
    def nside(self) -> int:
        """That of its own pixels, which are averaged into the grid's if they are finer."""
        return self.header.nside if self.header else self.grid.nside

    @property
    def own_grid(self) -> SkyGrid:
        return replace(self.grid, nside=self.nside, finest=self.nside)

    @property
    def band_limit(self) -> int | None:
        """For a map that is given as a_lm, the multipole at which its signal and its noise end."""
        return self.header.band_limit if self.header else None


def _entry(key: str, spec: Any, header: Header | None, grid: SkyGrid, masks: Sequence[Any]) -> MapEntry:
    """a_lm are evaluated at the centres of the grid's pixels, so they have no pixel window unless the user says so."""
    if header is None or header.alm_lmax is None:
        return MapEntry(spec, header, grid, masks)
    if getattr(spec, "tracer", CMB) == "counts":
        raise InputError(
            f"{key}: tracer is counts, and {header.name} holds a_lm, which have no pixels to count in. Give the a_lm "
            "of the overdensity, with 'tracer: density' and its noise."
        )
    if "pixel_window" not in spec.model_fields_set:
        spec = spec.model_copy(update={"pixel_window": False})
    return MapEntry(spec, header.on_pixels(grid.nside, grid.lattice), grid, masks)


@dataclass(frozen=True, eq=False)
class MapSet:
    """The maps of one resolution, each under its key."""

    entries: dict[str, MapEntry]
    grid: SkyGrid

    @classmethod
    def of(
        cls, specs: dict[str, Any], masks: Sequence[Sequence[Any]], nside: int | None, frame: str | None, folder: Path
    ) -> "MapSet":
        """With the grid that the settings, the maps, their noise or the masks give. `masks` has each map's."""
        noises = [n for e in specs.values() if e.noise for n in (e.noise.temperature, e.noise.polarisation) if n]
        others = [spec for n in noises for spec in (n.by_pixel, n.hits) if spec]
        others += [spec for e in specs.values() for key in ("selection", "weight") if (spec := getattr(e, key, None))]
        others += [spec for own in masks for mask in own for spec in (mask.temperature, mask.polarisation) if spec]
        headers = [known_header(spec, folder) for spec in specs.values()]
        grid = _find_grid([one for one in headers if one], list(specs.values()), others, nside, frame, folder)
        both = zip(specs.items(), headers, masks, strict=True)
        return cls({key: _entry(key, spec, header, grid, factors) for (key, spec), header, factors in both}, grid)
