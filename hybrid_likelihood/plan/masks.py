"""What the masks allow: the sky that they keep, and the narrowest bands that they can tell apart."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..model.analysis import Analysis
from ..model.survey import Survey
from ..spectra.bands import resolvable_width
from ..spectra.channels import Pair
from ..sphere.pixels.grids import healpix
from ..sphere.pixels.pixel_map import PixelMap, common_grid
from ..sphere.pixels.products import PixelProducts
from ..sphere.pixels.values import DistinctMaps, sample_step

# The band widths follow from a mask's correlation function in steps of one degree, which needs no finer pixels.
_COARSE_NSIDE = 256


class BandWidths(NamedTuple):
    """The band widths that the masks support, in multipoles."""

    min_band_width: int  # the narrowest that deconvolves well, which 'bins: auto' takes
    singular_below: int  # in narrower bands the coupling matrix is singular


def largest_mask(survey: Survey) -> PixelMap:
    """The mask that keeps the most sky."""
    return max(survey.distinct_masks, key=lambda mask: mask.sky_fraction)


def has_masked_sky(survey: Survey) -> bool:
    """Whether any map lacks a part of the sky, or has a mask that is not constant."""
    return any(np.ptp(mask.values) > 0 or mask.grid.has_edge(mask.values) for mask in survey.distinct_masks)


def least_mode_fraction(survey: Survey) -> float:
    """The least share of the sky's modes that any mask w keeps, which is <w^2>^2 / <w^4>."""
    fractions = []
    for mask in survey.distinct_masks:
        step = sample_step(mask.grid.npix)
        squares = mask.values[::step].astype(float) ** 2
        fractions.append(mask.grid.mean(squares, step) ** 2 / (mask.grid.mean(squares**2, step) or 1))
    return min(fractions)


def mask_overlaps(analysis: Analysis) -> Array:
    """<w w'> / sqrt(<w^2> <w'^2>) between the masks of each T, E and B of each channel, as in `SkyModel.ends`."""
    survey = analysis.survey
    grid = common_grid(survey.distinct_masks)
    step = sample_step(grid.npix)
    values = {mask: mask.on(grid, step).astype(float) for mask in survey.distinct_masks}
    masks = []
    for channel in range(len(analysis.fiducial.channels)):
        splits = survey.of([channel])
        for row in range(len(splits.stokes)):
            masks.append(np.max([values[split.footprint[splits.stokes.field_of(row)]] for split in splits], axis=0))
    products = np.array(masks) @ np.transpose(masks)
    norms = np.sqrt(products.diagonal())
    return safe_ratio(products, np.outer(norms, norms), otherwise=1.0)


def _overlaps(analysis: Analysis, pair: Pair, masks: Mapping[PixelMap, Array]) -> list[Array]:
    """The sky that the two channels of a pair share, for each two of their fields.

    `masks` holds the values of every mask on one grid. Channels that share no sky are refused.
    """
    survey = analysis.survey
    stokes = survey.between(pair)
    same_fields = stokes.first == stokes.second
    kinds = [2 * letter for letter in stokes.first.harmonics] if same_fields else stokes.cross_spectra
    is_between_splits = pair[0] == pair[1] and len(survey.splits(pair[0])) > 1 and not analysis.options.auto_spectra

    overlaps = []
    for first_field, second_field in dict.fromkeys(map(stokes.fields_of, kinds)):
        # In each pixel the splits are sorted by their masks, so the last row is the sky that any split keeps.
        first = np.sort([masks[observed.footprint[first_field]] for observed in survey.of(pair[:1])], axis=0)
        second = np.sort([masks[observed.footprint[second_field]] for observed in survey.of(pair[1:])], axis=0)
        overlap = first[-2] if is_between_splits else np.minimum(first[-1], second[-1])
        if not overlap.any() and first[-1].any() and second[-1].any():
            label = " x ".join(analysis.fiducial.channels[channel] for channel in pair)
            remedy = "Set 'auto_spectra: true'" if is_between_splits else f"Add ranges: {{{label}: none}}"
            raise InputError(f"The maps of {label} keep no sky in common. {remedy}, or mask less.")
        overlaps.append(overlap)
    return overlaps


def band_widths(analysis: Analysis, pairs: Sequence[Pair]) -> BandWidths:
    """The widths that suit all of these pairs of channels, which are those of the pair with the least sky."""
    survey = analysis.survey
    grid = common_grid(survey.distinct_masks)
    if grid.nside > _COARSE_NSIDE:
        grid = healpix(_COARSE_NSIDE)
    masks = {mask: mask.on(grid) for mask in survey.distinct_masks}
    overlaps = DistinctMaps()
    for pair in pairs:
        for overlap in _overlaps(analysis, pair, masks):
            overlaps.add(overlap)

    products = PixelProducts()
    lmax = min(2 * survey.max_nside, _COARSE_NSIDE)
    widths = [(1, 1)]
    for overlap in overlaps:
        if overlap.any():
            factors = [PixelMap(grid, overlap)]
            widths.append(resolvable_width(products.spectrum(factors, factors, lmax)))
    return BandWidths(*np.max(widths, axis=0).tolist())
