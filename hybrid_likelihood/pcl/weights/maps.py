"""From the choice of a pseudo-C_l weight to its maps, for each field of each observed map."""

from dataclasses import replace
from functools import cache

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...model.analysis import WeightChoice
from ...model.survey import Survey
from ...parallel.runtime import track
from ...reuse import reused
from ...sphere.pixels.apodise import apodise
from ...sphere.pixels.pixel_map import PixelMap
from ...sphere.pixels.values import DistinctMaps, sample, sample_step
from ...subnormals import flush_to_zero
from .channel_noise import Noises, typical_variance
from .compensation import compensated_weight
from .pure import derivatives

_SAME_WEIGHT = 1e-5  # weights that agree to this share in every pixel differ only by rounding, and become one array


def weight_name(choice: WeightChoice) -> str:
    """Return the name of a weight's component, such as "apodised_2" or "compensated_250_500"."""
    if choice.name:
        return choice.name
    name: str = choice.kind
    if choice.kind in ("compensated", "pure_b"):
        name += f"_{choice.span[0]}_{choice.span[1]}"
    elif choice.kind in ("apodised", "inverse_variance") and not choice.by_channel:
        name += f"_{choice.value:g}"
    if choice.purify and choice.kind != "pure_b":
        name += "_purified"
    return name


def inverse_variance(variance: Array | float, mask: Array, epsilon: float) -> Array:
    """Compute a regularised inverse-variance weight (Efstathiou 2004, equation 60), times a mask.

        w_i = mask_i sigma_p^2 / (sigma_i^2 + epsilon_f sigma_p^2),

    where sigma_p^2 is the variance at the mean hit count. An epsilon_f of 1 gives WMAP's weight, equation 58.

    Parameters
    ----------
    variance : float or (npix,) array
        sigma_i^2, the variance of the noise in each pixel.
    mask : (npix,) float32 array
    epsilon
        epsilon_f. The weight is best where the ratio of signal to noise has this value.

    Returns
    -------
    (npix,) float32 array
        The weight. If the noise is even or absent, it is `mask` itself.
    """
    if isinstance(variance, float):
        return mask
    typical = typical_variance(sample(variance, mask))
    if typical == 0:
        return mask
    denominator = variance.astype(np.float32) / np.float32(typical) + np.float32(epsilon)
    if epsilon == 0:
        n_noiseless = np.count_nonzero((denominator == 0) & (mask > 0))
        if n_noiseless:
            raise InputError(
                f"weights: inverse_variance is 0, but {n_noiseless} pixels outside the mask have no noise and would "
                "get infinite weight. Give it a positive value, such as 0.5."
            )
    return np.divide(mask, denominator, out=denominator, where=denominator > 0)


def with_maps(choice: WeightChoice, survey: Survey, noises: Noises, tolerance: float, signal_lmax: int) -> WeightChoice:
    """Return a choice of weight with its maps, `made` and `spin_weights`, filled in.

    Parameters
    ----------
    choice
        The weight. If its maps are made already, it is returned as it is.
    survey
        The observed maps.
    noises
        The noise of each field of each channel, to which the weights are tuned.
    tolerance
        The share by which the errors of a compensated or pure_b weight may exceed the least.
    signal_lmax
        The highest multipole of the E that a pure_b weight keeps out of B.
    """
    if choice.made:
        return choice
    if choice.kind == "pure_b":
        return _with_pure_b_maps(choice, survey, noises, tolerance, signal_lmax)
    choice = replace(choice, made=tuple(weight_maps(choice, survey, noises, tolerance)))
    if choice.purify:
        return _with_derivatives(choice, survey)
    return choice


def weight_maps(choice: WeightChoice, survey: Survey, noises: Noises, tolerance: float) -> list[tuple[Array, ...]]:
    """Make each map's scalar weight for each of its fields, (npix,) float32, for any kind of weight but pure_b.

    A weight depends only on the mask and the channel, so a channel's splits under one mask share it. Equal weights are
    one array.
    """
    distinct_weights = DistinctMaps()

    def finished(weight: Array) -> Array:
        weight = distinct_weights.add(_without_faint_tail(weight), _SAME_WEIGHT)
        if not weight.any():
            raise InputError(f"weights: '{weight_name(choice)}' is zero everywhere outside the mask. Remove it.")
        return weight

    @cache
    def apodised(mask: PixelMap, radius_deg: float) -> Array:
        description = f"{mask.key} apodised by {radius_deg!r} degrees"
        return finished(reused(description, mask.grid.npix, lambda: apodise(mask.values, radius_deg, mask.grid)))

    @cache
    def tuned_to_channel(mask: PixelMap, channel: int, field: int) -> Array:
        if choice.kind == "compensated":
            leakage = noises[channel][field].on(mask.grid).leakage(choice.span)
            return finished(compensated_weight(mask.values, mask.grid, leakage, tolerance))
        epsilon = _regulariser(choice, channel)
        if epsilon is None:
            return finished(mask.values)
        variance = noises[channel][field].on(mask.grid).variance
        return finished(inverse_variance(variance, mask.values, epsilon))

    def weight_of(map_number: int, field: int) -> Array:
        channel = survey[map_number].channel
        mask = survey[map_number].footprint[field]
        if choice.kind == "map":
            return finished(mask.values * choice.maps[map_number][field])
        if choice.kind == "apodised":
            channel_radius = choice.by_channel[channel] if choice.by_channel else None
            return apodised(mask, channel_radius or choice.value)
        return tuned_to_channel(mask, channel, field)

    weights = []
    for map_number, observed in enumerate(survey):
        weights.append(tuple(weight_of(map_number, field) for field in range(len(observed.fields))))
    return weights


def _regulariser(choice: WeightChoice, channel: int) -> float | None:
    """Return a channel's epsilon_f for `inverse_variance`, or None if it has equal weights."""
    if choice.kind == "equal":
        return None
    if choice.by_channel:
        return choice.by_channel[channel]
    return 1.0 if choice.kind == "wmap" else choice.value


def _without_faint_tail(weight: Array) -> Array:
    """Return the weight itself, or a copy that is zero where a taper is so faint that its square would be subnormal."""
    some_pixels = weight[:: sample_step(weight.size)]
    if np.array_equal(flush_to_zero(some_pixels, np.float32), some_pixels):
        return weight
    return flush_to_zero(weight, np.float32)


def _with_derivatives(choice: WeightChoice, survey: Survey) -> WeightChoice:
    """Purify a choice whose scalar weights are made, by adding their derivatives for each map that has Q and U."""

    @cache
    def derivatives_of(weight: PixelMap) -> Array:
        return derivatives(weight.values, weight.grid)

    spin_weights = []
    for observed, weights in zip(survey, choice.made, strict=True):
        is_polarised = "U" in observed.stokes.name
        spin_weights.append(derivatives_of(PixelMap(observed.grid, weights[-1])) if is_polarised else None)
    return replace(choice, spin_weights=tuple(spin_weights))


def _with_pure_b_maps(
    choice: WeightChoice, survey: Survey, noises: Noises, tolerance: float, signal_lmax: int
) -> WeightChoice:
    """Make the weights that are best for B in the choice's range of multipoles.

    Maps with one mask share the weights of the deepest channel among them, so that they all see the same foregrounds.
    T takes the W_0 of its map's Q and U if it has the same mask, and is otherwise weighted by its own mask.
    """
    polarised_maps = [observed for observed in survey if "U" in observed.stokes.name]
    distinct_masks = list(dict.fromkeys(observed.footprint[-1] for observed in polarised_maps))
    best_weights = {}
    for mask in track(distinct_masks, "Weights for pure B"):
        candidates = [noises[observed.channel][-1] for observed in polarised_maps if observed.footprint[-1] == mask]
        deepest = min(candidates, key=lambda noise: noise.b_level(choice.span))
        leakage = deepest.on(mask.grid).e_leakage(choice.span, signal_lmax)
        best_weights[mask] = leakage.best_weights(mask.values, mask.grid, tolerance)

    scalar_weights = []
    spin_weights: list[Array | None] = []
    for observed in survey:
        if observed in polarised_maps:
            qu_mask = observed.footprint[-1]
            scalar_weight, spin_weight = best_weights[qu_mask]
            scalar_weights.append(
                tuple(scalar_weight if mask == qu_mask else mask.values for mask in observed.footprint)
            )
            spin_weights.append(spin_weight)
        else:
            scalar_weights.append(observed.masks)
            spin_weights.append(None)
    return replace(choice, made=tuple(scalar_weights), spin_weights=tuple(spin_weights))
