"""How far the weights' spectra must go.

The coupling matrix is exact with the multipoles of the weights up to l + l'. The last of those cost most, and join only
the faintest signal to the last bands. Parseval's theorem gives all the power that a weight has above some multipole,
and so a bound on what is lost by stopping there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from ..sphere.pixels.values import sample_step

_TRIALS, _MULTIPOLES, _ANGLES = 32, 200, 256  # of the ranges that are tried, and of the sums that judge each
_QUADRATURE = 1e-5  # the share of a weight's power by which a sum over pixels may miss Parseval's theorem


@dataclass(frozen=True, eq=False)
class Truncation:
    """For the maps of one channel, with their spectra solved to `lmax`."""

    survey: Survey
    fiducial: SkyModel
    lmax: int
    signal_lmax: int

    def bias(self, last: int) -> float:
        """The most that any parameter moves, in standard deviations, for each unit of a weight's share of power lost.

        A multipole L of the weight brings to l the mean power on a circle of radius l about L. None that is lost
        brings more than the first, since the power is taken as the greatest from there on.
        """
        ell, angle = np.linspace(2, self.lmax, _MULTIPOLES), (np.arange(_ANGLES) + 0.5) * np.pi / _ANGLES
        source = np.abs(last - ell[:, None] * np.exp(1j * angle)).astype(int).clip(0, self.signal_lmax + 1)
        worst = 0.0
        for one in self.survey:
            power = self.fiducial.signal_level(one, self.signal_lmax) + one.noise_spectrum(self.signal_lmax)
            total = self.fiducial.signal_level(one, self.lmax) + one.noise_level(self.lmax) / len(self.survey)
            chi2 = 0.0
            for _, rows in one.stokes.spins:
                most = np.maximum.accumulate(np.r_[power[:, rows].max(axis=1), 0][::-1])[::-1]
                shares = most[source].mean(axis=1)[:, None] / total[ell.astype(int), rows].clip(1e-100)
                chi2 += float(np.sum((ell + 0.5) @ shares**2)) * self.lmax / _MULTIPOLES
            worst = max(worst, chi2**0.5)
        return worst

    def last(self, weights: Sequence[PixelMap], most_bias: float, products: PixelProducts) -> int:
        """Where some weights' spectra may end: at a guess, if it proves to be enough, and else where they are exact."""
        if (whole := self.lmax + self.signal_lmax) >= 3 * self.survey.min_nside:
            return whole  # so far up, the pixels give a weight more power than Parseval's
        roughness = max(_roughness(weight.values) / weight.grid.area**0.5 for weight in weights)
        trials = np.linspace(self.signal_lmax + 1, whole, _TRIALS).astype(int).tolist()
        guess = next((own for own in trials if (roughness / own + _QUADRATURE) * self.bias(own) < most_bias), whole)
        lost = max(lost_share(weight, guess, products) for weight in weights)
        return int(guess if (lost + _QUADRATURE) * self.bias(guess) < most_bias else whole)


def _roughness(weight: Array) -> float:
    """About L times the size of a pixel times `lost_share` above L, which is constant for sharp edges."""
    step = sample_step(weight.size)
    here, beside = (own[::step].astype(float) for own in (weight[:-1], weight[1:]))
    return float(np.sum((here - beside) ** 2) / (np.sum(here**2) or 1))


def lost_share(weight: PixelMap, last: int, products: PixelProducts) -> float:
    """The share of a weight's power that lies above a multipole."""
    products.truncate([weight], last)
    held = products.spectrum([weight], [weight], last) @ (2 * np.arange(last + 1) + 1) / (4 * np.pi)
    return max(1 - float(held) / products.mean([weight, weight]), 0.0)
