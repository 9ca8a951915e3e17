"""The galaxies' bias and magnification, which turn the spectra of CAMB's windows into those of the channels."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...foregrounds.parameters import Parameter, Values
from ...spectra.channels import Spectrum
from ...theory.sources import NO_MAGNIFICATION, SourceModel, WindowPair
from ..selection import Selection
from .channel_parameters import ChannelParameters
from .effect import Effect, Stage
from .tracers import ChannelTracers

_DEFAULT_BIAS = 1.5
_BIAS_RANGE = 10.0  # the uniform prior runs from 0 to this, or further if the fiducial bias needs it


def _bias_parameter(bias: float | None) -> Parameter:
    value = _DEFAULT_BIAS if bias is None else bias
    return Parameter(value, "b", min(0, _BIAS_RANGE * value), max(_BIAS_RANGE, 2 * value), proposal=0.02)


@dataclass(frozen=True, eq=False)
class GalaxyBias(Effect):
    """C_l^ab = sum_ij f_i^a f_j^b C_l^ij, over CAMB's windows i and j, with factors f that hold the parameters.

    Each bias b_CHANNEL is free, and each magnification s_CHANNEL is fixed until a user gives it a prior.

    This effect makes the theory that the other effects start from. Its input is therefore the spectra between the
    windows, (nwindows, nwindows, nell), as `SourceModel.raw_spectra` gives them. Its output has a row for each of
    `spectra`.
    """

    model: SourceModel
    spectra: dict[str, Spectrum]  # by their keys in the estimate
    biases: ChannelParameters
    magnifications: ChannelParameters
    ell: Array

    stage = Stage.THEORY

    @classmethod
    def of(cls, selection: Selection, tracers: ChannelTracers) -> "GalaxyBias | None":
        """The effect for the selected pairs that are not of the CMB alone, or None if there are none."""
        estimate = selection.estimate
        pairs = {estimate.spectra[name].pair for name in selection.spectra if not estimate.spectra[name].is_cmb}
        if not pairs:
            return None
        spectra = {name: spectrum for name, spectrum in estimate.spectra.items() if spectrum.pair in pairs}
        channels = list(dict.fromkeys(channel for spectrum in spectra.values() for channel in spectrum.pair))
        model = SourceModel({channel: tracers.by_channel[channel] for channel in channels})
        tracers.require_clear_redshifts(channels)

        biases = {}
        magnifications = {}
        for channel, tracer in model.tracers.items():
            if tracer.is_clustering:
                biases[channel] = _bias_parameter(tracer.bias)
            if tracer.magnification is not None:
                magnifications[channel] = Parameter(tracer.magnification, "s", fixed=True)
        return cls(
            model,
            spectra,
            ChannelParameters.for_each("b", biases, channels, neutral=1),
            ChannelParameters.for_each("s", magnifications, channels, neutral=NO_MAGNIFICATION),
            np.arange(estimate.windows.lmax + 1),
        )

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.biases.parameters | self.magnifications.parameters

    def at(self, ell: Array) -> "GalaxyBias":
        return replace(self, ell=ell)

    def _window_pairs(self, values: Values) -> list[list[WindowPair]]:
        """The terms of the sum in each spectrum."""
        channels = self.model.tracers
        biases = dict(zip(channels, self.biases.in_each_channel(values), strict=True))
        magnifications = dict(zip(channels, self.magnifications.in_each_channel(values), strict=True))
        return [
            self.model.window_pairs(spectrum, self.ell, biases, magnifications) for spectrum in self.spectra.values()
        ]

    def apply(self, spectra: Array, values: Values) -> Array:
        output = np.zeros((len(self.spectra), len(self.ell)))
        for row, window_pairs in enumerate(self._window_pairs(values)):
            for first, second, weight in window_pairs:
                output[row] += weight * spectra[first, second]
        return output

    def transpose(self, by_output: Array, values: Values) -> Array:
        nwindows = len(self.model.window_order)
        by_input = np.zeros((nwindows, nwindows, len(self.ell)))
        for row, window_pairs in enumerate(self._window_pairs(values)):
            for first, second, weight in window_pairs:
                by_input[first, second] += weight * by_output[row]
        return by_input

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        """The spectra are quadratic in each parameter, so a central difference of any size is exact."""
        by_parameter = {}
        for name in self.parameters:
            raised = self.apply(spectra, {**values, name: values[name] + 1})
            lowered = self.apply(spectra, {**values, name: values[name] - 1})
            by_parameter[name] = float(np.vdot(by_output, raised - lowered)) / 2
        return by_parameter
