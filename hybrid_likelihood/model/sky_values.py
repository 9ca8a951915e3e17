"""The arrays that users give and get as a sky, and the one check on them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sphere.pixels.car import Car, Lattice, read_wcs
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.values import bad_pixels
from ..sphere.stokes import Stokes

Sky: TypeAlias = Array | Sequence[Array]


def listed_maps(sky: Any, stokes: Stokes, grid: PixelGrid) -> Sequence[Any]:
    """A sky as a list of maps, whether it is one map or several. `stokes` and `grid` are those of the first map."""
    list_depth = 0
    innermost = sky
    while isinstance(innermost, list | tuple) and innermost:
        list_depth += 1
        innermost = innermost[0]
    is_flat = np.shape(innermost)[-1:] == (grid.whole.npix,)
    pixel_axes = 1 if is_flat else len(grid.shape)
    map_axes = pixel_axes + 1 if len(stokes) > 1 else pixel_axes
    return [sky] if list_depth + np.ndim(innermost) <= map_axes else sky


def as_sky(maps: Sequence[Array], grids: Sequence[PixelGrid]) -> Array | list[Array]:
    """Maps (nrows, npix) as users get them: images for CAR, no axis of length 1, and no list around one map."""
    shaped = [values.reshape(-1, *grid.shape) for values, grid in zip(maps, grids, strict=True)]
    sky = [values[0] if len(values) == 1 else values for values in shaped]
    return sky[0] if len(sky) == 1 else sky


def _first_pixel(lattice: Lattice) -> str:
    return f"({lattice.lon:g}, {lattice.lat:g}) in steps of ({lattice.dlon:g}, {lattice.dlat:g})"


def _require_same_pixels(values: Any, number: int, grid: PixelGrid) -> None:
    """An image that knows its WCS, as pixell's do, must have the WCS that the analysis has for that map."""
    whole = grid.whole
    if not isinstance(whole, Car) or not hasattr(values, "wcs") or np.shape(values)[-2:] != whole.shape:
        return
    lattice, _ = read_wcs(values.wcs, whole.shape, f"Map {number}")
    if not lattice.is_same(whole.lattice):
        raise InputError(
            f"Map {number} starts at {_first_pixel(lattice)} degrees, and the analysis at "
            f"{_first_pixel(whole.lattice)}. Give the same pixels."
        )


def _unit_factor(unit: Any) -> float | None:
    """What takes an astropy unit to uK, or to a pure number. None if it is neither a temperature nor a count."""
    if not hasattr(unit, "bases"):  # astropy could not parse it
        return None
    base_unit = unit.decompose()
    powers = {base.name: power for base, power in zip(base_unit.bases, base_unit.powers, strict=True)}
    if powers in ({"K": 1}, {"K_CMB": 1}):  # the second is PySM's
        return float(1e6 * base_unit.scale)
    return float(base_unit.scale) if powers in ({}, {"ct": 1}) else None


def _without_unit(values: Any, number: int) -> Any:
    """An astropy Quantity, or a list of them, as plain numbers: a temperature in uK. Anything else is unchanged."""
    if isinstance(values, list | tuple) and any(hasattr(row, "unit") for row in values[:3]):
        return [_without_unit(row, number) for row in values]
    if np.ma.isMaskedArray(values) and hasattr(values.data, "unit"):
        return np.ma.array(_without_unit(values.data, number), mask=values.mask)
    unit = getattr(values, "unit", None)
    if unit is None:
        return values
    factor = _unit_factor(unit)
    if factor is None:
        raise InputError(
            f"Map {number} has the unit '{unit}'. Convert a map of the CMB to thermodynamic K, mK or uK, and give "
            "other tracers no unit."
        )
    return values.value * factor


def _require_shape(values: Array, number: int, stokes: Stokes, grid: PixelGrid) -> None:
    with_rows = (len(stokes), *grid.shape)
    usual = grid.shape if len(stokes) == 1 else with_rows
    if values.dtype.kind not in "fiu" or values.shape not in (usual, with_rows, (len(stokes), grid.whole.npix)):
        raise InputError(
            f"Map {number} has the shape {values.shape} and type {values.dtype}. The analysis is of {stokes.name} at "
            f"{grid.describe()}: give real numbers of the shape {usual}."
        )


def checked_map(values: Any, number: int, stokes: Stokes, grid: PixelGrid, weights: Sequence[Sequence[Array]]) -> Array:
    """The user's map of this number as (nrows, npix) on its grid, with zero for each bad value that no weight keeps.

    `weights` holds sets of masks or weight maps, each set with one for each field.
    """
    _require_same_pixels(values, number, grid)
    values = _without_unit(values, number)
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    _require_shape(values, number, stokes, grid)
    values = grid.crop(values.reshape(len(stokes), grid.whole.npix))
    is_bad = bad_pixels(values)
    if is_bad is None:
        return values

    for row, letter in enumerate(stokes.name):
        bad = np.flatnonzero(is_bad[row])
        is_used = np.any([by_field[stokes.field_of(row)][bad] != 0 for by_field in weights], axis=0)
        pixels = bad[is_used]
        if pixels.size:
            raise InputError(
                f"Map {number} has {pixels.size} NaN, UNSEEN or huge {letter} values outside the mask, such as "
                f"{values[row, pixels[0]]:g} at {grid.name_pixels(pixels[:5])}. Add them to the mask."
            )
    return np.where(is_bad, 0, values)
