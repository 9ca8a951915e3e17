"""Which Stokes parameters a map holds, and the spectra that they have."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, resized


@dataclass(frozen=True)
class Stokes:
    """The rows of a map (`name`) and of its a_lm (`harmonics`).

    They fall into fields of one spin: T alone, and Q, U (or E, B) together.
    """

    name: str
    harmonics: str
    spins: tuple[tuple[int, slice], ...] = field(compare=False)  # each field's spin and rows
    spectra: tuple[str, ...]  # of one sky with itself

    def __len__(self) -> int:
        return len(self.harmonics)

    @property
    def cross_spectra(self) -> tuple[str, ...]:
        """The spectra between two skies, for which TE and ET differ."""
        return tuple(dict.fromkeys(kind for name in self.spectra for kind in (name, name[::-1])))

    def rows_of(self, spectrum: str) -> tuple[int, int]:
        """The two rows of a_lm that a spectrum multiplies."""
        return self.harmonics.index(spectrum[0]), self.harmonics.index(spectrum[1])

    def field_of(self, row: int) -> int:
        """The number of the field that holds a row."""
        return next(f for f, (_, rows) in enumerate(self.spins) if rows.start <= row < rows.stop)

    @property
    def leading_rows(self) -> list[int]:
        """For each row, the first of its field: T for T, and E for E and B."""
        return [self.spins[self.field_of(row)][1].start for row in range(len(self))]

    def rows_in(self, whole: "Stokes") -> slice:
        """Where its rows lie among those of a map that has them all."""
        return slice(start := whole.harmonics.index(self.harmonics), start + len(self))

    def matrix(self, spectra: Mapping[str, Array], length: int) -> Array:
        """`StokesPair.matrix` between two such maps."""
        return StokesPair(self, self).matrix(spectra, length)


@dataclass(frozen=True)
class StokesPair:
    """The two ends of some spectra. A spectrum's first letter is a row of the first."""

    first: Stokes
    second: Stokes

    @property
    def cross_spectra(self) -> tuple[str, ...]:
        return tuple(x + y for x, y in _EVERY_KIND if x in self.first.harmonics and y in self.second.harmonics)

    def kinds(self, is_one_sky: bool) -> tuple[str, ...]:
        return self.first.spectra if is_one_sky else self.cross_spectra

    @property
    def shared(self) -> Stokes | None:
        """The fields that both have."""
        return STOKES.get("".join(letter for letter in self.first.name if letter in self.second.name))

    def rows_of(self, spectrum: str) -> tuple[int, int]:
        return self.first.harmonics.index(spectrum[0]), self.second.harmonics.index(spectrum[1])

    def fields_of(self, spectrum: str) -> tuple[int, int]:
        x, y = self.rows_of(spectrum)
        return self.first.field_of(x), self.second.field_of(y)

    def matrix(self, spectra: Mapping[str, Array], length: int) -> Array:
        """Spectra as matrices, (length, nrows, nrows'). An absent ET is TE, and so on; other absent ones are zero."""
        out = np.zeros((length, len(self.first), len(self.second)))
        for name in self.cross_spectra:
            if (values := spectra.get(name, spectra.get(name[::-1]))) is not None:
                out[(slice(None), *self.rows_of(name))] = resized(values, length)
        return out


def union(parts: Iterable[Stokes]) -> Stokes:
    """The fields that any of some maps has."""
    names = {part.name for part in parts}
    return STOKES[names.pop() if len(names) == 1 else "TQU"]


STOKES = {
    "T": Stokes("T", "t", ((0, slice(0, 1)),), ("tt",)),
    "QU": Stokes("QU", "eb", ((2, slice(0, 2)),), ("ee", "bb", "eb")),
    "TQU": Stokes("TQU", "teb", ((0, slice(0, 1)), (2, slice(1, 3))), ("tt", "te", "ee", "bb", "tb", "eb")),
}
_EVERY_KIND = [(kind[0], kind[1]) for kind in STOKES["TQU"].cross_spectra]
