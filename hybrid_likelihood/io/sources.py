"""What the readers need to be told about a file. The sections of an experiment file have these attributes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from ..errors import InputError


class MapSource(Protocol):
    """Where a map is, and what its header may not say."""

    @property
    def file(self) -> Any: ...  # a name, a list of names, or an array
    @property
    def column(self) -> Sequence[int | str] | None: ...
    @property
    def hdu(self) -> int | str | None: ...
    @property
    def ordering(self) -> str | None: ...
    @property
    def coordinates(self) -> str | None: ...
    @property
    def polarisation_convention(self) -> str | None: ...


@dataclass(frozen=True)
class TableForm:
    """What a table of spectra holds, where its user says so."""

    columns: list[str] | None = None
    holds: str | None = None  # "dl" or "cl"
    unit: str | None = None


def path_of(source: str, folder: Path) -> Path:
    """A file's name in the settings, as a path."""
    try:
        return folder / Path(source).expanduser()
    except RuntimeError:
        raise InputError(f"{source} names a home folder that does not exist. Check the path.") from None
