"""The true covariance of an estimate, applied to test vectors.

For quadratic forms of a Gaussian map x with covariance S, V_ab = 2 tr(Q_a S Q_b S) (equation 27) is the mean of
2 x^T Q_a S Q_b x. One random x thus gives a whole column V a, for the cost of a few transforms.
Every mode of x contributes, so the relative noise is about 1 / sqrt(modes): one probe is worth
about as many simulations as a band has modes. Nothing in it is approximated.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..model.channels import Pair
from ..model.field import ObservedMap
from ..model.layout import Layout
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import Component
from ..runtime import track
from ..sphere import alm as harmonic
from .propagation import Weights
from .recalibrate import Whitening

_PROBES_PER_SKY = 2
SEED = 20040307  # fixed, so that the same inputs give the same operators

Filtered = dict[str, list[Array]]  # u of each map, for each component


class Prober:
    """Applies to vectors the covariance of band powers that are `weights` times the statistics, pair after pair."""

    def __init__(
        self,
        components: Sequence[Component],
        weights: Mapping[Pair, Weights],
        maps: Sequence[ObservedMap],
        fiducial: SkyModel,
        signal_lmax: int,
    ) -> None:
        self._components = [c for c in components if any(c.name in own for own in weights.values())]
        self._weights, self._fiducial, self._lmax = weights, fiducial, signal_lmax
        channels = {channel for pair in weights for channel in pair}
        self._maps = {
            i: maps[i] for i in sorted(i for c in self._components for i in c.maps) if maps[i].channel in channels
        }
        self._ends = np.cumsum([len(next(iter(own.values()))) for own in weights.values()])[:-1]

    def _filtered(self, sky: Array, noise: Mapping[int, Array]) -> Filtered:
        signals = Survey(tuple(self._maps.values())).observe(sky)
        maps = {i: signal + noise[i] for i, signal in zip(self._maps, signals, strict=True)}
        return {
            c.name: [f.apply(maps[i]) if i in maps else np.zeros(0) for f, i in zip(c.filters, c.maps, strict=True)]
            for c in self._components
        }

    def draw(self, rng: np.random.Generator) -> Filtered:
        """The filtered maps of one random observation x."""
        sky = self._fiducial.draw(self._lmax, rng)
        return self._filtered(sky, {i: one.draw_noise(rng) for i, one in self._maps.items()})

    def _gradient(self, coefficients: Array, drawn: Filtered) -> dict[int, Array]:
        """2 sum_b a_b Q_b x, for each map."""
        out: dict[int, Array] = {}
        by_pair = dict(zip(self._weights, np.split(coefficients, self._ends), strict=True))
        for component in self._components:
            u, name = drawn[component.name], component.name
            gradient = [np.zeros_like(values) for values in u]
            for pair, weights in self._weights.items():
                if name in weights:
                    component.statistics[pair].add_gradient(gradient, by_pair[pair] @ weights[name], u)
            for own, i, values in zip(component.filters, component.maps, gradient, strict=True):
                if i in self._maps:
                    out[i] = own.adjoint(values) + out.get(i, 0)
        return out

    def column(self, coefficients: Array, drawn: Filtered) -> Array:
        """An unbiased estimate of V a."""
        gradient = self._gradient(coefficients, drawn)
        sky = np.zeros((len(self._fiducial.channels), len(self._fiducial.stokes), harmonic.size(self._lmax)), complex)
        for i, one in self._maps.items():
            sky[one.channel] += one.gather(gradient[i], self._lmax)
        applied = self._filtered(
            self._fiducial.apply(sky), {i: one.apply_noise(gradient[i]) for i, one in self._maps.items()}
        )
        statistics = {c.name: c.statistics for c in self._components}
        return np.concatenate(
            [
                sum(w @ statistics[name][pair].evaluate(drawn[name], applied[name]) for name, w in weights.items())
                for pair, weights in self._weights.items()
            ]
        )

    def correction(
        self, covariance: Array, layout: Layout, first: int, count: int, rng: np.random.Generator, label: str
    ) -> Array:
        """T such that T V T^T is the probed covariance. Bands below `first` are already exact."""
        whitening = Whitening.of(covariance, layout)
        signs = rng.choice([-1.0, 1.0], (count, *layout.table.shape))
        signs[:, :first] = 0
        columns = []
        for k, coefficients in enumerate(track(list(whitening.coefficients(signs)), label)):
            if k % _PROBES_PER_SKY == 0:
                drawn = self.draw(rng)
            columns.append(self.column(coefficients, drawn))
        return whitening.probed(signs, np.array(columns), first, neighbours=len(self._weights) > 1)
