import os

# Before numpy loads: parallel test workers would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# An example runs in a process of its own, which pytest's filters of warnings do not reach.
os.environ.setdefault(
    "PYTHONWARNINGS", "error::DeprecationWarning:__main__,error::FutureWarning:__main__"
)

from contextlib import contextmanager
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


@pytest.fixture
def interrupted_after_one_block(monkeypatch):
    """A context in which an estimator's partial_fit is interrupted, as by Ctrl-C."""
    from tnkalman.regression.model import Model

    update = Model.update

    def interrupted(model, *arguments):
        if model.n_given:
            raise KeyboardInterrupt
        return update(model, *arguments)

    @contextmanager
    def context():
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Model, "update", interrupted)
            yield

    return context
