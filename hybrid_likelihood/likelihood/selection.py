"""The part of an estimate that a likelihood or an export uses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..arrays import Array, as_slice, submatrix
from ..bandpowers.estimate import Estimate, covariance_block, factored_covariance, variances, windows_of
from ..bandpowers.windows import Windows
from ..errors import InputError, suggestion, under
from ..spectra.bands import Bands
from ..spectra.channels import KINDS, SACC_KINDS, Selector, Spectrum, in_spin_letters
from ..spectra.layout import Layout
from ..spectra.ranges import Ranges, multipole
from ..spectra.theory import dl_factor, stack_spectra

SpectraOption: TypeAlias = str | int | Sequence[str | int] | None
RangesOption: TypeAlias = Mapping[Any, Any] | None

_TAIL_STEPS = 48  # the multipoles above the last band at which a window's tail may be cut, evenly spaced in ln l


@dataclass(frozen=True, eq=False)
class SelectedPair:
    """The selected rows of one pair of channels, which see that pair's spectra alone.

    Attributes
    ----------
    windows
        The windows of all the pair's rows.
    index
        The selected rows, among those of `windows`.
    rows
        The same rows, in the selection's vector.
    sources
        The spectra that `windows` acts on, among all the estimate's.
    spectra
        The same spectra, by their keys.
    """

    windows: Windows
    index: Array | slice
    rows: slice
    sources: slice
    spectra: dict[str, Spectrum]

    def window(self, source: int) -> Array:
        """W from one of the pair's spectra to the selected rows, (nrows, windows.lmax + 1)."""
        windows = self.windows
        dense_sources, dense_ell = np.divmod(windows.dense_columns, windows.lmax + 1)
        unit_sources, unit_ell = np.divmod(windows.unit_columns, windows.lmax + 1)
        is_dense = dense_sources == source
        is_unit = unit_sources == source
        matrix = np.zeros((len(windows.dense), windows.lmax + 1))
        matrix[:, dense_ell[is_dense]] = windows.dense[:, is_dense]
        matrix[windows.unit_rows[is_unit], unit_ell[is_unit]] = 1
        return matrix[self.index]


@dataclass(frozen=True, eq=False)
class Selection:
    """A run of bands in each of some spectra of an estimate.

    Attributes
    ----------
    layout
        The order of the selection's vectors. Its bands are the estimate's.
    templates
        Vectors whose amplitudes a chain fits, such as the band powers of each foreground. The likelihood's form
        uses them to judge its own bias.
    """

    estimate: Estimate
    layout: Layout
    templates: tuple[Array, ...] = ()

    @property
    def spectra(self) -> tuple[str, ...]:
        """The selected keys of `estimate.cl`."""
        return tuple(self.layout.spans)

    @property
    def numbers(self) -> range:
        """The numbers of the estimate's bands, from the first that is selected in any spectrum to the last."""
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

    def _coverage_of(self, names: Iterable[str]) -> dict[str, tuple[int, int]]:
        coverage: dict[str, tuple[int, int]] = {}
        for name in names:
            kind = self.estimate.spectra[name].common_kind
            bands = self.layout.bands_of(name)
            ends = (int(bands.first[0]), bands.lmax, *coverage.get(kind, ()))
            coverage[kind] = (min(ends), max(ends))
        return coverage

    @property
    def coverage(self) -> dict[str, tuple[int, int]]:
        """The lowest and highest multipole of each kind of spectrum, over all pairs."""
        return self._coverage_of(self.spectra)

    @property
    def cmb_coverage(self) -> dict[str, tuple[int, int]]:
        """`coverage` of the spectra that are of the CMB alone."""
        return self._coverage_of(name for name in self.spectra if self.estimate.spectra[name].is_cmb)

    @property
    def kinds(self) -> dict[str, str]:
        """Each selected spectrum's kind as it is shown, with ET as TE."""
        kinds = {}
        for name in self.spectra:
            spectrum = self.estimate.spectra[name]
            kinds[name] = spectrum.common_kind if spectrum.is_cmb else in_spin_letters(spectrum.common_kind)
        return kinds

    @property
    def to_dl(self) -> Array:
        """D_b / C_b for each row."""
        return dl_factor(self.layout.bands.centres[self.layout.band])

    @cached_property
    def rows(self) -> Array:
        """Where the selection lies in the estimate's vector."""
        return self.estimate.layout.locate(self.layout)

    def block(self, matrix: Array) -> Array:
        """The selected rows and columns of a covariance. The result may share the covariance's memory."""
        return submatrix(matrix, self.rows)

    def covariance(self) -> Array:
        """The covariance of the selected rows as a dense matrix, which may share the estimate's memory."""
        return covariance_block(self.estimate, self.rows)

    def covariance_of(self, weights: Array, rows: Array | slice = slice(None)) -> Array:
        """W V W^T for some combinations W, (n, len(rows)), of the selected `rows`. Each must be within a few bands."""
        is_used = weights.any(axis=0)
        used_rows = self.rows[rows][is_used]
        factored = factored_covariance(self.estimate)
        if factored is not None:
            return factored.of_combinations(weights[:, is_used], used_rows)
        if np.count_nonzero(weights) > len(used_rows):
            return np.asarray(
                weights[:, is_used] @ covariance_block(self.estimate, used_rows, used_rows) @ weights[:, is_used].T
            )
        numbers, places = np.nonzero(weights)
        shape = len(weights), len(self.estimate.layout)
        sparse = scipy.sparse.csr_array((weights[numbers, places], (numbers, self.rows[rows][places])), shape=shape)
        return np.asarray(sparse @ (sparse @ self.estimate.covariance).T)

    def shares_footprint(self, spectra: Iterable[Spectrum]) -> bool:
        """Whether the channels of some spectra have one estimator between them."""
        channels = {channel for spectrum in spectra for channel in spectrum.pair}
        return any(channels <= set(group) for group in self.estimate.metadata.get("footprints", []))

    @cached_property
    def data(self) -> Array:
        """The selected band powers."""
        return self.layout.join(self.estimate.cl)

    @cached_property
    def offset(self) -> Array:
        """The N_b with which each band's variance scales as (C_b + N_b)^2. It is zero in TE, TB and EB."""
        return self.layout.join(self.estimate.offset)

    @cached_property
    def errors(self) -> Array:
        """The standard deviation of each band at the fiducial."""
        return np.sqrt(variances(self.estimate)[self.rows])

    @cached_property
    def pairs(self) -> list[SelectedPair]:
        """The pairs of channels that have selected rows."""
        all_spectra = list(self.estimate.spectra.items())
        pairs = []
        first_source = 0
        for channels, pair in self.estimate.pairs.items():
            sources = slice(first_source, first_source + len(pair.cl))
            first_source = sources.stop
            estimate_rows = self.estimate.pair_rows[channels]
            start, stop = np.searchsorted(self.rows, [estimate_rows.start, estimate_rows.stop]).tolist()
            if stop > start:
                index = as_slice(self.rows[start:stop] - estimate_rows.start)
                spectra = dict(all_spectra[sources])
                pairs.append(SelectedPair(windows_of(pair), index, slice(start, stop), sources, spectra))
        return pairs

    @property
    def window_size(self) -> int:
        """The number of entries in the dense part of the selected windows, which sets the cost of `expected`."""
        return sum((pair.rows.stop - pair.rows.start) * pair.windows.dense.shape[1] for pair in self.pairs)

    def expected(self, spectra: Array) -> Array:
        """W C in the selected rows, for all the estimate's spectra, (nspectra, windows.lmax + 1)."""
        return np.concatenate([pair.windows.apply(spectra[pair.sources])[pair.index] for pair in self.pairs])

    def transposed(self, vector: Array) -> Array:
        """W^T v, which is the transpose of `expected`, (nspectra, windows.lmax + 1)."""
        spectra = np.zeros(self.fiducial_spectra.shape)
        for pair in self.pairs:
            in_all_rows = np.zeros(len(pair.windows.dense))
            in_all_rows[pair.index] = vector[pair.rows]
            spectra[pair.sources] = pair.windows.transposed(in_all_rows)
        return spectra

    @cached_property
    def fiducial_spectra(self) -> Array:
        """Each pair's own fiducial, as `expected` takes it."""
        estimate = self.estimate
        return stack_spectra(estimate.fiducial, estimate.spectra.values(), estimate.windows.lmax + 1)

    @cached_property
    def fiducial(self) -> Array:
        """The expected value of `data` under the fiducial."""
        return self.expected(self.fiducial_spectra)

    def theory_lmax(self, tolerance: float) -> dict[str, int]:
        """The last multipole that matters in each kind of theory spectrum. Kinds that do not matter are left out.

        Above that multipole, a spectrum as large as the fiducial moves each pair's bands by under `tolerance`
        standard deviations in all.
        """
        lmax_by_kind: dict[str, int] = {}
        for pair in self.pairs:
            bands_lmax = int(self.layout.bands.last[self.layout.band[pair.rows].max()])
            for source, (name, spectrum) in enumerate(pair.spectra.items()):
                lmax = self._end_of_tail(pair, source, bands_lmax, tolerance)
                if lmax is None and name in self.spectra:
                    lmax = bands_lmax
                if lmax is not None:
                    lmax_by_kind[spectrum.common_kind] = max(lmax, lmax_by_kind.get(spectrum.common_kind, 0))
        return lmax_by_kind

    def _end_of_tail(self, pair: SelectedPair, source: int, bands_lmax: int, tolerance: float) -> int | None:
        """`theory_lmax` of one of a pair's spectra, or None if all that the dense windows take of it is negligible."""
        windows = pair.windows
        length = windows.lmax + 1
        fiducial = self.fiducial_spectra[pair.sources].ravel()
        errors = self.errors[pair.rows]
        tail_edges = np.geomspace(bands_lmax + 1, length, _TAIL_STEPS).round().astype(int)
        edges = np.unique(np.r_[2, tail_edges])

        from_tail = np.zeros(len(errors))
        for step in reversed(range(len(edges) - 1)):
            start, stop = np.searchsorted(windows.dense_columns, source * length + edges[step : step + 2])
            from_tail += windows.dense[pair.index, start:stop] @ fiducial[windows.dense_columns[start:stop]]
            if np.linalg.norm(from_tail / errors) > tolerance:
                return max(bands_lmax, int(edges[step + 1]) - 1)
        return None


def _kinds_of(estimate: Estimate) -> list[str]:
    return list(dict.fromkeys(spectrum.kind for spectrum in estimate.spectra.values()))


def _read_selector(estimate: Estimate, text: object) -> Selector:
    word = str(text).strip().lower()
    kinds = _kinds_of(estimate)
    if word in KINDS + SACC_KINDS and word not in kinds and word[::-1] not in kinds:
        raise InputError(f"this estimate of the fields {estimate.fields} has no '{text}'. {suggestion(word, kinds)}")
    selector = Selector.parse(text, estimate.channels, kinds)
    if not any(selector.matches(spectrum) for spectrum in estimate.spectra.values()):
        raise InputError(f"this estimate has no '{text}'. Choose from: {', '.join(estimate.layout.held)}.")
    return selector


def _is_one_name(text: str, channels: Sequence[str]) -> bool:
    """Whether text with spaces is meant as one name, as "100 x 143 te" is, and not as a list, as "tt ee" is."""
    if "x" in text.split():
        return True
    try:
        Selector.parse(text, channels)
    except InputError:
        return False
    return True


def _split_entries(text: str, channels: Sequence[str]) -> list[str]:
    """The names in a text, which are separated by commas or by spaces."""
    entries = []
    for part in text.split(","):
        entries += [part.strip()] if _is_one_name(part, channels) else part.split()
    return entries


def _read_selectors(estimate: Estimate, option: SpectraOption) -> list[Selector]:
    if option is None:
        return [Selector()]
    entries = _split_entries(str(option), estimate.channels) if isinstance(option, str | int) else option
    if not isinstance(entries, list | tuple) or not entries:
        raise InputError(f"spectra is {option!r}. Give a list of some of: {', '.join(estimate.layout.held)}.")
    with under("spectra"):
        return [_read_selector(estimate, entry) for entry in entries]


def _chosen_spectra(estimate: Estimate, option: SpectraOption, with_null: bool) -> list[str]:
    """The keys that the option `spectra` picks. TB and EB must be named by their kind, unless `with_null` is set."""
    selectors = _read_selectors(estimate, option)
    selectors_with_kind = [selector for selector in selectors if selector.kind]
    names = []
    for name, spectrum in estimate.spectra.items():
        must_be_named = spectrum.is_null and not with_null
        candidates = selectors_with_kind if must_be_named else selectors
        if any(selector.matches(spectrum) for selector in candidates):
            names.append(name)
    return names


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
    bands = estimate.layout.bands
    lmin = multipole("lmin", lmin)
    lmax = multipole("lmax", lmax)
    if lmax is not None and lmax > bands.lmax:
        raise InputError(f"lmax is {lmax}, but the estimate ends at l = {bands.lmax}. Lower lmax, or leave it out.")
    if not bands.within(lmin, lmax).size:
        raise InputError(
            f"No band lies wholly between lmin = {lmin} and lmax = {lmax}. The estimate has {len(bands)} bands "
            f"over l = {bands.first[0]}-{bands.lmax}. Widen the range."
        )

    limits = Ranges.parse(ranges, estimate.channels, _kinds_of(estimate)).within(lmin, lmax)
    names = _chosen_spectra(estimate, spectra, with_null)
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
