"""From the setting `foreground_model` to its components. Nothing here opens a file or imports a class."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion, under
from ..spectra.channels import KINDS, find_channel, find_pair
from ..spectra.theory import dl_factor
from .component import Component
from .custom import Tabulated, UserClass
from .extragalactic import Cib, DustySources, KineticSz, Radio, SzCib, ThermalSz
from .galactic import DECORRELATIONS, Dust, DustSynchrotron, Synchrotron
from .lensing import Lensing
from .parameters import number
from .tables import foreground_table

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
_SHAPES = ("channels", "pair", "sed")
Options = dict[str, Any]


def is_off(value: object) -> bool:
    return value is False or (isinstance(value, str) and value.strip().lower() == "none")


def by_name(setting: Any, example: str) -> dict[str, Any]:
    """A name, a list of names and mappings, or a mapping, as one mapping."""
    out: dict[str, Any] = {}
    for item in setting if isinstance(setting, list | tuple) else [setting]:
        if not isinstance(item, str | Mapping):
            raise InputError(f"{item!r:.60} is not a name. Write it as {example}.")
        for name, value in ({item: None} if isinstance(item, str) else item).items():
            if str(name).strip().lower() in map(str.lower, out):
                raise InputError(f"'{name}' comes twice. Keep one.")
            out[str(name).strip()] = value
    return out


def _spectra(key: str, table: Any, lmax: int) -> dict[str, Array]:
    """C_l by kind."""
    if not isinstance(table, Mapping):
        raise InputError(f"{key} has no spectrum. Give a table of D_l, or a dict of C_l with keys such as 'tt'.")
    spectra = foreground_table(key, table, lmax)
    for kind in spectra.keys() - set(KINDS):
        raise InputError(f"{key}: '{kind}' is not a spectrum. {suggestion(str(kind), KINDS)}")
    return {kind: np.nan_to_num(cl) for kind, cl in spectra.items()}


def _as_dl(cl: Array) -> Array:
    return np.asarray(cl * dl_factor(np.arange(len(cl))))


def _take(options: Options, names: Sequence[str]) -> Options:
    """Remove some keys, in any letter case."""
    spelled = {name.lower(): name for name in names}
    return {spelled[key.lower()]: options.pop(key) for key in list(options) if key.lower() in spelled}


def _built_in(kind: Any, options: Options, made: Mapping[str, Component], lmax: int) -> tuple[Component, Options]:
    keys = [field.name for field in dataclasses.fields(kind)]
    parents = [key for key in keys if key in BUILT_IN]
    if lacking := [name for name in parents if name not in made]:
        raise InputError(f"it is the correlation of {' and '.join(parents)}. Add '{lacking[0]}'.")
    given = _take(options, [key for key in keys if key not in parents])
    given |= {key: number(key, value, is_positive=True) for key, value in given.items() if key.startswith("pivot")}
    if "decorrelation" in given:
        form = given["decorrelation"]
        given["decorrelation"] = None if form is None or is_off(form) else str(form).lower()
        if given["decorrelation"] not in (None, *DECORRELATIONS):
            raise InputError(f"decorrelation is {form!r:.60}. {suggestion(str(form), DECORRELATIONS)}")
    arguments = given | {name: made[name] for name in parents}
    if "template" in given:
        own = getattr(kind, "template_kind", "tt")
        spectra = _spectra("template", given["template"], lmax)
        if own not in spectra:
            raise InputError(f"template has no {own.upper()}. Give a table of l and D_l, with that column.")
        given["template"], arguments["template"] = {own: spectra[own].tolist()}, _as_dl(spectra[own])
    return kind(**arguments), given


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


def _factors(given: Options, channels: Sequence[str]) -> dict[tuple[str, str], float]:
    if "pair" in given:
        with under("pair"):
            first, second = find_pair(given["pair"], channels)
        return {(first, second): 1, (second, first): 1}
    if not isinstance(given["channels"], Mapping):
        raise InputError(f"channels is {given['channels']!r:.60}. Give each its amplitude, as in {{{channels[0]}: 1}}.")
    with under("channels"):
        given["channels"] = sizes = {find_channel(c, channels): number(c, x) for c, x in given["channels"].items()}
    return {(a, b): x * y for a, x in sizes.items() for b, y in sizes.items()}


def _tabulated(name: str, options: Options, channels: Sequence[str], lmax: int) -> tuple[Component, Options]:
    given = _take(options, ["table", "pivot_GHz", *_SHAPES])
    if sum(key in given for key in _SHAPES) != 1 or ("sed" in given) != ("pivot_GHz" in given):
        raise InputError(
            "a table needs one of: 'channels', with each one's amplitude; 'pair'; or 'sed' with its 'pivot_GHz'."
        )
    spectra = _spectra("table", given["table"], lmax)
    if turned := [kind for kind in spectra if kind[0] != kind[1] and kind[::-1] in spectra]:
        raise InputError(f"table has both {turned[0]} and {turned[0][::-1]}. Keep one, which serves for both.")
    dl, given["table"] = {k: _as_dl(cl) for k, cl in spectra.items()}, {k: cl.tolist() for k, cl in spectra.items()}
    if "sed" not in given:
        return Tabulated(name, dl, _factors(given, channels)), given
    rows = spectral_shape(given["sed"])
    pivot = number("pivot_GHz", given["pivot_GHz"], is_positive=True)
    if not np.interp(pivot, rows[:, 0], rows[:, 1], 0, 0):
        raise InputError(f"its sed is zero at pivot_GHz = {pivot:g}. Give the frequency at which the table holds.")
    return Tabulated(name, dl, spectrum=rows, pivot_GHz=pivot), given | {"sed": rows.tolist()}


def read_component(
    name: str, options: Options, made: Mapping[str, Component], channels: Sequence[str], lmax: int
) -> tuple[Component, Options]:
    """A component, and its settings as JSON that needs no file. Those are removed from `options`."""
    keys = {key.lower() for key in options}
    if keys & {"class", "table"} and (name in BUILT_IN or not name.isidentifier()):
        raise InputError("give your own component a name that no built-in one has, of letters, digits and underscores.")
    if "class" in keys:
        component = _take(options, ["class"])["class"]
        if not isinstance(component, UserClass):
            raise InputError(
                f"the estimate's model has the class {component!r:.80}, which a data file may not load. List the "
                f"components under foreground_model, with {name}: {{class: ...}}."
            )
        return component, {"class": component.name}
    if "table" in keys:
        return _tabulated(name, options, channels, lmax)
    if name not in BUILT_IN:
        raise InputError(
            f"there is no such component. {suggestion(name, BUILT_IN)} Your own needs a 'table' or a 'class'."
        )
    return _built_in(BUILT_IN[name], options, made, lmax)
