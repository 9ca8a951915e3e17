"""White noise whose variance in each pixel comes from a file."""

from ....noise.forms import Noise
from ..files import MapFile
from .term import NoiseTerm, NoisyField


class VarianceMap(NoiseTerm):
    """A map of variances, or of their inverses. For Q and U it may have the columns QQ, QU and UU."""

    variance: MapFile | None = None
    inverse_variance: MapFile | None = None

    @property
    def by_pixel(self) -> MapFile | None:
        """Whichever of the two maps is given."""
        return self.variance or self.inverse_variance

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        return Noise() if self.by_pixel is None else field.read_variances()
