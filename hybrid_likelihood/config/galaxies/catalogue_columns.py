"""Which columns of a catalogue's file hold the positions, weights and shapes, and in what units."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...errors import InputError
from ...io.fits_file import column_number, listing
from ...io.tables.catalogue_file import Rows
from ...io.units import angle_unit, is_blank
from ..schema.catalogues import Catalogue

# The usual names of columns, in lower case, and in the order in which they are tried.
_FRAME_OF_POSITION_NAMES = {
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
_SHAPE_NAMES = [("e1", "e2"), ("e_1", "e_2"), ("g1", "g2"), ("gamma1", "gamma2")]
_WEIGHT_NAMES = ["weight", "w", "weights"]


def find_column(file: Rows, column: int | str) -> int:
    """The number of a column that is given by its name or number. Letter case matters only to tell two names apart."""
    matches = [number for number, name in enumerate(file.names) if name == column]
    if not matches:
        matches = [number for number, name in enumerate(file.names) if name.lower() == str(column).lower()]
    if len(matches) > 1:
        raise InputError(f"{file.path} has several columns named '{column}'. Give one's number, from: {matches}.")
    return matches[0] if matches else column_number(column, file.names, file.path)


def _has_column(file: Rows, name: str) -> bool:
    return any(column.lower() == name for column in file.names)


def _usual_pair(file: Rows, usual_pairs: Iterable[tuple[str, str]], description: str) -> tuple[str, str]:
    """The first of some pairs of names that a file has. An error asks for the columns by their `description`."""
    for first, second in usual_pairs:
        if _has_column(file, first) and _has_column(file, second):
            return first, second
    raise InputError(f"{file.path} has the columns {listing(file.names)}. Say which are {description}.")


def _weight_column(file: Rows, spec: Catalogue) -> int | str | None:
    if spec.weight is None:
        return next((name for name in _WEIGHT_NAMES if _has_column(file, name)), None)
    return None if str(spec.weight).lower() == "none" else spec.weight


def _column_numbers(file: Rows, spec: Catalogue, has_shapes: bool) -> dict[str, int]:
    """The numbers of the columns lon and lat, and of any of e1, e2 and weight."""
    columns = {"lon": spec.lon, "lat": spec.lat}
    if spec.lon is None:
        columns["lon"], columns["lat"] = _usual_pair(file, _FRAME_OF_POSITION_NAMES, "ra and dec, or lon and lat")
    if has_shapes:
        columns |= {"e1": spec.e1, "e2": spec.e2}
        if spec.e1 is None:
            columns["e1"], columns["e2"] = _usual_pair(file, _SHAPE_NAMES, "e1 and e2")
    columns["weight"] = _weight_column(file, spec)
    return {quantity: find_column(file, column) for quantity, column in columns.items() if column is not None}


def _frame(file: Rows, spec: Catalogue, lon_name: str, lat_name: str) -> str:
    """The coordinates of the positions, as the settings or the columns' names give them."""
    frame = spec.coordinates or _FRAME_OF_POSITION_NAMES.get((lon_name.lower(), lat_name.lower()))
    if frame is None:
        raise InputError(f"{file.path} does not give its coordinates. Add 'coordinates: equatorial' or 'galactic'.")
    equinox = str(getattr(file, "equinox", None) or 2000)
    is_j2000 = "2000" in equinox or re.search("2000|icrs", lon_name, re.I)
    if frame == "equatorial" and not is_j2000:
        raise InputError(f"{file.path} has positions of the equinox {equinox}. Convert them to J2000 or ICRS.")
    return frame


def _position_unit(file: Rows, column: int, setting: str | None) -> str | None:
    """The unit that the settings, the header or the end of a name such as ra_rad gives to a column."""
    name, header_text = file.names[column], file.units[column]
    if is_blank(header_text):
        _, underscore, suffix = name.rpartition("_")
        return setting or (angle_unit(suffix) if underscore else None)
    unit = angle_unit(header_text)
    if unit is None or setting not in (None, unit):
        raise InputError(
            f"{file.path} has its positions in '{header_text}', in the column {name}. Give degrees, radians or hours, "
            "and no other 'unit' than the file's."
        )
    return unit


@dataclass(frozen=True, eq=False)
class CatalogueColumns:
    """One file of a catalogue, with the columns that the analysis needs."""

    file: Rows
    numbers: dict[str, int]  # by the quantity: lon, lat, and any of weight, e1 and e2
    stated_units: dict[str, str | None]  # of lon and lat
    frame: str

    @classmethod
    def of(cls, file: Rows, spec: Catalogue, has_shapes: bool) -> "CatalogueColumns":
        """Find the columns that the settings name, or else those with the usual names."""
        numbers = _column_numbers(file, spec, has_shapes)
        lon, lat = numbers["lon"], numbers["lat"]
        frame = _frame(file, spec, file.names[lon], file.names[lat])
        lon_unit, lat_unit = spec.unit or (None, None)
        units = {"lon": _position_unit(file, lon, lon_unit), "lat": _position_unit(file, lat, lat_unit)}
        return cls(file, numbers, units, frame)

    def unit(self, quantity: str) -> str:
        """The unit of lon or lat. By default it is radians if the other position is in radians, and else degrees."""
        default = "rad" if "rad" in self.stated_units.values() else "deg"
        return self.stated_units[quantity] or default

    def label(self, number: int) -> str:
        """A column as a message names it."""
        return self.file.names[number] or f"column {number}"
