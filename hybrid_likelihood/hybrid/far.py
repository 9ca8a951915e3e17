"""The warning that data are far from the fiducial at which their errors hold."""

import warnings
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..errors import AnalysisWarning
from ..model.channels import title
from .estimate import Estimate

_FAR = 0.3  # the relative change of the error bars that deserves a warning
_SIGNIFICANT = 5.0


def _departures(residual: Array, total: Array, covariance: Array, ell: Array) -> Iterator[tuple[float, Array, float]]:
    """The significance, bands and size of each large change of signal plus noise, over an octave or over all bands."""
    octave = np.log2(ell).astype(int)
    for rows in [np.flatnonzero(octave == k) for k in np.unique(octave)] + [np.arange(len(octave))]:
        weights = total[rows] / covariance.diagonal()[rows]
        weights /= weights @ total[rows]
        change, block = weights @ residual[rows], slice(rows[0], rows[-1] + 1)
        error = np.sqrt(weights @ covariance[block, block] @ weights)
        # The cube root of a chi^2 variable is nearly Gaussian, even for the few modes at low l.
        if abs(change) > _FAR and 3 * abs(np.cbrt(1 + change) - 1) > _SIGNIFICANT * error:
            yield float(abs(change) / error), rows, float(change)


def warn_if_far(estimate: Estimate, expected: Estimate) -> None:
    """Warn if an auto-spectrum of the data would give quite other error bars than the fiducial's."""
    layout, worst = expected.layout, []
    residual, total = estimate.vector - expected.vector, expected.vector + layout.join(expected.offset)
    for name in (name for name in layout.held if expected.spectra[name].is_auto):
        rows, bands = layout.rows[name], layout.bands_of(name)
        for size, numbers, change in _departures(
            residual[rows], total[rows], expected.covariance[rows, rows], bands.centres
        ):
            worst.append((size, name, bands.first[numbers[0]], bands.last[numbers[-1]], change))
    if worst:
        _, name, first, last, change = max(worst)
        warnings.warn(
            f"The data are far from the fiducial: at l = {first}-{last}, {title(name)} plus noise is {1 + change:.3g} "
            "times the fiducial's, so the stored errors are off by about that factor. Check the map's unit, beam and "
            "noise, or iterate the fiducial.",
            AnalysisWarning,
            stacklevel=3,
        )
