"""A tracer's redshift distribution, from a table of points or from a histogram."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.fits_file import column_number, listing
from ...io.sources import path_of
from ...io.tables.table import Table, array_table, read_table
from ...remarks import understood
from ...spectra.tracers import Tracer
from ...theory.redshift_distribution import EDGE_ROUNDING, edges_around, histogram_points
from ..schema.redshifts import Redshifts

_MOST_REDSHIFT = 30.0
_LEAST_POINTS = 5
_MOST_NEGATIVE = 0.1  # of the positive values' sum. Noise in the tails of a measured dN / dz stays well below it.

# The names of columns, in lower case and with only their letters and digits.
_Z = "(z|redshifts?)"
_LOWER = "(lo|low|lower|min|left|start)"
_UPPER = "(hi|high|up|upp|upper|max|right|end|stop)"
_MIDDLE = "(mid|middle|midpoint|c|cen|cent|centre|center)s?"
_KIND = "(phot|photo|spec|true|mean)"
_NAMES = {
    "lower edge": f"({_Z}|z?bin|edge){_LOWER}(edge)?|{_LOWER}(z|edge)?",
    "upper edge": f"({_Z}|z?bin|edge){_UPPER}(edge)?|{_UPPER}(z|edge)?",
    "bin centre": f"({_Z}|z?bin){_MIDDLE}|{_MIDDLE}z",
    "redshift": f"{_Z}({_KIND}|[bps])?|{_KIND}z",
    "dN / dz": "n|nz|nofz|dndz|p|pz|pofz|dpdz|pdf|density",
    "number": "counts?|num(ber)?|n(bin|gal|obj)s?",  # of objects in a bin, whatever its width
    "row": "bin|zbin|i|id|idx|index|row|unnamed0",
}


def _columns_by_role(table: Table) -> dict[str, list[int]]:
    """The columns whose names are known, by the keys of `_NAMES`."""
    names = [re.sub("[^a-z0-9]", "", name.lower()) for name in table.names]
    return {
        role: [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]
        for role, pattern in _NAMES.items()
    }


def _counts_rows(values: Array) -> bool:
    return bool(len(values) > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all())


def _has_upper_edges(lower: Array, others: Array) -> bool:
    """Whether one of the `others`, (rows, columns), holds in each row the next row's value of `lower`."""
    return bool(np.isclose(others[:-1], lower[1:, None]).all(axis=0).any())


def _choose_columns(table: Table, choice: int | str | None) -> tuple[dict[str, int], int]:
    """The columns that hold redshifts, by their roles, and the column of the distribution."""
    roles = _columns_by_role(table)
    columns = f"{table.name} has the columns {listing(table.names)}"
    places = {}
    for role in ("lower edge", "upper edge", "bin centre", "redshift"):
        if len(roles[role]) > 1:
            raise InputError(f"{columns}, of which several are a {role}. Keep one.")
        if roles[role]:
            places[role] = roles[role][0]
    if ("lower edge" in places) != ("upper edge" in places) and len(places) == 1:
        raise InputError(f"{columns}, with only one edge of each bin. Name both, as z_low and z_high.")

    others = [column for column in range(len(table.names)) if column not in places.values()]
    named = roles["dN / dz"] + roles["number"]
    if choice is not None:
        named = [column_number(choice, table.names, table.name)]
        if named[0] in places.values():
            raise InputError(f"column is {choice!r}, which holds the redshifts of {table.name}. Choose dN / dz.")
    unknown = [column for column in others if column not in named]
    if len(table.names) > 2:  # pandas writes its row numbers as a first column with no name
        unknown = [k for k in unknown if k not in roles["row"] and not _counts_rows(table.values[:, k])]
    if not places and unknown:
        if len(unknown) > 1 and _has_upper_edges(table.values[:, unknown[0]], table.values[:, unknown[1:]]):
            raise InputError(f"{columns}, and seems to hold the edges of bins. Name those z_low and z_high.")
        if len(unknown) > 1 and choice is None and named:
            raise InputError(f"{columns}, and none is known as the redshift. Name it z, or choose a 'column'.")
        places["redshift"] = unknown.pop(0)
    candidates = named or unknown
    if not places or len(candidates) != 1:
        raise InputError(f"{columns}. Give z and dN / dz, or choose a 'column'.")
    return places, candidates[0]


def _refuse_comoving_density(table: Table, column: int) -> None:
    """Spectroscopic surveys publish the number in a comoving volume, which falls where dN / dz rises."""
    name = table.names[column]
    if re.search("pc", table.units[column], re.I) or re.fullmatch(r"n_?bar(\(z\)|_?z)?", name, re.I):
        raise InputError(
            f"{table.name} has the column {name}, which is a number in a comoving volume. Give dN / dz: multiply it by "
            "dV / dz, or choose the 'column' of each bin's count."
        )


def _check_values(name: str, z: Array, n: Array) -> None:
    """For the rising redshifts of points, or of the middles of bins."""
    if not (np.diff(z) > 0).all() or not 0 <= z[0] <= z[-1] <= _MOST_REDSHIFT:
        raise InputError(
            f"{name} has {len(z)} redshifts from {z[0]:g} to {z[-1]:g}. Give different ones from 0 to "
            f"{_MOST_REDSHIFT:g}, in its first column or in one named z."
        )
    if not np.isfinite(n).all() or not n.max() > 0:
        raise InputError(f"{name} has dN / dz from {n.min():g} to {n.max():g}. Give finite numbers, some above 0.")
    negative_part = -n[n < 0].sum() / n[n > 0].sum()
    if negative_part > _MOST_NEGATIVE:
        raise InputError(
            f"{name} has dN / dz from {n.min():g} to {n.max():g}, and its negative values sum to {negative_part:.0%} "
            f"of the positive ones. Noise may reach {_MOST_NEGATIVE:.0%}. Check the column, or smooth the table."
        )


def _check_bins(name: str, lower: Array, upper: Array) -> None:
    widths = upper - lower
    overlaps = np.r_[upper[:-1] - lower[1:], 0]
    is_sound = (widths > 0) & (overlaps <= EDGE_ROUNDING * widths) & (upper <= _MOST_REDSHIFT)
    if not is_sound.all():
        row = np.argmin(is_sound)
        raise InputError(
            f"{name} has a bin from z = {lower[row]:g} to {upper[row]:g}. Give bins that have a width, do not "
            f"overlap, and end by z = {_MOST_REDSHIFT:g}."
        )


def _points(table: Table, places: dict[str, int], column: int) -> tuple[Array, Array]:
    """z and dN / dz, as points to interpolate between."""
    has_edges = "lower edge" in places and "upper edge" in places
    middle = places.get("bin centre", places.get("redshift"))
    edges = [places["lower edge"], places["upper edge"]] if has_edges else []
    z = table.values[:, edges if middle is None else [middle]].mean(axis=1)
    order = np.argsort(z)
    z, rows = z[order], table.values[order]
    n = rows[:, column]
    _check_values(table.name, z, n)
    if not has_edges and len(z) < _LEAST_POINTS:
        raise InputError(
            f"{table.name} has {len(z)} redshifts. Give {_LEAST_POINTS} or more, or a histogram with the columns "
            "z_low and z_high."
        )
    if has_edges:
        lower, upper = rows[:, edges].T
    elif "bin centre" in places:
        lower, upper = edges_around(z)
    else:
        return z, n
    lower = lower.clip(0)
    _check_bins(table.name, lower, upper)
    widths = upper - lower
    are_uneven = np.ptp(widths) > EDGE_ROUNDING * widths.max()
    if are_uneven and table.names[column] == "N":
        raise InputError(f"{table.name} has uneven bins, and N could be a count or dN / dz. Name it 'count' or 'dndz'.")
    if are_uneven and column in _columns_by_role(table)["number"]:
        n = n / widths
    return histogram_points(lower, upper, z, n)


def with_redshifts(tracer: Tracer, spec: Redshifts, folder: Path) -> Tracer:
    """The tracer with the distribution that a `redshifts` setting gives."""
    if spec.cmb:
        if tracer.kind != "convergence":
            raise InputError(f"cmb is the source of a convergence, and the tracer is {tracer.kind}. Give a table.")
        return replace(tracer, z=(), n=(), lenses_cmb=True)
    if spec.file is None:
        raise InputError("it has no file. Add one.")
    if isinstance(spec.file, str):
        table = read_table(path_of(spec.file, folder), spec.hdu)
    else:
        table = array_table(spec.file.T if len(spec.file) == 2 else spec.file)
    places, column = _choose_columns(table, spec.column)
    _refuse_comoving_density(table, column)
    z, n = _points(table, places, column)
    tracer = replace(tracer, z=tuple(z.tolist()), n=tuple(n.tolist()), lenses_cmb=False)
    roles = ", ".join(f"{role} from column {table.names[place] or place}" for role, place in places.items())
    understood(
        f"{Path(table.name).name}: column {table.names[column] or column}; mean z = {tracer.mean_redshift:.3g}; {roles}"
    )
    return tracer
