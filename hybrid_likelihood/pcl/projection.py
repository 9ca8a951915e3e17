"""What the removal of the monopole, dipole and templates does to the mean pseudo-spectra.

Each source costs a pair of transforms, so the theory is split into groups of multipoles, within which it keeps the
fiducial's shape, and the transforms take the least range that is good enough. A band that loses much is a group by
itself. The exact low-l block replaces all this wherever it reaches.
"""

from collections.abc import Collection, Sequence
from itertools import product

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..filters.filter import Filter
from ..model.analysis import Options
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import in_threads
from ..quadratic.component import Component, CoupledPower, Mean
from ..quadratic.statistic import Statistic, Term
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .projected_power import Projection, continued, isotropic_change, mode_spectrum, noise_change
from .response import beam_factor

FIRST_LMAX = 256  # of the ranges that are tried, which double
_POINTS_AT_ONCE = 2**22  # transforms on smaller grids are quicker side by side
_SAFETY = 2  # `_error` is itself an extrapolation


def projection_lmax(survey: Survey, lmax: int, signal_lmax: int) -> int:
    """The highest multipole of the theory whose response the projection may change, in an analysis to `lmax`."""
    return signal_lmax if survey.has_templates or lmax <= 2 * FIRST_LMAX else lmax


def _source_shape(statistic: Statistic, survey: Survey, fiducial: SkyModel, kind: str, lmax: int) -> Array:
    """sqrt(b^2 C^XX b^2 C^YY): the shape that a theory spectrum is taken to have within a range of l'."""
    out = np.ones(lmax + 1)
    for splits, row in zip((statistic.first, statistic.second), statistic.stokes.rows_of(kind), strict=True):
        channel, beam = survey[splits[0]].channel, np.mean([survey[i].transfer(lmax)[:, row] for i in splits], axis=0)
        out *= np.abs(beam) * np.sqrt(fiducial.between(channel, channel, lmax)[:, row, row])
    return out


def _groups(
    bands: Bands, ends: Sequence[Projection], exact_lmax: int, tolerance: float, products: PixelProducts
) -> Array:
    """The edges of the ranges of l'."""
    lmax, growth = ends[0].source_lmax, 1.4 if any(len(end.transform.templates) for end in ends) else 2.0
    ladder = np.minimum(np.ceil(2 * growth ** np.arange(-1, 32)), lmax + 1).astype(int).clip(2)
    lost = resized(np.max([end.lost_share(products) for end in ends], axis=0), bands.lmax + 1)
    own = (bands.total(lost) > tolerance * np.diff(bands.edges)) & (bands.last > exact_lmax) & (bands.last <= lmax)
    return np.unique(np.r_[ladder, bands.first[own], bands.last[own] + 1])


def _add_response(
    out: Array,
    statistic: Statistic,
    terms: Sequence[Term],
    ends: tuple[Projection, Projection],
    kinds: Collection[str],
    edges: Array,
    survey: Survey,
    fiducial: SkyModel,
) -> None:
    """Add the change of the response to some `kinds` of spectrum, for the terms that go through two projections."""
    (left, right), stokes, lmax = ends, statistic.stokes, ends[0].source_lmax
    by_spectrum = {s: [term for term in terms if term.spectrum == s] for s in {term.spectrum for term in terms}}
    factors = {s: beam_factor(own, survey, lmax) for s, own in by_spectrum.items()}

    def add(source: tuple[int, slice]) -> None:
        t, span = source
        x, y = stokes.rows_of(statistic.kinds[t])
        shape = _source_shape(statistic, survey, fiducial, statistic.kinds[t], lmax)[span]
        if not (total := (power := (left.power[x] + right.power[y])[span]) @ shape):
            return
        spectra = np.zeros((lmax + 1, len(stokes.first), len(stokes.second)))
        spectra[span, x, y] = shape
        if statistic.first == statistic.second:
            spectra[:, y, x] = spectra[:, x, y]
        change = isotropic_change(left, right, spectra)
        for s, factor in factors.items():
            own = change[*stokes.rows_of(statistic.kinds[s]), : len(factor)]
            out[statistic.block(s), t, span] += statistic.bin(s, own[:, None] * (power / total) * factor[:, span])

    # No fiducial has TB or EB.
    wanted = [t for t, kind in enumerate(statistic.kinds) if kind in kinds and kind.count("b") != 1]
    sources = list(product(wanted, map(slice, edges[:-1], edges[1:])))
    list(in_threads(add, sources, max(_POINTS_AT_ONCE // left.grid.npix, 1)))


def _error(projection: Projection, spectra: Array, pseudo: Array, products: PixelProducts) -> float:
    """The most that a projection's limits may move any parameter, in standard deviations.

    It is the difference between two continuations, and the modes that are lost from the sky above `source_lmax`.
    `spectra` are the sky's, and `pseudo` is the mean pseudo-spectrum of T.
    """
    transform, lmax, source = projection.transform, projection.lmax, projection.source_lmax
    change = isotropic_change(projection, projection, spectra[: source + 1])[0, 0]
    shape, weight, modes = mode_spectrum(transform, transform), transform.weight_maps[0], 2 * np.arange(len(change)) + 1
    error = np.where(np.arange(len(change)) > lmax, change - continued(change, shape, int(0.75 * lmax)), 0)
    lost = shape * resized(spectra[:, 0, 0], len(shape)) * products.mean([weight])
    error[source + 1 :] += lost[source + 1 :]
    return float(np.sqrt(safe_ratio(error, pseudo) ** 2 @ modes * _fsky(weight, products) / 2))


def _polarised_error(short: Projection, long: Projection, spectra: Array, pseudo: Array, fsky: float) -> float:
    """The most that TE may move a parameter, in standard deviations, if it goes through `short` in place of `long`.

    T and E are taken as fully correlated. `pseudo` holds the mean pseudo-spectra of T, E and B, (l, 3).
    """
    correlated = np.zeros_like(spectra)
    correlated[:, 0, 1] = correlated[:, 1, 0] = np.sqrt(spectra[:, 0, 0] * spectra[:, 1, 1])
    a, b = (isotropic_change(one, one, correlated[: one.source_lmax + 1])[0, 1:].T for one in (short, long))
    chi2 = safe_ratio((a - b) ** 2, pseudo[:, :1] * pseudo[:, 1:]).sum(axis=1) @ (2 * np.arange(len(a)) + 1)
    return float(np.sqrt(chi2 * fsky))


def _fsky(weight: PixelMap, products: PixelProducts) -> float:
    return products.mean([weight] * 2) ** 2 / products.mean([weight] * 4)


def _projections(
    component: Component,
    survey: Survey,
    fiducial: SkyModel,
    power: CoupledPower,
    signal_lmax: int,
    most_bias: float,
    products: PixelProducts,
) -> tuple[list[Projection], list[Projection]]:
    """Each map's, over the least range that is good enough for all: for TT, and for the polarised spectra."""
    firsts = {own: component.filters.index(own) for own in component.filters}
    top, allowed = component.filters[0].lmax, most_bias / _SAFETY
    lmax = top if survey.has_templates or top < 1.5 * FIRST_LMAX else FIRST_LMAX
    skies, pseudo = {own: fiducial.seen(survey[i], survey[i], signal_lmax) for own, i in firsts.items()}, {}
    for own, i in firsts.items():
        stokes = survey[i].stokes
        norms = [products.mean([own.transform.weight_maps[stokes.field_of(x)]] * 2) for x in range(len(stokes))]
        pseudo[own] = power.signal[i, i].diagonal(0, 1, 2) * norms + power.pseudo_noise[i]

    short = long = {own: Projection.of(own.transform, lmax, signal_lmax, products) for own in firsts}
    scalars = [own for own in firsts if own.transform.lowest]
    while lmax < top and not all(_error(long[f], skies[f], pseudo[f][:, 0], products) < allowed for f in scalars):
        lmax *= 2
        long = {own: Projection.of(own.transform, lmax, signal_lmax, products) for own in firsts}

    def is_enough(own: Filter) -> bool:
        fsky = _fsky(own.transform.weight_maps[0], products)
        return _polarised_error(short[own], long[own], skies[own], pseudo[own], fsky) < allowed

    if any(len(one.stokes) < 3 for one in survey) or short is long or not all(map(is_enough, firsts)):
        short = long
    return [long[own] for own in component.filters], [short[own] for own in component.filters]


def add_projection(
    means: dict[Pair, Mean],
    component: Component,
    survey: Survey,
    fiducial: SkyModel,
    power: CoupledPower,
    *,
    signal_lmax: int,
    exact_lmax: int,
    options: Options,
    products: PixelProducts,
) -> None:
    """Change each pair's response and noise bias for the modes that are projected out."""
    if not any(len(own.transform.modes) for own in component.filters):
        return
    projections, polarised = _projections(component, survey, fiducial, power, signal_lmax, options.most_bias, products)
    for pair, statistic in component.statistics.items():
        for chosen, kinds in ((projections, {"tt"}), (polarised, {*statistic.kinds} - {"tt"})):
            groups: dict[tuple[Projection, Projection], list[Term]] = {}
            for term in statistic.terms:
                groups.setdefault((chosen[term.i], chosen[term.j]), []).append(term)
            for ends, terms in groups.items():
                edges = _groups(statistic.bands, ends, exact_lmax, options.tolerance / 2, products)
                _add_response(means[pair].response, statistic, terms, ends, kinds, edges, survey, fiducial)
        own = [term for term in statistic.terms if term.i == term.j and survey[term.i].has_noise]
        own = [term for term in own if len(projections[term.i].modes)]
        changes = {i: noise_change(projections[i], survey[i], products) for i in {term.i for term in own}}
        for s, i, x, _, y, coefficient in own:
            values = changes[i][x, y, : len(coefficient)] * coefficient * (2 * np.arange(len(coefficient)) + 1)
            means[pair].noise_bias[statistic.block(s)] += statistic.bin(s, values)
    mode_spectrum.cache_clear()
