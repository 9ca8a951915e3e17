"""The tracers of large-scale structure: the option `tracers`, and the effects of their measurement."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, suggestion, under
from ...foregrounds.parameters import Parameter, read_number
from ...spectra.channels import find_channel
from ...spectra.tracers import Tracer
from ...theory.redshift_distribution import RedshiftDistribution, edges_around
from ..metadata import EstimateMetadata
from .channel_parameters import ChannelParameters
from .effect import Effect, EffectContext
from .gains import ShearBias
from .templates import ShotNoise

_CLUSTERING_KEYS = ("redshifts", "bias", "magnification")
_LENSING_KEYS = ("redshifts",)
_MOST_AMBIGUITY = 0.02  # of C_l, which is the accuracy that the theory aims at


def measurement_effects(metadata: EstimateMetadata, context: EffectContext) -> list[Effect]:
    """The shears' multiplicative biases m_CHANNEL, and the amplitudes A_shot_CHANNEL of the shot noise."""
    effects = []
    shear_channels = [channel for channel, tracer in metadata.tracers.items() if tracer.kind == "shear"]
    if shear_channels:
        effects.append(ShearBias.of_channels(shear_channels, context))

    with_auto_spectra = dict.fromkeys(spectrum.first for spectrum in context.spectra if spectrum.is_auto)
    noisy_channels = [channel for channel in with_auto_spectra if channel in metadata.shot_noise]
    defaults = dict.fromkeys(noisy_channels, Parameter(1.0, "A", proposal=0.005, fixed=True))
    amplitudes = ChannelParameters.for_each("A_shot", defaults, context.channels, neutral=1)
    for channel, (name, amplitude) in zip(noisy_channels, amplitudes.parameters.items(), strict=True):
        effects.append(ShotNoise.of_channel(name, amplitude, channel, metadata.shot_noise[channel], context))
    return effects


def _with_redshifts(tracer: Tracer, setting: Any) -> Tracer:
    # Few runs need the readers of an experiment's files, which are slow to import.
    from ...config.galaxies.redshifts import with_redshifts
    from ...config.schema.redshifts import Redshifts
    from ...config.sections import parse

    return with_redshifts(tracer, parse(setting, Redshifts), Path())


def _changed(tracer: Tracer, setting: Any) -> Tracer:
    """A tracer with the keys that the option `tracers` gives its channel."""
    if not isinstance(setting, Mapping) or tracer.is_cmb:
        raise InputError(
            f"{setting!r:.60} cannot be set. Give some of {', '.join(_CLUSTERING_KEYS)}, for a tracer but the CMB."
        )
    allowed_keys = _CLUSTERING_KEYS if tracer.is_clustering else _LENSING_KEYS
    for key, value in setting.items():
        if key not in allowed_keys:
            raise InputError(f"unknown key '{key}' for the tracer {tracer.kind}. {suggestion(str(key), allowed_keys)}")
        if key == "redshifts":
            tracer = _with_redshifts(tracer, value)
        elif key == "bias":
            tracer = replace(tracer, bias=read_number(key, value))
        else:
            tracer = replace(tracer, magnification=read_number(key, value))
    return tracer


def _histogram_ambiguity(distribution: RedshiftDistribution) -> float:
    """By what fraction C_l changes if the redshifts are read as points of a curve, and not as the middles of bins.

    In Limber's limit, C_l goes as the integral of the square of the normalised dN / dz.
    """
    z, n = distribution.z, distribution.n
    lower, upper = edges_around(z)
    widths = upper - lower
    as_histogram = widths @ n**2 / (widths @ n) ** 2
    fine_edges = np.linspace(z[0], z[-1], 16 * len(z))
    as_curve = np.sum(distribution.fractions(fine_edges) ** 2 / np.diff(fine_edges))
    return float(abs(as_curve / as_histogram - 1))


@dataclass(frozen=True, eq=False)
class ChannelTracers:
    """What each channel traces, with any redshifts, bias or magnification that the option `tracers` gives it."""

    by_channel: dict[str, Tracer]
    uncertain_redshifts: frozenset[str]  # as in `EstimateMetadata`, but for the channels that got new redshifts

    @classmethod
    def read(cls, metadata: EstimateMetadata, option: Any) -> "ChannelTracers":
        channels = list(metadata.tracers)
        if not isinstance(option, Mapping | None):
            raise InputError(
                f"tracers is {option!r:.60}. Give channels their keys: {{{channels[0]}: {{redshifts: nz.txt}}}}."
            )
        tracers = dict(metadata.tracers)
        uncertain_redshifts = metadata.uncertain_redshifts
        for name, setting in (option or {}).items():
            with under(f"tracers: {name}"):
                channel = find_channel(name, channels)
                tracers[channel] = _changed(tracers[channel], setting)
            if "redshifts" in setting:
                uncertain_redshifts -= {channel}
        return cls(tracers, uncertain_redshifts)

    def require_clear_redshifts(self, channels: Iterable[str]) -> None:
        """Refuse a sharp dN / dz whose C_l depends on whether its redshifts are points or the middles of bins."""
        for channel in channels:
            tracer = self.by_channel[channel]
            if channel not in self.uncertain_redshifts or not tracer.is_clustering:
                continue
            distribution = RedshiftDistribution(np.array(tracer.z), np.array(tracer.n))
            ambiguity = _histogram_ambiguity(distribution)
            if distribution.is_sharp and ambiguity > _MOST_AMBIGUITY:
                raise InputError(
                    f"The estimate does not say whether the {len(tracer.z)} redshifts of the channel '{channel}' are "
                    f"points of a curve or the middles of bins, which changes C_l by {ambiguity:.0%}. Name their file "
                    f"again, with 'tracers: {{{channel}: {{redshifts: FILE}}}}', or precompute and estimate anew."
                )
