"""One estimator for all the pairs of a footprint's channels, and the covariances and windows that follow from it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Array, consecutive_slices
from ...parallel.runtime import require_memory
from ...spectra.bands import Bands
from ...spectra.channels import Pair
from ...spectra.layout import Layout
from ...store.tree import Tree
from ..deferred import Deferred
from ..windows import Windows
from .channel_beams import ChannelBeams, PairView
from .rebinning import Rebinning
from .source_covariance import ALL_PARTS, Loadings, SourceCovariance


@dataclass(frozen=True, eq=False)
class FactoredEstimator:
    """The hybrid, or one component of it, for channels that all share one footprint.

    Attributes
    ----------
    beams
    rebinning
    sources
        In the bands of `rebinning`.
    layouts
        The rows that are reported of each pair of channels, among the bands of `rebinning`.
    """

    beams: ChannelBeams
    rebinning: Rebinning
    sources: SourceCovariance
    layouts: dict[Pair, Layout]

    def view(self, pair: Pair) -> PairView:
        kinds = self.rebinning.kinds
        beams = self.beams.of_pair(*pair, kinds)[:, : self.rebinning.windows.lmax + 1]
        return PairView.of(tuple(self.layouts[pair].spans), kinds, False, beams)

    def reported_rows(self, pair: Pair) -> Array:
        """Where a pair's reported rows lie among those of all its kinds in all the bands."""
        layout = self.layouts[pair]
        return np.asarray(layout.spectrum * len(layout.bands) + layout.band)

    def loadings(self, pair: Pair, rows: Array | slice = slice(None)) -> Loadings:
        """Some of a pair's reported rows, as sums of the sources' spectra."""
        layout = self.layouts[pair]
        letters = np.array([[self.beams.letters.index(letter) for letter in kind] for kind in layout.spans])
        first_letters, second_letters = letters[layout.spectrum[rows]].T
        return self.sources.loadings(self.beams.shares(*pair), first_letters, second_letters, layout.band[rows])

    def to_tree(self) -> Tree:
        rebinning = self.rebinning
        spans = [
            [*pair, kind, span.start, span.stop]
            for pair, layout in self.layouts.items()
            for kind, span in layout.spans.items()
        ]
        return {
            "beams": vars_of(self.beams),
            "kinds": rebinning.kinds,
            "sub_edges": rebinning.sub_bands.edges,
            "edges": rebinning.bands.edges,
            "windows": vars_of(rebinning.windows),
            "sub_band_weights": rebinning.weights,
            "keeps_beams": rebinning.keeps_beams,
            "sources": vars_of(self.sources),
            "spans": spans,
        }

    @classmethod
    def from_tree(cls, tree: Mapping[str, Any]) -> "FactoredEstimator":
        bands = Bands(tree["edges"])
        rebinning = Rebinning(
            kinds=tuple(tree["kinds"]),
            sub_bands=Bands(tree["sub_edges"]),
            bands=bands,
            windows=Windows(**tree["windows"]),
            weights=tree["sub_band_weights"],
            keeps_beams=tree["keeps_beams"],
        )
        spans: dict[Pair, dict[str, range]] = {}
        for first, second, kind, start, stop in tree["spans"]:
            spans.setdefault((first, second), {})[kind] = range(start, stop)
        layouts = {pair: Layout(bands, by_kind) for pair, by_kind in spans.items()}
        return cls(ChannelBeams(**tree["beams"]), rebinning, SourceCovariance(**tree["sources"]), layouts)


def vars_of(record: Any) -> Tree:
    """The fields of a dataclass, without any values that it has cached."""
    return {name: getattr(record, name) for name in record.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class FactoredWindows(Deferred):
    """The windows of one pair."""

    estimator: FactoredEstimator
    pair: Pair

    def make(self) -> Windows:
        estimator = self.estimator
        return estimator.rebinning.windows_of(estimator.view(self.pair), estimator.reported_rows(self.pair))


@dataclass(frozen=True, eq=False)
class FactoredCovariance(Deferred):
    """The covariance, or some of its parts, over the reported rows of some pairs, end to end."""

    estimator: FactoredEstimator
    pairs: tuple[Pair, ...]
    parts: Collection[int] = ALL_PARTS

    @cached_property
    def _pair_rows(self) -> dict[Pair, slice]:
        return consecutive_slices({pair: len(self.estimator.layouts[pair]) for pair in self.pairs})

    def __len__(self) -> int:
        return int(self._pair_rows[self.pairs[-1]].stop)

    def loadings(self, rows: Array) -> Loadings:
        """Some rows, in any order, as sums of the sources' spectra."""
        nsources = len(self.estimator.sources.terms)
        loadings = Loadings(np.empty(len(rows), int), np.empty((len(rows), nsources, nsources)))
        for pair, span in self._pair_rows.items():
            places = np.flatnonzero((span.start <= rows) & (rows < span.stop))
            if places.size:
                of_pair = self.estimator.loadings(pair, rows[places] - span.start)
                loadings.cells[places] = of_pair.cells
                loadings.matrices[places] = of_pair.matrices
        return loadings

    @cached_property
    def variances(self) -> Array:
        """The diagonal."""
        sources = self.estimator.sources
        return np.concatenate([sources.variances(self.estimator.loadings(pair), self.parts) for pair in self.pairs])

    def block(self, rows: Array, columns: Array) -> Array:
        """Some rows and columns as a dense matrix."""
        require_memory(
            8.0 * len(rows) * len(columns),
            f"A dense covariance of {len(rows)} band powers",
            "Use wider 'bins', or select fewer spectra or multipoles.",
        )
        return self.estimator.sources.between(self.loadings(rows), self.loadings(columns), self.parts)

    def of_combinations(self, weights: Array, rows: Array) -> Array:
        """W V W^T for combinations W, (n, len(rows)), of some rows. The channels cancel before anything is squared."""
        sources = self.estimator.sources
        loadings = sources.in_order(self.loadings(rows))
        parts = []
        owners = []  # the combination that each part belongs to
        for cell in np.unique(loadings.cells):
            is_in_cell = loadings.cells == cell
            numbers = np.flatnonzero(weights[:, is_in_cell].any(axis=1))
            parts.append(loadings[is_in_cell].combined(weights[np.ix_(numbers, is_in_cell)]))
            owners.append(numbers)
        all_parts = Loadings.joined(parts)
        is_owner = scipy.sparse.csr_array(np.equal.outer(np.arange(len(weights)), np.concatenate(owners)), dtype=float)
        return np.asarray(is_owner @ (is_owner @ sources.between(all_parts, all_parts, self.parts)).T)

    def make(self) -> Array:
        rows = np.arange(len(self))
        covariance = self.block(rows, rows)
        for row in rows:  # rounding leaves the two triangles slightly different
            covariance[row, row:] = covariance[row:, row]
        return covariance
