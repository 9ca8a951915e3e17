"""The bands: as the user gave them, or as a mask and a filter leave room for."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..model.analysis import Options
from ..model.survey import Survey
from ..processing.filtering import LEAST_PASSED
from ..spectra.bands import Bands, even_edges
from ..sphere.pixels.values import sample_step

_PATCH_WIDTH = 3  # a mask that needs bands this wide holds less than a wavelength of the first one
_LEAST_MODES = 20  # in a band of a patch: its error is then under a third of its power


@dataclass(frozen=True, eq=False)
class BandChoice:
    bands: Bands  # from l = 2; those below `lmin` are solved for, and not reported
    lmin: int
    reason: str | None = None  # if they were chosen for a patch


def _effective_fraction(survey: Survey) -> float:
    """The least share of the sky's modes that a mask keeps."""
    fractions = []
    for mask in survey.distinct_masks:
        step = sample_step(mask.grid.npix)
        squares = mask.values[::step].astype(float) ** 2
        fractions.append(mask.grid.mean(squares, step) ** 2 / (mask.grid.mean(squares**2, step) or 1))
    return min(fractions)


def _patch_edges(lmin: int, lmax: int, width: int, fraction: float) -> Array:
    edges = [lmin]
    while (end := int(np.ceil(np.sqrt(edges[-1] ** 2 + _LEAST_MODES / fraction)))) > edges[-1] + width and end <= lmax:
        edges.append(end)
    if end > lmax + 1 or lmax + 1 - edges[-1] < width / 2:
        return np.r_[edges[: max(len(edges) - 1, 1)], lmax + 1]
    return np.r_[edges[:-1], even_edges(edges[-1], lmax, width)].astype(int)


def choose_bands(survey: Survey, options: Options, comfortable: int, least: int) -> BandChoice:
    """`comfortable` and `least` are the masks' `resolvable_width`."""
    bins, reason = comfortable if options.bins is None else options.bins, None
    edges = even_edges(options.lmin, options.lmax, bins) if isinstance(bins, int) else np.array(bins)
    if options.bins is None and comfortable >= _PATCH_WIDTH and (fraction := _effective_fraction(survey)):
        lmin = options.lmin if options.has_lmin or len(edges) < 3 else int(edges[1])
        edges = _patch_edges(lmin, options.lmax, comfortable, fraction)
        reason = (
            f"from l = {lmin}, each at least {comfortable} wide and with {_LEAST_MODES} modes or more, as suits a mask "
            f"that keeps {fraction:.2%} of the modes. 'lmin' and 'bins' override this"
        )
    elif options.bins is not None and len(edges) > 2 and np.median(np.diff(edges)) < least:
        raise InputError(
            f"bins is {options.bins}, but this mask cannot tell apart bands narrower than {least} multipoles: its "
            f"coupling matrix is singular. Use 'bins: auto' (width {comfortable}) or wider bands."
        )
    below = even_edges(2, edges[0] - 1, comfortable)[:-1] if edges[0] > 2 else np.zeros(0, int)
    return BandChoice(Bands(np.r_[below, edges]), int(edges[0]), reason)


def passed_bands(survey: Survey, bands: Bands) -> range:
    """The longest run of bands that the filters of all these maps leave enough of."""
    modes = 2 * np.arange(bands.lmax + 1) + 1
    passed = np.min([bands.total(one.passed(bands.lmax) * modes[:, None]).min(axis=1) for one in survey], axis=0)
    turns = np.flatnonzero(np.diff(np.r_[False, passed >= LEAST_PASSED * bands.modes, False])).reshape(-1, 2)
    return range(*max(turns.tolist(), key=lambda run: run[1] - run[0], default=(0, 0)))
