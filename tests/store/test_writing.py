"""A write that fails or is stopped leaves the earlier file whole."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import hybrid_likelihood as hl
from hybrid_likelihood.io import outputs
from hybrid_likelihood.store import hdf5 as store
from tests.store.trees import load, small_estimate

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")
IMPORTS = """
import os, resource, signal, sys
import numpy as np
from hybrid_likelihood import InputError
from hybrid_likelihood.store import hdf5 as store
"""


def run_in_another_process(script, path):
    return subprocess.run([sys.executable, "-c", IMPORTS + script, path], capture_output=True, text=True, check=False)


@needs_posix
def test_a_kill_during_a_write_leaves_the_earlier_file(path):
    script = """
class Fatal(dict):
    def items(self):
        os.kill(os.getpid(), signal.SIGKILL)
store.write(sys.argv[1], "test", {"values": np.arange(1e5), "later": Fatal()})
"""
    before = path.read_bytes()
    assert run_in_another_process(script, path).returncode == -signal.SIGKILL
    assert max(other.stat().st_size for other in path.parent.iterdir()) > 5 * 10**5, "the write had not begun"
    assert path.read_bytes() == before


@needs_posix
@pytest.mark.parametrize("free_bytes", [0, 3000, 3 * 10**4, 10**5, 8 * 10**5 + 5000])
def test_a_full_disk_is_reported_and_leaves_only_the_earlier_file(path, free_bytes):
    script = f"""
arrays = {{"compressed": np.zeros(10**6), "values": np.arange(1e5)}}
groups = {{str(number): {{"a": number}} for number in range(99)}}
resource.setrlimit(resource.RLIMIT_FSIZE, ({free_bytes}, {free_bytes}))
try:
    store.write(sys.argv[1], "test", arrays | groups)
except InputError as error:
    print(error)
"""
    before = path.read_bytes()
    result = run_in_another_process(script, path)
    assert (result.returncode, result.stderr) == (0, "")
    assert f"Cannot write {path.resolve()}: File too large" in result.stdout
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


def test_an_interrupted_write_leaves_nothing_behind(path):
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), outputs.writing(path, store.file_kind("test")) as partial_path:
        partial_path.write_text("half")
        raise KeyboardInterrupt
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


@needs_posix
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_ctrl_c_at_any_moment_of_a_save_is_raised_and_leaves_a_whole_file(tmp_path):
    """A timer of processor time stands in for the key, with the handler that Python gives Ctrl-C."""
    estimate = small_estimate()
    path = tmp_path / "estimate.h5"
    estimate.save(path)
    interrupt_handler = signal.getsignal(signal.SIGINT)  # which is not Python's own in a background job
    earlier_handler = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        for delay in np.linspace(0.001, 0.02, 40):
            with pytest.raises(KeyboardInterrupt):
                deadline = time.process_time() + 1
                signal.setitimer(signal.ITIMER_PROF, delay)
                while time.process_time() < deadline:
                    estimate.save(path)
            assert list(tmp_path.iterdir()) == [path]
            assert hl.Estimate.load(path).fingerprint() == estimate.fingerprint()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, earlier_handler)
    assert signal.getsignal(signal.SIGINT) is interrupt_handler


def test_the_longest_name_that_the_folder_allows_can_be_written(tmp_path):
    path = tmp_path / ("x" * 250 + ".h5")
    store.write(path, "test", {"a": 1})
    assert load(path)["a"] == 1


@pytest.mark.parametrize(
    ("name", "message"), [(".", "is a folder"), ("file.h5/below.h5", "Cannot make the folder"), ("x" * 300, "Cannot")]
)
def test_paths_that_cannot_be_written_are_named(path, name, message):
    with pytest.raises(hl.InputError, match=message):
        store.write(path.parent / name, "test", {})


def test_saving_from_python_replaces_only_a_file_of_the_same_kind(path):
    notes = path.with_name("notes.h5")
    notes.write_text("the user's")
    for other in (path, notes):
        before = other.read_bytes()
        with pytest.raises(hl.InputError, match="is not a file of the kind 'estimate'"):
            small_estimate().save(other)
        assert other.read_bytes() == before
