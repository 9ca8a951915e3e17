"""Warnings, and what was understood of each input, gathered so that they can be stored and shown together."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from .errors import AnalysisWarning, current_keys


@dataclass(frozen=True, eq=False)
class Remarks:
    notes: list[str] = field(default_factory=list)  # the warnings, each once
    readings: dict[str, list[str]] = field(default_factory=dict)  # by the setting's key


_open: ContextVar[tuple[tuple[Remarks, int], ...]] = ContextVar("remarks", default=())


@contextmanager
def collecting() -> Iterator[Remarks]:
    """Keep the remarks that are made within."""
    token = _open.set((*_open.get(), (remarks := Remarks(), len(current_keys()))))
    try:
        yield remarks
    finally:
        _open.reset(token)


def warn(message: str) -> None:
    """Raise an `AnalysisWarning`, unless the step under way has already given it."""
    collectors = [remarks for remarks, _ in _open.get()]
    if not any(message in remarks.notes for remarks in collectors):
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    for remarks in collectors:
        if message not in remarks.notes:
            remarks.notes.append(message)


def understood(text: str) -> None:
    """Say how the setting that is being read was taken."""
    for remarks, depth in _open.get():
        lines = remarks.readings.setdefault(".".join(current_keys()[depth:]), [])
        if text not in lines:
            lines.append(text)
