"""A user's own components: a table, or a Python class."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..spectra.bandpass import cmb_over_rayleigh_jeans
from ..spectra.channels import KINDS, common_kind
from .component import ModelGradient, ModelPoint, Term
from .parameters import Parameter, Values
from .tables import at_multipoles

_RELATIVE_STEP = 1e-5  # of a parameter of a user's class, in a central difference
_MOST_RESPONSE_OUTSIDE = 1e-3  # the share of a channel's response that may lie beyond the ends of a tabulated SED


@dataclass(frozen=True, eq=False)
class _Tabulated:
    """A component whose D_l are tables, times the parameter A_NAME."""

    name: str
    dl: dict[str, Array]  # by kind of spectrum, from l = 0

    @property
    def amplitude_name(self) -> str:
        return f"A_{self.name}"

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        kinds = tuple(common_kind(kind) for kind, dl in self.dl.items() if dl.any())
        label = self.name.replace("_", r"\_")
        return {self.amplitude_name: Parameter(1, rf"A_\mathrm{{{label}}}", 0, 10, kinds=kinds)}

    def _terms(self, point: ModelPoint, between_channels: Array) -> Iterator[Term]:
        amplitude = point.values[self.amplitude_name]
        for kind, dl in self.dl.items():
            yield Term(kind, amplitude * between_channels, at_multipoles(dl, point.ell))


@dataclass(frozen=True, eq=False)
class TableWithFactors(_Tabulated):
    """Tables of D_l times a factor for each pair of channels. A pair that has no factor sees nothing."""

    factors: Mapping[tuple[str, str], float]

    def _between_channels(self, point: ModelPoint) -> Array:
        rows = [[self.factors.get((first, second), 0) for second in point.channels] for first in point.channels]
        return np.array(rows)

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        return self._terms(point, self._between_channels(point))

    def add_gradient(self, gradient: ModelGradient) -> None:
        between_channels = self._between_channels(gradient.point)
        for kind, dl in self.dl.items():
            by_factors = gradient.by_spectra[kind] @ at_multipoles(dl, gradient.point.ell)
            gradient.add(self.amplitude_name, np.sum(by_factors * between_channels))


@dataclass(frozen=True, eq=False)
class TableWithSed(_Tabulated):
    """Tables of D_l at a pivot frequency, times a tabulated SED in each of the two channels."""

    sed_table: Array  # (nfrequencies, 2): rising frequencies in GHz, and the Rayleigh-Jeans temperature at each
    pivot_GHz: float

    def _cmb_temperature(self, ghz: Array) -> Array:
        rayleigh_jeans = np.interp(ghz, self.sed_table[:, 0], self.sed_table[:, 1], left=0, right=0)
        return np.asarray(rayleigh_jeans / cmb_over_rayleigh_jeans(ghz))

    @cached_property
    def _temperature_at_pivot(self) -> Array:
        return self._cmb_temperature(np.array([self.pivot_GHz]))

    def sed(self, ghz: Array, values: Values) -> Array:
        return self._cmb_temperature(ghz) / self._temperature_at_pivot

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {}

    def _require_coverage(self, point: ModelPoint) -> None:
        lowest, highest = self.sed_table[[0, -1], 0]
        ghz = point.passbands.ghz
        response_outside = point.passbands.average((ghz < lowest) | (ghz > highest))
        worst = int(response_outside.argmax())
        if response_outside[worst] > _MOST_RESPONSE_OUTSIDE:
            raise InputError(
                f"its sed runs from {lowest:g} to {highest:g} GHz, and the channel '{point.channels[worst]}' "
                "reaches beyond. Extend it, with zeros if need be."
            )

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        self._require_coverage(point)
        return self._terms(point, point.between_channels(self))

    def add_gradient(self, gradient: ModelGradient) -> None:
        amplitude = gradient.point.values[self.amplitude_name]
        for kind, table in self.dl.items():
            shape = at_multipoles(table, gradient.point.ell)
            by_dl = gradient.add_term(gradient.by_spectra[kind], amplitude * shape, self)
            gradient.add(self.amplitude_name, by_dl @ shape)


class _RecordingValues(dict[str, float]):
    """Parameters' values that record which of them are read."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.names_read: set[str] = set()

    def __getitem__(self, name: str) -> float:
        self.names_read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401  (this is `get`)


class LoadedClass(NamedTuple):
    """An instance of a user's class. Only the user's own settings make one: a stored model holds just the text."""

    instance: Any
    text: str  # how the settings named the class


def _broadcast_result(method: str, result: Any, argument: Array) -> Array:
    """What a method of a user's class returned, as one number for each entry of its argument."""
    if np.shape(result) not in ((), argument.shape):
        raise InputError(
            f"its {method} gives the shape {np.shape(result)}. Return one value for each of {argument.size}."
        )
    return np.broadcast_to(np.asarray(result, float), argument.shape)


@dataclass(frozen=True, eq=False)
class UserClass:
    """A component made of an object with `parameters`, `sed(ghz, values)` in K_CMB, and `dl(ell, values)` by kind."""

    name: str
    instance: Any

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        parameters = {}
        for name, setting in self.instance.parameters.items():
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"{name!r} cannot name a parameter. Use letters, digits and underscores.")
            with under(name):
                if isinstance(setting, Mapping) and "value" not in setting and "mean" not in setting:
                    raise InputError("it has no 'value'. Add the fiducial one.")
                parameters[name] = Parameter(0, fixed=True).changed(setting)
        return parameters

    def sed(self, ghz: Array, values: Values) -> Array:
        return _broadcast_result("sed", self.instance.sed(ghz, values), ghz)

    def _spectra(self, ell: Array, values: Values) -> dict[str, Array]:
        spectra = self.instance.dl(ell.astype(float), values)
        if not isinstance(spectra, Mapping) or spectra.keys() - set(KINDS):
            raise InputError(f"its dl gives {spectra!r:.60}. Return a dict of D_l with keys such as 'tt' and 'bb'.")
        return {kind: _broadcast_result("dl", dl, ell) for kind, dl in spectra.items()}

    def terms(self, point: ModelPoint) -> Iterator[Term]:
        for kind, dl in self._spectra(point.ell, point.values).items():
            yield Term(kind, point.between_channels(self), dl)

    def _finite_differences(self, function: Callable[[Values], Array], values: Values) -> dict[str, Array]:
        """The derivatives of a function by the class's parameters, and by any others that the function reads.

        The differences are central, but one-sided at the edge of a prior.
        """
        recording_values = _RecordingValues(values)
        function(recording_values)
        derivatives = {}
        for name in recording_values.names_read | self.parameters.keys():
            parameter = self.parameters.get(name, Parameter(0))
            value = values[name]
            step = _RELATIVE_STEP * (abs(value) or parameter.step)
            low = value - step if value - step >= parameter.min else value
            high = value + step if value + step <= parameter.max else value
            if high > low:
                change = function({**values, name: high}) - function({**values, name: low})
                derivatives[name] = change / (high - low)
        return derivatives

    def sed_derivatives(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return self._finite_differences(lambda trial_values: self.sed(ghz, trial_values), values)

    def add_gradient(self, gradient: ModelGradient) -> None:
        point = gradient.point
        spectra = self._spectra(point.ell, point.values)
        by_dl = {kind: gradient.add_term(gradient.by_spectra[kind], dl, self) for kind, dl in spectra.items()}

        def weighted_sum(values: Values) -> Array:
            products = [by_dl[kind] @ dl for kind, dl in self._spectra(point.ell, values).items()]
            return np.asarray(sum(products))

        for name, derivative in self._finite_differences(weighted_sum, point.values).items():
            gradient.add(name, derivative)
