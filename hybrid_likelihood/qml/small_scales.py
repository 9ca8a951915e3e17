"""The QML's response to the small scales, which reach its data only through the edges of its weights.

The covariance treats that leak as white noise at the edges. In the mean, the same model would leave a bias of up to
0.05 sigma. So the size of the response is measured in a few simulations that hold only the small scales. They scatter
a hundred times less than whole skies do, and the error that is left goes into the covariance. The response's shape
over the small scales is the spectrum of the weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, safe_ratio
from ..filters.edges import TAIL_LMAX
from ..filters.low_multipoles import LowMultipoles
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import Component
from ..quadratic.draws import SAFETY, drawn_statistics, uncertainty
from ..quadratic.statistic import Statistic
from ..spectra.channels import Pair
from ..spectra.theory import stack_kinds
from ..sphere import alm as harmonic
from ..sphere.pixels.pixel_map import PixelMap

# The response to a cross-spectrum is its simulated leak over its size. If its correlation coefficient is at least this,
# then the Monte Carlo error stays within the allowed bias for any sky with the same auto-spectra.
_LEAST_CORRELATION = 1 / SAFETY
# The multipoles above TAIL_LMAX are left out if they move no fit by this share of the allowed bias. The rest of the
# allowance is for the Monte Carlo error and for the other approximations.
_SHARE_OF_ALLOWED_BIAS = 0.5

_Spectrum = tuple[Pair, str]  # a pair of channels, and a kind of spectrum such as "te"


def _sources(kind: str) -> tuple[str, ...]:
    """Return the spectra of the sky that leak into a kind of spectrum. An edge mixes E and B about equally."""
    return ("ee", "bb") if kind in ("ee", "bb") else (kind,)


def _source_power(sky: SkyModel, spectrum: _Spectrum, lmax: int) -> Array:
    """Sum the C_l, (lmax + 1,), that leak into a spectrum. One that the sky lacks counts as zero."""
    pair, kind = spectrum
    return np.asarray(stack_kinds(sky.of(pair), _sources(kind), lmax + 1).sum(axis=0))


@dataclass(frozen=True, eq=False)
class Leak:
    """Simulations of one sky's small scales, and the spectra whose response they measure.

    Attributes
    ----------
    statistics
        The QML of each pair of channels.
    sky
        The spectra that were simulated.
    draws : dict of (ndraws, rows) arrays
        Each pair's statistic in each simulation.
    shapes : dict of (lmax + 1,) arrays
        For each spectrum that these simulations serve, how much the edges pass down from each multipole.
    """

    statistics: Mapping[Pair, Statistic]
    sky: SkyModel
    draws: dict[Pair, Array]
    shapes: dict[_Spectrum, Array]

    def add_response(self, pair: Pair, out: Array) -> None:
        """Add to a pair's response, (rows, nspectra, l), the part that gives the simulations' mean for their sky."""
        statistic = self.statistics[pair]
        mean = self.draws[pair].mean(axis=0)
        for number, kind in enumerate(statistic.kinds):
            if (pair, kind) not in self.shapes:
                continue
            length = len(self.shapes[pair, kind])
            power = _source_power(self.sky, (pair, kind), length - 1)
            # TE changes sign, and must not cancel in the sum that sets the response's size.
            shape = self.shapes[pair, kind] * np.sign(power)
            rows = statistic.block(number)
            response = np.outer(mean[rows], safe_ratio(shape, shape @ power))
            for source in _sources(kind):
                out[rows, statistic.kinds.index(source), :length] += response

    def uncertainty(self, pair: Pair) -> Array:
        """Find the matrix D of `Mean.uncertainty`, (ndraws, rows). It is zero for the spectra that are not served."""
        statistic = self.statistics[pair]
        errors = uncertainty(self.draws, pair, statistic.size)
        for number, kind in enumerate(statistic.kinds):
            if (pair, kind) not in self.shapes:
                errors[:, statistic.block(number)] = 0
        return errors


class SmallScales:
    """Chooses and runs the simulations that a QML needs of the multipoles above `low.sky_lmax`.

    `allowed` holds, for each pair of channels, the bias that each row of the statistic may have.
    """

    def __init__(self, component: Component, low: LowMultipoles, allowed: Mapping[Pair, Array]) -> None:
        self._component = component
        self._low = low
        self._allowed = allowed
        self._survey = Survey(tuple(low.maps[number] for number in component.maps))
        self._lmin = low.sky_lmax + 1
        self._signal_lmax = min(low.signal_lmax, self._survey.signal_lmax)
        self._weight_powers: dict[tuple[PixelMap, int], Array] = {}

    def _weight_power(self, number: int, field: int, lmax: int) -> Array:
        """Compute sum_m |w_lm|^2, (lmax + 1,), for the weight of one field of a map."""
        weight = self._component.filters[number].transform.weight_maps[field]
        if (weight, lmax) not in self._weight_powers:
            alm = self._low.products.alm([weight], lmax)
            self._weight_powers[weight, lmax] = harmonic.cross_power_sum(alm, alm)
        return self._weight_powers[weight, lmax]

    def _edge_shape(self, spectrum: _Spectrum, lmax: int) -> Array:
        """Find how much the edges pass down into a spectrum from each small scale: the weights' power and the beams."""
        pair, kind = spectrum
        statistic = self._component.statistics[pair]
        fields = statistic.stokes.fields_of(kind)
        rows = statistic.stokes.rows_of(kind)
        shape = np.ones(lmax + 1)
        shape[: self._lmin] = 0
        for splits, field, row in zip((statistic.first, statistic.second), fields, rows, strict=True):
            mean_beam = np.mean([self._survey[number].transfer(lmax)[:, row] for number in splits], axis=0)
            shape *= np.sqrt(self._weight_power(splits[0], field, lmax)) * mean_beam
        return shape

    def _simulate(self, sky: SkyModel, lmax: int) -> dict[Pair, Array]:
        """Measure each pair's statistic, (ndraws, rows), in simulations of a sky up to `lmax`."""

        def draw(rng: np.random.Generator) -> list[Array]:
            return self._survey.observe(sky.draw(lmax, rng), self._low.products.dtype)

        return drawn_statistics([self._component], draw, [self._allowed], "Leakage from small scales")[0]

    def _extended_weight_power(self, number: int, field: int, lmax: int) -> Array:
        """Find `_weight_power` up to the signal's end, if possible without a transform that goes past `lmax`.

        A weight's spectrum falls with l, or at worst is white. So above `lmax` it is given its mean level over the last
        octave, which errs on the high side. From l = 3 nside the pixels make the spectrum rise again, and a signal that
        reaches so far needs the true one.
        """
        observed = self._survey[number]
        if min(observed.signal_lmax, self._signal_lmax) >= 3 * observed.nside:
            return self._weight_power(number, field, self._signal_lmax)
        power = self._weight_power(number, field, lmax)
        modes = 2 * np.arange(self._signal_lmax + 1) + 1
        last_octave = slice(lmax // 2, lmax + 1)
        level = power[last_octave].sum() / modes[last_octave].sum()
        return np.concatenate([power, level * modes[lmax + 1 :]])

    def _is_enough(self, lmax: int, draws: Mapping[Pair, Array]) -> bool:
        """Tell from the simulations up to `lmax` whether the edges pass down too little from above it to matter."""
        largest_ratio = 0.0  # of what the edges pass down from above lmax, to what they pass down from below it
        for number, observed in enumerate(self._survey):
            signal = self._low.fiducial.signal_level(observed, self._signal_lmax)
            for field, (_, rows) in enumerate(observed.stokes.spins):
                passed_power = self._extended_weight_power(number, field, lmax) * signal[:, rows].sum(axis=1)
                ratio = safe_ratio(passed_power[lmax + 1 :].sum(), passed_power[self._lmin : lmax + 1].sum())
                largest_ratio = max(largest_ratio, float(ratio))

        # A fit to all of a pair's rows can be moved by the sum in quadrature of their biases.
        leaks = [np.linalg.norm(safe_ratio(draws[pair].mean(axis=0), self._allowed[pair])) for pair in draws]
        return bool(largest_ratio * max(leaks) <= _SHARE_OF_ALLOWED_BIAS)

    def _simulate_fiducial(self) -> tuple[int, dict[Pair, Array]]:
        """Simulate the fiducial's small scales as far as they matter. Return that multipole, and the statistics."""
        fiducial = self._low.fiducial
        lmax = TAIL_LMAX[self._survey.stokes.name]
        if self._lmin <= lmax < self._signal_lmax:
            draws = self._simulate(fiducial.only(self._lmin, lmax), lmax)
            if self._is_enough(lmax, draws):
                return lmax, draws
        return self._signal_lmax, self._simulate(fiducial.only(self._lmin, self._signal_lmax), self._signal_lmax)

    def leaks(self) -> list[Leak]:
        """Run the simulations. Each spectrum of each pair is served by one of the results, if there are small scales.

        The fiducial serves wherever it can, since the mean is then right at the fiducial whatever the response's true
        shape. A cross-spectrum that is too small to measure a response by is served by a fully correlated sky.
        """
        if self._signal_lmax < self._lmin:
            return []
        statistics = self._component.statistics
        lmax, draws = self._simulate_fiducial()
        fiducial = self._low.fiducial.only(self._lmin, lmax)
        correlated_sky = fiducial.coherent()

        shapes = {}
        weak_shapes = {}
        for pair, statistic in statistics.items():
            for kind in statistic.kinds:
                spectrum = pair, kind
                shape = self._edge_shape(spectrum, lmax)
                size = np.abs(shape * _source_power(fiducial, spectrum, lmax)).sum()
                largest_size = np.abs(shape * _source_power(correlated_sky, spectrum, lmax)).sum()
                if size < _LEAST_CORRELATION * largest_size:
                    weak_shapes[spectrum] = shape
                else:
                    shapes[spectrum] = shape

        leaks = [Leak(statistics, fiducial, draws, shapes)]
        if weak_shapes:
            leaks.append(Leak(statistics, correlated_sky, self._simulate(correlated_sky, lmax), weak_shapes))
        return leaks
