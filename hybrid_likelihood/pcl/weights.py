"""The PCL weight maps, and the automatic choice of a set of them."""

from dataclasses import replace
from functools import cached_property
from itertools import zip_longest

import numpy as np

from ..arrays import Array
from ..content import value_key
from ..errors import InputError
from ..model.analysis import WeightChoice
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..parallel.runtime import track
from ..quadratic.splits import split_coefficients
from ..sphere.pixels.apodise import apodise
from ..sphere.pixels.grids import PixelGrid
from ..sphere.pixels.pixel_map import PixelMap
from ..sphere.pixels.values import Distinct, is_uneven, sample, sample_step
from ..subnormals import flushed
from .compensation import Leakage, compensated
from .pure_weights import ELeakage, derivatives


def weight_name(choice: WeightChoice) -> str:
    """The name of a weight's component."""
    if choice.kind in ("compensated", "pure_b"):
        name = "{}_{}_{}".format(choice.kind, *choice.span)
    elif choice.kind in ("apodised", "inverse_variance") and not choice.by_channel:
        name = f"{choice.kind}_{choice.value:g}"
    else:
        name = choice.kind
    return choice.name or name + "_purified" * (choice.purify and choice.kind != "pure_b")


def _typical(variances: Array) -> float:
    """sigma_p^2, the variance at the mean hit count."""
    return float(1 / np.mean(1 / variances[variances > 0], dtype=float)) if variances.any() else 0.0


def inverse_variance(variance: Array | float, mask: Array, epsilon: float) -> Array:
    """w = sigma_p^2 / (sigma_i^2 + epsilon_f sigma_p^2), equation 60, times the mask.

    epsilon_f = 1 gives WMAP's weight, equation 58.
    """
    if isinstance(variance, float) or not (typical := _typical(sample(variance, mask))):
        return mask
    total = variance.astype(np.float32) / np.float32(typical) + np.float32(epsilon)
    if not epsilon and (count := np.count_nonzero((total == 0) & (mask > 0))):
        raise InputError(
            f"weights: inverse_variance is 0, but {count} pixels outside the mask have no noise and would get "
            "infinite weight. Give it a positive value, such as 0.5."
        )
    return np.divide(mask, total, out=total, where=total > 0)


def _variance_on(grid: PixelGrid, observed: ObservedMap, field: int, ell: int) -> Array | float:
    """The variance that a map's noise would have in the pixels of any grid. Off its own grid it has the mean."""
    variance = observed.noise.uneven_variance(field, ell)
    if grid == observed.grid:
        return variance
    if isinstance(variance, np.ndarray):
        mean = sample(variance, observed.masks[field]).mean()
        variance = PixelMap(observed.grid, variance - mean).on(grid) + mean
    return variance * (observed.grid.area / grid.area)


class ChannelNoise:
    """One field of a channel as its splits combine at `lmax`, so that a map which adds little has little say."""

    def __init__(
        self,
        splits: Survey,
        field: int,
        fiducial: SkyModel,
        lmax: int,
        auto_spectra: bool,
        grid: PixelGrid | None = None,
    ) -> None:
        numbers, rows = tuple(range(len(splits))), splits.stokes.spins[field][1]
        kind, masks = 2 * splits.stokes.harmonics[rows.start], [one.masks for one in splits]
        pairs = split_coefficients(
            splits.maps, masks, fiducial, (numbers, numbers), kind, lmax=lmax, auto_spectra=auto_spectra
        )
        squares = pairs[lmax].sum(axis=1) ** 2
        shares = (squares / squares.sum()).tolist()
        self.best = int(np.argmax(shares))  # the split that counts most
        self.grid = splits[self.best].grid if grid is None else grid  # that of `variance`
        self._lmax, self._capacity = lmax, 3 * splits.min_nside - 1
        self._arguments = splits, field, fiducial, lmax, auto_spectra
        variances = [_variance_on(self.grid, one, field, lmax) for one in splits]
        alike = len({value_key(v) for v in variances}) == 1
        self.variance: Array | float = (
            variances[0] if alike else sum(s * v for s, v in zip(shares, variances, strict=True))
        )
        self.signal = np.tensordot(shares, [fiducial.signal_level(one, lmax)[:, rows] for one in splits], 1)
        on_grid = [number for number, one in enumerate(splits) if one.grid == self.grid]
        self._mask, self._area = masks[max(on_grid, key=shares.__getitem__)][field], self.grid.area
        self._beam = splits[self.best].fields[field].transfer
        self._averaging, top = float(np.sum(np.square(shares))), splits.signal_lmax
        even = np.array([one.noise.even_spectrum(field, top) for one in splits])
        levels = np.array([fiducial.signal_level(one, top)[:, rows] for one in splits]) + self._averaging * even
        self._power = np.tensordot(shares, levels, 1)

    def on(self, grid: PixelGrid) -> "ChannelNoise":
        """The same noise in the pixels of another of the channel's maps."""
        return self if grid == self.grid else ChannelNoise(*self._arguments, grid)

    @cached_property
    def _usual(self) -> float:
        return self.variance if isinstance(self.variance, float) else _typical(sample(self.variance, self._mask))

    def _held(self, span: tuple[int, int]) -> tuple[int, int] | None:
        """A range of multipoles, cut to those wanted of the channel if its pixels end too soon. None if that is all."""
        if span[1] <= self._capacity:
            return span
        return (span[0], self._lmax) if span[0] <= self._lmax else None

    def leakage(self, span: tuple[int, int], even: bool = False) -> Leakage:
        """That of the splits' average, in a range of multipoles. With `even`, every pixel has the typical noise."""
        held = self._held(span)
        if held is None:
            return Leakage(floor=1.0, noise=0.0, variance=0.0, excess=np.zeros(1))
        return Leakage.of(
            self._power, self._usual if even else self.variance, self._usual, self._area * self._averaging, held
        )

    def b_level(self, span: tuple[int, int]) -> float:
        """The power of B and the noise in the middle of a range, over the beam squared."""
        ell = min(sum(span) // 2, self._capacity)
        return float(
            (self._power[ell, -1] + self._usual * self._area * self._averaging) / max(self._beam[ell] ** 2, 1e-30)
        )

    def e_leakage(self, span: tuple[int, int], signal_lmax: int) -> ELeakage:
        """The same for E into B."""
        held = self._held(span)
        if held is None:
            return ELeakage(level=1.0, sizes=np.ones(3), kernel=np.zeros((3, 5, 5)))
        return ELeakage.of(
            self._power[: signal_lmax + 1], self.variance, self._usual, self._area * self._averaging, held
        )

    def regularisers(self) -> list[float]:
        """Values of epsilon_f worth having. The best one at l is the signal-to-noise ratio there."""
        if isinstance(self.variance, float) or not (typical := _typical(values := sample(self.variance, self._mask))):
            return []
        ratio = max(float(self.signal[2:].min() / (typical * self._area)), 0.01)
        if not is_uneven(weights := 1 / (values / typical + ratio)):
            return []
        # Between this weight and equal ones, a middle one pays only if the two are far apart.
        return [ratio, 1.0] if ratio < 0.2 and np.std(weights) > np.mean(weights) else [ratio]


Noises = list[list[ChannelNoise]]  # for each channel and field


def _without_faint_tail(weight: Array) -> Array:
    """The weight itself, or a copy that is zero where a taper has fallen so far that its square would be subnormal."""
    pixels = weight[:: sample_step(weight.size)]
    if np.array_equal(flushed(pixels, np.float32), pixels):
        return weight
    return flushed(weight, np.float32)


def weight_maps(choice: WeightChoice, survey: Survey, noises: Noises, tolerance: float) -> list[tuple[Array, ...]]:
    """Each map's weight for each field, float32. Equal weights are one array."""

    def radius(channel: int) -> float:
        return (choice.by_channel and choice.by_channel[channel]) or choice.value

    def weight(number: int, field: int) -> Array:
        observed = survey[number]
        mask, grid, channel = observed.masks[field], observed.grid, observed.channel
        if choice.kind == "apodised":
            return apodise(mask, radius(channel), grid)
        if choice.kind == "compensated":
            return compensated(mask, grid, noises[channel][field].on(grid).leakage(choice.span), tolerance)
        if choice.kind == "map":
            return np.asarray(mask * choice.maps[number][field])
        epsilon = choice.by_channel[channel] if choice.by_channel else 1 if choice.kind == "wmap" else choice.value
        if choice.kind == "equal" or epsilon is None:
            return mask
        return inverse_variance(noises[channel][field].on(grid).variance, mask, epsilon)

    made: dict[tuple[object, ...], Array] = {}
    distinct, out = Distinct(), []
    for number, one in enumerate(survey):
        keys = [
            (m, radius(one.channel)) if choice.kind == "apodised" else (m, one.channel, f)
            for f, m in enumerate(one.footprint)
        ]
        for field, key in enumerate(keys):
            if key not in made:
                made[key] = distinct.add(_without_faint_tail(weight(number, field)), 1e-5)
                if not made[key].any():
                    raise InputError(
                        f"weights: '{weight_name(choice)}' is zero everywhere outside the mask. Remove it."
                    )
        out.append(tuple(made[key] for key in keys))
    return out


def with_maps(choice: WeightChoice, survey: Survey, noises: Noises, tolerance: float, signal_lmax: int) -> WeightChoice:
    """The choice with all its maps made.

    Maps with one mask share the pure_b weight of the deepest, so that they all see the same foregrounds. T takes its
    W_0 if it has the same mask, and else its own mask.
    """
    if choice.made:
        return choice
    polarised = [one for one in survey if "U" in one.stokes.name]
    if choice.kind != "pure_b":
        made = weight_maps(choice, survey, noises, tolerance)
        if not choice.purify:
            return replace(choice, made=tuple(made))
        lasts = [
            PixelMap(one.grid, own[-1]) if one in polarised else None for one, own in zip(survey, made, strict=True)
        ]
        spins = {w: derivatives(w.values, w.grid) for w in dict.fromkeys(lasts) if w is not None}
        return replace(choice, made=tuple(made), spin_weights=tuple(None if w is None else spins[w] for w in lasts))
    found = {}
    for mask in track(list(dict.fromkeys(one.footprint[-1] for one in polarised)), "Weights for pure B"):
        deepest = min(
            (one for one in polarised if one.footprint[-1] == mask),
            key=lambda one: noises[one.channel][-1].b_level(choice.span),
        )
        leakage = noises[deepest.channel][-1].on(mask.grid).e_leakage(choice.span, signal_lmax)
        found[mask] = leakage.best(mask.values, mask.grid, tolerance)
    both = [(one, found[one.footprint[-1]] if one in polarised else (one.masks[-1], None)) for one in survey]
    made = [
        tuple(best[0] if mask == one.footprint[-1] else mask.values for mask in one.footprint) for one, best in both
    ]
    return replace(choice, made=tuple(made), spin_weights=tuple(best[1] for _, best in both))


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _regularisers(fields: list[ChannelNoise]) -> list[float]:
    ratios = [ratio for field in fields for ratio in field.regularisers()]
    return sorted({_rounded(min(ratios), 1), *(r for r in ratios if r == 1)}) if ratios else []


def _apodisation_deg(splits: Survey, lmax: int) -> float:
    """The radius of a channel's default taper, which must span a few of its largest pixels."""
    pixel_deg = float(np.degrees(np.sqrt(max(grid.area for grid in splits.grids))))
    return _rounded(min(max(600 / lmax, 3 * pixel_deg), 15), 2)


def automatic_weights(survey: Survey, noises: Noises, lmax: int) -> tuple[WeightChoice, ...]:
    """Equal weights; apodised ones if a mask has an edge; inverse variance where uneven noise matters."""
    choices = [WeightChoice("equal")]
    if any(mask.grid.has_edge(mask.values) for mask in survey.distinct_masks):
        radii = tuple(_apodisation_deg(survey.of([channel]), lmax) for channel in range(len(noises)))
        is_one_radius = len(set(radii)) == 1
        choices.append(WeightChoice("apodised", radii[0], by_channel=() if is_one_radius else radii))
    for values in zip_longest(*map(_regularisers, noises)):
        same = len(set(values)) == 1
        choices.append(WeightChoice("inverse_variance", values[0] if same else 0.0, by_channel=() if same else values))
    return tuple(choices)
