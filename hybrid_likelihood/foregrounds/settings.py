"""From the setting `foreground_model` to its components. Nothing here opens a file or imports a class."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion, under
from ..spectra.channels import find_channel, find_pair
from ..spectra.theory import dl_factor
from .component import Component
from .custom import LoadedClass, TableWithFactors, TableWithSed, UserClass
from .extragalactic import Cib, DustySources, KineticSz, Radio, SzCib, ThermalSz
from .galactic import DECORRELATIONS, Dust, DustSynchrotron, Synchrotron
from .lensing import Lensing
from .parameters import read_number
from .tables import checked_spectra, require_known_kinds

Options: TypeAlias = dict[str, Any]  # the keys of one component

# Each is a dataclass. A field that is named after another component receives that component, and any other field is
# a key that the user may set.
BUILT_IN: dict[str, Any] = {
    "dust": Dust,
    "synchrotron": Synchrotron,
    "radio": Radio,
    "dusty_sources": DustySources,
    "cib": Cib,
    "tsz": ThermalSz,
    "ksz": KineticSz,
    "lensing": Lensing,
    "dust_synchrotron": DustSynchrotron,
    "tsz_cib": SzCib,
}
_FREQUENCY_KEYS = ("channels", "pair", "sed")  # the ways to say how strong a table is in each channel


class ComponentReading(NamedTuple):
    """A component, and its options divided into those that made it and those that are left for its parameters."""

    component: Component
    settings: Options  # JSON that needs no file
    parameter_settings: Options


def is_off(value: object) -> bool:
    """Whether a setting is `false` or `none`."""
    return value is False or (isinstance(value, str) and value.strip().lower() == "none")


def entries_by_name(setting: Any, example: str) -> dict[str, Any]:
    """A setting that is a name, a mapping, or a list of names and mappings, as one mapping. A bare name has None."""
    entries: dict[str, Any] = {}
    items = setting if isinstance(setting, list | tuple) else [setting]
    for item in items:
        if not isinstance(item, str | Mapping):
            raise InputError(f"{item!r:.60} is not a name. Write it as {example}.")
        mapping = {item: None} if isinstance(item, str) else item
        for spelled_name, value in mapping.items():
            name = str(spelled_name).strip()
            if any(name.lower() == earlier.lower() for earlier in entries):
                raise InputError(f"'{spelled_name}' comes twice. Keep one.")
            entries[name] = value
    return entries


def correlated_components(name: str) -> list[str]:
    """The two components whose correlation the component `name` is, or none if it is no correlation."""
    if name not in BUILT_IN:
        return []
    return [field.name for field in dataclasses.fields(BUILT_IN[name]) if field.name in BUILT_IN]


def _split_options(options: Options, keys: Sequence[str]) -> tuple[Options, Options]:
    """The options under these keys in any letter case, now spelled as in `keys`; and the other options."""
    spellings = {key.lower(): key for key in keys}
    chosen = {spellings[key.lower()]: value for key, value in options.items() if key.lower() in spellings}
    others = {key: value for key, value in options.items() if key.lower() not in spellings}
    return chosen, others


def _read_spectra(key: str, table: Any, lmax: int) -> dict[str, Array]:
    """C_l by kind of spectrum."""
    spectra = checked_spectra(key, table, lmax)
    require_known_kinds(key, spectra)
    return spectra


def _as_dl(cl: Array) -> Array:
    return np.asarray(cl * dl_factor(np.arange(len(cl))))


def _read_decorrelation(setting: Any) -> str | None:
    if setting is None or is_off(setting):
        return None
    form = str(setting).lower()
    if form not in DECORRELATIONS:
        raise InputError(f"decorrelation is {setting!r:.60}. {suggestion(str(setting), DECORRELATIONS)}")
    return form


def _read_built_in(name: str, options: Options, components: Mapping[str, Component], lmax: int) -> ComponentReading:
    component_class = BUILT_IN[name]
    parents = correlated_components(name)
    missing = [parent for parent in parents if parent not in components]
    if missing:
        raise InputError(f"it is the correlation of {' and '.join(parents)}. Add '{missing[0]}'.")

    keys = [field.name for field in dataclasses.fields(component_class) if field.name not in parents]
    settings, parameter_settings = _split_options(options, keys)
    for key in ("pivot_GHz", "pivot_ell"):
        if key in settings:
            settings[key] = read_number(key, settings[key], is_positive=True)
    if "decorrelation" in settings:
        settings["decorrelation"] = _read_decorrelation(settings["decorrelation"])

    arguments = settings | {parent: components[parent] for parent in parents}
    if "template" in settings:
        kind = component_class.template_kind
        spectra = _read_spectra("template", settings["template"], lmax)
        if kind not in spectra:
            raise InputError(f"template has no {kind.upper()}. Give a table of l and D_l, with that column.")
        settings["template"] = {kind: spectra[kind].tolist()}
        arguments["template"] = _as_dl(spectra[kind])
    return ComponentReading(component_class(**arguments), settings, parameter_settings)


def spectral_shape(values: Any, origin: str = "the array") -> Array:
    """Rows of a frequency in GHz and a Rayleigh-Jeans temperature, (n, 2), in order of frequency."""
    fault = InputError(f"sed: {origin} will not do. Give rows of a frequency in GHz and a Rayleigh-Jeans temperature.")
    try:
        rows = np.array(values, float)
    except (TypeError, ValueError):
        raise fault from None
    if rows.ndim != 2 or not 2 <= rows.shape[1] <= len(rows):
        raise fault
    rows = rows[np.argsort(rows[:, 0]), :2]
    if not np.isfinite(rows).all() or rows[0, 0] <= 0:
        raise fault
    return rows


def _read_channel_amplitudes(setting: Any, channels: Sequence[str]) -> dict[str, float]:
    if not isinstance(setting, Mapping):
        raise InputError(f"channels is {setting!r:.60}. Give each its amplitude, as in {{{channels[0]}: 1}}.")
    with under("channels"):
        return {find_channel(name, channels): read_number(name, amplitude) for name, amplitude in setting.items()}


def _read_table_with_sed(name: str, dl: dict[str, Array], settings: Options) -> TableWithSed:
    sed_table = spectral_shape(settings["sed"])
    pivot = read_number("pivot_GHz", settings["pivot_GHz"], is_positive=True)
    if not np.interp(pivot, sed_table[:, 0], sed_table[:, 1], left=0, right=0):
        raise InputError(f"its sed is zero at pivot_GHz = {pivot:g}. Give the frequency at which the table holds.")
    return TableWithSed(name, dl, sed_table, pivot)


def _read_table(name: str, options: Options, channels: Sequence[str], lmax: int) -> ComponentReading:
    settings, parameter_settings = _split_options(options, ["table", "pivot_GHz", *_FREQUENCY_KEYS])
    frequency_keys = [key for key in _FREQUENCY_KEYS if key in settings]
    if len(frequency_keys) != 1 or ("sed" in settings) != ("pivot_GHz" in settings):
        raise InputError(
            "a table needs one of: 'channels', with each one's amplitude; 'pair'; or 'sed' with its 'pivot_GHz'."
        )
    spectra = _read_spectra("table", settings["table"], lmax)
    doubled = [kind for kind in spectra if kind[0] != kind[1] and kind[::-1] in spectra]
    if doubled:
        raise InputError(f"table has both {doubled[0]} and {doubled[0][::-1]}. Keep one, which serves for both.")
    settings["table"] = {kind: cl.tolist() for kind, cl in spectra.items()}
    dl = {kind: _as_dl(cl) for kind, cl in spectra.items()}

    if "sed" in settings:
        component = _read_table_with_sed(name, dl, settings)
        settings["sed"] = component.sed_table.tolist()
        return ComponentReading(component, settings, parameter_settings)

    if "pair" in settings:
        with under("pair"):
            first, second = find_pair(settings["pair"], channels)
        factors = {(first, second): 1.0, (second, first): 1.0}
    else:
        amplitudes = _read_channel_amplitudes(settings["channels"], channels)
        settings["channels"] = amplitudes
        factors = {(a, b): amplitudes[a] * amplitudes[b] for a in amplitudes for b in amplitudes}
    return ComponentReading(TableWithFactors(name, dl, factors), settings, parameter_settings)


def _read_class(name: str, options: Options) -> ComponentReading:
    settings, parameter_settings = _split_options(options, ["class"])
    loaded_class = settings["class"]
    if not isinstance(loaded_class, LoadedClass):
        raise InputError(
            f"the estimate's model has the class {loaded_class!r:.80}, which a data file may not load. List the "
            f"components under foreground_model, with {name}: {{class: ...}}."
        )
    return ComponentReading(UserClass(name, loaded_class.instance), {"class": loaded_class.text}, parameter_settings)


def read_component(
    name: str, options: Options, components: Mapping[str, Component], channels: Sequence[str], lmax: int
) -> ComponentReading:
    """The component that a name and its options describe.

    `components` are those of the model so far, which a correlation needs. Tables must reach `lmax`.
    """
    keys = {key.lower() for key in options}
    is_users_own = "class" in keys or "table" in keys
    if is_users_own and (name in BUILT_IN or not name.isidentifier()):
        raise InputError("give your own component a name that no built-in one has, of letters, digits and underscores.")
    if "class" in keys:
        return _read_class(name, options)
    if "table" in keys:
        return _read_table(name, options, channels, lmax)
    if name not in BUILT_IN:
        raise InputError(
            f"there is no such component. {suggestion(name, BUILT_IN)} Your own needs a 'table' or a 'class'."
        )
    return _read_built_in(name, options, components, lmax)
