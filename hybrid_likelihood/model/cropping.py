"""An analysis on just the pixels that its masks keep, so that a smaller patch costs less."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays import Array
from ..content import content_key
from ..galaxies.counts import Counts
from ..noise.forms import Noise
from ..sphere.pixels.grids import Cropped, PixelGrid
from .analysis import Analysis
from .field import Field, ObservedMap
from .survey import Survey

_MOST_KEPT = 0.5  # of a grid's pixels: with more kept, picking them out costs what it saves


class _Cropper:
    """Cuts the arrays of one grid down to a patch. Equal arrays stay one array, to save memory."""

    def __init__(self, patch: Cropped) -> None:
        self._patch = patch
        self._cropped: dict[str, Array] = {}

    def values(self, values: Any) -> Any:
        """An array (..., npix) on the patch. A number or None stays as it is."""
        if not isinstance(values, np.ndarray):
            return values
        key = content_key(values)
        if key not in self._cropped:
            self._cropped[key] = self._patch.crop(values)
        return self._cropped[key]

    def _field(self, field: Field) -> Field:
        coloured = tuple(replace(part, pattern=self.values(part.pattern)) for part in field.noise.coloured)
        noise = Noise(self.values(field.noise.variance), self.values(field.noise.anisotropy), coloured)
        return Field(self.values(field.mask), field.transfer, noise)

    def observed(self, observed: ObservedMap) -> ObservedMap:
        simulations, counts, pairs = observed.noise_simulations, observed.counts, observed.self_pairs
        if simulations is not None:
            simulations = simulations.cropped(self._patch)
        if counts is not None:
            counts = Counts(self.values(counts.expected), self.values(counts.mask), self.values(counts.dispersion))
        if pairs is not None:
            pairs = replace(pairs, measured=self.values(pairs.measured), modelled=self.values(pairs.modelled))
        return replace(
            observed,
            grid=self._patch,
            fields=tuple(self._field(field) for field in observed.fields),
            templates=self.values(observed.templates),
            noise_simulations=simulations,
            counts=counts,
            self_pairs=pairs,
        )


def _needs_whole_grid(observed: ObservedMap) -> bool:
    return bool(observed.fine_nside or observed.filtering or observed.noise_covariance is not None)


def _patch_of(grid: PixelGrid, survey: Survey) -> Cropped | None:
    """The pixels of a grid that any of its maps keeps, if it is possible and worth while to work on those alone."""
    if any(_needs_whole_grid(observed) for observed in survey if observed.grid == grid):
        return None
    is_kept = reduce(np.logical_or, (mask.values > 0 for mask in survey.distinct_masks if mask.grid == grid))
    if np.count_nonzero(is_kept) > _MOST_KEPT * is_kept.size:
        return None
    return Cropped.of(grid, np.flatnonzero(is_kept))


def cropped(analysis: Analysis) -> Analysis:
    """An analysis with each of its grids cut down to the patch that its masks keep."""
    survey, options = analysis.survey, analysis.options
    if analysis.low_resolution is not None:  # whose noise is averaged from its parent's whole grid
        return analysis
    patches = {grid: _patch_of(grid, survey) for grid in survey.grids}
    croppers = {grid: _Cropper(patch) for grid, patch in patches.items() if patch is not None}
    if not croppers:
        return analysis

    def weights_on_patch(observed: ObservedMap, weights: tuple[Array, ...]) -> tuple[Array, ...]:
        cropper = croppers.get(observed.grid)
        return weights if cropper is None else tuple(cropper.values(weight) for weight in weights)

    if options.weights:
        choices = [
            replace(choice, maps=tuple(map(weights_on_patch, survey, choice.maps))) for choice in options.weights
        ]
        options = replace(options, weights=tuple(choices))
    maps = [
        croppers[observed.grid].observed(observed) if observed.grid in croppers else observed for observed in survey
    ]
    return replace(analysis, survey=Survey(tuple(maps)), options=options)
