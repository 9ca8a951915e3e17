"""What the masks, beams and signal allow: the least band width, and how far in l each step must go."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..arrays import Array, safe_ratio
from ..errors import InputError
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..processing.filtering import LEAST_PASSED
from ..spectra.bands import resolvable_width
from ..spectra.channels import Pair
from ..sphere.pixels.grids import PixelGrid, healpix
from ..sphere.pixels.pixel_map import PixelMap, common_grid
from ..sphere.pixels.products import PixelProducts
from ..sphere.pixels.values import Distinct, sample_step

_COARSE_NSIDE = 256
_LEAST_GAP, _EDGE_SHARE = (
    100,
    0.03,
)  # a mask with many holes moves about this share of the power over so many multipoles


def _coarse_masks(survey: Survey) -> tuple[PixelGrid, dict[PixelMap, Array]]:
    """A grid of no more than `_COARSE_NSIDE`, and each mask on it."""
    grid = common_grid(survey.distinct_masks)
    grid = grid if grid.nside <= _COARSE_NSIDE else healpix(_COARSE_NSIDE)
    return grid, {mask: mask.on(grid) for mask in survey.distinct_masks}


def mask_widths(survey: Survey, pairs: Sequence[Pair], names: Sequence[str], auto_spectra: bool) -> tuple[int, int]:
    """`resolvable_width` of the sky that the maps of the least fortunate pair share."""
    (grid, coarse), shared = _coarse_masks(survey), Distinct()
    for a, b in pairs:
        ends = survey.between((a, b))
        alike = [2 * letter for letter in ends.first.harmonics] if ends.first == ends.second else ends.cross_spectra
        for fields in dict.fromkeys(map(ends.fields_of, alike)):
            first, second = (
                np.sort([coarse[one.footprint[f]] for one in survey.of([c])], axis=0)
                for c, f in zip((a, b), fields, strict=True)
            )
            crossed = a == b and len(first) > 1 and not auto_spectra
            both = first[-2] if crossed else np.minimum(first[-1], second[-1])
            if not both.any() and first[-1].any() and second[-1].any():
                remedy = "Set 'auto_spectra: true'" if crossed else f"Add ranges: {{{names[a]} x {names[b]}: none}}"
                raise InputError(f"The maps of {names[a]} x {names[b]} keep no sky in common. {remedy}, or mask less.")
            shared.add(both)
    products, lmax = PixelProducts(), min(2 * survey.max_nside, _COARSE_NSIDE)
    keys = [[PixelMap(grid, mask)] for mask in shared if mask.any()]
    widths = [resolvable_width(products.spectrum(key, key, lmax)) for key in keys]
    return max([1, *(w[0] for w in widths)]), max([1, *(w[1] for w in widths)])


def usable_lmax(survey: Survey, lmax: int) -> int:
    """The last multipole above `lmax` at which the beams and filters still pass enough signal to solve for."""
    top = min(survey.signal_lmax, 3 * survey.min_nside - 1)
    transfer = np.abs(np.hstack([one.transfer(top)[lmax:] for one in survey]))
    removed = np.hstack([one.passed(top)[lmax:] for one in survey]) < LEAST_PASSED
    faint = np.flatnonzero(((transfer < 1e-2 * transfer[:1]) | removed).any(axis=1))
    return lmax + max(int(faint[0]) - 1, 0) if faint.size else max(top, lmax)


def signal_lmax(splits: Survey, fiducial: SkyModel, lmax: int, most_bias: float) -> int:
    """Where a channel's signal may end, such that the rest biases a fitted amplitude by under `most_bias` errors.

    The rest leaks down through the masks' edges, and at worst spreads evenly, under a weight that varies by the pixel.
    """
    top = splits.signal_lmax
    if any(one.has_noise_spectrum or one.filtering for one in splits):
        return top
    last, allowed = lmax + _LEAST_GAP, most_bias * np.sqrt(2) / lmax
    for one, (_, rows) in product(splits, splits.stokes.spins):
        signal = fiducial.signal_level(one, top)[:, rows].max(axis=1)
        even = np.cumsum((signal * (2 * np.arange(top + 1) + 1))[::-1])[::-1] * one.grid.area / (4 * np.pi)
        matters = _EDGE_SHARE * signal + even > allowed * fiducial.total_level(one, lmax)[2:, rows].min()
        last = np.flatnonzero(matters).max(initial=last)
    return min(top, int(last))


def channel_contrast(survey: Survey, fiducial: SkyModel, lmax: int) -> float:
    """About the least eigenvalue of the correlation between the pairs of a band; 1 for one channel.

    It is the square of that between the channels' masked a_lm, which noise, foregrounds and masks keep from zero.
    """
    least, grid = 1.0, common_grid(survey.distinct_masks)
    step = sample_step(grid.npix)
    for letter in survey.stokes.harmonics:
        channels = (survey[survey.splits(c)[0]] for c in range(len(fiducial.channels)))
        firsts = [(one, one.stokes.harmonics.index(letter)) for one in channels if letter in one.stokes.harmonics]
        masks = np.array([one.footprint[one.stokes.field_of(x)].on(grid, step) for one, x in firsts], float)
        power = np.array([[fiducial.seen(a, b, lmax)[2:, x, y] for a, x in firsts] for b, y in firsts]).T
        noise = np.array([one.noise_level(lmax)[2:, x] / len(survey.splits(one.channel)) for one, x in firsts]).T
        total = (power + noise[:, :, None] * np.eye(len(firsts))) * (masks @ masks.T)
        sigma = np.sqrt(total.diagonal(0, 1, 2))
        correlation = safe_ratio(total, sigma[:, :, None] * sigma[:, None, :], 1.0)
        is_held = np.arange(2, lmax + 1)[:, None] < [3 * one.nside for one, _ in firsts]  # by each channel's pixels
        correlation = np.where(is_held[:, :, None] & is_held[:, None, :], correlation, np.eye(len(firsts)))
        least = min(least, np.linalg.eigvalsh(correlation).min())
    return float(least**2)
