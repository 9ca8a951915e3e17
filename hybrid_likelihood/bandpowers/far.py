"""The warning that the data are far from the fiducial, for which their error bars were computed.

The error of an auto-spectrum is proportional to its signal plus noise. So if the data's signal plus noise is 1.5 times
the fiducial's, the stored errors are too small by about that factor.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..spectra.channels import title
from .estimate import Estimate, is_of_cmb

# A warning needs a relative change of the error bars above the first, at more standard deviations than the second.
# With these, none of the validation's correct simulations is called far (docs/validation.md).
_LARGE_CHANGE = 0.3
_SIGNIFICANCE = 5.0


class _Departure(NamedTuple):
    """How signal plus noise differs from the fiducial's over some adjoining bands."""

    bands: slice
    change: float  # relative
    error: float  # of the change

    @property
    def significance(self) -> float:
        return abs(self.change) / self.error

    @property
    def deserves_warning(self) -> bool:
        # The cube root of a chi^2 variable is nearly Gaussian, even for the few modes at low l. A deconvolved
        # band can be near zero or negative, as no chi^2 is, so a fall counts as no more than the same rise.
        gaussian_change = 3 * (np.cbrt(1 + abs(self.change)) - 1)
        return bool(abs(self.change) > _LARGE_CHANGE and gaussian_change > _SIGNIFICANCE * self.error)


def _octaves(ell: Array) -> list[slice]:
    """The bands whose centres lie in each octave of multipoles."""
    octave = np.log2(ell).astype(int)
    _, starts, counts = np.unique(octave, return_index=True, return_counts=True)
    return [slice(start, start + count) for start, count in zip(starts, counts, strict=True)]


def _fit_departure(bands: slice, residual: Array, total: Array, covariance: Array) -> _Departure:
    """Fit residual = change * total over some bands of one spectrum, each weighted by its inverse variance."""
    weights = total[bands] / covariance.diagonal()[bands]
    weights /= weights @ total[bands]
    change = weights @ residual[bands]
    error = np.sqrt(weights @ covariance[bands, bands] @ weights)
    return _Departure(bands, float(change), float(error))


def _worst_departure(ell: Array, residual: Array, total: Array, covariance: Array) -> _Departure | None:
    """The most significant departure that deserves a warning, over one octave of a spectrum or over all of it."""
    ranges = [*_octaves(ell), slice(0, len(ell))]
    departures = [_fit_departure(bands, residual, total, covariance) for bands in ranges]
    large_departures = [departure for departure in departures if departure.deserves_warning]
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
        departure = _worst_departure(bands.centres, residual[rows], total[rows], expected.covariance[rows, rows])
        if departure is not None:
            lmin = bands.first[departure.bands][0]
            lmax = bands.last[departure.bands][-1]
            ratio = 1 + departure.change
            findings.append(f"at l = {lmin}-{lmax}, {title(name)} plus noise is {ratio:.3g} times the fiducial's")
    if not findings:
        return []

    causes = "unit, beam" if is_of_cmb(expected) else "tracer, templates"
    return [
        f"The data are far from the fiducial: {'; '.join(findings)}, so the stored errors are off by about that "
        f"factor. Check the map's {causes} and noise, or iterate the fiducial."
    ]
