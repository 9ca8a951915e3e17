"""The covariance with which a likelihood of several channels treats the differences between them.

The likelihood's form rescales the scatter of the common sky with the theory, but takes the differences as Gaussian.
Their scatter depends on the sky that only some masks keep, on the foregrounds' brightness and, above all, on which
combination of channels cancels the foregrounds. So the covariance is first moved to a fit to the data.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.stats

from ...arrays import Array, safe_ratio
from ...bandpowers.estimate import is_of_cmb
from ...model.analysis import TOLERANCE
from ..effects.observation import Observation
from ..factored.blocks import chi_squared_of
from ..quadratic import ChiSquared
from ..selection import Selection
from .departure import FALSE_ALARMS, departs_from_fiducial
from .parameter_space import DIFFERENCE_STEP, ParameterSpace
from .rescaling import at_fiducial
from .smooth import smooth_spectrum

# With a wrong spectral index, the fiducial's covariance trusts a combination of channels that does not cancel the
# foregrounds, and a fit with it goes astray. So the first fits take these shares of each channel's sky to be its own.
# A fit then finds the spectral shapes well enough for a share that is thirty times smaller.
_UNSHARED_SKY = (3e-2, 1e-3, 3e-5, 1e-6)
_MOST_LAST_FITS = 4


class _ChannelModel:
    """Each pair's spectra as a function of the nuisance parameters, for the fiducial CMB."""

    def __init__(self, selection: Selection, observation: Observation) -> None:
        self._selection = selection
        self._observation = observation
        parameters = observation.varied(selection.coverage)
        self.space = ParameterSpace(parameters)
        self._steps = DIFFERENCE_STEP * np.array([parameter.step for parameter in parameters.values()])

    def spectra(self, point: Array) -> Array:
        """The C_l of each of the estimate's spectra, (nspectra, nell)."""
        pairs = self._observation.pairs
        values = self._observation.defaults | self.space.named(point)
        return self._observation.chain.apply(pairs.common[pairs.kind_numbers], values)

    def band_powers(self, point: Array) -> Array:
        return self._selection.expected(self.spectra(point))

    def best_point(self, quadratic: ChiSquared, start: Array) -> Array:
        def residual(point: Array) -> Array:
            return quadratic.whiten(self._selection.data - self.band_powers(point))

        def slopes(point: Array) -> Array:
            differences = self.space.difference_points(point, self._steps)
            columns = [(self.band_powers(above) - self.band_powers(below)) / step for above, below, step in differences]
            return quadratic.whiten(np.transpose(columns))

        return self.space.least_squares(residual, slopes, start)


class AtTheData(NamedTuple):
    """A selection, and the values of any nuisance parameters that were fitted for its covariance."""

    selection: Selection
    values: dict[str, float]


def _at_spectra(selection: Selection, spectra: Array, unshared_sky: float) -> Selection:
    """The selection with these spectra of all the pairs as its fiducial, and its auto-spectra raised by a share."""
    estimate = selection.estimate
    theory = dict(estimate.fiducial)
    for (name, spectrum), cl in zip(estimate.spectra.items(), spectra, strict=True):
        theory[name] = cl * (1 + unshared_sky) if spectrum.is_auto else cl
    return replace(selection, estimate=at_fiducial(estimate, theory))


def _at_fitted_parameters(selection: Selection, observation: Observation) -> AtTheData:
    """The selection at the best nuisance parameters, if those are significantly far from the fiducial."""
    model = _ChannelModel(selection, observation)
    if not len(model.space):
        return AtTheData(selection, {})
    point = model.space.start
    quadratic = chi_squared_of(selection)
    first_fit = model.band_powers(model.best_point(quadratic, point))
    first_chi2 = quadratic(selection.data - first_fit)
    if quadratic(first_fit - selection.fiducial) < scipy.stats.chi2.isf(FALSE_ALARMS, len(point)):
        return AtTheData(selection, {})

    signal_to_noise = safe_ratio(selection.fiducial, selection.offset).max()
    for share in _UNSHARED_SKY:
        if share * signal_to_noise > 1:
            point = model.best_point(chi_squared_of(_at_spectra(selection, model.spectra(point), share)), point)
    for _ in range(_MOST_LAST_FITS):
        moved = _at_spectra(selection, model.spectra(point), 0)
        quadratic = chi_squared_of(moved)
        point = model.best_point(quadratic, point)
        if quadratic(model.band_powers(point) - moved.fiducial) < 1:
            break

    # The model is not linear, so the fits can end in a false minimum. The fiducial's covariance is then the better one.
    largest_likely_chi2 = scipy.stats.chi2.isf(FALSE_ALARMS, len(selection.data))
    if quadratic(selection.data - model.band_powers(point)) > max(first_chi2, largest_likely_chi2):
        return AtTheData(selection, {})
    return AtTheData(moved, model.space.named(point))


def at_the_data(selection: Selection, observation: Observation) -> AtTheData:
    """The selection with the covariance of a fit to its data, if it has several pairs that depart from the fiducial.

    An estimate of an earlier release does not say how its masks overlap, and keeps its covariance.
    """
    metadata = selection.estimate.metadata
    knows_its_masks = "overlaps" in metadata or "footprints" in metadata
    if not (knows_its_masks and len(selection.pairs) > 1 and is_of_cmb(selection.estimate)):
        return AtTheData(selection, {})
    selection, values = _at_fitted_parameters(selection, observation)
    estimate = selection.estimate
    if departs_from_fiducial(estimate, metadata.get("settings", {}).get("tolerance", TOLERANCE)):
        selection = replace(selection, estimate=at_fiducial(estimate, smooth_spectrum(estimate, estimate.fiducial)))
    return AtTheData(selection, values)
