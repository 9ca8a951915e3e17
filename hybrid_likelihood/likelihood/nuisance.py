"""The nuisance model: what the instrument and the foregrounds do to a theory."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, resized
from ..errors import InputError, suggestion
from ..io.spectra import read_spectra
from ..io.tables import read_table
from ..model.survey import Theory

Table: TypeAlias = str | os.PathLike[str]

CALIBRATION = "A_planck"
BEAM_PREFIX = "beam_mode_"
_POINT_SOURCES = "A_ps"
_POINT_SOURCE_PIVOT = 3000
_LARGEST_BEAM_ERROR = 0.5


class Nuisance:
    """C_l -> (C_l + sum_k A_k F_l^k) (1 + sum_j a_j m_l^j)^2 / A_cal^2.

    `calibration` names A_cal. `point_sources` names the amplitude, as D_3000 in uK^2, of a flat
    C_l in TT (True means "A_ps"). `foregrounds` maps each further amplitude's name to a table of D_l,
    or to a dict of C_l from l = 0. `beam_modes` is a table with the columns l, m^1, m^2, ... or an
    array (nmodes, l) from l = 0, of one-sigma fractional errors of b_l. Their amplitudes are named
    `beam_prefix` followed by 1, 2, ... Tables must reach `lmax`; past their end, the last row's D_l
    or beam error goes on.
    """

    def __init__(
        self,
        lmax: int,
        *,
        calibration: str | bool | None = CALIBRATION,
        point_sources: str | bool | None = None,
        foregrounds: Mapping[str, Table | Theory] | None = None,
        beam_modes: Table | Array | None = None,
        beam_prefix: str = BEAM_PREFIX,
    ) -> None:
        if not isinstance(foregrounds, Mapping | None):
            raise InputError(f"foregrounds is {foregrounds!r}. Give a name and a table for each: {{A_dust: dust.txt}}.")
        self.calibration = _name("calibration", calibration, CALIBRATION)
        self._point_sources = _name("point_sources", point_sources, _POINT_SOURCES)
        self._foregrounds = {str(name): _foreground(name, table, lmax) for name, table in (foregrounds or {}).items()}
        self._beam_modes = np.zeros((0, 1)) if beam_modes is None else _beam_modes(beam_modes, lmax)
        self.beam_names = [f"{beam_prefix}{k + 1}" for k in range(len(self._beam_modes))]
        names = [n for n in (self.calibration, self._point_sources, *self._foregrounds, *self.beam_names) if n]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two nuisance parameters are named '{repeated[0]}'. Rename one.")
        #: each parameter, with the value at which it changes nothing
        self.defaults = {name: float(name == self.calibration) for name in names}

    def apply(self, theory: Theory, /, **values: float) -> dict[str, Array]:
        """The spectra that the estimate would see, each as long as it was. Absent parameters change nothing."""
        for name in values.keys() - self.defaults.keys():
            hint = suggestion(name, self.defaults) if self.defaults else "It has none."
            raise InputError(f"'{name}' is not a nuisance parameter of this likelihood. {hint}")
        amplitudes = np.array([values.get(name, 0.0) for name in self.beam_names])
        gain = (1 + amplitudes @ self._beam_modes) / np.float64(values.get(self.calibration or "", 1.0))
        out = {}
        for spectrum in theory.keys() & {"tt", "te", "ee", "bb", "tb", "eb"}:
            total = np.array(theory[spectrum], float)
            if spectrum == "tt" and self._point_sources in values:
                pivot = _POINT_SOURCE_PIVOT * (_POINT_SOURCE_PIVOT + 1) / (2 * np.pi)
                total[2:] += values[self._point_sources] / pivot
            for name, template in self._foregrounds.items():
                if name in values and spectrum in template:
                    total += values[name] * _with_flat_tail(template[spectrum], len(total))
            out[spectrum] = total * (gain if gain.size == 1 else _held(gain, len(total))) ** 2
        return out

    def beam_derivatives(self, spectra: Array) -> Array:
        """dC_l / da_j = 2 m_l^j C_l for spectra (nspectra, l), as (nmodes, nspectra, l)."""
        return np.asarray(2 * _held(self._beam_modes, spectra.shape[1])[:, None] * spectra)

    def fingerprint(self) -> str:
        """A short digest of the tables, or nothing if there are none."""
        tables = [self._beam_modes, *(cl for template in self._foregrounds.values() for cl in template.values())]
        content = b"".join(np.asarray(table, "<f4").tobytes() for table in tables)
        return hashlib.sha256(content).hexdigest()[:8] if content else ""


def _name(key: str, value: Any, usual: str) -> str | None:
    if value is None or isinstance(value, bool):
        return usual if value else None
    if not isinstance(value, str) or not value.isidentifier():
        raise InputError(f"{key} is {value!r}. Give the name of its parameter, such as {usual}, and not a value.")
    return value


def _held(values: Array, length: int) -> Array:
    """Cut or extended along the last axis, by repeating the last value."""
    return values[..., np.minimum(np.arange(length), values.shape[-1] - 1)]


def _with_flat_tail(cl: Array, length: int) -> Array:
    """Cut or extended, with D_l held at its last value."""
    out, ell = resized(cl, length), np.arange(len(cl), length)
    out[len(cl) :] = cl[-1] * len(cl) * (len(cl) - 1) / (ell * (ell + 1.0))
    return out


def _checked(key: str, values: Any, lmax: int) -> Array:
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


def _foreground(name: str, table: Table | Theory, lmax: int) -> dict[str, Array]:
    key = f"foregrounds: {name}"
    if isinstance(table, str | os.PathLike):
        key, table = f"{key}: {table}", read_spectra(table)
    if not isinstance(table, Mapping) or not table.keys() & {"tt", "te", "ee", "bb", "tb", "eb"}:
        raise InputError(f"{key} has no spectrum. Give a table of D_l, or a dict of C_l with keys such as 'tt'.")
    return {spectrum: _checked(key, cl, lmax) for spectrum, cl in table.items()}


def _beam_modes(table: Table | Array, lmax: int) -> Array:
    key = "beam_modes"
    if isinstance(table, str | os.PathLike):
        key, rows = f"{key}: {table}", read_table(table)
        if rows.multipole_column is None or not rows.data_columns:
            raise InputError(f"{key} needs a column of multipoles, and then one for each mode. Add what it lacks.")
        table = np.nan_to_num([rows.by_multipole(k) for k in rows.data_columns])
    modes = np.atleast_2d(_checked(key, table, lmax))
    largest = np.abs(modes[:, : lmax + 1]).max()
    if largest > _LARGEST_BEAM_ERROR:
        raise InputError(
            f"{key} reaches {largest:.3g}. Give only fractional errors of b_l: no beam, and no percentages."
        )
    return modes
