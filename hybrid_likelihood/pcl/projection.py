"""What the removal of the monopole, dipole and templates does to the mean pseudo-spectra.

With the fitted amplitudes alpha, the cleaned coefficients are u - f alpha, so the mean product
changes by -f <alpha u> - <u alpha> f + f <alpha alpha> f. Each <u alpha> costs a pair of transforms,
so the theory is split into groups of multipoles, within which it keeps the fiducial's shape. The
exact low-l block replaces this wherever it reaches.

The monopole and dipole are smooth, so at high l they change only the power that the weight's edges
leak, and that change falls as f itself does. It is continued so from where that is good enough.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise, product

import numpy as np

from ..arrays import Array, resized, safe_ratio, symmetric_function
from ..filters.filter import Filter
from ..filters.weighted import WeightedTransform, pseudo_alm
from ..model.channels import Pair
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import Component, CoupledPower, Mean
from ..quadratic.statistic import Statistic, Term
from ..sphere import alm as harmonic
from ..sphere.grid import Grid, band_limited, multiply
from ..sphere.products import PixelProducts
from .response import beam_factor

_FIRST_LMAX = 256  # of the ranges that are tried, which double
_SAFETY = 2  # `_error` is itself an extrapolation


def projection_lmax(survey: Survey, lmax: int, signal_lmax: int) -> int:
    """The highest multipole of the theory whose response the projection may change, in an analysis to `lmax`."""
    return signal_lmax if len(survey[0].templates) or lmax <= 2 * _FIRST_LMAX else lmax


@dataclass(frozen=True, eq=False)
class _Projection:
    """A weighted transform, from the sky's multipoles up to `source_lmax` to pseudo-a_lm up to `lmax`."""

    transform: WeightedTransform
    lmax: int
    source_lmax: int
    grid: Grid
    factors: list[Array]  # Omega w on that grid

    @classmethod
    def of(cls, transform: WeightedTransform, lmax: int, signal_lmax: int, products: PixelProducts) -> "_Projection":
        """In full if `lmax` is the transform's or more; and else from the sky's multipoles up to half of it."""
        if lmax >= transform.lmax:
            factors = [w * np.float64(transform.grid.area) for w in transform.weights]
            return cls(
                transform, transform.lmax, min(signal_lmax, harmonic.lmax_of(transform.modes)), transform.grid, factors
            )
        top = lmax + lmax // 2
        sampled = [band_limited(products.of([w], top)[None], top) for w in transform.weights]
        return cls(transform, lmax, lmax // 2, sampled[0][0], [maps[0] for _, maps in sampled])

    @cached_property
    def modes(self) -> Array:
        return self.transform.subtracted_modes(self.lmax)

    @cached_property
    def sources(self) -> Array:
        """f again, as the sky's a_lm that the fit sees."""
        return harmonic.resize(self.transform.modes, self.source_lmax)

    @cached_property
    def power(self) -> Array:
        """The sum of |f|^2 over modes and m, (nrows, l')."""
        return np.array([sum(harmonic.dot_by_degree(f, f) for f in row) for row in self.sources.swapaxes(0, 1)])

    def multiplied(self, alm: Array) -> Array:
        """K a for a stack of a_lm, equation 5a."""
        out = np.zeros((*alm.shape[:2], harmonic.size(self.lmax)), complex)
        for k, ((spin, rows), factor) in product(
            range(len(alm)), zip(self.transform.stokes.spins, self.factors, strict=True)
        ):
            if alm[k, rows].any():
                out[k, rows] = self.grid.adjoint(self.grid.synthesis(alm[k, rows], spin) * factor, spin, self.lmax)
        return out


def _change(left: _Projection, right: _Projection, crosses: tuple[Array, Array], variance: Array) -> Array:
    """The change of the pseudo-spectra, (X, Y, l), when f Gamma^-1 o is taken from each a, with o = F^T Omega w x.

    `crosses` are <a_left o_right> and <a_right o_left>, and `variance` is <o_left o_right>.
    """
    first, second = left.transform.inverse_gram, right.transform.inverse_gram
    half = first @ variance @ second / 2
    for_left = np.tensordot(half, right.modes, 1) - np.tensordot(first, crosses[1], 1)
    for_right = np.tensordot(half.T, left.modes, 1) - np.tensordot(second, crosses[0], 1)
    both = np.einsum("kxa,kya->xya", left.modes, for_left.conj()) + np.einsum(
        "kxa,kya->xya", for_right, right.modes.conj()
    )
    sums = np.array([[harmonic.sum_over_orders(values) for values in row] for row in both.real])
    change = resized(sums / (2 * np.arange(left.lmax + 1) + 1), left.transform.lmax + 1)
    if left.lmax < left.transform.lmax:
        change[0, 0, left.lmax + 1 :] = _continued(
            change[0, 0], _mode_spectrum(left.transform, right.transform), left.lmax
        )[left.lmax + 1 :]
    return change


@lru_cache(maxsize=1)
def _mode_spectrum(left: WeightedTransform, right: WeightedTransform) -> Array:
    """The cross-spectrum of two transforms' f, summed over orthonormal modes."""
    roots = [symmetric_function(end.inverse_gram, np.sqrt) for end in (left, right)]
    first, second = (end.subtracted_modes(end.lmax)[:, 0] for end in (left, right))
    mixing = roots[0] @ roots[1]
    return np.sum([harmonic.cross_spectrum(f, row @ second) for f, row in zip(first, mixing, strict=True)], axis=0)


def _continued(change: Array, shape: Array, lmax: int) -> Array:
    """The shape, scaled to a change over the fifth below `lmax`. A symmetric mask sets even and odd l apart."""
    out = np.empty(len(shape))
    for parity in (0, 1):
        ell = np.arange(2 * int(0.4 * lmax) + parity, lmax + 1, 2)
        out[parity::2] = shape[parity::2] * safe_ratio(change[ell] @ shape[ell], shape[ell] @ shape[ell])
    return out


def _isotropic_change(left: _Projection, right: _Projection, spectra: Array) -> Array:
    """`_change` for a source with the spectra (l', X, Y) between the two maps."""
    top = int(np.flatnonzero(spectra.any(axis=(1, 2))).max(initial=2))  # a shorter transform is quicker
    first, second = (harmonic.resize(end.sources, top) for end in (left, right))
    coloured = harmonic.mix(second, spectra[: top + 1])
    cross, variance = left.multiplied(coloured), harmonic.inner(first, coloured)
    if left is right and np.array_equal(spectra, spectra.swapaxes(1, 2)):
        return _change(left, right, (cross, cross), variance)
    other = right.multiplied(harmonic.mix(first, spectra[: top + 1].swapaxes(1, 2)))
    return _change(left, right, (cross, other), variance)


def _noise_change(projection: _Projection, one: ObservedMap, products: PixelProducts) -> Array:
    """`_change` for one map's noise."""
    transform, lmax, stokes, area = projection.transform, projection.lmax, one.stokes, one.grid.area
    cross, variance = np.zeros(projection.modes.shape, complex), np.zeros(transform.inverse_gram.shape)
    for k, template in enumerate(transform.templates, transform.lowest):
        noisy = one.apply_pixel_noise(multiply(template, stokes, transform.weights) * area)
        cross[k] = pseudo_alm(noisy, stokes, transform.weights, lmax)
        variance[k, transform.lowest :] = np.tensordot(
            transform.templates, multiply(noisy, stokes, transform.weights) * area, 2
        )
    if lowest := transform.lowest:
        alm = products.with_variance([transform.weights[0]] * 2, one.fields[0].noise.variance, lmax + 1)
        cross[:lowest, 0] = harmonic.times_lowest_modes(alm * area, lmax)
        variance[:, :lowest] = harmonic.to_real(cross[:, 0], 1)
        variance[:lowest] = variance[:, :lowest].T.copy()
    change = _change(projection, projection, (cross, cross), variance)
    if one.has_noise_spectrum:
        spectra = one.noise_spectrum(projection.source_lmax)[:, :, None] * np.eye(len(stokes))
        if one.envelopes:
            projection = _Projection.of(
                transform.after(one.envelopes, products), lmax, projection.source_lmax, products
            )
        change += _isotropic_change(projection, projection, spectra)
    return change


def _source_shape(statistic: Statistic, survey: Survey, fiducial: SkyModel, kind: str, lmax: int) -> Array:
    """sqrt(b^2 C^XX b^2 C^YY): the shape that a theory spectrum is taken to have within a range of l'."""
    out = np.ones(lmax + 1)
    for splits, row in zip((statistic.first, statistic.second), statistic.stokes.rows_of(kind), strict=True):
        channel, beam = survey[splits[0]].channel, np.mean([survey[i].transfer(lmax)[:, row] for i in splits], axis=0)
        out *= np.abs(beam) * np.sqrt(fiducial.between(channel, channel, lmax)[:, row, row])
    return out


def _add_response(
    out: Array,
    statistic: Statistic,
    terms: Sequence[Term],
    ends: tuple[_Projection, _Projection],
    kinds: Collection[str],
    survey: Survey,
    fiducial: SkyModel,
) -> None:
    """Add the change of the response to some `kinds` of spectrum, for the terms that go through two projections."""
    (left, right), stokes, lmax = ends, statistic.stokes, ends[0].source_lmax
    by_spectrum = {s: [term for term in terms if term.spectrum == s] for s in {term.spectrum for term in terms}}
    factors = {s: beam_factor(own, survey, lmax) for s, own in by_spectrum.items()}
    growth = 1.4 if len(left.transform.templates) else 2.0
    edges = np.unique(np.minimum(np.ceil(2 * growth ** np.arange(-1, 32)), lmax + 1).astype(int).clip(2))
    for t, kind in enumerate(statistic.kinds):
        x, y = stokes.rows_of(kind)
        if kind not in kinds or kind.count("b") == 1:  # no fiducial has TB or EB
            continue
        shape, power = _source_shape(statistic, survey, fiducial, kind, lmax), left.power[x] + right.power[y]
        for start, stop in pairwise(edges):
            if not (total := power[start:stop] @ shape[start:stop]):
                continue
            spectra = np.zeros((lmax + 1, len(stokes), len(stokes)))
            spectra[start:stop, x, y] = shape[start:stop]
            if statistic.first == statistic.second:
                spectra[:, y, x] = spectra[:, x, y]
            change = _isotropic_change(left, right, spectra)
            for s, factor in factors.items():
                own = change[*stokes.rows_of(statistic.kinds[s]), : len(factor)]
                spread = own[:, None] * safe_ratio(power[start:stop], total) * factor[:, start:stop]
                out[statistic.block(s), t, start:stop] += statistic.bin(s, spread)


def _error(projection: _Projection, spectra: Array, pseudo: Array, products: PixelProducts) -> float:
    """The most that a projection's limits may move any parameter, in standard deviations.

    It is the difference between two continuations, and the modes that are lost from the sky above `source_lmax`.
    `spectra` are the sky's, and `pseudo` is the mean pseudo-spectrum of T.
    """
    transform, lmax, source = projection.transform, projection.lmax, projection.source_lmax
    change = _isotropic_change(projection, projection, spectra[: source + 1])[0, 0]
    shape, weight, modes = _mode_spectrum(transform, transform), transform.weights[0], 2 * np.arange(len(change)) + 1
    error = np.where(np.arange(len(change)) > lmax, change - _continued(change, shape, int(0.75 * lmax)), 0)
    lost = shape * resized(spectra[:, 0, 0], len(shape)) * products.mean([weight])
    error[source + 1 :] += lost[source + 1 :]
    return float(np.sqrt(safe_ratio(error, pseudo) ** 2 @ modes * _fsky(weight, products) / 2))


def _polarised_error(short: _Projection, long: _Projection, spectra: Array, pseudo: Array, fsky: float) -> float:
    """The most that TE may move a parameter, in standard deviations, if it goes through `short` in place of `long`.

    T and E are taken as fully correlated. `pseudo` holds the mean pseudo-spectra of T, E and B, (l, 3).
    """
    correlated = np.zeros_like(spectra)
    correlated[:, 0, 1] = correlated[:, 1, 0] = np.sqrt(spectra[:, 0, 0] * spectra[:, 1, 1])
    a, b = (_isotropic_change(one, one, correlated[: one.source_lmax + 1])[0, 1:].T for one in (short, long))
    chi2 = safe_ratio((a - b) ** 2, pseudo[:, :1] * pseudo[:, 1:]).sum(axis=1) @ (2 * np.arange(len(a)) + 1)
    return float(np.sqrt(chi2 * fsky))


def _fsky(weight: Array, products: PixelProducts) -> float:
    return products.mean([weight] * 2) ** 2 / products.mean([weight] * 4)


def _projections(
    component: Component,
    survey: Survey,
    fiducial: SkyModel,
    power: CoupledPower,
    signal_lmax: int,
    most_bias: float,
    products: PixelProducts,
) -> tuple[list[_Projection], list[_Projection]]:
    """Each map's, over the least range that is good enough for all: for TT, and for the polarised spectra."""
    firsts = {own: component.filters.index(own) for own in component.filters}
    top, stokes, allowed = component.filters[0].lmax, survey.stokes, most_bias / _SAFETY
    lmax = top if len(survey[0].templates) or top < 1.5 * _FIRST_LMAX else _FIRST_LMAX
    skies, pseudo = {own: fiducial.seen(survey[i], survey[i], signal_lmax) for own, i in firsts.items()}, {}
    for own, i in firsts.items():
        norms = [products.mean([own.transform.weights[stokes.field_of(x)]] * 2) for x in range(len(stokes))]
        pseudo[own] = power.signal[i, i].diagonal(0, 1, 2) * norms + power.pseudo_noise[:, i]

    short = long = {own: _Projection.of(own.transform, lmax, signal_lmax, products) for own in firsts}
    while lmax < top and not all(_error(long[f], skies[f], pseudo[f][:, 0], products) < allowed for f in firsts):
        lmax *= 2
        long = {own: _Projection.of(own.transform, lmax, signal_lmax, products) for own in firsts}

    def is_enough(own: Filter) -> bool:
        fsky = _fsky(own.transform.weights[0], products)
        return _polarised_error(short[own], long[own], skies[own], pseudo[own], fsky) < allowed

    if len(stokes) == 1 or short is long or not all(map(is_enough, firsts)):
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
    most_bias: float,
    products: PixelProducts,
) -> None:
    """Change each pair's response and noise bias for the modes that are projected out."""
    if not len(component.filters[0].transform.modes):
        return
    projections, polarised = _projections(component, survey, fiducial, power, signal_lmax, most_bias, products)
    for pair, statistic in component.statistics.items():
        for chosen, kinds in ((projections, {"tt"}), (polarised, {*statistic.kinds} - {"tt"})):
            groups: dict[tuple[_Projection, _Projection], list[Term]] = {}
            for term in statistic.terms:
                groups.setdefault((chosen[term.i], chosen[term.j]), []).append(term)
            for ends, terms in groups.items():
                _add_response(means[pair].response, statistic, terms, ends, kinds, survey, fiducial)
        own = [term for term in statistic.terms if term.i == term.j and survey[term.i].has_noise]
        changes = {i: _noise_change(projections[i], survey[i], products) for i in {term.i for term in own}}
        for s, i, x, _, y, coefficient in own:
            values = changes[i][x, y, : len(coefficient)] * coefficient * (2 * np.arange(len(coefficient)) + 1)
            means[pair].noise_bias[statistic.block(s)] += statistic.bin(s, values)
    _mode_spectrum.cache_clear()
