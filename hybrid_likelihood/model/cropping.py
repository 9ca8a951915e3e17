"""An analysis on just the pixels that its masks keep, so that a smaller patch costs less."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..galaxies.counts import Counts
from ..sphere.pixels.grids import Cropped
from .analysis import Analysis
from .field import Field, Noise, ObservedMap
from .survey import Survey

_WORTH = 0.5  # of the pixels: with more kept, picking them out costs what it saves


def cropped(analysis: Analysis) -> Analysis:
    """The same analysis. Arrays that were one stay one."""
    survey = analysis.survey
    if analysis.low_resolution is not None or any(
        one.fine_nside or one.filtering or one.noise_covariance is not None for one in survey
    ):
        return analysis
    kept = reduce(np.logical_or, (mask > 0 for mask in survey.masks))
    if np.count_nonzero(kept) > _WORTH * kept.size:
        return analysis
    grid, done = Cropped.of(survey.grid, np.flatnonzero(kept)), {}

    def cut(values: Any) -> Any:
        if isinstance(values, np.ndarray) and id(values) not in done:
            done[id(values)] = grid.crop(values)
        return done.get(id(values), values)

    def field(own: Field) -> Field:
        noise = Noise(cut(own.noise.variance), cut(own.noise.anisotropy), own.noise.spectrum, cut(own.noise.pattern))
        return Field(cut(own.mask), own.transfer, noise)

    def observed(one: ObservedMap) -> ObservedMap:
        fields, given = tuple(map(field, one.fields)), one.noise_simulations and one.noise_simulations.cropped(grid)
        counts = one.counts and Counts(cut(one.counts.expected), cut(one.counts.mask), cut(one.counts.dispersion))
        pairs = one.self_pairs
        if pairs is not None:
            pairs = replace(pairs, measured=cut(pairs.measured), modelled=cut(pairs.modelled))
        on_patch = replace(one, grid=grid, fields=fields, templates=cut(one.templates), noise_simulations=given)
        return replace(on_patch, counts=counts, self_pairs=pairs)

    options = analysis.options
    if options.weights:
        weights = tuple(replace(choice, maps=tuple(map(cut, choice.maps))) for choice in options.weights)
        options = replace(options, weights=weights)
    return replace(analysis, survey=Survey(tuple(map(observed, survey))), options=options)
