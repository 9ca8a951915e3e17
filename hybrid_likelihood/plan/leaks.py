"""Further weights and a longer QML, where the automatic ones are measured to lose too much to the masks' leakage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.analysis import LARGE_PER_TOLERANCE, Analysis, WeightChoice
from ..parallel.runtime import track
from ..pcl.weights.compensation import Leakage
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .engine import DEFAULT_QML_LMAX, QML_MARGIN, may_simulate
from .exact_reach import with_exact_reach
from .memory import DEFAULT_BUDGET, check_memory, memory_needed
from .plan import Plan, with_estimators
from .weight_maps import make_weight

Span = tuple[int, int]  # a first and a last multipole

_QML_BUDGET = 5700  # modes of one map, whose exact block takes about ten times as long as the default one
_LEAST_QML_GROWTH = 1.2  # the QML is made longer only if it can grow by this factor


class _LeakingField(NamedTuple):
    """One field of one channel, which the split that counts most stands for."""

    leakage: Leakage
    split: int
    field: int
    mask: PixelMap

    def weight_of(self, choice: WeightChoice) -> PixelMap:
        return PixelMap(self.mask.grid, choice.made[self.split][self.field])


def _octaves(first: int, last: int) -> Iterator[Span]:
    """The octaves of a range of multipoles, from the top down. The lowest may be up to half as long again."""
    while last >= first:
        start = last // 2 + 1 if last >= 3 * first else first
        yield start, last
        last = start - 1


@dataclass(frozen=True, eq=False)
class _WeightSearch:
    """Measures what sets of weights lose to leakage, and adds the weights that mend it."""

    analysis: Analysis
    plan: Plan
    products: PixelProducts

    def with_maps(self, choice: WeightChoice) -> WeightChoice:
        return make_weight(choice, self.analysis, self.plan, self.products)[0]

    def _fields(self, span: Span, even_noise: bool) -> Iterator[_LeakingField]:
        """Each field of each channel. Where the covariance is sampled, Q and U are left to `pure_b_weights`."""
        survey = self.analysis.survey
        for channel, noises in enumerate(self.plan.noises):
            for field, (spin, _) in enumerate(survey.of([channel]).stokes.spins):
                if spin == 0 or not self.plan.is_sampled:
                    split = survey.splits(channel)[noises[field].best]
                    leakage = noises[field].leakage(span, even_noise)
                    yield _LeakingField(leakage, split, field, survey[split].footprint[field])

    def _losses(self, choices: Sequence[WeightChoice], span: Span, even_noise: bool = False) -> Array:
        """For each field of each channel, the share by which leakage raises the errors of the best of some weights."""
        losses = []
        for leaking in self._fields(span, even_noise):
            mask = leaking.mask.values
            weights = map(leaking.weight_of, choices)
            losses.append(min(leaking.leakage.loss(weight, mask, self.products) for weight in weights))
        return np.array(losses)

    def loses(self, choices: Sequence[WeightChoice], span: Span, share: float) -> bool:
        """Whether leakage raises the errors by over a share. Uneven noise does not count: mixing weights meets that."""
        plain_choices = [choice for choice in choices if choice.kind in ("equal", "apodised")]
        is_leaky = self._losses(plain_choices, span, even_noise=True) > share
        return bool(is_leaky.any() and (self._losses(choices, span)[is_leaky] > share).any())

    def compensated_weights(self, choices: Sequence[WeightChoice], span: Span, least_loss: float) -> list[WeightChoice]:
        """A compensated weight for some multipoles, if they lose over `least_loss` and it wins back enough of that."""
        if not self.loses(choices, span, least_loss):
            return []
        candidate = self.with_maps(WeightChoice("compensated", span=span, lmin=span[0]))
        gains = (1 + self._losses(choices, span)) / (1 + self._losses([candidate], span)) - 1
        return [candidate] if gains.max() > least_loss / LARGE_PER_TOLERANCE else []

    def _b_losses(self, choices: Sequence[WeightChoice], span: Span, even_noise: bool = False) -> Array:
        """For each channel that has Q and U, the share by which E raises the errors of BB with the best weight."""
        survey = self.analysis.survey
        is_purified = any(choice.purify for choice in choices)
        losses = []
        for channel, noises in enumerate(self.plan.noises):
            split = survey.splits(channel)[noises[-1].best]
            observed = survey[split]
            if "U" not in observed.stokes.name:
                continue
            leakage = noises[-1].e_leakage(span, self.plan.signal_lmax, even_noise, is_purified)
            by_weight = []
            for choice in choices:
                weight = PixelMap(observed.grid, choice.made[split][-1])
                spin_weights = choice.spin_weights[split] if choice.purify else None
                if spin_weights is None:
                    by_weight.append(leakage.loss(weight, observed.masks[-1], self.products))
                else:
                    by_weight.append(leakage.pure_loss(weight, spin_weights, observed.masks[-1]))
            losses.append(min(by_weight))
        return np.array(losses)

    def b_loss(self, choices: Sequence[WeightChoice], span: Span) -> float:
        """The most that E costs BB in any channel. As in `loses`, uneven noise alone does not count."""
        plain_choices = [choice for choice in choices if choice.kind in ("equal", "apodised")]
        losses = self._b_losses(plain_choices, span, even_noise=True)
        if (losses > self.analysis.options.large_error).any():
            losses = np.minimum(losses, self._b_losses(choices, span))
        return float(losses.max(initial=0))

    def pure_b_weights(self, choices: Sequence[WeightChoice], spans: Sequence[Span]) -> list[WeightChoice]:
        """A weight for pure B in each of some ranges. They need simulations, and so must gain much in at least one."""
        weights = [self.with_maps(WeightChoice("pure_b", span=span, purify=True)) for span in spans]

        def gains_much(weight: WeightChoice) -> bool:
            gains = (1 + self._b_losses(choices, weight.span)) / (1 + self._b_losses([weight], weight.span)) - 1
            return bool(gains.max() > self.analysis.options.large_error)

        return weights if self.plan.is_sampled or any(map(gains_much, weights)) else []

    def can_purify(self, choices: Sequence[WeightChoice], spans: Sequence[Span], qml_lmax: int | None) -> bool:
        """Whether the simulations for pure B in some ranges are possible, and within a default's budget."""
        if self.plan.is_sampled:
            return True
        if not may_simulate(self.analysis):
            return False
        pure_choices = [WeightChoice("pure_b", span=span, purify=True) for span in spans]
        plan = with_estimators(self.analysis, self.plan, [*choices, *pure_choices], qml_lmax)
        return memory_needed(self.analysis, plan) < DEFAULT_BUDGET

    def longer_qml_lmax(self, choices: list[WeightChoice]) -> int | None:
        """The furthest range that the QML can afford, if even a compensated weight would lose much up to there."""
        survey = self.analysis.survey
        if self.plan.qml_lmax is None or self.plan.is_sampled or self.analysis.low_resolution is not None:
            return None
        # For each map the QML costs the cube of its (basis lmax + 1)^2 modes in each row.
        modes = _QML_BUDGET / len(survey) ** (1 / 3) / survey.most_rows
        affordable_lmax = int(modes**0.5) - 1 - 2 * QML_MARGIN
        first = self.plan.qml_lmax + 1
        last = min(affordable_lmax, self.analysis.options.lmax)
        if affordable_lmax < _LEAST_QML_GROWTH * DEFAULT_QML_LMAX or first > last:
            return None
        large_error = self.analysis.options.large_error
        with_compensated = choices + self.compensated_weights(choices, (first, last), large_error)
        return last if self.loses(with_compensated, (first, last), large_error) else None


def against_leaks(analysis: Analysis, plan: Plan, products: PixelProducts) -> Plan:
    """The plan with the further weights and the longer QML that the masks' leakage calls for."""
    options = analysis.options
    lmax = options.lmax
    search = _WeightSearch(analysis, plan, products)
    choices = [search.with_maps(choice) for choice in track(list(plan.weights.values()), "Weights")]
    qml_lmax = options.qml_lmax or search.longer_qml_lmax(choices)

    lmin = min(int(pair_plan.solved.first[pair_plan.reported[0]]) for pair_plan in plan.pairs.values())
    first_above_qml = max((qml_lmax or plan.qml_lmax or 1) + 1, lmin)
    octaves = list(_octaves(first_above_qml, lmax))
    nplain = len(choices)
    for span in octaves:
        choices += search.compensated_weights(choices, span, options.large_error)

    b_losses = {span: search.b_loss(choices, span) for span in octaves}
    leaky_octaves = [span for span, loss in b_losses.items() if loss > options.large_error]
    unpurified_loss = 0.0
    if leaky_octaves and search.can_purify(choices, leaky_octaves, qml_lmax):
        choices += search.pure_b_weights(choices, leaky_octaves)
    elif leaky_octaves:
        unpurified_loss = max(b_losses.values())

    # A leak that no octave finds worth a weight of its own may still be worth one for all of them.
    first_analytic = max(first_above_qml, plan.exact_lmax + 1)
    if len(choices) == nplain and not plan.is_sampled and first_analytic < lmax:
        choices += search.compensated_weights(choices, (first_analytic, lmax), options.tolerance)
    return replace(with_estimators(analysis, plan, choices, qml_lmax), unpurified_loss=unpurified_loss)


def complete_plan(analysis: Analysis, plan: Plan, products: PixelProducts) -> Plan:
    """The plan with the maps of its weights. Unless the user chose the weights, it also has what leakage calls for."""
    if analysis.options.weights is None and plan.weights:
        plan = against_leaks(analysis, plan, products)
    plan = with_exact_reach(analysis, plan, products)
    check_memory(analysis, plan)
    weights = {}
    weight_ends = {}
    for name in track(list(plan.weights), "Weights"):
        weights[name], weight_ends[name] = make_weight(plan.weights[name], analysis, plan, products)
    return replace(plan, weights=weights, weight_ends=weight_ends)
