"""The long loops of a precompute, divided among MPI ranks.

Every rank runs the whole precompute, and ends each such loop with all of its results. Outside a `shared_among` block
the loops are plain ones, so a program that uses MPI for its own ends is not disturbed.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..arrays import Array
from .ranks import SINGLE_PROCESS, Ranks
from .runtime import in_threads_with_progress, track

Item = TypeVar("Item")
Result = TypeVar("Result")

_VALUES_AT_ONCE = 2**25  # pixel values

_sharing_ranks: ContextVar[Ranks] = ContextVar("sharing_ranks", default=SINGLE_PROCESS)


@contextmanager
def shared_among(ranks: Ranks) -> Iterator[None]:
    """Divide this module's loops among some ranks, within the block."""
    token = _sharing_ranks.set(ranks)
    try:
        yield
    finally:
        _sharing_ranks.reset(token)


def maps_at_once(value_count: int) -> int:
    """How many sets of maps of this size may be worked on side by side. A large set keeps all threads busy."""
    return max(_VALUES_AT_ONCE // value_count, 1)


def map_over_ranks(
    job: Callable[[Item], Result], items: Sequence[Item], label: str, at_once: int = 1
) -> Iterator[Result]:
    """Run a job on each item, with the items dealt out to the ranks, and yield every result in order on every rank.

    A result must not depend on which other items its rank has had. Progress is reported under `label`. Without MPI,
    up to `at_once` items are worked on in threads.
    """
    ranks = _sharing_ranks.get()
    if ranks.size == 1:
        yield from in_threads_with_progress(job, items, label, at_once)
        return
    for start in track(range(0, len(items), ranks.size), label):
        batch = items[start : start + ranks.size]
        result: Any = None
        if ranks.rank < len(batch):
            # The other ranks are busy with their own items, so the loops within this job are not divided.
            with shared_among(SINGLE_PROCESS):
                result = job(batch[ranks.rank])
        results = ranks.exchange(result, step=(label, start, len(items)))
        yield from results[: len(batch)]


def map_over_ranks_if_many(job: Callable[[Item], Result], items: Sequence[Item], label: str) -> Iterator[Result]:
    """Run `map_over_ranks` if every rank gets an item. Otherwise the ranks share the loops within each job."""
    n_ranks = _sharing_ranks.get().size
    if 1 < n_ranks <= len(items):
        return map_over_ranks(job, items, label)
    return map(job, items)


def on_first_rank(job: Callable[[], Result]) -> Result:
    """Run a job that cannot be divided on one rank, with all of its node's threads, and give every rank the result."""
    ranks = _sharing_ranks.get()
    with shared_among(SINGLE_PROCESS):
        return ranks.once(job)


def share_of_rank(items: Sequence[Item]) -> Sequence[Item]:
    """This rank's share of some items. Every item goes to one rank."""
    ranks = _sharing_ranks.get()
    return items[ranks.rank :: ranks.size]


def run_share_of_rank(job: Callable[[Item], None], items: Sequence[Item], label: str, at_once: int) -> None:
    """Run a job on only this rank's share of the items, up to `at_once` of them in threads.

    This is for jobs that each fill their own part of some arrays of zeros. `sum_over_ranks_in_place` then completes
    the arrays.
    """
    list(in_threads_with_progress(job, share_of_rank(items), label, at_once))


def sum_over_ranks_in_place(arrays: Iterable[Array]) -> None:
    """Replace the values of each array, in place, by their sum over the ranks."""
    ranks = _sharing_ranks.get()
    if ranks.size == 1:
        return
    for values in arrays:
        values[...] = sum(ranks.exchange(values, step=values.shape))
