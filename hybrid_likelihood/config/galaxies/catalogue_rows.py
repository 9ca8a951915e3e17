"""The rows of a catalogue. Each is used, cut by a rule that the user gave, or named in an error."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.cells import Chunk, as_floats, holds_text, parse_sexagesimal
from ...io.sources import path_of
from ...io.tables.catalogue_file import open_rows
from ...io.tables.text_rows import TextRows
from ...io.units import IN_RADIANS
from ...remarks import understood
from ..schema.catalogues import Catalogue
from ..values import listed
from .catalogue_columns import CatalogueColumns, find_column
from .catalogue_cuts import apply_rule, missing_cells

_POLE = np.pi / 2 + 1e-7  # pi / 2 in single precision is 4e-8 too large
_LARGEST_SHAPE = 10.0  # above it, a value is a flag for a failed measurement
_SEXAGESIMAL_UNITS = {"lon": ("hours", "deg"), "lat": (None, "deg")}  # a longitude could be either, so it must say
_LIMITS = {
    "lon": (-4 * _POLE, 4 * _POLE),
    "lat": (-_POLE, _POLE),
    "weight": (0, np.finfo(float).max),
    "e1": (-_LARGEST_SHAPE, _LARGEST_SHAPE),
    "e2": (-_LARGEST_SHAPE, _LARGEST_SHAPE),
}


@dataclass
class _Tally:
    """What has become of a file's rows so far."""

    used: int = 0
    cut: int = 0
    faulty: int = 0
    first_fault: str = ""
    extremes: list[Array] = field(default_factory=list)  # (lon, lat) in radians: each chunk's least and greatest

    @property
    def total(self) -> int:
        return self.used + self.cut + self.faulty


def _angles(columns: CatalogueColumns, key: str, cells: np.ma.MaskedArray) -> Array:
    """A column of lon or lat in radians, with NaN where it holds no angle."""
    values = as_floats(cells)
    for row in np.flatnonzero(np.isnan(values)) if holds_text(cells) else ():
        angle = parse_sexagesimal(cells.data[row])
        values[row] = angle
        if angle is not None and columns.stated_units[key] not in _SEXAGESIMAL_UNITS[key]:
            raise InputError(
                f"{columns.file.path}: {columns.label(columns.numbers[key])} is sexagesimal: '{cells.data[row]}'. "
                "Add 'unit: [hours, deg]' if the first position is in hours, or 'unit: deg'."
            )
    return values * IN_RADIANS[columns.unit(key)]


def _fault(columns: CatalogueColumns, chunk: Chunk, number: int, row: int, use: str) -> str:
    """What is wrong with a cell that was needed for `use`, and the remedy."""
    cells = chunk.columns[number]
    name = columns.label(number)
    if missing_cells(cells[row : row + 1])[0]:
        blank = "blank" if holds_text(cells) and use == "select" else "no number"
        choice = columns.file.names[number] or number
        return f"{name} is {blank}, and {use} needs it. Fill it in, or cut such rows with 'drop_missing: [{choice}]'."
    value = f"'{cells.data[row]:.40}'" if holds_text(cells) else f"{cells.data[row]:g}"
    if use == "select":
        return f"{name} is {value}, which select cannot compare with a number. Mend the row."
    unit = f" in {columns.unit(use)}" if use in columns.stated_units else ""
    return f"{name} is {value}, which cannot be the {use} of an object{unit}. Mend the row, or cut it with 'select'."


def _require_plain_units(columns: CatalogueColumns, extremes: Array) -> None:
    """Refuse positions that were taken as degrees by default, if they span what radians or hours would."""
    lon, lat = np.degrees(extremes).T
    if columns.stated_units["lon"] is None and columns.unit("lon") == "deg":
        is_within_radians = np.abs(lon).max() <= 2 * np.pi and np.abs(lat).max() <= np.pi / 2
        if columns.stated_units["lat"] is None and is_within_radians and extremes.any():
            raise InputError(f"{columns.file.path} has positions that could be in radians. Add 'unit: rad' or 'deg'.")
        # Few fields lie within 24 degrees of RA = 0 on one side, and are taller than that.
        if columns.frame == "equatorial" and lon.min() >= 0 and lon.max() <= 24 < np.ptp(lat):
            raise InputError(
                f"{columns.file.path} has right ascensions up to only {lon.max():.3g}, which could be in hours or "
                "radians. Add 'unit: [hours, deg]', 'unit: [rad, deg]' or 'unit: deg'."
            )


def _file_chunks(columns: CatalogueColumns, spec: Catalogue) -> Iterator[dict[str, Array]]:
    """The selected rows of one file. Faulty rows are counted to the file's end, and then reported."""
    file = columns.file
    rules = [(find_column(file, name), rule) for name, rule in spec.select.items()]
    droppable = [find_column(file, name) for name in spec.drop_missing or ()]
    wanted = {*columns.numbers.values(), *droppable, *(number for number, _ in rules)}
    tally = _Tally()
    for chunk in _masked_chunks(columns, wanted):
        rows = {}
        faults = []  # a column's number, its use, and the rows in which it will not serve
        for key, number in columns.numbers.items():
            cells = chunk.columns[number]
            rows[key] = _angles(columns, key, cells) if key in columns.stated_units else as_floats(cells)
            low, high = _LIMITS[key]
            faults.append((number, key, ~((rows[key] >= low) & (rows[key] <= high))))
        is_cut = np.zeros(len(rows["lon"]), bool)
        for number in droppable:
            is_cut |= missing_cells(chunk.columns[number])
        for number, rule in rules:
            is_cut_by_rule, is_unreadable = apply_rule(chunk.columns[number], rule)
            is_cut |= is_cut_by_rule
            faults.append((number, "select", is_unreadable))
        is_faulty = ~is_cut & np.any([is_bad for _, _, is_bad in faults], axis=0)
        is_used = ~is_cut & ~is_faulty

        if is_faulty.any() and not tally.faulty:
            row = int(np.argmax(is_faulty))
            number, use = next((number, use) for number, use, is_bad in faults if is_bad[row])
            line = "" if chunk.lines is None else f"line {chunk.lines[row]}, "
            tally.first_fault = f"{line}row {tally.total + row + 1}: {_fault(columns, chunk, number, row, use)}"
        tally.used += int(is_used.sum())
        tally.cut += int(is_cut.sum())
        tally.faulty += int(is_faulty.sum())
        if is_used.any() and not tally.faulty:
            rows = {key: values[is_used] for key, values in rows.items()}
            tally.extremes += [extreme([rows["lon"], rows["lat"]], axis=1) for extreme in (np.min, np.max)]
            yield rows
    _report(columns, tally)


def _masked_chunks(columns: CatalogueColumns, wanted: set[int]) -> Iterator[Chunk]:
    """Some columns. astropy may mark the blanks of a column z in another column, z.mask."""
    names = columns.file.names
    masks = {number: names.index(f"{names[number]}.mask") for number in wanted if f"{names[number]}.mask" in names}
    for chunk in columns.file.chunks(sorted({*wanted, *masks.values()})):
        for number, mask_number in masks.items():
            chunk.columns[number][as_floats(chunk.columns[mask_number]) == 1] = np.ma.masked
        yield chunk


def _report(columns: CatalogueColumns, tally: _Tally) -> None:
    """Say how a whole file was read, and refuse it if any row is faulty."""
    path = columns.file.path
    counts = f"{tally.used} used, {tally.cut} cut by your rules, {tally.faulty} faulty"
    uses = [f"{columns.label(number)} as {key}" for key, number in columns.numbers.items()]
    understood(f"{path.name}: {tally.total} rows: {counts}")
    if isinstance(columns.file, TextRows) and columns.file.commented_rows:
        understood(f"{path.name}: {columns.file.commented_rows} further row(s) are commented out")
    understood(f"{', '.join(uses)}; {columns.frame} coordinates, in {columns.unit('lon')} and {columns.unit('lat')}")
    if tally.faulty:
        raise InputError(f"{path}, {tally.first_fault} Its rows: {counts}.")
    if tally.used:
        _require_plain_units(columns, np.array(tally.extremes))


@dataclass(frozen=True, eq=False)
class CatalogueRows:
    """A catalogue of one or several files, with their columns found."""

    parts: list[CatalogueColumns]
    spec: Catalogue

    @classmethod
    def of(cls, spec: Catalogue, folder: Path, has_shapes: bool) -> "CatalogueRows":
        paths = [path_of(name, folder) for name in listed(spec.file)]
        parts = [CatalogueColumns.of(open_rows(path, spec.hdu), spec, has_shapes) for path in paths]
        seen = set()
        for path, part in zip(paths, parts, strict=True):
            if path.resolve() in seen:
                raise InputError(f"{path} is given twice, so its objects would be counted twice. Give it once.")
            seen.add(path.resolve())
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

    def chunks(self) -> Iterator[dict[str, Array]]:
        """The selected rows, checked: `lon` and `lat` in radians, and any `weight`, `e1` and `e2`."""
        for part in self.parts:
            yield from _file_chunks(part, self.spec)
