"""A fiducial for large-scale structure from the maps themselves, by way of one plain pseudo-spectrum of each pair."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array, safe_ratio
from ...model.analysis import Analysis, WeightChoice
from ...model.sky import SkyModel
from ...pcl.component import pcl_filters, pcl_statistics
from ...pcl.projection import add_projection, projection_lmax
from ...pcl.response import pcl_means
from ...pcl.weights import inverse_variance
from ...quadratic.component import Component
from ...spectra.bands import Bands
from ...spectra.channels import in_cmb_letters, pairs_of
from ...spectra.theory import field_variance
from ...sphere.pixels.products import PixelProducts
from ...sphere.pixels.values import sample
from .power_fit import Measured, capped_noises, fitted_sky, is_fitted, typical_shape

_GROWTH = 1.2  # of the bands
_ROUGH = 0.2  # the tolerance of the removed modes' effect


def _guess(analysis: Analysis, maps: Sequence[Array]) -> SkyModel:
    """A typical shape that has each map's variance. It only weighs the multipoles within a band."""
    sky, survey = analysis.fiducial, analysis.survey
    shape, theory = typical_shape(survey.signal_lmax + 1), dict(sky.theory)
    for name, spectrum in sky.spectra.items():
        if spectrum.is_auto and is_fitted(sky, name):
            i = survey.splits(sky.channels.index(spectrum.first))[0]
            variance = field_variance(shape * survey[i].transfer(survey.signal_lmax)[:, 0] ** 2)
            theory[name] = shape * np.var(sample(maps[i][0], survey[i].masks[0]), dtype=float) / variance
    return replace(sky, theory=theory)


def smooth_fiducial(analysis: Analysis, maps: Sequence[Array]) -> SkyModel:
    """`maps` are the fields, (nrows, npix), with counts as overdensities. The CMB's are not read."""
    sky, survey, options = _guess(analysis, maps), analysis.survey, analysis.options
    top, products = survey.signal_lmax, PixelProducts()
    edges = np.ceil(2 * _GROWTH ** np.arange(60)).astype(int)
    bands = Bands(np.unique(np.r_[2, edges[edges < options.lmax / _GROWTH**0.5], options.lmax + 1]))
    made = tuple(tuple(inverse_variance(f.noise.variance, f.mask, 1.0) for f in one.fields) for one in survey)
    modes_lmax = projection_lmax(survey, options.lmax, top)
    filters = pcl_filters(survey, WeightChoice("wmap", made=made), options.lmax, modes_lmax, products)
    pairs = [pair for pair in pairs_of(len(sky.channels)) if not any(sky.tracer(c).is_cmb for c in pair)]
    statistics = pcl_statistics(survey, filters, sky, dict.fromkeys(pairs, bands), options.auto_spectra)
    component = Component("first look", tuple(range(len(survey))), filters, statistics)
    means, power = pcl_means(component, survey, sky, top, products)
    rough = replace(options, tolerance=_ROUGH)
    add_projection(
        means, component, survey, sky, power, signal_lmax=top, exact_lmax=0, options=rough, products=products
    )
    values, measured = component.evaluate(dict(enumerate(maps))), {}
    for pair, statistic in statistics.items():
        both = [filters[splits[0]].transform.weight_maps[0] for splits in (statistic.first, statistic.second)]
        if not (fsky := float(safe_ratio(products.mean(both) ** 2, products.mean(2 * both)))) > 0:  # type: ignore[arg-type]
            continue
        spectrum = next(iter(sky.spectra_of(pair).values()))
        rows = statistic.block(s := statistic.kinds.index(in_cmb_letters(spectrum.kind)))
        measured[spectrum.label if len(sky.channels) > 1 else spectrum.kind] = Measured(
            (values[pair] - means[pair].noise_bias)[rows],
            means[pair].response[rows, s],
            capped_noises(survey, pair, options.lmax),
            1 / (fsky * bands.modes),
        )
    return fitted_sky(sky, measured, options.lmax)
