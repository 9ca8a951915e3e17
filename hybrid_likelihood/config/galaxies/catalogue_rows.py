"""The rows of a catalogue. Each is used, cut by a rule that the user gave, or named in an error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.cells import Chunk, as_floats, holds_text, parse_sexagesimal
from ...io.sources import path_of
from ...io.tables.catalogue_file import open_rows
from ...io.tables.text_rows import TextRows
from ...io.units import IN_RADIANS
from ...remarks import record_reading
from ..schema.catalogues import Catalogue
from ..values import as_list
from .catalogue_columns import CatalogueColumns, find_column
from .catalogue_cuts import apply_rule, missing_cells

_POLE = np.pi / 2 + 1e-7  # pi / 2 in single precision is 4e-8 too large
_MAX_ELLIPTICITY = 10.0  # above it, a value is a flag for a failed measurement
_ALLOWED_RANGES = {
    "lon": (-4 * _POLE, 4 * _POLE),
    "lat": (-_POLE, _POLE),
    "weight": (0, np.finfo(float).max),
    "e1": (-_MAX_ELLIPTICITY, _MAX_ELLIPTICITY),
    "e2": (-_MAX_ELLIPTICITY, _MAX_ELLIPTICITY),
}
_SEXAGESIMAL_UNITS = {"lon": ("hours", "deg"), "lat": (None, "deg")}  # a longitude could be either, so it must say


class _BadCells(NamedTuple):
    """The cells of one column of a chunk that cannot serve their purpose."""

    column: int
    purpose: str  # a quantity such as "lon", or "select"
    is_bad: Array  # (n_rows,)


@dataclass(frozen=True, eq=False)
class _CheckedChunk:
    """A chunk's rows, before any are removed."""

    values: dict[str, Array]  # (n_rows,) for each quantity
    is_cut: Array  # by the user's rules
    bad_cells: list[_BadCells]

    @property
    def is_faulty(self) -> Array:
        """Whether each row has a bad cell and is not cut."""
        return np.asarray(~self.is_cut & np.any([cells.is_bad for cells in self.bad_cells], axis=0))


@dataclass
class _Tally:
    """What has become of a file's rows so far."""

    used: int = 0
    cut: int = 0
    faulty: int = 0

    @property
    def total(self) -> int:
        return self.used + self.cut + self.faulty

    def __str__(self) -> str:
        return f"{self.used} used, {self.cut} cut by your rules, {self.faulty} faulty"


def _read_chunks(columns: CatalogueColumns, numbers: set[int]) -> Iterator[Chunk]:
    """Some columns of a file. astropy may mark the blanks of a column z in another column, z.mask."""
    names = columns.file.names
    mask_numbers = {}
    for number in numbers:
        if f"{names[number]}.mask" in names:
            mask_numbers[number] = names.index(f"{names[number]}.mask")
    for chunk in columns.file.chunks(sorted({*numbers, *mask_numbers.values()})):
        for number, mask_number in mask_numbers.items():
            is_blank = as_floats(chunk.columns[mask_number]) == 1
            chunk.columns[number][is_blank] = np.ma.masked
        yield chunk


def _radians(columns: CatalogueColumns, quantity: str, cells: np.ma.MaskedArray) -> Array:
    """A column of lon or lat in radians, with NaN where it holds no angle."""
    angles = as_floats(cells)
    if holds_text(cells):
        for row in np.flatnonzero(np.isnan(angles)):
            angle = parse_sexagesimal(cells.data[row])
            if angle is None:
                continue
            if columns.stated_units[quantity] not in _SEXAGESIMAL_UNITS[quantity]:
                raise InputError(
                    f"{columns.file.path}: {columns.label(columns.numbers[quantity])} is sexagesimal: "
                    f"'{cells.data[row]}'. Add 'unit: [hours, deg]' if the first position is in hours, or 'unit: deg'."
                )
            angles[row] = angle
    return angles * IN_RADIANS[columns.unit(quantity)]


def _check_chunk(
    chunk: Chunk, columns: CatalogueColumns, rules: Sequence[tuple[int, Any]], drop_if_missing: Sequence[int]
) -> _CheckedChunk:
    """Convert a chunk's cells, and apply the rules of `select` and `drop_missing`, each given with its column."""
    values = {}
    bad_cells = []
    for quantity, number in columns.numbers.items():
        cells = chunk.columns[number]
        values[quantity] = _radians(columns, quantity, cells) if quantity in ("lon", "lat") else as_floats(cells)
        low, high = _ALLOWED_RANGES[quantity]
        is_allowed = (values[quantity] >= low) & (values[quantity] <= high)
        bad_cells.append(_BadCells(number, quantity, ~is_allowed))

    is_cut = np.zeros(len(values["lon"]), bool)
    for number in drop_if_missing:
        is_cut |= missing_cells(chunk.columns[number])
    for number, rule in rules:
        is_cut_by_rule, is_unreadable = apply_rule(chunk.columns[number], rule)
        is_cut |= is_cut_by_rule
        bad_cells.append(_BadCells(number, "select", is_unreadable))
    return _CheckedChunk(values, is_cut, bad_cells)


def _cell_fault(columns: CatalogueColumns, chunk: Chunk, bad_cells: _BadCells, row: int) -> str:
    """What is wrong with one of some bad cells, and the remedy."""
    number, purpose, _ = bad_cells
    cells = chunk.columns[number]
    name = columns.label(number)
    if missing_cells(cells[row : row + 1])[0]:
        content = "blank" if holds_text(cells) and purpose == "select" else "no number"
        setting = f"drop_missing: [{columns.file.names[number] or number}]"
        return f"{name} is {content}, and {purpose} needs it. Fill it in, or cut such rows with '{setting}'."

    value = f"'{cells.data[row]:.40}'" if holds_text(cells) else f"{cells.data[row]:g}"
    if purpose == "select":
        return f"{name} is {value}, which select cannot compare with a number. Mend the row."
    unit = f" in {columns.unit(purpose)}" if purpose in ("lon", "lat") else ""
    return (
        f"{name} is {value}, which cannot be the {purpose} of an object{unit}. Mend the row, or cut it with 'select'."
    )


def _first_fault(columns: CatalogueColumns, chunk: Chunk, checked: _CheckedChunk, earlier_rows: int) -> str:
    """Where a chunk's first faulty row is in its file, what is wrong with it, and the remedy."""
    row = int(np.argmax(checked.is_faulty))
    bad_cells = next(cells for cells in checked.bad_cells if cells.is_bad[row])
    line = "" if chunk.lines is None else f"line {chunk.lines[row]}, "
    return f"{line}row {earlier_rows + row + 1}: {_cell_fault(columns, chunk, bad_cells, row)}"


def _refuse_doubtful_degrees(columns: CatalogueColumns, extremes: Array) -> None:
    """Refuse positions that were taken as degrees by default, if they span what radians or hours would.

    `extremes` holds (lon, lat) in radians, as (n, 2), and includes the least and the greatest of each.
    """
    if columns.stated_units["lon"] is not None or columns.unit("lon") != "deg":
        return
    lon, lat = np.degrees(extremes).T  # the file's own numbers
    could_be_radians = np.abs(lon).max() <= 2 * np.pi and np.abs(lat).max() <= np.pi / 2
    if columns.stated_units["lat"] is None and could_be_radians and extremes.any():
        raise InputError(f"{columns.file.path} has positions that could be in radians. Add 'unit: rad' or 'deg'.")
    # Few fields lie within 24 degrees of RA = 0 on one side, and are taller than that.
    could_be_hours = lon.min() >= 0 and lon.max() <= 24 < np.ptp(lat)
    if columns.frame == "equatorial" and could_be_hours:
        raise InputError(
            f"{columns.file.path} has right ascensions up to only {lon.max():.3g}, which could be in hours or "
            "radians. Add 'unit: [hours, deg]', 'unit: [rad, deg]' or 'unit: deg'."
        )


def _report_reading(columns: CatalogueColumns, tally: _Tally) -> None:
    name = columns.file.path.name
    record_reading(f"{name}: {tally.total} rows: {tally}")
    if isinstance(columns.file, TextRows) and columns.file.commented_rows:
        record_reading(f"{name}: {columns.file.commented_rows} further row(s) are commented out")
    uses = [f"{columns.label(number)} as {quantity}" for quantity, number in columns.numbers.items()]
    record_reading(
        f"{', '.join(uses)}; {columns.frame} coordinates, in {columns.unit('lon')} and {columns.unit('lat')}"
    )


def _selected_rows(columns: CatalogueColumns, spec: Catalogue) -> Iterator[dict[str, Array]]:
    """The selected rows of one file, in chunks. Faulty rows are counted to the file's end, and then refused."""
    rules = [(find_column(columns.file, name), rule) for name, rule in spec.select.items()]
    drop_if_missing = [find_column(columns.file, name) for name in spec.drop_missing or ()]
    numbers = {*columns.numbers.values(), *drop_if_missing, *(number for number, _ in rules)}

    tally = _Tally()
    first_fault = None
    extremes = []
    for chunk in _read_chunks(columns, numbers):
        checked = _check_chunk(chunk, columns, rules, drop_if_missing)
        is_faulty = checked.is_faulty
        is_used = ~checked.is_cut & ~is_faulty
        if first_fault is None and is_faulty.any():
            first_fault = _first_fault(columns, chunk, checked, tally.total)
        tally.used += int(is_used.sum())
        tally.cut += int(checked.is_cut.sum())
        tally.faulty += int(is_faulty.sum())
        rows = {quantity: values[is_used] for quantity, values in checked.values.items()}
        del checked  # frees the unselected values while the caller works
        if first_fault is None and is_used.any():
            extremes.append([rows["lon"].min(), rows["lat"].min()])
            extremes.append([rows["lon"].max(), rows["lat"].max()])
            yield rows

    _report_reading(columns, tally)
    if first_fault is not None:
        raise InputError(f"{columns.file.path}, {first_fault} Its rows: {tally}.")
    if tally.used:
        _refuse_doubtful_degrees(columns, np.array(extremes))


@dataclass(frozen=True, eq=False)
class CatalogueRows:
    """A catalogue of one or several files, with the columns of each found."""

    parts: list[CatalogueColumns]
    spec: Catalogue

    @classmethod
    def of(cls, spec: Catalogue, folder: Path, has_shapes: bool) -> "CatalogueRows":
        """Open the files, and check that they agree in their coordinates and in having weights."""
        paths = [path_of(name, folder) for name in as_list(spec.file)]
        parts = [CatalogueColumns.of(open_rows(path, spec.hdu), spec, has_shapes) for path in paths]
        earlier_paths = set()
        for path, part in zip(paths, parts, strict=True):
            if path.resolve() in earlier_paths:
                raise InputError(f"{path} is given twice, so its objects would be counted twice. Give it once.")
            earlier_paths.add(path.resolve())
            if part.frame != parts[0].frame:
                raise InputError(f"{path} is in {part.frame} coordinates, and {paths[0]} is not. Name their columns.")
            if part.numbers.keys() != parts[0].numbers.keys():
                raise InputError(f"only one of {paths[0]} and {path} has weights. Add them, or give 'weight: none'.")
        return cls(parts, spec)

    @property
    def frame(self) -> str:
        return self.parts[0].frame

    @property
    def name(self) -> str:
        """The catalogue as a message names it."""
        return " + ".join(str(part.file.path) for part in self.parts)

    def each_file(self) -> list["CatalogueRows"]:
        """Each file as a catalogue of its own."""
        return [CatalogueRows([part], self.spec) for part in self.parts]

    def chunks(self) -> Iterator[dict[str, Array]]:
        """The selected rows, checked: `lon` and `lat` in radians, and any `weight`, `e1` and `e2`."""
        for part in self.parts:
            yield from _selected_rows(part, self.spec)
