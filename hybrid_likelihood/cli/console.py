"""What the user sees while a command runs. Results go to stdout; progress, warnings and errors to stderr."""

import logging
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import AnalysisWarning
from ..parallel.runtime import progress_log

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
_SECONDS_BETWEEN_LINES = 15.0
_INTERRUPTED_STATUS = 130  # as shells report Ctrl-C


def is_first_rank() -> bool:
    """Whether this process is alone, or is rank 0 of an MPI run. This does not start MPI to find out."""
    return all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)


def say(text: str) -> None:
    """Print a result, once however many ranks there are."""
    if is_first_rank():
        print(text, flush=True)


def complain(text: str) -> None:
    """Print a fault. Every rank does, because it may be the only one that knows."""
    print(text, file=sys.stderr, flush=True)


def wrote(*paths: Path) -> None:
    """Name the files that a command made."""
    for path in paths:
        say(f"Wrote {path}")


def _read_progress(record: logging.LogRecord) -> tuple[str, int, int | None]:
    """A step's label, how much of it is done, and its length if that is known."""
    return record.getMessage(), getattr(record, "done", 0), getattr(record, "total", None)


class _ProgressLines(logging.Handler):
    """Progress for a log file: a line when a step starts, and another now and then while it lasts."""

    def __init__(self) -> None:
        super().__init__()
        self._last_print_times: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        label, done, total = _read_progress(record)
        now = time.monotonic()
        last_time = self._last_print_times.get(label)
        if last_time is None or now - last_time >= _SECONDS_BETWEEN_LINES:
            self._last_print_times[label] = now
            print(f"{label}: {done}/{total}" if done and total else f"{label} ...", file=sys.stderr, flush=True)


class _ProgressBars(logging.Handler):
    """Progress for a terminal: a bar for each step under way, which goes when the step ends."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        super().__init__()
        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )

    def emit(self, record: logging.LogRecord) -> None:
        label, done, total = _read_progress(record)
        task_id = None
        for task in self._display.tasks:
            if task.description == label:
                task_id = task.id
            elif task.total is None:  # a step of unknown length ends when another reports
                self._display.remove_task(task.id)
        if task_id is None:
            task_id = self._display.add_task(label, total=total)
        self._display.update(task_id, completed=done, total=total)
        if total is not None and done >= total:
            self._display.remove_task(task_id)
        if self._display.tasks:
            self._display.start()
        else:
            self._display.stop()

    def close(self) -> None:
        self._display.stop()
        super().close()


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if is_first_rank():
        heading = "Warning" if issubclass(category, AnalysisWarning) else category.__name__
        complain(f"{heading}: {message}")


def _progress_handler() -> logging.Handler:
    if not is_first_rank():
        return logging.NullHandler()
    return _ProgressBars() if sys.stderr.isatty() else _ProgressLines()


@contextmanager
def reporting() -> Iterator[None]:
    """Show progress and plain warnings while a command runs, and end it cleanly on Ctrl-C."""
    handler = _progress_handler()
    old_level = progress_log.level
    old_propagate = progress_log.propagate
    progress_log.addHandler(handler)
    progress_log.setLevel(logging.INFO)
    progress_log.propagate = False  # Cobaya puts a handler on the root logger, which would print every step
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", AnalysisWarning)
            warnings.showwarning = _show_warning
            yield
    except KeyboardInterrupt:
        complain("Interrupted. Files that were already written are whole.")
        raise SystemExit(_INTERRUPTED_STATUS) from None
    finally:
        progress_log.removeHandler(handler)
        progress_log.setLevel(old_level)
        progress_log.propagate = old_propagate
        handler.close()
