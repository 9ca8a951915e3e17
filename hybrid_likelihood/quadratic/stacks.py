"""Many skies through the components' filters, and the statistics of each of them and of each two."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..sphere import alm as harmonic
from ..subnormals import flushed, gain
from .component import Component
from .statistic import Statistic

#: For each component, u of some skies in the real basis: (nmaps, nrows, nskies, (lmax + 1)^2).
#: A map with fewer rows than others ends in zeros.
Stacks: TypeAlias = dict[str, Array]

_BATCH_BYTES, _BATCH = 2**27, 32  # a dense filter is much quicker on many skies at once


def _most_rows(component: Component) -> int:
    return max(len(own.transform.stokes) for own in component.filters)


def stack_size(components: Sequence[Component]) -> int:
    """The numbers in one sky's stacks."""
    return sum(_most_rows(one) * (own.lmax + 1) ** 2 for one in components for own in one.filters)


def stacked(components: Sequence[Component], skies: Iterable[Sequence[Array]], count: int, dtype: Any) -> Stacks:
    """The next `count` skies, each a list of maps. One array through one filter is transformed once."""
    skies, out = iter(skies), {}
    for one in components:
        out[one.name] = np.zeros((len(one.filters), _most_rows(one), count, (one.filters[0].lmax + 1) ** 2), dtype)
    size = int(np.clip(_BATCH_BYTES // (8 * stack_size(components)), 1, _BATCH))
    for start in range(0, count, size):
        pseudo: dict[tuple[str, int], list[Array]] = {}
        for maps in islice(skies, min(size, count - start)):
            done: dict[tuple[Any, int], Array] = {}
            for one in components:
                for k, (own, i) in enumerate(zip(one.filters, one.maps, strict=True)):
                    if (key := (own.transform, id(maps[i]))) not in done:
                        done[key] = own.transform.apply(maps[i])
                    pseudo.setdefault((one.name, k), []).append(done[key])
        for one in components:
            for k, own in enumerate(one.filters):
                u = harmonic.to_real(own.finish(np.array(pseudo.pop((one.name, k)))))
                target = out[one.name][k, : u.shape[1], start : start + len(u)].swapaxes(0, 1)
                for ell in range(own.lmax + 1):  # near a pole, the high orders of each multipole all but vanish
                    modes = slice(ell**2, (ell + 1) ** 2)
                    target[..., modes] = flushed(u[..., modes], dtype, axis=(0, 2))
    return out


def summed_products(first: Array, second: Array) -> Array:
    """sum_m u_i^X u_j^Y, summed over the skies of two stacks, as (l, i, X, j, Y)."""
    lmax, shape = round(first.shape[-1] ** 0.5) - 1, first.shape[:2]
    out = np.empty((lmax + 1, *shape, *shape))
    for ell in range(lmax + 1):
        left, right = (
            u[..., ell**2 : (ell + 1) ** 2].astype(float).reshape(np.prod(shape), -1) for u in (first, second)
        )
        out[ell] = (left @ right.T).reshape(out.shape[1:])
    return out


def of_products(statistic: Statistic, products: Array, *, own_only: bool = False) -> Array:
    """q from `summed_products`; with `own_only`, from those of each map with itself."""
    values = np.zeros(statistic.band_weights.shape)
    for s, i, x, j, y, coefficient in statistic.terms:
        if i == j or not own_only:
            values[s] += coefficient * products[: len(coefficient), i, x, j, y]
    return statistic.bin_all(values)


def between_skies(statistic: Statistic, first: Array, second: Array) -> Array:
    """x^T Q y, (rows, npairs), for each two different skies of one stack, or each sky of one with each of another."""
    bands, count, degrees = statistic.bands, first.shape[2], harmonic.real_degrees(statistic.bands.lmax)
    upper = np.triu_indices(count, 1) if first is second else tuple(np.indices((count, count)).reshape(2, -1))
    out = np.zeros((len(statistic.kinds), len(bands), len(upper[0])), first.dtype)
    for s, i, x, j, y, coefficient in statistic.terms:
        factors = (coefficient * statistic.band_weights[s] / 2)[degrees]
        for b, modes in enumerate(map(slice, bands.first**2, (bands.last + 1) ** 2)):
            band_gain = gain(factors[modes])
            band_factors = (factors[modes] * band_gain).astype(first.dtype)
            half = (first[i, x, :, modes] * band_factors) @ second[j, y, :, modes].T
            if first is second:
                half = half + half.T
            else:
                half += (first[j, y, :, modes] * band_factors) @ second[i, x, :, modes].T
            out[s, b] += half[upper] / band_gain
    return out.reshape(statistic.size, -1)


def each_statistic(components: Sequence[Component]) -> Mapping[tuple[str, tuple[int, int]], Statistic]:
    """By the component's name and the pair, pair after pair."""
    pairs = dict.fromkeys(pair for one in components for pair in one.statistics)
    return {(one.name, pair): one.statistics[pair] for pair in pairs for one in components if pair in one.statistics}
