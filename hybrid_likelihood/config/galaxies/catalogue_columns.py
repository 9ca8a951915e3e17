"""Which columns of a catalogue's file hold the positions, weights and shapes, and in what units."""

import re
from dataclasses import dataclass

from ...errors import InputError
from ...io.fits_file import column_number, listing
from ...io.tables.catalogue_file import Rows
from ...io.units import angle_unit, is_blank
from ..schema.catalogues import Catalogue

_POSITIONS = {
    ("ra", "dec"): "equatorial",
    ("_raj2000", "_dej2000"): "equatorial",  # VizieR adds these, in degrees
    ("raj2000", "dej2000"): "equatorial",
    ("ra_icrs", "de_icrs"): "equatorial",
    ("radeg", "dedeg"): "equatorial",
    ("alpha_j2000", "delta_j2000"): "equatorial",
    ("ra_deg", "dec_deg"): "equatorial",
    ("glon", "glat"): "galactic",
    ("_glon", "_glat"): "galactic",
    ("l", "b"): "galactic",
    ("elon", "elat"): "ecliptic",
}
_SHAPES = [("e1", "e2"), ("e_1", "e_2"), ("g1", "g2"), ("gamma1", "gamma2")]
_WEIGHTS = [("weight",), ("w",), ("weights",)]


def _first_present(file: Rows, choices: list) -> tuple[str, ...]:
    """The first of some sets of names that the file has all of, or none."""
    names = {name.lower() for name in file.names}
    return next((choice for choice in choices if names.issuperset(choice)), ())


def find_column(file: Rows, column: int | str) -> int:
    """The number of a column that is given by its name or number."""
    exact = [number for number, name in enumerate(file.names) if name == column]
    alike = exact or [number for number, name in enumerate(file.names) if name.lower() == str(column).lower()]
    if len(alike) > 1:
        raise InputError(f"{file.path} has several columns named '{column}'. Give one's number, from: {alike}.")
    return alike[0] if alike else column_number(column, file.names, file.path)


def _wanted_columns(file: Rows, spec: Catalogue, has_shapes: bool) -> dict[str, int]:
    positions = _first_present(file, list(_POSITIONS)) if spec.lon is None else (spec.lon, spec.lat)
    if not positions:
        raise InputError(
            f"{file.path} has the columns {listing(file.names)}. Say which are ra and dec, or lon and lat."
        )
    wanted = dict(zip(("lon", "lat"), positions, strict=True))
    if has_shapes:
        shapes = _first_present(file, _SHAPES) if spec.e1 is None else (spec.e1, spec.e2)
        if not shapes:
            raise InputError(f"{file.path} has the columns {listing(file.names)}. Say which are e1 and e2.")
        wanted.update(zip(("e1", "e2"), shapes, strict=True))
    if spec.weight is None:
        wanted.update(zip(["weight"], _first_present(file, _WEIGHTS), strict=False))
    elif str(spec.weight).lower() != "none":
        wanted["weight"] = spec.weight
    return {key: find_column(file, column) for key, column in wanted.items() if column is not None}


def _position_unit(file: Rows, column: int, stated: str | None) -> str | None:
    """The unit that the settings, the header or the end of a name such as ra_rad gives to a column."""
    name, text = file.names[column], file.units[column]
    if is_blank(text):
        return stated or (angle_unit(name.rpartition("_")[2]) if "_" in name else None)
    unit = angle_unit(text)
    if unit is None or stated not in (None, unit):
        raise InputError(
            f"{file.path} has its positions in '{text}', in the column {name}. Give degrees, radians or hours, and no "
            "other 'unit' than the file's."
        )
    return unit


@dataclass(frozen=True, eq=False)
class CatalogueColumns:
    file: Rows
    numbers: dict[str, int]  # of lon, lat, and any of weight, e1 and e2
    stated_units: dict[str, str | None]  # of lon and lat
    frame: str

    @classmethod
    def of(cls, file: Rows, spec: Catalogue, has_shapes: bool) -> "CatalogueColumns":
        numbers = _wanted_columns(file, spec, has_shapes)
        lon, lat = numbers["lon"], numbers["lat"]
        frame = spec.coordinates or _POSITIONS.get((file.names[lon].lower(), file.names[lat].lower()))
        if frame is None:
            raise InputError(f"{file.path} does not give its coordinates. Add 'coordinates: equatorial' or 'galactic'.")
        equinox = str(getattr(file, "equinox", None) or 2000)
        is_named_j2000 = re.search("2000|icrs", file.names[lon], re.I)
        if frame == "equatorial" and "2000" not in equinox and not is_named_j2000:
            raise InputError(f"{file.path} has positions of the equinox {equinox}. Convert them to J2000 or ICRS.")
        lon_unit, lat_unit = spec.unit or (None, None)
        units = {"lon": _position_unit(file, lon, lon_unit), "lat": _position_unit(file, lat, lat_unit)}
        return cls(file, numbers, units, frame)

    def unit(self, key: str) -> str:
        """The unit of lon or lat. By default it is radians if the other position is in radians, and else degrees."""
        return self.stated_units[key] or ("rad" if "rad" in self.stated_units.values() else "deg")

    def label(self, number: int) -> str:
        """A column as a message names it."""
        return self.file.names[number] or f"column {number}"
