"""Test peaks and dips on days of the calendar, such as the first of the month."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._stages.effects.calendar_days import PREFIX, RULES, Dates
from mogptk_mohsm._stages.effects.calendar_scan import CalendarScan

DAYS = pd.date_range("2021-01-01", "2024-12-31")
NOISE = 2.0


def days_of(frequency):
    return DAYS.isin(pd.date_range("2020-01-01", "2025-12-31", freq=frequency))


MARKED = {
    "day 15 of the month": DAYS.day == 15,
    "the last day of the month": days_of("ME"),
    "the first working day of the month": days_of("BMS"),
    "the last working day of the month": days_of("BME"),
    "the first Monday of the month": days_of("WOM-1MON"),
    "the last Friday of the month": days_of(pd.offsets.LastWeekOfMonth(weekday=4)),
    "the last day of the quarter": days_of("QE"),
    "day 25 of the month, or the Friday before": DAYS.isin(
        DAYS[DAYS.day == 25].map(pd.offsets.BDay().rollback)
    ),
    "day 15 of the month, or the Monday after": DAYS.isin(
        DAYS[DAYS.day == 15].map(pd.offsets.BDay().rollforward)
    ),
    "25 December": (DAYS.month == 12) & (DAYS.day == 25),
    "the fourth Thursday of November": days_of("WOM-4THU") & (DAYS.month == 11),
}


def usual(times, seed=0):
    noise = np.random.default_rng(seed).normal(0, NOISE, len(times))
    return np.asarray(80 + 6 * (times.day_of_week < 5) + noise)


def fitted(table, covariates=None, **options):
    dataset = mm.read_table(table, covariates=covariates)
    return mm.MOHSM(dataset).fit(progress=False, effort="quick", **options)


def assert_forecasts(model, truth):
    frame = model.forecast(len(truth))
    assert np.abs(frame["mean"].to_numpy() - truth.to_numpy().T.ravel()).max() < 6 * NOISE


@pytest.fixture(scope="module")
def scan():
    return CalendarScan(DAYS)


@pytest.mark.parametrize("name", MARKED)
def test_a_rule_marks_its_days_and_the_scan_finds_it(name, scan):
    assert (RULES[PREFIX + name](Dates.of(DAYS)) == MARKED[name]).all()
    for lift in (20, -20):
        assert scan.proposals(DAYS, usual(DAYS) + lift * MARKED[name], 1) == [PREFIX + name]


@pytest.mark.parametrize("kind", ["white", "walk", "heavy tails", "rain", "spikes"])
def test_plain_data_get_no_proposal(kind, scan):
    for seed in range(10):
        rng, count = np.random.default_rng(seed), len(DAYS)
        extra = {
            "white": 0.0,
            "walk": rng.normal(0, 5, count).cumsum(),
            "heavy tails": 5 * rng.standard_t(2.5, count),
            "rain": rng.exponential(50, count) * (rng.random(count) < 0.3),
            "spikes": 100 * (rng.random(count) < 0.01),
        }[kind]
        assert scan.proposals(DAYS, usual(DAYS, seed) + extra, 1) == []


@pytest.fixture(scope="module")
def accounts():
    """Return a table whose channels have a peak and a dip, and a model of its first year."""
    days = DAYS[:430]
    table = pd.DataFrame(
        {
            "paid": usual(days) + 50 * (days.day == 1) + 30 * (days.day == 15),
            "held": usual(days, 1) - 40 * days.is_month_end,
        },
        days,
    )
    known = table[:365].copy()
    known.loc["2021-06-01", "paid"] += 300
    return table, fitted(known)


@pytest.mark.slow
def test_peaks_and_dips_are_forecast_and_only_a_wild_one_is_an_outlier(accounts):
    table, model = accounts
    assert_forecasts(model, table[365:])
    assert list(model.outliers()["time"]) == [pd.Timestamp("2021-06-01")]
    gains = model.components().query("kind == 'marker'").set_index("driver")["gain"]
    expected = {"day 1 of": 50, "day 15 of": 30, "the last day of": -40}
    expected = {f"{PREFIX}{name} the month": gain for name, gain in expected.items()}
    assert gains.to_dict() == pytest.approx(expected, abs=3)
    assert "on day 1 of the month" in " ".join(str(model.summary()).split())


@pytest.mark.slow
def test_calendar_days_survive_saving_and_conditioning(accounts, tmp_path):
    table, model = accounts
    mm.save(model, tmp_path / "model")
    for other in (mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(other.forecast(40), model.forecast(40), rtol=SOLVED)
    for append in (False, True):
        conditioned = model.condition(table[365:400], append=append)
        assert_forecasts(conditioned, table[400:])
        assert len(conditioned.outliers()) == append


@pytest.mark.slow
def test_a_lift_that_varies_widens_the_band_of_its_days():
    days = DAYS[:600]
    lift = (days.day == 1) * np.random.default_rng(1).normal(100, 10 * NOISE, len(days))
    model = fitted(pd.DataFrame({"paid": usual(days) + lift}, days))
    frame = model.forecast(31)
    is_first = frame["time"].dt.day == 1
    assert model.outliers().empty
    assert frame.loc[is_first, "sd"].between(5 * NOISE, 20 * NOISE).all()
    assert (frame.loc[~is_first, "sd"] < 2 * NOISE).all()
    torch.manual_seed(0)
    draws = model.sample(pd.DatetimeIndex(frame["time"]), 500)
    assert np.reshape(draws, (31, -1)).std(1) == pytest.approx(frame["sd"].to_numpy(), rel=0.2)


@pytest.mark.slow
def test_an_hour_of_a_day_is_found_on_the_local_clock():
    times = pd.date_range("2023-05-20", "2023-10-03", freq="2h", tz="America/Chicago")
    load = usual(times) + 60 * ((times.day == 1) & (times.hour == 22))
    table = pd.DataFrame({"load": load}, times)
    model = fitted(table[:-48])
    assert_forecasts(model, table[-48:])
    assert model.outliers().empty


@pytest.mark.slow
def test_a_calendar_day_acts_beside_a_covariate_and_has_a_switch():
    days = DAYS[:300]
    rain = np.random.default_rng(1).exponential(10, len(days))
    level = usual(days) + lfilter([1], [1, -0.8], rain) + 50 * (days.day == 10)
    table = pd.DataFrame({"level": level, "rain": rain}, days)
    frame = fitted(table[:260], "rain").forecast(40, covariates=table[["rain"]])
    assert np.abs(frame["mean"].to_numpy() - level[260:]).max() < 6 * NOISE
    assert "marker" not in set(fitted(table, "rain", effects=False).components()["kind"])
