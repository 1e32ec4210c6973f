"""Hold the statements of the summary and the report against tables whose truth is known."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import fit_table

import mogptk_mohsm as mm
from mogptk_mohsm._reporting.listings import source
from mogptk_mohsm._reporting.trends import has_trend


def daily(rows=120, start="2024-07-01", tz=None):
    hours = pd.date_range(start, periods=rows, freq="h", tz=tz, name="time")
    noise = 0.1 * np.random.default_rng(0).normal(size=(rows, 2))
    cycle = np.sin(2 * np.pi * np.arange(rows) / 24)[:, None]
    return pd.DataFrame(10 + cycle + noise, hours, ["a", "b"])


def unfitted(table):
    return mm.MOHSM(mm.read_table(table), 1, 1)


def said(model):
    return " ".join(model.summary().split())


def without_b(table, rows):
    table = table.copy()
    table.iloc[rows, 1] = np.nan
    return table


UNEVEN = daily().reset_index(drop=True).assign(x=np.random.default_rng(1).uniform(1, 3, 120))
UNEVEN["x"] = UNEVEN["x"].cumsum()
MONTHS = pd.date_range("2010", periods=120, freq="MS")


@pytest.mark.parametrize(
    ("table", "statement"),
    [
        (without_b(daily(), slice(96)), "40% of the readings are missing, in 1 gap; the longest"),
        (without_b(daily(), slice(96)), "the longest takes 4 days, in b"),
        (without_b(daily(), slice(24, None)), "the longest takes 4 days, in b"),
        (without_b(daily(), np.arange(120) % 6 > 0), "every 6 hours for b Gaps none"),
        (without_b(daily(), np.arange(120) % 6 > 0), "on rolling forecasts"),
        (daily().drop(daily().index[30:35]), "in 2 gaps; the longest takes 5 hours"),
        (daily(336).between_time("9:00", "16:00"), "every hour, with regular breaks Gaps none"),
        (daily(start="2024-03-29", tz="Europe/Berlin"), "every hour Gaps none"),
        (daily(start="2024-10-25", tz="Europe/Berlin"), "every hour Gaps none"),
        (daily().set_axis(MONTHS), "sampled every month Gaps none"),
        (UNEVEN, "sampled at uneven steps Gaps none"),
        (without_b(UNEVEN, slice(50, 53)), "1.2% of the readings are missing, in 1 gap"),
        (daily().assign(b=5.0), "one constant value for b"),
    ],
)
def test_gaps_and_sampling_are_told_as_they_are(table, statement):
    assert statement in said(unfitted(table))


def test_a_late_start_leaves_the_other_channels_their_backtest():
    model = unfitted(without_b(daily(), slice(108)))
    assert (model.backtest()["points"] > 0).tolist() == [True, False]
    assert "b cannot be tested" in said(model)


def test_a_random_walk_has_no_trend_but_a_line_under_a_season_has():
    rng, times = np.random.default_rng(0), np.arange(200.0)
    assert sum(has_trend(times, rng.normal(size=200).cumsum()) for _ in range(100)) <= 3
    assert has_trend(times, 0.03 * times + rng.normal(size=200))
    assert has_trend(times, (1 + rng.normal(size=200)).cumsum())
    seasonal = 0.03 * times + np.sin(2 * np.pi * times / 40) + 0.2 * rng.normal(size=200)
    assert has_trend(times, seasonal, [40.0])


@pytest.mark.slow
def test_noise_has_no_periods_whatever_the_kernel_holds():
    noise = np.random.default_rng(0).normal(size=(400, 2))
    table = pd.DataFrame(noise, daily(400).index, ["a", "b"])
    assert "a season of" not in said(fit_table(table[["a"]], seasons=["7D"], effort="quick"))
    trained = mm.MOHSM(mm.read_table(table[:100]), 1, 2)
    trained.init_parameters("LS")
    trained.train(iters=5, verbose=False)
    assert "Periods none found" in said(trained)


@pytest.mark.slow
def test_a_short_channel_on_a_flank_of_the_season_has_no_trend_or_delay():
    text = said(fit_table(without_b(daily()[:115], slice(102)), effort="quick"))
    assert "Delays none found" in text and "Trends none found" in text


@pytest.mark.slow
def test_the_report_names_its_file_and_lists_gaps_and_outliers(tmp_path):
    table = without_b(daily(tz="Asia/Tokyo"), slice(30, 36))
    table["b"] += np.random.default_rng(2).normal(0, 3, 120)
    table.iloc[60, 0] = 99.0
    stray = table[-1:].set_axis(table.index[-1:] + pd.DateOffset(years=50))
    pd.concat([table, stray]).to_csv(tmp_path / "a&b.csv")
    model = unfitted(tmp_path / "a&b.csv").fit(effort="quick", progress=False)
    mm.save(model, tmp_path / "model")
    mm.load(tmp_path / "model").report(tmp_path / "page")
    text = " ".join(re.sub("<[^>]*>", " ", (tmp_path / "page").read_text("utf-8")).split())
    assert "The data were read from a&amp;b.csv." in text and str(tmp_path) not in text
    assert "b 2024-07-02 05:00:00+09:00 2024-07-02 12:00:00+09:00 6 6 hours" in text
    assert "2024-07-03 12:00:00+09:00 a 99 " in text
    # Neither the outlier nor the misdated row makes a gap.
    assert "2.5% of the readings are missing, in 1 gap" in text and "lack the last" not in text
    # Nor do they set a plot's range, or the correlation.
    assert np.ptp(model.plot_prediction()[1][0, 0].get_xlim()) == pytest.approx(119 / 24)
    correlation = table.drop(table.index[60]).corr().iloc[0, 1]
    assert model.plot_correlation()[1].texts[1].get_text() == f"{correlation:.2f}"
    plt.close("all")


def test_the_file_is_not_credited_with_other_readings(tmp_path):
    daily()[:96].to_csv(tmp_path / "first.csv")
    model, later = unfitted(tmp_path / "first.csv"), daily()[96:]
    assert "no record of a file" in source(unfitted(later))
    assert source(model) == "The data were read from first.csv."
    expected = "The model began with data from first.csv, but its readings have changed since."
    assert source(model.condition(later)) == expected
    assert source(model.condition(later, append=True)) == expected
    assert source(model.update(later)) == expected


def test_the_correlation_above_the_diagonal_is_that_of_the_data():
    table = without_b(daily().assign(b=lambda frame: -frame["b"]), slice(20))
    figure, ax = unfitted(table).plot_correlation()
    assert ax.texts[1].get_text() == f"{table.corr().iloc[0, 1]:.2f}"
    assert "Above the diagonal: the data's" in ax.get_xlabel()
    plt.close(figure)


@pytest.mark.long
def test_a_gliding_resonance_has_no_one_period(glide_model):
    assert "Periods no season found; the spectrum changes with time" in said(glide_model)
