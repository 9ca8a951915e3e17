"""Checks on the maps that are given to the operators."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import AnalysisWarning, InputError
from ..quadratic.statistic import Statistic
from .estimate import Estimate

_LARGEST = 1e15  # in uK; HEALPix marks missing pixels with -1.6375e30
_FAR = 0.3  # the relative change of the error bars that deserves a warning
_SIGNIFICANT = 5.0


def _cleaned(values: Any, number: int, readers: Sequence[Statistic], channel: int) -> Array:
    """One map as (nfields, npix), with any bad value under the mask replaced by zero."""
    fields, npix = readers[0].fields, 12 * readers[0].nside ** 2
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if values.dtype.kind not in "fiu" or (
        values.shape != (len(fields), npix) and (values.shape, len(fields)) != ((npix,), 1)
    ):
        wanted = (npix,) if len(fields) == 1 else (len(fields), npix)
        raise InputError(
            f"Map {number} has the shape {values.shape} and type {values.dtype}. These operators are for "
            f"{fields.name} at "
            f"nside {readers[0].nside}: give real numbers of the shape {wanted}."
        )
    values = values.reshape(len(fields), npix)
    if values.min() > -_LARGEST and values.max() < _LARGEST:
        return values
    bad = ~(np.abs(values) < _LARGEST)
    for row, letter in enumerate(fields.name):
        pixels = np.flatnonzero(bad[row])
        pixels = pixels[np.any([s.views[channel].weights[fields.group(row)][pixels] != 0 for s in readers], axis=0)]
        if pixels.size:
            raise InputError(
                f"Map {number} has {pixels.size} NaN, UNSEEN or huge {letter} values outside the mask, such as "
                f"{values[row, pixels[0]]:g} at the RING pixels {pixels[:5].tolist()}. Add them to the mask."
            )
    return np.where(bad, 0, values)


def checked_maps(sky: Any, statistics: Sequence[Statistic]) -> list[list[Array]]:
    """For each statistic, the maps that it reads."""
    count, nfields = len(statistics[0].views), len(statistics[0].fields)
    total = count * (1 + statistics[-1].low_resolution)
    depth, first = 0, sky
    while isinstance(first, list | tuple) and first:
        depth, first = depth + 1, first[0]
    maps = [sky] if depth + np.ndim(first) <= 1 + (nfields > 1) else sky
    if len(maps) != total:
        raise InputError(
            f"The operators take {total} {statistics[0].stokes} map(s), but the sky holds {len(maps)}. "
            "Give one for each entry of 'maps', as Experiment.read_maps() does."
        )
    by_kind = {}
    for low in {s.low_resolution for s in statistics}:
        readers = [s for s in statistics if s.low_resolution == low]
        by_kind[low] = [_cleaned(maps[low * count + i], low * count + i, readers, i) for i in range(count)]
    return [by_kind[s.low_resolution] for s in statistics]


def warn_if_far(estimate: Estimate, expected: Estimate) -> None:
    """Warn if, over some octave of multipoles, the data would give quite other error bars than the fiducial."""
    octave, worst = np.log2(estimate.ell).astype(int), []
    for name, offset in expected.offset.items():
        start = list(expected.cl).index(name) * len(offset)
        total = expected.cl[name] + offset
        variance = expected.errors[name] ** 2
        for rows in [np.flatnonzero(octave == k) for k in np.unique(octave)] + [np.arange(len(octave))]:
            weights = total[rows] / variance[rows]
            weights /= weights @ total[rows]
            change = weights @ (estimate.cl[name] - expected.cl[name])[rows]
            block = slice(start + rows[0], start + rows[-1] + 1)
            error = np.sqrt(weights @ expected.covariance[block, block] @ weights)
            # The cube root of a chi^2 variable is nearly Gaussian, even for the few modes at low l.
            if abs(change) > _FAR and 3 * abs(np.cbrt(1 + change) - 1) > _SIGNIFICANT * error:
                worst.append(
                    (abs(change) / error, name, estimate.edges[rows[0]], estimate.edges[rows[-1] + 1] - 1, change)
                )
    if worst:
        _, name, first, last, change = max(worst)
        warnings.warn(
            f"The data are far from the fiducial: at l = {first}-{last}, {name.upper()} plus noise is "
            f"{1 + change:.3g} times "
            "the fiducial's, so the stored errors are off by about that factor. Check the map's unit, beam and noise, "
            "or iterate the fiducial.",
            AnalysisWarning,
            stacklevel=3,
        )
