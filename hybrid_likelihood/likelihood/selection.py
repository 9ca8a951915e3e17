"""The part of an estimate that a likelihood or an export uses."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array, as_slice, submatrix
from ..bandpowers.estimate import Estimate, windows_of
from ..bandpowers.windows import Windows
from ..errors import InputError, suggestion, under
from ..spectra.bands import Bands
from ..spectra.channels import KINDS, SACC_KINDS, Selector, Spectrum
from ..spectra.layout import Layout
from ..spectra.ranges import Ranges, multipole
from ..spectra.theory import dl_factor, stacked

SpectraOption: TypeAlias = str | int | Sequence[str | int] | None
RangesOption: TypeAlias = Mapping[Any, Any] | None

_TAIL_STEPS = 48


@dataclass(frozen=True, eq=False)
class SelectedPair:
    """The selected rows of one pair of channels, which see that pair's spectra alone."""

    windows: Windows
    index: Array | slice  # the rows, among those of `windows`
    rows: slice  # the same rows, in the selection's vector
    sources: slice  # the spectra that `windows` acts on, among the estimate's
    spectra: dict[str, Spectrum]  # the same spectra, by their keys

    def window(self, source: int) -> Array:
        """W from one of the pair's spectra to the selected rows, (rows, windows.lmax + 1)."""
        windows, length = self.windows, self.windows.lmax + 1
        out = np.zeros((len(windows.dense), length))
        dense, unit = (columns // length == source for columns in (windows.dense_columns, windows.unit_columns))
        out[:, windows.dense_columns[dense] % length] = windows.dense[:, dense]
        out[windows.unit_rows[unit], windows.unit_columns[unit] % length] = 1
        return out[self.index]


@dataclass(frozen=True, eq=False)
class Selection:
    """A run of bands in each of some spectra. Its vectors follow `layout`, whose bands are the estimate's."""

    estimate: Estimate
    layout: Layout
    templates: tuple[Array, ...] = ()  # where foregrounds are fitted: the vectors that each part of the sky adds

    @property
    def spectra(self) -> tuple[str, ...]:
        """The selected keys of `estimate.cl`."""
        return tuple(self.layout.spans)

    @property
    def numbers(self) -> range:
        """The estimate's bands, from the first that is selected in any spectrum to the last."""
        return range(int(self.layout.band.min()), int(self.layout.band.max()) + 1)

    @cached_property
    def bands(self) -> Bands:
        return self.layout.bands.select(self.numbers)

    @property
    def lmin(self) -> int:
        return int(self.bands.first[0])

    @property
    def lmax(self) -> int:
        return self.bands.lmax

    @property
    def coverage(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest multipole of each kind of spectrum, over all pairs."""
        out: dict[str, tuple[int, int]] = {}
        for name in self.spectra:
            kind, bands = self.estimate.spectra[name].common_kind, self.layout.bands_of(name)
            ends = (int(bands.first[0]), bands.lmax, *out.get(kind, ()))
            out[kind] = min(ends), max(ends)
        return out

    @property
    def kinds(self) -> dict[str, str]:
        """Each selected spectrum's kind as it is shown, with ET as TE."""
        spectra = {name: self.estimate.spectra[name] for name in self.spectra}
        return {name: Spectrum.of("", "", one.common_kind, one.is_cmb).kind for name, one in spectra.items()}

    @property
    def cmb_coverage(self) -> dict[str, tuple[int, int]]:
        """`coverage` of the spectra that are of the CMB alone."""
        spans = {name: span for name, span in self.layout.spans.items() if self.estimate.spectra[name].is_cmb}
        return replace(self, layout=Layout(self.layout.bands, spans)).coverage

    @property
    def to_dl(self) -> Array:
        """D_b / C_b for each row."""
        return dl_factor(self.layout.bands.centres[self.layout.band])

    @cached_property
    def rows(self) -> Array:
        """Where the selection lies in the estimate's vector."""
        return self.estimate.layout.locate(self.layout)

    def block(self, matrix: Array) -> Array:
        """The selected rows and columns of a covariance. It may share its memory."""
        return submatrix(matrix, self.rows)

    @cached_property
    def data(self) -> Array:
        return self.layout.join(self.estimate.cl)

    @cached_property
    def offset(self) -> Array:
        return self.layout.join(self.estimate.offset)

    @cached_property
    def errors(self) -> Array:
        return np.sqrt(self.estimate.covariance.diagonal()[self.rows])

    @cached_property
    def pairs(self) -> list[SelectedPair]:
        """The pairs of channels that have selected rows."""
        out, first, spectra = [], 0, list(self.estimate.spectra.items())
        for pair, own in zip(self.estimate.pairs.values(), self.estimate.pair_rows.values(), strict=True):
            rows = slice(*np.searchsorted(self.rows, [own.start, own.stop]).tolist())
            sources = slice(first, first + len(pair.cl))
            if rows.stop > rows.start:
                index = as_slice(self.rows[rows] - own.start)
                out.append(SelectedPair(windows_of(pair), index, rows, sources, dict(spectra[sources])))
            first = sources.stop
        return out

    def expected(self, spectra: Array) -> Array:
        """W C in the selected rows, for spectra (all the estimate's, windows.lmax + 1)."""
        return np.concatenate([pair.windows.apply(spectra[pair.sources])[pair.index] for pair in self.pairs])

    def transposed(self, vector: Array) -> Array:
        """The transpose of `expected`."""
        out = np.zeros(self.fiducial_spectra.shape)
        for pair in self.pairs:
            whole = np.zeros(len(pair.windows.dense))
            whole[pair.index] = vector[pair.rows]
            out[pair.sources] = pair.windows.transposed(whole)
        return out

    @cached_property
    def fiducial_spectra(self) -> Array:
        """Each pair's own fiducial, as `expected` takes it."""
        estimate = self.estimate
        return stacked(estimate.fiducial, estimate.spectra.values(), estimate.windows.lmax + 1)

    @cached_property
    def fiducial(self) -> Array:
        """The expected value of `data` under the fiducial."""
        return self.expected(self.fiducial_spectra)

    def theory_lmax(self, tolerance: float) -> dict[str, int]:
        """For each kind of spectrum that matters, the multipole above which it moves a pair's bands by under
        `tolerance` standard deviations in all, if it is as large as the fiducial."""
        out: dict[str, int] = {}
        for pair in self.pairs:
            last = int(self.layout.bands.last[self.layout.band[pair.rows].max()])
            for source, (name, spectrum) in enumerate(pair.spectra.items()):
                top = self._end_of_tail(pair, source, last, tolerance) or (last if name in self.spectra else 0)
                if top:
                    out[spectrum.common_kind] = max(top, out.get(spectrum.common_kind, 0))
        return out

    def _end_of_tail(self, pair: SelectedPair, source: int, last: int, tolerance: float) -> int:
        """The same for one spectrum of a pair whose bands end at `last`, or 0 if all that it leaks is negligible."""
        windows, fiducial = pair.windows, self.fiducial_spectra[pair.sources].ravel()
        length, errors = windows.lmax + 1, self.errors[pair.rows]
        steps = np.unique(np.r_[2, np.geomspace(last + 1, length, _TAIL_STEPS).round().astype(int)])
        tail = np.zeros(len(errors))
        for low, high in zip(steps[-2::-1], steps[:0:-1], strict=True):
            run = slice(*np.searchsorted(windows.dense_columns, source * length + np.array([low, high])))
            tail += windows.dense[pair.index, run] @ fiducial[windows.dense_columns[run]]
            if np.linalg.norm(tail / errors) > tolerance:
                return max(last, int(high) - 1)
        return 0


def _kinds(estimate: Estimate) -> list[str]:
    return list(dict.fromkeys(spectrum.kind for spectrum in estimate.spectra.values()))


def _selector(estimate: Estimate, text: object) -> Selector:
    word, kinds = str(text).strip().lower(), _kinds(estimate)
    if word in KINDS + SACC_KINDS and word not in kinds and word[::-1] not in kinds:
        raise InputError(f"this estimate of the fields {estimate.fields} has no '{text}'. {suggestion(word, kinds)}")
    selector = Selector.parse(text, estimate.channels, kinds)
    if not any(map(selector.matches, estimate.spectra.values())):
        raise InputError(f"this estimate has no '{text}'. Choose from: {', '.join(estimate.layout.held)}.")
    return selector


def _entries(estimate: Estimate, text: str) -> list[str]:
    """Text is split at its commas, and at spaces too unless they belong to one name, as in "100 x 143 te"."""
    out = []
    for part in text.split(","):
        words = part.split()
        with suppress(InputError):
            Selector.parse(part, estimate.channels)
            words = [part.strip()]
        out += [part.strip()] if "x" in words else words
    return out


def _chosen(estimate: Estimate, spectra: SpectraOption, with_null: bool) -> list[str]:
    """The keys that the option `spectra` picks. TB and EB must be named, unless `with_null` is set."""
    selectors = [Selector()]
    if spectra is not None:
        given = _entries(estimate, str(spectra)) if isinstance(spectra, str | int) else spectra
        if not isinstance(given, list | tuple) or not given:
            raise InputError(f"spectra is {spectra!r}. Give a list of some of: {', '.join(estimate.layout.held)}.")
        with under("spectra"):
            selectors = [_selector(estimate, text) for text in given]
    return [
        name
        for name, spectrum in estimate.spectra.items()
        if any(one.matches(spectrum) and (one.kind or with_null or not spectrum.is_null) for one in selectors)
    ]


def select(
    estimate: Estimate,
    *,
    lmin: int | None = None,
    lmax: int | None = None,
    spectra: SpectraOption = None,
    ranges: RangesOption = None,
    with_null: bool = False,
) -> Selection:
    """The bands that lie wholly within lmin <= l <= lmax, and within their spectrum's `ranges`.

    `spectra` has entries such as "te", "143", "100 x 143" or "100 x 143 te", and defaults to all. TB, EB and the
    shear's B are left out unless they are named, or `with_null` is set.
    """
    if not isinstance(estimate, Estimate):
        raise InputError(f"The estimate is a {type(estimate).__name__}. Give an Estimate, as Estimate.load returns.")
    bands, lmin, lmax = estimate.layout.bands, multipole("lmin", lmin), multipole("lmax", lmax)
    if lmax is not None and lmax > bands.lmax:
        raise InputError(f"lmax is {lmax}, but the estimate ends at l = {bands.lmax}. Lower lmax, or leave it out.")
    if not bands.within(lmin, lmax).size:
        raise InputError(
            f"No band lies wholly between lmin = {lmin} and lmax = {lmax}. The estimate has {len(bands)} bands "
            f"over l = {bands.first[0]}-{bands.lmax}. Widen the range."
        )
    limits = Ranges.parse(ranges, estimate.channels, _kinds(estimate)).within(lmin, lmax)
    names = _chosen(estimate, spectra, with_null)
    layout = estimate.layout.narrowed({name: limits.span(estimate.spectra[name], bands) for name in names})
    if not layout.held:
        raise InputError(
            f"No band of {', '.join(names)} lies within lmin = {lmin}, lmax = {lmax}, ranges = {ranges} and the "
            "estimate's own ranges. Widen them, or choose other spectra."
        )
    selection = Selection(estimate, Layout(bands, {name: layout.spans[name] for name in layout.held}))
    if not np.isfinite(selection.data).all():
        raise InputError("The estimate has band powers that are not finite. Make it anew.")
    return selection
