"""Test `fit(seasons=)`, and that weak seasons, trends and levels stay in a forecast."""

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import SOLVED, assert_close

import mogptk_mohsm as mm
from mogptk_mohsm._models.seasons import stated_seasons

PATTERN = np.array([3.0, -2.0, 0.5, 4.0, -3.0, -1.0, -1.5])


def weekly(rows=70, seed=0, columns=("a", "b")):
    rng = np.random.default_rng(seed)
    values = {name: np.resize(PATTERN, rows) + rng.normal(0, 0.3, rows) for name in columns}
    return pd.DataFrame(values, pd.date_range("2025-01-06", periods=rows))


def fitted(model, **options):
    return model.fit(progress=False, effort="quick", **options)


def season_periods(model):
    return set(model.components().query("kind == 'season'")["period"])


def monthly_forecast(values, **options):
    table = pd.DataFrame({"y": values}, pd.date_range("2020", periods=len(values), freq="MS"))
    return mm.MOHSM(mm.read_table(table)).fit(progress=False, **options).forecast(12)


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "counts"),
    [
        (lambda dataset: mm.MOHSM(dataset, Q=1, P=1), (1, 1)),
        (lambda dataset: mm.MOHSM(dataset, Q=2, P=2), (2, 2)),
        (lambda dataset: mm.MOHSM(dataset, Q=[1, 2]), (2, [1, 2])),
        (lambda dataset: mm.MOHSM(dataset, Q=1, P=2, windows=False), (2, 1)),
        (lambda dataset: mm.HSM(dataset, Q=1, P=2), (2, 1)),
        (lambda dataset: mm.HSM_LMC(dataset, Q=1, P=1), (1, 1)),
    ],
)
def test_stated_seasons_come_on_top_of_given_counts(make, counts, tmp_path):
    model = fitted(make(mm.read_table(weekly())), seasons="7D")
    assert counts == (model.P, model.Q)
    assert season_periods(model) == {pd.Timedelta("7D")}
    ahead = model.forecast(14)["mean"]
    assert np.abs(ahead - np.resize(PATTERN, 28)).mean() < 0.3
    mm.save(model, tmp_path / "model.mohsm")
    loaded = mm.load(tmp_path / "model.mohsm")
    assert_close(loaded.forecast(14)["mean"], ahead, SOLVED)
    fitted(loaded)
    assert counts == (loaded.P, loaded.Q)
    assert not season_periods(loaded)


@pytest.mark.slow
def test_a_stated_season_needs_neither_even_times_nor_two_cycles():
    def truth(x):
        return np.exp(2.0 * np.sin(2 * np.pi * x / 10.0))

    rng = np.random.default_rng(1)
    x, ahead = np.sort(rng.uniform(0, 17, 90)), np.linspace(18, 28, 30)
    data = mogptk.Data(x, truth(x) + rng.normal(0, 0.1, len(x)))
    model = mm.MOHSM(data).fit(progress=False, seasons=10)
    assert np.abs(model.predict_frame(ahead)["mean"] - truth(ahead)).mean() < 0.2 * truth(x).std()


@pytest.mark.slow
def test_a_refit_in_the_backtest_keeps_the_stated_seasons():
    model = fitted(mm.MOHSM(mm.read_table(weekly(columns="a")), Q=1, P=1), seasons=7)
    assert model.backtest(horizon=7, refit=True)["MAE"].max() < 0.5


@pytest.mark.slow
def test_seasons_can_be_switched_off():
    assert not season_periods(fitted(mm.MOHSM(mm.read_table(weekly())), seasons=False))


def test_periods_are_read_as_users_write_them():
    months = pd.date_range("2020", periods=49, freq="MS")
    model = mm.MOHSM(mm.read_table(pd.DataFrame({"y": np.arange(49.0)}, months)))
    year = model._clock.calendar()[-1]
    for period in (12, "1Y", "year", "12M", "4Q", "12 months", pd.Timedelta(days=365.25)):
        assert stated_seasons(model, period) == pytest.approx((year,))
    assert stated_seasons(model, ["1Y", "3MS", 12]) == pytest.approx((year / 4, year))


@pytest.mark.parametrize(
    ("seasons", "message"),
    [
        ("often", "must be periods such as"),
        ("7", "must name its unit"),
        ([7, -1], "must be positive"),
        (np.nan, "must be positive"),
        ("1D", "shorter than two of the data's steps"),
        ("1Y", "longer than the training data"),
    ],
)
def test_an_impossible_season_is_refused(seasons, message):
    with pytest.raises(ValueError, match=message):
        mm.MOHSM(mm.read_table(weekly())).fit(seasons=seasons)


def test_a_constrained_kernel_takes_no_season():
    model = mm.MOHSM(mm.read_table(weekly()), Q=1, P=1)
    model.gpr.kernel[0].mean.train = False
    with pytest.raises(ValueError, match="fix the kernel's structure"):
        model.fit(seasons=7)


@pytest.mark.slow
def test_a_season_stays_in_the_forecast_in_proportion_to_its_evidence():
    pattern = np.resize(np.random.default_rng(0).normal(size=12), 48)
    noises = np.random.default_rng(1).normal(size=(3, 48))

    def kept_size(size):
        forecasts = [monthly_forecast(size * pattern + noise)["mean"] for noise in noises]
        return np.polyfit(pattern[:12], np.mean(forecasts, axis=0), 1)[0]

    weak, strong = kept_size(0.6) / 0.6, kept_size(3.0) / 3.0
    assert 0.1 < weak < strong
    assert strong > 0.85


@pytest.mark.slow
def test_a_forecast_stays_at_the_level_to_which_a_series_has_wandered():
    rng = np.random.default_rng(2)
    level = np.interp(np.arange(48), [0, 12, 24, 40, 47], [1, -2, -2, 3, 3])
    ahead = monthly_forecast(level + rng.normal(0, 0.7, 48), trend=False)
    assert ahead["mean"].mean() > 1.8  # The series' own mean is about zero.


@pytest.mark.slow
def test_noise_gets_no_season_or_trend_to_speak_of():
    table = pd.DataFrame(
        {"y": np.random.default_rng(3).normal(size=72)},
        pd.date_range("2020", periods=72, freq="MS"),
    )
    model = mm.MOHSM(mm.read_table(table)).fit(progress=False)
    assert np.abs(model.forecast(12)["mean"]).max() < 0.6
    assert "a season of" not in str(model.summary())
    assert "a season of 7 days" in str(fitted(mm.MOHSM(mm.read_table(weekly()))).summary())
