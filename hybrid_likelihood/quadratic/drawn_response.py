"""The response of statistics that has no closed form, from skies with power in one band and one of T, E and B.

Within such a band the response takes its shape from that of a plain pseudo-spectrum.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..arrays import Array, safe_ratio
from ..filters.patch import PatchFilter
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import track
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..spectra.theory import dl_factor
from ..sphere import alm as harmonic
from ..sphere.coupling.matrices import coupling_matrix
from ..sphere.pixels.products import PixelProducts
from .component import Component
from .splits import inverse_power
from .stacks import each_statistic, of_products, stacked, summed_products
from .statistic import Statistic

_GROWTH = 1.3  # of the bands of the sky above the last one that is solved for
_LEAST_DRAWS, _MOST_DRAWS, _OUTSIDE_DRAWS = 2, 32, 4
_LEAST_PASSED = 0.02


def _groups(statistics: Sequence[Statistic], signal_lmax: int) -> tuple[Bands, Array]:
    """Bands from l = 2 to the signal's end, and which of them are solved for."""
    edges = np.unique(np.concatenate([one.bands.edges for one in statistics]))
    ladder = np.unique(np.r_[np.ceil(edges[-1] * _GROWTH ** np.arange(-20, 40)).astype(int), 2, signal_lmax + 1])
    outside = ladder[(ladder >= 2) & (ladder <= signal_lmax + 1) & ((ladder < edges[0]) | (ladder > edges[-1]))]
    groups = Bands(np.union1d(edges, outside))
    return groups, (groups.first >= edges[0]) & (groups.last < edges[-1])


def _shapes(
    component: Component, pair: Pair, survey: Survey, fiducial: SkyModel, signal_lmax: int, products: PixelProducts
) -> Array:
    """(rows, l'), which is positive wherever the beams are."""
    statistic, out = component.statistics[pair], []
    lmax, couplings = statistic.bands.lmax, {}
    for s in range(len(statistic.kinds)):
        terms = [term for term in statistic.terms if term.spectrum == s]
        _, i, x, j, y, coefficient = max(terms, key=lambda term: np.abs(term.coefficient).sum())
        keys, down, across = [], np.abs(coefficient) * (2 * np.arange(lmax + 1) + 1), np.ones(signal_lmax + 1)
        for k, row in ((i, x), (j, y)):
            keys.append((component.filters[k].transform.weight_maps[survey[k].stokes.field_of(row)],))
            across *= np.abs(survey[k].transfer(signal_lmax)[:, row]) * survey[k].passed(signal_lmax)[:, row].clip(
                _LEAST_PASSED
            )
            if isinstance(component.filters[k], PatchFilter):
                down = down * np.abs(inverse_power(survey[k], fiducial, lmax)[:, row])
        if (key := (keys[0], keys[1])) not in couplings:
            matrix = np.abs(coupling_matrix(products.spectrum(*key, lmax + signal_lmax), lmax, signal_lmax))
            couplings[key] = matrix + 1e-12 * matrix.max()
        out.append(statistic.bin(s, couplings[key] * down[:, None]) * across)
    return np.concatenate(out)


def _skies(survey: Survey, units: Sequence[Array], row: int) -> Iterator[list[Array]]:
    """The maps of skies in which every channel has the same a_lm, in one row."""
    rows = {one.channel: one.stokes.rows_in(survey.stokes) for one in survey}
    for unit in units:
        alm = np.zeros((len(survey.stokes), unit.shape[-1]), complex)
        alm[row] = unit
        yield survey.filtered(survey.observe([alm[rows[c]] for c in range(len(rows))]))


def drawn_responses(
    components: Sequence[Component],
    survey: Survey,
    fiducial: SkyModel,
    products: PixelProducts,
    *,
    signal_lmax: int,
    tolerance: float,
    dtype: Any,
) -> dict[tuple[str, Pair], Array]:
    """R of `Mean`. A band gets the draws that bring its own response within the tolerance, up to `_MOST_DRAWS`."""
    statistics, stokes, rng = each_statistic(components), survey.stokes, np.random.default_rng(20040308)
    groups, is_solved = _groups(list(statistics.values()), signal_lmax)
    power = groups.spread(np.ones(len(groups))) / dl_factor(np.arange(signal_lmax + 1).clip(1))
    wanted = 2 / tolerance**2 / (groups.modes * min(mask.sky_fraction for mask in survey.distinct_masks))
    counts = np.ceil(wanted).clip(_LEAST_DRAWS, np.where(is_solved, _MOST_DRAWS, _OUTSIDE_DRAWS)).astype(int)
    totals = {name: np.zeros((one.size, len(one.kinds), len(groups))) for name, one in statistics.items()}
    for g, count in enumerate(track(counts.tolist(), "Response")):
        root = np.sqrt(power[: groups.last[g] + 1]) * (np.arange(groups.last[g] + 1) >= groups.first[g])
        units = [harmonic.scale(np.sign(harmonic.draw_unit(1, len(root) - 1, rng)[0]), root) for _ in range(count)]
        u = [stacked(components, _skies(survey, units, row), count, dtype) for row in range(len(stokes))]
        for one, (x, y) in product(components, product(range(len(stokes)), repeat=2)):
            sums, kind = (
                summed_products(u[x][one.name], u[y][one.name]) / count,
                stokes.harmonics[x] + stokes.harmonics[y],
            )
            for pair, statistic in one.statistics.items():
                if (source := kind if kind in statistic.kinds else kind[::-1]) in statistic.kinds:
                    totals[one.name, pair][:, statistic.kinds.index(source), g] += of_products(statistic, sums)
    out, group_of = {}, groups.spread(np.arange(len(groups))).astype(int)
    for one in components:
        for pair in one.statistics:
            shapes = _shapes(one, pair, survey, fiducial, signal_lmax, products) * (power > 0)
            shapes = safe_ratio(shapes, groups.total(shapes * power, axis=1)[:, group_of])
            out[one.name, pair] = totals[one.name, pair][:, :, group_of] * shapes[:, None]
    return out
