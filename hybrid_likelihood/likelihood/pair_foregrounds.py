"""The fixed table that each pair of channels adds to the common theory."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from ..errors import InputError, suggestion, under
from ..hybrid.estimate import Estimate
from ..model.channels import KINDS, Spectrum, find_pair
from ..model.theory import Theory, completed, key_of, own_key, stacked
from .tables import digest, foreground_table, with_flat_tail

PairTables: TypeAlias = Mapping[str, Any] | str | bool | None


def common_fiducial(estimate: Estimate) -> Array:
    """The fiducial without any pair's own, for each of an estimate's spectra, (nspectra, windows.lmax + 1)."""
    plain = {kind: cl for kind, cl in estimate.fiducial.items() if kind in KINDS}
    return stacked(plain, estimate.spectra.values(), estimate.windows.lmax + 1)


def _is_off(value: object) -> bool:
    return value is False or (isinstance(value, str) and value.strip().lower() == "none")


def _read(estimate: Estimate, given: Mapping[str, Any], lmax: int) -> dict[frozenset[str], dict[str, Array]]:
    """For each pair that is named, its table's spectra by their labels."""
    out: dict[frozenset[str], dict[str, Array]] = {}
    for text, table in given.items():
        with under("pair_foregrounds"):
            pair = find_pair(text, estimate.channels)
            if not {pair, pair[::-1]} & estimate.pair_rows.keys():
                held = ", ".join(map(" x ".join, estimate.pair_rows))
                raise InputError(f"the estimate does not hold '{text}'. Choose from: {held}.")
            if frozenset(pair) in out:
                raise InputError(f"'{text}' names a pair for the second time. Keep one of the two.")
        spectra = {} if _is_off(table) else foreground_table(f"pair_foregrounds: {text}", table, lmax)
        for kind in spectra.keys() - set(KINDS):
            raise InputError(f"pair_foregrounds: {text}: '{kind}' is not a spectrum. {suggestion(str(kind), KINDS)}")
        out[frozenset(pair)] = {Spectrum(*pair, kind).label: cl for kind, cl in spectra.items()}
    return out


class PairForegrounds:
    """Each pair's total is the common theory plus its table, which by default is its fiducial minus the common one.

    `given` maps pairs such as "143 x 143" to a table of D_l, a dict of C_l from l = 0, or "none". "none" in its
    place turns every table off. Tables must reach `lmax`; past their end, the last D_l goes on.
    """

    def __init__(self, estimate: Estimate, given: PairTables, lmax: int) -> None:
        if not (_is_off(given) or isinstance(given, Mapping | None)):
            raise InputError(
                f"pair_foregrounds is {given!r:.60}. Give pairs their tables, as in {{143 x 143: dust.txt}}, or none."
            )
        self._estimate, self._lmax, self._length = estimate, lmax, estimate.windows.lmax + 1
        self._given = _read(estimate, given, lmax) if isinstance(given, Mapping) else {}
        common, own = common_fiducial(estimate), stacked(estimate.fiducial, estimate.spectra.values(), self._length)
        tables = np.zeros_like(own) if _is_off(given) else own - common
        implied = []
        for table, spectrum in zip(tables, estimate.spectra.values(), strict=True):
            if (spectra := self._given.get(frozenset(spectrum.pair))) is not None:
                key = own_key(spectra, spectrum)
                table[:] = 0 if key is None else with_flat_tail(spectra[key], self._length)
            elif table.any():
                implied.append(" x ".join(spectrum.pair))
        #: the pairs whose table comes from the estimate's fiducial
        self.from_fiducial = list(dict.fromkeys(implied))
        self._tables = {name: table for name, table in zip(estimate.spectra, tables, strict=True) if table.any()}
        self._fiducial = dict(zip(estimate.spectra, common + tables, strict=True))

    def totals(self, theory: Theory, needed: Collection[str]) -> dict[str, Array]:
        """What each spectrum of the estimate sees. A labelled key of the theory is a total already."""
        estimate, sizes = self._estimate, {"lmax": self._lmax, "length": self._length}
        channels = estimate.channels if estimate.is_joint else None
        out = completed(theory, self._fiducial, estimate.spectra, **sizes, needed=needed, channels=channels)
        for name, table in self._tables.items():
            if (key := key_of(theory, estimate.spectra[name])) in KINDS:
                given = slice(2, len(theory[str(key)]))  # above, the fiducial stands in, which has the table
                out[name][given] += table[given]
        return out

    def fingerprint(self) -> str:
        """A short digest of the tables that were given, or nothing if there are none."""
        tables = {label: cl for spectra in self._given.values() for label, cl in spectra.items()}
        return digest([tables[label] for label in sorted(tables)])
