"""Where each band of each spectrum lies in a vector of band powers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, end_to_end
from .bands import Bands


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows run over the spectra of `spans`, and within each over its own run of the common bands."""

    bands: Bands
    spans: dict[str, range]

    @classmethod
    def joined(cls, parts: Iterable[tuple["Layout", Iterable[str]]]) -> "Layout":
        """Layouts whose bands are runs of one set, end to end, each with new names for its spectra."""
        parts, spans = list(parts), {}
        edges = np.unique(np.concatenate([part.bands.edges for part, _ in parts]))
        for part, names in parts:
            first = int(np.searchsorted(edges, part.bands.edges[0]))
            for name, span in zip(names, part.spans.values(), strict=True):
                spans[name] = range(first + span.start, first + span.stop) if span else span
        return cls(Bands(edges), spans)

    @cached_property
    def rows(self) -> dict[str, slice]:
        """The rows of each spectrum."""
        return end_to_end({name: len(span) for name, span in self.spans.items()})

    @cached_property
    def band(self) -> Array:
        """The number of each row's band."""
        return np.concatenate([np.arange(span.start, span.stop) for span in self.spans.values()])

    @cached_property
    def spectrum(self) -> Array:
        """The number of each row's spectrum."""
        return np.repeat(np.arange(len(self.spans)), [len(span) for span in self.spans.values()])

    @cached_property
    def table(self) -> Array:
        """The row of each band and spectrum, (nbands, nspectra), and -1 where there is none."""
        out = np.full((len(self.bands), len(self.spans)), -1)
        out[self.band, self.spectrum] = np.arange(len(self))
        return out

    @property
    def held(self) -> list[str]:
        """The spectra that have some band."""
        return [name for name, span in self.spans.items() if span]

    def __len__(self) -> int:
        return len(self.band)

    def bands_of(self, name: str) -> Bands:
        return self.bands.select(self.spans[name])

    def split(self, vectors: Array) -> dict[str, Array]:
        """Each spectrum of vectors (..., rows) as (..., nbands), with NaN in the bands that it lacks."""
        out = np.full((len(self.spans), *vectors.shape[:-1], len(self.bands)), np.nan)
        for values, (name, span) in zip(out, self.spans.items(), strict=True):
            values[..., span.start : span.stop] = vectors[..., self.rows[name]]
        return dict(zip(self.spans, out, strict=True))

    def join(self, spectra: Mapping[str, Array]) -> Array:
        """The inverse of `split` for one vector. An absent spectrum is zero."""
        zero = np.zeros(len(self.bands))
        return np.concatenate([spectra.get(name, zero)[span.start : span.stop] for name, span in self.spans.items()])

    def narrowed(self, spans: Mapping[str, range]) -> "Layout":
        """These spectra alone, in the bands that both this layout and `spans` give them."""
        both = {n: range(max(s.start, self.spans[n].start), min(s.stop, self.spans[n].stop)) for n, s in spans.items()}
        return Layout(self.bands, {name: span or range(0) for name, span in both.items()})

    def locate(self, part: "Layout") -> Array:
        """Where the rows of a layout with fewer spectra or bands lie in this one."""
        first = np.searchsorted(self.bands.edges, part.bands.edges[0])
        numbers = np.array([list(self.spans).index(name) for name in part.spans])
        return np.asarray(self.table[part.band + first, numbers[part.spectrum]])
