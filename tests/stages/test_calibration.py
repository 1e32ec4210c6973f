"""Test that bands are widened where cross-validation finds them too narrow."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close, fit_table
from scenarios import LAGGED_TIMES
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._inference.calibration import variance_factors
from mogptk_mohsm._stages.calibration import calibration_from


def test_calibration_widens_where_errors_were_large_and_never_narrows():
    rng, distance = np.random.default_rng(20), np.tile([1.0, 16.0], 1000)
    channel = np.arange(2000) // 1000
    error_sd = np.where((channel == 1) & (distance > 1), 3.0, 0.5)
    held_out = pd.DataFrame(
        {"channel": channel, "distance": distance, "run": np.arange(2000)}
    ).assign(weight=1.0, beyond=False, variance=1.0, error=error_sd * rng.normal(size=2000))
    # These are each query's channel, its distance from a reading, and whether it extrapolates.
    at = np.array([1, 1, 1, 1, 0]), np.array([0, 1, 16, 900, 16]), np.zeros(5, bool)
    from_many_runs = variance_factors(calibration_from(held_out, 2, 1.0), *at)
    assert from_many_runs == pytest.approx([1, 1, 9, 9, 1], rel=0.15)
    from_one_run = variance_factors(calibration_from(held_out.assign(run=channel), 2, 1.0), *at)
    assert 1 < from_one_run[2] < 3


def with_copied_column(seed):
    """Return a complete table, and one with gaps in which column F is a rescaled copy of C."""
    rng = np.random.default_rng(seed)
    weather = lfilter([1], [1, -0.9], rng.normal(0, 0.5, 300))
    complete = pd.DataFrame({"C": 15 + weather, "damp": 60 - 2 * weather}, LAGGED_TIMES[:300])
    complete += rng.normal(0, [0.5, 1], (300, 2))
    frame = complete.assign(C=complete["C"].mask(rng.random(300) < 0.2))
    return complete, frame.assign(F=1.8 * frame["C"] + 32)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 21])
def test_a_copy_of_a_column_does_not_shrink_its_band(seed):
    complete, frame = with_copied_column(seed)
    filled, sd = mm.impute(frame, uncertainty=True, progress=False)
    covered = (filled - complete)["C"].abs() <= 2 * sd["C"]
    assert covered[frame["C"].isna()].mean() > 0.85


@pytest.mark.long
def test_the_calibration_reaches_draws_and_survives_everything(lagged_model, tmp_path):
    model = copy.deepcopy(lagged_model)
    calibration = model.gpr.calibration.copy()
    at = LAGGED_TIMES[-1] + pd.to_timedelta([1, 9], "h")
    model.gpr.calibration = None
    plain = model.predict_frame(at)
    calibration[1:, 1:] = np.log(9)
    model.gpr.calibration = calibration
    wide = model.predict_frame(at)
    assert_close(wide["sd"], 3 * plain["sd"], SOLVED)
    assert_close(wide["mean"], plain["mean"])
    torch.manual_seed(20)
    assert np.concatenate(model.sample(at, 4000)).std(1) == pytest.approx(wide["sd"], rel=0.06)
    mm.save(model, tmp_path / "model")
    reloaded = pickle.loads(pickle.dumps(model))
    reloaded.gpr.load_state_dict(model.gpr.state_dict())
    for other in (mm.load(tmp_path / "model"), reloaded, model.condition(model.dataset)):
        assert_close(other.predict_frame(at)["sd"], wide["sd"], SOLVED)
        assert other.summary().splitlines()[:-2] == model.summary().splitlines()[:-2]


@pytest.mark.slow
@pytest.mark.parametrize("average", [True, False])
def test_calibration_leaves_the_means_alone(average):
    frame = with_copied_column(20)[1]
    on, off = (
        fit_table(frame, calibrate=calibrate, average=average) for calibrate in (True, False)
    )
    assert "not calibrated" in off.summary() and "are calibrated" in on.summary()
    on, off = on.predict_frame(), off.predict_frame()
    assert_close(on["mean"], off["mean"])
    assert (on["sd"] >= off["sd"] * (1 - 1e-12)).all() and (on["sd"] > 1.01 * off["sd"]).any()
