"""Test that what the stages found survives saving, pickling and conditioning."""

import copy
import pickle

import mogptk
import pandas as pd
import pytest
from helpers import ROOT, SOLVED, assert_close, non_gaussian
from scenarios import LONG_INPUTS

import mogptk_mohsm as mm


@pytest.mark.slow
@pytest.mark.parametrize("route", ["file", "pickle", "condition"])
def test_warping_volatility_and_outliers_survive(non_gaussian_model, route, tmp_path):
    mm.save(non_gaussian_model, tmp_path / "model")
    restored = {
        "file": lambda: mm.load(tmp_path / "model"),
        "pickle": lambda: pickle.loads(pickle.dumps(non_gaussian_model)),
        "condition": lambda: non_gaussian_model.condition(non_gaussian()),
    }[route]()
    assert_close(restored.predict()[1:], non_gaussian_model.predict()[1:], SOLVED)
    pd.testing.assert_frame_equal(restored.outliers(), non_gaussian_model.outliers())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["angle", "meter", "sum"])
def test_kinds_survive_saving_conditioning_and_another_fit(name, request, tmp_path):
    model = request.getfixturevalue(f"{name}_model")
    mm.save(model, tmp_path / "model")
    unpickled = pickle.loads(pickle.dumps(model))
    for other in (mm.load(tmp_path / "model"), model.condition(model.dataset), unpickled):
        assert_close(other.predict_frame()["mean"], model.predict_frame()["mean"], SOLVED)
    assert "Kinds" not in unpickled.fit(progress=False, effort="quick", kinds=False).summary()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["covariate", "response", "step"])
def test_effects_survive_saving_and_copying(name, request, tmp_path):
    model = request.getfixturevalue(f"{name}_model")
    mm.save(model, tmp_path / "model")
    fresh = mm.MOHSM(model.dataset)
    fresh.load_kernel_parameters(model)
    for other in (mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), copy.copy(model)):
        pd.testing.assert_frame_equal(other.predict_frame(), model.predict_frame())
        pd.testing.assert_frame_equal(other.components(), model.components())
    assert_close(fresh.gpr.y, model.gpr.y)


@pytest.mark.parametrize("name", ["3-driven.mohsm", "3-driven.npy"])
def test_files_of_format_3_keep_their_effects(name):
    path = str(ROOT / "tests" / "formats" / name)
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    expected = pd.read_csv(ROOT / "tests" / "formats" / "3-driven.csv")
    assert_close(model.forecast(5)[["mean", "sd"]].to_numpy(), expected.to_numpy(), SOLVED)


@pytest.mark.long
def test_events_and_regimes_survive_saving_and_conditioning(local_model, tmp_path):
    mm.save(local_model, tmp_path / "model")
    at, reloaded = LONG_INPUTS[40:1100:7], pickle.loads(pickle.dumps(local_model))
    reloaded.gpr.load_state_dict(local_model.gpr.state_dict())
    for other in (mm.load(tmp_path / "model"), reloaded):
        pd.testing.assert_frame_equal(other.predict_frame(at), local_model.predict_frame(at))
        pd.testing.assert_frame_equal(other.events(), local_model.events())
    same = local_model.condition(local_model.dataset).predict_frame(at)
    assert_close(same["mean"], local_model.predict_frame(at)["mean"], SOLVED)
