"""The channels of one footprint, and the combination of them that has the least variance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ...arrays import Array, safe_ratio
from ...bandpowers.shared.channel_beams import ChannelBeams
from ...model.analysis import Analysis
from ...model.field import ObservedMap
from ...model.sky import SkyModel
from ...model.survey import Survey

# This share is added to each channel's power, so that channels with no noise can be combined. It is far below the
# noise of any real channel, over its brightest foreground.
_RIDGE = 1e-13


def split_products(splits: Survey, lmax: int, auto_spectra: bool) -> Array:
    """Find the share c_ij of the spectrum of split i with split j in a channel's own spectrum, (nsplits, nsplits).

    The shares sum to 1, and are those of least variance where the noise dominates, at `lmax`. The sum over j is the
    weight of split i in the channel's spectra with all other channels. So the channel has the same noise in each of
    its pairs, and the product of that noise with a foreground cancels wherever the foreground does.
    """
    noises = np.array([split.noise.level(lmax)[-1].mean() for split in splits])
    beams = np.array([split.transfer(lmax)[-1].mean() for split in splits])
    has_all_levels = noises.all() and beams.all()
    weights = beams**2 / noises if has_all_levels else np.ones(len(splits))
    products = np.outer(weights, weights)
    if len(splits) > 1 and not auto_spectra:
        np.fill_diagonal(products, 0)
    return np.asarray(products / products.sum())


@dataclass(frozen=True, eq=False)
class SharedFootprint:
    """Several channels whose maps have the same pixels, masks, templates and processing.

    Arrays over multipoles run from l = 0 to the maps' `signal_lmax`. Their axis of rows is T, E and B.

    Attributes
    ----------
    channels
        The channels' numbers in the analysis.
    splits
        The maps of each channel.
    products
        The `split_products` of each channel.
    fiducial
        The sky of the whole analysis.
    lmax
        The last multipole that is wanted of any of the channels.
    """

    channels: tuple[int, ...]
    splits: tuple[Survey, ...]
    products: tuple[Array, ...]
    fiducial: SkyModel
    lmax: int

    @classmethod
    def of(cls, analysis: Analysis, channels: tuple[int, ...]) -> "SharedFootprint":
        splits = tuple(analysis.survey.of([channel]) for channel in channels)
        last_multipoles = [analysis.lmax_of(channel) for channel in channels]
        auto_spectra = analysis.options.auto_spectra
        products = [
            split_products(maps, lmax, auto_spectra) for maps, lmax in zip(splits, last_multipoles, strict=True)
        ]
        return cls(channels, splits, tuple(products), analysis.fiducial, max(last_multipoles))

    @property
    def maps(self) -> list[ObservedMap]:
        """All the maps, channel after channel."""
        return [observed for splits in self.splits for observed in splits]

    @property
    def signal_lmax(self) -> int:
        return max(observed.signal_lmax for observed in self.maps)

    @cached_property
    def coaddition(self) -> Array:
        """The weight of each of `maps` in each channel, (nchannels, nmaps)."""
        weights = np.concatenate([products.sum(axis=1) for products in self.products])
        is_of_channel = np.equal.outer(self.channels, [observed.channel for observed in self.maps])
        return np.asarray(is_of_channel * weights)

    @cached_property
    def map_beams(self) -> Array:
        """b_l of each of `maps`, (l, nrows, nmaps)."""
        return np.stack([observed.transfer(self.signal_lmax) for observed in self.maps], axis=-1)

    @cached_property
    def beams(self) -> Array:
        """b_l of each channel, (l, nrows, nchannels)."""
        return np.asarray(self.map_beams @ self.coaddition.T)

    @cached_property
    def narrowest_beam(self) -> Array:
        """The largest |b_l| of any map, (l, nrows). No map holds a multipole that this beam removes."""
        return np.asarray(np.abs(self.map_beams).max(axis=-1))

    def channel_beams(self) -> ChannelBeams:
        """The maps' beams over `narrowest_beam`, with the shares of the products of splits."""
        return ChannelBeams(
            letters=self.maps[0].stokes.harmonics,
            ratios=safe_ratio(self.map_beams, self.narrowest_beam[..., None]),
            channel_of_map=np.array([self.channels.index(observed.channel) for observed in self.maps]),
            products=scipy.linalg.block_diag(*self.products),
        )

    @cached_property
    def noise(self) -> Array:
        """The typical N_l of each channel's coadded map, with no beam divided out, (l, nrows, nchannels)."""
        levels = np.stack([observed.noise.typical_level(self.signal_lmax) for observed in self.maps], axis=-1)
        return np.asarray(levels @ self.coaddition.T**2)

    @cached_property
    def whole_sky(self) -> Array:
        """The fiducial C_l between the rows of the channels, (l, nrows, nrows, nchannels, nchannels)."""
        lmax = self.signal_lmax
        spectra = [[self.fiducial.between(first, second, lmax) for second in self.channels] for first in self.channels]
        return np.asarray(np.transpose(spectra, (2, 3, 4, 0, 1)))

    @property
    def sky(self) -> Array:
        """`whole_sky` for TT, EE and BB, (l, nrows, nchannels, nchannels)."""
        return np.einsum("lxxab->lxab", self.whole_sky)

    @cached_property
    def power(self) -> Array:
        """b_l C_l b_l' + N_l between the channels' maps, (l, nrows, nchannels, nchannels). It is positive definite."""
        power = self.beams[..., :, None] * self.sky * self.beams[..., None, :]
        diagonal = np.einsum("lxaa->lxa", power)
        diagonal += self.noise
        diagonal *= 1 + _RIDGE
        diagonal[diagonal == 0] = 1
        return np.asarray(power)

    @cached_property
    def cleaning_weights(self) -> Array:
        """The factor v_l on each channel's a_lm in the cleaned map, (l, nrows, nchannels), up to `lmax`.

            v = P^-1 b / (b^T P^-1 b)

        This is the internal linear combination for the fiducial `power` P. It keeps the sky that the channels have in
        common, with no beam, and has the least power of the foregrounds and the noise together.
        """
        beams = self.beams[: self.lmax + 1]
        weighted_beams = np.linalg.solve(self.power[: self.lmax + 1], beams[..., None])[..., 0]
        return safe_ratio(weighted_beams, np.sum(beams * weighted_beams, axis=-1, keepdims=True))
