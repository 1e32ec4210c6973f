"""Test that the scatter around the seasonal mean follows the season, and only where it does."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._stages import SeasonalScatter
from mogptk_mohsm._stages.seasonal_scatter.adjustment import Adjustment, unless_contradicted
from mogptk_mohsm._stages.seasonal_scatter.profile import Profile, best_profile

STANDBY, STANDBY_SD = -4.0, 0.3
GAP = slice(150, 222)


def panel(days=16, per_day=24, seed=0, start="2025-05-01"):
    """Return a solar panel's power beside the irradiance, and which rows are night."""
    rng, hour = np.random.default_rng(seed), np.arange(days * per_day) % per_day * 24 / per_day
    sun = np.maximum(1 - ((hour - 12) / 6.5) ** 2, 0)
    light = sun * (0.7 + lfilter([0.08], [1, -0.85], rng.normal(size=len(hour))))
    power = 3000 * (light + sun * rng.normal(0, 0.05, len(hour)))
    power += rng.normal(STANDBY, STANDBY_SD, len(hour))
    times = pd.date_range(start, periods=len(hour), freq=pd.Timedelta("1D") / per_day)
    return pd.DataFrame({"power": power, "light": 900 * light}, times), sun == 0


def fitted(table, covariates=None, **options):
    dataset = mm.read_table(table, covariates=covariates)
    return mm.MOHSM(dataset).fit(progress=False, effort="quick", **options)


def with_gap(table):
    table = table.copy()
    table.iloc[GAP, 0] = np.nan
    return table


def assert_is_night(frame):
    assert len(frame)
    assert np.abs(frame["mean"] - STANDBY).max() < 3 * STANDBY_SD
    assert (frame["upper"] - frame["lower"]).between(2 * STANDBY_SD, 20 * STANDBY_SD).all()


@pytest.fixture(scope="module")
def model():
    return fitted(with_gap(panel()[0]))


@pytest.mark.slow
def test_nights_are_filled_as_nights_and_days_keep_their_band(model):
    table, night = panel()
    frame, truth = model.predict_frame({"power": table.index[GAP]}), table["power"].to_numpy()[GAP]
    assert_is_night(frame[night[GAP]])
    is_covered = (frame["lower"] <= truth) & (truth <= frame["upper"])
    assert min(is_covered[night[GAP]].mean(), is_covered[~night[GAP]].mean()) > 0.85
    assert "narrows over a cycle of 1 day for power" in " ".join(str(model.summary()).split())
    latent = model.predict_frame({"power": table.index[GAP]}, latent=True)
    assert_close(latent["mean"], frame["mean"], SOLVED)
    assert (latent["sd"] < frame["sd"]).all()


@pytest.mark.slow
def test_forecasts_and_draws_follow_the_season(model):
    night = panel()[1][:48]
    frame = model.forecast(48).query("channel == 'power'")
    assert_is_night(frame[night])
    torch.manual_seed(0)
    draws = model.sample(pd.DatetimeIndex(frame["time"]), 1000)[0]
    assert draws.std(1) == pytest.approx(frame["sd"].to_numpy(), rel=0.15)
    assert (np.abs(draws.mean(1) - frame["mean"]) < 0.15 * frame["sd"]).all()


@pytest.mark.slow
def test_the_profile_survives_saving_and_a_short_batch(model, tmp_path):
    expected = model.forecast(24)
    mm.save(model, tmp_path / "model")
    loaded = mm.load(tmp_path / "model")
    for other in (loaded, pickle.loads(pickle.dumps(model)), model.condition(model.dataset)):
        pd.testing.assert_frame_equal(other.forecast(24), expected, rtol=SOLVED)
    day, night = panel(days=1, seed=1, start="2025-06-01")
    assert_is_night(loaded.condition(day).forecast(24).query("channel == 'power'")[night])


@pytest.mark.slow
def test_new_observations_bring_their_own_nights(model):
    table, night = panel(days=10, seed=1)
    frame = model.condition(table.assign(power=table["power"] - 20)).forecast(24)
    assert_is_night(frame.query("channel == 'power'")[night[:24]][["mean", "lower", "upper"]] + 20)


@pytest.mark.slow
def test_the_backtest_sees_the_adjusted_predictions(model):
    unadjusted = pickle.loads(pickle.dumps(model))
    unadjusted._pipeline = model._pipeline.without(SeasonalScatter)
    assert model.backtest().loc["power", "MAE"] < 0.95 * unadjusted.backtest().loc["power", "MAE"]


@pytest.mark.slow
def test_a_night_stays_night_beside_a_covariate():
    table, night = panel()
    frame = fitted(with_gap(table), "light").predict_frame({"power": table.index[GAP]})
    assert_is_night(frame[night[GAP]])


@pytest.mark.slow
def test_one_channel_on_plain_numbers_and_the_switch():
    table, night = panel(days=10, per_day=48)
    table = table[["power"]].set_axis(pd.Index(np.arange(len(table)), name="x"))
    assert_is_night(fitted(table).forecast(48)[night[:48]])
    assert fitted(table, volatility=False)._pipeline.get(SeasonalScatter) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:0 repeats far")
def test_a_shop_is_closed_on_sundays():
    days, rng = pd.date_range("2025-01-06", periods=84), np.random.default_rng(0)
    sales = (days.day_of_week < 6) * (200 + lfilter([20], [1, -0.5], rng.normal(size=len(days))))
    frame = fitted(pd.DataFrame({"sales": sales}, days)).forecast(14)
    is_sunday = frame["time"].dt.day_of_week == 6
    assert frame.loc[is_sunday, ["lower", "mean", "upper"]].abs().max(axis=None) < 0.1
    assert (frame.loc[~is_sunday, "sd"] > 15).all()


@pytest.mark.parametrize("kind", ["white", "persistent", "heavy tails", "walk"])
def test_scatter_without_a_pattern_gets_no_profile(kind):
    times, found = np.arange(720.0), 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        shocks = rng.standard_t(3, 720) if kind == "heavy tails" else rng.normal(size=720)
        noise = lfilter([1], [1, -{"persistent": 0.9, "walk": 1.0}.get(kind, 0.0)], shocks)
        found += best_profile(times, 5 * np.sin(times * np.pi / 12) + noise, [24, 168]) is not None
    assert found == 0


def test_the_week_is_chosen_where_a_whole_day_is_quiet():
    hour, rng = np.arange(5 * 168.0), np.random.default_rng(0)
    sd = np.where((hour % 24 >= 9) & (hour % 168 < 144), 10.0, 0.1)
    profile = best_profile(hour, rng.normal(0, sd), [24, 168])
    assert profile.period == 168
    assert np.median(np.sqrt(profile.at(hour).variance) / sd) == pytest.approx(1, abs=0.2)


def test_a_quiet_phase_gives_way_to_a_gp_that_rules_it_out():
    times, rng = np.arange(240.0), np.random.default_rng(0)
    y = rng.normal(0, np.where(times % 24 < 12, 0.01, 10.0))
    night = Profile.empty(24, times).with_readings(times, y).at(np.array([3.0, 3.0]))
    gp_mean = np.array([1.0, 30.0])
    moments = unless_contradicted(night, gp_mean, np.ones(2))
    assert Adjustment(1.0, 0.1).mean(moments, gp_mean) == pytest.approx([0, 30], abs=0.02)


def test_rounded_readings_that_are_equal_by_chance_show_no_certainty():
    times = np.arange(3 * 168.0)
    y = np.random.default_rng(0).normal(0.0, 3.0, len(times)).round()
    y[5::168] = 1.0
    moments = Profile.empty(168.0, times).with_readings(times, y).by_phase
    assert np.sqrt(moments.variance[5]) > 1.0
