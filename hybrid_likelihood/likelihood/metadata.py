"""What a likelihood needs of an estimate's metadata, read once into typed values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..bandpowers.estimate import Estimate
from ..foregrounds.model import KEY as FOREGROUND_MODEL
from ..spectra.bandpass import Bandpass
from ..spectra.tracers import KEEPS_EDGES, Tracer
from ..spectra.tracers import TRACERS_KEY as TRACERS


@dataclass(frozen=True, eq=False)
class EstimateMetadata:
    """The channels of an estimate, as the precompute described them.

    Attributes
    ----------
    tracers
        What each channel traces.
    bandpasses
        The bandpass of each channel that has a frequency.
    shot_noise
        N_l from l = 0 that was subtracted from the auto-spectrum of each channel that has any.
    foreground_model
        The settings of the fiducial's foreground model, if it has one.
    model_channels
        The channels that those settings may name. An estimate of one pair keeps the model of all the channels.
    uncertain_redshifts
        The channels whose stored redshifts may be either points of a curve or the middles of bins.
    """

    tracers: dict[str, Tracer]
    bandpasses: dict[str, Bandpass]
    shot_noise: dict[str, Array]
    foreground_model: Any
    model_channels: tuple[str, ...]
    uncertain_redshifts: frozenset[str]

    @classmethod
    def of(cls, estimate: Estimate) -> "EstimateMetadata":
        metadata = estimate.metadata
        stored_tracers = metadata.get(TRACERS, {})
        return cls(
            tracers={
                channel: Tracer.from_json(stored_tracers[channel]) if channel in stored_tracers else Tracer()
                for channel in estimate.channels
            },
            bandpasses={name: Bandpass.from_json(band) for name, band in metadata.get("bandpasses", {}).items()},
            shot_noise={name: np.array(noise) for name, noise in metadata.get("shot_noise", {}).items() if any(noise)},
            foreground_model=metadata.get(FOREGROUND_MODEL),
            model_channels=tuple(metadata.get("channels", estimate.channels)),
            uncertain_redshifts=frozenset(
                channel for channel, tracer in stored_tracers.items() if not tracer.get(KEEPS_EDGES)
            ),
        )
