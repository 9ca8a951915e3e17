"""The names of channels, of their pairs and of their spectra, and the text by which a user picks some spectra.

The "kind" of a spectrum is its two letters, such as "te". Its "label" names the channels too: "100 x 143 te". The
estimators call every field of spin 0 "t". Users see "0" in its place unless both channels are the CMB, as in SACC.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement, product
from typing import TypeAlias

from ..errors import InputError, suggestion
from ..sphere.stokes import STOKES

#: The indices of two channels, the lower first.
Pair: TypeAlias = tuple[int, int]

#: The name of the channel of maps that name none.
UNNAMED = "cmb"
KINDS = STOKES["TQU"].cross_spectra
#: The kinds that have a field of spin 0, as they are written for a pair of channels that is not the CMB alone.
SACC_KINDS = ("00", "0e", "e0", "0b", "b0")

_ALL_KINDS = KINDS + SACC_KINDS
_MAX_NAME_LENGTH = 40
# What may stand between two channels' names: an x, a star or a multiplication sign, with or without spaces.
_CROSS_PATTERN = " ?[xX*\u00d7] ?"


def pairs_of(count: int) -> list[Pair]:
    """List every pair of `count` channels, each with itself included, in the order in which estimates hold them."""
    return list(combinations_with_replacement(range(count), 2))


def in_spin_letters(kind: str) -> str:
    """Write a kind with 0 for a field of spin 0: "te" becomes "0e"."""
    return kind.replace("t", "0")


def in_cmb_letters(kind: str) -> str:
    """Write a kind with t for a field of spin 0: "0e" becomes "te"."""
    return kind.replace("0", "t")


def common_kind(kind: str) -> str:
    """Return the spectrum of a single sky that a kind measures: "te" for each of "te", "et", "0e" and "e0"."""
    letters = sorted(in_cmb_letters(kind), key="teb".index)
    return "".join(letters)


@dataclass(frozen=True)
class Spectrum:
    """One spectrum of a pair of channels.

    Attributes
    ----------
    first, second
        The names of the channels.
    kind
        Two letters, as users see them. In "te", T is of the first channel and E of the second.
    is_cmb
        Whether both channels are the CMB.
    """

    first: str
    second: str
    kind: str
    is_cmb: bool = field(default=True, compare=False)

    @classmethod
    def of(cls, first: str, second: str, kind: str, is_cmb: bool) -> "Spectrum":
        """Make a spectrum from a kind in the estimators' letters t, e and b."""
        return cls(first, second, kind if is_cmb else in_spin_letters(kind), is_cmb)

    @property
    def pair(self) -> tuple[str, str]:
        """The names of the two channels."""
        return self.first, self.second

    @property
    def label(self) -> str:
        """The spectrum's key among the spectra of many pairs, such as "100 x 143 te"."""
        return f"{self.first} x {self.second} {self.kind}"

    @property
    def reversed(self) -> "Spectrum":
        """This spectrum named from the other side: "143 x 100 et" for "100 x 143 te"."""
        return replace(self, first=self.second, second=self.first, kind=self.kind[::-1])

    @property
    def ends(self) -> tuple[tuple[str, str], tuple[str, str]]:
        """The channel and the letter (t, e or b) of each of the two a_lm that the spectrum multiplies."""
        first_letter, second_letter = tuple(in_cmb_letters(self.kind))
        return (self.first, first_letter), (self.second, second_letter)

    @property
    def common_kind(self) -> str:
        """The spectrum of a single sky that this one measures, such as "te" for "et"."""
        return common_kind(self.kind)

    @property
    def is_auto(self) -> bool:
        """Whether the spectrum is the power of one set of a_lm, whose true value cannot be negative."""
        first_end, second_end = self.ends
        return first_end == second_end

    @property
    def is_null(self) -> bool:
        """Whether theory expects zero: TB and EB unless parity is broken, and the shear's BB."""
        is_parity_odd = self.kind.count("b") == 1
        is_shear_bb = self.kind == "bb" and not self.is_cmb
        return is_parity_odd or is_shear_bb


def title(name: str) -> str:
    """Write a spectrum's kind or label as text and plots show it: "TE", or "100 x 143 TE"."""
    return name[:-2] + name[-2:].upper()


def check_name(name: str) -> None:
    """Raise a ValueError for a channel's name that would be ambiguous in a label or in a list."""
    has_valid_length = 0 < len(name) <= _MAX_NAME_LENGTH
    has_separator = re.search(r"[\s,]", name) is not None
    if not has_valid_length or not name.isprintable() or has_separator or name.lower() in _ALL_KINDS:
        raise ValueError(
            f"{name!r:.50} cannot name a channel. Give up to {_MAX_NAME_LENGTH} characters with no space or comma, "
            "such as 143 or f090, and not the name of a spectrum."
        )


def find_channel(name: object, channels: Sequence[str]) -> str:
    """Return the one of `channels` that a user names, in any letter case."""
    wanted = str(name).strip().lower()
    for channel in channels:
        if channel.lower() == wanted:
            return channel
    raise InputError(f"there is no channel '{name}'. Choose from: {', '.join(channels)}.")


def _named_channels(text: str, channels: Sequence[str]) -> tuple[str, ...] | None:
    """Read "143" or "100 x 143" as one or two of `channels`, in any letter case. Return None if it is neither.

    The text is compared with every possibility, and not split at the x, because a channel's name may hold an x.
    """
    candidates = [*product(channels, repeat=1), *product(channels, repeat=2)]
    for names in candidates:
        pattern = _CROSS_PATTERN.join(re.escape(name) for name in names)
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return names
    return None


@dataclass(frozen=True)
class Selector:
    """Picks spectra by their channels, their kind, or both. The default picks every spectrum.

    Attributes
    ----------
    channels
        No name for any pair, one name for the pairs that have that channel, or two names for that pair alone.
    kind
        A kind such as "te", or None for any.
    """

    channels: tuple[str, ...] = ()
    kind: str | None = None

    @classmethod
    def parse(cls, text: object, channels: Sequence[str], kinds: Sequence[str] = _ALL_KINDS) -> "Selector":
        """Read "te", "143", "143 te", "100 x 143" or "100 x 143 te", given the channels and kinds that exist."""
        words = str(text).split()
        kind = None
        if words and words[-1].lower() in _ALL_KINDS:
            kind = words.pop().lower()
            if kind not in kinds and kind[::-1] not in kinds:
                raise InputError(f"there is no '{kind}' among these spectra. {suggestion(kind, kinds)}")
            if not words:
                return cls(kind=kind)
        names = _named_channels(" ".join(words), channels)
        if names is None:
            example = f"{channels[0]} x {channels[-1]}"
            raise InputError(
                f"'{text}' names no spectrum, channel or pair. Write it as '{kinds[0]}', '{example}' or "
                f"'{example} {kinds[0]}'. The channels are: {', '.join(channels)}."
            )
        return cls(names, kind)

    def matches(self, spectrum: Spectrum) -> bool:
        """Tell whether a spectrum is picked. "te" differs from "et" only if the selector names both channels."""
        if len(self.channels) == 2:
            namings = (spectrum, spectrum.reversed)
            return any(naming.pair == self.channels and self.kind in (None, naming.kind) for naming in namings)
        has_channel = all(channel in spectrum.pair for channel in self.channels)
        return has_channel and self.kind in (None, spectrum.kind, spectrum.kind[::-1])


def find_pair(text: object, channels: Sequence[str]) -> tuple[str, str]:
    """Return the two of `channels` that a text such as "100 x 143" names, in the order of the text."""
    selector = Selector.parse(text, channels)
    if len(selector.channels) != 2 or selector.kind is not None:
        raise InputError(f"'{text}' is not a pair of channels. Write it as '{channels[0]} x {channels[-1]}'.")
    return selector.channels[0], selector.channels[1]
