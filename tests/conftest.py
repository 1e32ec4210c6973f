import os

# Before the libraries load: test processes run side by side, and nothing needs a screen.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import copy  # noqa: E402

import hypothesis  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import pytest  # noqa: E402
from helpers import waves  # noqa: E402

import mogptk_mohsm as mm  # noqa: E402

hypothesis.settings.register_profile(
    "quick", derandomize=True, max_examples=25, deadline=None, database=None
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def _fitted():
    return mm.MOHSM(waves()).fit(progress=False)


@pytest.fixture
def fitted(_fitted):
    return copy.deepcopy(_fitted)
