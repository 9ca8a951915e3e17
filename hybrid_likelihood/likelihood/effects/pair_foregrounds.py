"""The fixed table that each pair of channels adds to the common theory, and how a user's theory is read beside it."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate
from ...errors import InputError, under
from ...foregrounds.settings import is_off
from ...foregrounds.tables import foreground_table, require_known_kinds, with_flat_tail
from ...spectra.channels import KINDS, UNNAMED, Spectrum, find_pair
from ...spectra.theory import Theory, complete_theory, has_labels, pair_key, stack_spectra

PairTables: TypeAlias = Mapping[str, Any] | str | bool | None  # the option `pair_foregrounds`
_TablesByPair: TypeAlias = dict[frozenset[str], dict[str, Array]]  # each pair's C_l, by labels such as "100 x 143 te"


def _read_tables(estimate: Estimate, option: PairTables, lmax: int) -> _TablesByPair:
    if option is None or is_off(option):
        return {}
    if not isinstance(option, Mapping):
        raise InputError(
            f"pair_foregrounds is {option!r:.60}. Give pairs their tables, as in {{143 x 143: dust.txt}}, or none."
        )
    tables: _TablesByPair = {}
    for text, source in option.items():
        with under("pair_foregrounds"):
            pair = find_pair(text, estimate.channels)
            if pair not in estimate.pair_rows and pair[::-1] not in estimate.pair_rows:
                choices = ", ".join(f"{first} x {second}" for first, second in estimate.pair_rows)
                raise InputError(f"the estimate does not hold '{text}'. Choose from: {choices}.")
            if frozenset(pair) in tables:
                raise InputError(f"'{text}' names a pair for the second time. Keep one of the two.")
        key = f"pair_foregrounds: {text}"
        spectra = {} if is_off(source) else foreground_table(key, source, lmax)
        require_known_kinds(key, spectra)
        tables[frozenset(pair)] = {Spectrum(*pair, kind).label: cl for kind, cl in spectra.items()}
    return tables


class PairForegrounds:
    """Each pair's total at the parameters' default values, divided into the theory and a table.

    Parameters
    ----------
    option
        Maps pairs such as "143 x 143" to a table of D_l, a dict of C_l from l = 0, or "none". "none" in its place
        turns every table off. Without a foreground model, a pair that is not named has its fiducial minus the common
        one. Past the end of a table, its last D_l goes on.
    lmax
        The multipole that the tables and a theory must reach.
    model_spectra : (nspectra, nell) array or None
        The spectra of the foreground model at its default values, if there is one.
    fiducial_has_model
        Whether a foreground model is part of the estimate's fiducial.

    Attributes
    ----------
    common_fiducial : dict
        The fiducial that all pairs of the CMB share, under keys such as "te".
    common : (nkinds, nell) array
        The same fiducial, with a row for each kind of spectrum that the estimate has.
    kind_numbers : (nspectra,) array of int
        The row of `common` for each spectrum.
    fixed_tables : (nspectra, nell) array
        What each spectrum adds to the theory, apart from the foreground model.
    tables : (nspectra, nell) array
        `fixed_tables` plus `model_spectra`.
    from_fiducial : list of str
        The pairs whose table comes from the estimate's fiducial.
    """

    def __init__(
        self, estimate: Estimate, option: PairTables, lmax: int, model_spectra: Array | None, fiducial_has_model: bool
    ) -> None:
        self._estimate = estimate
        self._lmax = lmax
        self._length = estimate.windows.lmax + 1
        self._user_tables = _read_tables(estimate, option, lmax)

        spectra = list(estimate.spectra.values())
        fiducial = stack_spectra(estimate.fiducial, spectra, self._length)
        self._kinds = {spectrum.kind: Spectrum(UNNAMED, UNNAMED, spectrum.kind) for spectrum in spectra}
        self.kind_numbers = np.array([list(self._kinds).index(spectrum.kind) for spectrum in spectra])
        self.common_fiducial = {kind: cl for kind, cl in estimate.fiducial.items() if kind in KINDS}
        holds_only_totals = not estimate.is_joint and len(self.common_fiducial) == len(estimate.fiducial)
        if holds_only_totals and fiducial_has_model and model_spectra is not None:
            self.common_fiducial = dict(zip(self._kinds, fiducial - model_spectra, strict=True))
        self.common = stack_spectra(self.common_fiducial, self._kinds.values(), self._length)
        # Other tracers than the CMB share nothing, so each of their spectra has its own fiducial.
        self._tracer_fiducials = {
            name: fiducial[row] for row, name in enumerate(estimate.spectra) if not spectra[row].is_cmb
        }

        takes_fiducials = model_spectra is None and not is_off(option)
        self.fixed_tables = np.zeros(fiducial.shape)
        pairs_from_fiducial = []
        for row, spectrum in enumerate(spectra):
            if frozenset(spectrum.pair) in self._user_tables:
                self.fixed_tables[row] = self._user_table(spectrum)
            elif takes_fiducials and spectrum.is_cmb:
                self.fixed_tables[row] = fiducial[row] - self.common[self.kind_numbers[row]]
                if self.fixed_tables[row].any():
                    pairs_from_fiducial.append(" x ".join(spectrum.pair))
        self.from_fiducial = list(dict.fromkeys(pairs_from_fiducial))
        self.tables = self.fixed_tables if model_spectra is None else self.fixed_tables + model_spectra

    def _user_table(self, spectrum: Spectrum) -> Array:
        """One spectrum of a pair that the option names. It is zero if the pair's table lacks it."""
        table = self._user_tables[frozenset(spectrum.pair)]
        key = pair_key(table, spectrum)
        return np.zeros(self._length) if key is None else with_flat_tail(table[key], self._length)

    @property
    def input_tables(self) -> list[Array]:
        """The tables that the user gave, in the order of their labels."""
        tables = {label: cl for spectra in self._user_tables.values() for label, cl in spectra.items()}
        return [tables[label] for label in sorted(tables)]

    def common_of(self, theory: Theory, needed: Collection[str]) -> Array | None:
        """A theory in the form of `common`, or None if the pairs do not share it. It must have the `needed` kinds."""
        if not isinstance(theory, Mapping) or has_labels(theory) or self._tracer_fiducials:
            return None
        spectra = complete_theory(
            theory, self.common_fiducial, self._kinds, lmax=self._lmax, length=self._length, needed=needed
        )
        return np.array(list(spectra.values()))

    def theory_spectra(self, theory: Theory, needed: Collection[str]) -> Array:
        """The theory of each of the estimate's spectra without its table, (nspectra, nell).

        The theory must give the `needed` spectra. A key such as "100 x 143 te" gives a total, so the pair's table is
        taken from it.
        """
        estimate = self._estimate
        by_name = complete_theory(
            theory,
            self.common_fiducial | self._tracer_fiducials,
            estimate.spectra,
            lmax=self._lmax,
            length=self._length,
            needed=needed,
            channels=estimate.channels if estimate.is_joint else None,
        )
        spectra = np.array(list(by_name.values()))
        for row, spectrum in enumerate(estimate.spectra.values()):
            label = pair_key(theory, spectrum)
            if label is not None:
                end = len(theory[label])
                spectra[row, :end] -= self.tables[row, :end]
        return spectra
