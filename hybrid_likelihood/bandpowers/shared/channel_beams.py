"""How a pair of channels looks to the estimator of its footprint's stand-in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...arrays import Array


@dataclass(frozen=True, eq=False)
class PairView:
    """The relation between a pair of channels and the stand-ins whose estimator it uses.

    Attributes
    ----------
    kinds
        The pair's kinds of spectrum, such as "te".
    places : (len(kinds),) integer array
        The position of each among the estimator's kinds.
    sources : (n_estimator_kinds,) integer array
        For each of the estimator's kinds, the position in `kinds` of the spectrum that it then is. Within one channel,
        both TE and ET are the channel's TE.
    beams : (n_estimator_kinds, l) array
        The product of the pair's two beams, over that of the stand-ins.
    """

    kinds: tuple[str, ...]
    places: Array
    sources: Array
    beams: Array

    @classmethod
    def of(
        cls, kinds: tuple[str, ...], estimator_kinds: tuple[str, ...], is_exchanged: bool, beams: Array
    ) -> "PairView":
        """`is_exchanged` says that the pair's first channel is at the estimator's second end."""
        seen_kinds = [kind[::-1] if is_exchanged else kind for kind in estimator_kinds]
        places = [seen_kinds.index(kind) for kind in kinds]
        sources = [kinds.index(kind if kind in kinds else kind[::-1]) for kind in seen_kinds]
        return cls(kinds, np.array(places), np.array(sources), beams)

    def gathered(self, values: Array, axis: int) -> Array:
        """Add up the entries of the estimator's kinds, along an axis, that belong to each of the pair's kinds."""
        by_kind = np.moveaxis(values, axis, 0)
        sums = by_kind[self.places]
        for place in np.setdiff1d(np.arange(len(self.sources)), self.places):
            sums[self.sources[place]] += by_kind[place]
        return np.moveaxis(sums, 0, axis)

    def response(self, stand_in_response: Array) -> Array:
        """Turn a response to the stand-ins' sky, (rows, n_estimator_kinds, l), into one to the pair's spectra."""
        return self.gathered(stand_in_response * self.beams[:, : stand_in_response.shape[2]], axis=1)


@dataclass(frozen=True, eq=False)
class ChannelBeams:
    """The maps of the channels of one footprint, as far as they differ from its stand-in in what they see.

    Channels are counted within the footprint.

    Attributes
    ----------
    letters
        The rows of the maps' a_lm, such as "eb".
    ratios : (l, nletters, nmaps) array
        Each map's beam over the stand-in's.
    channel_of_map : (nmaps,) integer array
    products : (nmaps, nmaps) array
        The share of the spectrum of each two splits in their channel's own spectrum. It is zero between channels.
    """

    letters: str
    ratios: Array
    channel_of_map: Array
    products: Array

    @cached_property
    def coaddition(self) -> Array:
        """The weight of each map in each channel, (nchannels, nmaps)."""
        channels = np.arange(self.channel_of_map.max() + 1)
        return np.asarray(np.equal.outer(channels, self.channel_of_map) * self.products.sum(axis=1))

    def shares(self, first: int, second: int) -> Array:
        """The share of the spectrum of each two maps in that of two channels, (nmaps, nmaps)."""
        if first == second:
            return np.asarray(self.products * (self.channel_of_map == first))
        return np.outer(self.coaddition[first], self.coaddition[second])

    def of_channel(self, channel: int, letter: str) -> Array:
        """A channel's beam over the stand-in's, (l,)."""
        return np.asarray(self.ratios[:, self.letters.index(letter)] @ self.coaddition[channel])

    def of_pair(self, first: int, second: int, kinds: tuple[str, ...]) -> Array:
        """`PairView.beams` for two channels of this footprint."""
        shares = self.shares(first, second)
        beams = []
        for first_letter, second_letter in map(tuple, kinds):
            first_ratios = self.ratios[:, self.letters.index(first_letter)]
            second_ratios = self.ratios[:, self.letters.index(second_letter)]
            beams.append(np.sum(first_ratios @ shares * second_ratios, axis=1))
        return np.array(beams)
