"""Errors of the beams: b_l -> b_l (1 + sum_j a_j m_l^j), for modes m^j whose amplitudes have unit Gaussian priors."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array, safe_ratio
from ...errors import InputError
from ...foregrounds.parameters import Parameter, Values
from ...foregrounds.tables import Table, at_multipoles, finite_table
from ...io.sources import path_of
from ...io.tables.beam_table import act_beam, named_beams
from ...io.tables.table import read_table
from ...spectra.channels import find_channel
from .channel_parameters import channel_label, channel_tag, require_new_name
from .effect import Effect, EffectContext, Stage

_LARGEST_BEAM_ERROR = 0.5  # a table with larger values holds a beam, or percentages
_LEAST_BEAM_ERROR = 1e-6  # no beam is known so well, so smaller modes are errors of b_l in steradians


def _modes_in_file(path: Table, key: str) -> Array:
    """The modes in a file, (nmodes, l). Those of a beam file in ACT's layout are divided by its beam."""
    table = read_table(path)
    columns = table.data_columns
    if table.multipole_column is None or not columns:
        raise InputError(f"{key} needs a column of multipoles, and then one for each mode. Add what it lacks.")
    modes = np.nan_to_num([table.by_multipole(column) for column in columns])
    for row, column in enumerate(columns):
        if table.units[column] in ("%", "percent"):
            modes[row] *= 0.01

    beam = act_beam(table)
    if beam is not None and len(columns) > 1:
        return safe_ratio(modes[1:], beam)
    if beam is not None or named_beams(table):
        raise InputError(
            f"{key} holds a beam. Give only fractional errors of b_l, or a beam and its modes as ACT does."
        )
    largest = np.abs(modes).max()
    if 0 < largest < _LEAST_BEAM_ERROR:
        raise InputError(f"{key} reaches only {largest:.3g}. Give fractional errors: divide them by b_l.")
    return np.asarray(modes)


def read_beam_modes(table: Table | Array, lmax: int, key: str = "beam_modes") -> Array:
    """One-sigma fractional errors of b_l, (nmodes, l) from l = 0 to `lmax` or more.

    `table` is such an array, a file with the columns l, m^1, m^2, ..., or one of ACT's beam files. Messages call
    it `key`.
    """
    if isinstance(table, str | os.PathLike):
        key = f"{key}: {table}"
        table = _modes_in_file(table, key)
    modes = np.atleast_2d(finite_table(key, table, lmax))
    largest = np.abs(modes[:, : lmax + 1]).max()
    if largest > _LARGEST_BEAM_ERROR:
        raise InputError(
            f"{key} reaches {largest:.3g}. Give only fractional errors of b_l: no beam, and no percentages."
        )
    return modes


def _mode_amplitude(latex: str) -> Parameter:
    return Parameter(0.0, latex, sigma=1, proposal=0.5)


@dataclass(frozen=True, eq=False)
class BeamModes(Effect):
    """C_l^ab -> B_l^a B_l^b C_l^ab, where B_l = 1 + sum_j a_j m_l^j over the modes of one beam.

    Attributes
    ----------
    amplitudes
        The parameter a_j of each mode.
    tables
        Each mode as it was read, from l = 0. Past its end, its last value goes on.
    modes : (nmodes, nell) array
        The modes at the multipoles of the spectra.
    has_mode : (nbeams, nmodes) array of bool
        Which beam each mode belongs to.
    beam_numbers : (2, nspectra) array of int
        The beam of the first and of the second channel of each spectrum.
    """

    amplitudes: dict[str, Parameter]
    tables: Sequence[Array]
    modes: Array
    has_mode: Array
    beam_numbers: Array

    stage = Stage.INSTRUMENT

    @classmethod
    def from_setting(cls, setting: Any, context: EffectContext) -> Effect | None:
        """The modes of the channels that the setting gives tables, with the parameters beam_CHANNEL_1, _2, ..."""
        if not isinstance(setting, Mapping):
            raise InputError(
                f"{setting!r:.60} names no channel. Give each channel's table: {{{context.channels[0]}: m.txt}}."
            )
        amplitudes: dict[str, Parameter] = {}
        tables = []
        owners = []
        for spelled_channel, source in setting.items():
            channel = find_channel(spelled_channel, context.channels)
            table = path_of(source, context.folder) if isinstance(source, str) else source
            for number, mode in enumerate(read_beam_modes(table, context.lmax, key=channel), start=1):
                name = f"beam_{channel_tag(channel)}_{number}"
                require_new_name(name, amplitudes)
                amplitudes[name] = _mode_amplitude(channel_label(f"b^{{{number}}}", channel))
                tables.append(mode)
                owners.append(context.channels.index(channel))
        if not tables:
            return None
        modes = np.array([at_multipoles(mode, context.ell) for mode in tables])
        has_mode = np.arange(len(context.channels))[:, None] == owners
        return cls(amplitudes, tables, modes, has_mode, context.channel_numbers)

    @classmethod
    def shared(cls, modes: Array, prefix: str, context: EffectContext) -> Effect:
        """Modes (nmodes, l) of one beam that all the channels have, with the parameters PREFIX1, PREFIX2, ..."""
        numbers = range(1, len(modes) + 1)
        amplitudes = {f"{prefix}{number}": _mode_amplitude(f"b_{{{number}}}") for number in numbers}
        has_mode = np.ones((1, len(modes)), bool)
        beam_numbers = np.zeros_like(context.channel_numbers)
        return cls(amplitudes, list(modes), at_multipoles(modes, context.ell), has_mode, beam_numbers)

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.amplitudes

    @property
    def input_tables(self) -> Sequence[Array]:
        return self.tables

    def at(self, ell: Array) -> Effect:
        return replace(self, modes=self.modes[:, ell])

    @cached_property
    def _exponents(self) -> Array:
        """The power 0, 1 or 2 of each beam in each spectrum, (nbeams, nspectra)."""
        is_end = np.arange(len(self.has_mode))[:, None, None] == self.beam_numbers
        return np.asarray(is_end.sum(axis=1, dtype=float))

    def _beams(self, values: Values) -> Array:
        """B_l of each beam, (nbeams, nell)."""
        amplitudes = np.array([values[name] for name in self.amplitudes])
        return np.asarray(1 + (self.has_mode * amplitudes) @ self.modes)

    def _factors(self, beams: Array) -> Array:
        """B_l^a B_l^b of each spectrum, as an array that broadcasts to (nspectra, nell)."""
        if len(beams) == 1:
            return beams**2
        first, second = self.beam_numbers
        return np.asarray(beams[first] * beams[second])

    def apply(self, spectra: Array, values: Values) -> Array:
        return np.asarray(spectra * self._factors(self._beams(values)))

    def transpose(self, by_output: Array, values: Values) -> Array:
        return self.apply(by_output, values)

    def parameter_gradient(self, spectra: Array, values: Values, by_output: Array) -> dict[str, float]:
        beams = self._beams(values)
        by_log_factors = by_output * spectra * self._factors(beams)
        by_beams = self._exponents @ by_log_factors / beams
        by_amplitudes = (self.has_mode * (by_beams @ self.modes.T)).sum(axis=0)
        return dict(zip(self.amplitudes, by_amplitudes.tolist(), strict=True))
