import pytest
import yaml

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
    """The same folder with c.yaml, of two polarised channels and ragged ranges."""
    maps = [small.polarised(small.channel(*row)) for row in (("100", 5, 900, 20), ("f/2", 10, 800, 30))]
    maps = [entry | {"file": f"sky_{i}.fits"} for i, entry in enumerate(maps)]
    settings = {"fields": "TQU", "nside": 4, "lmax": 7, "lmin": 3, "mask": "none", "maps": maps, "qml": {"lmax": 4}}
    ranges = {"ee": {"lmax": 6}, "tb": "none", "eb": "none", "f/2 x f/2": {"lmin": 4}}
    (folder / "c.yaml").write_text(yaml.safe_dump(settings | {"ranges": ranges}))
    return folder


@pytest.fixture
def run(folder, capsys):
    def call(line, status=0):
        with pytest.raises(SystemExit) as stopped:
            main(line.split())
        captured = capsys.readouterr()
        assert stopped.value.code == status, captured.err
        return captured.out + captured.err

    return call
