"""A user's own components: a table, or a Python class."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..spectra.bandpass import cmb_over_rayleigh_jeans
from ..spectra.channels import KINDS
from .component import Term, Values, View, at
from .parameters import Parameter
from .slopes import Slopes

_STEP = 1e-5  # of a user's parameter, in a difference
_FAINT = 1e-3  # the share of a channel's response that may lie beyond a table of a spectral shape


@dataclass(frozen=True, eq=False)
class Tabulated:
    """An amplitude times tables of D_l, times a factor for each pair of channels or a spectral shape."""

    name: str
    dl: dict[str, Array]
    factors: Mapping[tuple[str, str], float] | None = None
    spectrum: Array | None = None  # rows of GHz and Rayleigh-Jeans temperature
    pivot_GHz: float = 1

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        kinds = tuple("".join(sorted(kind, key="teb".index)) for kind, dl in self.dl.items() if dl.any())
        label = self.name.replace("_", r"\_")
        return {f"A_{self.name}": Parameter(1, rf"A_\mathrm{{{label}}}", 0, 10, kinds=kinds)}

    def sed(self, ghz: Array, values: Values) -> Array:
        assert self.spectrum is not None
        ghz = np.r_[ghz, self.pivot_GHz]
        temperature = np.interp(ghz, self.spectrum[:, 0], self.spectrum[:, 1], 0, 0) / cmb_over_rayleigh_jeans(ghz)
        return np.asarray(temperature[:-1] / temperature[-1])

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return {}

    def _between(self, view: View) -> Array:
        receivers = view.receivers
        if self.spectrum is None:
            assert self.factors is not None
            return np.array([[self.factors.get((a, b), 0) for b in receivers.channels] for a in receivers.channels])
        low, high = self.spectrum[[0, -1], 0]
        outside = receivers.seen((receivers.ghz < low) | (receivers.ghz > high))
        if outside[worst := int(outside.argmax())] > _FAINT:
            raise InputError(
                f"its sed runs from {low:g} to {high:g} GHz, and the channel '{receivers.channels[worst]}' "
                "reaches beyond. Extend it, with zeros if need be."
            )
        return view.between(self)

    def terms(self, view: View) -> Iterator[Term]:
        between = view.values[f"A_{self.name}"] * self._between(view)
        yield from (Term(kind, between, at(dl, view.ell)) for kind, dl in self.dl.items())

    def add_slopes(self, slopes: Slopes) -> None:
        view, name = slopes.view, f"A_{self.name}"
        for kind, table in self.dl.items():
            gradient, dl = slopes.by_kind(kind), at(table, view.ell)
            if self.spectrum is None:
                slopes.add(name, np.sum(gradient @ dl * self._between(view)))
            else:
                slopes.add(name, slopes.of_term(gradient, view.values[name] * dl, self) @ dl)


class _Watched(dict[str, float]):
    """Values that remember which of them were read."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> float:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401  (this is `get`)


@dataclass(frozen=True, eq=False)
class UserClass:
    """An object with `parameters`, `sed(ghz, values)` in K_CMB, and `dl(ell, values)` by kind of spectrum."""

    given: Any
    name: str  # as the settings gave it, for a stored model to show

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        out = {}
        for name, setting in self.given.parameters.items():
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"{name!r} cannot name a parameter. Use letters, digits and underscores.")
            with under(name):
                if isinstance(setting, Mapping) and not {"value", "mean"} & setting.keys():
                    raise InputError("it has no 'value'. Add the fiducial one.")
                out[name] = Parameter(0, fixed=True).changed(setting)
        return out

    def sed(self, ghz: Array, values: Values) -> Array:
        return _shaped("sed", self.given.sed(ghz, values), ghz)

    def terms(self, view: View) -> Iterator[Term]:
        spectra = self.given.dl(view.ell.astype(float), view.values)
        if not isinstance(spectra, Mapping) or spectra.keys() - set(KINDS):
            raise InputError(f"its dl gives {spectra!r:.60}. Return a dict of D_l with keys such as 'tt' and 'bb'.")
        yield from (Term(kind, view.between(self), _shaped("dl", dl, view.ell)) for kind, dl in spectra.items())

    def _differences(self, function: Callable[[Values], Array], values: Values) -> dict[str, Array]:
        """By each parameter that it has or reads. Nothing is known of the function, so the differences are finite."""
        function(watched := _Watched(values))
        out = {}
        for name in watched.read | self.parameters.keys():
            own, x = self.parameters.get(name, Parameter(0)), values[name]
            step = _STEP * (abs(x) or own.step)
            low, high = (x - step if x - step >= own.min else x), (x + step if x + step <= own.max else x)
            if high > low:
                out[name] = (function({**values, name: high}) - function({**values, name: low})) / (high - low)
        return out

    def sed_slopes(self, ghz: Array, values: Values, sed: Array) -> dict[str, Array]:
        return self._differences(lambda own: self.sed(ghz, own), values)

    def add_slopes(self, slopes: Slopes) -> None:
        ell = slopes.view.ell

        def spectra(values: Values) -> dict[str, Array]:
            return {kind: _shaped("dl", dl, ell) for kind, dl in self.given.dl(ell.astype(float), values).items()}

        by_dl = {
            kind: slopes.of_term(slopes.by_kind(kind), dl, self) for kind, dl in spectra(slopes.view.values).items()
        }

        def total(values: Values) -> Array:
            return np.sum([by_dl[kind] @ dl for kind, dl in spectra(values).items()])  # type: ignore[no-any-return]

        for name, slope in self._differences(total, slopes.view.values).items():
            slopes.add(name, slope)


def _shaped(method: str, values: Any, like: Array) -> Array:
    if np.shape(values) not in ((), like.shape):
        raise InputError(f"its {method} gives the shape {np.shape(values)}. Return one value for each of {like.size}.")
    return np.broadcast_to(np.asarray(values, float), like.shape)
