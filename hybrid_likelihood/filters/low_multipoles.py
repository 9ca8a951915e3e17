"""The low-l matrices of a whole observation, each made once for all the maps and filters that are alike."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.sky import SkyModel
from ..model.survey import Survey
from ..sphere.pixels.products import PixelProducts
from .covariance import PseudoCovariance
from .projector import Projector
from .weighted import WeightedTransform


class LowMultipoles:
    """Makes the projectors and the blocks of B for the maps of some surveys, numbered end to end.

    Pseudo-a_lm go to `lmax`. The sky enters mode by mode up to `sky_lmax`, and ends at `signal_lmax`.
    """

    def __init__(
        self,
        surveys: Sequence[Survey],
        fiducial: SkyModel,
        products: PixelProducts,
        *,
        lmax: int,
        sky_lmax: int,
        signal_lmax: int,
        dtype: Any,
    ) -> None:
        self.maps = maps = [one for survey in surveys for one in survey]
        self.fiducial, self.products, self.dtype, self._nparents = fiducial, products, dtype, len(surveys[0])
        self.lmax, self.sky_lmax, self.signal_lmax = lmax, sky_lmax, signal_lmax
        self._same_signal = [next(j for j, other in enumerate(maps) if other.sees_as(one)) for one in maps]
        self._same_noise = [next(j for j, other in enumerate(maps) if other.has_noise_of(one)) for one in maps]
        self._projectors: dict[tuple[Any, ...], Projector] = {}
        self._spectra: dict[tuple[int, int], Array] = {}
        self._blocks: dict[tuple[Any, ...], PseudoCovariance] = {}

    def projector(self, transform: WeightedTransform) -> Projector:
        lmax = min(self.lmax, transform.lmax)
        removed = transform.stokes, id(transform.templates) if len(transform.templates) else 0
        if (key := (lmax, removed, *map(id, transform.weights))) not in self._projectors:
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
        one = self.maps[min(i, j)]
        if i % self._nparents != j % self._nparents or not one.has_noise:
            return None
        projectors = self.projector(left), self.projector(right)
        if (key := (*projectors, self._same_noise[min(i, j)], "whole" if i == j else "white")) not in self._blocks:
            noisy = one if i == j else one.with_noise([replace(f.noise, spectrum=None) for f in one.fields])
            spectra = noisy.noise_spectrum(self.signal_lmax)[:, :, None] * np.eye(len(one.stokes))
            enveloped = None
            if noisy.envelopes:
                ends = [self.projector(end.after(noisy.envelopes, self.products)) for end in (left, right)]
                spectra, enveloped = 0 * spectra, PseudoCovariance(ends[0], ends[1], spectra, None, self.products)
            self._blocks[key] = PseudoCovariance(*projectors, spectra, noisy, self.products, enveloped)
        return self._blocks[key]
