"""What the values of a HEALPix map say about it: its resolution and its bad pixels."""

from math import isqrt

import numpy as np

from ...arrays import Array
from ...errors import InputError

LARGEST_VALUE = 1e15  # HEALPix marks missing pixels with -1.6375e30


def nside_of(npix: int, name: str = "the map") -> int:
    """The resolution of a map of this size."""
    nside = isqrt(npix // 12)
    if not nside or 12 * nside**2 != npix:
        raise InputError(f"{name} has {npix} pixels, which is not 12 nside^2. Give a HEALPix map.")
    return nside


def bad_pixels(values: Array) -> Array | None:
    """Where the values are NaN, UNSEEN or huge; None if nowhere, which is found without a temporary array."""
    if values.min() > -LARGEST_VALUE and values.max() < LARGEST_VALUE:
        return None
    return np.asarray(~(np.abs(values) < LARGEST_VALUE))


def sample_step(npix: int) -> int:
    """An odd stride that leaves a few hundred thousand evenly spread pixels."""
    return 1 + 2 * (npix // 2**19)


def sample(values: Array, mask: Array) -> Array:
    """Evenly spread values from outside the mask."""
    step = sample_step(mask.size)
    picked = values[::step][mask[::step] > 0]
    return picked if picked.size else values[mask > 0]


def are_equal(first: Array, second: Array, rtol: float = 0.0) -> bool:
    """Whether two maps agree. Those that do not are told apart by a few pixels."""
    return first is second or (
        first.shape == second.shape
        and all(np.allclose(first[..., ::step], second[..., ::step], rtol, 0) for step in (97, 1))
    )


class Distinct(list[Array]):
    """Maps without repeats. Work is shared by the identity of arrays, so equal maps must be one array."""

    def add(self, values: Array, rtol: float = 0.0) -> Array:
        """The earlier map that equals this one, or else this one."""
        for earlier in self:
            if are_equal(values, earlier, rtol):
                return earlier
        self.append(values)
        return values


def is_uneven(weights: Array) -> bool:
    """Whether weights scatter by over 5%. With less, they gain under 0.3% on equal ones."""
    return bool(np.std(weights) > 0.05 * np.mean(weights))
