"""Which figures of simulated band powers are held against what the operators claim for them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from ..arrays import Array, correlation
from ..bandpowers.directions import directions, shapes_of
from ..bandpowers.estimate import Estimate, sky_of
from ..covariance.correction.whitening import Whitening
from ..simulation.band_powers import component_key
from ..spectra.bands import Bands
from ..spectra.channels import Spectrum, in_spin_letters
from ..spectra.layout import Layout
from ..spectra.theory import Theory
from .residuals import Residuals, chi2
from .rows import Measurement, Row, judged

MINUS = " - "  # joins two labels in the name of their difference
_FIRST_RANGES = (2, 3, 6, 11, 21, 41, 61, 81, 101, 151, 201, 251)
_SUM_WIDTH = 50
_SCATTER_TOLERANCE, _B_SCATTER_TOLERANCE, _DIFFERENCE_TOLERANCE = 0.03, 0.05, 0.05
_ROUNDING = 1e-12  # of a difference's variance, over the sum of the two variances


def _groups(bands: Bands, starts: list[int]) -> list[Array]:
    """The numbers of the bands whose centres lie in each range."""
    groups = (np.flatnonzero((bands.centres >= a) & (bands.centres < b)) for a, b in pairwise([*starts, np.inf]))
    return [group for group in groups if group.size]


def ranges(bands: Bands) -> list[Array]:
    """l = 2, 3-5, 6-10, 11-20, 21-40, and ranges above that widen with l."""
    starts = list(_FIRST_RANGES)
    while starts[-1] < bands.lmax:
        starts.append(starts[-1] + 50 * (1 + starts[-1] // 400))
    return _groups(bands, [s for s in starts if s <= 41 or s + 10 <= bands.lmax])


def _residuals(name: str, bands: Bands, values: Array, covariance: Array, fsky: float) -> Residuals:
    modes = np.maximum(bands.modes * fsky, 1)
    return Residuals(name, bands, values / np.sqrt(covariance.diagonal()), correlation(covariance), modes)


def _spectrum_checks(
    one: Residuals, tolerance: float, joins: Collection[int], components: Mapping[str, Array], knox: Array | None
) -> Iterator[Measurement]:
    """The checks of one spectrum. Its components and Knox's variances are in units of its claimed errors."""
    bands, groups = one.bands, ranges(one.bands)
    yield from map(one.bias, groups)
    yield one.worst_bias()
    yield from (one.scatter("scatter", group, tolerance) for group in groups)
    for join in sorted(ell for ell in joins if bands.edges[0] < ell < bands.lmax):
        yield one.scatter("join", np.flatnonzero((bands.last > join - 4) & (bands.first <= join + 4)), tolerance)
    sums = [0, *range(_SUM_WIDTH + 1, bands.lmax - _SUM_WIDTH // 2 + 2, _SUM_WIDTH)]
    yield from map(one.sum_scatter, _groups(bands, sums))
    for group in groups:
        yield from one.best_component(group, components if len(components) > 1 else {})
        if knox is not None:
            yield one.knox(group, knox)


def _on_bands(component: Estimate, vectors: Array, kind: str, bands: Bands) -> Array:
    """One spectrum of a component, (nskies, nbands), with NaN in the bands that it lacks."""
    out, layout = np.full((len(vectors), len(bands)), np.nan), component.layout
    if kind in layout.held:
        _, ours, theirs = np.intersect1d(bands.centres, layout.bands_of(kind).centres, return_indices=True)
        out[:, ours] = vectors[:, layout.rows[kind]][:, theirs]
    return out


def _comparable(first: Spectrum, second: Spectrum) -> bool:
    """Whether two pairs' spectra are of one kind and one sky. A channel's own TE is also its ET."""
    if not (first.is_cmb and second.is_cmb):
        return False
    symmetric = first.first == first.second or second.first == second.second
    return first.pair != second.pair and (first.kind == second.kind or (symmetric and first.kind == second.kind[::-1]))


def _difference(
    names: tuple[str, str], layout: Layout, values: Array, covariance: Array, fsky: float
) -> Residuals | None:
    """a - b in the bands that both have, with the covariance V_aa + V_bb - V_ab - V_ba.

    None if there are no such bands, or if the two are claimed to be one number. A negative variance fails the chi^2.
    """
    table = layout.table[:, [list(layout.spans).index(name) for name in names]]
    shared = np.flatnonzero((table >= 0).all(axis=1))
    a, b = table[shared].T
    own, between = covariance[np.ix_(a, a)] + covariance[np.ix_(b, b)], covariance[np.ix_(a, b)]
    matrix = own - between - between.T
    if not shared.size or (matrix.diagonal() <= _ROUNDING * own.diagonal()).any():
        return None
    return _residuals(MINUS.join(names), layout.bands.select(shared), values[:, a] - values[:, b], matrix, fsky)


def _difference_checks(expected: Estimate, values: Array, fsky: float) -> Iterator[Measurement]:
    """The sky cancels in the difference of two pairs, so a wrong covariance between them shows there."""
    for first, second in combinations(expected.layout.held, 2):
        if not _comparable(expected.spectra[first], expected.spectra[second]):
            continue
        if (one := _difference((first, second), expected.layout, values, expected.covariance, fsky)) is not None:
            for group in ranges(one.bands):
                yield one.bias(group, "difference_bias")
                yield one.scatter("difference", group, _DIFFERENCE_TOLERANCE)


def _fit_checks(expected: Estimate, values: Array, fsky: float) -> Iterator[Measurement]:
    """Each spectrum's amplitude and tilt, fitted over all bands and pairs, where small shared errors add up."""
    layout, covariance = expected.layout, expected.covariance
    shapes = shapes_of(sky_of(expected), expected.spectra.values())
    fits = [one for one in directions(layout, shapes, covariance.diagonal()) if one.name != "range"]
    try:
        whitening = Whitening.of(covariance, layout)
    except np.linalg.LinAlgError:  # the joint chi^2 reports it
        return
    white, first = whitening.whiten(values), np.zeros(1, int)
    for fit in fits:
        unit = whitening.whiten(fit.template[None])[0]
        unit /= np.linalg.norm(unit)
        modes = 1 / np.sum((unit**2).sum(axis=1) ** 2 / np.maximum(layout.bands.modes * fsky, 1))
        bands, z = Bands(np.array([fit.lmin, fit.lmax + 1])), np.tensordot(white, unit, 2)[:, None]
        kind = fit.kind if "cmb" in expected.tracers.values() else in_spin_letters(fit.kind)
        one = Residuals(kind, bands, z, np.ones((1, 1)), np.array([modes]))
        yield one.bias(first, f"{fit.name}_bias")
        yield one.scatter(fit.name, first, _SCATTER_TOLERANCE)


def _joint_chi2(expected: Estimate, values: Array, fsky: float) -> Measurement:
    layout, covariance = expected.layout, expected.covariance
    name = "all" if expected.is_joint or len(layout.held) > 1 else layout.held[0]
    tolerance = 0.01 if expected.fields == "T" and not expected.is_joint else 0.02
    modes = np.maximum(layout.bands.modes * fsky, 1)[layout.band]
    return chi2(name, layout.bands, values / np.sqrt(covariance.diagonal()), correlation(covariance), modes, tolerance)


def assess(
    expected: Estimate,
    vectors: Array,
    *,
    components: Mapping[str, Array] | None = None,
    theory: Theory | None = None,
    knox_variance: Array | None = None,
) -> list[Row]:
    """Every check on band powers (nskies, rows). With a `theory` other than the fiducial, the bias alone is judged.

    `components` are those of `BandPowers`, and `knox_variance` has a value a row. The joint chi^2 comes last.
    """
    layout, pairs, fsky = expected.layout, expected.pairs, expected.metadata.get("fsky", 1.0)
    values = vectors - expected.mean(expected.fiducial if theory is None else theory)
    joins = {ell for key in ("qml_lmax", "exact_lmax") if (ell := expected.metadata.get(key))}
    found: list[Measurement] = []
    for name in layout.held:
        spectrum, rows, bands = expected.spectra[name], layout.rows[name], layout.bands_of(name)
        one = _residuals(name, bands, values[:, rows], expected.covariance[rows, rows], fsky)
        variance = expected.covariance.diagonal()[rows]
        others = {
            label: _on_bands(component, components[key], spectrum.kind, bands) / np.sqrt(variance)
            for label, component in pairs[spectrum.pair].components.items()
            if components and (key := component_key(expected, spectrum.pair, label)) in components
        }
        tolerance = _B_SCATTER_TOLERANCE if "b" in spectrum.kind else _SCATTER_TOLERANCE
        knox = None if knox_variance is None else knox_variance[rows] / variance
        found += _spectrum_checks(one, tolerance, joins, others, knox)
        if len(layout.held) > 1:
            found.append(chi2(name, bands, one.z, one.correlation, one.modes, 2 * tolerance))
    found += [*_fit_checks(expected, values, fsky), *_difference_checks(expected, values, fsky)]
    found += [_joint_chi2(expected, values, fsky)]
    if shared := expected.metadata.get("sampling", {}).get("mean_error"):  # the precompute's own skies add this
        errors = (float(np.hypot(one.row.error, shared * one.row.is_bias)) for one in found)
        found = [replace(one, row=replace(one.row, error=error)) for one, error in zip(found, errors, strict=True)]
    if theory is not None:
        found = [one if one.row.is_bias else replace(one, tolerance=None) for one in found]
    return judged(found, len(vectors))
