"""How far in l the removal of the monopole, dipole and templates must be followed in the mean pseudo-spectra.

The work costs many transforms, so they take the least range of multipoles whose estimated error is small enough.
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
    """Each map's projection for TT and for the noise, and for the spectra that have E or B, which may stop sooner."""

    temperature: list[Projection]
    polarisation: list[Projection]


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
) -> Projections:
    """Find the least ranges that serve all the maps, given each map's transform.

    What the ranges leave out may move a fitted parameter by `most_bias` standard deviations. Templates can have power
    at any multipole, so they are always followed in full. Maps with one transform get one `Projection`.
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

    def serves_temperature(projection: Projection) -> bool:
        transform = projection.transform
        return (
            not transform.n_lowest_modes or _temperature_error(projection, spectra[transform], products) < allowed_error
        )

    lmax = FIRST_LMAX
    if survey.has_templates or full_lmax < _LEAST_SAVING * FIRST_LMAX:
        lmax = full_lmax
    shortest = projections_to(lmax)
    temperature = shortest
    while lmax < full_lmax and not all(map(serves_temperature, temperature.values())):
        lmax *= 2
        temperature = projections_to(lmax)

    # The check of the shortest range needs T and E in every map.
    polarisation = temperature
    if temperature is not shortest and all(transform.stokes.name == "TQU" for transform in transforms):
        errors = (
            _polarised_error(shortest[transform], temperature[transform], spectra[transform], products)
            for transform in spectra
        )
        if all(error < allowed_error for error in errors):
            polarisation = shortest
    return Projections(
        temperature=[temperature[transform] for transform in transforms],
        polarisation=[polarisation[transform] for transform in transforms],
    )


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


def _temperature_error(projection: Projection, spectra: _FiducialSpectra, products: PixelProducts) -> float:
    """Estimate the most that a projection's limits in TT may move any parameter, in standard deviations.

    That is sqrt(chi^2) of the error in the pseudo-spectrum, which has two parts. One is the difference between two
    continuations. The other is the power that the removed modes take from the sky above `source_lmax`.
    """
    transform = projection.transform
    weight = transform.weight_maps[0]
    ell = np.arange(transform.lmax + 1)
    shape = mode_spectrum(transform, transform)

    change = isotropic_change(projection, projection, spectra.signal[: projection.source_lmax + 1])[0, 0]
    earlier_continuation = continuation(change, shape, int(_CHECK_FROM * projection.lmax))
    error = np.where(ell > projection.lmax, change - earlier_continuation, 0)

    lost_power = shape * resized(spectra.signal[:, 0, 0], len(ell)) * products.mean([weight])
    error += np.where(ell > projection.source_lmax, lost_power, 0)

    mode_counts = (2 * ell + 1) * _effective_sky_fraction(weight, products)
    chi2 = safe_ratio(error, spectra.pseudo[:, 0]) ** 2 @ mode_counts / 2
    return float(np.sqrt(chi2))


def _polarised_error(short: Projection, long: Projection, spectra: _FiducialSpectra, products: PixelProducts) -> float:
    """Estimate the most that TE and TB may move a parameter, in standard deviations, if `short` stands in for `long`.

    As the worst case, T and E are taken to be fully correlated.
    """
    largest_te = np.sqrt(spectra.signal[:, 0, 0] * spectra.signal[:, 1, 1])
    source = np.zeros_like(spectra.signal)
    source[:, 0, 1] = largest_te
    source[:, 1, 0] = largest_te
    short_change = isotropic_change(short, short, source[: short.source_lmax + 1])
    long_change = isotropic_change(long, long, source[: long.source_lmax + 1])

    # These have one column for TE and one for TB.
    error = (short_change - long_change)[0, 1:].T
    variance_per_mode = spectra.pseudo[:, :1] * spectra.pseudo[:, 1:]
    sky_fraction = _effective_sky_fraction(long.transform.weight_maps[0], products)
    mode_counts = (2 * np.arange(len(error)) + 1) * sky_fraction
    chi2 = safe_ratio(error**2, variance_per_mode).sum(axis=1) @ mode_counts
    return float(np.sqrt(chi2))
