"""Finding the mask of a field in a file, and telling a mask from a map of the sky."""

from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.maps.map_columns import Choice, Wanted, kind_of
from ...io.maps.map_file import Header, Loaded, choose_columns, read_columns
from ...io.units import parse_unit
from ...remarks import warn
from .. import schema

_ROUNDING = 1e-3  # smoothing in harmonic space leaves a mask this far outside [0, 1]
_MOST_RINGING = 0.05  # the same, over the peak of a mask that stays far below 1
_TEMPERATURE = Wanted([["mask"], ["T"]], [["mask"]], any_name=True)
_POLARISATION = Wanted([["polarised mask"], ["mask"], ["Q", "U"], ["T"]], [["mask"]], any_name=True)


def mask_columns(spec: schema.Mask, header: Header, spin: int) -> Choice:
    """The columns whose least value is a field's mask."""
    return choose_columns(spec, header, _POLARISATION if spin else _TEMPERATURE)


def mask_fault(values: Array, unit: str) -> str | None:
    """Why these values cannot be a mask."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if not high > 0 and not low < 0:
        return "is empty: it has no value above 0"
    if high == 255 and np.isin(np.nan_to_num(values), (0, 255)).all():
        return None
    if high > 1 + _ROUNDING or low < -min(_ROUNDING, _MOST_RINGING * high):
        return f"has values from {low:g} to {high:g}" + ", as a map of the sky would" * bool(low < 0)
    if parse_unit(unit) and 0 < low < high < 1 - _ROUNDING:
        return f"has values from {low:g} to {high:g} {unit}, as a map of the sky would"
    return None


def _other_masks(spec: schema.Mask, folder: Path, header: Header, numbers: list[int]) -> dict[str, Array]:
    """Those of these columns that could be masks, and that drop something."""
    found = {}
    for k in numbers:
        column = header.columns[k]
        try:
            values = read_columns(spec, folder, header, ([k], ["mask"]), np.float32).values[0]
        except InputError:
            continue
        if not mask_fault(values, column.unit) and not (values > 0).all():
            found[column.name or str(k)] = values
    return found


def _first_fault(loaded: Loaded) -> str | None:
    for values, column in zip(loaded.values, loaded.header.columns, strict=True):
        fault = mask_fault(values, column.unit)
        if fault:
            return f"{column.file}{f' (column {column.name})' * bool(column.name)} {fault}"
    return None


def read_mask(spec: schema.Mask, folder: Path, header: Header, spin: int) -> tuple[Array, Loaded]:
    """A field's mask from 0 to 1, on the file's own grid, and the columns that gave it."""
    choice = mask_columns(spec, header, spin)
    loaded = read_columns(spec, folder, header, choice, np.float32)
    if (fault := _first_fault(loaded)) and len(choice[0]) > 1 and "T" in (kind_of(c.name) for c in header.columns):
        warn(f"{fault}, so Q and U get the file's temperature mask.")
        return read_mask(spec, folder, header, 0)
    others = [k for k in range(len(header.columns)) if k not in choice[0]]
    if fault:
        remedies = [
            f"Its column {name} is a mask: try 'column: {name}'." for name in _other_masks(spec, folder, header, others)
        ]
        raise InputError(f"{fault}. {' '.join(remedies) or 'Give 0 for masked pixels, up to 1 for kept ones.'}")
    values = np.fmax(loaded.values[0] if len(loaded.values) == 1 else loaded.values.min(axis=0), 0)  # NaN is masked
    return (values / np.float32(255) if values.max() == 255 else np.minimum(values, 1, out=values)), loaded


def warn_of_second_mask(spec: schema.Mask, folder: Path, header: Header, loaded: Loaded) -> None:
    """Warn if the temperature column was taken and the column of hits holds another mask, as in some WMAP files."""
    if spec.column is not None or loaded.kinds[0] != "T":
        return
    hits = [number for number, column in enumerate(header.columns) if kind_of(column.name) == "hits"]
    for name, values in _other_masks(spec, folder, header, hits).items():
        if not np.array_equal(values, loaded.values[0]):
            warn(
                f"{header.name} has a mask in {loaded.header.columns[0].name}, which was taken, and another in "
                f"{name}. Say which is meant with 'column'."
            )
