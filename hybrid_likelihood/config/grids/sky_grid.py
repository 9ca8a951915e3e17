"""The pixels and the coordinates in which a map, and every file that goes with it, is read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...galaxies.binning import PixelSums
from ...io.maps.healsparse_file import HEALSPARSE
from ...io.maps.map_columns import WantedColumns
from ...io.maps.map_file import Header, LoadedMap, choose_columns, read_columns, read_header, sources_of
from ...io.sources import path_of
from ...remarks import record_reading
from ...spectra.tracers import CMB, Tracer
from ...sphere.pixels.car import Lattice, car
from ...sphere.pixels.grids import PixelGrid, healpix
from ...sphere.pixels.resample import resample
from ...sphere.stokes import STOKES, Stokes
from .. import schema
from ..schema.tracers import SHEAR_SIGNS
from ..sections import Split


def is_planck_like(spec: schema.MapFile) -> bool:
    """Whether a map of hits names the built-in scan in the place of a file."""
    return isinstance(spec.file, str) and spec.file.lower().replace("-", "_") == "planck_like"


def known_header(spec: schema.MapFile, folder: Path) -> Header | None:
    """The header of a map that exists. A sky map may be made later, since a precompute does not read it."""
    if spec.file is None:
        return None
    names = [source for source in sources_of(spec) if isinstance(source, str)]
    return read_header(spec, folder) if all(path_of(name, folder).exists() for name in names) else None


def _are_nested(first_nside: int, second_nside: int) -> bool:
    return max(first_nside, second_nside) % min(first_nside, second_nside) == 0


@dataclass(frozen=True)
class SkyGrid:
    """The pixels on which one map is analysed, in that map's own coordinates.

    Attributes
    ----------
    frame
        "galactic", "ecliptic" or "equatorial".
    frame_is_known
        False if nothing gives the frame, which is then Galactic by convention.
    folder
        What the settings' paths are relative to.
    finest
        The largest nside among the files of the sky maps that are analysed on these pixels.
    lattice
        The pixels of a CAR map. None for HEALPix.
    """

    nside: int
    frame: str
    frame_is_known: bool
    folder: Path
    finest: int
    lattice: Lattice | None = None

    @property
    def pixels(self) -> PixelGrid:
        return healpix(self.nside) if self.lattice is None else car(self.lattice)

    def require_healpix(self, feature: str) -> None:
        if self.lattice is not None:
            raise InputError(f"{feature} is for HEALPix maps, and these are {self.lattice}. Remove it.")

    def resampled(self, maps: Array, nside: int | None = None) -> Array:
        """Maps that were read, (n, npix), averaged or copied into the grid's pixels or into those of `nside`."""
        return resample(maps, nside or self.nside) if self.lattice is None else maps

    def fits(self, header: Header) -> bool:
        """Whether a file's pixels are of the grid's kind, and for CAR are another cut-out of the same pixels."""
        if header.lattice is None or self.lattice is None:
            return header.lattice is self.lattice
        return self.lattice.within(header.lattice) is not None

    def nests_with(self, header: Header, nside: int) -> bool:
        """Whether a file's pixels and this grid's at some nside share their borders, the larger with the smaller."""
        return header.frame in (None, self.frame) and self.fits(header) and _are_nested(header.nside, nside)

    def aligned(self, values: Array, header: Header, fill: float = np.nan) -> Array:
        """Rows (n, npix) of another cut-out of the grid's CAR pixels, in the grid's. Pixels it lacks get `fill`."""
        if self.lattice is None or header.lattice is None or self.lattice.is_same(header.lattice):
            return values
        places = self.lattice.within(header.lattice)
        assert places is not None
        rows, columns = places
        images = values.reshape(-1, header.lattice.ny, header.lattice.nx)[:, rows[:, None], columns]
        images[:, rows < 0] = fill
        images[:, :, columns < 0] = fill
        return images.reshape(len(images), -1)

    def require_known_frame(self, header: Header) -> None:
        if not self.frame_is_known:
            raise InputError(
                f"{header.name} is in {header.frame} coordinates, and the sky maps do not give theirs. "
                "Add 'coordinates: galactic', 'ecliptic' or 'equatorial' at the top level."
            )

    def require_stated_frame(self, header: Header) -> None:
        """Refuse to take a HealSparse map for Galactic or ecliptic. The format has no card for the frame."""
        is_other_frame = self.frame_is_known and self.frame != "equatorial"
        if header.sparse_format == HEALSPARSE and header.frame is None and is_other_frame:
            raise InputError(
                f"{header.name} does not give its coordinates. HealSparse maps are usually equatorial, and the "
                f"analysis is {self.frame}. Add them, as in {{file: ..., coordinates: equatorial}}."
            )

    def check(self, header: Header) -> None:
        """Refuse a file in other coordinates than its map, or whose pixels do not nest with the map's."""
        header.require_whole_sky()
        self.require_stated_frame(header)
        if not self.fits(header):
            raise InputError(
                f"{header.name} has {header.pixels.describe()}, which are not those of the map that it is for "
                f"({self.pixels.describe()}). Only a mask may differ: give it on that map's own pixels."
            )
        if not _are_nested(header.nside, self.nside):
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
                f"{header.name} has nside {header.nside}, and the analysis has nside {self.nside}. Lower 'nside', at "
                "the top level or in the map's own entry, or give a finer map."
            )

    def read(self, spec: schema.MapFile, wanted: WantedColumns, dtype: Any = None) -> LoadedMap:
        """A map at its own resolution, or a_lm on the grid's pixels."""
        if spec.file is None:
            raise InputError("it has no file. Add one.")
        header = read_header(spec, self.folder).on_pixels(self.nside, self.lattice)
        self.check(header)
        loaded = read_columns(spec, self.folder, header, choose_columns(spec, header, wanted), dtype)
        record_reading(str(loaded))
        return replace(loaded, values=self.aligned(loaded.values, loaded.header))


@dataclass(frozen=True, eq=False)
class MapEntry:
    """One map as the settings give it.

    Attributes
    ----------
    header
        The header of its file, if that exists.
    masks
        The factors of its mask.
    sums
        The sums over its objects, if it was binned from a catalogue.
    """

    spec: schema.Observed
    header: Header | None
    grid: SkyGrid
    masks: Sequence[Split[schema.Mask]]
    sums: PixelSums | None = None

    @property
    def tracer(self) -> str:
        return getattr(self.spec, "tracer", CMB)

    def stokes(self, default: Stokes) -> Stokes:
        """The map's rows. `default` is the top-level `fields`, which holds for the CMB's maps that state none."""
        fields = getattr(self.spec, "fields", None)
        return STOKES[fields] if fields else Tracer(self.tracer).stokes(default)

    @property
    def nside(self) -> int:
        """The nside of its file's pixels, which are averaged into the grid's if they are finer."""
        return self.header.nside if self.header else self.grid.nside

    @property
    def own_grid(self) -> SkyGrid:
        """The grid of its file's pixels."""
        return replace(self.grid, nside=self.nside, finest=self.nside)

    @property
    def band_limit(self) -> int | None:
        """For a map that is given as a_lm, the multipole at which its signal and its noise end."""
        return self.header.band_limit if self.header else None


Entries = dict[str, MapEntry]  # by the key that messages give, such as "maps[0]"


def in_own_file(spec: schema.MapFile, entry: MapEntry) -> schema.MapFile:
    """A column with no file lies in the map's own file."""
    if spec.file is not None:
        return spec
    if entry.spec.file is None:
        raise InputError("it has no file. Add one.")
    keys = ("file", "hdu", "ordering", "polarisation_convention")
    return spec.model_copy(update={key: getattr(entry.spec, key) for key in keys if getattr(spec, key) is None})


def is_iau(entry: MapEntry, convention: str | None) -> bool:
    """Whether a file of noise has the IAU's sign of U. If it states no `convention`, it has that of its map."""
    if convention:
        return convention == "iau"
    shear_convention = getattr(entry.spec, "shear_convention", None)
    if shear_convention:
        return bool(np.prod(SHEAR_SIGNS[shear_convention]) < 0)
    return (entry.spec.polarisation_convention or (entry.header and entry.header.convention)) == "iau"
