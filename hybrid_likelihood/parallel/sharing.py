"""The long loops of a precompute, divided among ranks.

Every rank runs the whole precompute, and ends each such loop with all of its results. Outside `shared_among` the loops
are plain ones, so a program that uses MPI for its own ends is left alone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..arrays import Array
from .ranks import ALONE, Ranks
from .runtime import side_by_side, track

T = TypeVar("T")
R = TypeVar("R")

_ranks: ContextVar[Ranks] = ContextVar("ranks", default=ALONE)


@contextmanager
def shared_among(ranks: Ranks) -> Iterator[None]:
    token = _ranks.set(ranks)
    try:
        yield
    finally:
        _ranks.reset(token)


def divided(job: Callable[[T], R], items: Sequence[T], label: str, at_once: int = 1) -> Iterator[R]:
    """The job's result for each item in turn. It must not depend on which other items its rank has had.

    A lone rank may work on `at_once` items in threads.
    """
    if (ranks := _ranks.get()).size == 1:
        yield from side_by_side(job, items, label, at_once)
        return
    for start in track(range(0, len(items), ranks.size), label):
        some = items[start : start + ranks.size]
        with shared_among(ALONE):
            own: Any = job(some[ranks.rank]) if ranks.rank < len(some) else None
        yield from ranks.exchange(own, (label, start, len(items)))[: len(some)]


def divided_if_many(job: Callable[[T], R], items: Sequence[T], label: str) -> Iterator[R]:
    """`divided`, unless ranks would be left idle. They then share the loops within each job."""
    return divided(job, items, label) if 1 < _ranks.get().size <= len(items) else map(job, items)


def do_own_share(job: Callable[[T], None], items: Sequence[T], label: str, at_once: int) -> None:
    """This rank's items, for a job that fills arrays of zeros in separate places. `add_up` then joins those."""
    ranks = _ranks.get()
    list(side_by_side(job, items[ranks.rank :: ranks.size], label, at_once))


def add_up(arrays: Iterable[Array]) -> None:
    """Replace each array by its sum over the ranks."""
    ranks = _ranks.get()
    for values in arrays if ranks.size > 1 else ():
        values[...] = sum(ranks.exchange(values, values.shape))
