import pytest
import yaml

from tests import small


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A current folder that holds e.yaml and its operators.h5."""
    settings = small.SETTINGS | {"maps": [{**small.ENTRY, "file": "sky.fits"}]}
    (tmp_path / "e.yaml").write_text(yaml.safe_dump(settings))
    small.operators().save(tmp_path / "operators.h5")
    monkeypatch.chdir(tmp_path)
    return tmp_path
