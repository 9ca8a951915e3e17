"""Which columns of a map file hold what. A name that is known is never overruled by a column's place."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from ...errors import InputError
from ..fits_file import listing

Layout: TypeAlias = Sequence[str]  # kinds of column
Choice: TypeAlias = tuple[list[int], Layout]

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
    return next((kind for kind, pattern in _NAMES.items() if re.fullmatch(pattern, word)), None)


@dataclass(frozen=True)
class Wanted:
    """The sets of columns that a reader can use."""

    named: Sequence[Layout]  # the first whose kinds all have their usual names is taken
    placed: Sequence[Layout]  # what other columns are taken for, by how many there are
    never_ignored: Layout = ()  # kinds whose presence rules out a layout that lacks them
    any_name: bool = False  # whether a file's only column will do, whatever it is called

    @property
    def _options(self) -> str:
        return " or ".join(f"[{', '.join(layout)}]" for layout in self.placed)

    def _by_name(self, kinds: Sequence[str | None]) -> Choice | None:
        for layout in self.named:
            ignored = {kind for kind in kinds if kind in self.never_ignored} - set(layout)
            if all(kinds.count(kind) == 1 for kind in layout) and not ignored:
                return [kinds.index(kind) for kind in layout], layout
        return None

    def _by_place(self, kinds: Sequence[str | None]) -> Layout | None:
        """healpy names any columns after Stokes parameters by default, so those names bind only maps of the sky."""
        for layout in self.placed:
            if len(layout) == len(kinds) and all(
                kind in (None, own) or (kind in _STOKES and own not in _STOKES)
                for kind, own in zip(kinds, layout, strict=True)
            ):
                return layout
        return None

    def find(self, names: Sequence[str], file: str) -> Choice:
        """The places of the columns to read, and what each is."""
        kinds = [kind_of(name) for name in names]
        if choice := self._by_name(kinds):
            return choice
        if layout := self._by_place([None] if self.any_name and len(names) == 1 else kinds):
            return list(range(len(names))), layout
        raise InputError(
            f"{file} has the columns {listing(names)}, and {self._options} is needed. Say which to use with 'column'."
        )

    def assign(self, numbers: list[int], names: Sequence[str], file: str) -> Choice:
        """The same for columns that the user chose. Names matter only where several layouts could be meant."""
        kinds, fitting = [kind_of(names[k]) for k in numbers], [one for one in self.placed if len(one) == len(numbers)]
        if fitting and (len(numbers) == 1 or not self.never_ignored):
            return numbers, next((one for one in self.named if list(one) == kinds), fitting[0])
        if choice := self._by_name(kinds):
            return [numbers[k] for k in choice[0]], choice[1]
        if layout := self._by_place(kinds):
            return numbers, layout
        chosen = ", ".join(names[k] or str(k) for k in numbers)
        raise InputError(f"column gives [{chosen}] of {file}. Give the columns of {self._options}.")
