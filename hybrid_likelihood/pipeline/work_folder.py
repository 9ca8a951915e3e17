"""A folder that keeps each finished stage of a precompute, so that a later run need not do it again.

A file is named `RUN.LABEL.checkpoint`. RUN is the start of the `input_key` of the precompute that wrote it. LABEL is a
stage's name, or the digest of an array that does not depend on the fiducial.

A run deletes the stages of any other inputs as it starts. It keeps their arrays, under a RUN of zeros, takes over those
that it can use, and deletes the rest as it ends. So the folder never holds more than one run and the arrays of the one
before. No file with another kind of name is touched.
"""

import os
import re
import secrets
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

from ..arrays import Array
from ..errors import AnalysisWarning
from ..hybrid.precompute import StageRunner, run_directly
from ..model.analysis import Analysis
from ..parallel.ranks import SINGLE_PROCESS, Ranks
from ..parallel.runtime import report
from ..remarks import collect_remarks, warn
from ..reuse import reusing
from .checkpoint_file import read_checkpoint, write_checkpoint
from .flattening import Flattened, UnknownObjectError, flatten, rebuild
from .input_key import CODE_KEY, digest_of, input_key

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_DIGITS = 32  # of a digest in a file's name
_EARLIER_RUN = "0" * _DIGITS
_OUR_NAMES = re.compile(
    r"(?P<run>[0-9a-f]{32})\.(?P<label>[a-z]+|(?P<array>[0-9a-f]{32}))\.checkpoint(?P<partial>\.[0-9a-f]{8}\.partial)?"
)


def _our_files(folder: Path) -> list[re.Match[str]]:
    """The parsed names of the files that a precompute has written."""
    try:
        matches = [_OUR_NAMES.fullmatch(path.name) for path in folder.iterdir()]
    except OSError:
        return []
    return [match for match in matches if match]


def _delete(folder: Path, files: Sequence[re.Match[str]]) -> None:
    for file in files:
        with suppress(OSError):
            (folder / file.string).unlink()


def clear_work_folder(folder: Path) -> bool:
    """Delete every file that a precompute has written in a folder. Returns whether there was any."""
    files = _our_files(folder)
    _delete(folder, files)
    return bool(files)


def _warn_not_saved(folder: Path, cause: str) -> None:
    """This warning is not kept in the operators' notes, since it has no effect on them."""
    message = (
        f"The precompute goes on, but cannot keep its work in {folder}: {cause}. It could not be resumed from here."
    )
    warnings.warn(message, AnalysisWarning, stacklevel=2)


class _SavedStage(NamedTuple):
    result: Any
    notes: list[str]  # the warnings that the stage gave
    token: str


class WorkFolder:
    """The `StageRunner` and the `ArrayStore` of one precompute. Every rank reads, and the first one writes.

    Each saved stage has a random token, which is the key of the next. So the stages that are read back were all made
    from each other, even if one has been made again after damage.
    """

    def __init__(self, folder: Path, key: str, ranks: Ranks) -> None:
        self._folder = folder
        self._run = key[:_DIGITS]
        self._next_key = key
        self._ranks = ranks
        self._is_writing = ranks.rank == 0

    def _path(self, label: str, run: str | None = None) -> Path:
        return self._folder / f"{run or self._run}.{label}.checkpoint"

    def _write(self, label: str, header: dict[str, Any], arrays: Sequence[Array]) -> None:
        """Write a file. After a failure, such as a full disk, the precompute goes on and writes nothing more."""
        if not self._is_writing:
            return
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_checkpoint(self._path(label), header, arrays)
        except OSError as error:
            self._stop_writing(os.strerror(error.errno) if error.errno else str(error))

    def _stop_writing(self, cause: str) -> None:
        self._is_writing = False
        _warn_not_saved(self._folder, cause)

    def delete_earlier_arrays(self) -> None:
        _delete(self._folder, [file for file in _our_files(self._folder) if file["run"] == _EARLIER_RUN])

    def delete_other_runs(self) -> None:
        """Delete half-written files and the stages of other inputs, and set aside the arrays of those inputs."""
        _delete(self._folder, [file for file in _our_files(self._folder) if file["partial"]])
        others = [file for file in _our_files(self._folder) if file["run"] not in (self._run, _EARLIER_RUN)]
        if not others:
            return
        self.delete_earlier_arrays()
        for file in others:
            if file["array"]:
                with suppress(OSError):
                    (self._folder / file.string).replace(self._path(file["array"], _EARLIER_RUN))
        _delete(self._folder, others)

    def find_array(self, description: str) -> Array | None:
        key = digest_of(CODE_KEY, description)
        label = key[:_DIGITS]
        if self._ranks.rank == 0 and not os.path.lexists(self._path(label)):
            with suppress(OSError):
                self._path(label, _EARLIER_RUN).replace(self._path(label))
        contents = read_checkpoint(self._path(label), key) or read_checkpoint(self._path(label, _EARLIER_RUN), key)
        return None if contents is None else contents[1][0]

    def keep_array(self, description: str, values: Array) -> None:
        key = digest_of(CODE_KEY, description)
        self._write(key[:_DIGITS], {"key": key}, [values])

    def _load_stage(self, name: str, arguments: Sequence[Any]) -> _SavedStage | None:
        """A stage's saved result, if every rank can read the same one."""
        saved = None
        contents = read_checkpoint(self._path(name), self._next_key)
        if contents is not None:
            header, arrays = contents
            with suppress(LookupError, TypeError, ValueError):
                result = rebuild(Flattened(header["nodes"], arrays), arguments)
                saved = _SavedStage(result, header["notes"], header["token"])
        tokens = self._ranks.exchange(saved and saved.token, name)
        return saved if len(set(tokens)) == 1 else None

    def _save_stage(self, name: str, stage: _SavedStage, arguments: Sequence[Any]) -> None:
        if not self._is_writing:
            return
        try:
            nodes, arrays = flatten(stage.result, arguments)
        except UnknownObjectError as error:
            self._stop_writing(str(error))
            return
        self._write(name, {"key": self._next_key, "token": stage.token, "notes": stage.notes, "nodes": nodes}, arrays)

    def __call__(
        self, name: str, stage: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        arguments = [*args, *kwargs.values()]
        saved = self._load_stage(name, arguments)
        if saved is None:
            with collect_remarks() as remarks:
                result = stage(*args, **kwargs)
            saved = _SavedStage(result, remarks.notes, secrets.token_hex(16))
            self._save_stage(name, saved, arguments)
        else:
            report(f"Read from the work folder: {name}", 1, 1)
            for note in saved.notes:
                warn(note)
        self._next_key = saved.token
        return saved.result  # type: ignore[no-any-return]


@contextmanager
def working_in(folder: Path | None, analysis: Analysis, ranks: Ranks = SINGLE_PROCESS) -> Iterator[StageRunner]:
    """What runs the stages of this analysis, and keeps their results in the folder if there is one."""
    key = None
    if folder is not None:
        try:
            key = input_key(analysis)
        except UnknownObjectError as error:
            _warn_not_saved(folder, str(error))
    if folder is None or key is None:
        yield run_directly
        return

    work_folder = WorkFolder(folder, key, ranks)
    ranks.once(work_folder.delete_other_runs)
    with reusing(work_folder):
        yield work_folder
    ranks.once(work_folder.delete_earlier_arrays)
