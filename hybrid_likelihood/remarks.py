"""Warnings, and how each input was understood, collected so that they can be stored and shown together."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from .errors import AnalysisWarning, current_keys


@dataclass(eq=False)
class Remarks:
    """The remarks made within a `collect_remarks` block, which fills them in as it runs.

    Attributes
    ----------
    notes
        The text of each warning, without repeats.
    readings
        For each setting's dotted key, the sentences that say how the setting was understood.
    """

    notes: list[str] = field(default_factory=list)
    readings: dict[str, list[str]] = field(default_factory=dict)


class _Collector(NamedTuple):
    remarks: Remarks
    outer_key_count: int  # the keys that were open when the block began, which its readings leave out


_open_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("open_collectors", default=())


@contextmanager
def collect_remarks() -> Iterator[Remarks]:
    """Collect the remarks that are made within the block. Any enclosing block collects them too."""
    collector = _Collector(Remarks(), len(current_keys()))
    token = _open_collectors.set((*_open_collectors.get(), collector))
    try:
        yield collector.remarks
    finally:
        _open_collectors.reset(token)


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` and record it. An open `collect_remarks` block issues each message once."""
    note_lists = [collector.remarks.notes for collector in _open_collectors.get()]
    is_repeat = any(message in notes for notes in note_lists)
    if not is_repeat:
        warnings.warn(message, AnalysisWarning, stacklevel=2)
    for notes in note_lists:
        if message not in notes:
            notes.append(message)


def record_reading(text: str) -> None:
    """Record how the setting that is being read was understood. The open `errors.under` blocks name the setting."""
    for collector in _open_collectors.get():
        key = ".".join(current_keys()[collector.outer_key_count :])
        sentences = collector.remarks.readings.setdefault(key, [])
        if text not in sentences:
            sentences.append(text)
