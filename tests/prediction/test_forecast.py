"""Test forecasts and decompositions."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, surface, waves

import mogptk_mohsm as mm


def model_at(times):
    values = np.sin(np.arange(len(times)) / 3)
    return mm.MOHSM(mm.read_table(pd.DataFrame({"a": values}, index=times)))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
@pytest.mark.parametrize("step", ["15min", "h", "D", "B", "W", "MS", "ME", "QS", "YS"])
def test_the_times_follow_the_calendar_despite_a_missing_row(step, zone):
    times = pd.date_range(end="2025-04-03", periods=40, freq=step, tz=zone)
    ahead = model_at(times[:30].delete(7)).forecast(10)["time"]
    assert ahead.tolist() == (times.tz_convert(None) if zone else times)[30:].tolist()


@pytest.mark.parametrize(
    ("step", "horizon", "count"),
    [
        ("h", "7D", 168),
        ("h", pd.Timedelta(minutes=150), 2),
        ("D", np.timedelta64(3, "D"), 3),
        ("B", "14D", 10),
        ("MS", "6MS", 6),
        ("MS", "366D", 12),
    ],
)
def test_a_duration_holds_the_steps_within_it(step, horizon, count):
    assert (
        len(model_at(pd.date_range("2020-01-01", periods=30, freq=step)).forecast(horizon)) == count
    )


def test_it_is_predict_frames_table():
    model = mm.MOHSM(waves())
    x = np.unique(np.concatenate([channel.X for channel in model.dataset]))
    ahead = model.forecast(3, ci=0.5, latent=True)
    assert ahead["time"].min() > x[-1]
    expected = model.predict_frame(ahead["time"][:3], ci=0.5, latent=True)
    assert_close(*(table.drop(columns="channel").to_numpy() for table in (ahead, expected)))


@pytest.mark.parametrize("horizon", [0, -2, 2.5, True, None, "soon", "10min", "-3D", 10**9])
def test_a_bad_horizon_is_named(horizon):
    with pytest.raises(ValueError, match="horizon must be a number of steps or a duration"):
        model_at(pd.date_range("2020-01-01", periods=30)).forecast(horizon)


def test_what_the_inputs_rule_out_is_named():
    with pytest.raises(ValueError, match="needs data with dates"):
        mm.MOHSM(waves()).forecast("7D")
    for call in (lambda model: model.forecast(3), mm.MOHSM.decompose):
        with pytest.raises(ValueError, match="one input dimension"):
            call(mm.MOHSM(surface()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.PlainGP])
def test_a_wave_on_a_slope_is_decomposed_in_the_datas_units(kind):
    x = np.arange(200.0)
    wave, slope = np.sin(2 * np.pi * x / 9), 10 + 0.05 * x
    y = wave + slope + 0.1 * np.random.default_rng(20).normal(size=200)
    model = kind(mm.read_table(pd.DataFrame({"x": x, "a": y}))).fit(progress=False)
    table = model.decompose()
    assert_close(table.iloc[:, 3:].sum(axis=1), y)
    if kind is not mm.PlainGP:
        assert np.abs(table.filter(like="season").sum(axis=1) - wave).mean() < 0.1
        assert np.abs(table["trend"] - slope).mean() < 0.1


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("freq", ["BMS", "BME", "WOM-2TUE", "bh", "QS", "W-WED"])
def test_a_forecast_keeps_to_any_calendar_that_pandas_knows(freq, zone):
    times = pd.date_range("2024-01-01 09:00", periods=40, freq=freq).tz_localize(zone)
    frame = pd.DataFrame({"a": np.sin(np.arange(30.0))}, times[:30])
    ahead = mm.MOHSM(mm.read_table(frame)).forecast(10)["time"]
    assert list(pd.to_datetime(ahead, utc=True)) == list(pd.to_datetime(times[30:], utc=True))
