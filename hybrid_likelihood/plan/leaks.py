"""Further weights and a longer QML, where the default ones are measured to lose too much to the masks' leakage."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..hybrid.moments import made_weight
from ..model.analysis import Analysis, WeightChoice
from ..parallel.runtime import track
from ..pcl.compensation import Leakage
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .engine import DEFAULT_QML_LMAX
from .plan import Plan

_WORTH = 2.5  # a loss is worth more work from this many times the tolerance
_EDGE_SCATTER = 0.03  # of the power that leaks through 2000 holes, as sqrt(2 / 2000)
_QML_BUDGET = 5700  # modes of one map, whose exact block takes about ten times as long as the default one


@dataclass(frozen=True, eq=False)
class _Meter:
    analysis: Analysis
    plan: Plan
    products: PixelProducts

    def made(self, choice: WeightChoice) -> WeightChoice:
        return made_weight(choice, self.analysis, self.plan, self.products)

    def _weight(self, choice: WeightChoice, number: int, field: int) -> PixelMap:
        return PixelMap(self.analysis.survey[number].grid, choice.made[number][field])

    def _leakages(self, span: tuple[int, int], even: bool) -> Iterator[tuple[Leakage, int, int]]:
        """For each field of each channel: that, the map that counts most, and the field.

        Where moments are sampled, Q and U are left to `purified`.
        """
        survey = self.analysis.survey
        for channel, noises in enumerate(self.plan.noises):
            for field, (spin, _) in enumerate(survey.of([channel]).stokes.spins):
                if not (spin and self.plan.is_sampled):
                    yield noises[field].leakage(span, even), survey.splits(channel)[noises[field].best], field

    def losses(self, choices: Sequence[WeightChoice], span: tuple[int, int], even: bool = False) -> Array:
        """For each field of each channel, the least `Leakage.loss` of these weights. `even` evens out the noise."""
        return np.array(
            [
                min(
                    leakage.loss(self._weight(c, i, field), self.analysis.survey[i].masks[field], self.products)
                    for c in choices
                )
                for leakage, i, field in self._leakages(span, even)
            ]
        )

    def leaks(self, choices: Sequence[WeightChoice], span: tuple[int, int]) -> bool:
        """Whether they lose much, and not just to uneven noise, which the hybrid meets by mixing weights."""
        worth = _WORTH * self.analysis.options.tolerance
        plain = [choice for choice in choices if choice.kind in ("equal", "apodised")]
        large = self.losses(plain, span, even=True) > worth
        return bool(large.any() and (self.losses(choices, span)[large] > worth).any())

    def improved(self, choices: list[WeightChoice], span: tuple[int, int]) -> list[WeightChoice]:
        """With a compensated weight for some multipoles too, if that gains more than the tolerance."""
        if not self.leaks(choices, span):
            return choices
        new = self.made(WeightChoice("compensated", span=span, lmin=span[0]))
        gains = (1 + self.losses(choices, span)) / (1 + self.losses([new], span)) - 1
        return [*choices, new] if gains.max() > self.analysis.options.tolerance else choices

    def purified(self, choices: list[WeightChoice], span: tuple[int, int]) -> list[WeightChoice]:
        """With a weight for pure B in some multipoles too, if the E that leaks through all the others costs much."""
        survey = self.analysis.survey
        for channel, (*_, noise) in enumerate(self.plan.noises):
            if "U" not in survey.of([channel]).stokes.name:
                continue
            leakage, i = noise.e_leakage(span, self.plan.signal_lmax), survey.splits(channel)[noise.best]
            loss = min(
                leakage.loss(self._weight(one, i, -1), survey[i].masks[-1], self.products)
                for one in choices
                if not one.purify
            )
            if loss > _WORTH * self.analysis.options.tolerance:
                return [*choices, self.made(WeightChoice("pure_b", span=span, purify=True))]
        return choices

    def scatter(self, choices: Sequence[WeightChoice], span: tuple[int, int]) -> Array:
        """About what the least leak among the weights adds to the variance of an amplitude, as a share of it."""
        shares = [
            min(leakage.share(self._weight(choice, i, field), self.products) for choice in choices)
            for leakage, i, field in self._leakages(span, even=True)
        ]
        return np.asarray((_EDGE_SCATTER * np.array(shares)) ** 2 * (span[1] ** 2 - span[0] ** 2) / 2)

    def steadied(self, choices: list[WeightChoice], span: tuple[int, int]) -> list[WeightChoice]:
        """With one weight for a whole range too, if a leak that costs each band little would spoil a fit to all."""
        before = np.sum([self.scatter(choices, own) for own in _octaves(*span)], axis=0)
        if not (large := before > 2 * _WORTH * self.analysis.options.tolerance).any():
            return choices
        new = self.made(WeightChoice("compensated", span=span, lmin=span[0]))
        after = np.sum([self.scatter([*choices, new], own) for own in _octaves(*span)], axis=0)
        return [*choices, new] if (after < before / 2)[large].any() else choices


def _octaves(first: int, last: int) -> Iterator[tuple[int, int]]:
    """From the top down. The lowest may be up to half as long again."""
    while last >= first:
        start = last // 2 + 1 if last >= 3 * first else first
        yield start, last
        last = start - 1


def _longer_qml(meter: _Meter, choices: list[WeightChoice]) -> int | None:
    """As far as the budget allows, if even a compensated weight would lose much up to there.

    The QML costs the cube of its number of modes for each map, and those go 10 multipoles past its range.
    """
    analysis, last = meter.analysis, meter.plan.qml_lmax
    modes = _QML_BUDGET / len(analysis.survey) ** (1 / 3) / analysis.survey.most_rows
    affordable = int(modes**0.5) - 11
    if last is None or analysis.low_resolution is not None or affordable < 1.2 * DEFAULT_QML_LMAX:
        return None
    if (span := (last + 1, min(affordable, analysis.options.lmax)))[0] > span[1]:
        return None
    return span[1] if meter.leaks(meter.improved(choices, span), span) else None


def against_leaks(analysis: Analysis, plan: Plan, products: PixelProducts) -> Analysis:
    """The analysis with its weights made and its QML's range set. One with the user's own weights is left as it is."""
    options, meter = analysis.options, _Meter(analysis, plan, products)
    if options.weights is not None or not plan.weights:
        return analysis
    choices = [meter.made(choice) for choice in track(list(plan.weights.values()), "Weights")]
    qml_lmax = options.qml_lmax or (None if plan.is_sampled else _longer_qml(meter, choices))
    first = (qml_lmax or plan.qml_lmax or 1) + 1
    lmin = min(int(own.solved.first[own.reported[0]]) for own in plan.pairs.values())
    for span in _octaves(max(first, lmin), options.lmax):
        choices = meter.improved(choices, span)
        choices = meter.purified(choices, span) if plan.is_sampled else choices
    if not plan.is_sampled and (first := max(first, plan.exact_lmax + 1, lmin)) < options.lmax:
        choices = meter.steadied(choices, (first, options.lmax))
    return replace(analysis, options=replace(options, weights=tuple(choices), qml_lmax=qml_lmax))
