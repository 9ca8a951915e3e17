"""Many independent tasks, shared among ranks, with a journal from which a killed run resumes."""

import fcntl
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

from ..arrays import Array
from ..errors import InputError
from ..io import outputs
from ..parallel.ranks import Ranks
from ..parallel.runtime import report
from ..version import __version__

_SECONDS_A_ROUND = 1.0  # the work between meetings of the ranks, and so the most that a kill costs
_DIGEST = 12


def _is_journal(path: Path) -> bool:
    """One that was killed before its first line is empty."""
    return path.stat().st_size == 0 or outputs.contains(r'\A\{[^\n]*"values a task": \d+\}\n')(path)


JOURNAL = outputs.FileKind("a journal of hybrid-likelihood", _is_journal)


@dataclass(frozen=True)
class Task:
    """`name` tells a task from the others; `stamp` changes whenever its own input does."""

    name: str
    stamp: str = ""


def _digest(data: bytes | str) -> bytes:
    return hashlib.sha256(data if isinstance(data, bytes) else data.encode(errors="backslashreplace")).digest()[
        :_DIGEST
    ]


class Journal:
    """A line of JSON that names the run's inputs, then a record with a checksum for each finished task.

    Records are only appended, so a kill can damage only the last, which is then done again.
    """

    def __init__(self, path: Path, inputs: Mapping[str, Any], width: int) -> None:
        self._path, self._length = path, 3 * _DIGEST + 8 * width
        self._inputs = json.loads(json.dumps({**inputs, "package version": __version__, "values a task": width}))
        with self._faults():
            self._file = outputs.check_output(path, JOURNAL).open("a+b", buffering=0)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {self._path}: {error.strerror}. Mend that and run again to resume."
            ) from None

    def close(self) -> None:
        self._file.close()

    def _refuse(self, change: str) -> InputError:
        return InputError(
            f"{self._path} holds an unfinished run, and {change}. Restore that to resume, or delete the file to "
            "start anew."
        )

    def _check(self, header: bytes) -> None:
        try:
            earlier = dict(json.loads(header))
        except (ValueError, TypeError):
            raise InputError(f"{self._path} is not a journal of hybrid-likelihood. Move it away.") from None
        if changed := [key for key in {**earlier, **self._inputs} if earlier.get(key) != self._inputs.get(key)]:
            details = "; ".join(f"{key} ({earlier.get(key)} then, {self._inputs.get(key)} now)" for key in changed)
            raise self._refuse(f"this one differs from it in: {details}")

    def recover(self, tasks: Sequence[Task]) -> dict[int, Array]:
        """Claim the journal, and return the results that it already holds for these tasks."""
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing {self._path}. Let it end, or choose another output.") from None
        except OSError:
            pass  # some cluster file systems have no locks
        self._file.seek(0)
        header, _, body = self._file.read().partition(b"\n")
        if not body:
            self._file.truncate(0)
            self._write(json.dumps(self._inputs).encode() + b"\n")
            return {}
        self._check(header)
        numbers, done = {_digest(task.name): k for k, task in enumerate(tasks)}, {}
        whole = len(body) - len(body) % self._length
        for start in range(0, whole, self._length):
            record, checksum = (
                body[start : start + self._length - _DIGEST],
                body[start + self._length - _DIGEST :][:_DIGEST],
            )
            if _digest(record) == checksum and (k := numbers.get(record[:_DIGEST])) is not None:
                if record[_DIGEST : 2 * _DIGEST] != _digest(tasks[k].stamp):
                    raise self._refuse(f"{tasks[k].name} has changed since")
                done[k] = np.frombuffer(record[2 * _DIGEST :], "<f8")
        self._file.truncate(len(header) + 1 + whole)
        return done

    def _write(self, data: bytes) -> None:
        with self._faults():
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())

    def append(self, tasks: Sequence[Task], results: Mapping[int, Array]) -> None:
        records = (
            _digest(tasks[k].name) + _digest(tasks[k].stamp) + values.astype("<f8").tobytes()
            for k, values in results.items()
        )
        self._write(b"".join(record + _digest(record) for record in records))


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
    """work(k) for each task, as (ntasks, width) on every rank. The caller deletes the journal once it is safe to."""
    out, finished = np.zeros((len(tasks), width)), np.zeros(len(tasks), bool)
    with ExitStack() as stack:
        book, results = None, {}
        if journal is not None and ranks.rank == 0:
            book = Journal(journal, inputs or {}, width)
            stack.callback(book.close)
            results = book.recover(tasks)
        results = ranks.exchange(results)[0]
        if results:
            report(f"Resuming with {len(results)} of {len(tasks)} done")
        own = iter([k for k in range(len(tasks)) if k not in results][ranks.rank :: ranks.size])
        # BLAS sums in an order that follows its thread count, which would tie the last bits to the number of ranks.
        stack.enter_context(threadpoolctl.threadpool_limits(1, "blas"))
        while True:
            for k, values in results.items():
                out[k], finished[k] = values, True
            report(label, int(finished.sum()), len(tasks))
            if finished.all():
                return out
            results, fault = _one_round(work, own)
            results = {k: values for part in ranks.exchange(results) for k, values in part.items()}
            if book is not None:
                book.append(tasks, results)
            if fault is not None:
                raise fault
            ranks.exchange(None)


def _one_round(work: Callable[[int], Array], numbers: Iterator[int]) -> tuple[dict[int, Array], Exception | None]:
    """The results of about a second's tasks. A fault is held back until they are in the journal."""
    results, deadline = {}, time.monotonic() + _SECONDS_A_ROUND
    for k in numbers:
        try:
            results[k] = work(k)
        except Exception as error:
            return results, error
        if time.monotonic() > deadline:
            break
    return results, None
