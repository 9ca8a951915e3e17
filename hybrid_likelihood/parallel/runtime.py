"""The threads and memory that this process may use, progress reports, and loops that run in threads.

The numerical libraries are imported within the functions, so that the command line starts without them.
"""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import TypeVar

from ..errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

#: An environment variable and its value. By default OpenBLAS's idle threads spin for a tenth of a second, and take the
#: cores from the next transform. OpenBLAS reads the variable when NumPy is loaded.
SHORT_SPIN = "OPENBLAS_THREAD_TIMEOUT", "20"

#: Receives a record for each report, whose message is the step's label and which has the attributes done and total.
progress_log = logging.getLogger("hybrid_likelihood.progress")

# The number that was given to `set_threads`.
_threads: int | None = None
# Within a job that `in_threads` runs beside others: the job's share of the threads.
_job_threads: ContextVar[int | None] = ContextVar("job_threads", default=None)


def allowed_cores() -> set[int]:
    """Return the numbers of the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def threads() -> int:
    """Return the number of threads to use: as set by `set_threads`, or else ``OMP_NUM_THREADS``, or else the cores."""
    count = _job_threads.get() or _threads
    if count:
        return count
    # The variable may list a number for each level of nesting.
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    return len(allowed_cores())


def set_threads(count: int | None = None) -> None:
    """Set the number of threads for transforms and linear algebra, in the whole process.

    Parameters
    ----------
    count : int, optional
        A whole number from 1 up. By default the number is ``OMP_NUM_THREADS`` if that is set, and otherwise the number
        of cores on which the process may run.
    """
    import ducc0
    import scipy.linalg  # noqa: F401  (threadpoolctl reaches only the libraries that are loaded)
    import threadpoolctl

    global _threads
    if count is not None and count < 1:
        raise InputError(f"threads is {count}. Give a whole number from 1 up.")
    _threads = count
    ducc0.misc.resize_thread_pool(threads())
    threadpoolctl.threadpool_limits(threads())


def _cgroup_limit_files() -> Iterator[Path]:
    """Yield each file in which Linux may hold a memory limit of this process's control groups, or of their parents."""
    membership = Path("/proc/self/cgroup")
    if not membership.exists():
        return
    for line in membership.read_text().splitlines():
        _, controller, group = line.split(":", 2)
        group_folder = Path("/sys/fs/cgroup", controller, group.lstrip("/"))
        for folder in (group_folder, *group_folder.parents):
            yield folder / "memory.max"  # version 2
            yield folder / "memory.limit_in_bytes"  # version 1


def _cgroup_limits() -> list[int]:
    """Return the memory limits, in bytes, that a container or a batch system has put on this process."""
    texts = [file.read_text().strip() for file in _cgroup_limit_files() if os.access(file, os.R_OK)]
    return [int(text) for text in texts if text.isdigit()]


def available_memory() -> float:
    """Return the bytes that this process may still take: what is free, within any cgroup or address-space limit."""
    import psutil

    process = psutil.Process()
    usage = process.memory_info()
    allowances = [float(psutil.virtual_memory().available)]
    allowances += [limit - usage.rss for limit in _cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        address_space_limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if address_space_limit > 0:
            allowances.append(address_space_limit - usage.vms)
    return min(allowances)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than are available. The message starts with `job` and ends with `remedy`."""
    available = available_memory()
    if needed > available:
        raise InputError(
            f"{job} needs about {needed / 2**30:.1f} GiB of memory, and {available / 2**30:.1f} GiB is available. "
            f"{remedy}"
        )


def report(label: str, done: int = 0, total: int | None = None) -> None:
    """Tell whoever listens to `progress_log` that the step `label` has finished `done` of its `total` items."""
    progress_log.info(label, extra={"done": done, "total": total})


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield the items, and `report` the progress before each and after the last."""
    for done, item in enumerate(items):
        report(label, done, len(items))
        yield item
    report(label, len(items), len(items))


def in_threads(job: Callable[[Item], Result], items: Sequence[Item], most: int | None = None) -> Iterator[Result]:
    """Run a job on each item, up to `most` at once, and yield the results in the order of the items.

    The jobs share out the threads: within a job, `threads` returns its share. Each job sees the caller's context
    variables, so its warnings are collected like the caller's.
    """
    n_workers = min(threads(), most or len(items), len(items))
    if n_workers < 2:
        yield from map(job, items)
        return
    from concurrent.futures import ThreadPoolExecutor

    job_context = copy_context()
    job_context.run(_job_threads.set, threads() // n_workers)

    def run_in_context(item: Item) -> Result:
        return job_context.copy().run(job, item)

    pool = ThreadPoolExecutor(n_workers)
    try:
        yield from pool.map(run_in_context, items)
    finally:
        pool.shutdown(cancel_futures=True)


def in_threads_with_progress(
    job: Callable[[Item], Result], items: Sequence[Item], label: str, most: int
) -> Iterator[Result]:
    """Run long jobs as `in_threads` does, but report their progress under `label` and share out BLAS's threads too.

    The first item runs before the others, with all the threads, and so can fill the caches that the others read.
    """
    n_workers = min(threads(), most, len(items) - 1)
    if n_workers < 2:
        return map(job, track(items, label))
    import threadpoolctl

    report(label, 0, len(items))
    results = [job(items[0])]
    with threadpoolctl.threadpool_limits(threads() // n_workers, "blas"):
        for result in in_threads(job, items[1:], n_workers):
            results.append(result)
            report(label, len(results), len(items))
    return iter(results)
