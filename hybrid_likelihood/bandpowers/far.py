"""The warning that data are far from the fiducial at which their errors hold."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..spectra.channels import title
from .estimate import Estimate, is_of_cmb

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
        # The cube root of a chi^2 variable is nearly Gaussian, even for the few modes at low l. A deconvolved
        # band can be near zero or negative, as no chi^2 is, so a fall counts as no more than the same rise.
        if abs(change) > _FAR and 3 * (np.cbrt(1 + abs(change)) - 1) > _SIGNIFICANT * error:
            yield float(abs(change) / error), rows, float(change)


def far_notes(estimate: Estimate, expected: Estimate) -> list[str]:
    """A note that names each auto-spectrum whose data would give quite other error bars than the fiducial's."""
    layout, parts = expected.layout, []
    residual, total = estimate.vector - expected.vector, expected.vector + layout.join(expected.offset)
    for name in (name for name in layout.held if expected.spectra[name].is_auto):
        rows, bands = layout.rows[name], layout.bands_of(name)
        if found := list(_departures(residual[rows], total[rows], expected.covariance[rows, rows], bands.centres)):
            _, numbers, change = max(found, key=lambda departure: departure[0])
            span = f"{bands.first[numbers[0]]}-{bands.last[numbers[-1]]}"
            parts.append(f"at l = {span}, {title(name)} plus noise is {1 + change:.3g} times the fiducial's")
    if not parts:
        return []
    causes = "unit, beam" if is_of_cmb(expected) else "tracer, templates"
    return [
        f"The data are far from the fiducial: {'; '.join(parts)}, so the stored errors are off by about that factor. "
        f"Check the map's {causes} and noise, or iterate the fiducial."
    ]
