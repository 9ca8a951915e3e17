"""How far in L the weights' spectra must go.

The coupling matrix M(l, l') is exact with the multipoles of the weights up to l + l'. The last of those cost most, and
join only the faintest signal to the last bands. Parseval's theorem gives all the power that a weight has above some
multipole, and so a bound on what is lost by stopping there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...model.survey import Survey
from ...sphere.pixels.pixel_map import PixelMap
from ...sphere.pixels.products import PixelProducts
from ...sphere.pixels.values import sample_step

_N_TRIALS = 32  # the evenly spaced values of L at which the spectra may stop
# The bound on the bias is a smooth integral over l and over an angle, so these few points of each are enough.
_N_MULTIPOLES = 200
_N_ANGLES = 256
_QUADRATURE_ERROR = 1e-5  # the share of a weight's power by which a sum over pixels may miss Parseval's theorem
_LEAST_POWER = 1e-100  # stands in for a spectrum of zero, so that nothing divides by it


@dataclass(frozen=True, eq=False)
class Truncation:
    """Decides where the weights' spectra may stop, for the maps of one channel.

    Attributes
    ----------
    survey
        The channel's maps.
    fiducial
        The sky.
    lmax, signal_lmax
        The highest multipole of the pseudo-spectra, and that of the sky.
    """

    survey: Survey
    fiducial: SkyModel
    lmax: int
    signal_lmax: int

    def last(self, weights: Sequence[PixelMap], most_bias: float, products: PixelProducts) -> int:
        """Return the last multipole of some weights' spectra, such that no parameter moves by `most_bias` sigma.

        One guess is made from the weights' roughness, and is checked by transforming them that far. If it fails, the
        answer is lmax + signal_lmax, which is exact.
        """
        exact_lmax = self.lmax + self.signal_lmax
        if exact_lmax >= 3 * self.survey.min_nside:
            return exact_lmax  # so far up, the pixels give a weight more power than Parseval's theorem does

        def is_enough(weight_lmax: int, share: float) -> bool:
            return (share + _QUADRATURE_ERROR) * self.bias(weight_lmax) < most_bias

        roughness = max(_roughness(weight) for weight in weights)
        trials = np.linspace(self.signal_lmax + 1, exact_lmax, _N_TRIALS).astype(int).tolist()
        guess = next((trial for trial in trials if is_enough(trial, roughness / trial)), exact_lmax)
        largest_share = max(lost_share(weight, guess, products) for weight in weights)
        return int(guess) if is_enough(guess, largest_share) else exact_lmax

    def bias(self, weight_lmax: int) -> float:
        """Bound how far any parameter moves, in sigma, for each unit of a weight's `lost_share` above `weight_lmax`.

        On a flat sky, a multipole L of the weight brings to l the mean of the sky's power over the wave vectors L - l,
        for all directions of l. The sky's power at l' is taken as the greatest from l' on, so that no multipole that
        is lost brings more than the first. The bound is sqrt(chi^2) of that power, in the worst map.
        """
        ell = np.linspace(2, self.lmax, _N_MULTIPOLES)
        angles = (np.arange(_N_ANGLES) + 0.5) * np.pi / _N_ANGLES
        distances = np.abs(weight_lmax - np.outer(ell, np.exp(1j * angles)))
        source_ell = distances.astype(int).clip(max=self.signal_lmax + 1)
        return max(self._chi2(observed, ell, source_ell) for observed in self.survey) ** 0.5

    def _chi2(self, observed: ObservedMap, ell: Array, source_ell: Array) -> float:
        """Compute one map's chi^2 for `bias`, from some multipoles l, (n_ell,), and their l', (n_ell, n_angles)."""
        sky_power = self.fiducial.signal_level(observed, self.signal_lmax) + observed.noise.spectrum(self.signal_lmax)
        averaged_noise = observed.noise.level(self.lmax) / len(self.survey)
        total_power = self.fiducial.signal_level(observed, self.lmax) + averaged_noise
        chi2 = 0.0
        for _, rows in observed.stokes.spins:
            power = np.append(sky_power[:, rows].max(axis=1), 0)  # the sky has none above signal_lmax
            greatest_from_here_on = np.maximum.accumulate(power[::-1])[::-1]
            brought_power = greatest_from_here_on[source_ell].mean(axis=1)
            relative_error = brought_power[:, None] / total_power[ell.astype(int), rows].clip(min=_LEAST_POWER)
            chi2 += float(np.sum((ell + 0.5) @ relative_error**2)) * self.lmax / _N_MULTIPOLES
        return chi2


def _roughness(weight: PixelMap) -> float:
    """Estimate L times `lost_share` above L, which is constant for sharp edges, from the steps between pixels."""
    step = sample_step(weight.values.size)
    values = weight.values[:-1:step].astype(float)
    next_values = weight.values[1::step].astype(float)
    total_power = np.sum(values**2)
    if total_power == 0:
        total_power = 1.0
    pixel_size = weight.grid.area**0.5
    return float(np.sum((values - next_values) ** 2) / total_power / pixel_size)


def lost_share(weight: PixelMap, weight_lmax: int, products: PixelProducts) -> float:
    """Return the share of a weight's power that lies above a multipole, by Parseval's theorem.

    The cache `products` takes the weight's spectrum as zero above that multipole, until it is truncated again.
    """
    products.truncate([weight], weight_lmax)
    mode_counts = 2 * np.arange(weight_lmax + 1) + 1
    kept_power = products.spectrum([weight], [weight], weight_lmax) @ mode_counts / (4 * np.pi)
    return max(1 - float(kept_power) / products.mean([weight, weight]), 0.0)
