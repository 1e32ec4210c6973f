"""This file sets up the test run, and holds the fitted models that several files share."""

import os

# Before the libraries load: test processes run side by side, and nothing needs a screen.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")

import copy  # noqa: E402
import warnings  # noqa: E402

import hypothesis  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
import scenarios  # noqa: E402
from helpers import fit_dataset, fit_table, hide_ranges, hide_rows, non_gaussian, waves  # noqa: E402

import mogptk_mohsm as mm  # noqa: E402
from mogptk_mohsm._stages import Volatility, Warping  # noqa: E402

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


# The models below are fitted once per run and shared between files, so tests must not change them.


@pytest.fixture(scope="session")
def non_gaussian_model():
    """This model has a warping, a varying volatility and a rejected outlier."""
    model = fit_dataset(non_gaussian())
    assert model._pipeline.get(Warping) and model._pipeline.get(Volatility)
    assert len(model.outliers())
    return model


@pytest.fixture(scope="session")
def angle_model():
    """This model is fitted to a direction that wraps around at 360 degrees."""
    return fit_table(scenarios.hourly_with_gaps(a=scenarios.angles()))


@pytest.fixture(scope="session")
def meter_model():
    """This model is fitted to a cumulative meter that rolls over."""
    return fit_table(scenarios.hourly_with_gaps(a=scenarios.meter_readings()))


@pytest.fixture(scope="session")
def sum_model():
    """This model is fitted to three shares of 100, with a fifth of the cells missing."""
    missing = np.random.default_rng(20).random((scenarios.N_HOURS, 3)) < 0.2
    return fit_table(scenarios.shares().mask(missing))


@pytest.fixture(scope="session")
def covariate_model():
    """This model of the well's first 340 days is told that rain is a covariate."""
    return fit_table(scenarios.well()[:340], covariates="rain")


@pytest.fixture(scope="session")
def response_model():
    """This model of the well has rain as a channel, and must find the response by itself."""
    return fit_table(hide_rows(scenarios.well(), "head", slice(250, 340)))


@pytest.fixture(scope="session")
def step_model():
    """This model is fitted to two channels that step together while one is missing."""
    return fit_table(hide_rows(scenarios.pair_with_step()[:340], "b", slice(280, 325)))


@pytest.fixture(scope="session")
def event_model():
    """This model is fitted to four shared bursts, one of which channel b missed."""
    return fit_table(hide_ranges(scenarios.bursts(), "b", scenarios.MISSED_BURST))


@pytest.fixture(scope="session")
def regime_models():
    """There is one model for each change in `scenarios.CHANGES`."""
    models = {}
    for name, change in scenarios.CHANGES.items():
        complete = scenarios.leader_and_follower(**change)
        models[name] = fit_table(hide_ranges(complete, "b", *scenarios.FOLLOWER_GAPS))
    return models


@pytest.fixture(params=["events", "regimes"])
def local_model(request, event_model, regime_models):
    """This model has components that are local in time: first events, then regimes."""
    return event_model if request.param == "events" else regime_models["size"]


@pytest.fixture(scope="session")
def lagged_model():
    """This model suits its data, a delayed pair with outages, so its fit must not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return fit_table(scenarios.with_outages(scenarios.lagged_pair()))


@pytest.fixture(scope="session")
def glide_model():
    """This model follows a gliding resonance with a bank of windows."""
    model = fit_table(scenarios.with_dropouts(scenarios.glide()))
    assert model.gpr.kernel.bank.numeric.count == model.P > 10
    return model
