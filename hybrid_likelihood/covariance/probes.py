"""The true covariance of an estimate, applied to test vectors.

For quadratic forms of a Gaussian map x with covariance S, V_ab = 2 tr(Q_a S Q_b S) is the mean of
2 x^T Q_a S Q_b x. One random x thus gives a whole column V a, for the cost of a few transforms.
Every mode of x contributes, so the relative noise is about 1 / sqrt(modes): one probe is worth
about as many simulations as a band has modes. Nothing in it is approximated.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..model.bands import Bands
from ..model.survey import Survey, Theory, draw_sky
from ..quadratic.statistic import Statistic
from ..runtime import track
from ..sphere import alm as harmonic
from .recalibrate import Whitening, fit_correction

_PROBES_PER_SKY = 2


class Prober:
    """Applies the covariance of weighted sums of statistics to vectors."""

    def __init__(
        self, statistics: Sequence[Statistic], surveys: Sequence[Survey], fiducial: Theory, signal_lmax: int
    ) -> None:
        self._statistics, self._surveys = statistics, surveys
        self._fiducial, self._lmax = fiducial, signal_lmax

    def _harmonics(
        self, used: Sequence[int], sky: Array, noise: Mapping[Survey, list[Array]]
    ) -> dict[int, list[Array]]:
        maps = {s: [x + n for x, n in zip(s.observe(sky), noises, strict=True)] for s, noises in noise.items()}
        return {a: self._statistics[a].harmonics(maps[self._surveys[a]]) for a in used}

    def draw(self, used: Sequence[int], rng: np.random.Generator) -> dict[int, list[Array]]:
        """The coefficients u of one random observation."""
        sky = draw_sky(self._surveys[0].fields, self._fiducial, self._lmax, rng)
        surveys = dict.fromkeys(self._surveys[a] for a in used)
        return self._harmonics(used, sky, {s: [s.draw_noise(i, rng) for i in range(len(s))] for s in surveys})

    def column(self, weights: Mapping[int, Array], coefficients: Array, drawn: Mapping[int, list[Array]]) -> Array:
        """An unbiased estimate of V a, where V is the covariance of sum_k weights[k] q_k."""
        gradients: dict[Survey, list[Array]] = {}
        for a, matrix in weights.items():
            statistic, survey = self._statistics[a], self._surveys[a]
            maps = statistic.adjoint(statistic.gradient(coefficients @ matrix, drawn[a]))
            gradients[survey] = (
                [x + y for x, y in zip(maps, gradients[survey], strict=True)] if survey in gradients else maps
            )
        theory = self._surveys[0].fields.matrix(self._fiducial, self._lmax + 1)
        sky = harmonic.mix(np.asarray(sum(s.gather(maps, self._lmax) for s, maps in gradients.items())), theory)
        noise = {s: [s.apply_noise(i, x) for i, x in enumerate(maps)] for s, maps in gradients.items()}
        applied = self._harmonics(list(weights), sky, noise)
        return np.asarray(
            sum(matrix @ self._statistics[a].evaluate(drawn[a], applied[a]) for a, matrix in weights.items())
        )

    def correction(
        self, weights: Mapping[int, Array], covariance: Array, bands: Bands, first: int, count: int, label: str
    ) -> Array:
        """T such that T V T^T is the probed covariance. Bands below `first` are already exact."""
        rng = np.random.default_rng(20040307)  # fixed, so that the same inputs give the same operators
        whitening = Whitening.of(covariance, bands)
        signs = rng.choice([-1.0, 1.0], (count, len(bands), len(covariance) // len(bands)))
        signs[:, :first] = 0
        columns = []
        for k, coefficients in enumerate(track(list(whitening.coefficients(signs)), label)):
            if k % _PROBES_PER_SKY == 0:
                drawn = self.draw(list(weights), rng)
            columns.append(self.column(weights, coefficients, drawn))
        return whitening.transformation(fit_correction(signs, whitening.whiten(np.array(columns)), bands, first))
