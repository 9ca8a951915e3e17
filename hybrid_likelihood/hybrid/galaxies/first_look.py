"""A fiducial for large-scale structure from the maps themselves, by way of one plain pseudo-spectrum of each pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array, safe_ratio
from ...model.analysis import Analysis, WeightChoice
from ...model.sky import SkyModel
from ...pcl.component import pcl_filters, pcl_statistics
from ...pcl.means import weight_means
from ...pcl.projection import projection_lmax
from ...pcl.weights.maps import inverse_variance
from ...quadratic.component import Component, Mean
from ...spectra.bands import Bands
from ...spectra.channels import Pair, in_cmb_letters, pairs_of
from ...spectra.theory import field_variance
from ...sphere.pixels.products import PixelProducts
from ...sphere.pixels.values import sample
from .power_fit import MeasuredSpectrum, capped_noises, fitted_sky, is_fitted, typical_shape

_BAND_GROWTH = 1.2  # the ratio of a band's edges
_ROUGH_TOLERANCE = 0.2  # of the effect of the modes that are projected out


def _first_guess(analysis: Analysis, maps: Sequence[Array]) -> SkyModel:
    """A sky of a typical shape that has each map's variance. It only weighs the multipoles within a band."""
    sky = analysis.fiducial
    shape = typical_shape(analysis.survey.signal_lmax + 1)
    theory = dict(sky.theory)
    for name, spectrum in sky.spectra.items():
        if spectrum.is_auto and is_fitted(sky, name):
            number = analysis.survey.splits(sky.channels.index(spectrum.first))[0]
            observed = analysis.survey[number]
            beam = observed.transfer(len(shape) - 1)[:, 0]
            map_variance = np.var(sample(maps[number][0], observed.masks[0]), dtype=float)
            theory[name] = shape * map_variance / field_variance(shape * beam**2)
    return replace(sky, theory=theory)


def _logarithmic_bands(lmax: int) -> Bands:
    edges = np.ceil(2 * _BAND_GROWTH ** np.arange(60)).astype(int)
    return Bands(np.unique(np.r_[2, edges[edges < lmax / _BAND_GROWTH**0.5], lmax + 1]))


def _pseudo_spectra(analysis: Analysis, products: PixelProducts) -> Component:
    """The pseudo-spectra between all tracers of large-scale structure, with WMAP's weight."""
    survey = analysis.survey
    sky = analysis.fiducial
    lmax = analysis.options.lmax
    weights = [
        tuple(inverse_variance(field.noise.variance, field.mask, 1.0) for field in observed.fields)
        for observed in survey
    ]
    modes_lmax = projection_lmax(survey, lmax, survey.signal_lmax)
    filters = pcl_filters(survey, WeightChoice("wmap", made=tuple(weights)), lmax, modes_lmax, products)
    pairs = [pair for pair in pairs_of(len(sky.channels)) if not any(sky.tracer(channel).is_cmb for channel in pair)]
    bands = dict.fromkeys(pairs, _logarithmic_bands(lmax))
    statistics = pcl_statistics(survey, filters, sky, bands, analysis.options.auto_spectra)
    return Component("first look", tuple(range(len(survey))), filters, statistics)


def _rough_means(analysis: Analysis, component: Component, products: PixelProducts) -> dict[Pair, Mean]:
    survey = analysis.survey
    means, _ = weight_means(
        component,
        survey,
        analysis.fiducial,
        signal_lmax=survey.signal_lmax,
        exact_lmax=0,
        options=replace(analysis.options, tolerance=_ROUGH_TOLERANCE),
        products=products,
    )
    return means


def _mode_fraction(component: Component, pair: Pair, products: PixelProducts) -> float:
    """The share of the sky's modes that a pair's two weights keep, <w w'>^2 / <w^2 w'^2>."""
    statistic = component.statistics[pair]
    weights = [component.filters[splits[0]].transform.weight_maps[0] for splits in (statistic.first, statistic.second)]
    return float(safe_ratio(np.array(products.mean(weights) ** 2), products.mean([*weights, *weights])))


def smooth_fiducial(analysis: Analysis, maps: Sequence[Array]) -> SkyModel:
    """The sky whose spectra of large-scale structure are smooth fits to those of the maps.

    Each of the `maps` has the shape (nrows, npix), with counts as overdensities. Those of the CMB are not read.
    """
    analysis = replace(analysis, fiducial=_first_guess(analysis, maps))
    sky = analysis.fiducial
    products = PixelProducts()
    component = _pseudo_spectra(analysis, products)
    means = _rough_means(analysis, component, products)
    values = component.evaluate(dict(enumerate(maps)))

    measured = {}
    for pair, statistic in component.statistics.items():
        mode_fraction = _mode_fraction(component, pair, products)
        if not mode_fraction > 0:
            continue
        spectrum = next(iter(sky.spectra_of(pair).values()))  # the first has no B
        number = statistic.kinds.index(in_cmb_letters(spectrum.kind))
        rows = statistic.block(number)
        measured[spectrum.label if len(sky.channels) > 1 else spectrum.kind] = MeasuredSpectrum(
            values=(values[pair] - means[pair].noise_bias)[rows],
            response=means[pair].response[rows, number],
            noises=capped_noises(analysis.survey, pair, analysis.options.lmax),
            scale=1 / (mode_fraction * statistic.bands.modes),
        )
    return fitted_sky(sky, measured, analysis.options.lmax)
