"""The keys of a map's redshift distribution."""

from collections.abc import Mapping
from typing import Any

from ..sections import Section
from ..values import Column, Source, is_word


class Redshifts(Section):
    """A table of z and dN / dz, or the word cmb."""

    file: Source = None
    column: Column | None = None
    hdu: Column | None = None
    cmb: bool = False

    @classmethod
    def expand(cls, value: Any) -> Any:
        if is_word(value, "cmb"):
            return {"cmb": True}
        return value if isinstance(value, Mapping) else {"file": value}
