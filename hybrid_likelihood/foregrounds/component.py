"""What a foreground component is: a sum of terms, each a matrix over the channels times a shape in l.

Gradients are taken backwards. For some number y, such as -2 ln L, a name such as `by_dl` holds d y / d D_l.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import constants

from ..arrays import Array
from .parameters import Parameter, Values
from .receivers import Passbands, Receivers

_SHIFT_STEP = 1e-3  # in GHz. Spectral shapes are so smooth that a central difference is then good to 1e-9.


class Term(NamedTuple):
    """One part of a component's spectra: D_l between the channels i and j is `between_channels[i, j] * dl`.

    In a term of the kind "te", T is of the channel i and E of the channel j.
    """

    kind: str
    between_channels: Array  # (nchannels, nchannels)
    dl: Array  # (nell,), in uK^2


class Emitter(Protocol):
    """A component that has a spectral energy distribution (SED)."""

    @property
    def name(self) -> str:
        """The component's name under `foreground_model`, which no other component of the model has."""

    def sed(self, ghz: Array, values: Values) -> Array:
        """The temperature in K_CMB at these frequencies, over that at the component's pivot."""

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        """The derivative of the SED by each of its parameters, given the `sed` at these frequencies and values."""


class ModelPoint:
    """The multipoles, parameters and bandpasses at which a model is evaluated.

    Each SED is integrated over the bandpasses once, since the components that are correlations use it again.

    Parameters
    ----------
    ell : (nell,) array of int
        Multipoles from 2.
    shifts : (nchannels,) array or None
        Each bandpass's shift in GHz, if the shifts are parameters.
    """

    def __init__(self, receivers: Receivers, ell: Array, values: Values, shifts: Array | None) -> None:
        self.receivers = receivers
        self.channels = receivers.channels
        self.ell = ell
        self.values = values
        self.shifts = shifts
        self.emitters: dict[str, Emitter] = {}
        self.seds: dict[str, Array] = {}
        self._amplitudes: dict[str, Array] = {}

    @cached_property
    def passbands(self) -> Passbands:
        """The bandpasses with their shifts."""
        if self.shifts is None or not self.shifts.any():
            return self.receivers.passbands
        return self.receivers.passbands.shifted(self.shifts)

    def amplitudes(self, emitter: Emitter) -> Array:
        """A component's amplitude in each channel, (nchannels,), over that at its pivot."""
        name = emitter.name
        if name not in self.emitters:
            self.seds[name] = emitter.sed(self.passbands.ghz, self.values)
            self._amplitudes[name] = self.passbands.average(self.seds[name])
            self.emitters[name] = emitter
        return self._amplitudes[name]

    def between_channels(self, first: Emitter, second: Emitter | None = None) -> Array:
        """a_i b_j, for the amplitudes a of `first` and b of `second`, which is `first` by default."""
        return self.amplitudes(first)[:, None] * self.amplitudes(second or first)

    def in_every_pair(self, amplitude: float) -> Array:
        """The matrix between the channels of a component that has the CMB's spectrum."""
        nchannels = len(self.channels)
        return np.full((nchannels, nchannels), amplitude)


class ModelGradient:
    """The running sum of d y / d parameter over a model's components.

    Parameters
    ----------
    by_spectra : mapping of (nchannels, nchannels, nell) arrays
        For each kind of spectrum, d y / d D_l between each two channels.

    Attributes
    ----------
    by_parameter : dict
        d y / d parameter, by the parameter's name.
    by_shift : (nchannels,) array
        d y / d shift of each bandpass, per GHz.
    """

    def __init__(self, point: ModelPoint, by_spectra: Mapping[str, Array]) -> None:
        nchannels = len(point.channels)
        self.point = point
        self.by_spectra = by_spectra
        self.by_parameter: dict[str, float] = defaultdict(float)
        self.by_shift = np.zeros(nchannels)
        self._by_amplitudes: dict[str, Array] = defaultdict(lambda: np.zeros(nchannels))

    def add(self, name: str, derivative: float | Array) -> None:
        """Add to the derivative by one parameter."""
        self.by_parameter[name] += float(derivative)

    def add_term(self, by_term: Array, dl: Array, first: Emitter, second: Emitter | None = None) -> Array:
        """Take a derivative back through the term a_i b_j D_l, where a and b are two components' amplitudes.

        The share of the amplitudes is kept for `add_seds`.

        Parameters
        ----------
        by_term : (nchannels, nchannels, nell) array
            The derivative by the term.
        dl : (nell,) array
            The term's D_l.
        first, second
            The components whose amplitudes are a and b. By default they are the same.

        Returns
        -------
        (nell,) array
            The derivative by `dl`.
        """
        second = second or first
        first_amplitudes = self.point.amplitudes(first)
        second_amplitudes = self.point.amplitudes(second)
        by_product = by_term @ dl
        self._by_amplitudes[first.name] += by_product @ second_amplitudes
        self._by_amplitudes[second.name] += first_amplitudes @ by_product

        nchannels = len(first_amplitudes)
        summed_over_first = first_amplitudes @ by_term.reshape(nchannels, -1)
        return np.asarray(second_amplitudes @ summed_over_first.reshape(nchannels, -1))

    def add_seds(self) -> None:
        """Carry the derivatives by the amplitudes on to the SEDs' parameters and to the bandpass shifts."""
        point = self.point
        for name, by_amplitudes in self._by_amplitudes.items():
            derivatives = point.emitters[name].sed_derivatives(point.passbands.ghz, point.values, point.seds[name])
            for parameter, derivative in derivatives.items():
                self.add(parameter, by_amplitudes @ point.passbands.average(derivative))
        if point.shifts is not None and self._by_amplitudes:
            self._add_shifts(point.shifts)

    def _add_shifts(self, shifts: Array) -> None:
        """A channel's amplitude depends on its own shift alone, so one central difference serves all channels."""
        point = self.point
        raised = point.receivers.passbands.shifted(shifts + _SHIFT_STEP)
        lowered = point.receivers.passbands.shifted(shifts - _SHIFT_STEP)
        ghz = np.concatenate([raised.ghz, lowered.ghz])
        for name, by_amplitudes in self._by_amplitudes.items():
            raised_sed, lowered_sed = point.emitters[name].sed(ghz, point.values).reshape(2, -1)
            change = raised.average(raised_sed) - lowered.average(lowered_sed)
            self.by_shift += by_amplitudes * change / (2 * _SHIFT_STEP)


class Component(Protocol):
    """One additive part of the foregrounds."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters by their names, with their default priors."""

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        """The terms whose sum is the component's spectra."""

    def add_gradient(self, gradient: ModelGradient) -> None:
        """Add the derivatives that pass through `terms` to a running sum."""


def grey_body_derivatives(tag: str, ghz: Array, pivot_ghz: float, values: Values, sed: Array) -> dict[str, Array]:
    """The derivatives of a modified black body's `sed` by its index beta_TAG and by its temperature T_TAG."""
    kelvin = values[f"T_{tag}"]
    x_per_ghz = constants.h * 1e9 / (constants.k * kelvin)  # x = h nu / k T
    x = x_per_ghz * ghz
    pivot_x = x_per_ghz * pivot_ghz
    log_sed_per_kelvin = (pivot_x / np.expm1(-pivot_x) - x / np.expm1(-x)) / kelvin
    return {f"beta_{tag}": sed * np.log(ghz / pivot_ghz), f"T_{tag}": sed * log_sed_per_kelvin}
