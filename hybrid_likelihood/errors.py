"""The package's one exception and one warning."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_keys: ContextVar[tuple[str, ...]] = ContextVar("keys", default=())


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names it and gives the remedy."""


class AnalysisWarning(UserWarning):
    """The result was computed, but something about it needs the user's attention."""


@contextmanager
def under(key: object) -> Iterator[None]:
    """Put the name of a setting, or of its file, before the message of any fault."""
    token = _keys.set((*_keys.get(), str(key)))
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    finally:
        _keys.reset(token)


def current_keys() -> tuple[str, ...]:
    """The settings that are being read, from the outermost."""
    return _keys.get()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else lists them all."""
    names = list(choices)
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(names)}."
