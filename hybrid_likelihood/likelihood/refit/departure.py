"""Whether the data are so far from the fiducial that their error bars should follow them."""

from collections.abc import Iterator

import numpy as np
import scipy.special

from ...arrays import Array
from ...bandpowers.estimate import Estimate
from ...bandpowers.far import departures
from ..forms.cleaned import TrackedSpectrum, is_cleanable, tracked_spectra
from ..forms.matrices import BandMatrices, band_matrices
from ..forms.shifted import fiducial_level
from ..selection import Selection, select

FALSE_ALARMS = 1e-3  # the share of skies at the fiducial that count as departing from it


def cleaned_spectra(selection: Selection, letter: str) -> Iterator[tuple[BandMatrices, TrackedSpectrum, Array]]:
    """Each run of bands that has a cleaned map, with that map's TT, EE or BB and its signal plus noise."""
    for run in band_matrices(selection):
        if run.axes and is_cleanable(selection, run):
            level = fiducial_level(selection, [run])
            for spectrum in tracked_spectra(selection, run, level, letter):
                yield run, spectrum, spectrum.of(level)


def _tested_spectra(selection: Selection) -> Iterator[tuple[Array, TrackedSpectrum, Array]]:
    """The multipoles, the rows and the signal plus noise of each auto-spectrum, and of each cleaned spectrum.

    The TT, EE or BB of two channels of the CMB serves in place of an auto-spectrum that the estimate lacks.
    """
    layout = selection.layout
    spectra = selection.estimate.spectra
    measured_ends = {spectra[name].ends[0] for name in layout.held if spectra[name].is_auto}
    for name, rows in layout.rows.items():
        has_offset = name in selection.estimate.offset
        if has_offset and (spectra[name].is_auto or not measured_ends.issuperset(spectra[name].ends)):
            spectrum = TrackedSpectrum.of_rows(np.arange(rows.start, rows.stop))
            yield layout.bands_of(name).centres, spectrum, spectrum.of(selection.fiducial + selection.offset)
    for letter in "teb":
        for run, spectrum, level in cleaned_spectra(selection, letter):
            yield layout.bands.select(run.numbers).centres, spectrum, level


def departs_from_fiducial(estimate: Estimate, tolerance: float) -> bool:
    """Whether any spectrum's signal plus noise is significantly off the fiducial's, and by more than the tolerance.

    Each spectrum is tested in each octave of multipoles, and over all of them.
    """
    selection = select(estimate, with_null=True)
    residual = selection.data - selection.fiducial
    all_departures = []
    for ell, spectrum, level in _tested_spectra(selection):
        covariance = selection.covariance_of(spectrum.columns(len(residual)).T)
        all_departures += departures(ell, spectrum.of(residual), level, covariance)
    significance = -scipy.special.ndtri(FALSE_ALARMS / 2 / max(len(all_departures), 1))
    return any(departure.exceeds(tolerance, significance) for departure in all_departures)
