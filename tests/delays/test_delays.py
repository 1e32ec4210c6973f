"""Test the estimates of delays between channels, and of periods at uneven times."""

import lagged
import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import fit_dataset, needs_recordings, waves

import mogptk_mohsm as mm


def main_period(model):
    table = model.components()
    return table["period"][table["amplitude"].abs().idxmax()]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [200, 201, 202, 203])
def test_a_lag_is_found_with_an_interval_that_holds_it(seed):
    dataset, lag = lagged.pair(seed)
    model = fit_dataset(dataset)
    table = model.estimate_delays()
    assert table.loc["source", ["delay", "lower", "upper"]].tolist() == [0, 0, 0]
    echo = table.loc["echo"]
    assert echo["lower"] < lag < echo["upper"] < echo["lower"] + 4 and echo["evidence"] > 3
    assert (model.delays()["echo"] - lag).abs().min() < 1
    back = model.estimate_delays(reference="echo").loc["source"]
    assert back["lower"] < -lag < back["upper"]


@pytest.mark.slow
def test_an_unrelated_channel_has_no_delay():
    dataset = lagged.pair(201)[0]
    x = np.arange(100.0)
    other = np.convolve(np.random.default_rng(0).normal(size=104), np.hanning(5), "valid")
    dataset.append(mogptk.Data(x, other, name="other"))
    model = fit_dataset(dataset)
    assert model.estimate_delays()["delay"].isna().tolist() == [False, False, True]
    assert model.delays().isna().all().tolist() == [False, False, True]
    _, axes = model.plot_delays()
    assert "other" in " ".join(ax.get_title("left") + ax.get_title() for ax in np.ravel(axes))


@pytest.mark.slow
def test_a_waves_delay_has_a_mode_for_each_period(fitted):
    modes = fitted.estimate_delays(within=(-6, 7)).loc["b"]
    positive = modes[modes["correlation"] > 0]
    assert sorted(positive["delay"]) == pytest.approx([-4.5, 0.5, 5.5], abs=0.15)
    assert fitted.estimate_delays(within=(0, 1)).loc["b", "delay"] == pytest.approx(0.5, abs=0.1)


def test_dates_give_durations():
    days = np.datetime64("2024-01-01") + np.arange(40).astype("m8[D]")
    model = fit_dataset(mogptk.DataSet(days, [channel.Y for channel in waves()], names=["a", "b"]))
    delay = model.estimate_delays(within=("-2D", pd.Timedelta(days=2))).loc["b", "delay"]
    assert abs(delay - pd.Timedelta("1D")) < pd.Timedelta("5h")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": (3, 1)}, "low below high"),
        ({"within": ("1D", "2D")}, "inputs are numbers"),
        ({"ci": 95}, "share such as"),
        ({"reference": "c"}, "no channel 'c'"),
    ],
)
def test_bad_arguments_are_named(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        fitted.estimate_delays(**options)


@needs_recordings
@pytest.mark.parametrize(
    ("name", "lag", "error"), [("Mrk335", 14.0, 0.9), ("Mrk6", 10.2, 1.2), ("3C120", 25.6, 2.4)]
)
@pytest.mark.long
def test_the_quasars_published_delays(name, lag, error):
    model = fit_dataset(mm.datasets.quasar(name))
    assert ((model.delays()["Hbeta"] - lag).abs() < 4).all()
    row = model.estimate_delays(within=(-20, 40)).loc["Hbeta"]
    assert row["lower"] < lag + error and lag - error < row["upper"] < row["lower"] + 25


@pytest.mark.parametrize("period", [4.7, 2.3, 0.61])
def test_short_periods_are_found_at_uneven_times(period):
    assert main_period(fit_dataset(lagged.star(period, 20)[0])) == pytest.approx(period, rel=0.005)


def test_harmonics_are_found_from_channels_seen_on_different_nights():
    dataset, curve = lagged.star(0.61, 21, points=40, channels=3, harmonics=(1, 0.5, 0.25))
    x = np.linspace(100, 102, 50)
    assert np.abs(fit_dataset(dataset).predict(x)[1][0] - curve(x)).mean() < 0.1


def test_a_range_of_periods_is_searched_alone():
    dataset = lagged.star(0.05, 22)[0]
    assert main_period(fit_dataset(dataset, periods=(0.04, 0.08))) == pytest.approx(0.05, rel=0.005)
    slow = fit_dataset(lagged.star(2.3, 22)[0], periods=(20, 50)).components()
    assert not slow["period"].between(2.2, 2.4).any()
    with pytest.raises(ValueError, match="periods"):
        fit_dataset(dataset, periods=(-1, 2))


def test_a_regular_grid_gets_no_alias():
    x = np.arange(80.0)
    y = np.sin(2 * np.pi * x / 0.9) + 0.05 * np.random.default_rng(0).normal(size=80)
    assert main_period(fit_dataset(mogptk.Data(x, y))) == pytest.approx(9, rel=0.01)


def test_the_error_bars_of_hidden_points_count_and_are_drawn():
    rng, x = np.random.default_rng(0), np.arange(150.0)
    bars = np.where(x % 3 == 0, 1.0, 0.05)
    data = mogptk.Data(x, np.sin(x / 6) + bars * rng.normal(size=150), bars)
    data.remove_indices(np.arange(0, 150, 3))
    model = fit_dataset(data)
    assert mm.evaluate(model)["coverage"].iloc[0] > 0.88
    drawn, plain = (np.ravel(model.plot_prediction(errorbars=on)[1])[0] for on in (True, False))
    assert len(drawn.collections) > len(plain.collections)


@pytest.mark.slow
def test_a_channel_that_the_kernel_keeps_apart_has_no_delay():
    model = fit_dataset(lagged.pair(201)[0])
    assert model.delays()["echo"].notna().all()
    for component in model.gpr.kernel.kernels:
        component.correlation.assign(np.eye(2))
    assert model.delays()["echo"].isna().all()
