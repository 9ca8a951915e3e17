"""How far in l the removal of the monopole, dipole and templates must be followed in the mean pseudo-spectra.

The work costs many transforms. So the response to each range of the sky's multipoles is found over a short range of l.
Only its sum over the fiducial is followed further, until the estimated error is small enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array, resized, safe_ratio
from ..filters.weighted import WeightedTransform
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..quadratic.component import CoupledPower
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.products import PixelProducts
from .projected_power import Projection, continuation, isotropic_change, mode_spectrum

FIRST_LMAX = 256  # the first range that is tried; each further one is twice as long
_LEAST_SAVING = 1.5  # a short range is tried only if the analysis goes at least this many times as far
_SAFETY = 2  # on the allowed bias, since the estimate of the error is itself an extrapolation
_CHECK_FROM = 0.75  # a continuation is checked against a second one that starts at this fraction of the range


class Projections(NamedTuple):
    """One map's projection over the short range, and over the range that its mean needs. They may be one object."""

    short: Projection
    long: Projection


class _FiducialSpectra(NamedTuple):
    """The fiducial's spectra in one map."""

    signal: Array  # b_l C_l b_l, (signal_lmax + 1, nrows, nrows)
    pseudo: Array  # the mean pseudo-spectrum of each row, with the noise, (lmax + 1, nrows)


def projection_lmax(survey: Survey, lmax: int, signal_lmax: int) -> int:
    """Return the highest multipole of the sky whose response the projection may change, in an analysis to `lmax`."""
    if survey.has_templates or lmax <= 2 * FIRST_LMAX:
        return signal_lmax
    return lmax


def choose_projections(
    transforms: Sequence[WeightedTransform],
    survey: Survey,
    fiducial: SkyModel,
    coupled_power: CoupledPower,
    signal_lmax: int,
    most_bias: float,
    products: PixelProducts,
) -> list[Projections]:
    """Find the least ranges that serve all the maps, given each map's transform.

    What the ranges leave out may move a fitted parameter by `most_bias` standard deviations. Templates can have power
    at any multipole, so they are always followed in full. Maps with one transform get equal results.
    """
    allowed_error = most_bias / _SAFETY
    full_lmax = transforms[0].lmax
    spectra = {}
    for number, transform in enumerate(transforms):
        if transform not in spectra:
            signal = fiducial.seen(survey[number], survey[number], signal_lmax)
            spectra[transform] = _FiducialSpectra(signal, _pseudo_spectra(transform, number, coupled_power, products))

    def projections_to(lmax: int) -> dict[WeightedTransform, Projection]:
        return {transform: Projection.of(transform, lmax, signal_lmax, products) for transform in spectra}

    def is_enough(projection: Projection) -> bool:
        transform = projection.transform
        return not transform.n_lowest_modes or _error(projection, spectra[transform], products) < allowed_error

    lmax = FIRST_LMAX
    if survey.has_templates or full_lmax < _LEAST_SAVING * FIRST_LMAX:
        lmax = full_lmax
    short = projections_to(lmax)
    long = short
    while lmax < full_lmax and not all(map(is_enough, long.values())):
        lmax *= 2
        long = projections_to(lmax)
    return [Projections(short[transform], long[transform]) for transform in transforms]


def _pseudo_spectra(
    transform: WeightedTransform, map_number: int, coupled_power: CoupledPower, products: PixelProducts
) -> Array:
    """Return the mean pseudo-spectrum of each row of one map, with its noise, as (lmax + 1, nrows)."""
    mean_squared_weights = np.empty(len(transform.stokes))
    for weight, (_, rows) in zip(transform.weight_maps, transform.stokes.spins, strict=True):
        mean_squared_weights[rows] = products.mean([weight, weight])
    coupled_signal = coupled_power.signal[map_number, map_number].diagonal(axis1=1, axis2=2)
    return np.asarray(coupled_signal * mean_squared_weights + coupled_power.pseudo_noise[map_number])


def _effective_sky_fraction(weight: PixelMap, products: PixelProducts) -> float:
    """Return <w^2>^2 / <w^4>, the share of the sky's modes that a weight keeps."""
    return products.mean([weight] * 2) ** 2 / products.mean([weight] * 4)


def _large_scale_scatter(
    projection: Projection, signal: Array, change: Array, sky_fraction: float, products: PixelProducts
) -> Array:
    """Estimate how much the power that the large scales leak scatters as a whole, at each l: (lmax + 1,).

    A smooth field of the variance V leaks V W_l through a weight whose spectrum is W_l. The scatter is at least the
    cosmic variance of V. `signal` is the large scales' spectrum, and `change` is what the removal does to their leak.
    """
    weight = projection.transform.weight_maps[0]
    mode_counts = 2 * np.arange(len(signal)) + 1
    variance = mode_counts @ signal / (4 * np.pi)
    variance_error = np.sqrt(2 * mode_counts @ signal**2 / sky_fraction) / (4 * np.pi)
    leak = variance * products.spectrum([weight], [weight], len(change) - 1) + change
    return np.asarray(leak.clip(0) * safe_ratio(variance_error, variance))


def _error(projection: Projection, spectra: _FiducialSpectra, products: PixelProducts) -> float:
    """Estimate the most that a projection's limits in TT may move any parameter, in standard deviations.

    That is sqrt(chi^2) of the error in the pseudo-spectrum, which has two parts. One is the power that the removed
    modes take from the sky above `source_lmax`. The other is the difference between two continuations. It has the
    shape of a leak, and so counts for less where the leak itself scatters by many standard deviations.
    """
    transform = projection.transform
    weight = transform.weight_maps[0]
    ell = np.arange(transform.lmax + 1)
    sky_fraction = _effective_sky_fraction(weight, products)

    def in_sigma(power: Array, lmin: int) -> float:
        relative_power = safe_ratio(power, spectra.pseudo[:, 0]) * (ell >= lmin)
        return float(np.sqrt(relative_power**2 @ (ell + 0.5) * sky_fraction))

    shape = mode_spectrum(transform, transform)
    lost_power = shape * resized(spectra.signal[:, 0, 0], len(ell)) * products.mean([weight])

    large_scales = spectra.signal[: projection.source_lmax + 1]
    change = isotropic_change(projection, projection, large_scales)[0, 0]
    difference = change - continuation(change, shape, int(_CHECK_FROM * projection.lmax))
    scatter = _large_scale_scatter(projection, large_scales[:, 0, 0], change, sky_fraction, products)
    continued_from = projection.lmax + 1
    continuation_error = in_sigma(difference, continued_from) / np.hypot(1, in_sigma(scatter, continued_from))
    return in_sigma(lost_power, projection.source_lmax + 1) + float(continuation_error)
