"""The signal and the noise of a channel once its splits are combined, which is what its weights are tuned to."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...content import value_key
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...model.survey import Survey
from ...quadratic.splits import split_coefficients
from ...sphere.pixels.grids import PixelGrid
from ...sphere.pixels.pixel_map import PixelMap
from ...sphere.pixels.values import is_uneven, sample
from .compensation import Leakage
from .pure import ELeakage

_LEAST_REGULARISER = 0.01  # the least epsilon_f that is chosen, so that no pixel's weight is unbounded
_FAR_FROM_EQUAL = 0.2  # below this epsilon_f, a weight may differ enough from equal weights for a middle one to pay
_LEAST_BEAM_SQUARED = 1e-30  # keeps a spectrum finite where it is divided by a beam that has fallen to zero


def typical_variance(variances: Array) -> float:
    """Return sigma_p^2, the variance at the mean hit count, from some pixels' variances. It is 0 if they all are."""
    if not variances.any():
        return 0.0
    return float(1 / np.mean(1 / variances[variances > 0], dtype=float))


class ChannelNoise:
    """One field of a channel, as its splits combine at the last multipole. A split that adds little has little say.

    Parameters
    ----------
    splits
        The channel's maps.
    field
        The field's position in each map.
    fiducial
        The sky.
    lmax
        The channel's last multipole.
    auto_spectra
        Whether a split's product with itself is used even when there are other products.
    grid : optional
        The grid of one of the splits. The default is that of the split that counts most.

    Attributes
    ----------
    best : int
        The position in `splits` of the split that counts most.
    grid
        The pixels of `variance`.
    variance : float or (npix,) array
        The mean of the splits' variances in each pixel, weighted by the squares of their shares in the spectrum.
        Uneven coloured noise counts as the white noise that is as strong at `lmax`.
    """

    def __init__(
        self,
        splits: Survey,
        field: int,
        fiducial: SkyModel,
        lmax: int,
        auto_spectra: bool,
        grid: PixelGrid | None = None,
    ) -> None:
        self._splits = splits
        self._field = field
        self._fiducial = fiducial
        self._lmax = lmax
        self._auto_spectra = auto_spectra
        self._shares = _split_shares(splits, field, fiducial, lmax, auto_spectra)
        self.best = int(np.argmax(self._shares))
        self.grid = splits[self.best].grid if grid is None else grid

        variances = [_variance_on(self.grid, split, field, lmax) for split in splits]
        self.variance: Array | float = variances[0]
        if len({value_key(variance) for variance in variances}) > 1:
            self.variance = sum(share * variance for share, variance in zip(self._shares, variances, strict=True))

    def on(self, grid: PixelGrid) -> "ChannelNoise":
        """Return the same noise in the pixels of another of the channel's maps."""
        if grid == self.grid:
            return self
        return ChannelNoise(self._splits, self._field, self._fiducial, self._lmax, self._auto_spectra, grid)

    def leakage(self, span: tuple[int, int], even: bool = False) -> Leakage:
        """Return the leakage of the splits' average into a range of multipoles.

        With `even`, every pixel has the typical noise. Nothing leaks into a range that the channel does not measure.
        """
        measured_span = self._measured_part(span)
        if measured_span is None:
            return Leakage(floor=1.0, noise=0.0, variance=0.0, excess=np.zeros(1))
        variance = self._typical_variance if even else self.variance
        return Leakage.of(self._power, variance, self._typical_variance, self._noise_area, measured_span)

    def e_leakage(
        self, span: tuple[int, int], signal_lmax: int, even: bool = False, is_purified: bool = True
    ) -> ELeakage:
        """Do as `leakage` does, for the E up to `signal_lmax` that leaks into B, which may be purified."""
        measured_span = self._measured_part(span)
        if measured_span is None:
            return ELeakage(level=1.0, sizes=np.ones(3), kernel=np.zeros((3, 5, 5)))
        power = self._power[: signal_lmax + 1]
        variance = self._typical_variance if even else self.variance
        return ELeakage.of(power, variance, self._typical_variance, self._noise_area, measured_span, is_purified)

    def b_level(self, span: tuple[int, int]) -> float:
        """Return the power of B and the noise in the middle of a range of multipoles, over the beam squared."""
        ell = min(sum(span) // 2, self._pixel_lmax)
        power = self._power[ell, -1] + self._typical_variance * self._noise_area
        beam = self._splits[self.best].fields[self._field].transfer[ell]
        return float(power / max(beam**2, _LEAST_BEAM_SQUARED))

    def regularisers(self) -> list[float]:
        """List the values of epsilon_f for which an inverse-variance weight is worth having.

        The best epsilon_f at a multipole is the ratio of signal to noise there. So the first value is the least such
        ratio. A second value of 1 lies between that weight and equal weights, and pays only if those are far apart.
        """
        if isinstance(self.variance, float) or self._typical_variance == 0:
            return []
        least_signal = self._mean_signal(self._lmax)[2:].min()
        epsilon = max(float(least_signal / (self._typical_variance * self.grid.area)), _LEAST_REGULARISER)
        weights = 1 / (sample(self.variance, self._mask) / self._typical_variance + epsilon)
        if not is_uneven(weights):
            return []
        if epsilon < _FAR_FROM_EQUAL and np.std(weights) > np.mean(weights):
            return [epsilon, 1.0]
        return [epsilon]

    @property
    def _mask(self) -> Array:
        """The mask of the split that counts most among those on `grid`."""
        numbers = [number for number, split in enumerate(self._splits) if split.grid == self.grid]
        best_number = max(numbers, key=lambda number: self._shares[number])
        return self._splits[best_number].masks[self._field]

    @cached_property
    def _typical_variance(self) -> float:
        if isinstance(self.variance, float):
            return self.variance
        return typical_variance(sample(self.variance, self._mask))

    @property
    def _averaging_factor(self) -> float:
        """The noise power of the splits' average over that of one split. For n equal splits it is 1 / n."""
        return float(np.sum(np.square(self._shares)))

    @property
    def _noise_area(self) -> float:
        """The factor from `variance` to the noise spectrum of the splits' average, in steradians."""
        return self.grid.area * self._averaging_factor

    @property
    def _pixel_lmax(self) -> int:
        """The last multipole that the pixels of every split hold."""
        return 3 * self._splits.min_nside - 1

    def _mean_signal(self, lmax: int) -> Array:
        """Average b_l^2 C_l over the splits, as (lmax + 1, rows of the field)."""
        _, rows = self._splits.stokes.spins[self._field]
        signals = [self._fiducial.signal_level(split, lmax)[:, rows] for split in self._splits]
        return np.tensordot(self._shares, signals, axes=1)

    @cached_property
    def _power(self) -> Array:
        """The spectrum of all that is isotropic in the splits' average, (signal_lmax + 1, rows of the field)."""
        lmax = self._splits.signal_lmax
        even_noises = [split.noise.even_spectrum(self._field, lmax) for split in self._splits]
        even_noise = self._averaging_factor * np.tensordot(self._shares, even_noises, axes=1)
        return np.asarray(self._mean_signal(lmax) + even_noise)

    def _measured_part(self, span: tuple[int, int]) -> tuple[int, int] | None:
        """Cut a range of multipoles at the channel's lmax if its pixels cannot hold it all. None is an empty range."""
        first, last = span
        if last <= self._pixel_lmax:
            return span
        if first <= self._lmax:
            return first, self._lmax
        return None


Noises = list[list[ChannelNoise]]  # for each channel, and each of its fields


def _split_shares(splits: Survey, field: int, fiducial: SkyModel, lmax: int, auto_spectra: bool) -> list[float]:
    """Return how much each split's noise counts in a field's spectrum at `lmax`. The shares sum to 1."""
    numbers = tuple(range(len(splits)))
    _, rows = splits.stokes.spins[field]
    letter = splits.stokes.harmonics[rows.start]
    masks = [split.masks for split in splits]
    coefficients = split_coefficients(
        splits.maps, masks, fiducial, (numbers, numbers), letter + letter, lmax=lmax, auto_spectra=auto_spectra
    )
    squares = coefficients[lmax].sum(axis=1) ** 2
    return list((squares / squares.sum()).tolist())


def _variance_on(grid: PixelGrid, observed: ObservedMap, field: int, ell: int) -> Array | float:
    """Return the variance that a map's noise would have in the pixels of any grid. Off its own grid it has its mean."""
    variance = observed.noise.uneven_variance(field, ell)
    if grid == observed.grid:
        return variance
    if isinstance(variance, np.ndarray):
        mean = sample(variance, observed.masks[field]).mean()
        variance = PixelMap(observed.grid, variance - mean).on(grid) + mean
    return variance * (observed.grid.area / grid.area)
