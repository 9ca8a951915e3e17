"""The tables of foregrounds and of beam modes: reading, checking and extending them."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError, suggestion
from ..io.tables.spectra import read_spectra
from ..spectra.channels import KINDS
from ..spectra.theory import Theory, dl_factor

Table: TypeAlias = str | os.PathLike[str]


def at_multipoles(table: Array, ell: Array) -> Array:
    """The entries of a table (..., l) from l = 0 at some multipoles. Past its end, its last entry is repeated."""
    return np.asarray(table.take(ell, axis=-1, mode="clip"))


def with_flat_tail(cl: Array, length: int) -> Array:
    """C_l from l = 0, cut or extended to `length`. In the extension, D_l keeps its last value."""
    last_dl = cl[-1] * dl_factor(len(cl) - 1)
    extended = resized(cl, length)
    extended[len(cl) :] = last_dl / dl_factor(np.arange(len(cl), length))
    return extended


def finite_table(key: str, values: Any, lmax: int) -> Array:
    """The array of the setting `key`. It must be finite, and its last axis must run from l = 0 to `lmax` or more."""
    try:
        table = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{key} is neither a file name nor an array of numbers. Give one of those.") from None
    if not table.ndim or table.shape[-1] <= lmax:
        end = table.shape[-1] - 1 if table.ndim else 0
        raise InputError(f"{key} ends at l = {end}, but bands up to l = {lmax} are used. Extend it, or lower lmax.")
    if not np.isfinite(table).all():
        raise InputError(f"{key} holds values that are not finite. Replace them.")
    return table


def checked_spectra(key: str, table: Any, lmax: int) -> dict[str, Array]:
    """The dict of C_l that the setting `key` gives, each from l = 0 to `lmax` or more. No file is opened."""
    if not isinstance(table, Mapping) or not table.keys() & set(KINDS):
        raise InputError(f"{key} has no spectrum. Give a table of D_l, or a dict of C_l with keys such as 'tt'.")
    spectra = {kind: finite_table(key, cl, lmax) for kind, cl in table.items()}
    for kind, cl in spectra.items():
        if kind in KINDS and cl.ndim != 1:
            raise InputError(f"{key} has a '{kind}' of the shape {cl.shape}. Give one C_l for each l from 0.")
    return spectra


def foreground_table(key: str, table: Table | Theory, lmax: int) -> dict[str, Array]:
    """C_l by kind of spectrum, from the file of D_l or the dict of C_l that the setting `key` gives."""
    if isinstance(table, str | os.PathLike):
        return checked_spectra(f"{key}: {table}", read_spectra(table), lmax)
    return checked_spectra(key, table, lmax)


def require_known_kinds(key: str, spectra: Mapping[Any, Array]) -> None:
    """Refuse a table with a key that is no kind of spectrum, since that entry would be ignored."""
    unknown = [kind for kind in spectra if kind not in KINDS]
    if unknown:
        raise InputError(f"{key}: '{unknown[0]}' is not a spectrum. {suggestion(str(unknown[0]), KINDS)}")


def digest(tables: Iterable[Array]) -> str:
    """A short digest of some arrays, or an empty string if they hold no number."""
    content = b"".join(np.asarray(table, "<f4").tobytes() for table in tables)
    return hashlib.sha256(content).hexdigest()[:8] if content else ""
