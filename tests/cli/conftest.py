import pytest
import yaml
from matplotlib.figure import Figure

from hybrid_likelihood.cli import main
from tests.experiments import small


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A current folder that holds e.yaml and its operators.h5."""
    settings = small.SETTINGS | {"maps": [{**small.ENTRY, "file": "sky.fits"}]}
    (tmp_path / "e.yaml").write_text(yaml.safe_dump(settings))
    small.operators().save(tmp_path / "operators.h5")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def channels(folder):
    """The current folder with c.yaml too, of two polarised channels and ragged ranges."""
    maps = [
        small.polarised(small.channel("100", 5, 900, 20)) | {"file": "sky_0.fits"},
        small.polarised(small.channel("f/2", 10, 800, 30)) | {"file": "sky_1.fits"},
    ]
    settings = {"fields": "TQU", "nside": 4, "lmax": 7, "lmin": 3, "mask": "none", "maps": maps, "qml": {"lmax": 4}}
    ranges = {"ee": {"lmax": 6}, "tb": "none", "eb": "none", "f/2 x f/2": {"lmin": 4}}
    (folder / "c.yaml").write_text(yaml.safe_dump(settings | {"ranges": ranges}))
    return folder


@pytest.fixture
def run(folder, capsys):
    """A function that runs a command line in this process, checks its exit status and returns all that it printed."""

    def run_command(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        captured = capsys.readouterr()
        assert stopped.value.code == status, captured.err
        return captured.out + captured.err

    return run_command


@pytest.fixture
def blank_plots(monkeypatch):
    """Save an empty picture in the place of each plot. Rendering is slow, and some tests need only the file."""
    savefig = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda _, *args, **options: savefig(Figure((1, 1)), *args, **options))
