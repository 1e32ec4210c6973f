"""Test a whole fit to data with a daily and a weekly season, from its forecast to its file."""

import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SOLVED, assert_close

import mogptk_mohsm as mm
from mogptk_mohsm._kernels.parameter import set_buffer

WEEK = 168  # hours


def shop(weeks, channels=("north", "south")):
    """Return hourly visits, their level and their pattern, which differs at weekends."""
    rng = np.random.default_rng(20)
    times = pd.date_range("2025-03-03", periods=weeks * WEEK, freq="h")
    hour, working_day = times.hour.to_numpy(), times.day_of_week < 5
    humps = [np.exp(-(((hour - at) / width) ** 2)) for at, width in ((8, 1.4), (17, 2), (13, 4))]
    pattern = np.where(working_day, 50 * humps[0] + 60 * humps[1], 25 * humps[2])
    level = 100 + np.linspace(0, 12, len(times))
    columns = {
        name: level + (1 + n) * pattern + rng.normal(0, 2, len(times))
        for n, name in enumerate(channels)
    }
    return pd.DataFrame(columns, times), level, pattern


@pytest.fixture(scope="module")
def seasonal_model():
    past = shop(6)[0].iloc[:-WEEK].copy()
    past.iloc[300:420, 0] = np.nan
    return mm.MOHSM(mm.read_table(past), inference=mm.Vecchia()).fit(progress=False)


@pytest.mark.slow
def test_a_day_and_a_week_are_found(seasonal_model):
    table = seasonal_model.components().query("kind == 'season' and channel == 'north'")
    assert sorted(set(table["period"])) == [pd.Timedelta("1D"), pd.Timedelta("7D")]


@pytest.mark.slow
def test_a_week_is_forecast_and_an_outage_filled_to_about_the_noise(seasonal_model):
    truth = shop(6)[0]
    ahead, future = seasonal_model.forecast("7D"), truth.iloc[-WEEK:].to_numpy().T.ravel()
    assert np.abs(ahead["mean"] - future).mean() < 2.2  # the noise alone gives 1.6
    assert ((ahead["lower"] < future) & (future < ahead["upper"])).mean() > 0.92
    assert ahead["sd"].mean() < 3.5
    filled = seasonal_model.predict_frame({"north": truth.index[300:420]})["mean"].to_numpy()
    assert np.abs(filled - truth["north"].iloc[300:420]).mean() < 2.0


@pytest.mark.slow
def test_the_parts_add_up_and_are_the_true_ones(seasonal_model):
    truth, level, pattern = shop(6)
    table = seasonal_model.decompose()
    parts = ["trend", "season 1D", "season 7D", "remainder"]
    assert list(table) == ["time", "channel", "value", *parts]
    assert_close(table[parts].sum(axis=1), table["value"])
    south = table.query("channel == 'south'")
    assert_close(south["value"], truth["south"].iloc[:-WEEK])
    seasons = (south["season 1D"] + south["season 7D"]).to_numpy()
    assert np.abs(seasons - 2 * (pattern - pattern.mean())[:-WEEK]).mean() < 1.5
    assert np.abs(south["trend"].to_numpy() - (level + 2 * pattern.mean())[:-WEEK]).mean() < 1.5
    assert seasonal_model.plot_decomposition()[1].shape == (5, 2)


@pytest.mark.slow
def test_the_spectrogram_shows_the_harmonics(seasonal_model):
    axes = seasonal_model.plot_spectrogram(maxfreq=0.25)[1]
    power = axes[0, 0].collections[0].get_array().mean(1)
    second_harmonic, between = (round(f / 0.25 * 239) for f in (2 / 24, 2 / 24 + 0.5 / WEEK))
    assert power[second_harmonic] > 5 * power[between]


@pytest.mark.slow
def test_seasons_survive_saving_conditioning_and_a_state_dict(seasonal_model, tmp_path):
    mm.save(seasonal_model, tmp_path / "model.mohsm")
    blank = pickle.loads(pickle.dumps(seasonal_model))
    for component in blank.gpr.kernel.kernels:
        set_buffer(component, "season", None)
    blank.gpr.load_state_dict(seasonal_model.gpr.state_dict())
    for restored in (
        mm.load(tmp_path / "model.mohsm"),
        seasonal_model.condition(seasonal_model.dataset),
        blank,
    ):
        assert_close(restored.forecast(30)["mean"], seasonal_model.forecast(30)["mean"], SOLVED)


@pytest.mark.parametrize("name", ["3-seasonal.mohsm", "3-seasonal.npy"])
def test_files_of_format_3_still_open(name):
    path = str(ROOT / "tests" / "formats" / name)
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    expected = pd.read_csv(ROOT / "tests" / "formats" / "3-expected.csv")
    assert "season" in set(model.components()["kind"])
    assert_close(model.forecast(5)[["mean", "sd"]].to_numpy(), expected.to_numpy(), SOLVED)
