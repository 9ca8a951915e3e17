"""The nuisance parameters that all channels share: a calibration, beam modes and amplitudes of tables."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...foregrounds.parameters import Parameter
from ...foregrounds.tables import Table, checked, digest, foreground_table, with_flat_tail
from ...io.tables.beam_table import act_beam, named_beams
from ...io.tables.table import read_table
from ...spectra.theory import Theory, dl_factor

CALIBRATION = "A_planck"
BEAM_PREFIX = "beam_mode_"
_POINT_SOURCES = "A_ps"
_POINT_SOURCE_PIVOT = 3000
_LARGEST_BEAM_ERROR = 0.5
_LEAST_BEAM_ERROR = 1e-6  # no beam is known so well, so smaller modes are errors of b_l in steradians


class Nuisance:
    """C_l -> (C_l + sum_k A_k F_l^k) (1 + sum_j a_j m_l^j)^2 / A_cal^2.

    `calibration` names A_cal. `point_sources` names the amplitude, as D_3000 in uK^2, of a flat
    C_l in TT (True means "A_ps"). `foregrounds` maps each further amplitude's name to a table of D_l,
    or to a dict of C_l from l = 0. `beam_modes` is a table with the columns l, m^1, m^2, ... or an
    array (nmodes, l) from l = 0, of one-sigma fractional errors of b_l; or one of ACT's beam files.
    Their amplitudes are named `beam_prefix` followed by 1, 2, ... Tables must reach `lmax`; past
    their end, the last row's D_l or beam error goes on. Every pair of channels has the same parameters.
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
        self._beam_modes = np.zeros((0, 1)) if beam_modes is None else read_beam_modes(beam_modes, lmax)
        self.beam_names = [f"{beam_prefix}{k + 1}" for k in range(len(self._beam_modes))]
        names = [n for n in (self.calibration, self._point_sources, *self._foregrounds, *self.beam_names) if n]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two nuisance parameters are named '{repeated[0]}'. Rename one.")
        self.parameters = {name: Parameter(0.0, proposal=0.1) for name in names}
        self.parameters |= {name: Parameter(0.0, sigma=1, proposal=0.5) for name in self.beam_names}
        if self.calibration:
            self.parameters[self.calibration] = Parameter(1.0, proposal=5e-4, fixed=self.calibration == CALIBRATION)

    def on(self, kinds: Sequence[str], ell: Array) -> "SharedEffects":
        """Its action on spectra of these kinds."""
        tables = dict(self._foregrounds)
        if self._point_sources:
            tables[self._point_sources] = {"tt": (np.arange(ell[-1] + 1) >= 2) / dl_factor(_POINT_SOURCE_PIVOT)}
        templates = {name: np.zeros((len(kinds), len(ell))) for name in tables}
        for (name, table), (s, kind) in product(tables.items(), enumerate(kinds)):
            if (own := table.get(kind, table.get(kind[::-1]))) is not None:
                templates[name][s] = with_flat_tail(own, ell[-1] + 1)[ell]
        modes = dict(zip(self.beam_names, self._beam_modes.take(ell, axis=1, mode="clip"), strict=True))
        return SharedEffects(templates, modes, self.calibration)

    def fingerprint(self) -> str:
        """A short digest of the tables, or nothing if there are none."""
        return digest([self._beam_modes, *(cl for template in self._foregrounds.values() for cl in template.values())])


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """`Nuisance` at some multipoles. Spectra are (nspectra, nell), and the dicts are by the parameters' names."""

    templates: dict[str, Array]
    modes: dict[str, Array]
    calibration: str | None

    def _beam(self, values: Mapping[str, float]) -> Array | float:
        return sum((values[name] * mode for name, mode in self.modes.items()), 1.0)

    def scaled(self, spectra: Array, values: Mapping[str, float]) -> Array:
        """The part of it that is linear in the spectra, which is its own transpose."""
        factor = self._beam(values) / np.float64(values[self.calibration] if self.calibration else 1)
        return spectra if not self.modes and factor == 1 else np.asarray(spectra * factor**2)

    def __call__(self, spectra: Array, values: Mapping[str, float]) -> Array:
        for name, template in self.templates.items():
            spectra = spectra + values[name] * template
        return self.scaled(spectra, values)

    def slopes(self, after: Array, values: Mapping[str, float], gradient: Array) -> dict[str, float]:
        """From a derivative by its output `after` to those by its parameters."""
        by_log, by_input = 2 * np.einsum("sl,sl->l", gradient, after), self.scaled(gradient, values)
        out = {name: float(np.vdot(by_input, template)) for name, template in self.templates.items()}
        out |= {name: float(by_log / self._beam(values) @ mode) for name, mode in self.modes.items()}
        return out | ({self.calibration: -float(by_log.sum()) / values[self.calibration]} if self.calibration else {})


def _name(key: str, value: Any, usual: str) -> str | None:
    if value is None or isinstance(value, bool):
        return usual if value else None
    if not isinstance(value, str) or not value.isidentifier():
        raise InputError(f"{key} is {value!r}. Give the name of its parameter, such as {usual}, and not a value.")
    return value


def _tabulated_modes(path: Table, key: str) -> Array:
    """The modes in a file, (nmodes, l). Those of a beam file in ACT's layout are divided by its beam."""
    table = read_table(path)
    columns = table.data_columns
    if table.multipole_column is None or not columns:
        raise InputError(f"{key} needs a column of multipoles, and then one for each mode. Add what it lacks.")
    scales = [[0.01 if table.units[column] in ("%", "percent") else 1] for column in columns]
    modes = np.nan_to_num([table.by_multipole(column) for column in columns]) * scales
    beam = act_beam(table)
    if beam is not None and len(columns) > 1:
        return safe_ratio(modes[1:], beam)
    if beam is not None or named_beams(table):
        raise InputError(
            f"{key} holds a beam. Give only fractional errors of b_l, or a beam and its modes as ACT does."
        )
    if 0 < np.abs(modes).max() < _LEAST_BEAM_ERROR:
        raise InputError(f"{key} reaches only {np.abs(modes).max():.3g}. Give fractional errors: divide them by b_l.")
    return np.asarray(modes)


def read_beam_modes(table: Table | Array, lmax: int) -> Array:
    """Fractional errors of b_l, (nmodes, l)."""
    key = "beam_modes"
    if isinstance(table, str | os.PathLike):
        key = f"{key}: {table}"
        table = _tabulated_modes(table, key)
    modes = np.atleast_2d(checked(key, table, lmax))
    largest = np.abs(modes[:, : lmax + 1]).max()
    if largest > _LARGEST_BEAM_ERROR:
        raise InputError(
            f"{key} reaches {largest:.3g}. Give only fractional errors of b_l: no beam, and no percentages."
        )
    return modes
