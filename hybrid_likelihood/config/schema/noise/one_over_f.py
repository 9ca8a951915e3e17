"""Noise that rises to low multipoles, as the atmosphere's does."""

from typing import Self

import numpy as np
from pydantic import model_validator

from ....noise.forms import ColouredNoise, Noise
from ...values import Multipole, Positive, RealNumber
from .term import NoiseTerm, NoisyField

_STEEPEST_SLOPE = -8


class OneOverF(NoiseTerm):
    """N_l = N_white (max(l, flat_below) / knee)^slope, as uneven over the sky as the white noise is."""

    knee: Positive | None = None
    slope: RealNumber | None = None
    flat_below: Multipole | None = None

    @model_validator(mode="after")
    def _has_knee_and_slope(self) -> Self:
        is_wanted = (self.knee, self.slope, self.flat_below) != (None, None, None)
        if is_wanted and (self.knee is None or self.slope is None):
            raise ValueError("1/f noise needs both a knee and a slope, as in {knee: 50, slope: -2.5}.")
        if self.slope is not None and not _STEEPEST_SLOPE <= self.slope < 0:
            raise ValueError(
                f"slope is {self.slope:g}. The power is the white one times 1 + (l / knee)^slope, so give a number "
                f"from {_STEEPEST_SLOPE} to below 0."
            )
        return self

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        if self.knee is None or self.slope is None:
            return Noise()
        field.record("knee", f"{self.knee:g} {self.slope:g} {self.flat_below}")
        ell = np.arange(field.lmax + 1)
        shape = (np.maximum(ell, self.flat_below or 2) / self.knee) ** self.slope
        shape[:2] = 0
        if field.file_nside > field.grid.nside:  # averaging into larger pixels smooths the noise
            shape *= field.averaging_window() ** 2

        # The white noise already has any factor for Q and U.
        mean_variance, pattern = earlier.variance, None
        if isinstance(earlier.variance, np.ndarray):
            mean_variance = float(np.mean(earlier.variance, where=field.mask > 0))
            pattern = earlier.variance / np.float32(mean_variance or 1)
        spectrum = np.tile(mean_variance * field.grid.area * shape, (field.nrows, 1))
        return Noise(coloured=(ColouredNoise(spectrum, pattern),))
