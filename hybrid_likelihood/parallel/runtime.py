"""Threads, memory and progress reports: what every layer shares with its caller."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from pathlib import Path
from typing import TypeVar

from ..errors import InputError

T = TypeVar("T")
R = TypeVar("R")

#: By default OpenBLAS's idle threads spin for a tenth of a second, and take the cores from the next transform. It reads
#: this variable when NumPy is loaded.
SHORT_SPIN = "OPENBLAS_THREAD_TIMEOUT", "20"

progress_log = logging.getLogger("hybrid_likelihood.progress")
_threads: int | None = None
_own_threads: ContextVar[int | None] = ContextVar("own_threads", default=None)  # of a job that runs beside others


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads() -> int:
    """The threads in use: as set, or else ``OMP_NUM_THREADS``, or else the CPU affinity."""
    if count := _own_threads.get() or _threads:
        return count
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return int(requested) if requested.isdigit() and int(requested) else available_cores()


def set_threads(count: int | None = None) -> None:
    """Use `count` threads in ducc0 and BLAS. None follows ``OMP_NUM_THREADS`` and CPU affinity."""
    import ducc0
    import scipy.linalg  # noqa: F401  (threadpoolctl reaches only the libraries that are loaded)
    import threadpoolctl

    global _threads
    if count is not None and count < 1:
        raise InputError(f"threads is {count}. Give a whole number from 1 up.")
    _threads = count
    ducc0.misc.resize_thread_pool(threads())
    threadpoolctl.threadpool_limits(threads())


def available_memory() -> float:
    """The bytes that this process may still take: what is free, within any cgroup or address-space limit."""
    import psutil

    process, limits = psutil.Process(), [float(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - process.memory_info().vms)
    groups = Path("/proc/self/cgroup")
    for line in groups.read_text().splitlines() if groups.exists() else []:
        _, controller, name = line.split(":", 2)
        own = Path("/sys/fs/cgroup", controller, name.lstrip("/"))
        for folder in (own, *own.parents):
            for file in (folder / "memory.max", folder / "memory.limit_in_bytes"):
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text) - process.memory_info().rss)
    return min(limits)


def require_memory(needed: float, job: str, remedy: str) -> None:
    """Refuse a job that needs more bytes than there are."""
    if needed > (available := available_memory()):
        raise InputError(
            f"{job} needs about {needed / 2**30:.1f} GiB of memory, and {available / 2**30:.1f} GiB is available. "
            f"{remedy}"
        )


def report(label: str, done: int = 0, total: int | None = None) -> None:
    """Tell whoever listens to `progress_log` how far a step has come."""
    progress_log.info(label, extra={"done": done, "total": total})


def track(items: Sequence[T], label: str) -> Iterator[T]:
    """Yield the items, reporting progress on the way."""
    for done, item in enumerate(items):
        report(label, done, len(items))
        yield item
    report(label, len(items), len(items))


def in_threads(job: Callable[[T], R], items: Sequence[T], most: int | None = None) -> Iterator[R]:
    """The job's result for each item in turn, with up to `most` at work at once. They share out ducc0's threads."""
    if (workers := min(threads(), most or len(items), len(items))) < 2:
        yield from map(job, items)
        return
    from concurrent.futures import ThreadPoolExecutor

    context, share, pool = copy_context(), threads() // workers, ThreadPoolExecutor(workers)
    context.run(_own_threads.set, share)
    try:
        yield from pool.map(lambda item: context.copy().run(job, item), items)
    finally:
        pool.shutdown(cancel_futures=True)


def side_by_side(job: Callable[[T], R], items: Sequence[T], label: str, most: int) -> Iterator[R]:
    """`in_threads` for longer steps, which report their progress and share out BLAS's threads too.

    The first item has all the threads to itself, and so may fill the caches that the others read.
    """
    workers = min(threads(), most, len(items) - 1)
    if workers < 2:
        return map(job, track(items, label))
    import threadpoolctl

    report(label, 0, len(items))
    results = [job(items[0])]
    with threadpoolctl.threadpool_limits(threads() // workers, "blas"):
        for result in in_threads(job, items[1:], workers):
            results.append(result)
            report(label, len(results), len(items))
    return iter(results)
