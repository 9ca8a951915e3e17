"""Seeded maps of the fiducial sky and of the noise, as an analysis sees them."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..processing.fitted_filter import smooth_spectra
from .analysis import Analysis

_SEED = 20040309  # fixed, so that the same inputs give the same operators
_UNLIMITED = 2**31


def _random_sign(rng: np.random.Generator) -> float:
    """A factor for one of the user's simulations, so that any mean that they share drops out."""
    return float(rng.choice([-1.0, 1.0]))


class SkyDraws:
    """The simulations from which means and covariances are found, each as a list of every map's (nrows, npix).

    Only the mean of x x^T matters, so the signal is drawn with no cosmic variance. Draws whose `stream` differs are
    independent. Each call settles its random numbers at once and makes its maps only when they are read, so an MPI
    rank can skip the simulations that are another's.

    Attributes
    ----------
    has_leftovers
        Whether the maps' processing was fitted to the user's simulations, of which it then misses a part.
    most_at_once
        The most that can be drawn without taking one of the user's simulations twice.
    """

    def __init__(self, analysis: Analysis, signal_lmax: int, stream: int = 0) -> None:
        self._survey = analysis.survey
        self._fiducial = analysis.fiducial
        self._lmax = signal_lmax
        self._rng = np.random.default_rng(_SEED + stream)
        self._unused: dict[int | None, Array] = {}  # the user's simulations of one map's noise, or of the processing
        self.has_noise = any(observed.has_noise for observed in self._survey)
        self.has_leftovers = bool(self._survey.example_count)
        streams = [observed.noise_simulations for observed in self._survey]
        sizes = [len(stream) for stream in streams if stream is not None]
        self.most_at_once = min([*sizes, self._survey.example_count or _UNLIMITED])

    def _new_generator(self) -> np.random.Generator:
        return self._rng.spawn(1)[0]

    def _next_numbers(self, map_number: int | None, total: int, count: int) -> Array:
        """`count` different numbers of the user's `total` simulations. Each is used once before any comes again."""
        queue = self._unused.get(map_number, np.zeros(0, int))
        if len(queue) < count:
            shuffled = self._rng.permutation(total)
            top_up = shuffled[~np.isin(shuffled, queue)][: count - len(queue)]
            queue = np.r_[queue, top_up, shuffled[~np.isin(shuffled, top_up)]]
        self._unused[map_number] = queue[count:]
        return queue[:count]

    def signals(self, count: int) -> Iterator[list[Array]]:
        """Simulations of the fiducial sky, through each map's beam and processing."""
        rng = self._new_generator()
        skies = (self._fiducial.draw(self._lmax, rng, fixed_power=True) for _ in range(count))
        return (self._survey.filtered(self._survey.observe(sky_alm)) for sky_alm in skies)

    def _leftover(self, number: int, sign: float) -> list[Array]:
        maps = []
        for observed in self._survey:
            assert observed.filtering and observed.filtering.examples
            examples = observed.filtering.examples
            maps.append(sign * (examples.after[number] - observed.filtering.apply(examples.before[number])))
        return maps

    def leftovers(self, count: int) -> Iterator[list[Array]]:
        """What the fitted processing misses in the user's simulations. There is nothing if no processing was fitted."""
        rng = self._new_generator()
        numbers = self._next_numbers(None, self._survey.example_count, count if self.has_leftovers else 0)
        return (self._leftover(number, _random_sign(rng)) for number in numbers)

    def leftover_scales(self, lmax: int) -> Array:
        """The fiducial's amplitude over that of the user's simulations, (nmaps, most rows, lmax + 1)."""
        scales = np.zeros((len(self._survey), self._survey.most_rows, lmax + 1))
        for number, observed in enumerate(self._survey):
            assert observed.filtering and observed.filtering.examples
            signal = self._fiducial.signal_level(observed, observed.signal_lmax)[:, observed.stokes.leading_rows]
            fiducial_power = resized(smooth_spectra(signal.T), lmax + 1)
            their_power = resized(observed.filtering.examples.power.T, lmax + 1)
            scales[number, : len(observed.stokes)] = np.sqrt(safe_ratio(fiducial_power, their_power))
        return scales

    def noises(self, count: int) -> Iterator[list[Array]]:
        """Simulations of the noise: the user's own where a map has them, and else draws of its model."""
        chosen = {
            number: self._next_numbers(number, len(observed.noise_simulations), count)
            for number, observed in enumerate(self._survey)
            if observed.noise_simulations is not None
        }
        rng = self._new_generator()

        def noise_of(number: int, draw: int) -> Array:
            observed = self._survey[number]
            if observed.noise_simulations is None:
                return observed.stored_noise(observed.noise.draw(rng))
            return np.asarray(observed.noise_simulations[chosen[number][draw]] * _random_sign(rng))

        return ([noise_of(number, draw) for number in range(len(self._survey))] for draw in range(count))
