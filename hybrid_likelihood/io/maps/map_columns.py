"""Which columns of a map file hold what. A name that is known is never overruled by a column's place.

A column's "kind" is what it holds: one of the keys of `_NAMES`. A "layout" is a list of kinds, such as ["Q", "U"].
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ...errors import InputError
from ..fits_file import listing

Layout: TypeAlias = Sequence[str]
Choice: TypeAlias = tuple[list[int], Layout]  # the numbers of the columns to read, and the kind of each

# The usual names of each kind, in lower case and without spaces, hyphens or underscores.
_NAMES = {
    "T": r"(i|t|temp|temperature|signal)(stokes)?|stokesi",
    "Q": r"q(stokes|pol|polari[sz]ation)?|stokesq|(e|g|gamma|shear)1",
    "U": r"u(stokes|pol|polari[sz]ation)?|stokesu|(e|g|gamma|shear)2",
    "mask": r"[ti]?mask",
    "polarised mask": r"p(ol)?mask",
    "hits": r"n?hits?(counts?)?|nobs",
    "TT": r"(ii|tt)(cov)?|[it]?var(iance)?",
    "TQ": r"[it]q(cov)?",
    "TU": r"[it]u(cov)?",
    "QQ": r"qq(cov)?|qvar(iance)?",
    "QU": r"qu(cov)?",
    "UU": r"uu(cov)?|uvar(iance)?",
}
_STOKES = ("T", "Q", "U")


def kind_of(name: str) -> str | None:
    """What a column of this name holds, if the name is a usual one."""
    word = re.sub(r"[\s_-]", "", name.lower())
    for kind, pattern in _NAMES.items():
        if re.fullmatch(pattern, word):
            return kind
    return None


def _may_hold(named_kind: str | None, kind: str) -> bool:
    """Whether a column that is named for one kind, or for none, may be taken for `kind`.

    healpy names any columns after Stokes parameters by default, so those names bind only maps of the sky.
    """
    return named_kind in (None, kind) or (named_kind in _STOKES and kind not in _STOKES)


@dataclass(frozen=True)
class WantedColumns:
    """The sets of columns that the reader of a sky map, a mask or a noise map can use.

    Attributes
    ----------
    named
        Layouts to look for by name. The first whose kinds each have one column is taken.
    placed
        What all a file's columns are otherwise taken for, by how many there are.
    never_ignored
        Kinds whose presence in a file rules out any layout that lacks them.
    any_name
        Whether a file's only column will do, whatever it is called.
    """

    named: Sequence[Layout]
    placed: Sequence[Layout]
    never_ignored: Layout = ()
    any_name: bool = False

    def find(self, names: Sequence[str], file: str) -> Choice:
        """The columns to read from a file whose columns have these names, and what each holds."""
        kinds = [kind_of(name) for name in names]
        layout = self._layout_by_name(kinds)
        if layout is not None:
            return [kinds.index(kind) for kind in layout], layout

        if self.any_name and len(names) == 1:
            kinds = [None]
        layout = self._layout_by_place(kinds)
        if layout is not None:
            return list(range(len(names))), layout
        raise InputError(
            f"{file} has the columns {listing(names)}, and {self._options} is needed. Say which to use with 'column'."
        )

    def assign(self, numbers: list[int], names: Sequence[str], file: str) -> Choice:
        """What the columns that the user chose hold. Their names matter only where several layouts could be meant."""
        kinds = [kind_of(names[number]) for number in numbers]
        of_same_length = [layout for layout in self.placed if len(layout) == len(numbers)]
        if of_same_length and (len(numbers) == 1 or not self.never_ignored):
            named_so = [layout for layout in self.named if list(layout) == kinds]
            return numbers, (named_so or of_same_length)[0]

        layout = self._layout_by_name(kinds)
        if layout is not None:
            return [numbers[kinds.index(kind)] for kind in layout], layout
        layout = self._layout_by_place(kinds)
        if layout is not None:
            return numbers, layout
        chosen_names = ", ".join(names[number] or str(number) for number in numbers)
        raise InputError(f"column gives [{chosen_names}] of {file}. Give the columns of {self._options}.")

    @property
    def _options(self) -> str:
        return " or ".join(f"[{', '.join(layout)}]" for layout in self.placed)

    def _layout_by_name(self, kinds: Sequence[str | None]) -> Layout | None:
        required_kinds = {kind for kind in kinds if kind in self.never_ignored}
        for layout in self.named:
            has_each_once = all(kinds.count(kind) == 1 for kind in layout)
            if has_each_once and required_kinds <= set(layout):
                return layout
        return None

    def _layout_by_place(self, kinds: Sequence[str | None]) -> Layout | None:
        for layout in self.placed:
            if len(layout) == len(kinds) and all(map(_may_hold, kinds, layout)):
                return layout
        return None
