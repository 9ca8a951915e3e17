"""The tables of foregrounds and of beam modes: reading, checking and extending them."""

import hashlib
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError
from ..io.tables.spectra import read_spectra
from ..spectra.channels import KINDS
from ..spectra.theory import Theory, dl_factor

Table: TypeAlias = str | os.PathLike[str]


def with_flat_tail(cl: Array, length: int) -> Array:
    """Cut or extended, with D_l held at its last value."""
    out = resized(cl, length)
    out[len(cl) :] = cl[-1] * dl_factor(len(cl) - 1) / dl_factor(np.arange(len(cl), length))
    return out


def checked(key: str, values: Any, lmax: int) -> Array:
    """Finite numbers whose last axis runs from l = 0 to `lmax` or more."""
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


def foreground_table(key: str, table: Table | Theory, lmax: int) -> dict[str, Array]:
    """The C_l of a table of D_l, or of a dict of C_l, that the setting `key` gives."""
    if isinstance(table, str | os.PathLike):
        key, table = f"{key}: {table}", read_spectra(table)
    if not isinstance(table, Mapping) or not table.keys() & set(KINDS):
        raise InputError(f"{key} has no spectrum. Give a table of D_l, or a dict of C_l with keys such as 'tt'.")
    spectra = {kind: checked(key, cl, lmax) for kind, cl in table.items()}
    for kind in (kind for kind in KINDS if kind in spectra and spectra[kind].ndim != 1):
        raise InputError(f"{key} has a '{kind}' of the shape {spectra[kind].shape}. Give one C_l for each l from 0.")
    return spectra


def digest(tables: Iterable[Array]) -> str:
    """A short digest of some arrays, or nothing if they are empty."""
    content = b"".join(np.asarray(table, "<f4").tobytes() for table in tables)
    return hashlib.sha256(content).hexdigest()[:8] if content else ""
