"""The response of statistics that has no closed form, from simulations.

Each simulation has power in one band of the sky's multipoles, and in one of T, E and B. The simulations give the
response to that whole band. Within the band, the response takes its shape from that of a plain pseudo-spectrum.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from ..arrays import Array, safe_ratio
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.sharing import map_over_ranks
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..spectra.theory import dl_factor
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import coupling_matrix
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from ..sphere.stokes import Stokes
from .component import Component, StatisticName
from .splits import inverse_power
from .stacks import each_statistic, stack_simulations, statistic_of_products, summed_products
from .statistic import Statistic

# Outside the bands that are solved for, each edge of the sky's bands is this many times the one before.
_BAND_GROWTH = 1.3
_GROWTH_STEPS = np.arange(-20, 40)  # from the last solved edge; more than the signal's range ever needs above it
# The number of simulations for each band. Those that are not solved for only leak into the estimate, and get few.
_LEAST_DRAWS = 2
_MOST_DRAWS = 32
_MOST_DRAWS_IF_NOT_SOLVED = 4
# The shape within a band must be above zero, or it could not be scaled to the simulated response. So the share of the
# amplitude that processing passes has a floor, and so has the coupling matrix, as a share of its largest element.
_LEAST_PASSED = 0.02
_LEAST_COUPLING = 1e-12
_SEED = 20040308  # fixed, so that the same inputs give the same operators


def _sky_bands(statistics: Sequence[Statistic], signal_lmax: int) -> tuple[Bands, Array]:
    """Divide the sky's multipoles from 2 to `signal_lmax` into bands, and tell which of those are solved for."""
    solved_edges = np.unique(np.concatenate([statistic.bands.edges for statistic in statistics]))
    lowest = solved_edges[0]
    highest = solved_edges[-1]
    growing_edges = np.ceil(highest * _BAND_GROWTH**_GROWTH_STEPS).astype(int)
    edges = np.unique(np.clip([2, *growing_edges, signal_lmax + 1], 2, signal_lmax + 1))
    outer_edges = edges[(edges < lowest) | (edges > highest)]
    bands = Bands(np.union1d(solved_edges, outer_edges))
    return bands, (bands.first >= lowest) & (bands.last < highest)


def _draw_counts(bands: Bands, is_solved: Array, survey: Survey, tolerance: float) -> list[int]:
    """Count the simulations that bring each band's response to itself within the tolerance, as far as is allowed."""
    sky_fraction = min(mask.sky_fraction for mask in survey.distinct_masks)
    needed = np.ceil(2 / tolerance**2 / (bands.modes * sky_fraction))
    most = np.where(is_solved, _MOST_DRAWS, _MOST_DRAWS_IF_NOT_SOLVED)
    return [int(count) for count in needed.clip(_LEAST_DRAWS, most)]


def _draw_band(power: Array, lmin: int, lmax: int, rng: np.random.Generator) -> Array:
    """Draw a_lm, (nalm,), that have random phases and exactly the spectrum `power` from `lmin` to `lmax`."""
    amplitudes = np.sqrt(power[: lmax + 1])
    amplitudes[:lmin] = 0
    phases = np.sign(harmonic.draw_unit(1, lmax, rng)[0])
    return harmonic.scale(phases, amplitudes)


def _simulations(survey: Survey, draws: Sequence[Array], row: int) -> Iterator[list[Array]]:
    """Yield the processed maps of skies in which every channel has the same a_lm, in one row of `survey.stokes`."""
    channel_rows = {observed.channel: observed.stokes.rows_in(survey.stokes) for observed in survey}
    for draw in draws:
        alm = np.zeros((len(survey.stokes), draw.shape[-1]), complex)
        alm[row] = draw
        sky_alm = [alm[channel_rows[channel]] for channel in range(len(channel_rows))]
        yield survey.filtered(survey.observe(sky_alm))


def _band_responses(component: Component, stacks: Sequence[Array], stokes: Stokes) -> dict[Pair, Array]:
    """Find each statistic's response, (rows, nspectra), to one band of each spectrum.

    `stacks` holds the filtered simulations of the same a_lm, placed in each row of `stokes` in turn. The products of
    the stack for X with the stack for Y give the response to the spectrum XY.
    """
    count = stacks[0].shape[2]
    statistics = component.statistics
    responses = {pair: np.zeros((statistic.size, len(statistic.kinds))) for pair, statistic in statistics.items()}
    for x, y in product(range(len(stokes)), repeat=2):
        mean_products = summed_products(stacks[x], stacks[y]) / count
        kind = stokes.harmonics[x] + stokes.harmonics[y]
        for pair, statistic in statistics.items():
            source = kind if kind in statistic.kinds else kind[::-1]  # the ET of one sky is its TE
            if source in statistic.kinds:
                responses[pair][:, statistic.kinds.index(source)] += statistic_of_products(statistic, mean_products)
    return responses


def _response_shapes(
    component: Component, pair: Pair, survey: Survey, fiducial: SkyModel, signal_lmax: int, products: PixelProducts
) -> Array:
    """Approximate each row's response to the sky's multipoles, (rows, signal_lmax + 1), up to a factor.

    It is the coupling matrix of the weights in each spectrum's largest term, and is positive wherever the beams are.
    """
    statistic = component.statistics[pair]
    lmax = statistic.bands.lmax

    @cache
    def positive_coupling(first: PixelMap, second: PixelMap) -> Array:
        weight_spectrum = products.spectrum([first], [second], lmax + signal_lmax)
        coupling = np.abs(coupling_matrix(weight_spectrum, lmax, signal_lmax))
        return np.asarray(coupling + _LEAST_COUPLING * coupling.max())

    shapes = []
    for spectrum in range(len(statistic.kinds)):
        terms = [term for term in statistic.terms if term.spectrum == spectrum]
        largest = max(terms, key=lambda term: np.abs(term.coefficient).sum())
        row_factors = np.abs(largest.coefficient) * (2 * np.arange(lmax + 1) + 1)
        sky_factors = np.ones(signal_lmax + 1)
        weights = []
        for number, row in ((largest.i, largest.x), (largest.j, largest.y)):
            observed = survey[number]
            weights.append(component.filters[number].transform.weight_maps[observed.stokes.field_of(row)])
            passed_share = observed.filter_transfer_function(signal_lmax)[:, row].clip(_LEAST_PASSED)
            sky_factors *= np.abs(observed.transfer(signal_lmax)[:, row]) * passed_share
            if component.has_fisher_matrix:
                row_factors *= np.abs(inverse_power(observed, fiducial, lmax)[:, row])
        shapes.append(statistic.bin(spectrum, positive_coupling(*weights) * row_factors[:, None]) * sky_factors)
    return np.concatenate(shapes)


def drawn_responses(
    components: Sequence[Component],
    survey: Survey,
    fiducial: SkyModel,
    products: PixelProducts,
    *,
    signal_lmax: int,
    tolerance: float,
    dtype: Any,
) -> dict[StatisticName, Array]:
    """Measure the response R of <q> = R C + b by simulations, for every statistic of some components.

    Parameters
    ----------
    components : sequence of Component
    survey : Survey
        The maps that the components read, with any processing.
    fiducial : SkyModel
    products : PixelProducts
    signal_lmax : int
        The last multipole of the sky.
    tolerance : float
        The relative error that is aimed at in each band's response to itself.
    dtype : type
        The precision in which the filtered simulations are held.

    Returns
    -------
    dict of (rows, nspectra, signal_lmax + 1) arrays
        By the component's name and the pair of channels.
    """
    statistics = each_statistic(components)
    stokes = survey.stokes
    bands, is_solved = _sky_bands(list(statistics.values()), signal_lmax)
    power = bands.spread(np.ones(len(bands))) / dl_factor(np.arange(signal_lmax + 1).clip(1))  # D_l = 1 from l = 2

    counts = _draw_counts(bands, is_solved, survey, tolerance)
    generators = np.random.default_rng(_SEED).spawn(len(bands))

    def response_to(band: int) -> dict[StatisticName, Array]:
        count = counts[band]
        draws = [_draw_band(power, bands.first[band], bands.last[band], generators[band]) for _ in range(count)]
        by_row = [
            stack_simulations(components, _simulations(survey, draws, row), count, dtype) for row in range(len(stokes))
        ]
        by_name = {}
        for component in components:
            stacks = [row_stacks[component.name] for row_stacks in by_row]
            for pair, response in _band_responses(component, stacks, stokes).items():
                by_name[component.name, pair] = response
        return by_name

    band_responses = list(map_over_ranks(response_to, range(len(bands)), "Response"))
    by_band = {name: np.stack([by_name[name] for by_name in band_responses], axis=-1) for name in statistics}

    band_of_multipole = bands.spread(np.arange(len(bands))).astype(int)
    responses = {}
    for component in components:
        for pair in component.statistics:
            shapes = _response_shapes(component, pair, survey, fiducial, signal_lmax, products)
            shapes[:, power == 0] = 0
            band_totals = bands.total(shapes * power, axis=1)
            unit_shapes = safe_ratio(shapes, band_totals[:, band_of_multipole])
            name = component.name, pair
            responses[name] = by_band[name][:, :, band_of_multipole] * unit_shapes[:, None]
    return responses
