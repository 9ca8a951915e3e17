"""Smooth spectra of large-scale structure, fitted to an estimate."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..bandpowers.estimate import Estimate, windows_of
from ..hybrid.galaxies.power_fit import Measured, capped_noises, fitted_sky, is_fitted
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..spectra.theory import stacked


def smooth_tracers(estimate: Estimate, survey: Survey, sky: SkyModel) -> dict[str, Array]:
    """The theory of `sky`, with a new fit to each spectrum that the estimate has between such tracers."""
    length, lmax, measured = survey.signal_lmax + 1, int(estimate.edges[-1] - 1), {}
    for name, spectrum in sky.spectra.items():
        if not is_fitted(sky, name) or name not in estimate.layout.held:
            continue
        pair, numbers = estimate.pair(*spectrum.pair), [sky.channels.index(c) for c in spectrum.pair]
        rows, source = pair.layout.rows[spectrum.kind], list(pair.cl).index(spectrum.kind)
        response = resized(windows_of(pair).matrix()[rows, source], length)
        rough = Measured(pair.vector[rows], response, capped_noises(survey, numbers, lmax), np.ones(len(response)))
        autos = tuple(sky.between(c, c, length - 1)[:, 0, 0] for c in numbers)
        variance = rough.variance(stacked(sky.theory, [spectrum], length)[0], autos, spectrum.is_auto)  # type: ignore[arg-type]
        measured[name] = replace(rough, scale=safe_ratio(pair.covariance.diagonal()[rows], variance))
    return dict(fitted_sky(sky, measured, lmax).theory)
