"""Holding back Ctrl-C while a library that would mishandle it is at work."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any


class _Recorder:
    """A signal handler that only notes the signals that arrive."""

    def __init__(self) -> None:
        self.pending: list[int] = []

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.pending.append(number)


def _python_handlers() -> dict[int, Any]:
    """The handlers that can raise an exception here, by signal. Python runs them in the main thread alone."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
    return {
        number: handler
        for number, handler in handlers.items()
        if callable(handler) and not isinstance(handler, _Recorder)
    }


@contextmanager
def signals_held() -> Iterator[Callable[[], None]]:
    """Put off Ctrl-C, and any other signal that Python handles, until the block ends.

    h5py, astropy and matplotlib run Python code in callbacks and finalisers, where a KeyboardInterrupt is lost or
    turns into another error. The block is given a function that delivers the signals so far, to call wherever it
    is safe to stop. Within another such block, that function does nothing.
    """
    handlers = _python_handlers()
    recorder = _Recorder()

    def deliver_signals() -> None:
        while recorder.pending:
            number = recorder.pending.pop(0)
            handlers[number](number, None)

    with ExitStack() as on_exit:
        on_exit.callback(deliver_signals)
        for number, handler in handlers.items():
            on_exit.callback(signal.signal, number, handler)
            signal.signal(number, recorder)
        yield deliver_signals
