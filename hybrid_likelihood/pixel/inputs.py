"""The maps and the bands that the pixel likelihood and NRML take from a user."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.analysis import Analysis
from ..model.sky_values import Sky, checked_map, listed_maps
from ..model.survey import Survey
from ..spectra.bands import Bands, even_edges

#: The width of the bands, or their edges, or None for single multipoles.
Bins: TypeAlias = int | Sequence[int] | None


def pixel_survey(analysis: Analysis) -> Survey:
    """Return the maps that the pixel likelihood reads, which are the low-resolution ones if there are any.

    An analysis that the pixel likelihood has no model of is refused.
    """
    analysis.fiducial.require_cmb("The pixel likelihood")
    channels = analysis.fiducial.channels
    if len(channels) > 1:
        raise InputError(
            f"The pixel likelihood and NRML are for one channel, and the maps have {len(channels)}: "
            f"{', '.join(channels)}. Give an experiment with the maps of one."
        )
    survey = analysis.qml_survey
    if any(observed.filtering or observed.noise_simulations for observed in survey):
        raise InputError("The pixel likelihood has no model of a filter or of simulated noise. Use SpectrumLikelihood.")
    return survey


def pixel_maps(analysis: Analysis, sky: Sky) -> list[Array]:
    """Check a user's sky, and return the values of each map of the `pixel_survey`, as (n_rows, npix) on its own grid.

    The sky may hold those maps alone, or all of the analysis's maps, of which the low-resolution ones come last.
    """
    survey = pixel_survey(analysis)
    maps = listed_maps(sky, survey.stokes, survey[0].grid)
    if len(maps) not in (len(survey), len(analysis.maps)):
        raise InputError(f"The sky holds {len(maps)} maps and the experiment {len(survey)}. Give one for each.")
    first_index = len(maps) - len(survey)
    return [
        checked_map(maps[index], index + 1, observed.stokes, observed.grid, [observed.masks])
        for index, observed in enumerate(survey, start=first_index)
    ]


def make_bands(bins: Bins, lmin: int, lmax: int) -> Bands:
    """Make the bands that a user's `bins` asks for, which must lie between `lmin` and `lmax`."""
    numbers = np.asarray(1 if bins is None else bins)
    are_integers = numbers.dtype.kind in "iu"
    if are_integers and numbers.ndim == 0 and numbers >= 1:
        return Bands(even_edges(lmin, lmax, width=int(numbers)))
    if are_integers and numbers.ndim == 1 and len(numbers) > 1:
        edges = numbers.astype(int)
        if (np.diff(edges) > 0).all() and edges[0] >= lmin and edges[-1] <= lmax + 1:
            return Bands(edges)
    raise InputError(f"bins is {bins!r}. Give a width from 1 up, or rising whole edges from {lmin} to {lmax + 1}.")
