import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder that holds real audio under `data/` and third-party models under `models/`."""
    folder = os.environ.get("LUNGFORGE_DATA")
    if not folder:
        pytest.skip("needs real data: set LUNGFORGE_DATA to a folder with data/ and models/")
    return Path(folder)
