"""Units of temperature, as people and FITS headers spell them."""

import re
import unicodedata

from ..errors import InputError

T_CMB_UK = 2.7255e6
IN_UK = {"K": 1e6, "mK": 1e3, "uK": 1.0}
_PREFIXES = {"": "K", "m": "mK", "milli": "mK", "u": "uK", "mu": "uK", "micro": "uK", "\u03bc": "uK"}
_SILENT = ("", "unknown", "none", "na", "n/a", "null")


def unit_name(text: str, power: int = 1) -> str | None:
    """ "K", "mK" or "uK" for a spelling of that unit of CMB temperature to this power; None if the text is blank."""
    word = re.sub(r"[\s_,(){}\[\]^*$\\.-]", "", unicodedata.normalize("NFKC", text).lower())
    if word in _SILENT:
        return None
    found = re.fullmatch(f"({'|'.join(_PREFIXES)})k(?:elvin)?(2?)(?:cmb|thermodynamic|thermo|td)?(2?)", word)
    if found is None or bool(found[2] or found[3]) != (power == 2):
        wanted = "K, mK or uK" if power == 1 else "K^2, mK^2 or uK^2"
        raise InputError(
            f"the unit '{text}' is not {wanted} of CMB temperature. Convert antenna temperatures and intensities first."
        )
    return _PREFIXES[found[1]]


def agreed_unit(stated: str | None, in_headers: list[str], power: int = 1) -> str | None:
    """The one unit that the settings and the columns' headers give, if they give any."""
    found = sorted({name for text in in_headers if (name := unit_name(text, power))})
    if len(found) > 1:
        raise InputError(f"its columns are in different units, {' and '.join(found)}. Convert them to one.")
    if stated and found and found != [stated]:
        raise InputError(f"unit is {stated}, but the header says {found[0]}. Remove 'unit', or mend the header.")
    return stated or (found[0] if found else None)
