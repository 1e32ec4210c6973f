import io

import numpy as np
import pandas as pd
import pytest

from mogptk_mohsm._cli import main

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


def test_fit_then_predict(table, tmp_path, capsys):
    before = (tmp_path / "data.csv").read_bytes()
    assert main(["fit", "data.csv"]) == 0
    out, err = capsys.readouterr()
    assert "MOHSM" in out and "Plain GP" in out and "trials" in err
    filled, sd = (
        pd.read_csv(f"data_mohsm/{name}.csv", float_precision="round_trip")
        for name in ("filled", "sd")
    )
    assert list(filled) == ["month", "'=1+1", "$\\x$"]
    assert filled["$\\x$"].equals(table["$\\x$"])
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
        ("fit data.csv --x day", "there is no 'day'"),
        ("fit filled.csv -o .", "is the input"),
        ("fit filled.csv", "pass --dayfirst or --no-dayfirst"),
        ("predict data.csv", "not a file from mogptk_mohsm.save"),
    ],
)
def test_errors_take_one_line(table, tmp_path, arguments, message, capsys):
    (tmp_path / "filled.csv").write_text("d,a\n01/02/2020,1\n02/02/2020,2\n")
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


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
    assert "Set aside as outliers, and left as they are in filled.csv: 1" in capsys.readouterr().out
    assert filled("--replace-outliers")[50] == pytest.approx(clean[50], abs=0.1)
    assert filled("--replace-outliers", "--no-robust")[50] == 99
    assert main(["fit", "data.csv", "--bounds", "a", "low", "none"]) == 1
    assert "the bounds of channel 'a'" in capsys.readouterr().err
