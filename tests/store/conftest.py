import pytest

from tests.store.trees import write_small_file


@pytest.fixture
def path(tmp_path):
    """A stored file of the kind "test", alone in its folder."""
    return write_small_file(tmp_path)
