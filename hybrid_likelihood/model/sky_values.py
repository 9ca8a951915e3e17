"""The one check on the arrays that a user gives as a sky."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sphere.pixels.car import Car, read_wcs
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.values import bad_pixels
from ..sphere.stokes import Stokes

Sky: TypeAlias = Array | Sequence[Array]


def listed_maps(sky: Any, stokes: Stokes, grid: PixelGrid) -> Sequence[Any]:
    """A sky as a list of maps, whether it is one map or several."""
    depth, first = 0, sky
    while isinstance(first, list | tuple) and first:
        depth, first = depth + 1, first[0]
    axes = 1 if np.shape(first)[-1:] == (grid.whole.npix,) else len(grid.shape)
    return [sky] if depth + np.ndim(first) <= axes + (len(stokes) > 1) else sky


def as_sky(maps: Sequence[Array], grid: PixelGrid) -> Array | list[Array]:
    """Maps (nrows, npix) as users get them: images for CAR, no axis of length 1, and no list around one map."""
    maps = [values.reshape(-1, *grid.shape) if isinstance(grid.whole, Car) else values for values in maps]
    out = [values[0] if len(values) == 1 else values for values in maps]
    return out[0] if len(out) == 1 else out


def _require_same_pixels(values: Any, number: int, grid: PixelGrid) -> None:
    """An image that knows its WCS, as pixell's do, must have the analysis's."""
    if isinstance(whole := grid.whole, Car) and hasattr(values, "wcs") and np.shape(values)[-2:] == whole.shape:
        own, wanted = read_wcs(values.wcs, whole.shape, f"Map {number}")[0], whole.lattice
        if not own.is_same(wanted):
            starts = [f"({one.lon:g}, {one.lat:g}) in steps of ({one.dlon:g}, {one.dlat:g})" for one in (own, wanted)]
            raise InputError(
                f"Map {number} starts at {starts[0]} degrees, and the analysis at {starts[1]}. Give the same pixels."
            )


def _without_unit(values: Any, number: int) -> Any:
    """An astropy Quantity, or a list of them, as plain numbers: a temperature in uK. Anything else is unchanged."""
    if isinstance(values, list | tuple) and any(hasattr(row, "unit") for row in values[:3]):
        return [_without_unit(row, number) for row in values]
    if np.ma.isMaskedArray(values) and hasattr(values.data, "unit"):
        return np.ma.array(_without_unit(values.data, number), mask=values.mask)
    unit = getattr(values, "unit", None)
    if unit is None:
        return values
    factor = None
    if hasattr(unit, "bases"):  # which a unit that astropy could not parse lacks
        base_unit = unit.decompose()
        powers = {base.name: power for base, power in zip(base_unit.bases, base_unit.powers, strict=True)}
        if powers in ({"K": 1}, {"K_CMB": 1}):  # the second is PySM's
            factor = 1e6 * base_unit.scale
        elif powers in ({}, {"ct": 1}):
            factor = base_unit.scale
    if factor is None:
        raise InputError(
            f"Map {number} has the unit '{unit}'. Convert a map of the CMB to thermodynamic K, mK or uK, and give "
            "other tracers no unit."
        )
    return values.value * factor


def checked_map(values: Any, number: int, stokes: Stokes, grid: PixelGrid, weights: Sequence[Sequence[Array]]) -> Array:
    """Map `number` as (nrows, npix) of the grid, with zero for each bad value that no weight keeps.

    `weights` holds sets of one mask or weight map a field.
    """
    _require_same_pixels(values, number, grid)
    values = _without_unit(values, number)
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    wanted, flat = grid.shape if len(stokes) == 1 else (len(stokes), *grid.shape), (len(stokes), grid.whole.npix)
    if values.dtype.kind not in "fiu" or values.shape not in (wanted, (len(stokes), *grid.shape), flat):
        raise InputError(
            f"Map {number} has the shape {values.shape} and type {values.dtype}. The analysis is of {stokes.name} at "
            f"{grid.describe()}: give real numbers of the shape {wanted}."
        )
    values = grid.crop(values.reshape(flat))
    if (bad := bad_pixels(values)) is None:
        return values
    for row, letter in enumerate(stokes.name):
        pixels = np.flatnonzero(bad[row])
        pixels = pixels[np.any([maps[stokes.field_of(row)][pixels] != 0 for maps in weights], axis=0)]
        if pixels.size:
            raise InputError(
                f"Map {number} has {pixels.size} NaN, UNSEEN or huge {letter} values outside the mask, such as "
                f"{values[row, pixels[0]]:g} at {grid.name_pixels(pixels[:5])}. Add them to the mask."
            )
    return np.where(bad, 0, values)
