"""The warning that the data are far from the fiducial, for which their error bars were computed.

The error of an auto-spectrum is proportional to its signal plus noise. So if the data's signal plus noise is 1.5 times
the fiducial's, the stored errors are too small by about that factor.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..spectra.channels import title
from .estimate import Estimate, covariance_block, is_of_cmb

# A warning needs a relative change of the error bars above the first, at more standard deviations than the second.
# With these, none of the validation's correct simulations is called far (docs/validation.md).
_LARGE_CHANGE = 0.3
_SIGNIFICANCE = 5.0


class Departure(NamedTuple):
    """How signal plus noise differs from the fiducial's over some adjoining bands."""

    bands: slice
    change: float  # relative
    error: float  # of the change

    @property
    def significance(self) -> float:
        return abs(self.change) / self.error

    def exceeds(self, least_change: float, significance: float) -> bool:
        """Whether the change is above a size, and is so many standard deviations from 0."""
        # The cube root of a chi^2 variable is nearly Gaussian, even for the few modes at low l. A deconvolved
        # band can be near zero or negative, as no chi^2 is, so a fall counts as no more than the same rise.
        gaussian_change = 3 * (np.cbrt(1 + abs(self.change)) - 1)
        return bool(abs(self.change) > least_change and gaussian_change > significance * self.error)


def _octaves(ell: Array) -> list[slice]:
    """The bands whose centres lie in each octave of multipoles."""
    octave = np.log2(ell).astype(int)
    _, starts, counts = np.unique(octave, return_index=True, return_counts=True)
    return [slice(start, start + count) for start, count in zip(starts, counts, strict=True)]


def _fit_departure(bands: slice, residual: Array, total: Array, covariance: Array) -> Departure:
    """Fit residual = change * total over some bands of one spectrum, each weighted by its inverse variance."""
    weights = total[bands] / covariance.diagonal()[bands]
    weights /= weights @ total[bands]
    change = weights @ residual[bands]
    error = np.sqrt(weights @ covariance[bands, bands] @ weights)
    return Departure(bands, float(change), float(error))


def departures(ell: Array, residual: Array, total: Array, covariance: Array) -> list[Departure]:
    """How one spectrum departs from its signal plus noise, `total`, in each octave and over all its bands."""
    ranges = [*_octaves(ell), slice(0, len(ell))]
    return [_fit_departure(bands, residual, total, covariance) for bands in ranges]


def _worst_departure(ell: Array, residual: Array, total: Array, covariance: Array) -> Departure | None:
    """The most significant departure that deserves a warning."""
    by_range = departures(ell, residual, total, covariance)
    large_departures = [departure for departure in by_range if departure.exceeds(_LARGE_CHANGE, _SIGNIFICANCE)]
    return max(large_departures, key=lambda departure: departure.significance, default=None)


def far_notes(estimate: Estimate, expected: Estimate) -> list[str]:
    """A note that names each auto-spectrum whose data would give quite other error bars than the fiducial does.

    `expected` is the estimate that the fiducial gives. The list is empty if no spectrum is far from it.
    """
    layout = expected.layout
    residual = estimate.vector - expected.vector
    total = expected.vector + layout.join(expected.offset)  # signal plus noise
    auto_spectra = [name for name in layout.held if expected.spectra[name].is_auto]

    findings = []
    for name in auto_spectra:
        rows = layout.rows[name]
        bands = layout.bands_of(name)
        covariance = covariance_block(expected, np.arange(rows.start, rows.stop))
        departure = _worst_departure(bands.centres, residual[rows], total[rows], covariance)
        if departure is not None:
            lmin = bands.first[departure.bands][0]
            lmax = bands.last[departure.bands][-1]
            ratio = 1 + departure.change
            findings.append(f"at l = {lmin}-{lmax}, {title(name)} plus noise is {ratio:.3g} times the fiducial's")
    if not findings:
        return []

    causes = "unit, beam" if is_of_cmb(expected) else "tracer, templates"
    return [
        f"The data are far from the fiducial: {'; '.join(findings)}, so errors at that fiducial are off by about that "
        f"factor. Check the map's {causes} and noise, or iterate the fiducial."
    ]
