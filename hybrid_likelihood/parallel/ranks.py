"""The ranks of an MPI run, or the single process of a plain run, behind one interface.

Ranks communicate through one collective call, `Ranks.exchange`. A rank that fails sends its fault to the next exchange,
wherever in the program the others are, and all then stop with that cause. So no rank waits for a dead one.
"""

import os
import socket
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

from ..errors import InputError
from . import runtime

T = TypeVar("T")
Placement: TypeAlias = tuple[str, set[int]]  # a rank's host, and the cores on which it may run

# Open MPI, MPICH and Slurm tell each process in these variables how many copies were started.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# A rank that waits for the others sleeps for these many seconds, at first and at most.
_FIRST_PAUSE = 1e-4
_LONGEST_PAUSE = 0.01
# The exit status of a process that was ended by Ctrl-C.
_INTERRUPTED_STATUS = 130


@dataclass(frozen=True)
class _Fault:
    """What a rank that has failed sends in the place of its value."""

    cause: str


class _StoppedError(Exception):
    """Some rank has failed, and every rank knows."""


@dataclass(frozen=True)
class Ranks:
    """The processes that share a job.

    Attributes
    ----------
    comm
        The mpi4py communicator, or None if this process runs by itself.
    node_threads
        The number of threads that one rank may use while the others wait.
    """

    comm: Any = None
    node_threads: int | None = None

    @property
    def rank(self) -> int:
        """The number of this process, from 0."""
        return 0 if self.comm is None else int(self.comm.Get_rank())

    @property
    def size(self) -> int:
        """The number of processes."""
        return 1 if self.comm is None else int(self.comm.Get_size())

    def exchange(self, value: T, step: object = None) -> list[T]:
        """Send a value to every rank, and return all the ranks' values in order.

        `step` names the place in the program. If the ranks name different steps, or one has failed, all stop.
        """
        if self.comm is None:
            return [value]
        self._wait_for_all()
        messages = self.comm.allgather((step, value))
        steps = [rank_step for rank_step, _ in messages]
        values = [rank_value for _, rank_value in messages]
        for rank, rank_value in enumerate(values):
            if isinstance(rank_value, _Fault):
                raise _StoppedError(f"On rank {rank} of {self.size}: {rank_value.cause}")
        if any(rank_step != step for rank_step in steps):
            raise _StoppedError(
                "The ranks have come to different steps, as unlike nodes can by their rounding. Give every rank the "
                "same kind of processor and the same number of threads, or run one rank."
            )
        return values

    def _wait_for_all(self) -> None:
        """Sleep until every rank is here. MPI's own wait spins, and would take a core from a rank that is at work."""
        request = self.comm.Ibarrier()
        pause = _FIRST_PAUSE
        while not request.Test():
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def once(self, job: Callable[[], T]) -> T:
        """Run a job on the first rank, with all of its node's threads, and give every rank the result."""
        result: Any = None
        if self.rank == 0:
            with _using_threads(self.node_threads):
                result = job()
        return self.exchange(result)[0]


#: The one process of a run without MPI.
SINGLE_PROCESS = Ranks()


@contextmanager
def _using_threads(count: int | None) -> Iterator[None]:
    """Use `count` threads within the block. None leaves the number as it is."""
    previous_count = runtime.threads()
    if count is None or count == previous_count:
        yield
        return
    runtime.set_threads(count)
    try:
        yield
    finally:
        runtime.set_threads(previous_count)


def _world_communicator() -> Any:
    """Return MPI's world if a launcher started more than one copy of this process, and otherwise None."""
    set_variables = [name for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()]
    if not set_variables:
        return None
    variable = set_variables[0]
    n_copies = int(os.environ[variable])
    if n_copies <= 1:
        return None

    situation = f"This is one of {n_copies} copies started together ({variable} is {n_copies})"
    try:
        from mpi4py import MPI
        from mpi4py.util.pkl5 import Intracomm
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{situation}, but mpi4py does not load ({str(error).splitlines()[0]}), so each would do the whole job. "
            "Install hybrid-likelihood[mpi] and an MPI library, or start one copy."
        ) from None
    if MPI.COMM_WORLD.Get_size() != n_copies:
        raise InputError(
            f"{situation}, but MPI counts {MPI.COMM_WORLD.Get_size()}. Use the mpiexec of the MPI library that mpi4py "
            f"loads, or srun with the right --mpi option. If this copy is alone, unset {variable}."
        )
    # This wrapper can send messages of over 2 GiB.
    return Intracomm(MPI.COMM_WORLD)


def thread_share(placement: Placement, all_placements: list[Placement]) -> int:
    """Divide a rank's cores among the ranks, itself included, that may run on any of them, and return its share."""
    host, cores = placement
    rivals = [other_cores for other_host, other_cores in all_placements if other_host == host and other_cores & cores]
    return max(1, len(cores) // len(rivals))


def _threads_for_this_rank(ranks: Ranks) -> int:
    """Agree with the other ranks on how to share the cores. Every rank must call this."""
    placement = (socket.gethostname(), runtime.allowed_cores())
    all_placements = ranks.exchange(placement)
    return min(runtime.threads(), thread_share(placement, all_placements))


def _describe_fault(error: Exception) -> str:
    """Word an exception for the user. Only an unexpected one comes with its traceback."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Run fewer ranks on each node."
    return "".join(traceback.format_exception(error))


@contextmanager
def _sharing_faults(ranks: Ranks) -> Iterator[None]:
    """Raise `_StoppedError` on every rank if the block fails on any."""
    try:
        yield
    except _StoppedError:
        raise
    except Exception as error:
        ranks.exchange(_Fault(_describe_fault(error)))
    except BaseException:
        # An interrupt can come in the middle of an exchange, so no further exchange is safe.
        ranks.comm.Abort(_INTERRUPTED_STATUS)
    # A rank that has finished must still hear of a fault on a slower one.
    ranks.exchange(None)


@contextmanager
def launched_ranks() -> Iterator[Ranks]:
    """Give the ranks that were started together, each with its share of the cores. Every rank must enter the block.

    A fault on any rank ends the block on all. The first rank then raises an `InputError` with the cause, and the others
    exit silently with the status 1.
    """
    comm = _world_communicator()
    if comm is None:
        yield SINGLE_PROCESS
        return
    ranks = Ranks(comm, node_threads=runtime.threads())
    try:
        with _sharing_faults(ranks), _using_threads(_threads_for_this_rank(ranks)):
            yield ranks
    except _StoppedError as error:
        if ranks.rank == 0:
            raise InputError(str(error)) from None
        raise SystemExit(1) from None
