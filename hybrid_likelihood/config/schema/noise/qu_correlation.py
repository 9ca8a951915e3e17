"""A correlation between the white noise of Q and that of U."""

from typing import Annotated

import numpy as np
from pydantic import Field

from ....errors import InputError
from ....noise.forms import Noise
from ...values import RealNumber
from .term import NoiseTerm, NoisyField


class QUCorrelation(NoiseTerm):
    """QU = r sqrt(QQ UU) in every pixel, for a correlation coefficient r."""

    qu_correlation: Annotated[RealNumber, Field(gt=-1, lt=1)] | None = None

    def field_noise(self, field: NoisyField, earlier: Noise) -> Noise:
        if not self.qu_correlation or not field.spin:
            return Noise()
        zeros = np.zeros(field.grid.npix, np.float32)
        half_difference, covariance = (zeros, zeros) if earlier.anisotropy is None else earlier.anisotropy
        if covariance.any():
            raise InputError("qu_correlation is given, and the variance has a QU column. Keep one.")
        field.record("qu_correlation", f"{self.qu_correlation:g}")
        geometric_mean = np.sqrt(earlier.variance**2 - half_difference**2)  # of QQ and UU
        return Noise(anisotropy=np.array([zeros, self.qu_correlation * geometric_mean], np.float32))
