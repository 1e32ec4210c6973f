"""Test that wild readings are rejected and listed, and that real features are kept."""

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import (
    SOLVED,
    assert_close,
    fit_dataset,
    means,
    non_gaussian,
    observations,
    with_both_solvers,
)
from scenarios import INPUTS, smooth_pair

import mogptk_mohsm as mm
from mogptk_mohsm._stages import outliers
from mogptk_mohsm._stages.outliers.screening import _suspects_in_channel, suspects


def add_spikes(ys):
    ys[0, [15, 97]] = 50.0, -9999.0
    ys[1, [42, 150, 151]] = -6.0, 8.0, 8.0


@pytest.mark.slow
@with_both_solvers
def test_spikes_are_set_aside_listed_and_do_no_harm(inference, caplog):
    dataset = smooth_pair(add_spikes)
    model, clean = fit_dataset(dataset, inference), fit_dataset(smooth_pair(), inference)
    assert "set aside 5 of 382" in caplog.text
    table = model.outliers()
    assert list(table) == ["time", "channel", "value", "expected", "score", "reason"]
    assert table["time"].tolist() == [15, 97, 42, 150, 151]
    assert table["value"].tolist() == [50, -9999, -6, 8, 8]
    assert table["expected"][0] == pytest.approx(smooth_pair()[0].Y[15], abs=0.2)
    assert (np.sign(table["score"]) == np.sign(table["value"])).all()
    assert model.error() < 1.1 * clean.error()
    assert dataset[0].Y[15] == 50 and dataset[0].mask[15]
    assert mm.evaluate(model)["MAE"].item() == pytest.approx(model.error())
    axes = model.plot_prediction()[1]
    marks = [line for line in axes[1, 0].lines if line.get_label() == "Outliers"]
    assert marks[0].get_xdata().tolist() == [42, 150, 151]


@pytest.mark.slow
def test_spikes_can_be_kept_also_by_a_second_fit():
    model = fit_dataset(smooth_pair(add_spikes)).fit(progress=False, robust=False)
    assert model.outliers().empty
    assert_close(means(model), means(fit_dataset(smooth_pair(add_spikes), robust=False)), SOLVED)


def step(ys):
    ys[:, 100:] += 8.0


def storm(ys):
    ys[:, 90:115] += 2.0 * np.random.default_rng(1).normal(size=(2, 25))


def shared_peaks(ys):
    ys += 0.3 * np.random.default_rng(1).normal(size=200)
    ys[:, [30, 160]] += 7.0


@pytest.mark.slow
@pytest.mark.parametrize("change", [None, step, storm, shared_peaks])
def test_real_events_are_no_outliers(change):
    assert fit_dataset(smooth_pair(change)).outliers().empty


def test_a_suspect_that_stays_an_outlier_explains_no_other():
    covariance = 0.9 + 0.1 * np.eye(3)
    is_impossible = np.zeros(3, bool)

    def explained(*errors):
        return outliers._explain_each_other(np.array(errors), covariance, is_impossible).tolist()

    assert explained(50.0, 50.0, 50.0) == [True, True, True]
    assert explained(50.0, 50.0, -900.0) == [True, True, False]
    # The first would account for the second, but is itself far too large.
    assert explained(900.0, 400.0, -5000.0) == [False, False, False]


@pytest.mark.slow
def test_negative_spikes_in_one_row_do_not_blow_up_a_logarithm():
    rng = np.random.default_rng(0)
    log_level = 2.0 * np.sin(np.arange(240) / 25.0) + 0.1 * rng.normal(size=240).cumsum()
    truth = pd.DataFrame(np.exp(log_level[:, None] + 0.02 * rng.normal(size=(240, 2))))
    table = truth.copy().rename_axis("time")
    table.loc[40] *= -5.0
    table.loc[42:50, 0] = np.nan
    model = mm.MOHSM(mm.read_table(table)).fit(progress=False)
    assert "logarithm" in str(model.summary())
    assert model.outliers()["time"].tolist() == [40, 40]
    filled = model.predict_frame({"0": np.arange(42.0, 51.0)})["mean"]
    assert filled.to_numpy() == pytest.approx(truth.loc[42:50, 0].to_numpy(), rel=0.15)


@pytest.mark.slow
def test_new_observations_are_screened_for_outliers_afresh(caplog):
    model = fit_dataset(smooth_pair())
    assert len(model.condition(smooth_pair(add_spikes)).outliers()) == 5
    assert "condition() set aside 5" in caplog.text
    assert fit_dataset(smooth_pair(add_spikes)).condition(smooth_pair()).outliers().empty
    assert model.outliers().empty


@pytest.mark.slow
def test_impute_overwrites_outliers_only_when_asked():
    frame = pd.DataFrame(
        {
            "time": INPUTS,
            **{
                channel.name: np.where(channel.mask, channel.Y, np.nan)
                for channel in smooth_pair(add_spikes)
            },
        }
    )
    frame = frame.sample(frac=1, random_state=0)
    options = {"progress": False, "na_values": False}  # so -9999 is a reading
    pd.testing.assert_frame_equal(mm.impute(frame, **options).mask(frame.isna()), frame)
    replaced = mm.impute(frame, replace_outliers=True, **options)
    changed = (replaced.mask(frame.isna()) - frame).abs().gt(0)
    assert changed.sum().tolist() == [0, 2, 3]
    assert replaced.loc[97, "a"] == pytest.approx(smooth_pair()[0].Y[97], abs=0.2)


def test_a_peak_that_comes_back_every_night_is_no_outlier():
    y = np.random.default_rng(20).normal(size=24 * 20) + 30.0 * (np.arange(24 * 20) % 24 == 3)
    y[203] += 40.0
    model = mm.MOHSM(mogptk.Data(np.arange(len(y), dtype=float), y)).fit(progress=False)
    assert model.outliers()["time"].tolist() == [203]
    assert model.forecast(24)["mean"][[2, 3, 4]].tolist() == pytest.approx([0, 30, 0], abs=1.5)


@pytest.mark.slow
def test_ctrl_c_after_the_search_keeps_the_fit_and_every_point(monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(outliers, "are_outliers", interrupt)
    model = fit_dataset(non_gaussian())
    assert "interrupted" in caplog.text
    assert len(model.gpr.X) == 589 and model.outliers().empty
    assert mm.evaluate(model)["MAPE"].item() < 10


def test_the_ends_of_a_trend_are_not_suspect_unless_they_leave_it():
    trend = np.arange(60.0) + 0.01 * np.random.default_rng(20).normal(size=60)
    assert not suspects(observations(trend)).any()
    trend[-1] += 15
    assert np.flatnonzero(suspects(observations(trend))).tolist() == [59]


def test_the_crests_of_a_burst_are_no_pulses():
    rng, row = np.random.default_rng(0), np.arange(1000.0)
    y = rng.normal(size=1000) + 200 * np.exp(-(((row - 400) / 25) ** 2)) * np.sin(1.1 * row)
    y[800:804] += 200
    is_suspect = _suspects_in_channel(row[:, None], y, np.zeros(1000))
    assert np.flatnonzero(is_suspect).tolist() == [800, 801, 802, 803]
