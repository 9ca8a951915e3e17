"""Units of temperature, intensity and angle, as people and FITS headers spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence

from ..errors import InputError

T_CMB_UK = 2.7255e6
IN_UK = {"K": 1e6, "mK": 1e3, "uK": 1.0}
RJ_IN_UK = {f"{name}_RJ": size for name, size in IN_UK.items()}
IN_JY_SR = {"MJy/sr": 1e6, "kJy/sr": 1e3, "Jy/sr": 1.0}
_PREFIXES = {"": "K", "m": "mK", "milli": "mK", "u": "uK", "mu": "uK", "micro": "uK", "\u03bc": "uK"}
_SILENT = ("", "unknown", "none", "na", "n/a", "null")
_TEMPERATURE = rf"({'|'.join(_PREFIXES)})k(?:elvin)?(-?2)?(?:cmb|thermodynamic|thermo|td|(rj|antenna|ant))?(-?2)?"
_INTENSITY = r"([mk]?)jy(?:(?:/sr|sr-1)(-?2)?|(2)(?:/sr2|sr-2)|(-2)sr2)"
IN_RADIANS = {
    "deg": math.pi / 180,
    "rad": 1.0,
    "hours": math.pi / 12,
    "arcmin": math.pi / 180 / 60,
    "arcsec": math.pi / 180 / 3600,
    "mas": math.pi / 180 / 3600e3,
}
_ANGLE_SPELLINGS = {
    "deg": r"(decimal)?deg(s|rees?)?|d|d:?m:?s|\u00b0",
    "rad": r"rad(s|ians?)?",
    "hours": r"h|hrs?|hours?|hourangle|h:?m:?s",
    "arcmin": r"arcmin(s|utes?)?",
    "arcsec": r"arcsec(s|onds?)?",
    "mas": r"mas",
}


def angle_unit(text: str) -> str | None:
    """The key in `IN_RADIANS` of a unit of angle. None if the text is not one."""
    word = re.sub(r"[\s_\"']", "", text.lower())
    return next((name for name, spellings in _ANGLE_SPELLINGS.items() if re.fullmatch(spellings, word)), None)


def parse_unit(text: str) -> tuple[str, int] | None:
    """A unit's usual name and its power, which is 1, 2 or -2. None if the text is not a unit that is known here."""
    word = unicodedata.normalize("NFKC", text).replace("\u2212", "-").lower()
    word = re.sub(r"-(?!\d)", "", re.sub(r"\\(math)?rm|[\s_,(){}\[\]^*$\\.]", "", word))
    word, inversions = re.subn(r"^1?/", "", word)
    if (found := re.fullmatch(_TEMPERATURE, word)) and not (found[2] and found[4]):
        name, power = _PREFIXES[found[1]] + "_RJ" * bool(found[3]), found[2] or found[4]
    elif (found := re.fullmatch(_INTENSITY, word)) and "mJy" not in text:
        name, power = found[1].replace("m", "M") + "Jy/sr", found[2] or found[3] or found[4]
    else:
        return None
    return None if inversions and power != "2" else (name, int(power or 1) * (-1) ** inversions)


def is_blank(text: str) -> bool:
    return re.sub(r"[\s_.-]", "", text.lower()) in _SILENT


def unit_name(text: str, powers: Sequence[int] = (1,)) -> str | None:
    """The name of a unit that has one of these powers; None if the text is blank."""
    if is_blank(text):
        return None
    if (found := parse_unit(text)) is None or found[1] not in powers:
        wanted = "" if 1 in powers else "the square of "
        raise InputError(f"the unit '{text}' is not {wanted}K, mK or uK (CMB or RJ), nor MJy/sr. Convert the values.")
    return found[0]


def is_inverse(text: str) -> bool:
    """Whether a unit is that of an inverse variance."""
    return (found := parse_unit(text)) is not None and found[1] == -2


def agreed_unit(stated: str | None, in_headers: Sequence[str], powers: Sequence[int] = (1,)) -> str | None:
    """The one unit that the settings and the columns' headers give, if they give any.

    A header's bare "K" does not tell CMB from antenna temperature, so the settings may add that.
    """
    found = sorted({name for text in in_headers if (name := unit_name(text, powers))})
    if len(found) > 1:
        raise InputError(f"its columns are in different units, {' and '.join(found)}. Convert them to one.")
    is_bare = not any(re.search("cmb|thermo|td", text, re.I) for text in in_headers)
    if stated and found and stated != found[0] and not (is_bare and stated == f"{found[0]}_RJ"):
        raise InputError(f"unit is {stated}, but the header says {found[0]}. Remove 'unit', or mend the header.")
    return stated or (found[0] if found else None)
