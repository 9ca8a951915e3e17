import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real Planck and WMAP files."""
    folder = os.environ.get("HYBRID_LIKELIHOOD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real data not found: set HYBRID_LIKELIHOOD_TEST_DATA to their folder")
    return Path(folder).resolve()
