"""Test that angles and cumulative meters are recognised, and modelled without their jumps."""

import mogptk
import numpy as np
import pytest
from helpers import fit_table
from scenarios import (
    HOURS,
    IN_GAP,
    N_HOURS,
    TIMESTAMPS,
    angles,
    ar1_series,
    hourly_with_gaps,
    meter_readings,
)

import mogptk_mohsm as mm
from mogptk_mohsm._stages.unwrapping.inference import inferred_kind
from mogptk_mohsm._stages.unwrapping.paths import Meter


@pytest.mark.slow
def test_an_angle_goes_the_short_way_round(angle_model):
    model, truth = angle_model, angles()[IN_GAP]
    table, draws = model.predict_frame(TIMESTAMPS[IN_GAP]), model.sample(TIMESTAMPS[IN_GAP], 50)
    angular_error = (truth - table["mean"] + 180) % 360 - 180
    assert angular_error.abs().max() < 30 and table["sd"].max() < 15
    assert (table["mean"] + angular_error).between(table["lower"], table["upper"]).mean() > 0.85
    assert min(draws.min(), table["mean"].min()) >= 0 and draws.max() < 360
    assert (model.backtest().filter(like="MAE") < 15).all(axis=None)
    assert "a is an angle in degrees" in model.summary()


def test_held_out_angles_are_scored_the_short_way_round():
    data = mogptk.Data(HOURS * 1.0, np.radians(angles() - 180))
    data.remove_indices(np.flatnonzero(IN_GAP))
    model = mm.MOHSM(data).fit(progress=False)
    assert mm.evaluate(model)["MAE"].item() == pytest.approx(model.error()) and model.error() < 0.2


@pytest.mark.slow
def test_a_meter_never_falls_and_meets_the_next_reading_across_its_reset(meter_model):
    model, truth = meter_model, meter_readings()
    assert np.sum(np.diff(truth) < 0) == 1
    table, draws = model.predict_frame(), model.sample(TIMESTAMPS, 20)
    for values in (table["mean"].to_numpy(), *draws.T):
        assert values[~IN_GAP] == pytest.approx(truth[~IN_GAP])
        assert (np.diff(values) % 10_000).sum() == pytest.approx((np.diff(truth) % 10_000).sum())
    ahead = model.forecast(24)
    assert ahead["mean"].is_monotonic_increasing and (ahead["lower"] >= truth[-1] - 1e-9).all()
    assert ahead["mean"].iloc[-1] > truth[-1] + 15
    # The error would be near zero if the held-out readings still bounded the predictions.
    assert model.backtest()["MAE"].item() > 0.5


@pytest.mark.parametrize(
    ("readings", "path"),
    [
        ([970, 980, 990, 5, 15], [970, 980, 990, 1005, 1015]),  # the dial runs over
        ([500, 510, 520, 4, 14], [500, 510, 520, 530, 540]),  # it is set to zero
        ([5000, 5010, 5020, 1200, 1210], [5000, 5010, 5020, 5030, 5040]),  # it is replaced
        ([500, 510, 0, 530, 540], [500, 510, 530, 540]),  # one reading is lost
    ],
)
def test_a_meter_s_path_has_no_jumps(readings, path):
    found = Meter.of(np.arange(5.0), np.array(readings, float))
    assert found.path.tolist() == path
    assert set(found.wrap(found.path)) == set(readings) - {0}


def test_kinds_can_be_stated_and_wrong_ones_are_refused():
    frame = hourly_with_gaps(a=(355 + 3 * ar1_series()).clip(max=359.9))
    assert "angle" in fit_table(frame, kinds={"a": "degrees"}, effort="quick").summary()
    for stated, message in (
        ({"a": "angle"}, "one of degrees"),
        ({"b": "meter"}, "no channel 'b'"),
        ({"a": "meter"}, "falls too often"),
        ({"a": "part"}, "two or more parts"),
    ):
        with pytest.raises(ValueError, match=message):
            fit_table(frame, kinds=stated)


@pytest.mark.filterwarnings("error")
def test_plain_series_get_no_kind_and_doubtful_ones_a_warning():
    switch = 355.0 * (ar1_series() > 0) + np.abs(ar1_series(21))
    for y in (
        180 + 60 * ar1_series(),
        switch,
        100 * 1.01**HOURS,
        np.maximum(ar1_series(), 0),
        HOURS // 80,
    ):
        assert inferred_kind("y", y) is None
    with pytest.warns(UserWarning, match="kinds={'y': 'degrees'}"):
        assert inferred_kind("y", np.linspace(100, 600, N_HOURS) % 360) is None
