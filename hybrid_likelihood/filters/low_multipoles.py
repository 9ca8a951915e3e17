"""The low-l matrices of a whole observation, each made once for all the maps and filters that are alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..content import content_key
from ..model.field import ObservedMap
from ..model.sky import SkyModel
from ..sphere.pixels.products import PixelProducts
from .covariance import PseudoCovariance
from .projector import Projector
from .weighted import WeightedTransform


class LowMultipoles:
    """Makes the projectors and the blocks of B for the maps of an observation.

    Pseudo-a_lm go to `lmax`. The sky enters mode by mode up to `sky_lmax`, and ends at `signal_lmax`.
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
        self.fiducial, self.products, self.dtype = fiducial, products, dtype
        self.lmax, self.sky_lmax, self.signal_lmax = lmax, sky_lmax, signal_lmax
        self._same_signal = [
            next(j for j, other in enumerate(maps) if other.signal_key == one.signal_key) for one in maps
        ]
        self._projectors: dict[tuple[Any, ...], Projector] = {}
        self._spectra: dict[tuple[int, int], Array] = {}
        self._blocks: dict[tuple[Any, ...], PseudoCovariance] = {}

    def projector(self, transform: WeightedTransform) -> Projector:
        lmax = min(self.lmax, transform.lmax)
        removed = transform.stokes, content_key(transform.templates) if len(transform.templates) else None
        if (key := (lmax, removed, transform.weight_maps)) not in self._projectors:
            self._projectors[key] = Projector(transform, lmax, self.sky_lmax, self.products, self.dtype)
        return self._projectors[key]

    def signal(self, left: WeightedTransform, i: int, right: WeightedTransform, j: int) -> PseudoCovariance:
        """The signal's part of B between the maps i and j through these transforms."""
        i, j, projectors = self._same_signal[i], self._same_signal[j], (self.projector(left), self.projector(right))
        if (i, j) not in self._spectra:
            self._spectra[i, j] = self.fiducial.seen(self.maps[i], self.maps[j], self.signal_lmax)
        if (key := (*projectors, i, j)) not in self._blocks:
            self._blocks[key] = PseudoCovariance(*projectors, self._spectra[i, j], None, self.products)
        return self._blocks[key]

    def noise(self, left: WeightedTransform, i: int, right: WeightedTransform, j: int) -> PseudoCovariance | None:
        """The noise's part, if there is one. A low-resolution map holds the averages of its parent's white noise."""
        parent, child = sorted((i, j))
        if i != j and self.maps[child].parent != parent:
            return None
        noise = self.maps[i].noise if i == j else self.maps[parent].noise.white
        if noise.is_zero:
            return None
        projectors = self.projector(left), self.projector(right)
        key = (*projectors, noise.key)
        if key not in self._blocks:
            spectra = np.zeros((self.signal_lmax + 1, len(noise.stokes), len(noise.stokes)))
            enveloped = []
            for source in noise.coloured:
                matrices = source.matrices(self.signal_lmax)
                if source.is_even:
                    spectra += matrices
                    continue
                ends = [self.projector(end.after(source.envelopes, self.products)) for end in (left, right)]
                enveloped.append(PseudoCovariance(ends[0], ends[1], matrices, None, self.products))
            self._blocks[key] = PseudoCovariance(*projectors, spectra, noise, self.products, tuple(enveloped))
        return self._blocks[key]
