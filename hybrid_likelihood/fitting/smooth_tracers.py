"""Smooth spectra of large-scale structure, fitted to an estimate."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..bandpowers.estimate import Estimate, windows_of
from ..hybrid.galaxies.power_fit import MeasuredSpectrum, capped_noises, fitted_sky, is_fitted
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.channels import Spectrum
from ..spectra.theory import stack_spectra


def _measured(estimate: Estimate, survey: Survey, sky: SkyModel, spectrum: Spectrum) -> MeasuredSpectrum:
    """One spectrum's band powers, with a model of their variance that agrees with the estimate's at the fiducial."""
    length = survey.signal_lmax + 1
    pair = estimate.pair(*spectrum.pair)
    rows = pair.layout.rows[spectrum.kind]
    source = list(pair.cl).index(spectrum.kind)
    window = resized(windows_of(pair).matrix()[rows, source], length)
    first, second = (sky.channels.index(channel) for channel in spectrum.pair)
    noises = capped_noises(survey, [first, second], estimate.layout.bands.lmax)
    unscaled = MeasuredSpectrum(pair.vector[rows], window, noises, scale=np.ones(len(window)))

    (fiducial_cl,) = stack_spectra(sky.theory, [spectrum], length)
    first_auto = sky.between(first, first, length - 1)[:, 0, 0]
    second_auto = sky.between(second, second, length - 1)[:, 0, 0]
    unscaled_variance = unscaled.variance(fiducial_cl, (first_auto, second_auto), spectrum.is_auto)
    return replace(unscaled, scale=safe_ratio(pair.covariance.diagonal()[rows], unscaled_variance))


def smooth_tracers(estimate: Estimate, survey: Survey, sky: SkyModel) -> dict[str, Array]:
    """The theory of `sky`, with a new smooth fit to each of the estimate's spectra of large-scale structure."""
    measured = {
        name: _measured(estimate, survey, sky, spectrum)
        for name, spectrum in sky.spectra.items()
        if is_fitted(sky, name) and name in estimate.layout.held
    }
    return dict(fitted_sky(sky, measured, estimate.layout.bands.lmax).theory)
