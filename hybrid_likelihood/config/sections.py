"""Checking nested settings against pydantic models, with messages in the user's own keys."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pydantic
from pydantic import model_validator

from ..errors import InputError, suggestion


class Section(pydantic.BaseModel):
    """A mapping with known keys. `expand` turns any short form into that mapping."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")
    one_of: ClassVar[tuple[str, ...]] = ()  # keys that exclude each other

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        value = cls.expand(value)
        if not isinstance(value, Mapping):
            raise ValueError(f"{value!r:.60} has no keys. Give some of: {', '.join(cls.model_fields)}.")
        names, out = {name.lower(): name for name in cls.model_fields}, {}
        for key, item in value.items():
            name = names.get(_spelled(key))
            if name is None:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
            if name in out:
                raise ValueError(f"'{name}' comes twice. Keep one.")
            out[name] = item
        out = {key: item for key, item in out.items() if item is not None or cls.model_fields[key].is_required()}
        if len(given := [key for key in cls.one_of if key in out]) > 1:
            raise ValueError(f"{' and '.join(given)} exclude each other. Keep one.")
        return out


def _spelled(key: Any) -> str:
    return str(key).strip().lower().replace("ization", "isation").replace("apodized", "apodised")


def is_split(value: Any) -> bool:
    """Whether a setting is given apart for temperature and polarisation."""
    return isinstance(value, Mapping) and bool({_spelled(key) for key in value} & {"temperature", "polarisation"})


S = TypeVar("S", bound=Section)


class Split(Section, Generic[S]):
    """One setting for every field, or one for temperature and one for polarisation."""

    temperature: S | None = None
    polarisation: S | None = None
    _is_plain: bool = pydantic.PrivateAttr(False)

    @model_validator(mode="wrap")
    @classmethod
    def _note_form(cls, value: Any, handler: Callable[[Any], Self]) -> Self:
        split = handler(value)
        split._is_plain = not is_split(value)
        return split

    @property
    def is_plain(self) -> bool:
        """Whether the setting named neither temperature nor polarisation."""
        return self._is_plain

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if is_split(value) else {"temperature": "none" if value is None else value}

    def for_spin(self, spin: int) -> S | None:
        """The setting that governs a field."""
        if not spin and self.temperature is None:
            raise InputError("it has 'polarisation' but no 'temperature'. Add that.")
        return self.polarisation if spin and self.polarisation is not None else self.temperature


def _message(error: Any, given: Any) -> str:
    """One of pydantic's errors, under the key as the user wrote it."""
    key = ""
    for part in error["loc"]:
        inner = {_spelled(k): v for k, v in given.items()} if isinstance(given, Mapping) else {}
        if isinstance(part, int):
            if key.endswith("mask") and not isinstance(given, list | tuple):
                continue
            key, given = f"{key}[{part}]", given[part] if isinstance(given, list | tuple) else given
        elif part.lower() in inner or error["type"] == "missing":
            key, given = f"{key}.{part}".lstrip("."), inner.get(part.lower())
    if error["type"] == "missing":
        return f"'{key}' is missing. Add it{': a file, {galactic_cut_deg: 10} or none' if key == 'mask' else ''}."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}".removeprefix(": ")
    return f"{key} is {error['input']!r:.60}. {error['msg'].replace('Input', 'It', 1)}."


def parse(given: Mapping[str, Any], kind: type[S]) -> S:
    """The checked settings."""
    try:
        return kind.model_validate(given)
    except pydantic.ValidationError as errors:
        raise InputError(_message(errors.errors()[0], given)) from None


def as_json(value: Any) -> Any:
    """The settings that were given, with each array replaced by a mention of its shape."""
    if isinstance(value, Split) and value.polarisation is None:
        return as_json(value.temperature)
    if isinstance(value, Section):
        return {key: as_json(item) for key, item in value if key in value.model_fields_set}
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], Split):  # a mask of one factor
        return as_json(value[0])
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return f"array {value.shape}" if value.ndim else value.item()
    if callable(value) or hasattr(value, "tocsr"):
        return f"<{getattr(value, '__name__', type(value).__name__)}>"
    return value if isinstance(value, str | int | float | None) else str(value)
