"""Which columns of a table hold the redshifts, and which holds their distribution."""

import re

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.fits_file import column_number, listing
from ...io.tables.table import Table

# The names of columns, in lower case and with only their letters and digits.
_Z = "(z|redshifts?)"
_LOWER = "(lo|low|lower|min|left|start)"
_UPPER = "(hi|high|up|upp|upper|max|right|end|stop)"
_MIDDLE = "(mid|middle|midpoint|c|cen|cent|centre|center)s?"
_KIND = "(phot|photo|spec|true|mean)"
_NAME_PATTERNS = {
    "lower edge": f"({_Z}|z?bin|edge){_LOWER}(edge)?|{_LOWER}(z|edge)?",
    "upper edge": f"({_Z}|z?bin|edge){_UPPER}(edge)?|{_UPPER}(z|edge)?",
    "bin centre": f"({_Z}|z?bin){_MIDDLE}|{_MIDDLE}z",
    "redshift": f"{_Z}({_KIND}|[bps])?|{_KIND}z",
    "dN / dz": "n|nz|nofz|dndz|p|pz|pofz|dpdz|pdf|density",
    "number": "counts?|num(ber)?|n(bin|gal|obj)s?",  # of objects in a bin, whatever its width
    "row": "bin|zbin|i|id|idx|index|row|unnamed0",
}
_REDSHIFT_ROLES = ("lower edge", "upper edge", "bin centre", "redshift")


def columns_named_as(table: Table, role: str) -> list[int]:
    """The columns whose names show that they have a role, such as "lower edge" or "number"."""
    names = [re.sub("[^a-z0-9]", "", name.lower()) for name in table.names]
    return [column for column, name in enumerate(names) if re.fullmatch(_NAME_PATTERNS[role], name)]


def _column_error(table: Table, problem: str) -> InputError:
    return InputError(f"{table.name} has the columns {listing(table.names)}{problem}")


def _named_redshift_columns(table: Table) -> dict[str, int]:
    """The columns whose names show that they hold redshifts, by their roles."""
    redshift_columns = {}
    for role in _REDSHIFT_ROLES:
        columns = columns_named_as(table, role)
        if len(columns) > 1:
            raise _column_error(table, f", of which several are a {role}. Keep one.")
        if columns:
            redshift_columns[role] = columns[0]
    if list(redshift_columns) in (["lower edge"], ["upper edge"]):
        raise _column_error(table, ", with only one edge of each bin. Name both, as z_low and z_high.")
    return redshift_columns


def _holds_row_numbers(table: Table, column: int) -> bool:
    """Whether a column only counts the rows. pandas writes such a column first, with no name."""
    if column in columns_named_as(table, "row"):
        return True
    values = table.values[:, column]
    return bool(len(values) > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all())


def _has_upper_edges(lower: Array, others: Array) -> bool:
    """Whether one of the `others`, (rows, columns), holds in each row the next row's value of `lower`."""
    matches_next_row = np.isclose(others[:-1], lower[1:, None])
    return bool(matches_next_row.all(axis=0).any())


def _refuse_comoving_density(table: Table, column: int) -> None:
    """Refuse the number in a comoving volume, which spectroscopic surveys publish. It falls where dN / dz rises."""
    name = table.names[column]
    if re.search("pc", table.units[column], re.I) or re.fullmatch(r"n_?bar(\(z\)|_?z)?", name, re.I):
        raise InputError(
            f"{table.name} has the column {name}, which is a number in a comoving volume. Give dN / dz: multiply it by "
            "dV / dz, or choose the 'column' of each bin's count."
        )


def choose_columns(table: Table, choice: int | str | None) -> tuple[dict[str, int], int]:
    """Find the columns of a redshift distribution, by their names or else by their order.

    Parameters
    ----------
    table : Table
        The user's table.
    choice : int, str or None
        The setting `column`, which names the distribution's column.

    Returns
    -------
    redshift_columns : dict
        The columns that hold redshifts, under some of "lower edge", "upper edge", "bin centre" and "redshift".
    distribution_column : int
    """
    redshift_columns = _named_redshift_columns(table)
    if choice is None:
        distribution_columns = columns_named_as(table, "dN / dz") + columns_named_as(table, "number")
    else:
        distribution_columns = [column_number(choice, table.names, table.name)]
        if distribution_columns[0] in redshift_columns.values():
            raise InputError(f"column is {choice!r}, which holds the redshifts of {table.name}. Choose dN / dz.")

    known_columns = {*redshift_columns.values(), *distribution_columns}
    unknown_columns = [column for column in range(len(table.names)) if column not in known_columns]
    if len(table.names) > 2:
        unknown_columns = [column for column in unknown_columns if not _holds_row_numbers(table, column)]

    if not redshift_columns and unknown_columns:  # the first is taken as the redshift, if nothing speaks against that
        first_column, *unknown_columns = unknown_columns
        if unknown_columns and _has_upper_edges(table.values[:, first_column], table.values[:, unknown_columns]):
            raise _column_error(table, ", and seems to hold the edges of bins. Name those z_low and z_high.")
        if unknown_columns and distribution_columns and choice is None:
            raise _column_error(table, ", and none is known as the redshift. Name it z, or choose a 'column'.")
        redshift_columns = {"redshift": first_column}

    candidates = distribution_columns or unknown_columns
    if not redshift_columns or len(candidates) != 1:
        raise _column_error(table, ". Give z and dN / dz, or choose a 'column'.")
    _refuse_comoving_density(table, candidates[0])
    return redshift_columns, candidates[0]
