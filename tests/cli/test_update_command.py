"""Test `mohsm update` as a nightly job runs it."""

import io
import logging
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from nightly import HISTORY_ROWS, fitted_model, night, prepare, readings, snapshot
from scenarios import well

import mogptk_mohsm as mm
from mogptk_mohsm._cli import locking, main
from mogptk_mohsm._models.model import Model

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prepare(tmp_path)
    return tmp_path


def update(*arguments):
    return main(["update", "model.mohsm", *arguments])


def forecast_times(path="forecast.csv"):
    return pd.read_csv(path)["time"].unique().tolist()


def before_each_update(monkeypatch, action):
    original = Model.update

    def patched(model, rows):
        action()
        return original(model, rows)

    monkeypatch.setattr(Model, "update", patched)


def test_two_nights_give_what_the_library_gives(capsys):
    expected = mm.load("model.mohsm")
    for number in range(2):
        assert update(f"night{number}.csv") == 0
        expected.update(night(number))
    assert "Read 48 readings, and flagged none." in capsys.readouterr().out
    written = pd.read_csv("forecast.csv", parse_dates=["time"])
    assert written["time"].min() == pd.Timestamp("2024-05-07") and len(written) == 2 * 24
    means = expected.forecast(24)["mean"].to_numpy()
    saved = mm.load("model.mohsm").forecast(24)
    assert saved["mean"].to_numpy() == pytest.approx(means, rel=1e-6)
    # The readings have three decimals, and the forecast has one more.
    assert written["mean"].to_numpy() == pytest.approx(means.round(4), rel=1e-12)
    assert list(pd.read_csv("flags.csv")) == list(expected.outliers())


def test_a_wild_reading_is_written_to_the_flags(capsys):
    rows = night(0)
    rows.loc["2024-05-05 10:00", "b"] = 70.0
    rows.to_csv("wild.csv")
    assert update("wild.csv") == 0
    flags = pd.read_csv("flags.csv")[["time", "channel", "value"]]
    assert flags.to_numpy().tolist() == [["2024-05-05 10:00:00", "b", 70.0]]
    assert "flagged 1 of b" in capsys.readouterr().out


def test_what_the_update_logs_reaches_standard_error(monkeypatch, capsys):
    before_each_update(monkeypatch, lambda: logging.getLogger("mogptk_mohsm").warning("a rose"))
    assert update("night0.csv") == 0
    assert capsys.readouterr().err == "mohsm: a rose\n"


def test_an_empty_night_keeps_the_model_and_repeats_the_results(folder, capsys):
    (folder / "empty.csv").touch()
    assert update("empty.csv") == 0
    assert forecast_times()[0] == "2024-05-05 00:00:00"
    assert update("night0.csv") == 0
    before, forecast = snapshot(folder), pd.read_csv("forecast.csv")
    assert update("empty.csv") == 0
    assert "holds no readings" in capsys.readouterr().out
    assert snapshot(folder)["model.mohsm"] == before["model.mohsm"]
    pd.testing.assert_frame_equal(pd.read_csv("forecast.csv"), forecast)


def test_the_horizon_and_the_folder_can_be_chosen():
    assert update("night0.csv", "--ahead", "3", "-o", "out/today") == 0
    assert len(forecast_times("out/today/forecast.csv")) == 3
    assert update("night1.csv", "--ahead", "2D") == 0
    assert len(forecast_times()) == 48


def test_models_in_one_folder_keep_their_results_apart(folder):
    mm.save(fitted_model(), "river.mohsm")
    assert main(["update", "river.mohsm", "night0.csv"]) == 0
    assert {"river_flags.csv", "river_forecast.csv"} <= set(snapshot(folder))
    assert not (folder / "forecast.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.csv", "missing.csv: No such file"),
        ("night0.csv --ahead 0", "at least 1"),
        ("night0.csv --ahead soon -o new/folder", "'soon'"),
        ("flags.csv", "is the input"),
        ("night0.csv -o history.csv/out", "cannot write history.csv/out"),
    ],
)
def test_an_error_changes_nothing(folder, arguments, message, capsys):
    (folder / "flags.csv").write_text("earlier")
    before = snapshot(folder)
    assert update(*arguments.split()) == 1
    assert message in capsys.readouterr().err
    assert snapshot(folder) == before


def test_the_default_forecast_ends_where_the_covariates_do(covariate_model, folder, capsys):
    mm.save(covariate_model, "model.mohsm")
    rows = well()[340:350].rename_axis(covariate_model.dataset[0].X_labels[0])
    rows.assign(head=rows["head"][:5]).to_csv("first.csv")
    assert update("first.csv") == 0
    assert pd.to_datetime(forecast_times()).tolist() == rows.index[5:].tolist()
    rows[5:].to_csv("second.csv")
    assert update("second.csv") == 0
    assert "needs future values of 'rain'" in capsys.readouterr().err
    assert not (folder / "forecast.csv").exists()
    assert len(mm.load("model.mohsm").dataset[0].Y) == 350


def test_results_are_in_the_zone_of_the_table():
    rows = readings().tz_localize("Europe/Paris")
    rows[48:72].to_csv("zoned.csv")
    mm.save(mm.MOHSM(mm.read_table(rows[:48]), 1, 1), "model.mohsm")
    assert update("zoned.csv") == 0
    assert forecast_times()[0] == "2024-05-04 00:00:00+02:00"


def test_a_channel_that_sent_nothing_is_named(capsys):
    night(0)[["b"]].to_csv("partial.csv")
    assert update("partial.csv") == 0
    assert "Read 24 readings, and flagged none. There were none of a." in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="needs file locks")
def test_a_second_run_waits_for_the_first_and_both_nights_are_kept(monkeypatch):
    first_has_loaded, second_waits = threading.Event(), threading.Event()
    monkeypatch.setattr(locking, "say", lambda _: second_waits.set())
    before_each_update(monkeypatch, lambda: (first_has_loaded.set(), second_waits.wait(60)))
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(update, "night0.csv")
        assert first_has_loaded.wait(60)
        assert update("night1.csv") == 0
    assert first.result() == 0 and second_waits.is_set()
    assert len(mm.load("model.mohsm").dataset[0].Y) == HISTORY_ROWS + 48


def test_a_model_that_another_program_replaced_is_not_overwritten(folder, monkeypatch, capsys):
    other = fitted_model().condition(night(1))
    before_each_update(monkeypatch, lambda: mm.save(other, "model.mohsm"))
    names = set(snapshot(folder))
    assert update("night0.csv") == 1
    assert "another program changed model.mohsm" in capsys.readouterr().err
    assert len(mm.load("model.mohsm").dataset[0].Y) == 24 and set(snapshot(folder)) == names


def test_the_model_is_replaced_last(folder, monkeypatch):
    replaced, original = [], os.replace
    monkeypatch.setattr(os, "replace", lambda a, b: (replaced.append(b.name), original(a, b)))
    assert update("night0.csv") == 0
    assert replaced[-3:] == ["flags.csv", "forecast.csv", "model.mohsm"]


def test_predict_says_when_a_file_replaces_the_history(capsys):
    assert main(["predict", "model.mohsm", "--ahead", "1D"]) == 0
    out, err = capsys.readouterr()
    assert err == "" and len(pd.read_csv(io.StringIO(out))) == 48
    assert main(["predict", "model.mohsm", "night0.csv", "--ahead", "2"]) == 0
    out, err = capsys.readouterr()
    assert all(part in err for part in ("replaces the model's history", "48", "192", "update"))
    assert np.isfinite(pd.read_csv(io.StringIO(out))["mean"]).all()


@pytest.mark.parametrize("command", ["predict model.mohsm", "update model.mohsm night0.csv"])
def test_quantiles_and_zone_shape_the_forecast(command, capsys):
    flags = ["--ahead", "2", "--quantiles", "0.1", "0.9", "--tz", "Asia/Tokyo"]
    assert main([*command.split(), *flags]) == 0
    is_update = command.startswith("update")
    written = pd.read_csv("forecast.csv" if is_update else io.StringIO(capsys.readouterr().out))
    assert written["time"][0] == f"2024-05-0{6 if is_update else 5} 09:00:00+09:00"
    expected = mm.load("model.mohsm").forecast(2, quantiles=[0.1, 0.9])
    for column in ("q0.1", "q0.9"):
        assert written[column].to_numpy() == pytest.approx(expected[column], rel=1e-5)


def test_seasons_are_passed_on_only_when_given(monkeypatch):
    calls = []

    def fit(model, **options):
        calls.append(options.get("seasons", "absent"))
        raise ValueError("this is far enough")

    monkeypatch.setattr(mm.MOHSM, "fit", fit)
    for flags in ("", "--seasons 1D 7D", "--seasons 12 2.5"):
        assert main(f"fit history.csv {flags}".split()) == 1
    assert calls == ["absent", ["1D", "7D"], [12, 2.5]]
