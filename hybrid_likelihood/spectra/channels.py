"""The names of channels, of their pairs and of their spectra, and text that picks some of those."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import TypeAlias

from ..errors import InputError, suggestion
from ..sphere.stokes import STOKES

Pair: TypeAlias = tuple[int, int]  # the numbers of two channels, the lower first

UNNAMED = "cmb"  # the one channel of maps that name none
KINDS = STOKES["TQU"].cross_spectra
SACC_KINDS = ("00", "0e", "e0", "0b", "b0")  # those with a T, as a pair names them if it is not of the CMB alone
_CROSS = "[xX*\u00d7]"


def pairs_of(count: int) -> list[Pair]:
    """Every pair of channels, in the order in which estimates hold them."""
    return list(combinations_with_replacement(range(count), 2))


def in_spin_letters(kind: str) -> str:
    """With 0 for T, as other tracers and SACC name a field of spin 0."""
    return kind.replace("t", "0")


def in_cmb_letters(kind: str) -> str:
    """The estimators call every field of spin 0 T."""
    return kind.replace("0", "t")


def common_kind(kind: str) -> str:
    """The spectrum of one sky that a kind measures: "te" for both TE and ET, and for 0E."""
    return "".join(sorted(in_cmb_letters(kind), key="teb".index))


@dataclass(frozen=True)
class Spectrum:
    """One spectrum of a pair of channels. In "te", T is of the first and E of the second."""

    first: str
    second: str
    kind: str
    is_cmb: bool = field(default=True, compare=False)  # whether both channels are

    @classmethod
    def of(cls, first: str, second: str, kind: str, is_cmb: bool) -> "Spectrum":
        """For a kind in the CMB's letters."""
        return cls(first, second, kind if is_cmb else in_spin_letters(kind), is_cmb)

    @property
    def pair(self) -> tuple[str, str]:
        return self.first, self.second

    @property
    def label(self) -> str:
        """Its key among the spectra of several pairs, such as "100 x 143 te"."""
        return f"{self.first} x {self.second} {self.kind}"

    @property
    def reversed(self) -> "Spectrum":
        """The same spectrum, named from the other side."""
        return replace(self, first=self.second, second=self.first, kind=self.kind[::-1])

    @property
    def ends(self) -> tuple[tuple[str, str], tuple[str, str]]:
        """The channel and the letter, one of t, e and b, of the two a_lm that it multiplies."""
        kind = in_cmb_letters(self.kind)
        return (self.first, kind[0]), (self.second, kind[1])

    @property
    def common_kind(self) -> str:
        return common_kind(self.kind)

    @property
    def is_auto(self) -> bool:
        return self.ends[0] == self.ends[1]

    @property
    def is_null(self) -> bool:
        """TB and EB, which vanish unless parity is broken; and the shear's BB, which lensing does not make."""
        return self.kind.count("b") == 1 or (self.kind == "bb" and not self.is_cmb)


def title(name: str) -> str:
    """A spectrum's key as text shows it: "TE", or "100 x 143 TE"."""
    return name[:-2] + name[-2:].upper()


def check_name(name: str) -> None:
    """Refuse a channel's name that would be ambiguous in "100 x 143 te" or in a list."""
    is_kind = name.lower() in KINDS + SACC_KINDS
    if not name or len(name) > 40 or not name.isprintable() or re.search(r"[\s,]", name) or is_kind:
        raise ValueError(
            f"{name!r:.50} cannot name a channel. Give up to 40 characters with no space or comma, such as 143 or "
            "f090, and not the name of a spectrum."
        )


def find_channel(name: object, channels: Sequence[str]) -> str:
    """The channel that a user names, in any letter case."""
    for channel in channels:
        if channel.lower() == str(name).strip().lower():
            return channel
    raise InputError(f"there is no channel '{name}'. Choose from: {', '.join(channels)}.")


@dataclass(frozen=True)
class Selector:
    """Picks spectra by "te", "143", "100 x 143", or one of the last two followed by the first."""

    channels: tuple[str, ...] = ()
    kind: str | None = None

    @classmethod
    def parse(cls, text: object, channels: Sequence[str], kinds: Sequence[str] = KINDS + SACC_KINDS) -> "Selector":
        words = str(text).split()
        kind = words.pop().lower() if words and words[-1].lower() in KINDS + SACC_KINDS else None
        if kind is not None and kind not in kinds and kind[::-1] not in kinds:
            raise InputError(f"there is no '{kind}' among these spectra. {suggestion(kind, kinds)}")
        rest = " ".join(words)
        if kind is not None and not rest:
            return cls((), kind)
        options = [(a,) for a in channels] + [(a, b) for a in channels for b in channels]
        found = [o for o in options if re.fullmatch(f" ?{_CROSS} ?".join(map(re.escape, o)), rest, re.I)]
        if not found:
            example = f"{channels[0]} x {channels[-1]}"
            raise InputError(
                f"'{text}' names no spectrum, channel or pair. Write it as '{kinds[0]}', '{example}' or "
                f"'{example} {kinds[0]}'. The channels are: {', '.join(channels)}."
            )
        return cls(found[0], kind)

    def matches(self, spectrum: Spectrum) -> bool:
        """Only beside a pair of channels does "te" differ from "et"."""
        return any(
            one.pair[: len(self.channels)] == self.channels
            and (self.kind in (None, one.kind) or (len(self.channels) < 2 and self.kind == one.kind[::-1]))
            for one in (spectrum, spectrum.reversed)
        )


def find_pair(text: object, channels: Sequence[str]) -> tuple[str, str]:
    """The two channels of "100 x 143", in the order given."""
    selector = Selector.parse(text, channels)
    if len(selector.channels) != 2 or selector.kind:
        raise InputError(f"'{text}' is not a pair of channels. Write it as '{channels[0]} x {channels[-1]}'.")
    return selector.channels[0], selector.channels[1]
