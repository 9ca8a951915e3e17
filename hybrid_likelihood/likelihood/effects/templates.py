"""Effects that add fixed spectra, with or without a free amplitude."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, as_slice, resized
from ...foregrounds.parameters import Parameter, Values
from ...foregrounds.tables import with_flat_tail
from ...spectra.theory import dl_factor
from .effect import Effect, EffectContext, Stage

_POINT_SOURCE_PIVOT = 3000  # the multipole at which their D_l is quoted


class AdditiveEffect(Effect):
    """An effect that adds spectra which do not depend on the theory."""

    stage = Stage.FOREGROUNDS

    def transpose(self, by_output: Array, values: Values) -> Array:
        return by_output


@dataclass(frozen=True, eq=False)
class FixedSpectra(AdditiveEffect):
    """C_l -> C_l + F_l, for a table F of the shape (nspectra, nell)."""

    cl: Array

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {}

    def at(self, ell: Array) -> Effect:
        return FixedSpectra(self.cl[:, ell])

    def apply(self, spectra: Array, values: Values) -> Array:
        return np.asarray(spectra + self.cl)

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        return {}


@dataclass(frozen=True, eq=False)
class Template(AdditiveEffect):
    """C_l -> C_l + (A - A_0) F_l in some of the spectra, where A_0 is the parameter's default value.

    Attributes
    ----------
    name, amplitude
        The parameter A.
    rows : (nrows,) array of int, or slice
        The spectra that the template adds to.
    cl : (nrows, nell) array
        F_l in each of those spectra.
    tables
        The user's tables that the template was made from.
    """

    name: str
    amplitude: Parameter
    rows: Array | slice
    cl: Array
    tables: Sequence[Array] = ()

    @classmethod
    def in_every_pair(cls, name: str, table: Mapping[str, Array], context: EffectContext) -> "Template":
        """C_l by kind of spectrum that all pairs of channels see alike. Past its end, a table's last D_l goes on.

        The amplitude has no prior, so a chain must give it one.
        """
        rows = []
        cl = []
        for row, spectrum in enumerate(context.spectra):
            kind = spectrum.kind if spectrum.kind in table else spectrum.kind[::-1]
            if kind in table:
                rows.append(row)
                cl.append(with_flat_tail(table[kind], len(context.ell)))
        amplitude = Parameter(0.0, proposal=0.1)
        shape = (len(rows), len(context.ell))
        return cls(name, amplitude, as_slice(np.array(rows, int)), np.reshape(cl, shape), list(table.values()))

    @classmethod
    def of_point_sources(cls, name: str, context: EffectContext) -> "Template":
        """A flat C_l in TT, whose amplitude is D_3000 in uK^2."""
        cl = np.where(context.ell >= 2, 1 / dl_factor(_POINT_SOURCE_PIVOT), 0)
        return replace(cls.in_every_pair(name, {"tt": cl}, context), tables=())

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {self.name: self.amplitude}

    @property
    def input_tables(self) -> Sequence[Array]:
        return self.tables

    def at(self, ell: Array) -> Effect:
        return replace(self, cl=self.cl[:, ell])

    def apply(self, spectra: Array, values: Values) -> Array:
        amplitude = values[self.name] - self.amplitude.value
        if amplitude == 0:
            return spectra
        output = spectra.copy()
        output[self.rows] += amplitude * self.cl
        return output

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        return {self.name: float(np.vdot(by_output[self.rows], self.cl))}


class ShotNoise(Template):
    """C_l -> C_l + (A - 1) N_l, where N_l is the shot noise that was subtracted from a channel's auto-spectrum."""

    stage = Stage.NOISE

    @classmethod
    def of_channel(cls, name: str, amplitude: Parameter, channel: str, noise: Array, context: EffectContext) -> Effect:
        rows = [row for row, spectrum in enumerate(context.spectra) if spectrum.is_auto and spectrum.first == channel]
        cl = np.tile(resized(noise, len(context.ell)), (len(rows), 1))
        return cls(name, amplitude, as_slice(np.array(rows, int)), cl)
