"""What a precompute records about tracers of large-scale structure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...covariance.correction.self_check import SelfCheck
from ...model.analysis import Analysis
from ...model.survey import Survey
from ...spectra.channels import in_spin_letters
from ...spectra.tracers import TRACERS_KEY, Tracer
from ..results import Combination, Moments, Solution


def in_tracer_letters(check: SelfCheck, survey: Survey) -> SelfCheck:
    """A check whose spectra are named as a galaxy survey's are, such as 0E for TE, unless a map is of the CMB."""
    if any(observed.tracer.is_cmb for observed in survey):
        return check
    return replace(check, figures=[replace(figure, kind=in_spin_letters(figure.kind)) for figure in check.figures])


def _subtracted_noise(channel: int, hybrid: Solution, moments: Moments) -> Array:
    """The C_l whose band powers are the noise bias of a channel's own spectrum."""
    biases = [weights @ moments.means[name][channel, channel].noise_bias for name, weights in hybrid.weights.items()]
    bands = hybrid.layout.bands
    return np.asarray(bands.spread(np.sum(biases, axis=0)) * bands.shape)


@dataclass(frozen=True, eq=False)
class TracerRecord:
    """The tracers of large-scale structure, and the shot noise that is taken from them. Keys are channels' names."""

    tracers: dict[str, Tracer]
    shot_noise: dict[str, Array]

    @classmethod
    def of(cls, analysis: Analysis, moments: Moments, combination: Combination) -> "TracerRecord | None":
        """None if every channel is of the CMB."""
        tracers = {}
        shot_noise = {}
        for channel, name in enumerate(analysis.fiducial.channels):
            tracer = analysis.fiducial.tracer(channel)
            if not tracer.is_cmb:
                tracers[name] = tracer
            solution = combination.solutions.get((channel, channel))
            has_noise_bias = analysis.options.auto_spectra or len(analysis.survey.splits(channel)) == 1
            if tracer.is_clustering and solution is not None and has_noise_bias:
                shot_noise[name] = _subtracted_noise(channel, solution.hybrid, moments)
        return cls(tracers, shot_noise) if tracers else None

    def as_metadata(self) -> dict[str, Any]:
        return {
            TRACERS_KEY: {name: tracer.as_json() for name, tracer in self.tracers.items()},
            "shot_noise": {name: cl.tolist() for name, cl in self.shot_noise.items()},
        }
