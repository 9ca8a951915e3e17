"""Finding the mask of a field in a file, and telling a mask from a map of the sky."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.maps.map_columns import Choice, WantedColumns, kind_of
from ...io.maps.map_file import Header, LoadedMap, choose_columns, read_columns
from ...io.units import parse_unit
from ...remarks import warn
from .. import schema

BYTE_MASK_SCALE = 255  # a mask that was saved as an image has 0 and 255 in place of 0 and 1
_MAX_OVERSHOOT = 1e-3  # smoothing in harmonic space leaves a mask this far outside [0, 1]
_MAX_RINGING = 0.05  # how far it leaves a mask below 0, as a share of the peak of a mask that stays far below 1

_TEMPERATURE_COLUMNS = WantedColumns([["mask"], ["T"]], [["mask"]], any_name=True)
_POLARISATION_COLUMNS = WantedColumns([["polarised mask"], ["mask"], ["Q", "U"], ["T"]], [["mask"]], any_name=True)


def mask_columns(spec: schema.Mask, header: Header, spin: int) -> Choice:
    """The numbers and kinds of the columns that hold a field's mask. Of two, the lower value in each pixel counts."""
    return choose_columns(spec, header, _POLARISATION_COLUMNS if spin else _TEMPERATURE_COLUMNS)


def mask_fault(values: Array, unit: str) -> str | None:
    """Why some values cannot be a mask, in words that follow the file's name. None if they can be."""
    lowest = np.fmin.reduce(values)
    highest = np.fmax.reduce(values)
    if not highest > 0 and not lowest < 0:  # also true if all are NaN
        return "is empty: it has no value above 0"
    if highest == BYTE_MASK_SCALE and np.isin(np.nan_to_num(values), (0, BYTE_MASK_SCALE)).all():
        return None

    value_range = f"has values from {lowest:g} to {highest:g}"
    if highest > 1 + _MAX_OVERSHOOT or lowest < -min(_MAX_OVERSHOOT, _MAX_RINGING * highest):
        return f"{value_range}, as a map of the sky would" if lowest < 0 else value_range
    if parse_unit(unit) and 0 < lowest < highest < 1 - _MAX_OVERSHOOT:
        return f"{value_range} {unit}, as a map of the sky would"
    return None


def _masks_among(numbers: Sequence[int], spec: schema.Mask, folder: Path, header: Header) -> dict[str, Array]:
    """Of the columns with these numbers, the ones that could be masks and that drop some pixel, by their names."""
    masks = {}
    for number in numbers:
        column = header.columns[number]
        try:
            values = read_columns(spec, folder, header, ([number], ["mask"]), np.float32).values[0]
        except InputError:
            continue
        if not mask_fault(values, column.unit) and not (values > 0).all():
            masks[column.name or str(number)] = values
    return masks


def _first_fault(loaded: LoadedMap) -> str | None:
    """Which of some columns cannot be a mask, and why."""
    for values, column in zip(loaded.values, loaded.header.columns, strict=True):
        fault = mask_fault(values, column.unit)
        if fault:
            return f"{column.file} (column {column.name}) {fault}" if column.name else f"{column.file} {fault}"
    return None


def _remedy(spec: schema.Mask, folder: Path, header: Header, faulty_numbers: Sequence[int]) -> str:
    other_numbers = [number for number in range(len(header.columns)) if number not in faulty_numbers]
    names = _masks_among(other_numbers, spec, folder, header)
    if not names:
        return "Give 0 for masked pixels, up to 1 for kept ones."
    return " ".join(f"Its column {name} is a mask: try 'column: {name}'." for name in names)


def read_mask(spec: schema.Mask, folder: Path, header: Header, spin: int) -> tuple[Array, LoadedMap]:
    """A field's mask from 0 to 1 in the file's own pixels, and the columns that gave it."""
    numbers, kinds = mask_columns(spec, header, spin)
    loaded = read_columns(spec, folder, header, (numbers, kinds), np.float32)
    fault = _first_fault(loaded)
    if fault:
        has_temperature = any(kind_of(column.name) == "T" for column in header.columns)
        if len(numbers) > 1 and has_temperature:
            warn(f"{fault}, so Q and U get the file's temperature mask.")
            return read_mask(spec, folder, header, 0)
        raise InputError(f"{fault}. {_remedy(spec, folder, header, numbers)}")

    mask = loaded.values[0] if len(loaded.values) == 1 else loaded.values.min(axis=0)
    mask = np.fmax(mask, 0)  # which also masks NaN
    if mask.max() == BYTE_MASK_SCALE:
        mask /= np.float32(BYTE_MASK_SCALE)
    return np.minimum(mask, 1, out=mask), loaded


def warn_of_second_mask(spec: schema.Mask, folder: Path, header: Header, loaded: LoadedMap) -> None:
    """Warn if the temperature column was taken and the column of hits holds another mask, as in some WMAP files."""
    if spec.column is not None or loaded.kinds[0] != "T":
        return
    hit_columns = [number for number, column in enumerate(header.columns) if kind_of(column.name) == "hits"]
    for name, values in _masks_among(hit_columns, spec, folder, header).items():
        if not np.array_equal(values, loaded.values[0]):
            warn(
                f"{header.name} has a mask in {loaded.header.columns[0].name}, which was taken, and another in "
                f"{name}. Say which is meant with 'column'."
            )
