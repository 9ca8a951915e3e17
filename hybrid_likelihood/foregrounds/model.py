"""A sum of foreground components, as the spectra between some channels."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..spectra.channels import KINDS, Spectrum
from ..spectra.theory import dl_factor
from .component import Component, Receivers, Term, Values, View
from .parameters import Parameter, with_changes
from .settings import BUILT_IN, Options, by_name, read_component
from .slopes import Slopes
from .user_inputs import with_inputs_loaded

KEY = "foreground_model"
_OPTIONS = ("pivot_GHz", "pivot_ell", "decorrelation", "template")
_PROBED = np.unique(np.geomspace(2, 1e4, 60).astype(int))


def _component_options(setting: Any) -> dict[str, Options]:
    """Each component's keys, from any of the forms that the setting may take."""
    with under(KEY):
        entries = by_name(setting, "[dust, synchrotron] or {dust: {A_dust_bb: 4}}")
    options = {}
    for spelled_name, entry in entries.items():
        name = spelled_name.lower() if spelled_name.lower() in BUILT_IN else spelled_name
        if isinstance(entry, Mapping):
            options[name] = {str(key): value for key, value in entry.items()}
        elif entry is None or entry is True:
            options[name] = {}
        else:
            raise InputError(f"{KEY}: {name}: {entry!r:.60} has no keys. Name its parameters, as in {{A_ksz: 2}}.")
    return options


@dataclass(frozen=True, eq=False)
class ForegroundModel:
    components: dict[str, Component]
    parameters: dict[str, Parameter]
    settings: dict[str, Any]  # JSON that gives the same model with no file, unless it has a user's class

    @classmethod
    def read(
        cls, setting: Any, channels: Sequence[str], folder: Path, lmax: int, earlier: Mapping[str, Any] | None = None
    ) -> "ForegroundModel":
        """The model of the user's settings, with the files and classes that they name.

        Tables must reach `lmax`. A built-in component starts from its `earlier` settings, which are a stored file's.
        """
        loaded = {}
        for name, options in _component_options(setting).items():
            with under(f"{KEY}: {name}"):
                loaded[name] = with_inputs_loaded(options, folder, lmax)
        return cls._built(loaded, channels, lmax, earlier or {})

    @classmethod
    def from_stored(cls, settings: Any, channels: Sequence[str]) -> "ForegroundModel":
        """The model of a stored file's `settings`. No file or class that they name is ever loaded."""
        return cls._built(_component_options(settings), channels, 0, {})

    @classmethod
    def _built(
        cls, by_component: Mapping[str, Options], channels: Sequence[str], lmax: int, earlier: Mapping[str, Any]
    ) -> "ForegroundModel":
        components: dict[str, Component] = {}
        parameters: dict[str, Parameter] = {}
        settings = {}
        for name in sorted(by_component, key=lambda name: name in ("dust_synchrotron", "tsz_cib")):
            with under(f"{KEY}: {name}"):
                options = dict(by_component[name])
                stored = earlier.get(name, {})
                if name in BUILT_IN:  # the pivots, the template and the decorrelation go with the values
                    keys = {key.lower() for key in options}
                    options |= {k: v for k, v in stored.items() if k in _OPTIONS and k.lower() not in keys}
                components[name], plain = read_component(name, options, components, channels, lmax)
                own = components[name].parameters
                if all(stored.get(key) == plain.get(key) for key in ("pivot_GHz", "pivot_ell")):
                    own = with_changes(own, {key: value for key, value in stored.items() if key in own})
                own = with_changes(own, options, [key for key in _OPTIONS if hasattr(components[name], key)])
                if repeated := own.keys() & parameters.keys():
                    raise InputError(f"another component has a parameter '{min(repeated)}'. Rename one.")
            parameters |= own
            settings[name] = plain | {key: parameter.as_setting() for key, parameter in own.items()}
        return cls(components, parameters, settings)

    @property
    def values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def signature(self, receivers: Receivers) -> Array:
        """Its spectra at a few multipoles, to five digits, which change when a table or a bandpass does."""
        spectra = [Spectrum(a, b, kind) for a in receivers.channels for b in receivers.channels for kind in KINDS]
        fraction, exponent = np.frexp(Seen(self, receivers, spectra, _PROBED).fiducial())
        return np.asarray(np.ldexp(fraction.round(5), exponent))


class Seen:
    """A model's C_l in some spectra and at some multipoles. Those below 2 get none."""

    def __init__(self, model: ForegroundModel, receivers: Receivers, spectra: Iterable[Spectrum], ell: Array) -> None:
        self.model, self._receivers, self._ell = model, receivers, np.maximum(ell, 2)
        self._to_cl = (ell >= 2) / dl_factor(self._ell)
        listed, channels = list(spectra), list(receivers.channels)
        # For each kind, where each spectrum lies in a term's flattened matrix; past its end if it is of another kind.
        self._places = {kind: np.full(len(listed), len(channels) ** 2) for kind in KINDS}
        for s, spectrum in enumerate(listed):
            for one in (spectrum.reversed, spectrum):
                self._places[one.kind][s] = channels.index(one.first) * len(channels) + channels.index(one.second)
        # The reverse: the spectrum that each element of such a matrix feeds, or one past the last.
        self._sources = {kind: np.full(len(channels) ** 2 + 1, len(listed)) for kind in KINDS}
        for kind, places in self._places.items():
            self._sources[kind][places] = np.arange(len(listed))
            self._sources[kind] = self._sources[kind][:-1]

    def _sum(self, terms: Sequence[Term]) -> Array:
        if not terms:
            return np.zeros((len(self._places["tt"]), len(self._ell)))
        matrices = np.zeros((len(terms), terms[0].between.size + 1))
        matrices[:, :-1] = [term.between.ravel() for term in terms]
        sizes = np.take_along_axis(matrices, np.array([self._places[term.kind] for term in terms]), 1)
        return np.asarray(sizes.T @ (np.array([term.dl for term in terms]) * self._to_cl))

    def _view(self, values: Values, shifts: Array | None) -> View:
        return View(self._receivers if shifts is None else self._receivers.shifted(shifts), self._ell, values)

    def __call__(self, values: Values, shifts: Array | None = None, only: Collection[str] | None = None) -> Array:
        """(nspectra, nell), for every parameter's value and the channels' `shifts` in GHz."""
        view = self._view(values, shifts)
        components = (one for name, one in self.model.components.items() if only is None or name in only)
        return self._sum([term for component in components for term in component.terms(view)])

    def linearised(self, values: Values, shifts: Array | None) -> tuple[Array, Callable[[Array], Slopes]]:
        """The same; and the function from a derivative by those spectra to that by the parameters."""
        view, count = self._view(values, shifts), len(self._receivers.channels)

        def backward(gradient: Array) -> Slopes:
            rows = np.vstack([gradient * self._to_cl, np.zeros(len(self._ell))])
            slopes = Slopes(view, cache(lambda kind: rows[self._sources[kind]].reshape(count, count, -1)))
            for component in self.model.components.values():
                component.add_slopes(slopes)
            slopes.finish(shifts is not None)
            return slopes

        return self._sum([term for one in self.model.components.values() for term in one.terms(view)]), backward

    def fiducial(self) -> Array:
        """At the parameters' own values. Any fault of a component shows here."""
        total = self._sum([])
        for name in self.model.components:
            with under(f"{KEY}: {name}"), np.errstate(all="ignore"):
                if not np.isfinite(own := self(self.model.values, only=[name])).all():
                    raise InputError("its spectra are not finite at its parameters' values. Check those.")
            total += own
        return total
