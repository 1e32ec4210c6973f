"""Test the `mohsm` command, from its input file to its outputs and error messages."""

import io
import os
import re

import lagged
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, hide_rows, mean_error
from scenarios import well

import mogptk_mohsm as mm
from mogptk_mohsm._cli import main

FILES = ROOT / "tests" / "tables" / "files"
X = np.arange(48)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = 0.02 * np.random.default_rng(0).standard_normal((2, 48))
    months = pd.date_range("2016-01-01", periods=48, freq="MS")
    frame = pd.DataFrame(
        {"month": months, "=1+1": np.sin(X / 2) + noise[0], "$\\x$": np.cos(X / 2) + noise[1]}
    )
    frame.loc[20:24, "=1+1"] = np.nan
    frame.to_csv("data.csv", index=False, sep=";", decimal=",")
    return frame


@pytest.mark.slow
def test_fit_then_predict(table, tmp_path, capsys):
    before = (tmp_path / "data.csv").read_bytes()
    assert main(["fit", "data.csv", "--report"]) == 0
    out, err = capsys.readouterr()
    assert "MAE lines" in out and "=1+1" in (tmp_path / "data_mohsm/report.html").read_text("utf-8")
    assert "MOHSM" in out and "Plain GP" in out and "trials" not in err
    filled, sd = (pd.read_csv(f"data_mohsm/{name}.csv") for name in ("filled", "sd"))
    assert list(filled) == ["month", "'=1+1", "$\\x$"]
    written = pd.read_csv("data_mohsm/filled.csv", dtype=str)["$\\x$"]
    assert written.map(float).equals(table["$\\x$"])
    assert filled["'=1+1"].to_numpy() == pytest.approx(np.sin(X / 2), abs=0.1)
    assert np.flatnonzero(sd["'=1+1"]).tolist() == [20, 21, 22, 23, 24]
    assert (tmp_path / "data_mohsm/plot.png").read_bytes().startswith(b"\x89PNG")

    model = "data_mohsm/model.mohsm"
    assert main(["predict", model, "--ahead", "2"]) == 0
    ahead = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert ahead["time"].tolist() == ["2020-01-01", "2020-02-01"] * 2
    assert ahead["channel"][0] == "'=1+1"
    assert ahead["mean"][:2].to_numpy() == pytest.approx(np.sin([24, 24.5]), abs=0.15)
    assert main(["predict", model, "data.csv", "--at", "2017-10-01", "-o", "one.csv"]) == 0
    assert pd.read_csv("one.csv")["mean"][0] == pytest.approx(filled["'=1+1"][21])
    assert main(["predict", model, "data.csv", "-o", "./data.csv"]) == 1
    assert (tmp_path / "data.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit missing.csv", "missing.csv: No such file"),
        ("fit data.csv -P 0", "P must be"),
        ("fit data.csv --holdout 2", "--holdout"),
        ("fit data.csv --report data.csv", "is the input"),
        ("fit data.csv --report no/page.html", "there is no folder no"),
        ("fit data.csv --x day", "there is no 'day'"),
        ("fit filled.csv -o .", "is the input"),
        ("fit filled.csv", "pass --dayfirst or --no-dayfirst"),
        ("predict data.csv", "not a model from mohsm fit"),
    ],
)
def test_errors_take_one_line(table, tmp_path, arguments, message, capsys):
    (tmp_path / "filled.csv").write_text("d,a\n01/02/2020,1\n02/02/2020,2\n")
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.slow
def test_bounds_and_outliers_from_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    x = np.arange(80.0)
    clean = np.sin(x / 4) + 0.02 * np.random.default_rng(0).normal(size=80)
    frame = pd.DataFrame({"time": x, "a": clean.copy()})
    frame.loc[5:8, "a"], frame.loc[50, "a"] = np.nan, 99.0
    frame.to_csv("data.csv", index=False)

    def filled(*flags):
        assert main(["fit", "data.csv", "-q", "--holdout", "0", *flags]) == 0
        return pd.read_csv("data_mohsm/filled.csv")["a"]

    bounded = filled("--bounds", "a", "-2", "0.5")
    assert bounded[5:9].tolist() == [0.5] * 4 and bounded[50] == 99
    assert "Outliers, which are left as they are in filled.csv: 1" in capsys.readouterr().out
    assert filled("--replace-outliers")[50] == pytest.approx(clean[50], abs=0.1)
    assert filled("--replace-outliers", "--no-robust")[50] == 99
    assert main(["fit", "data.csv", "--bounds", "a", "low", "none"]) == 1
    assert "the bounds of channel 'a'" in capsys.readouterr().err


def run(capsys, *arguments):
    assert main([str(argument) for argument in arguments]) == 0
    return capsys.readouterr()


def fit_export(name, capsys, folder, *flags):
    quick = ("-P", 1, "-Q", 1, "--holdout", 0, "-o", folder)
    return run(capsys, "fit", FILES / name, *quick, *flags)


@pytest.mark.slow
def test_inspect_says_what_fit_starts_with(tmp_path, capsys):
    said = run(capsys, "inspect", FILES / "cli_outage_offset.csv").out
    assert all(word in said for word in ("2023-03-25", "hour", "air", "rh", "site_id", "6 "))
    out, err = fit_export("cli_outage_offset.csv", capsys, tmp_path)
    assert out.startswith(said) and "6 rows are absent" in err and "--freq" in err
    assert len(pd.read_csv(tmp_path / "filled.csv")) == 54


@pytest.mark.slow
def test_absent_rows_are_added_and_all_other_text_stays(tmp_path, capsys):
    fit_export("cli_outage_offset.csv", capsys, tmp_path, "--freq", "auto")
    given, filled = (
        pd.read_csv(path, dtype=str, index_col=0).drop(columns="note")
        for path in (FILES / "cli_outage_offset.csv", tmp_path / "filled.csv")
    )
    pd.testing.assert_frame_equal(filled.loc[given.index].mask(given.isna()), given)
    added = filled.drop(given.index).sort_index()
    assert [time[-14:] for time in added.index] == [f"{h:02}:00:00+02:00" for h in range(7, 13)]
    assert added[["air", "rh"]].notna().all(axis=None)
    model = tmp_path / "model.mohsm"
    assert "2023-03-27 13:00:00+02:00" in run(capsys, "predict", model, "--ahead", 1).out
    assert "09:00:00+02:00" in run(capsys, "predict", model, "--at", "2023-03-26T09:00").out


@pytest.mark.slow
def test_the_input_file_s_format_comes_back(tmp_path, capsys):
    fit_export("cli_semicolon.csv", capsys, tmp_path, "--keep-format")
    given, filled = (
        path.read_bytes().splitlines(keepends=True)
        for path in (FILES / "cli_semicolon.csv", tmp_path / "filled.csv")
    )
    changed = [(old, new) for old, new in zip(given, filled, strict=True) if old != new]
    assert changed and all(b";;" in old or old.strip().endswith(b";") for old, _ in changed)
    assert all(b"." not in new.partition(b";")[2] for _, new in changed)
    at = run(capsys, "predict", tmp_path / "model.mohsm", "--at", "26.03.2023 09:00").out
    assert "2023-03-26 09:00" in at


@pytest.mark.slow
def test_gap_codes_are_filled(tmp_path, capsys):
    fit_export("cli_sentinel.csv", capsys, tmp_path)
    air = pd.read_csv(tmp_path / "filled.csv")["air"]
    assert air[10:13].tolist() == pytest.approx([11.5, 10.7, 10], abs=0.4)


@pytest.mark.slow
def test_compact_and_unix_times_on_the_command_line(tmp_path, capsys):
    model = tmp_path / "model.mohsm"
    fit_export("cli_compact.csv", capsys, tmp_path)
    ahead = pd.read_csv(io.StringIO(run(capsys, "predict", model, "--ahead", 25).out))
    assert set(pd.to_datetime(ahead["time"][:25]).diff()[1:]) == {pd.Timedelta("1h")}
    fit_export("cli_unix.csv", capsys, tmp_path)
    assert main(["predict", str(model), "--at", "2023-03-26T09:00"]) == 1
    assert "plain numbers" in capsys.readouterr().err
    fit_export("cli_unix.csv", capsys, tmp_path, "--unix-time", "s")
    assert "2023-03-26 09:00" in run(capsys, "predict", model, "--at", "2023-03-26T09:00").out


@pytest.mark.slow
def test_a_clear_delay_is_printed(tmp_path, capsys):
    dataset, lag = lagged.pair(203)
    pd.DataFrame({"time": dataset[0].X[:, 0], **{c.name: c.Y for c in dataset}}).to_csv(
        tmp_path / "pair.csv", index=False
    )
    out = run(capsys, "fit", tmp_path / "pair.csv", "-o", tmp_path / "out", "--holdout", 0).out
    way, size = re.search(r"echo (follows|leads) source by (\S+) \(", out).groups()
    assert float(size) * (1 if way == "follows" else -1) == pytest.approx(lag, abs=1)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_output_to_a_pipe_leaves_it_a_pipe(fitted, tmp_path, capsys):
    mm.save(fitted, model := tmp_path / "model")
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    run(capsys, "predict", model, "--at", 1, "-o", pipe)
    assert os.read(reader, 1000).startswith(b"time,channel,mean") and pipe.is_fifo()
    os.close(reader)


@pytest.mark.slow
def test_the_command_line_takes_covariates(tmp_path, capsys):
    path, out = tmp_path / "well.csv", tmp_path / "out"
    hide_rows(well(), "head", slice(340, None)).to_csv(path, index_label="day")
    assert not main(["fit", str(path), "--covariates", "rain", "-o", str(out), "-q"])
    assert np.abs(pd.read_csv(out / "filled.csv")["head"] - well()["head"].values).max() < 0.05
    ahead = ["predict", str(out / "model.mohsm"), "-o", str(out / "ahead.csv"), "--ahead"]
    assert not main([*ahead, "60"])
    assert mean_error(pd.read_csv(out / "ahead.csv"), well()["head"][340:]) < 0.012
    assert main([*ahead, "61"])
    assert "'rain' is known up to" in capsys.readouterr().err
