"""A tracer's redshift distribution, from a table of points or from a histogram."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...io.sources import path_of
from ...io.tables.table import Table, array_table, read_table
from ...remarks import record_reading
from ...spectra.tracers import Tracer
from ...theory.redshift_distribution import EDGE_ROUNDING, edges_around, histogram_points
from ..schema.redshifts import Redshifts
from .redshift_columns import choose_columns, columns_named_as

_MAX_REDSHIFT = 30.0
_MIN_POINTS = 5
_MAX_NEGATIVE_SHARE = 0.1  # of the positive values' sum. Noise in the tails of a measured dN / dz stays well below it.


def _check_values(name: str, z: Array, dn_dz: Array) -> None:
    """Check a distribution at the sorted redshifts of its points, or of the middles of its bins."""
    if not (np.diff(z) > 0).all() or not 0 <= z[0] <= z[-1] <= _MAX_REDSHIFT:
        raise InputError(
            f"{name} has {len(z)} redshifts from {z[0]:g} to {z[-1]:g}. Give different ones from 0 to "
            f"{_MAX_REDSHIFT:g}, in its first column or in one named z."
        )
    value_range = f"{name} has dN / dz from {dn_dz.min():g} to {dn_dz.max():g}"
    if not np.isfinite(dn_dz).all() or not dn_dz.max() > 0:
        raise InputError(f"{value_range}. Give finite numbers, some above 0.")
    negative_share = -dn_dz[dn_dz < 0].sum() / dn_dz[dn_dz > 0].sum()
    if negative_share > _MAX_NEGATIVE_SHARE:
        raise InputError(
            f"{value_range}, and its negative values sum to {negative_share:.0%} of the positive ones. Noise may "
            f"reach {_MAX_NEGATIVE_SHARE:.0%}. Check the column, or smooth the table."
        )


def _check_bins(name: str, lower: Array, upper: Array) -> None:
    widths = upper - lower
    overlaps = np.append(upper[:-1] - lower[1:], 0)
    is_sound = (widths > 0) & (overlaps <= EDGE_ROUNDING * widths) & (upper <= _MAX_REDSHIFT)
    if not is_sound.all():
        row = np.argmin(is_sound)
        raise InputError(
            f"{name} has a bin from z = {lower[row]:g} to {upper[row]:g}. Give bins that have a width, do not "
            f"overlap, and end by z = {_MAX_REDSHIFT:g}."
        )


def _histogram_heights(table: Table, column: int, values: Array, widths: Array) -> Array:
    """dN / dz in each bin, up to a factor. If the bins are uneven, a column of numbers is divided by their widths."""
    are_uneven = np.ptp(widths) > EDGE_ROUNDING * widths.max()
    if not are_uneven:
        return values
    if table.names[column] == "N":
        raise InputError(f"{table.name} has uneven bins, and N could be a count or dN / dz. Name it 'count' or 'dndz'.")
    return values / widths if column in columns_named_as(table, "number") else values


def _points(table: Table, redshift_columns: dict[str, int], column: int) -> tuple[Array, Array]:
    """z and dN / dz, as points to interpolate between. The arguments are what `choose_columns` returns."""
    redshifts = {role: table.values[:, number] for role, number in redshift_columns.items()}
    z = redshifts.get("bin centre", redshifts.get("redshift"))
    if z is None:
        z = (redshifts["lower edge"] + redshifts["upper edge"]) / 2
    order = np.argsort(z)
    z = z[order]
    values = table.values[order, column]
    _check_values(table.name, z, values)

    if "lower edge" in redshifts and "upper edge" in redshifts:
        lower = redshifts["lower edge"][order]
        upper = redshifts["upper edge"][order]
    elif len(z) < _MIN_POINTS:
        raise InputError(
            f"{table.name} has {len(z)} redshifts. Give {_MIN_POINTS} or more, or a histogram with the columns "
            "z_low and z_high."
        )
    elif "bin centre" in redshifts:
        lower, upper = edges_around(z)
    else:
        return z, values

    lower = lower.clip(0)
    _check_bins(table.name, lower, upper)
    return histogram_points(lower, upper, z, _histogram_heights(table, column, values, upper - lower))


def _read_table(spec: Redshifts, folder: Path) -> Table:
    if spec.file is None:
        raise InputError("it has no file. Add one.")
    if isinstance(spec.file, str):
        return read_table(path_of(spec.file, folder), spec.hdu)
    is_pair_of_rows = len(spec.file) == 2  # as (z, dn_dz) gives
    return array_table(spec.file.T if is_pair_of_rows else spec.file)


def with_redshifts(tracer: Tracer, spec: Redshifts, folder: Path) -> Tracer:
    """The tracer with the distribution that a `redshifts` setting gives."""
    if spec.cmb:
        if tracer.kind != "convergence":
            raise InputError(f"cmb is the source of a convergence, and the tracer is {tracer.kind}. Give a table.")
        return replace(tracer, z=(), n=(), lenses_cmb=True)

    table = _read_table(spec, folder)
    redshift_columns, column = choose_columns(table, spec.column)
    z, dn_dz = _points(table, redshift_columns, column)
    tracer = replace(tracer, z=tuple(z.tolist()), n=tuple(dn_dz.tolist()), lenses_cmb=False)

    roles = [f"{role} from column {table.names[number] or number}" for role, number in redshift_columns.items()]
    record_reading(
        f"{Path(table.name).name}: column {table.names[column] or column}; mean z = {tracer.mean_redshift:.3g}; "
        f"{', '.join(roles)}"
    )
    return tracer
