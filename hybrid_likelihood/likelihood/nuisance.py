"""The nuisance model: what the instrument and the foregrounds do to a theory."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion
from ..io.tables import read_table
from ..model.channels import KINDS
from ..model.theory import Theory, dl_factor
from .tables import Table, checked, digest, foreground_table, with_flat_tail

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
    or beam error goes on. Every pair of channels has the same parameters.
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
        self._foregrounds = {
            str(name): foreground_table(f"foregrounds: {name}", table, lmax)
            for name, table in (foregrounds or {}).items()
        }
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
        factor = (1 + amplitudes @ self._beam_modes) / np.float64(values.get(self.calibration or "", 1.0))
        out = {}
        for key, cl in theory.items():
            if (kind := str(key).rpartition(" ")[2]) in KINDS:
                total = self._with_foregrounds(kind, cl, values)
                out[key] = total * (factor if factor.size == 1 else _held(factor, len(total))) ** 2
        return out

    def _with_foregrounds(self, kind: str, cl: Array, values: Mapping[str, float]) -> Array:
        total: Array = np.array(cl, float)
        if kind == "tt" and self._point_sources:
            total[2:] += values.get(self._point_sources, 0.0) / dl_factor(_POINT_SOURCE_PIVOT)
        for name, template in self._foregrounds.items():
            if name in values and (own := template.get(kind, template.get(kind[::-1]))) is not None:
                total += values[name] * with_flat_tail(own, len(total))
        return total

    def beam_derivatives(self, spectra: Array) -> Array:
        """dC_l / da_j = 2 m_l^j C_l for spectra (nspectra, l), as (nmodes, nspectra, l)."""
        return np.asarray(2 * _held(self._beam_modes, spectra.shape[1])[:, None] * spectra)

    def fingerprint(self) -> str:
        """A short digest of the tables, or nothing if there are none."""
        return digest([self._beam_modes, *(cl for template in self._foregrounds.values() for cl in template.values())])


def _name(key: str, value: Any, usual: str) -> str | None:
    if value is None or isinstance(value, bool):
        return usual if value else None
    if not isinstance(value, str) or not value.isidentifier():
        raise InputError(f"{key} is {value!r}. Give the name of its parameter, such as {usual}, and not a value.")
    return value


def _held(values: Array, length: int) -> Array:
    """Cut or extended along the last axis, by repeating the last value."""
    return values[..., np.minimum(np.arange(length), values.shape[-1] - 1)]


def _beam_modes(table: Table | Array, lmax: int) -> Array:
    key = "beam_modes"
    if isinstance(table, str | os.PathLike):
        key, rows = f"{key}: {table}", read_table(table)
        if rows.multipole_column is None or not rows.data_columns:
            raise InputError(f"{key} needs a column of multipoles, and then one for each mode. Add what it lacks.")
        table = np.nan_to_num([rows.by_multipole(k) for k in rows.data_columns])
    modes = np.atleast_2d(checked(key, table, lmax))
    largest = np.abs(modes[:, : lmax + 1]).max()
    if largest > _LARGEST_BEAM_ERROR:
        raise InputError(
            f"{key} reaches {largest:.3g}. Give only fractional errors of b_l: no beam, and no percentages."
        )
    return modes
