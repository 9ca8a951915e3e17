"""Whether the redshift bins of one footprint are to share an estimator.

Unlike the channels of the CMB, bins are not copies of one sky. A shared weight costs a bin whose noise has another
level or pattern. It gains where the bins overlap, since their sample variance then cancels in their ratios.

Both effects are measured here in the limit in which the noise varies slowly over the sky. Each place x then has its own
matrix P(x) of signal plus noise between the bins. A bin with the weight w_a(x) gives the spectra the covariance

    V^(ab,cd) = <w_a w_b w_c w_d (P_ac P_bd + P_ad P_bc)> / (<w_a w_b> <w_c w_d>),

where <> is a mean over the footprint. A bin's own best weight is 1 / P_aa(x).
"""

import numpy as np

from ...arrays import Array
from ...bandpowers.knox import wick
from .footprint import SharedFootprint
from .stand_in import noise_pattern

_PLACES = 500  # on the sky. The means over them are good to a few per cent of the small differences that are compared.
_MULTIPOLES = 6  # spread evenly in ln l


def _local_power(footprint: SharedFootprint, ell: int) -> Array:
    """P(x) in the maps' first row of a_lm, (nplaces, nbins, nbins)."""
    kept_pixels = np.flatnonzero(footprint.maps[0].masks[0])
    places = kept_pixels[np.linspace(0, len(kept_pixels) - 1, _PLACES).astype(int)]
    power = np.tile(footprint.power[ell, 0], (_PLACES, 1, 1))
    for position, factors in enumerate(footprint.coaddition**2):
        pattern = noise_pattern(footprint.maps, 0, factors, ell)
        if pattern is not None and pattern[places].all():
            relative_noise = pattern[places] * np.mean(1 / pattern[places])  # 1 at the mean hit count
            power[:, position, position] += footprint.noise[ell, 0, position] * (relative_noise - 1)
    return power


def _log_error(power: Array, weights: Array) -> float:
    """The mean of ln sigma over all independent combinations of the spectra, for weights (nplaces, nbins)."""
    a, b = np.triu_indices(weights.shape[1])
    products = weights[:, a] * weights[:, b]
    products /= products.mean(axis=0)
    covariance = np.einsum("xs,xst,xt->st", products, wick(power, power, a, b), products) / len(power)
    return float(np.linalg.slogdet(covariance).logabsdet / (2 * len(a)))


def sharing_gains(footprint: SharedFootprint) -> Array:
    """For each bin, the typical fraction by which errors fall if all bins take its weight. A loss is negative."""
    nbins = len(footprint.channels)
    gains = []
    for ell in np.geomspace(2, footprint.lmax, _MULTIPOLES).round().astype(int):
        power = _local_power(footprint, ell)
        own_weights = 1 / power.diagonal(0, 1, 2)
        shared_errors = [_log_error(power, own_weights[:, [position] * nbins]) for position in range(nbins)]
        gains.append(_log_error(power, own_weights) - np.array(shared_errors))
    return np.asarray(np.mean(gains, axis=0))


def typical_bin(footprint: SharedFootprint, tolerance: float) -> int | None:
    """The position of the bin whose estimator all are to share, or None if sharing gains less than the tolerance."""
    gains = sharing_gains(footprint)
    return int(gains.argmax()) if gains.max() > tolerance else None
