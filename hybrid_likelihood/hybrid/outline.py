"""What a precompute will do and what that will cost, as far as is known before any heavy work."""

from dataclasses import dataclass
from functools import cached_property

from ..bandpowers.shared.source_covariance import term_pairs
from ..model.analysis import Analysis
from ..parallel.runtime import require_memory
from ..plan.duration import seconds_needed
from ..plan.memory import band_power_counts, check_memory, memory_needed
from ..plan.plan import Plan, make_plan, with_precision_of
from ..plan.precision import LEAST_CONTRAST, channel_contrast, indistinct_channels
from ..plan.shared.sharing import Sharing, plan_sharing
from .shared.terms.terms import Terms, can_have_terms

_COPIES_OF_TENSORS = 3  # as they are found, as they are corrected, and in the order in which they are kept


@dataclass(frozen=True, eq=False)
class Outline:
    """The course of a precompute.

    Attributes
    ----------
    analysis
    sharing
        How its channels share their estimators, if any do.
    terms
        The terms of its covariance, if all its channels share one estimator and their covariance can be factored.
    design_plan
        The plan for which the estimators are designed, before any leakage is measured.
    """

    analysis: Analysis
    sharing: Sharing | None
    terms: Terms | None
    design_plan: Plan

    @classmethod
    def of(cls, analysis: Analysis) -> "Outline":
        sharing = plan_sharing(analysis)
        if sharing is None:
            return cls(analysis, None, None, make_plan(analysis))
        terms = Terms.of(sharing) if can_have_terms(sharing) else None
        # Terms never square the covariance of the channels, so they can tell far closer ones apart.
        if terms and channel_contrast(analysis.survey, analysis.fiducial, analysis.options.lmax) < LEAST_CONTRAST**2:
            raise indistinct_channels()
        return cls(analysis, sharing, terms, make_plan(sharing.reduced))

    @property
    def designed(self) -> Analysis:
        """The analysis for which the estimators are designed."""
        return self.analysis if self.sharing is None else self.sharing.reduced

    @cached_property
    def plan(self) -> Plan:
        """The plan for all the maps and pairs of channels."""
        return self.design_plan if self.sharing is None else self.sharing.for_channels(self.design_plan)

    @cached_property
    def _second_pass(self) -> tuple[Analysis, Plan] | None:
        """The maps whose covariance is found once a shared estimator has been designed."""
        if self.terms is not None:
            return self.terms.analysis(range(len(self.terms))), self.design_plan
        return None if self.sharing is None else (self.analysis, with_precision_of(self.analysis, self.plan))

    @property
    def checked_covariances(self) -> int:
        """How many covariances the probes check one by one."""
        return 1 if self.terms is None else len(term_pairs(len(self.terms)))

    def memory_needed(self) -> float:
        """The peak memory in bytes, beyond what the experiment already holds."""
        needed = memory_needed(self.designed, self.design_plan)
        if self._second_pass is not None:
            needed = max(needed, memory_needed(*self._second_pass))
        if self.terms is not None:
            (nrows,) = band_power_counts(self.designed.survey, self.design_plan)
            nestimators = len(self.design_plan.weights) + 2
            needed += 8.0 * _COPIES_OF_TENSORS * self.checked_covariances * nestimators * nrows**2
        return needed

    def check_memory(self) -> None:
        """Refuse a precompute that cannot fit in memory."""
        check_memory(self.designed, self.design_plan)
        if self.terms is not None:
            job = f"The covariance of {len(self.terms)} terms, each a part of the sky or a pattern of noise,"
            require_memory(self.memory_needed(), job, "Use wider 'bins', fewer 'weights' or a lower 'qml.lmax'.")
        elif self._second_pass is not None:
            check_memory(*self._second_pass)

    def seconds_needed(self) -> tuple[float, float]:
        """The time without any probes, and the time of each probe."""
        seconds, probe_seconds = seconds_needed(self.designed, self.design_plan)
        if self._second_pass is None:
            return seconds, probe_seconds
        more_seconds, probe_seconds = seconds_needed(*self._second_pass)
        if self.terms is not None:
            probe_seconds *= 2 / len(self.terms)  # a probe is of two terms
        return seconds + more_seconds, probe_seconds
