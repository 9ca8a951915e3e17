"""The package's exception and warning, and helpers that word their messages."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_open_keys: ContextVar[tuple[str, ...]] = ContextVar("open_keys", default=())


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names it and gives the remedy."""


class AnalysisWarning(UserWarning):
    """The result was computed, but something about it needs the user's attention."""


@contextmanager
def under(key: object) -> Iterator[None]:
    """Put the name of a setting, or of its file, before the message of any `InputError` raised within the block.

    Blocks may be nested, which gives messages such as "maps: beam: fwhm_arcmin is negative".
    """
    token = _open_keys.set((*_open_keys.get(), str(key)))
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    finally:
        _open_keys.reset(token)


def current_keys() -> tuple[str, ...]:
    """Return the keys of the `under` blocks that are open, from the outermost to the innermost."""
    return _open_keys.get()


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Write a sentence that offers the choice nearest to a mistyped word, or else lists all the choices."""
    names = list(choices)
    close_matches = difflib.get_close_matches(word.lower(), names, n=1)
    if close_matches:
        return f"Did you mean '{close_matches[0]}'?"
    return f"Choose from: {', '.join(names)}."
