"""Which pixels and which coordinates each map has, from its own entry, the top level and the files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError, under
from ...io.maps.map_file import Header, read_header
from ...spectra.tracers import CMB
from ...sphere.pixels.car import Lattice
from .. import schema
from ..sections import Split
from .sky_grid import Entries, MapEntry, SkyGrid, is_planck_like, known_header

MaskFactors = Sequence[Split[schema.Mask]]
_ADD_COORDINATES = "Add 'coordinates: galactic', 'ecliptic' or 'equatorial' to it."


def _halves(split: Split | None) -> list:
    return [] if split is None else [half for half in (split.temperature, split.polarisation) if half]


def _headers_of(specs: Sequence[schema.MapFile | None], folder: Path) -> list[Header]:
    files = [spec for spec in specs if spec is not None and spec.file is not None]
    return [read_header(spec, folder) for spec in files if not is_planck_like(spec)]


@dataclass(frozen=True, eq=False)
class _Map:
    """What is known of a map before it has a grid."""

    spec: schema.Observed
    header: Header | None
    masks: MaskFactors
    folder: Path

    @property
    def channel(self) -> str:
        return getattr(self.spec, "channel", None) or getattr(self.spec, "tracer", CMB)

    @property
    def pixelised(self) -> Header | None:
        """The header of its file, unless that holds a_lm."""
        return self.header if self.header and self.header.alm_lmax is None else None

    def depth_headers(self) -> list[Header]:
        """The headers of the maps of its noise and depth, which must be on its own kind of pixels."""
        noise_maps = [spec for noise in _halves(self.spec.noise) for spec in (noise.by_pixel, noise.hits)]
        depth_maps = [getattr(self.spec, key, None) for key in ("selection", "weight")]
        return _headers_of([*noise_maps, *depth_maps], self.folder)

    def mask_headers(self) -> list[Header]:
        return _headers_of([half for factor in self.masks for half in _halves(factor)], self.folder)


@dataclass(frozen=True)
class _Pixels:
    nside: int
    lattice: Lattice | None = None
    car_frame: str | None = None  # which the WCS of CAR pixels gives

    @classmethod
    def of(cls, header: Header) -> "_Pixels":
        return cls(header.nside, header.lattice, header.frame if header.lattice else None)


def _first_cut_out(header: Header, splits: Sequence[_Map]) -> Header:
    """The first of a channel's CAR maps that has this map's pixels. Splits are analysed on that one's cut-out."""
    assert header.lattice is not None
    for split in splits:
        other = split.pixelised
        if other and other.lattice and other.frame == header.frame and other.lattice.within(header.lattice):
            return other
    return header


def _borrowed_pixels(entry: _Map, maps: Sequence[_Map]) -> _Pixels:
    """The pixels of a map that has none in its file and is given no nside: another map's, or another file's."""
    lenders = [other for other in maps if not other.spec.nside]
    splits = [other for other in lenders if other.channel == entry.channel]
    for candidates in (splits, lenders):
        headers = [other.pixelised for other in candidates if other.pixelised]
        if len({(header.nside, header.lattice is None) for header in headers}) == 1:
            return _Pixels.of(headers[0])
        if headers:
            raise InputError("the other maps have different pixels, and it has none of its own. Add its 'nside'.")

    alm_headers = [other.header for other in lenders if other.header]
    if alm_headers:
        return _Pixels(max(header.nside for header in alm_headers))
    headers = [header for other in (entry, *lenders) for header in other.depth_headers()]
    headers += [header for other in (entry, *lenders) for header in other.mask_headers()]
    for header in headers:
        if not header.sparse_format:  # which is too fine to lead
            return _Pixels.of(header)
    for other in maps:
        if other.spec.file is not None:
            read_header(other.spec, other.folder)  # reports the missing file
    raise InputError("nside is missing, and no file gives it. Add it.")


def _refuse_nside_for_car(nside: int, header: Header) -> None:
    raise InputError(f"nside is {nside}, and {header.name} is a CAR map, which keeps its own pixels. Remove it.")


def _pixels_of(entry: _Map, maps: Sequence[_Map], default_nside: int | None) -> _Pixels:
    header = entry.pixelised
    if header and header.lattice:
        if entry.spec.nside:
            _refuse_nside_for_car(entry.spec.nside, header)
        return _Pixels.of(_first_cut_out(header, [other for other in maps if other.channel == entry.channel]))
    if header:
        return _Pixels(entry.spec.nside or default_nside or header.nside)
    if entry.spec.nside:
        return _Pixels(entry.spec.nside)

    has_car_split = any(m.channel == entry.channel and m.pixelised and m.pixelised.lattice for m in maps)
    car_depths = [depth for depth in entry.depth_headers() if depth.lattice]
    if car_depths and not has_car_split:
        return _Pixels.of(car_depths[0])
    return _Pixels(default_nside) if default_nside else _borrowed_pixels(entry, maps)


def _stated_frame(entry: _Map, pixels: _Pixels) -> str | None:
    if entry.header and entry.header.frame:
        return entry.header.frame
    return entry.spec.coordinates or (None if entry.pixelised else pixels.car_frame)


def _default_frame(
    entry: _Map, maps: Mapping[str, _Map], pixels: Mapping[str, _Pixels], stated: Mapping[str, str]
) -> str | None:
    """The coordinates of a map that states none, when the top level does not either."""
    frames = list(dict.fromkeys(stated.values()))
    if len(frames) > 1:
        raise InputError(
            f"it does not give its coordinates, and the other maps are {' and '.join(frames)}. {_ADD_COORDINATES}"
        )
    header = entry.pixelised
    if frames and header and all((pixels[key].lattice is None) != (header.lattice is None) for key in stated):
        raise InputError(
            f"it does not give its coordinates, and the maps that do have another kind of pixels. {_ADD_COORDINATES}"
        )
    if not frames and all(other.spec.file is None for other in maps.values()):
        headers = [header for other in maps.values() for header in other.depth_headers()]
        headers += [header for other in maps.values() for header in other.mask_headers()]
        frames = [header.frame for header in headers if header.frame]
    return frames[0] if frames else None


def _frames(maps: Mapping[str, _Map], pixels: Mapping[str, _Pixels], top_level: str | None) -> dict[str, str | None]:
    """Each map's coordinates, or None if nothing gives them."""
    own_frames = {key: _stated_frame(entry, pixels[key]) for key, entry in maps.items()}
    stated = {key: frame for key, frame in own_frames.items() if frame}
    frames = {}
    for key, entry in maps.items():
        with under(key):
            frames[key] = stated.get(key) or top_level or _default_frame(entry, maps, pixels, stated)
    if top_level and top_level not in frames.values():
        key, entry = next(iter(maps.items()))
        name = entry.header.name if entry.header else key
        raise InputError(
            f"{name} is in {frames[key]} coordinates, and the analysis in {top_level}, which no map has. Remove the "
            "top-level 'coordinates'."
        )
    return frames


def _entry_on(grid: SkyGrid, key: str, entry: _Map) -> MapEntry:
    spec, header = entry.spec, entry.header
    if header is None:
        return MapEntry(spec, None, grid, entry.masks)
    if header.alm_lmax is not None:
        if getattr(spec, "tracer", CMB) == "counts":
            raise InputError(
                f"{key}: tracer is counts, and {header.name} holds a_lm, which have no pixels to count in. Give the "
                "a_lm of the overdensity, with 'tracer: density' and its noise."
            )
        header = header.on_pixels(grid.nside, grid.lattice)
        if "pixel_window" not in spec.model_fields_set:  # since a_lm are evaluated at the pixels' centres
            spec = spec.model_copy(update={"pixel_window": False})
    grid.require_as_fine(header)
    grid.check(header)
    return MapEntry(spec, header, grid, entry.masks)


def find_grids(
    specs: Mapping[str, schema.Observed],
    masks: Mapping[str, MaskFactors],
    nside: int | None,
    frame: str | None,
    folder: Path,
) -> Entries:
    """Each map with its grid. `nside` and `frame` are the top level's, which hold for the maps that state none."""
    maps = {key: _Map(spec, known_header(spec, folder), masks[key], folder) for key, spec in specs.items()}
    pixels = {}
    for key, entry in maps.items():
        with under(key):
            pixels[key] = _pixels_of(entry, list(maps.values()), nside)
    car_headers = [entry.pixelised for entry in maps.values() if entry.pixelised and entry.pixelised.lattice]
    if nside and car_headers and all(choice.lattice for choice in pixels.values()):
        _refuse_nside_for_car(nside, car_headers[0])

    frames = _frames(maps, pixels, frame)
    grids = {
        key: SkyGrid(size.nside, frames[key] or "galactic", frames[key] is not None, folder, size.nside, size.lattice)
        for key, size in pixels.items()
    }
    entries = {}
    for key, grid in grids.items():
        headers = [maps[other].pixelised for other in maps if grids[other] == grid]
        finest = max([grid.nside, *(header.nside for header in headers if header)])
        entries[key] = _entry_on(replace(grid, finest=finest), key, maps[key])
    return entries


def analysis_frame(entries: Entries, top_level: str | None) -> str:
    """The coordinates in which the maps' a_lm meet: the top level's, or else those of the finest map.

    No spectrum depends on the choice. Rotating a_lm costs time, and most for the finest map.
    """
    return top_level or max(entries.values(), key=lambda entry: entry.grid.nside).grid.frame


def require_frames_of_shared_files(entries: Entries, files: Mapping[str, Sequence[schema.MapFile]]) -> None:
    """Where the maps' coordinates differ, a file that they all use must give its own. `files` is by top-level key."""
    frames = list(dict.fromkeys(entry.grid.frame for entry in entries.values()))
    if len(frames) == 1:
        return
    folder = next(iter(entries.values())).grid.folder
    for key, specs in files.items():
        with under(key):
            for header in (known_header(spec, folder) for spec in specs):
                if header is not None and header.frame is None:
                    raise InputError(
                        f"{header.name} does not give its coordinates, and the maps are {' and '.join(frames)}. Add "
                        "them, as in {file: ..., coordinates: galactic}."
                    )
