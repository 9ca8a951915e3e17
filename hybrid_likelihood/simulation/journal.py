"""The journal of a long run of independent tasks, from which the run resumes if it is killed.

The file has one line of JSON that names the run's inputs. Then each finished task has a record of fixed length:

    digest of its name | digest of its stamp | its result, as little-endian doubles | digest of those three

Records are only appended, so a kill can damage only the last one, whose task is then done again.
"""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..io import outputs
from ..version import __version__

_DIGEST_BYTES = 12
_RESULT_TYPE = np.dtype("<f8")
_has_journal_header = outputs.contains(r'\A\{[^\n]*"values a task": \d+\}\n')


def _is_journal(path: Path) -> bool:
    """Whether a file is a journal. One that was killed before its first line is empty."""
    return path.stat().st_size == 0 or _has_journal_header(path)


JOURNAL = outputs.FileKind("a journal of hybrid-likelihood", _is_journal)


@dataclass(frozen=True)
class Task:
    """One piece of a run. Its `name` tells it from the others, and its `stamp` changes whenever its own input does."""

    name: str
    stamp: str = ""


def _digest(data: bytes | str) -> bytes:
    if isinstance(data, str):
        data = data.encode(errors="backslashreplace")
    return hashlib.sha256(data).digest()[:_DIGEST_BYTES]


class Journal:
    """An open journal, for a run with these `inputs` in which each task gives `width` numbers."""

    def __init__(self, path: Path, inputs: Mapping[str, Any], width: int) -> None:
        self._path = path
        self._record_bytes = 3 * _DIGEST_BYTES + width * _RESULT_TYPE.itemsize
        self._header = json.dumps({**inputs, "package version": __version__, "values a task": width})
        with self._reporting_faults():
            self._file = outputs.check_output(path, JOURNAL).open("a+b", buffering=0)

    def close(self) -> None:
        self._file.close()

    @contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {self._path}: {error.strerror}. Mend that and run again to resume."
            ) from None

    def _write(self, data: bytes) -> None:
        with self._reporting_faults():
            while data:
                written_bytes = self._file.write(data)
                data = data[written_bytes:]
            os.fsync(self._file.fileno())

    def _lock(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing {self._path}. Let it end, or choose another output.") from None
        except OSError:
            pass  # some cluster file systems have no locks

    def _cannot_resume(self, change: str) -> InputError:
        return InputError(
            f"{self._path} holds an unfinished run, and {change}. Restore that to resume, or delete the file to "
            "start anew."
        )

    def _require_same_inputs(self, stored_header: bytes) -> None:
        try:
            old_inputs = dict(json.loads(stored_header))
        except (ValueError, TypeError):
            raise InputError(f"{self._path} is not a journal of hybrid-likelihood. Move it away.") from None
        new_inputs = json.loads(self._header)
        changes = [
            f"{key} ({old_inputs.get(key)} then, {new_inputs.get(key)} now)"
            for key in old_inputs | new_inputs
            if old_inputs.get(key) != new_inputs.get(key)
        ]
        if changes:
            raise self._cannot_resume(f"this one differs from it in: {'; '.join(changes)}")

    def _parse_records(self, records: bytes, tasks: Sequence[Task]) -> dict[int, Array]:
        """The results in some whole records, by their task's index. Damaged records and other tasks' are left out."""
        task_indices = {_digest(task.name): index for index, task in enumerate(tasks)}
        results = {}
        for start in range(0, len(records), self._record_bytes):
            record = records[start : start + self._record_bytes]
            content, checksum = record[:-_DIGEST_BYTES], record[-_DIGEST_BYTES:]
            name_digest, stamp_digest = content[:_DIGEST_BYTES], content[_DIGEST_BYTES : 2 * _DIGEST_BYTES]
            if checksum != _digest(content) or name_digest not in task_indices:
                continue
            index = task_indices[name_digest]
            if stamp_digest != _digest(tasks[index].stamp):
                raise self._cannot_resume(f"{tasks[index].name} has changed since")
            results[index] = np.frombuffer(content[2 * _DIGEST_BYTES :], _RESULT_TYPE)
        return results

    def recover(self, tasks: Sequence[Task]) -> dict[int, Array]:
        """Claim the journal, and return the results that it already holds for these tasks, by their indices."""
        self._lock()
        self._file.seek(0)
        header, newline, records = self._file.read().partition(b"\n")
        if not records:
            self._file.truncate(0)
            self._write(f"{self._header}\n".encode())
            return {}
        self._require_same_inputs(header)
        whole_bytes = len(records) - len(records) % self._record_bytes
        results = self._parse_records(records[:whole_bytes], tasks)
        self._file.truncate(len(header) + len(newline) + whole_bytes)
        return results

    def append(self, tasks: Sequence[Task], results: Mapping[int, Array]) -> None:
        """Record the results of some of the tasks, given by their indices."""
        records = []
        for index, result in results.items():
            content = _digest(tasks[index].name) + _digest(tasks[index].stamp) + result.astype(_RESULT_TYPE).tobytes()
            records.append(content + _digest(content))
        self._write(b"".join(records))
