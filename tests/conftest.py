import os

# Before numpy loads: parallel test workers would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

from pathlib import Path

import pytest


@pytest.fixture
def data_folder():
    folder = Path(os.environ.get("TNKALMAN_DATA", ""))
    if not (folder / "cascaded_tanks").is_dir():
        pytest.skip("set TNKALMAN_DATA to the folder of public data")
    return folder.resolve()


@pytest.fixture(params=["augmented", "potter"])
def method(request):
    return request.param
