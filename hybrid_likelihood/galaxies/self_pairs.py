"""The noise that one map's own objects leave in it.

The shot noise of a spectrum is the sum over its objects of each one's product with itself. For a catalogue that sum
is known exactly, while a noise model has to be smooth so that it can weight the pixels. So the model gives the weights
and the covariance, and the objects themselves give the noise that is subtracted.
"""

import hashlib
from dataclasses import dataclass

import numpy as np

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class SelfPairs:
    digest: str  # `digest_of` the map that these objects make
    measured: Array  # (npix,), the variance that each pixel's objects give its field
    modelled: Array  # (npix,), what the noise model expects of the same objects

    def excess(self, weight: Array) -> float:
        """The noise power of the map under a weight (npix,), over the power that the model gives."""
        squared = np.square(weight, dtype=float)
        modelled = squared @ self.modelled
        return float(squared @ self.measured / modelled) if modelled else 1.0


def digest_of(values: Array, kept: Array) -> str:
    """What tells a map (nrows, npix) from others, by its `kept` pixels in single precision."""
    return hashlib.sha256(np.ascontiguousarray(values[:, kept], "<f4").data).hexdigest()
