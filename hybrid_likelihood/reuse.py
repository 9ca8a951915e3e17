"""Arrays that are slow to make and do not depend on the fiducial, kept from one precompute to the next.

Outside a `reusing` block nothing is kept, and `reused` only calls its function.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from .arrays import Array

#: Work on fewer pixels, or on a matrix with fewer entries, takes too little time to be worth a file.
LEAST_SIZE = 2**19


class ArrayStore(Protocol):
    """Holds arrays under a text that describes them."""

    def find_array(self, description: str) -> Array | None: ...

    def keep_array(self, description: str, values: Array) -> None: ...


_store: ContextVar[ArrayStore | None] = ContextVar("array_store", default=None)


@contextmanager
def reusing(store: ArrayStore) -> Iterator[None]:
    """Within the block, `reused` takes arrays from this store and adds new ones to it."""
    token = _store.set(store)
    try:
        yield
    finally:
        _store.reset(token)


def is_kept(size: int) -> bool:
    """Whether `reused` would keep the result of work of this size."""
    return size >= LEAST_SIZE and _store.get() is not None


def reused(
    description: str, size: int, make: Callable[[], Array], is_enough: Callable[[Array], bool] = lambda _: True
) -> Array:
    """The array that `make` gives, from an earlier precompute if one has kept it.

    Parameters
    ----------
    description
        All that the array depends on, in full precision. Input arrays are named by their `content_key`.
    size
        The number of pixels or of matrix entries that the work is on.
    make
        Computes the array.
    is_enough
        Whether a kept array will do, if the description leaves its length open.
    """
    store = _store.get()
    if store is None or not is_kept(size):
        return make()
    values = store.find_array(description)
    if values is None or not is_enough(values):
        values = make()
        store.keep_array(description, values)
    return values
