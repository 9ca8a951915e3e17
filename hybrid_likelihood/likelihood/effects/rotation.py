"""Effects that rotate the polarisation by an angle psi in degrees.

In HEALPix's convention, Q + iU is multiplied by exp(2i psi), so that

    E -> cos(2 psi) E - sin(2 psi) B,    B -> sin(2 psi) E + cos(2 psi) B.
"""

from typing import Any, ClassVar

import numpy as np

from ...arrays import Array
from ...foregrounds.parameters import Parameter, Values
from ...foregrounds.settings import is_off
from .channel_parameters import POLARISED_KINDS, ChannelParameters, chosen_polarised_channels
from .effect import Effect, EffectContext, Stage

BIREFRINGENCE = "birefringence"


class Rotation(Effect):
    """C -> R C R^T, where C is the matrix of spectra over the T, E and B of all channels and R rotates each channel.

    The rows of the spectra hold each element of the symmetric C once. So the spectrum xy gains
    R_xu R_yv + R_xv R_yu times the spectrum uv, without the second term if u = v.
    """

    mixes_from: ClassVar = {"tb": ("te",), "ee": ("bb",), "bb": ("ee",), "eb": ("ee", "bb")}

    def __init__(self, angles: ChannelParameters, context: EffectContext) -> None:
        self._angles = angles
        self._nfields = 3 * len(context.channels)
        self._t = np.arange(0, self._nfields, 3)  # the row of R for each channel's T, E and B
        self._e = self._t + 1
        self._b = self._t + 2

        # Where R_xu, R_yv, R_xv and R_yu lie in the flattened R, (4, nspectra, nspectra). Past its end lies a zero.
        x, y = 3 * context.channel_numbers + context.field_numbers
        factors = [(x, x), (y, y), (x, y), (y, x)]
        self._indices = np.array([rows[:, None] * self._nfields + columns for rows, columns in factors])
        self._indices[2:, :, x == y] = self._nfields**2

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self._angles.parameters

    def at(self, ell: Array) -> Effect:
        return self

    def _double_angles(self, values: Values) -> Array:
        """2 psi of each channel, in radians."""
        return np.asarray(np.radians(2 * self._angles.in_each_channel(values)))

    def _factors(self, values: Values) -> Array:
        """R_xu, R_yv, R_xv and R_yu for each two spectra xy and uv, (4, nspectra, nspectra)."""
        angles = self._double_angles(values)
        rotation = np.zeros((self._nfields, self._nfields))
        rotation[self._t, self._t] = 1
        rotation[self._e, self._e] = rotation[self._b, self._b] = np.cos(angles)
        rotation[self._b, self._e] = np.sin(angles)
        rotation[self._e, self._b] = -np.sin(angles)
        return np.asarray(np.append(rotation, 0)[self._indices])

    def _mixing_matrix(self, values: Values) -> Array:
        xu, yv, xv, yu = self._factors(values)
        return np.asarray(xu * yv + xv * yu)

    def apply(self, spectra: Array, values: Values) -> Array:
        if self._angles.are_neutral(values):
            return spectra
        return np.asarray(self._mixing_matrix(values) @ spectra)

    def transpose(self, by_output: Array, values: Values) -> Array:
        if self._angles.are_neutral(values):
            return by_output
        return np.asarray(self._mixing_matrix(values).T @ by_output)

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        by_mixing_matrix = by_output @ spectra.T
        xu, yv, xv, yu = self._factors(values)
        by_factors = np.array([yv, xu, yu, xv]) * by_mixing_matrix
        by_elements = np.bincount(self._indices.ravel(), by_factors.ravel(), self._nfields**2 + 1)
        by_rotation = by_elements[:-1].reshape(self._nfields, self._nfields)

        by_cosine = by_rotation[self._e, self._e] + by_rotation[self._b, self._b]
        by_sine = by_rotation[self._b, self._e] - by_rotation[self._e, self._b]
        angles = self._double_angles(values)
        by_double_angle = np.cos(angles) * by_sine - np.sin(angles) * by_cosine
        return self._angles.gradient(np.radians(2) * by_double_angle)


class PolarisationAngle(Rotation):
    """An error in a channel's polarisation angle, which rotates the CMB and the foregrounds alike."""

    stage = Stage.INSTRUMENT

    @classmethod
    def from_setting(cls, setting: Any, context: EffectContext) -> Effect | None:
        """A parameter angle_CHANNEL for each channel that the setting names."""
        chosen = chosen_polarised_channels(setting, context)
        if not chosen:
            return None
        parameter = Parameter(0, r"\psi", sigma=1, kinds=POLARISED_KINDS)
        return cls(ChannelParameters.with_gaussian_priors("angle", parameter, chosen, context.channels), context)


class Birefringence(Rotation):
    """Cosmic birefringence, which rotates the CMB alone, and by the same angle in every channel."""

    stage = Stage.THEORY

    @classmethod
    def from_setting(cls, setting: Any, context: EffectContext) -> Effect | None:
        """The parameter has the effect's own name, so the setting may change its value or its prior."""
        if is_off(setting):
            return None
        parameter = Parameter(0, r"\beta_\mathrm{rot}", -10, 10, proposal=0.02, kinds=POLARISED_KINDS)
        if setting is not None and setting is not True:
            parameter = parameter.changed(setting)
        return cls(ChannelParameters.shared(BIREFRINGENCE, parameter, context.channels, neutral=0), context)
