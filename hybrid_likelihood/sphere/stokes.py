"""Which Stokes parameters a map holds, and which spectra they have.

A map has one row for each Stokes parameter, and its a_lm have as many rows: T, Q and U become T, E and B. The rows fall
into fields of one spin. T is a field of spin 0, and Q and U (or E and B) together are a field of spin 2.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array, resized

# Every spectrum between two different skies, in the order in which estimates hold them.
_CROSS_SPECTRA = ("tt", "te", "et", "ee", "bb", "tb", "bt", "eb", "be")


@dataclass(frozen=True)
class Stokes:
    """The rows of a map. `STOKES` holds the three cases, and `len` gives the number of rows.

    Attributes
    ----------
    name
        The letters of the map's rows: "T", "QU" or "TQU".
    harmonics
        The letters of the rows of its a_lm: "t", "eb" or "teb".
    spins
        The spin and the rows of each field.
    spectra
        The spectra of such a sky with itself, such as "te".
    """

    name: str
    harmonics: str
    spins: tuple[tuple[int, slice], ...] = field(compare=False)
    spectra: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.harmonics)

    @property
    def cross_spectra(self) -> tuple[str, ...]:
        """The spectra between two different skies with these rows, for which TE and ET differ."""
        return StokesPair(self, self).cross_spectra

    def rows_of(self, spectrum: str) -> tuple[int, int]:
        """Return the two rows of a_lm that a spectrum such as "te" multiplies."""
        return self.harmonics.index(spectrum[0]), self.harmonics.index(spectrum[1])

    def field_of(self, row: int) -> int:
        """Return the position in `spins` of the field that holds a row."""
        return next(number for number, (_, rows) in enumerate(self.spins) if rows.start <= row < rows.stop)

    @property
    def leading_rows(self) -> list[int]:
        """For each row, the first row of its field: the row of T for T, and the row of E for both E and B."""
        first_rows = [rows.start for _, rows in self.spins]
        return [first_rows[self.field_of(row)] for row in range(len(self))]

    def rows_in(self, whole: "Stokes") -> slice:
        """Return where these rows lie in a map that has them all. The rows of QU in TQU are 1:3."""
        start = whole.harmonics.index(self.harmonics)
        return slice(start, start + len(self))

    def matrix(self, spectra: Mapping[str, Array], length: int) -> Array:
        """Arrange spectra as one matrix for each multipole, (length, n_rows, n_rows). See `StokesPair.matrix`."""
        return StokesPair(self, self).matrix(spectra, length)


@dataclass(frozen=True)
class StokesPair:
    """The rows of two maps that are crossed. In a spectrum such as "te", T is of the first map and E of the second."""

    first: Stokes
    second: Stokes

    @property
    def cross_spectra(self) -> tuple[str, ...]:
        """The spectra of each row of the first map with each row of the second."""
        first_letters = self.first.harmonics
        second_letters = self.second.harmonics
        return tuple(kind for kind in _CROSS_SPECTRA if kind[0] in first_letters and kind[1] in second_letters)

    def kinds(self, is_one_sky: bool) -> tuple[str, ...]:
        """Return the distinct spectra of the pair. If both maps see the same sky, ET is TE and is left out."""
        return self.first.spectra if is_one_sky else self.cross_spectra

    @property
    def shared(self) -> Stokes | None:
        """The fields that both maps have, or None if they have none in common."""
        common_letters = "".join(letter for letter in self.first.name if letter in self.second.name)
        return STOKES.get(common_letters)

    def rows_of(self, spectrum: str) -> tuple[int, int]:
        """Return the row of the first map's a_lm and the row of the second's that a spectrum multiplies."""
        return self.first.harmonics.index(spectrum[0]), self.second.harmonics.index(spectrum[1])

    def fields_of(self, spectrum: str) -> tuple[int, int]:
        """Return the field of the first map and the field of the second that a spectrum multiplies."""
        first_row, second_row = self.rows_of(spectrum)
        return self.first.field_of(first_row), self.second.field_of(second_row)

    def matrix(self, spectra: Mapping[str, Array], length: int) -> Array:
        """Arrange spectra as one matrix for each multipole.

        Parameters
        ----------
        spectra : mapping of (n_ell,) arrays
            C_l from l = 0, under keys such as "te". If "et" is absent then "te" serves for it, and likewise for the
            other mixed spectra. Any other absent spectrum is zero.
        length : int
            The number of multipoles. The spectra are cut, or padded with zeros, to this length.

        Returns
        -------
        (length, n_rows_first, n_rows_second) array
        """
        matrices = np.zeros((length, len(self.first), len(self.second)))
        for kind in self.cross_spectra:
            cl = spectra.get(kind, spectra.get(kind[::-1]))
            if cl is not None:
                row, column = self.rows_of(kind)
                matrices[:, row, column] = resized(cl, length)
        return matrices


STOKES = {
    "T": Stokes(name="T", harmonics="t", spins=((0, slice(0, 1)),), spectra=("tt",)),
    "QU": Stokes(name="QU", harmonics="eb", spins=((2, slice(0, 2)),), spectra=("ee", "bb", "eb")),
    "TQU": Stokes(
        name="TQU",
        harmonics="teb",
        spins=((0, slice(0, 1)), (2, slice(1, 3))),
        spectra=("tt", "te", "ee", "bb", "tb", "eb"),
    ),
}


def union(parts: Iterable[Stokes]) -> Stokes:
    """Return the fields that any of some maps has. The union of T and QU is TQU."""
    names = {part.name for part in parts}
    if len(names) == 1:
        return STOKES[names.pop()]
    return STOKES["TQU"]
