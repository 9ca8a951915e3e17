"""Where each band of each spectrum lies in a vector of band powers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, consecutive_slices
from .bands import Bands


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of a vector of band powers: all the bands of the first spectrum, then those of the second, and so on.

    An entry of the vector is called a row, as it is a row of the covariance matrix. `len` gives the number of rows.

    Attributes
    ----------
    bands
        The bands, which are common to all the spectra.
    spans
        For each spectrum in order, the indices of the consecutive bands that it has. A span may be empty.
    """

    bands: Bands
    spans: dict[str, range]

    @classmethod
    def joined(cls, parts: Iterable[tuple["Layout", Iterable[str]]]) -> "Layout":
        """Put layouts end to end. Each comes with new names for its spectra, and has a run of one set of bands."""
        parts = list(parts)
        edges = np.unique(np.concatenate([layout.bands.edges for layout, _ in parts]))
        spans = {}
        for layout, names in parts:
            offset = int(np.searchsorted(edges, layout.bands.edges[0]))
            for name, span in zip(names, layout.spans.values(), strict=True):
                spans[name] = range(offset + span.start, offset + span.stop) if span else span
        return cls(Bands(edges), spans)

    @cached_property
    def rows(self) -> dict[str, slice]:
        """The rows of each spectrum."""
        return consecutive_slices({name: len(span) for name, span in self.spans.items()})

    @cached_property
    def band(self) -> Array:
        """The index of each row's band, (n_rows,)."""
        return np.concatenate([np.arange(span.start, span.stop) for span in self.spans.values()])

    @cached_property
    def spectrum(self) -> Array:
        """The index of each row's spectrum, (n_rows,)."""
        band_counts = [len(span) for span in self.spans.values()]
        return np.repeat(np.arange(len(self.spans)), band_counts)

    @cached_property
    def table(self) -> Array:
        """The row of each band and spectrum, (n_bands, n_spectra), or -1 where the spectrum lacks the band."""
        table = np.full((len(self.bands), len(self.spans)), -1)
        table[self.band, self.spectrum] = np.arange(len(self))
        return table

    @property
    def rows_by_multipole(self) -> Array:
        """All the rows, (n_rows,), from those of the first band to those of the last."""
        return np.asarray(self.table[self.table >= 0])

    @property
    def held(self) -> list[str]:
        """The names of the spectra that have at least one band."""
        return [name for name, span in self.spans.items() if span]

    def __len__(self) -> int:
        return len(self.band)

    def bands_of(self, name: str) -> Bands:
        """Return the bands of one spectrum."""
        return self.bands.select(self.spans[name])

    def split(self, vectors: Array) -> dict[str, Array]:
        """Split vectors (..., n_rows) into an array (..., n_bands) for each spectrum, with NaN in absent bands."""
        spectra = {}
        for name, span in self.spans.items():
            spectra[name] = np.full((*vectors.shape[:-1], len(self.bands)), np.nan)
            spectra[name][..., span.start : span.stop] = vectors[..., self.rows[name]]
        return spectra

    def join(self, spectra: Mapping[str, Array]) -> Array:
        """Join spectra, each (n_bands,), into a vector (n_rows,): the inverse of `split`. An absent one is zero."""
        zeros = np.zeros(len(self.bands))
        pieces = [spectra.get(name, zeros)[span.start : span.stop] for name, span in self.spans.items()]
        return np.concatenate(pieces)

    def narrowed(self, spans: Mapping[str, range]) -> "Layout":
        """Keep only the spectra that `spans` names, each in the bands that it has both there and in this layout."""
        overlaps = {}
        for name, span in spans.items():
            start = max(span.start, self.spans[name].start)
            stop = min(span.stop, self.spans[name].stop)
            overlaps[name] = range(start, stop) if start < stop else range(0)
        return Layout(self.bands, overlaps)

    def trimmed(self) -> "Layout":
        """Drop the bands at either end that no spectrum has, and number the others from 0."""
        first_band = int(self.band.min())
        bands = self.bands.select(range(first_band, int(self.band.max()) + 1))
        spans = {
            name: range(span.start - first_band, span.stop - first_band) if span else span
            for name, span in self.spans.items()
        }
        return Layout(bands, spans)

    def locate(self, part: "Layout") -> Array:
        """Find the row in this layout of each row of `part`, a layout that has only some of the spectra or bands."""
        band_offset = np.searchsorted(self.bands.edges, part.bands.edges[0])
        names = list(self.spans)
        spectrum_indices = np.array([names.index(name) for name in part.spans])
        return np.asarray(self.table[part.band + band_offset, spectrum_indices[part.spectrum]])
