"""The low-l matrices of a whole observation, each made once for all the maps and filters that are alike."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..content import content_key
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..noise.map_noise import MapNoise
from ..sphere.pixels.products import PixelProducts
from .covariance import PseudoCovariance
from .projector import Projector
from .weighted import WeightedTransform


class LowMultipoles:
    """Makes the projectors of an observation's maps, and the blocks of B, the covariance of their pseudo-a_lm.

    Equal projectors, and equal blocks, are one object. So callers can share work by using them as keys.

    Attributes
    ----------
    maps
        The observation's maps. The methods take their numbers in this list.
    fiducial
        The sky whose covariance is wanted.
    products
        The cache of the transforms of weights and variances.
    lmax
        The highest multipole of the pseudo-a_lm.
    sky_lmax
        The sky enters mode by mode up to here, and above it as white noise at the weights' edges.
    signal_lmax
        The highest multipole of the sky.
    dtype
        The real type of the matrices.
    """

    def __init__(
        self,
        maps: Sequence[ObservedMap],
        fiducial: SkyModel,
        products: PixelProducts,
        *,
        lmax: int,
        sky_lmax: int,
        signal_lmax: int,
        dtype: Any,
    ) -> None:
        self.maps = maps
        self.fiducial = fiducial
        self.products = products
        self.lmax = lmax
        self.sky_lmax = sky_lmax
        self.signal_lmax = signal_lmax
        self.dtype = dtype

        signal_keys = [observed.signal_key for observed in maps]
        self._first_with_same_signal = [signal_keys.index(key) for key in signal_keys]

        # A cached method would refer back to this object, and keep its matrices alive until a garbage collection.
        @cache
        def signal_spectra(left_map: int, right_map: int) -> Array:
            return fiducial.seen(maps[left_map], maps[right_map], signal_lmax)

        @cache
        def signal_block(left: Projector, left_map: int, right: Projector, right_map: int) -> PseudoCovariance:
            return PseudoCovariance(left, right, signal_spectra(left_map, right_map), None, products)

        self._signal_block = signal_block
        self._projectors: dict[Hashable, Projector] = {}
        self._noise_blocks: dict[Hashable, PseudoCovariance] = {}

    def projector(self, transform: WeightedTransform) -> Projector:
        """Return the matrix of a transform at low l."""
        lmax = min(self.lmax, transform.lmax)
        templates_key = content_key(transform.templates) if len(transform.templates) else None
        # A transform that includes envelopes fits its modes with weights other than those in `weight_maps`.
        fit_key = None if transform.subtracted is None else content_key(transform.inverse_gram)
        key = lmax, transform.stokes, transform.weight_maps, templates_key, fit_key
        if key not in self._projectors:
            self._projectors[key] = Projector(transform, lmax, self.sky_lmax, self.products, self.dtype)
        return self._projectors[key]

    def signal(
        self, left: WeightedTransform, left_map: int, right: WeightedTransform, right_map: int
    ) -> PseudoCovariance:
        """Return the signal's part of B, between two maps that each go through a transform."""
        return self._signal_block(
            self.projector(left),
            self._first_with_same_signal[left_map],
            self.projector(right),
            self._first_with_same_signal[right_map],
        )

    def noise(
        self, left: WeightedTransform, left_map: int, right: WeightedTransform, right_map: int
    ) -> PseudoCovariance | None:
        """Return the noise's part of B, between two maps that each go through a transform, or None if it is zero."""
        noise = self._common_noise(left_map, right_map)
        if noise is None or noise.is_zero:
            return None
        key = self.projector(left), self.projector(right), noise.key
        if key not in self._noise_blocks:
            self._noise_blocks[key] = self._noise_block(left, right, noise)
        return self._noise_blocks[key]

    def _common_noise(self, left_map: int, right_map: int) -> MapNoise | None:
        """Return the noise that two maps share. A low-resolution map holds the averages of its parent's white noise."""
        if left_map == right_map:
            return self.maps[left_map].noise
        earlier_map, later_map = sorted((left_map, right_map))
        if self.maps[later_map].parent == earlier_map:
            return self.maps[earlier_map].noise.white
        return None

    def _noise_block(self, left: WeightedTransform, right: WeightedTransform, noise: MapNoise) -> PseudoCovariance:
        nrows = len(noise.stokes)
        even_spectra = np.zeros((self.signal_lmax + 1, nrows, nrows))
        enveloped = []
        for source in noise.coloured:
            spectra = source.matrices(self.signal_lmax)
            if source.is_even:
                even_spectra += spectra
            else:
                left_projector = self.projector(left.with_envelopes(source.envelopes, self.products))
                right_projector = self.projector(right.with_envelopes(source.envelopes, self.products))
                enveloped.append(PseudoCovariance(left_projector, right_projector, spectra, None, self.products))
        return PseudoCovariance(
            self.projector(left), self.projector(right), even_spectra, noise, self.products, tuple(enveloped)
        )
