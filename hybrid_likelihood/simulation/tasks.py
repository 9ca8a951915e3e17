"""Many independent tasks, shared among MPI ranks, and recorded in a journal as they finish."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

from ..arrays import Array
from ..parallel.ranks import Ranks
from ..parallel.runtime import report
from .journal import Journal, Task

_SECONDS_PER_ROUND = 1.0  # the work between meetings of the ranks, and so the most that a kill costs


def _work_one_round(work: Callable[[int], Array], indices: Iterator[int]) -> tuple[dict[int, Array], Exception | None]:
    """The results of about a second's tasks, and any fault. The fault is raised once they are in the journal."""
    results = {}
    deadline = time.monotonic() + _SECONDS_PER_ROUND
    for index in indices:
        try:
            results[index] = work(index)
        except Exception as error:
            return results, error
        if time.monotonic() > deadline:
            break
    return results, None


def run_tasks(
    work: Callable[[int], Array],
    tasks: Sequence[Task],
    *,
    width: int,
    label: str,
    ranks: Ranks,
    journal: Path | None = None,
    inputs: Mapping[str, Any] | None = None,
) -> Array:
    """Do every task that a journal does not already hold. Every rank must call this.

    Parameters
    ----------
    work : function
        Takes a task's index and returns its result, (width,).
    tasks : list of Task
    width : int
        The length of a result.
    label : str
        What the progress report calls the tasks.
    ranks : Ranks
        The ranks that share the work.
    journal : Path, optional
        Where to keep the results. The caller deletes the file once it has stored them.
    inputs : dict, optional
        All that the results depend on, as JSON. A journal that was begun with other inputs is refused.

    Returns
    -------
    (n_tasks, width) array
        The results, on every rank.
    """
    table = np.zeros((len(tasks), width))
    finished: set[int] = set()

    def keep(results: Mapping[int, Array]) -> None:
        for index, result in results.items():
            table[index] = result
        finished.update(results)
        report(label, len(finished), len(tasks))

    with ExitStack() as stack:
        open_journal = None
        if journal is not None and ranks.rank == 0:
            open_journal = stack.enter_context(closing(Journal(journal, inputs or {}, width)))
        results = ranks.exchange(open_journal.recover(tasks) if open_journal else {})[0]
        if results:
            report(f"Resuming with {len(results)} of {len(tasks)} done")
        keep(results)

        unfinished = [index for index in range(len(tasks)) if index not in finished]
        rank_indices = iter(unfinished[ranks.rank :: ranks.size])
        # BLAS sums in an order that follows its thread count, which would tie the last bits to the number of ranks.
        stack.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
        while len(finished) < len(tasks):
            rank_results, fault = _work_one_round(work, rank_indices)
            results = {index: result for part in ranks.exchange(rank_results) for index, result in part.items()}
            if open_journal is not None:
                open_journal.append(tasks, results)
            if fault is not None:
                raise fault
            ranks.exchange(None)  # where the other ranks learn of a fault
            keep(results)
    return table
