"""The ranks of an MPI run, or the one process of a plain run, behind one interface.

Ranks meet in a single collective call, `exchange`. A rank that fails brings its fault to the next
meeting, wherever the others are, and all stop with that cause. So no rank waits for a dead one.
"""

import os
import socket
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from ..errors import InputError
from . import runtime

T = TypeVar("T")

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


@dataclass(frozen=True)
class _Fault:
    cause: str


class _StoppedError(Exception):
    """Some rank has failed, and every rank knows."""


@dataclass(frozen=True)
class Ranks:
    """The processes that share a job. With no communicator, this process alone."""

    comm: Any = None
    node_threads: int | None = None  # what one rank may use while the others wait

    @property
    def rank(self) -> int:
        return 0 if self.comm is None else int(self.comm.Get_rank())

    @property
    def size(self) -> int:
        return 1 if self.comm is None else int(self.comm.Get_size())

    def exchange(self, value: T, step: object = None) -> list[T]:
        """Every rank's value, in the order of the ranks. They must all name the same `step`."""
        if self.comm is None:
            return [value]
        # MPI's own wait spins, and would take a core from a rank that is still at work.
        request, pause = self.comm.Ibarrier(), 1e-4
        while not request.Test():
            time.sleep(pause)
            pause = min(2 * pause, 0.01)
        steps, values = zip(*self.comm.allgather((step, value)), strict=True)
        for rank, item in enumerate(values):
            if isinstance(item, _Fault):
                raise _StoppedError(f"On rank {rank} of {self.size}: {item.cause}")
        if any(other != step for other in steps):
            raise _StoppedError(
                "The ranks have come to different steps, as unlike nodes can by their rounding. Give every rank the "
                "same kind of processor and the same number of threads, or run one rank."
            )
        return list(values)

    def once(self, job: Callable[[], T]) -> T:
        """Run a job on the first rank, with its node's threads, and give every rank the result."""
        result: Any = None
        if self.rank == 0:
            with _threads(self.node_threads):
                result = job()
        return self.exchange(result)[0]


ALONE = Ranks()


@contextmanager
def _threads(count: int | None) -> Iterator[None]:
    before = runtime.threads()
    if count is None or count == before:
        yield
        return
    runtime.set_threads(count)
    try:
        yield
    finally:
        runtime.set_threads(before)


def _communicator() -> Any:
    """MPI's world if a launcher started several copies of this process, and otherwise None."""
    name = next((name for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()), None)
    copies = int(os.environ[name]) if name else 1
    if copies <= 1:
        return None
    started = f"This is one of {copies} copies started together ({name} is {copies})"
    try:
        from mpi4py import MPI
        from mpi4py.util.pkl5 import Intracomm
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{started}, but mpi4py does not load ({str(error).splitlines()[0]}), so each would do the whole job. "
            "Install hybrid-likelihood[mpi] and an MPI library, or start one copy."
        ) from None
    if MPI.COMM_WORLD.Get_size() != copies:
        raise InputError(
            f"{started}, but MPI counts {MPI.COMM_WORLD.Get_size()}. Use the mpiexec of the MPI library that mpi4py "
            f"loads, or srun with the right --mpi option. If this copy is alone, unset {name}."
        )
    return Intracomm(MPI.COMM_WORLD)  # whose messages may be over 2 GiB


def thread_share(own: tuple[str, set[int]], everyone: list[tuple[str, set[int]]]) -> int:
    """A rank's part of its cores, given each rank's host and the cores that it may run on."""
    rivals = sum(host == own[0] and not cores.isdisjoint(own[1]) for host, cores in everyone)
    return max(1, len(own[1]) // rivals)


def _cause(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Run fewer ranks on each node."
    return "".join(traceback.format_exception(error))


@contextmanager
def launched() -> Iterator[Ranks]:
    """The ranks that were started together. Every one must enter.

    A fault on any of them ends the block on all: the first rank raises an InputError with the
    cause, and the others exit silently with status 1.
    """
    comm = _communicator()
    if comm is None:
        yield ALONE
        return
    ranks = Ranks(comm, runtime.threads())
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(runtime.available_cores()))
    place = socket.gethostname(), cores
    try:
        try:
            with _threads(min(runtime.threads(), thread_share(place, ranks.exchange(place)))):
                yield ranks
        except _StoppedError:
            raise
        except Exception as error:
            ranks.exchange(_Fault(_cause(error)))
        except BaseException:  # an interrupt can come in the middle of a meeting
            comm.Abort(130)
        ranks.exchange(None)
    except _StoppedError as stopped:
        if ranks.rank == 0:
            raise InputError(str(stopped)) from None
        raise SystemExit(1) from None
