"""A sum of foreground components, and its spectra between some channels."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, under
from ..spectra.channels import KINDS, Spectrum
from ..spectra.theory import dl_factor
from .component import Component, ModelGradient, ModelPoint, Term
from .parameters import Parameter, Values, with_changes
from .receivers import Receivers
from .settings import BUILT_IN, ComponentReading, Options, correlated_components, entries_by_name, read_component
from .user_inputs import with_inputs_loaded

KEY = "foreground_model"
_PIVOT_KEYS = ("pivot_GHz", "pivot_ell")
_SHAPE_KEYS = (*_PIVOT_KEYS, "decorrelation", "template")  # a built-in component's keys, other than its parameters
_SIGNATURE_MULTIPOLES = np.unique(np.geomspace(2, 1e4, 60).astype(int))


def _component_options(setting: Any) -> dict[str, Options]:
    """Each component's keys, from any of the forms that the setting may take."""
    with under(KEY):
        entries = entries_by_name(setting, "[dust, synchrotron] or {dust: {A_dust_bb: 4}}")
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


def _with_stored_shape(options: Options, stored: Options) -> Options:
    """A built-in component's options, with the stored pivots, template and decorrelation where it sets none."""
    keys = {key.lower() for key in options}
    return options | {key: value for key, value in stored.items() if key in _SHAPE_KEYS and key.lower() not in keys}


def _parameters_of(reading: ComponentReading, stored: Options) -> dict[str, Parameter]:
    """A component's parameters with their stored settings, if those are for the same pivots, and then the user's."""
    parameters = reading.component.parameters
    if all(stored.get(key) == reading.settings.get(key) for key in _PIVOT_KEYS):
        parameters = with_changes(parameters, {key: value for key, value in stored.items() if key in parameters})
    other_keys = [key for key in _SHAPE_KEYS if hasattr(reading.component, key)]
    return with_changes(parameters, reading.parameter_settings, other_keys)


@dataclass(frozen=True, eq=False)
class ForegroundModel:
    """The components that the setting `foreground_model` lists, and the parameters of them all."""

    components: dict[str, Component]
    parameters: dict[str, Parameter]
    settings: dict[str, Any]  # JSON that gives the same model with no file, unless it has a user's class

    @classmethod
    def read(
        cls, setting: Any, channels: Sequence[str], folder: Path, lmax: int, stored: Mapping[str, Any] | None = None
    ) -> "ForegroundModel":
        """The model of the user's settings, with the files and classes that they name.

        Tables must reach `lmax`. A component that is also in the `stored` settings of an estimate starts from those.
        """
        options_by_component = {}
        for name, options in _component_options(setting).items():
            with under(f"{KEY}: {name}"):
                options_by_component[name] = with_inputs_loaded(options, folder, lmax)
        return cls._from_options(options_by_component, channels, lmax, stored or {})

    @classmethod
    def from_stored(cls, settings: Any, channels: Sequence[str]) -> "ForegroundModel":
        """The model of a stored file's `settings`. No file or class that they name is ever loaded."""
        return cls._from_options(_component_options(settings), channels, lmax=0, stored={})

    @classmethod
    def _from_options(
        cls, options_by_component: Mapping[str, Options], channels: Sequence[str], lmax: int, stored: Mapping[str, Any]
    ) -> "ForegroundModel":
        components: dict[str, Component] = {}
        parameters: dict[str, Parameter] = {}
        settings = {}
        correlations_last = sorted(options_by_component, key=lambda name: bool(correlated_components(name)))
        for name in correlations_last:
            options = options_by_component[name]
            stored_options = stored.get(name, {})
            if name in BUILT_IN:
                options = _with_stored_shape(options, stored_options)
            with under(f"{KEY}: {name}"):
                reading = read_component(name, options, components, channels, lmax)
                new_parameters = _parameters_of(reading, stored_options)
                repeated = new_parameters.keys() & parameters.keys()
                if repeated:
                    raise InputError(f"another component has a parameter '{min(repeated)}'. Rename one.")
            components[name] = reading.component
            parameters |= new_parameters
            priors = {key: parameter.as_setting() for key, parameter in new_parameters.items()}
            settings[name] = reading.settings | priors
        return cls(components, parameters, settings)

    @property
    def values(self) -> dict[str, float]:
        """Each parameter's fiducial value."""
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def signature(self, receivers: Receivers) -> Array:
        """The model's spectra at a few multipoles, to five digits. They change when a table or a bandpass does."""
        pairs = [(first, second) for first in receivers.channels for second in receivers.channels]
        spectra = [Spectrum(*pair, kind) for pair in pairs for kind in KINDS]
        mantissa, exponent = np.frexp(ForegroundSpectra(self, receivers, spectra, _SIGNATURE_MULTIPOLES).fiducial())
        return np.asarray(np.ldexp(mantissa.round(5), exponent))


class _ByKind(dict[str, Array]):
    """Rows of spectra, rearranged into (nchannels, nchannels, nell) for each kind of spectrum that is asked for."""

    def __init__(self, rows: Array, row_numbers: Mapping[str, Array]) -> None:
        super().__init__()
        self._rows = np.vstack([rows, np.zeros(rows.shape[1])])  # the last row is for elements that feed no spectrum
        self._row_numbers = row_numbers

    def __missing__(self, kind: str) -> Array:
        self[kind] = self._rows[self._row_numbers[kind]]
        return self[kind]


class ForegroundSpectra:
    """A model's C_l in uK^2, in some spectra and at some multipoles. Multipoles below 2 get none."""

    def __init__(self, model: ForegroundModel, receivers: Receivers, spectra: Iterable[Spectrum], ell: Array) -> None:
        self.model = model
        self._receivers = receivers
        self._ell = np.maximum(ell, 2)
        self._cl_per_dl = np.where(ell >= 2, 1 / dl_factor(self._ell), 0)

        spectra = list(spectra)
        channels = list(receivers.channels)
        nchannels = len(channels)
        self._nspectra = len(spectra)
        # For a term of each kind, the element of its flattened matrix that each spectrum takes. An index past the end
        # of the matrix means none. A TE term also serves ET, with the channels exchanged.
        self._elements = {kind: np.full(len(spectra), nchannels**2) for kind in KINDS}
        for row, spectrum in enumerate(spectra):
            for naming in (spectrum.reversed, spectrum):
                element = channels.index(naming.first) * nchannels + channels.index(naming.second)
                self._elements[naming.kind][row] = element

        # The inverse: the spectrum that each element feeds. An index past the last spectrum means none.
        self._row_numbers = {}
        for kind, elements in self._elements.items():
            row_numbers = np.full(nchannels**2 + 1, len(spectra))
            row_numbers[elements] = np.arange(len(spectra))
            self._row_numbers[kind] = row_numbers[:-1].reshape(nchannels, nchannels)

    def _sum(self, terms: Sequence[Term]) -> Array:
        """The C_l of some terms together, (nspectra, nell), as one product of matrices."""
        if not terms:
            return np.zeros((self._nspectra, len(self._ell)))
        matrices = np.zeros((len(terms), terms[0].between_channels.size + 1))
        matrices[:, :-1] = [term.between_channels.ravel() for term in terms]
        elements = np.array([self._elements[term.kind] for term in terms])
        amplitudes = np.take_along_axis(matrices, elements, axis=1)
        shapes = np.array([term.dl for term in terms]) * self._cl_per_dl
        return np.asarray(amplitudes.T @ shapes)

    def __call__(self, values: Values, shifts: Array | None = None, only: Collection[str] | None = None) -> Array:
        """The spectra, (nspectra, nell), of all the components or of `only` some.

        `values` has every parameter's value, and `shifts` each bandpass's shift in GHz.
        """
        point = ModelPoint(self._receivers, self._ell, values, shifts)
        terms: list[Term] = []
        for name, component in self.model.components.items():
            if only is None or name in only:
                terms += component.terms(point)
        return self._sum(terms)

    def gradient(self, values: Values, shifts: Array | None, by_spectra: Array) -> ModelGradient:
        """The derivatives of a number by the parameters and shifts, from those by the spectra, (nspectra, nell)."""
        point = ModelPoint(self._receivers, self._ell, values, shifts)
        gradient = ModelGradient(point, _ByKind(by_spectra * self._cl_per_dl, self._row_numbers))
        for component in self.model.components.values():
            component.add_gradient(gradient)
        gradient.add_seds()
        return gradient

    def fiducial(self) -> Array:
        """The spectra at the parameters' fiducial values. A fault of any component shows here, under its name."""
        total = self._sum([])
        for name in self.model.components:
            with under(f"{KEY}: {name}"), np.errstate(all="ignore"):
                spectra = self(self.model.values, only=[name])
                if not np.isfinite(spectra).all():
                    raise InputError("its spectra are not finite at its parameters' values. Check those.")
            total += spectra
        return total
