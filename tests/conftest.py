import gc
import os

os.environ.update(WANDB_MODE="disabled", WANDB_ERROR_REPORTING="false", OMP_NUM_THREADS="1")

import pytest  # noqa: E402
from helpers import generate, train  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: listed in tests/slow.txt, and run by `make test-all` alone")
    config.addinivalue_line("markers", "cuda: needs a CUDA device, and is skipped without one")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    slow = set((config.rootpath / "tests/slow.txt").read_text().split())
    for item in items:
        if f"{item.path.name}::{item.name}" in slow:
            item.add_marker("slow")


def pytest_collection_finish():
    """Lightning and matplotlib ask for many collections, and each would walk all the imported modules."""
    gc.freeze()


@pytest.fixture(scope="session")
def darcy(tmp_path_factory):
    """A folder with 16 x 16 Darcy data, `train.h5` and `test.h5`, and a briefly trained prior in `run`."""
    folder = tmp_path_factory.mktemp("darcy")
    generate("darcy", folder / "train.h5", 600, 16)
    generate("darcy", folder / "test.h5", 8, 16, seed=2)
    train(folder / "train.h5", folder / "run", steps=60)
    return folder


@pytest.fixture
def blank_panels(monkeypatch):
    """For tests of numbers, whose pictures take several times as long to draw as the fields do to sample."""
    # One colour a case, as W&B stores equal pictures once.
    monkeypatch.setattr(
        "pgd.jobs.prediction.field_panels", lambda result, _: Figure((1, 1), facecolor=f"C{result.index}")
    )


@pytest.fixture
def offline_wandb(monkeypatch):
    import wandb

    monkeypatch.setenv("WANDB_MODE", "offline")
    yield
    wandb.teardown()
