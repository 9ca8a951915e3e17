"""Noise with a full covariance matrix between the pixels of a small map."""

from ....arrays import Array
from ..files import MapFile
from .term import NoiseTerm, NoisyMap


class DenseCovariance(NoiseTerm):
    """A matrix over all the values of a map, one Stokes parameter after another."""

    covariance: MapFile | None = None

    def dense_noise(self, observed: NoisyMap) -> Array | None:
        return None if self.covariance is None else observed.read_covariance(self.covariance)
