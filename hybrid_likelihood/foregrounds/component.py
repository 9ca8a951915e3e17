"""What a foreground component is, and the channels and multipoles at which it is seen."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import constants

from ..arrays import Array
from ..errors import InputError
from ..spectra.bandpass import Bandpass, cmb_over_rayleigh_jeans
from .parameters import Parameter

if TYPE_CHECKING:
    from .slopes import Slopes

Values: TypeAlias = Mapping[str, float]


class Term(NamedTuple):
    """between[i, j] dl is the D_l of a kind, such as T of the channel i with E of the channel j."""

    kind: str
    between: Array
    dl: Array


@dataclass(frozen=True, eq=False)
class Receivers:
    """The channels' bandpasses, each moved by its shift in GHz."""

    channels: Sequence[str]
    bandpasses: Mapping[str, Bandpass]
    shifts: Array | None = None
    _unshifted: "Receivers | None" = field(default=None, repr=False)

    def shifted(self, shifts: Array) -> "Receivers":
        return replace(self, shifts=shifts, _unshifted=self) if shifts.any() else self

    def moved(self, ghz: float) -> "Receivers":
        """With every channel shifted further."""
        shifts = np.zeros(len(self.channels)) if self.shifts is None else self.shifts
        return replace(self, shifts=shifts + ghz, _unshifted=self._unshifted or self)

    @cached_property
    def _response(self) -> tuple[Array, Array]:
        """All the channels' frequencies end to end, and the response of each to them, (nchannels, nfrequencies)."""
        if self._unshifted is not None:
            return self._unshifted._response
        for name in self.channels:
            if name not in self.bandpasses:
                raise InputError(
                    f"the channel '{name}' has no frequency. Give all its maps one 'frequency' in the experiment, or "
                    f"give the likelihood 'frequencies: {{{name}: ...}}'."
                )
        bands = [self.bandpasses[name] for name in self.channels]
        ghz, weights = (np.concatenate([getattr(band, key) for band in bands]) for key in ("ghz", "weights"))
        owner = np.repeat(np.arange(len(bands)), [len(band.ghz) for band in bands])
        return ghz, weights * (owner == np.arange(len(bands))[:, None])

    @cached_property
    def ghz(self) -> Array:
        ghz, response = self._response
        return ghz if self.shifts is None else np.maximum(ghz + self.shifts @ (response != 0), ghz / 2)

    @cached_property
    def centres(self) -> Array:
        return np.asarray(self._response[1] @ self.ghz)

    @cached_property
    def _averages(self) -> Array:
        weights = self._response[1] * (self.ghz**2 * cmb_over_rayleigh_jeans(self.ghz))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def seen(self, temperature: Array) -> Array:
        """What each channel, calibrated on the CMB, reads of a spectrum in K_CMB at `ghz`."""
        return np.asarray(self._averages @ temperature)


@dataclass(frozen=True, eq=False)
class View:
    """One evaluation of a model. Components that are correlated share their spectral shapes through `amplitudes`."""

    receivers: Receivers
    ell: Array  # whole numbers from 2
    values: Values
    _found: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def _of(self, component: "Emitter") -> tuple[Array, Array]:
        if id(component) not in self._found:
            sed = component.sed(self.receivers.ghz, self.values)
            self._found[id(component)] = sed, self.receivers.seen(sed)
        return self._found[id(component)]

    def sed(self, component: "Emitter") -> Array:
        return self._of(component)[0]

    def amplitudes(self, component: "Emitter") -> Array:
        """A component's amplitude in each channel."""
        return self._of(component)[1]

    def between(self, first: "Emitter", second: "Emitter | None" = None) -> Array:
        return self.amplitudes(first)[:, None] * self.amplitudes(second or first)


class Emitter(Protocol):
    def sed(self, ghz: Array, values: Values) -> Array:
        """The spectrum in K_CMB, over that at the pivot."""

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        """The derivatives of that `sed` by its parameters."""


class Component(Protocol):
    @property
    def parameters(self) -> dict[str, Parameter]: ...

    def terms(self, view: View) -> Iterator[Term]: ...

    def add_slopes(self, slopes: "Slopes") -> None:
        """The backward step of `terms`."""


def at(table: Array, ell: Array) -> Array:
    """A table by l, whose last value goes on."""
    return np.asarray(table.take(ell, mode="clip"))


def grey_body_slopes(name: str, ghz: Array, pivot_ghz: float, values: Values, sed: Array) -> dict[str, Array]:
    """The derivatives of a modified black body by its index beta_NAME and by its temperature T_NAME."""
    kelvin = values[f"T_{name}"]
    x, pivot = (constants.h * 1e9 * own / (constants.k * kelvin) for own in (ghz, pivot_ghz))
    by_kelvin = (pivot / np.expm1(-pivot) - x / np.expm1(-x)) / kelvin
    return {f"beta_{name}": sed * np.log(ghz / pivot_ghz), f"T_{name}": sed * by_kelvin}
