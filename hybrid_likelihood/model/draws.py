"""Seeded maps of the fiducial sky and of the noise, as an analysis sees them."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, safe_ratio
from ..processing.fitted_filter import smoothed
from .analysis import Analysis

_SEED = 20040309  # fixed, so that the same inputs give the same operators


class SkyDraws:
    """Only the mean of x x^T matters, so the skies have no cosmic variance."""

    def __init__(self, analysis: Analysis, signal_lmax: int) -> None:
        self._survey, self._fiducial, self._lmax = analysis.survey, analysis.fiducial, signal_lmax
        self._rng = np.random.default_rng(_SEED)
        self.has_noise = any(one.has_noise for one in self._survey)
        given = [len(one.noise_simulations) for one in self._survey if one.noise_simulations is not None]
        self.has_leftovers = bool(self._survey.example_count)
        #: the most that can be drawn without taking one of the user's simulations twice
        self.most_at_once = min([*given, self._survey.example_count or 2**31])
        self._orders: dict[int | None, Array] = {}

    def signals(self, count: int) -> Iterator[list[Array]]:
        for _ in range(count):
            yield self._survey.filtered(
                self._survey.observe(self._fiducial.draw(self._lmax, self._rng, fixed_power=True))
            )

    def _next_numbers(self, i: int | None, total: int, count: int) -> Array:
        """Different simulations of one map or of all, with each used once before any comes again."""
        left = self._orders.get(i, np.zeros(0, int))
        if len(left) < count:
            fresh = self._rng.permutation(total)
            unused = fresh[~np.isin(fresh, left)][: count - len(left)]
            left = np.r_[left, unused, fresh[~np.isin(fresh, unused)]]
        self._orders[i] = left[count:]
        return left[:count]

    def leftovers(self, count: int) -> Iterator[list[Array]]:
        """What the fitted filters miss in the user's skies."""
        filters = [one.filtering for one in self._survey if one.filtering]
        for k in self._next_numbers(None, self._survey.example_count, count):
            sign = self._rng.choice([-1.0, 1.0])
            yield [sign * (f.examples.after[k] - f.apply(f.examples.before[k])) for f in filters if f.examples]

    def leftover_scales(self, lmax: int) -> Array:
        """The fiducial's amplitude over that of those skies, (nmaps, nrows, l)."""
        stokes, out = self._survey.stokes, []
        lead = stokes.leading_rows
        for one in self._survey:
            assert one.filtering and one.filtering.examples
            ours = smoothed(self._fiducial.signal_level(one, one.signal_lmax)[:, lead].T)[:, : lmax + 1]
            out.append(np.sqrt(safe_ratio(ours, one.filtering.examples.power[: lmax + 1].T)))
        return np.array(out)

    def noises(self, count: int) -> Iterator[list[Array]]:
        numbers = {
            i: self._next_numbers(i, len(one.noise_simulations), count)
            for i, one in enumerate(self._survey)
            if one.noise_simulations is not None
        }
        for k in range(count):
            yield [
                one.stored_noise(one.draw_noise(self._rng))
                if one.noise_simulations is None
                else one.noise_simulations[numbers[i][k]] * self._rng.choice([-1.0, 1.0])
                for i, one in enumerate(self._survey)
            ]
