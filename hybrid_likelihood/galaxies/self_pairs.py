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
    """The shot noise of one particular map, as its objects give it and as the noise model expects it.

    Attributes
    ----------
    digest
        The `digest_of` the map that these objects make. The measured noise applies to no other map.
    measured : (npix,) array
        The variance that each pixel's objects give its field.
    modelled : (npix,) array
        The variance that the noise model expects of the same objects.
    """

    digest: str
    measured: Array
    modelled: Array

    def excess(self, weight: Array) -> float:
        """Return the map's noise power under a weight (npix,) over the model's, or 1 if the model has none."""
        squared_weight = np.square(weight, dtype=float)
        modelled_power = squared_weight @ self.modelled
        if modelled_power == 0:
            return 1.0
        return float(squared_weight @ self.measured / modelled_power)


def digest_of(values: Array, kept: Array) -> str:
    """Return a hash that tells a map (n_rows, npix) from others, by its `kept` pixels in single precision."""
    kept_values = np.ascontiguousarray(values[:, kept], "<f4")
    return hashlib.sha256(kept_values.data).hexdigest()
