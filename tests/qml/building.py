"""The QML of a toy survey by itself, with no plan and no other component."""

import numpy as np

from hybrid_likelihood.covariance.exact import exact_moments
from hybrid_likelihood.filters.low_multipoles import LowMultipoles
from hybrid_likelihood.qml.component import qml_component
from hybrid_likelihood.qml.response import qml_means
from hybrid_likelihood.spectra.bands import Bands
from hybrid_likelihood.spectra.channels import pairs_of
from hybrid_likelihood.sphere.pixels.products import PixelProducts

ALLOWED_BIAS = 0.05  # in standard deviations


def single_multipoles(lmax):
    return Bands(np.arange(2, lmax + 2))


class ToyQml:
    """The QML up to `lmax`, from the pseudo-a_lm up to `data_lmax`. The sky enters exactly up to `sky_lmax`."""

    def __init__(self, survey, fiducial, *, lmax, data_lmax, sky_lmax):
        signal_lmax = max(survey.signal_lmax, sky_lmax)
        ranges = {"lmax": data_lmax, "sky_lmax": sky_lmax, "signal_lmax": signal_lmax}
        low = LowMultipoles(survey.maps, fiducial, PixelProducts(), dtype=np.float64, **ranges)
        bands = {pair: single_multipoles(lmax) for pair in pairs_of(len(fiducial.channels))}
        self.component = qml_component(low, range(len(survey)), bands, auto_spectra=False)

        responses, blocks = exact_moments([self.component], low)
        self.covariances = {}
        for pair, statistic in self.component.statistics.items():
            self.covariances[pair] = statistic.bin_both(blocks["qml", "qml"].between(pair, pair).sum(axis=0))
        self.errors = {pair: np.sqrt(covariance.diagonal()) for pair, covariance in self.covariances.items()}
        allowed = {pair: ALLOWED_BIAS * errors for pair, errors in self.errors.items()}
        self.means = qml_means(self.component, responses["qml"], low, allowed)
