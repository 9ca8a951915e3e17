"""Many simulations through the components' filters, and the statistics within each and between each two.

A *stack* holds one component's filtered a_lm u for some simulations, in the real basis. It has the shape
(nmaps, nrows, nsimulations, (lmax + 1)^2). A map that has fewer rows than the others ends in rows of zeros.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, pairwise
from math import isqrt
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..filters.weighted import WeightedTransform
from ..sphere import alm as harmonic
from ..subnormals import flush_to_zero, gain
from .component import Component, StatisticName
from .statistic import Statistic, Term

Stacks: TypeAlias = dict[str, Array]  # each component's stack, by its name

# A filter with a dense matrix is much quicker on a batch of simulations than on each in turn.
_LARGEST_BATCH = 32
_BATCH_BYTES = 2**27


def stack_size(components: Sequence[Component]) -> int:
    """Count the numbers that one simulation adds to the stacks of some components."""
    size = 0
    for component in components:
        size += component.most_rows * sum((filter_.lmax + 1) ** 2 for filter_ in component.filters)
    return size


def _pseudo_alm(components: Sequence[Component], maps: Sequence[Array]) -> dict[tuple[str, int], Array]:
    """Transform one simulation for each filter, keyed by the component's name and the filter's position in it.

    Maps that are alike often come as one array. That array goes through each weighted transform only once.
    """
    transformed: dict[tuple[WeightedTransform, int], Array] = {}
    pseudo_alm = {}
    for component in components:
        for position, (filter_, number) in enumerate(zip(component.filters, component.maps, strict=True)):
            first_twin = next((other for other in range(number) if maps[other] is maps[number]), number)
            key = filter_.transform, first_twin
            if key not in transformed:
                transformed[key] = filter_.transform.apply(maps[number])
            pseudo_alm[component.name, position] = transformed[key]
    return pseudo_alm


def _copy_flushed(u: Array, out: Array) -> None:
    """Copy a_lm in the real basis, (nsimulations, nrows, nmodes), to the precision of `out`.

    On a patch near a pole, the high orders of each multipole all but vanish. They become zero instead of subnormal.
    """
    for ell in range(isqrt(u.shape[-1])):
        modes = slice(ell**2, (ell + 1) ** 2)
        out[..., modes] = flush_to_zero(u[..., modes], out.dtype, axis=(0, 2))


def stack_simulations(
    components: Sequence[Component], skies: Iterable[Sequence[Array]], count: int, dtype: Any
) -> Stacks:
    """Filter the next `count` simulations, each a list of maps, and stack the results in the precision `dtype`."""
    stacks = {}
    for component in components:
        nmodes = (component.filters[0].lmax + 1) ** 2
        stacks[component.name] = np.zeros((len(component.filters), component.most_rows, count, nmodes), dtype)

    simulations = iter(skies)
    batch_size = int(np.clip(_BATCH_BYTES // (8 * stack_size(components)), 1, _LARGEST_BATCH))
    for start in range(0, count, batch_size):
        batches: dict[tuple[str, int], list[Array]] = defaultdict(list)
        for maps in islice(simulations, min(batch_size, count - start)):
            for key, alm in _pseudo_alm(components, maps).items():
                batches[key].append(alm)

        for component in components:
            for position, filter_ in enumerate(component.filters):
                u = harmonic.to_real(filter_.finish(np.array(batches.pop((component.name, position)))))
                nsimulations, nrows, _ = u.shape
                target = stacks[component.name][position, :nrows, start : start + nsimulations]
                _copy_flushed(u, out=target.swapaxes(0, 1))
    return stacks


def summed_products(first: Array, second: Array) -> Array:
    """Sum u_i^X(lm) v_j^Y(lm) over m and over the simulations, for the stacks u and v.

    Returns
    -------
    (lmax + 1, nmaps, nrows, nmaps, nrows) array
        Indexed by l, i, X, j and Y, in double precision.
    """
    nmaps, nrows, _, nmodes = first.shape
    products = np.empty((isqrt(nmodes), nmaps, nrows, nmaps, nrows))
    for ell in range(len(products)):
        modes = slice(ell**2, (ell + 1) ** 2)
        left = first[..., modes].astype(float).reshape(nmaps * nrows, -1)
        right = second[..., modes].astype(float).reshape(nmaps * nrows, -1)
        products[ell] = (left @ right.T).reshape(products.shape[1:])
    return products


def statistic_of_products(statistic: Statistic, products: Array, *, within_maps_only: bool = False) -> Array:
    """Form a statistic, (rows,), from `summed_products`.

    With `within_maps_only`, the products of two different maps are left out. For noise their mean is zero, so they
    would only add scatter.
    """
    spectra = np.zeros(statistic.band_weights.shape)
    length = statistic.bands.lmax + 1
    for term in statistic.terms:
        if term.is_within_one_map or not within_maps_only:
            spectra[term.spectrum] += term.coefficient * products[:length, term.i, term.x, term.j, term.y]
    return statistic.bin_all(spectra)


def _factors_by_band(statistic: Statistic, term: Term, dtype: Any) -> Iterator[tuple[slice, Array, Array]]:
    """For each band: its modes, a term's factor on each mode times a gain, and that gain, which averts underflow."""
    bands = statistic.bands
    degrees = harmonic.real_degrees(bands.lmax)
    mode_factors = (term.coefficient * statistic.band_weights[term.spectrum])[degrees]
    for first, end in pairwise(bands.edges):
        modes = slice(first**2, end**2)
        band_gain = gain(mode_factors[modes])
        yield modes, (mode_factors[modes] * band_gain).astype(dtype), band_gain


def between_simulations(statistic: Statistic, first: Array, second: Array) -> Array:
    """Compute u^T Q v between pairs of simulations, for each row q = u^T Q u of a statistic.

    Parameters
    ----------
    statistic : Statistic
    first, second : (nmaps, nrows, nsimulations, nmodes) arrays
        The stacks of u and of v. If they are the same array, the pairs are every two different simulations of it, in
        the order of `numpy.triu_indices`. Otherwise each simulation of the first is paired with each of the second.

    Returns
    -------
    (rows, npairs) array
        In the precision of the stacks.
    """
    bands = statistic.bands
    count = first.shape[2]
    is_one_stack = first is second
    pairs = np.triu_indices(count, 1) if is_one_stack else tuple(np.indices((count, count)).reshape(2, -1))

    values = np.zeros((len(statistic.kinds), len(bands), len(pairs[0])), first.dtype)
    for term in statistic.terms:
        # Q is symmetric, so half of the term is u_i v_j and the other half is u_j v_i.
        for band, (modes, factors, band_gain) in enumerate(_factors_by_band(statistic, term, first.dtype)):
            direct = (first[term.i, term.x, :, modes] * factors) @ second[term.j, term.y, :, modes].T
            if is_one_stack:
                exchanged = direct.T
            else:
                exchanged = (first[term.j, term.y, :, modes] * factors) @ second[term.i, term.x, :, modes].T
            values[term.spectrum, band] += (direct + exchanged)[pairs] / 2 / band_gain
    return values.reshape(statistic.size, -1)


def between_independent_maps(statistic: Statistic, first: Array, second: Array) -> Array:
    """Compute a statistic of one map with its two factors taken from different simulations.

    Parameters
    ----------
    statistic : Statistic
    first, second : (nrows, nsimulations, nmodes) arrays
        One map each of a stack, for the first factor and for the second.

    Returns
    -------
    (rows, nsimulations (nsimulations - 1)) array
        For every simulation of the first with every other simulation of the second, in the precision of the stacks.
    """
    bands = statistic.bands
    is_other = ~np.eye(first.shape[1], dtype=bool)
    values = np.zeros((len(statistic.kinds), len(bands), np.count_nonzero(is_other)), first.dtype)
    for term in statistic.terms:
        for band, (modes, factors, band_gain) in enumerate(_factors_by_band(statistic, term, first.dtype)):
            products = (first[term.x, :, modes] * factors) @ second[term.y, :, modes].T
            values[term.spectrum, band] += products[is_other] / band_gain
    return values.reshape(statistic.size, -1)


def each_statistic(components: Sequence[Component]) -> Mapping[StatisticName, Statistic]:
    """Collect the statistics of some components, with all those of one pair of channels next to each other."""
    pairs = dict.fromkeys(pair for component in components for pair in component.statistics)
    statistics = {}
    for pair in pairs:
        for component in components:
            if pair in component.statistics:
                statistics[component.name, pair] = component.statistics[pair]
    return statistics
