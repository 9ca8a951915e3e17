"""How everything is timed: in a process of its own, after a small run that loads the libraries, and more than once."""

import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from hybrid_likelihood.parallel.runtime import SHORT_SPIN

_MOST_REPEATS, _ENOUGH_SECONDS, _ONCE_SECONDS = 5, 30, 240


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def best_of(count: int, job: Callable[[], object]) -> float:
    times = []
    for _ in range(count):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turn(count: int, *jobs: Callable[[], object]) -> list[float]:
    """Each one's best time. They take turns in tens, so that a drift of the machine's speed reaches all alike."""
    rounds = [[best_of(10, job) for job in jobs] for _ in range(count // 10)]
    return [min(own) for own in zip(*rounds, strict=True)]


def repeated(job: Callable[[], dict], warm_up: Callable[[], object]) -> dict:
    """The result of the quickest of two to five runs, with its `seconds`, those of the `slowest`, and the `peak`.

    A job of several minutes has averaged over the machine's drift, and runs once.
    """
    with warnings.catch_warnings(action="ignore"):  # they would be about the tiny run, and read as the job's
        warm_up()
    runs: list[dict] = []
    while len(runs) < _MOST_REPEATS:
        if sum(run["seconds"] for run in runs) >= (_ONCE_SECONDS if len(runs) < 2 else _ENOUGH_SECONDS):
            break
        start = time.perf_counter()
        runs.append(job() | {"seconds": time.perf_counter() - start, "peak": peak_bytes()})
    runs_by_time = sorted(runs, key=lambda run: run["seconds"])
    return runs_by_time[0] | {"slowest": runs_by_time[-1]["seconds"], "peak": runs[0]["peak"]}


def apart(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job in a fresh process, so that its peak memory is its own. Ours and the peers' get one BLAS setting."""
    os.environ.setdefault(*SHORT_SPIN)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()
