"""The fixed table that each pair of channels adds to the common theory."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from ...arrays import Array
from ...bandpowers.estimate import Estimate
from ...errors import InputError, suggestion, under
from ...foregrounds.settings import is_off
from ...foregrounds.tables import digest, foreground_table, with_flat_tail
from ...spectra.channels import KINDS, UNNAMED, Spectrum, find_pair
from ...spectra.theory import Theory, completed, has_labels, own_key, stacked

PairTables: TypeAlias = Mapping[str, Any] | str | bool | None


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
        spectra = {} if is_off(table) else foreground_table(f"pair_foregrounds: {text}", table, lmax)
        for kind in spectra.keys() - set(KINDS):
            raise InputError(f"pair_foregrounds: {text}: '{kind}' is not a spectrum. {suggestion(str(kind), KINDS)}")
        out[frozenset(pair)] = {Spectrum(*pair, kind).label: cl for kind, cl in spectra.items()}
    return out


class PairForegrounds:
    """Each pair's total is the common theory plus its table.

    `given` maps pairs such as "143 x 143" to a table of D_l, a dict of C_l from l = 0, or "none". "none" in its
    place turns every table off. Tables must reach `lmax`; past their end, the last D_l goes on. They add to the
    spectra of a foreground model, `modelled`. Without one, a pair that is not named has its fiducial less the common.
    """

    def __init__(self, estimate: Estimate, given: PairTables, lmax: int, modelled: Array | None = None) -> None:
        if not (is_off(given) or isinstance(given, Mapping | None)):
            raise InputError(
                f"pair_foregrounds is {given!r:.60}. Give pairs their tables, as in {{143 x 143: dust.txt}}, or none."
            )
        self._estimate, self._lmax, self._length = estimate, lmax, estimate.windows.lmax + 1
        self._given = _read(estimate, given, lmax) if isinstance(given, Mapping) else {}
        spectra = estimate.spectra.values()
        self._kinds = {spectrum.kind: Spectrum(UNNAMED, UNNAMED, spectrum.kind) for spectrum in spectra}
        #: for each spectrum, the row of `common`
        self.kind_numbers = np.array([list(self._kinds).index(spectrum.kind) for spectrum in spectra])
        own = stacked(estimate.fiducial, spectra, self._length)
        self.plain = {kind: cl for kind, cl in estimate.fiducial.items() if kind in KINDS}
        if (
            modelled is not None
            and "foreground_model" in estimate.metadata
            and len(self.plain) == len(estimate.fiducial)
        ):
            self.plain = dict(zip(self._kinds, own - modelled, strict=True))  # a pair that was taken from its estimate
        #: the fiducial that all pairs share, for each kind of spectrum
        self.common = stacked(self.plain, self._kinds.values(), self._length)
        tables = np.zeros_like(own) if is_off(given) or modelled is not None else own - self.common[self.kind_numbers]
        is_cmb, implied = np.array([spectrum.is_cmb for spectrum in spectra]), []
        tables[~is_cmb] = 0
        #: of the other tracers, which share nothing
        self._own = {name: cl for name, cl, shared in zip(estimate.spectra, own, is_cmb, strict=True) if not shared}
        for table, spectrum in zip(tables, spectra, strict=True):
            if (named := self._given.get(frozenset(spectrum.pair))) is not None:
                key = own_key(named, spectrum)
                table[:] = 0 if key is None else with_flat_tail(named[key], self._length)
            elif table.any():
                implied.append(" x ".join(spectrum.pair))
        #: the pairs whose table comes from the estimate's fiducial
        self.from_fiducial = list(dict.fromkeys(implied))
        self.tables = tables if modelled is None else tables + modelled
        self.fiducial = np.where(is_cmb[:, None], self.common[self.kind_numbers] + self.tables, own)

    def common_of(self, theory: Theory, needed: Collection[str]) -> Array | None:
        """A theory in the form of `common`, or None if it gives some pair its own. It must have the `needed` kinds."""
        if not isinstance(theory, Mapping) or has_labels(theory) or self._own:
            return None
        spectra = completed(theory, self.plain, self._kinds, lmax=self._lmax, length=self._length, needed=needed)
        return np.array(list(spectra.values()))

    def totals(self, theory: Theory, needed: Collection[str]) -> Array:
        """What each spectrum of the estimate sees. A labelled key of the theory is a total already."""
        estimate, sizes = self._estimate, {"lmax": self._lmax, "length": self._length}
        channels = estimate.channels if estimate.is_joint else None
        spectra = completed(theory, self.plain | self._own, estimate.spectra, **sizes, needed=needed, channels=channels)
        out = np.array(list(spectra.values()))
        for row, table, spectrum in zip(out, self.tables, estimate.spectra.values(), strict=True):
            start = 0 if (key := own_key(theory, spectrum)) is None else len(theory[key])
            row[start:] += table[start:]
        return out

    def fingerprint(self) -> str:
        """A short digest of the tables that were given, or nothing if there are none."""
        tables = {label: cl for spectra in self._given.values() for label, cl in spectra.items()}
        return digest([tables[label] for label in sorted(tables)])
