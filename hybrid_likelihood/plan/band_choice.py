"""The bands: as the user gave them, or as the masks and filters leave room for."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.analysis import Options
from ..model.survey import Survey
from ..processing.filtering import MIN_TRANSFER
from ..spectra.bands import Bands, even_edges
from .masks import BandWidths, least_mode_fraction

_PATCH_WIDTH = 3  # a mask that needs bands this wide holds less than a wavelength of the first band
_LEAST_MODES = 20  # in a band of a patch, whose error is then under a third of its power


@dataclass(frozen=True, eq=False)
class BandChoice:
    """The bands that all pairs of channels share."""

    bands: Bands  # from l = 2; those below `lmin` are solved for, and not reported
    lmin: int
    min_band_width: int  # that the masks deconvolve well
    reason: str | None = None  # why the bands are as they are, if they were chosen for a patch


def _patch_edges(lmin: int, lmax: int, width: int, mode_fraction: float) -> Array:
    """Edges of bands that hold `_LEAST_MODES` modes each, up to where bands of the usual `width` do."""
    edges = [lmin]
    while True:
        next_edge = int(np.ceil(np.sqrt(edges[-1] ** 2 + _LEAST_MODES / mode_fraction)))
        if next_edge <= edges[-1] + width or next_edge > lmax:
            break
        edges.append(next_edge)

    is_rest_too_short = next_edge > lmax + 1 or lmax + 1 - edges[-1] < width / 2
    if is_rest_too_short:  # it joins the last band
        return np.r_[edges[: max(len(edges) - 1, 1)], lmax + 1]
    return np.r_[edges[:-1], even_edges(edges[-1], lmax, width)].astype(int)


def _automatic_edges(survey: Survey, options: Options, width: int) -> tuple[Array, str | None]:
    """The edges for 'bins: auto', and the reason for them if they are not simply of the masks' `width`."""
    edges = even_edges(options.lmin, options.lmax, width)
    mode_fraction = least_mode_fraction(survey) if width >= _PATCH_WIDTH else 0
    if not mode_fraction:
        return edges, None
    lmin = options.lmin if options.has_lmin or len(edges) < 3 else int(edges[1])
    reason = (
        f"from l = {lmin}, each at least {width} wide and with {_LEAST_MODES} modes or more, as suits a mask "
        f"that keeps {mode_fraction:.2%} of the modes. 'lmin' and 'bins' override this"
    )
    return _patch_edges(lmin, options.lmax, width, mode_fraction), reason


def _requested_edges(options: Options, widths: BandWidths) -> Array:
    """The edges of the user's 'bins', which must not be narrower than the masks can tell apart."""
    bins = options.bins
    edges = even_edges(options.lmin, options.lmax, bins) if isinstance(bins, int) else np.array(bins)
    if len(edges) > 2 and np.median(np.diff(edges)) < widths.singular_below:
        raise InputError(
            f"bins is {bins}, but this mask cannot tell apart bands narrower than {widths.singular_below} multipoles: "
            f"its coupling matrix is singular. Use 'bins: auto' (width {widths.min_band_width}) or wider bands."
        )
    return edges


def choose_bands(survey: Survey, options: Options, widths: BandWidths) -> BandChoice:
    """The bands that are reported, and below them as many more as reach down to l = 2."""
    reason = None
    if options.bins is None:
        edges, reason = _automatic_edges(survey, options, widths.min_band_width)
    else:
        edges = _requested_edges(options, widths)
    lmin = int(edges[0])
    if lmin > 2:
        edges = np.r_[even_edges(2, lmin - 1, widths.min_band_width)[:-1], edges]
    return BandChoice(Bands(edges), lmin, widths.min_band_width, reason)


def unfiltered_bands(survey: Survey, bands: Bands) -> range:
    """The longest run of bands of which the map-maker's filters leave enough in every map."""
    modes = 2 * np.arange(bands.lmax + 1) + 1
    is_left = np.ones(len(bands), bool)
    for observed in survey:
        modes_left = bands.total(observed.filter_transfer_function(bands.lmax) * modes[:, None]).min(axis=1)
        is_left &= modes_left >= MIN_TRANSFER * bands.modes
    starts_and_stops = np.flatnonzero(np.diff(is_left, prepend=False, append=False)).reshape(-1, 2)
    runs = [range(start, stop) for start, stop in starts_and_stops.tolist()]
    return max(runs, key=len, default=range(0))
