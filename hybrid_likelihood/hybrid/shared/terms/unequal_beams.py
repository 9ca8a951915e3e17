"""When the channels' beams are too unequal for the covariance by terms.

The terms give each channel one amplitude in each band. That fails in two ways if the ratio of two beams changes fast:
the sky no longer cancels between the channels, and the noise of the wider beam rises steeply within a band.
"""

from ....plan.memory import DEFAULT_BUDGET, memory_needed
from ....plan.precision import LEAST_CONTRAST, channel_contrast
from ..design import Design
from .amplitudes import AmplitudeFinder
from .terms import STAND_IN, Terms


def _error_of_terms(design: Design, terms: Terms) -> float:
    """About the largest fraction by which an error bar is off. Each of the two measures is one of a variance.

    That is for the worst combination of channels. The errors of the cleaned map are far better.
    """
    finder = AmplitudeFinder(design, terms, design.estimators[STAND_IN][0])
    return max(finder.beam_residual(), finder.noise_spread()) / 2


def needs_each_pair(design: Design, terms: Terms) -> bool:
    """Whether the covariance should be found pair by pair after all, and can be."""
    if _error_of_terms(design, terms) <= design.analysis.options.large_error:
        return False
    analysis = design.analysis
    if channel_contrast(analysis.survey, analysis.fiducial, analysis.options.lmax) < LEAST_CONTRAST:
        return False
    return memory_needed(analysis, design.channel_plan) < DEFAULT_BUDGET


def unequal_beam_notes(design: Design, terms: Terms) -> list[str]:
    """A note if the terms had to serve although the beams are too unequal."""
    error = _error_of_terms(design, terms)
    if error <= design.analysis.options.large_error:
        return []
    return [
        f"The channels' beams differ so much that the errors of some differences between channels may be off by "
        f"{error:.0%}. Smooth the maps to one beam, or lower lmax."
    ]
