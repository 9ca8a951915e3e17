"""What the removal of the monopole, dipole and templates does to a statistic's response and noise bias.

The response to each multipole l' of the sky would cost a pair of transforms for each removed mode. So the multipoles
are gathered into ranges. The change is exact for a sky that has the fiducial's shape within each range, and is shared
among the range's multipoles by the power that the removed modes have in them. At low l, the exact response replaces it.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise, product

import numpy as np

from ..arrays import Array, resized
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import in_threads
from ..quadratic.component import Component, Mean
from ..quadratic.statistic import Statistic, Term
from ..spectra.bands import Bands
from ..spectra.channels import Pair
from ..sphere.pixels.products import PixelProducts
from .couplings import TermFactors, share_of
from .projected_power import Projection, isotropic_change, mode_spectrum, noise_change
from .projection import Projections

# Each range of l' ends this many times higher than the one before. Templates have power at more multipoles.
_RANGE_GROWTH = 2.0
_RANGE_GROWTH_WITH_TEMPLATES = 1.4
_MAX_RANGES = 32  # enough to pass l = 60,000 at either rate
_POINTS_AT_ONCE = 2**22  # transforms on smaller grids are quicker side by side
_ODD_PARITY = ("tb", "bt", "eb", "be")  # no fiducial has these, so their response is left as it is


def add_projection(
    component: Component,
    projections: Sequence[Projections],
    survey: Survey,
    fiducial: SkyModel,
    exact_lmax: int,
    tolerance: float,
    products: PixelProducts,
    out: Mapping[Pair, Mean],
) -> None:
    """Add the effect of the removed modes to the response and the noise bias in each pair's mean, `out`.

    Above `exact_lmax`, a band that loses more than half of `tolerance` of its power is a range of l' by itself.
    """
    for pair, statistic in component.statistics.items():
        groups = defaultdict(list)
        for term in statistic.terms:
            groups[projections[term.i], projections[term.j]].append(term)
        for (left, right), terms in groups.items():
            ranges = _source_ranges(statistic.bands, left.short, right.short, exact_lmax, tolerance / 2, products)
            _add_response(statistic, terms, left, right, ranges, survey, fiducial, out=out[pair].response)
        long_projections = [projection.long for projection in projections]
        _add_noise_bias(statistic, long_projections, survey, products, out=out[pair].noise_bias)
    mode_spectrum.cache_clear()


def _source_ranges(
    bands: Bands, left: Projection, right: Projection, exact_lmax: int, most_lost: float, products: PixelProducts
) -> list[slice]:
    """Divide the sky's multipoles, from 2 to the projections' `source_lmax`, into ranges."""
    source_lmax = left.source_lmax
    has_templates = len(left.transform.templates) > 0 or len(right.transform.templates) > 0
    growth = _RANGE_GROWTH_WITH_TEMPLATES if has_templates else _RANGE_GROWTH
    growing_edges = np.ceil(2 * growth ** np.arange(_MAX_RANGES)).clip(max=source_lmax + 1).astype(int)

    lost_share = np.maximum(left.lost_share(products), right.lost_share(products))
    loses_much = bands.total(resized(lost_share, bands.lmax + 1)) > most_lost * np.diff(bands.edges)
    is_own_range = loses_much & (bands.last > exact_lmax) & (bands.last <= source_lmax)
    edges = np.unique(np.concatenate([growing_edges, bands.first[is_own_range], bands.last[is_own_range] + 1]))
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _assumed_shape(statistic: Statistic, kind: str, survey: Survey, fiducial: SkyModel, lmax: int) -> Array:
    """Return sqrt(b^2 C^XX b'^2 C^YY), (lmax + 1,): the shape that a spectrum XY is taken to have within a range."""
    shape = np.ones(lmax + 1)
    for splits, row in zip((statistic.first, statistic.second), statistic.stokes.rows_of(kind), strict=True):
        channel = survey[splits[0]].channel
        mean_beam = np.mean([survey[split].transfer(lmax)[:, row] for split in splits], axis=0)
        auto_spectrum = fiducial.between(channel, channel, lmax)[:, row, row]
        shape *= np.abs(mean_beam) * np.sqrt(auto_spectrum)
    return shape


def _add_response(
    statistic: Statistic,
    terms: Sequence[Term],
    left: Projections,
    right: Projections,
    ranges: Sequence[slice],
    survey: Survey,
    fiducial: SkyModel,
    out: Array,
) -> None:
    """Add to a response, `out`, its change in the terms of two maps' projections."""
    stokes = statistic.stokes
    source_lmax = left.long.source_lmax
    source_kinds = [kind for kind in statistic.kinds if kind not in _ODD_PARITY]
    terms_by_spectrum = defaultdict(list)
    for term in terms:
        terms_by_spectrum[term.spectrum].append(term)

    def short_change(spectra: Array) -> Array:
        return isotropic_change(left.short, right.short, spectra[: left.short.source_lmax + 1])

    def further_change(spectra: Array) -> Array:
        return isotropic_change(left.long, right.long, spectra) - short_change(spectra)

    def add_source(find_change: Callable[[Array], Array], source: tuple[str, slice]) -> None:
        source_kind, multipoles = source
        left_row, right_row = stokes.rows_of(source_kind)
        shape = _assumed_shape(statistic, source_kind, survey, fiducial, source_lmax)[multipoles]
        mode_power = (left.long.mode_power[left_row] + right.long.mode_power[right_row])[multipoles]
        if mode_power @ shape == 0:
            return
        column_shares = mode_power / (mode_power @ shape)  # so that the response times the shape is the whole change

        spectra = np.zeros((source_lmax + 1, len(stokes.first), len(stokes.second)))
        spectra[multipoles, left_row, right_row] = shape
        if statistic.serves_for_reverse(source_kind):
            spectra[multipoles, right_row, left_row] = shape
        change = find_change(spectra)

        source_number = statistic.kinds.index(source_kind)
        for spectrum_number, spectrum_terms in terms_by_spectrum.items():
            # A template can carry T into E and B. That power has been through the beams of the source's own fields.
            source_terms = [term._replace(x=left_row, y=right_row) for term in spectrum_terms]
            beam_factor = TermFactors.of(source_terms, survey, source_lmax).matrix(multipoles)
            spectrum_change = change[*stokes.rows_of(statistic.kinds[spectrum_number]), : len(beam_factor)]
            response = np.outer(spectrum_change, column_shares) * beam_factor
            out[statistic.block(spectrum_number), source_number, multipoles] += statistic.bin(spectrum_number, response)

    # Each of these sources writes to its own columns of the response, so several can run at once.
    sources = list(product(source_kinds, ranges))
    sources_at_once = max(_POINTS_AT_ONCE // left.short.grid.npix, 1)
    list(in_threads(partial(add_source, short_change), sources, sources_at_once))
    if left.long is not left.short:
        for source_kind in source_kinds:
            add_source(further_change, (source_kind, slice(2, source_lmax + 1)))


def _add_noise_bias(
    statistic: Statistic, projections: Sequence[Projection], survey: Survey, products: PixelProducts, out: Array
) -> None:
    """Add to a statistic's noise bias, `out`, its change in the products of each map with itself."""
    terms_by_map = defaultdict(list)
    for term in statistic.terms:
        if term.i == term.j:
            terms_by_map[term.i].append(term)

    for number, terms in terms_by_map.items():
        projection = projections[number]
        if survey[number].noise.is_zero or len(projection.transform.modes) == 0:
            continue
        change = noise_change(projection, survey[number], products)
        for term in terms:
            bias = share_of(term) * change[term.x, term.y, : len(term.coefficient)]
            out[statistic.block(term.spectrum)] += statistic.bin(term.spectrum, bias)
