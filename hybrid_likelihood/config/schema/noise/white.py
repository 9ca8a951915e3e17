"""White noise of a stated level, which may follow the hits."""

import numpy as np

from ....errors import InputError
from ....noise.forms import Noise, variance_by_hits
from ....sphere.pixels.car import Car
from ...values import NonNegative
from .term import NoiseTerm, NoisyField


class WhiteLevel(NoiseTerm):
    """sigma_i^2 = sigma^2 / hits_i, where sigma is the rms of a pixel with the mean hit count."""

    rms: NonNegative | None = None  # in a pixel of the map's file
    uK_arcmin: NonNegative | None = None

    def _pixel_rms(self, field: NoisyField) -> float:
        if self.rms and isinstance(field.grid, Car):
            other_key = "uK_arcmin" if field.is_cmb else "per_arcmin2"
            raise InputError(f"rms is for pixels of one size, and CAR's differ. Give {other_key}, or a variance map.")
        if self.rms:
            return self.rms * (field.grid.nside / field.file_nside)
        pixel_arcmin = 60 * np.degrees(np.sqrt(field.grid.area))
        return float((self.uK_arcmin or 0) / pixel_arcmin)

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        rms = self._pixel_rms(field)
        if not rms:
            return Noise()
        field.record("rms", f"{rms:.7g}")
        return Noise(variance_by_hits(rms**2 * field.variance_factor(), field.hits))
