"""Checking nested settings against pydantic models, with messages in the user's own keys."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pydantic
from pydantic import model_validator

from ..errors import InputError, suggestion


def _standard_spelling(key: Any) -> str:
    """A key in lower case and in British spelling."""
    return str(key).strip().lower().replace("ization", "isation").replace("apodized", "apodised")


class Section(pydantic.BaseModel):
    """A mapping of settings with known keys, which may be written in any letter case.

    A key with no value counts as left out.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")
    one_of: ClassVar[tuple[str, ...]] = ()  # keys that exclude each other

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Turn a short form of the setting, such as a file's name, into a mapping. Subclasses define theirs."""
        return value

    @classmethod
    def _by_field_name(cls, settings: Mapping[Any, Any]) -> dict[str, Any]:
        """The settings under the exact names of the model's fields."""
        field_names = {name.lower(): name for name in cls.model_fields}
        values = {}
        for key, value in settings.items():
            name = field_names.get(_standard_spelling(key))
            if name is None:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
            if name in values:
                raise ValueError(f"'{name}' comes twice. Keep one.")
            values[name] = value
        return values

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, setting: Any) -> Any:
        setting = cls.expand(setting)
        if not isinstance(setting, Mapping):
            raise ValueError(f"{setting!r:.60} has no keys. Give some of: {', '.join(cls.model_fields)}.")
        values = {
            name: value
            for name, value in cls._by_field_name(setting).items()
            if value is not None or cls.model_fields[name].is_required()
        }
        exclusive_keys = [key for key in cls.one_of if key in values]
        if len(exclusive_keys) > 1:
            raise ValueError(f"{' and '.join(exclusive_keys)} exclude each other. Keep one.")
        return values


def is_split(value: Any) -> bool:
    """Whether a setting is given apart for temperature and polarisation."""
    if not isinstance(value, Mapping):
        return False
    return any(_standard_spelling(key) in ("temperature", "polarisation") for key in value)


SectionT = TypeVar("SectionT", bound=Section)


class Split(Section, Generic[SectionT]):
    """One setting for every field, or one for temperature and one for polarisation.

    A setting that names neither is kept as `temperature`, and polarisation falls back on that.
    """

    temperature: SectionT | None = None
    polarisation: SectionT | None = None
    _is_plain: bool = pydantic.PrivateAttr(False)

    @model_validator(mode="wrap")
    @classmethod
    def _note_form(cls, value: Any, validate: Callable[[Any], Self]) -> Self:
        split = validate(value)
        split._is_plain = not is_split(value)
        return split

    @property
    def is_plain(self) -> bool:
        """Whether the setting named neither temperature nor polarisation."""
        return self._is_plain

    @classmethod
    def expand(cls, value: Any) -> Any:
        if is_split(value):
            return value
        return {"temperature": "none" if value is None else value}

    def for_spin(self, spin: int) -> SectionT | None:
        """The setting that governs a field of spin 0 or 2."""
        if spin:
            return self.temperature if self.polarisation is None else self.polarisation
        if self.temperature is None:
            raise InputError("it has 'polarisation' but no 'temperature'. Add that.")
        return self.temperature


def _key_as_written(error: Any, settings: Any) -> str:
    """Where one of pydantic's errors is, such as "maps[0].beam".

    pydantic locates it in the expanded settings. The steps that only the expansion added are left out.
    """
    key = ""
    for step in error["loc"]:
        if isinstance(step, int):
            if isinstance(settings, list | tuple):
                key = f"{key}[{step}]"
                settings = settings[step]
            elif not key.endswith("mask"):  # a lone map is still maps[0], but a lone mask is just the mask
                key = f"{key}[{step}]"
            continue
        children = {}
        if isinstance(settings, Mapping):
            children = {_standard_spelling(name): value for name, value in settings.items()}
        if step.lower() in children or error["type"] == "missing":
            key = f"{key}.{step}" if key else step
            settings = children.get(step.lower())
    return key


def _message(error: Any, settings: Any) -> str:
    """One of pydantic's errors, in plain words and under the key as the user wrote it."""
    key = _key_as_written(error, settings)
    if error["type"] == "missing":
        examples = ": a file, {galactic_cut_deg: 10} or none" if key == "mask" else ""
        return f"'{key}' is missing. Add it{examples}."
    if error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
        return f"{key}: {reason}" if key else reason
    requirement = error["msg"].replace("Input", "It", 1)
    return f"{key} is {error['input']!r:.60}. {requirement}."


def parse(settings: Mapping[str, Any], section: type[SectionT]) -> SectionT:
    """Check some settings against a section's keys. The first fault is raised as an `InputError`."""
    try:
        return section.model_validate(settings)
    except pydantic.ValidationError as failure:
        raise InputError(_message(failure.errors()[0], settings)) from None


def as_json(value: Any) -> Any:
    """The settings that were given, in the types of JSON. An array or a function is replaced by a mention of it."""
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
    if callable(value) or hasattr(value, "tocsr"):  # a function or a sparse matrix
        name = getattr(value, "__name__", type(value).__name__)
        return f"<{name}>"
    return value if isinstance(value, str | int | float | None) else str(value)
