"""The result of one null test, and the probability of its chi^2."""

from dataclasses import dataclass

import numpy as np
import scipy.stats

from ...spectra.bands import Bands

# The excess kurtosis of a band power, times its number of modes.
_KURTOSIS_OF_SQUARES = 12
_KURTOSIS_OF_PRODUCTS = 6  # of independent modes


@dataclass(frozen=True)
class NullTest:
    """One spectrum of a combination that should be zero.

    Attributes
    ----------
    name
        The combination, such as "(100 - 143) x (100 - 143)".
    spectrum
        The kind of spectrum, such as "tt".
    lmin, lmax
        The range of multipoles.
    chi2, dof
        The chi^2 of the combination's band powers, and its degrees of freedom.
    probability
        The probability of a larger chi^2.
    """

    name: str
    spectrum: str
    lmin: int
    lmax: int
    chi2: float
    dof: int
    probability: float

    @classmethod
    def from_chi2(
        cls, name: str, kind: str, bands: Bands, *, chi2: float, dof: int, fsky: float, is_auto: bool
    ) -> "NullTest":
        """The test with its probability. `is_auto` says whether the band powers are sums of squares.

        Bands of few modes are not Gaussian, so the variance of chi^2 is 2 dof plus the bands' summed excess kurtosis.
        The probability is that of a scaled chi^2 distribution with this variance and the same mean.
        """
        modes = np.maximum(fsky * bands.modes, 1)
        kurtosis = np.sum((_KURTOSIS_OF_SQUARES if is_auto else _KURTOSIS_OF_PRODUCTS) / modes)
        scale = 1 + kurtosis / (2 * dof)
        probability = float(scipy.stats.chi2.sf(chi2 / scale, dof / scale))
        return cls(name, kind, int(bands.edges[0]), bands.lmax, float(chi2), dof, probability)
