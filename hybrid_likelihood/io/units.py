"""Units of temperature, intensity, frequency and angle, as people and FITS headers spell them."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import InputError

T_CMB_UK = 2.7255e6
IN_UK = {"K": 1e6, "mK": 1e3, "uK": 1.0}
RJ_IN_UK = {f"{name}_RJ": size for name, size in IN_UK.items()}
IN_JY_SR = {"MJy/sr": 1e6, "kJy/sr": 1e3, "Jy/sr": 1.0}
IN_GHZ = {"ghz": 1.0, "mhz": 1e-3, "khz": 1e-6, "thz": 1e3, "hz": 1e-9}
IN_RADIANS = {
    "deg": math.pi / 180,
    "rad": 1.0,
    "hours": math.pi / 12,
    "arcmin": math.pi / 180 / 60,
    "arcsec": math.pi / 180 / 3600,
    "mas": math.pi / 180 / 3600e3,
}

_BLANK_WORDS = ("", "unknown", "none", "na", "n/a", "null")
_KELVIN_BY_PREFIX = {"": "K", "m": "mK", "milli": "mK", "u": "uK", "mu": "uK", "micro": "uK", "\u03bc": "uK"}
# The two patterns match a unit after `_bare_spelling`. A temperature's power may come before or after its kind, as in
# "uK^2_CMB" and "uK_CMB^2".
_TEMPERATURE = re.compile(
    rf"(?P<prefix>{'|'.join(_KELVIN_BY_PREFIX)})k(?:elvin)?"
    r"(?P<early_power>-?2)?"
    r"(?:cmb|thermodynamic|thermo|td|(?P<rayleigh_jeans>rj|antenna|ant))?"
    r"(?P<late_power>-?2)?"
)
_INTENSITY = re.compile(
    r"(?P<prefix>[mk]?)jy(?:"
    r"(?:/sr|sr-1)(?P<power>-?2)?"  # MJy/sr, or (MJy/sr)^2
    r"|(?P<square>2)(?:/sr2|sr-2)"  # MJy^2/sr^2
    r"|(?P<inverse_square>-2)sr2"  # MJy^-2 sr^2
    r")"
)
_ANGLE_SPELLINGS = {
    "deg": r"(decimal)?deg(s|rees?)?|d|d:?m:?s|\u00b0",
    "rad": r"rad(s|ians?)?",
    "hours": r"h|hrs?|hours?|hourangle|h:?m:?s",
    "arcmin": r"arcmin(s|utes?)?",
    "arcsec": r"arcsec(s|onds?)?",
    "mas": r"mas",
}


class Unit(NamedTuple):
    name: str  # a key of IN_UK, RJ_IN_UK or IN_JY_SR
    power: int  # 1, 2 or -2


def angle_unit(text: str) -> str | None:
    """The key in `IN_RADIANS` of a unit of angle, or None if the text is not one."""
    word = re.sub(r"[\s_\"']", "", text.lower())
    for name, spellings in _ANGLE_SPELLINGS.items():
        if re.fullmatch(spellings, word):
            return name
    return None


def _bare_spelling(text: str) -> str:
    """A unit in lower case, without LaTeX, spaces or punctuation: "uK_{CMB}^-2" becomes "ukcmb-2"."""
    word = unicodedata.normalize("NFKC", text).replace("\u2212", "-").lower()
    word = re.sub(r"\\(math)?rm|[\s_,(){}\[\]^*$\\.]", "", word)
    return re.sub(r"-(?!\d)", "", word)  # a hyphen that is no minus sign


def _temperature_unit(word: str) -> Unit | None:
    match = _TEMPERATURE.fullmatch(word)
    if match is None or (match["early_power"] and match["late_power"]):
        return None
    name = _KELVIN_BY_PREFIX[match["prefix"]]
    if match["rayleigh_jeans"]:
        name += "_RJ"
    return Unit(name, int(match["early_power"] or match["late_power"] or 1))


def _intensity_unit(word: str) -> Unit | None:
    match = _INTENSITY.fullmatch(word)
    if match is None:
        return None
    prefix = match["prefix"].replace("m", "M")
    return Unit(f"{prefix}Jy/sr", int(match["power"] or match["square"] or match["inverse_square"] or 1))


def parse_unit(text: str) -> Unit | None:
    """The usual name and the power of a unit of temperature or intensity, or None if the text is not one."""
    if "mJy" in text:  # in lower case it would pass for MJy, which is 10^9 times as much
        return None
    word = _bare_spelling(text)
    fraction = re.fullmatch(r"1?/(.*)", word)
    if fraction:
        word = fraction[1]
    unit = _temperature_unit(word) or _intensity_unit(word)
    if unit is None or not fraction:
        return unit
    return Unit(unit.name, -2) if unit.power == 2 else None


def is_blank(text: str) -> bool:
    """Whether a header's unit says nothing, as "", "unknown" and "N/A" do."""
    return re.sub(r"[\s_.-]", "", text.lower()) in _BLANK_WORDS


def unit_name(text: str, powers: Sequence[int] = (1,)) -> str | None:
    """The usual name of a unit, or None if the text is blank. A unit to none of these powers is refused."""
    if is_blank(text):
        return None
    unit = parse_unit(text)
    if unit is None or unit.power not in powers:
        square = "" if 1 in powers else "the square of "
        raise InputError(f"the unit '{text}' is not {square}K, mK or uK (CMB or RJ), nor MJy/sr. Convert the values.")
    return unit.name


def is_inverse(text: str) -> bool:
    """Whether a unit is that of an inverse variance."""
    unit = parse_unit(text)
    return unit is not None and unit.power == -2


def agreed_unit(stated: str | None, in_headers: Sequence[str], powers: Sequence[int] = (1,)) -> str | None:
    """The one unit that the setting `unit` and the columns' headers give, or None if they give none.

    A header's bare "K" does not tell CMB from antenna temperature, so the setting may make it "K_RJ".
    """
    header_units = sorted(filter(None, {unit_name(text, powers) for text in in_headers}))
    if not header_units:
        return stated or None
    if len(header_units) > 1:
        raise InputError(f"its columns are in different units, {' and '.join(header_units)}. Convert them to one.")

    (header_unit,) = header_units
    says_cmb = any(re.search("cmb|thermo|td", text, re.I) for text in in_headers)
    allowed = [header_unit] if says_cmb else [header_unit, f"{header_unit}_RJ"]
    if stated and stated not in allowed:
        raise InputError(f"unit is {stated}, but the header says {header_unit}. Remove 'unit', or mend the header.")
    return stated or header_unit
