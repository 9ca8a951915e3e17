"""The one check on the arrays that a user gives as a sky."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sphere.pixels import bad_pixels, nside_of
from ..sphere.stokes import Stokes

Sky: TypeAlias = Array | Sequence[Array]


def listed_maps(sky: Any, stokes: Stokes) -> Sequence[Any]:
    """A sky as a list of maps, whether it is one map or several."""
    depth, first = 0, sky
    while isinstance(first, list | tuple) and first:
        depth, first = depth + 1, first[0]
    return [sky] if depth + np.ndim(first) <= 1 + (len(stokes) > 1) else sky


def as_sky(maps: Sequence[Array]) -> Array | list[Array]:
    """Maps (nrows, npix) as users get them: no axis of length 1, and no list around one map."""
    out = [values[0] if len(values) == 1 else values for values in maps]
    return out[0] if len(out) == 1 else out


def checked_map(values: Any, number: int, stokes: Stokes, weights: Sequence[Sequence[Array]]) -> Array:
    """Map `number` as (nrows, npix), with zero for each bad value that no weight keeps.

    `weights` holds sets of one mask or weight map a field.
    """
    npix = weights[0][0].size
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    wanted = (npix,) if len(stokes) == 1 else (len(stokes), npix)
    if values.dtype.kind not in "fiu" or values.shape not in (wanted, (len(stokes), npix)):
        raise InputError(
            f"Map {number} has the shape {values.shape} and type {values.dtype}. The analysis is of {stokes.name} at "
            f"nside {nside_of(npix)}: give real numbers of the shape {wanted}."
        )
    values = values.reshape(len(stokes), npix)
    if (bad := bad_pixels(values)) is None:
        return values
    for row, letter in enumerate(stokes.name):
        pixels = np.flatnonzero(bad[row])
        pixels = pixels[np.any([maps[stokes.field_of(row)][pixels] != 0 for maps in weights], axis=0)]
        if pixels.size:
            raise InputError(
                f"Map {number} has {pixels.size} NaN, UNSEEN or huge {letter} values outside the mask, such as "
                f"{values[row, pixels[0]]:g} at the RING pixels {pixels[:5].tolist()}. Add them to the mask."
            )
    return np.where(bad, 0, values)
