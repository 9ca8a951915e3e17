"""Signs in a map's own values that it is not what its mask says."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sphere.pixels.regression import FEWEST_PIXELS, slope_with_error
from ..sphere.pixels.values import sample
from ..sphere.stokes import Stokes

_SIGNIFICANT = 5.0  # standard errors
# The rms goes as the mask to the power 1 in a premasked map, and 1/2 if it is of noise and the mask follows the hits.
_PREMASKED_POWER = 0.3
_OVERDIVIDED_POWER = -0.7
_LEAST_TAPER = 0.1  # in ln(mask): pixels nearer than this to the mask's peak say nothing of the power


def zero_pixels(values: Array, mask: Array) -> Array | None:
    """The kept pixels in which all of a field's rows are exactly zero, if there are more than rounding would give."""
    is_zero = values[0] == 0
    if np.count_nonzero(is_zero) < _SIGNIFICANT:
        return None
    is_kept = mask > 0
    is_zero &= is_kept & (values[1:] == 0).all(axis=0)
    count = np.count_nonzero(is_zero)
    if count < _SIGNIFICANT:
        return None
    sizes = np.abs(values[0, is_kept & (values[0] != 0)])
    if not sizes.size:  # the field is empty, which is not the same as having gaps
        return None
    by_chance = np.count_nonzero(sizes == sizes.min())  # in a quantised map, about twice the number of zeros
    return is_zero if count > by_chance + _SIGNIFICANT * np.sqrt(by_chance) else None


def _power_of_mask(values: Array, mask: Array) -> tuple[float, float]:
    """p in rms = mask^p, and its error from leaving out one region at a time."""
    sizes = np.abs(sample(values, mask))
    log_mask = np.log(sample(mask, mask)[sizes > 0], dtype=float)
    log_size = np.log(sizes[sizes > 0], dtype=float)
    if np.count_nonzero(log_mask < log_mask.max(initial=-np.inf) - _LEAST_TAPER) < FEWEST_PIXELS:
        return 0.0, np.inf
    return slope_with_error(log_mask, log_size)


def refuse_premasked(number: int, values: Array, masks: Sequence[Array], stokes: Stokes) -> None:
    """Stop if the variance of some field of a map, (nrows, npix), falls where its mask does."""
    for mask, (_, rows) in zip(masks, stokes.spins, strict=True):
        power, error = _power_of_mask(values[rows][0], mask)
        if power > max(_PREMASKED_POWER, _SIGNIFICANT * error):
            raise InputError(
                f"Map {number}: the rms of {stokes.name[rows]} goes as the mask to the power {power:.2f}, as if the "
                "map were already multiplied by it. It would be masked twice, and its spectrum too low. Give its "
                "entry 'premasked: true', with which read_maps divides it by the mask; or 'premasked: false' to take "
                "it as it is."
            )


def mask_notes(number: int, values: Array, masks: Sequence[Array], stokes: Stokes) -> Iterator[str]:
    """A note for each field of a map whose variance rises steeply where its mask falls."""
    for mask, (_, rows) in zip(masks, stokes.spins, strict=True):
        power, error = _power_of_mask(values[rows][0], mask)
        if power < _OVERDIVIDED_POWER - 3 * error:
            yield (
                f"Map {number}: the variance of {stokes.name[rows]} rises steeply where the mask falls. Check that the "
                "noise model has that, and that 'premasked' is set only for a map that was multiplied by this very "
                "mask."
            )


def zero_notes(number: int, values: Array, masks: Sequence[Array], stokes: Stokes) -> Iterator[str]:
    """A note for each field of a map that has gaps of zeros outside its mask."""
    for mask, (_, rows) in zip(masks, stokes.spins, strict=True):
        is_zero = zero_pixels(values[rows], mask)
        if is_zero is not None:
            yield (
                f"Map {number}: {np.count_nonzero(is_zero)} pixels outside the mask are exactly zero in "
                f"{stokes.name[rows]}. If they were not observed, the spectrum is too low. Add them to the mask."
            )
