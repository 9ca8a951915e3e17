"""How everything is timed: in a process of its own, after a small run that loads the libraries, and more than once."""

import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from hybrid_likelihood.parallel.runtime import SHORT_SPIN

MAX_RUNS = 5
#: A job is run again until its runs have taken so long together.
ENOUGH_SECONDS = 30
#: A job that takes so long has averaged over the drift of the machine's speed, and is run only once.
SINGLE_RUN_SECONDS = 240
#: Short jobs that are compared take turns of so many calls.
CALLS_PER_TURN = 10

Result = TypeVar("Result")


@dataclass(frozen=True)
class Timing:
    """The cost of a job that was run one or more times."""

    seconds: float  # of the quickest run
    slowest_seconds: float
    peak_bytes: int  # of the process, after the first run


def peak_bytes() -> int:
    """Return the most memory that this process has held."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def best_of(count: int, job: Callable[[], object]) -> float:
    """Return the seconds of the quickest of `count` runs."""
    times = []
    for _ in range(count):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


def best_in_turn(count: int, jobs: Mapping[str, Callable[[], object]]) -> dict[str, float]:
    """Return each job's best seconds in `count` runs. The jobs take turns, so that a drift reaches all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(count // CALLS_PER_TURN):
        for name, job in jobs.items():
            times[name].append(best_of(CALLS_PER_TURN, job))
    return {name: min(seconds) for name, seconds in times.items()}


def _has_enough_runs(times: list[float]) -> bool:
    if len(times) < 2:
        return sum(times) >= SINGLE_RUN_SECONDS
    return sum(times) >= ENOUGH_SECONDS or len(times) == MAX_RUNS


def time_repeatedly(job: Callable[[], Result], warm_up: Callable[[], object]) -> tuple[Timing, Result]:
    """Run a small job once, and then the real job up to five times. Return its cost and its quickest run's result."""
    with warnings.catch_warnings(action="ignore"):  # they would be about the small job, and read as the real one's
        warm_up()
    results = []
    times: list[float] = []
    peaks = []
    while not _has_enough_runs(times):
        start = time.perf_counter()
        results.append(job())
        times.append(time.perf_counter() - start)
        peaks.append(peak_bytes())
    quickest = times.index(min(times))
    return Timing(times[quickest], max(times), peaks[0]), results[quickest]


def in_new_process(job: Callable[..., Result], *arguments: Any) -> Result:
    """Run a job in a fresh process, so that its peak memory is its own. Ours and the peers' get one BLAS setting."""
    os.environ.setdefault(*SHORT_SPIN)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()
