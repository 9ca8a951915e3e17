"""The mean of the pseudo-C_l of plain weights, before any mode is projected out (Efstathiou 2004, equation 46)."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..filters.weighted import WeightedTransform
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import Component, CoupledPower, Mean
from ..quadratic.statistic import Statistic, Term
from ..spectra.channels import Pair
from ..sphere.coupling.bands import AngleIntegrals
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts, variance_on
from ..sphere.stokes import StokesPair
from .couplings import Couplings, IntegralCouplings, MatrixCouplings, TermFactors, share_of

_ROW_COST = 6  # the time of one band of one term as an integral, over that of one row of the coupling matrix
_LEAST_OVERLAP = 1e-30  # stands in for the mean of w w' where two weights do not overlap, so that nothing divides by 0
_SWAP_E_AND_B = str.maketrans("eb", "be")


class Source(NamedTuple):
    """One spectrum of the sky that enters a pseudo-spectrum, through the coupling matrix of `symbol`, with a sign."""

    kind: str
    symbol: str
    sign: int


def sources_of(kind: str) -> list[Source]:
    """List the sky's spectra that enter one kind of pseudo-spectrum.

        TT = M00 TT,    TE = M02 TE,    EE = M++ EE + M-- BB,    EB = M++ EB - M-- BE,

    and likewise with E and B swapped.
    """
    if kind == "tt":
        return [Source(kind, "00", 1)]
    if "t" in kind:
        return [Source(kind, "02", 1)]
    leak_sign = 1 if kind in ("ee", "bb") else -1
    return [Source(kind, "++", 1), Source(kind.translate(_SWAP_E_AND_B), "--", leak_sign)]


def place_of(kind: str, kinds: Sequence[str]) -> int:
    """Return the position of a spectrum among a pair's. A channel with itself lists only TE, which serves for ET."""
    return kinds.index(kind if kind in kinds else kind[::-1])


def pcl_means(
    component: Component,
    survey: Survey,
    fiducial: SkyModel,
    signal_lmax: int,
    products: PixelProducts,
) -> tuple[dict[Pair, Mean], CoupledPower]:
    """Compute the mean of one weight's pseudo-C_l (Efstathiou 2004, equations 8 and 46).

        <pseudo-C_l> = sum_l' M(l, l') b_l' b'_l' C_l' + N_l,

    where b and b' are the two maps' transfer functions. Each pair's statistic then sums this over splits and in bands.
    `pcl.means.weight_means` adds what the removal of modes and the purification of B change.

    Parameters
    ----------
    component
        The weight's filters, and the statistic of each pair of channels.
    survey
        The maps.
    fiducial
        The sky for `CoupledPower`. The means do not depend on it.
    signal_lmax
        The highest multipole l' of the sky.
    products
        The cache of the weights' transforms.

    Returns
    -------
    means
        For each pair, the response, (n_spectra n_bands, n_spectra, signal_lmax + 1), and the noise bias,
        (n_spectra n_bands,), in the product of the two maps' units.
    coupled_power
        The spectra from which the analytic covariance is made.
    """
    statistics = component.statistics
    transforms = [map_filter.transform for map_filter in component.filters]
    new_couplings = _cheaper_couplings(component, signal_lmax, products)
    map_pairs = _map_pairs_for_covariance(survey)

    responses = {
        pair: np.zeros((statistic.size, len(statistic.kinds), signal_lmax + 1))
        for pair, statistic in statistics.items()
    }
    coupled_signal = {}
    leaked_e = {}
    coupled_noise = {}
    pseudo_noise = {}
    # All the work for two transforms is done together, so that only their coupling matrices are in memory.
    for transform_pair in map(set, combinations_with_replacement(dict.fromkeys(transforms), 2)):
        couplings = new_couplings()
        for pair, statistic in statistics.items():
            terms = [term for term in statistic.terms if {transforms[term.i], transforms[term.j]} == transform_pair]
            _add_response(statistic, terms, transforms, couplings, survey, out=responses[pair])

        for first, second in map_pairs:
            if {transforms[first], transforms[second]} != transform_pair:
                continue
            signal = fiducial.seen(survey[first], survey[second], signal_lmax)
            ends = transforms[first], transforms[second]
            coupled_signal[first, second] = _coupled(signal, *ends, couplings, products)
            leaked_e[first, second] = _leaked_e(signal, *ends, couplings, products)
            if first == second:
                coupled_noise[first], pseudo_noise[first] = _noise_spectra(
                    survey[first], transforms[first], signal_lmax, couplings, new_couplings, products
                )

    means = {pair: Mean(responses[pair], _noise_bias(statistics[pair], pseudo_noise)) for pair in statistics}
    return means, CoupledPower(coupled_signal, leaked_e, coupled_noise, pseudo_noise)


def white_noise_bias(observed: ObservedMap, weights: Sequence[PixelMap], products: PixelProducts) -> Array:
    """Compute the mean pseudo-C_l of a map's white noise (Efstathiou 2004, equation 48).

        N = sum_i sigma_i^2 w_i^2 Omega_i^2 / (4 pi).

    Parameters
    ----------
    observed
        The map, whose pixels have the variances sigma_i^2 and the areas Omega_i.
    weights
        The weight w of each of its fields.
    products
        The cache of the weights' sums.

    Returns
    -------
    (nrows,) array
        N for each row of a_lm, in the square of the map's unit. It is the same at every l.
    """
    grid = observed.grid
    bias = np.empty(len(observed.stokes))
    for weight, field, (_, rows) in zip(weights, observed.fields, observed.stokes.spins, strict=True):
        bias[rows] = products.mean([weight, weight], variance_on(grid, field.noise.variance)) * grid.area
    return bias


def _cheaper_couplings(component: Component, signal_lmax: int, products: PixelProducts) -> Callable[[], Couplings]:
    """Return a maker of empty `Couplings`, of the kind that is quicker for a component's bands."""
    lmax = component.filters[0].transform.lmax
    statistics = component.statistics.values()
    n_integrals = max(len(statistic.bands) * len(statistic.terms) / len(statistic.kinds) for statistic in statistics)
    if _ROW_COST * n_integrals < lmax:
        integrals = AngleIntegrals(lmax, signal_lmax, lmax + signal_lmax)
        return partial(IntegralCouplings, integrals, lmax, signal_lmax, products)
    return partial(MatrixCouplings, lmax, signal_lmax, products)


def _map_pairs_for_covariance(survey: Survey) -> list[tuple[int, int]]:
    """List each map with itself, and each pair of the maps that stand for a channel's splits under one mask."""
    representatives = set(survey.patches())
    all_pairs = combinations_with_replacement(range(len(survey)), 2)
    return [(first, second) for first, second in all_pairs if first == second or {first, second} <= representatives]


def _weights_in(kind: str, first: WeightedTransform, second: WeightedTransform) -> tuple[PixelMap, PixelMap]:
    """Return the weights of the two fields in one kind of spectrum between two transforms."""
    first_field, second_field = StokesPair(first.stokes, second.stokes).fields_of(kind)
    return first.weight_maps[first_field], second.weight_maps[second_field]


def _add_response(
    statistic: Statistic,
    terms: Sequence[Term],
    transforms: Sequence[WeightedTransform],
    couplings: Couplings,
    survey: Survey,
    out: Array,
) -> None:
    """Add M(l, l') times the beams (equation 8), for some of a statistic's terms, to its response `out`."""
    signal_lmax = out.shape[-1] - 1
    groups = defaultdict(list)
    for term in terms:
        groups[term.spectrum, transforms[term.i], transforms[term.j]].append(term)

    for (spectrum_number, first, second), group in groups.items():
        kind = statistic.kinds[spectrum_number]
        weights = frozenset(_weights_in(kind, first, second))
        factors = TermFactors.of(group, survey, signal_lmax)
        for source in sources_of(kind):
            block = out[statistic.block(spectrum_number), place_of(source.kind, statistic.kinds)]
            accumulate = np.add if source.sign > 0 else np.subtract  # which spares a temporary of the block's size
            accumulate(
                block, couplings.in_bands(weights, source.symbol, factors, statistic, spectrum_number), out=block
            )


def _coupled(
    spectra: Array, first: WeightedTransform, second: WeightedTransform, couplings: Couplings, products: PixelProducts
) -> Array:
    """Compute M S / <w w'> for the spectra S, (signal_lmax + 1, nrows, nrows'), between two transforms' maps.

    <w w'> is the mean over the sphere. The result has the shape (lmax + 1, nrows, nrows').
    """
    stokes = StokesPair(first.stokes, second.stokes)
    coupled_spectra = np.zeros((first.lmax + 1, *spectra.shape[1:]))
    for kind in stokes.cross_spectra:
        weights = _weights_in(kind, first, second)
        first_row, second_row = stokes.rows_of(kind)
        for source in sources_of(kind):
            spectrum = spectra[:, *stokes.rows_of(source.kind)]
            if spectrum.any():
                overlap = max(products.mean(weights), _LEAST_OVERLAP)
                pseudo_spectrum = couplings.times(frozenset(weights), source.symbol, source.sign * spectrum / overlap)
                coupled_spectra[:, first_row, second_row] += pseudo_spectrum
    return coupled_spectra


def _leaked_e(
    spectra: Array, first: WeightedTransform, second: WeightedTransform, couplings: Couplings, products: PixelProducts
) -> Array:
    """Compute the part of the BB of `_coupled` that comes from EE, (lmax + 1,)."""
    stokes = StokesPair(first.stokes, second.stokes)
    if "bb" not in stokes.cross_spectra:
        return np.zeros(first.lmax + 1)
    weights = _weights_in("bb", first, second)
    overlap = max(products.mean(weights), _LEAST_OVERLAP)
    return couplings.times(frozenset(weights), "--", spectra[:, *stokes.rows_of("ee")] / overlap)


def _noise_spectra(
    observed: ObservedMap,
    transform: WeightedTransform,
    signal_lmax: int,
    couplings: Couplings,
    new_couplings: Callable[[], Couplings],
    products: PixelProducts,
) -> tuple[list[Array], Array]:
    """Compute M N / <w^2> for each coloured part of a map's noise, and the mean pseudo-spectrum of all its noise.

    Each has the shape (lmax + 1, nrows). For an uneven part, w includes the envelope.
    """
    stokes = observed.stokes
    pseudo_noise = np.tile(white_noise_bias(observed, transform.weight_maps, products), (transform.lmax + 1, 1))
    coupled_parts = []
    for source in observed.noise.coloured:
        source_transform = transform
        source_couplings = couplings
        if not source.is_even:
            source_transform = transform.with_envelopes(source.envelopes, products)
            source_couplings = new_couplings()  # nothing else needs its matrices, so they are not kept
        spectra = source.matrices(signal_lmax)
        coupled_spectra = _coupled(spectra, source_transform, source_transform, source_couplings, products)
        coupled_parts.append(coupled_spectra.diagonal(axis1=1, axis2=2))
        for weight, (_, rows) in zip(source_transform.weight_maps, stokes.spins, strict=True):
            pseudo_noise[:, rows] += coupled_parts[-1][:, rows] * products.mean([weight, weight])
    return coupled_parts, pseudo_noise


def _noise_bias(statistic: Statistic, pseudo_noise: Mapping[int, Array]) -> Array:
    """Sum each map's pseudo-spectra of noise (equation 47), (lmax + 1, nrows), as a statistic sums its terms."""
    bias = np.zeros(statistic.band_weights.shape)
    n_ell = statistic.bands.lmax + 1
    for term in statistic.terms:
        is_auto_spectrum = term.i == term.j and term.x == term.y
        if is_auto_spectrum:
            bias[term.spectrum] += share_of(term) * pseudo_noise[term.i][:n_ell, term.x]
    return statistic.bin_all(bias)
