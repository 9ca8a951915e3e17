"""Which fields a map holds, and the spectra that they have."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, resized


@dataclass(frozen=True)
class Stokes:
    """A set of Stokes maps (`name`) and of the harmonic fields that they transform to.

    The rows of a map and of its a_lm fall into groups of one spin: T alone, and Q, U (or E, B)
    together. A group shares its mask, weight and beam.
    """

    name: str
    harmonics: str
    groups: tuple[tuple[int, slice], ...]  # (spin, rows)
    spectra: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.harmonics)

    def pair(self, spectrum: str) -> tuple[int, int]:
        """The rows of the two harmonic fields of a spectrum."""
        return self.harmonics.index(spectrum[0]), self.harmonics.index(spectrum[1])

    def group(self, row: int) -> int:
        """The number of the group that holds a row."""
        return next(g for g, (_, rows) in enumerate(self.groups) if rows.start <= row < rows.stop)

    def matrix(self, spectra: Mapping[str, Array], length: int) -> Array:
        """Spectra as symmetric matrices, (length, nfields, nfields). An absent one is zero."""
        out = np.zeros((length, len(self), len(self)))
        for name in self.spectra:
            if name in spectra:
                x, y = self.pair(name)
                out[:, x, y] = out[:, y, x] = resized(spectra[name], length)
        return out


STOKES = {
    "T": Stokes("T", "t", ((0, slice(0, 1)),), ("tt",)),
    "QU": Stokes("QU", "eb", ((2, slice(0, 2)),), ("ee", "bb", "eb")),
    "TQU": Stokes("TQU", "teb", ((0, slice(0, 1)), (2, slice(1, 3))), ("tt", "te", "ee", "bb", "tb", "eb")),
}
