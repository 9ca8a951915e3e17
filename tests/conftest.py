import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


LONGEST = ("test_examples.py", "test_ranks.py", "test_cobaya.py", "test_commands.py", "test_real_data.py")


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: LONGEST.index(item.path.name) if item.path.name in LONGEST else len(LONGEST))


@pytest.fixture(scope="session")
def data():
    """The folder of real Planck and WMAP files."""
    folder = os.environ.get("HYBRID_LIKELIHOOD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real data not found: set HYBRID_LIKELIHOOD_TEST_DATA to their folder")
    return Path(folder).resolve()
