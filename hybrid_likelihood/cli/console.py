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


def is_first_rank() -> bool:
    """False in the processes of an MPI run that keep quiet. It does not start MPI to find out."""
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


class _Lines(logging.Handler):
    """Progress for a log file: a line when a step starts, and another now and then while it lasts."""

    def __init__(self) -> None:
        super().__init__()
        self._printed: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        label, done, total = record.getMessage(), getattr(record, "done", 0), getattr(record, "total", None)
        now = time.monotonic()
        if label not in self._printed or now - self._printed[label] >= _SECONDS_BETWEEN_LINES:
            self._printed[label] = now
            print(f"{label}: {done}/{total}" if done and total else f"{label} ...", file=sys.stderr, flush=True)


class _Bars(logging.Handler):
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
        label, done, total = record.getMessage(), getattr(record, "done", 0), getattr(record, "total", None)
        current = None
        for task in self._display.tasks:
            if task.description == label:
                current = task.id
            elif task.total is None:  # a step of unknown length ends when another reports
                self._display.remove_task(task.id)
        if current is None:
            current = self._display.add_task(label, total=total)
        self._display.update(current, completed=done, total=total)
        if total is not None and done >= total:
            self._display.remove_task(current)
        if self._display.tasks:
            self._display.start()
        else:
            self._display.stop()

    def close(self) -> None:
        self._display.stop()
        super().close()


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if is_first_rank():
        complain(f"{'Warning' if issubclass(category, AnalysisWarning) else category.__name__}: {message}")


@contextmanager
def reporting() -> Iterator[None]:
    """Show progress and plain warnings while a command runs, and end it cleanly on Ctrl-C."""
    handler = logging.NullHandler() if not is_first_rank() else _Bars() if sys.stderr.isatty() else _Lines()
    level, propagate = progress_log.level, progress_log.propagate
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
        raise SystemExit(130) from None
    finally:
        progress_log.removeHandler(handler)
        progress_log.setLevel(level)
        progress_log.propagate = propagate
        handler.close()
