"""Test that the command speaks of flags, once, and in the table's units and zone."""

import signal
import subprocess
import sys

import pandas as pd
import pytest
from nightly import prepare, readings

from mogptk_mohsm._cli import main
from mogptk_mohsm._cli.advice import for_the_shell


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("seasons: '1h' is short", "--seasons: '1h' is short"),
        ("quantiles must lie, as in [0.1, 0.5, 0.9]", "--quantiles must lie, as in 0.1 0.5 0.9"),
        ("the horizon must be a number", "--ahead must be a number"),
        ("max_gap needs a table", "--max-gap needs a table"),
        ("tz needs data with dates", "--tz needs data with dates"),
        ("the table's rows; pass freq='auto'", "the table's rows; pass --freq 'auto'"),
        ("no 'x=1' or 'fit()'; pass x= to choose", "no 'x=1' or 'fit()'; pass --x to choose"),
        ("Pass kinds={'a': 'meter'} if so", "Pass --kind 'a' meter if so"),
        ("It is flagged, and model.outliers() lists it.", "It is flagged."),
    ],
)
def test_advice_names_the_flag(message, expected):
    assert for_the_shell(message) == expected


@pytest.mark.slow
def test_a_fit_and_its_nights_in_a_time_zone(capsys):
    table = readings().tz_localize("Europe/Berlin") * [1, 1000]
    table.loc["2024-05-02 10:00", "a"] = 70.0
    table[:96].to_csv("history.csv")
    table[96:120].assign(b=0.0).to_csv("dead.csv")
    assert (
        main(["fit", "history.csv", "-q", "--effort", "quick", "--seasons", "1D", "-o", "."]) == 0
    )
    out, err = capsys.readouterr()
    assert err == (
        "mohsm: The model leaves out 1 of 192 training points as outliers. The table at the end "
        "lists them, and mohsm fit --no-robust keeps them.\n"
    )
    assert "2024-05-02 10:00:00+02:00" in out
    headline, by_channel = out.split("held-out points")[1].split("By channel")
    assert headline.splitlines()[1].split() == ["nMAE", "coverage"]
    errors = [float(line.split()[2]) for line in by_channel.splitlines() if " MOHSM" in line]
    assert errors[0] < 0.3 and 30 < errors[1] < 300

    night = ["update", "model.mohsm", "dead.csv", "--quantiles", "0.1"]
    assert main(night) == 0
    out, err = capsys.readouterr()
    assert "the file of flags lists it" in err and "nothing new" not in out
    assert pd.read_csv("forecast.csv")["time"][0] == "2024-05-06 00:00:00+02:00"
    assert main([*night, "--tz", "Asia/Tokyo"]) == 0
    assert "nothing new" in capsys.readouterr().out
    assert pd.read_csv("flags.csv")["time"][0] == "2024-05-02 17:00:00+09:00"
    assert pd.read_csv("forecast.csv")["time"][0] == "2024-05-06 07:00:00+09:00"


@pytest.mark.slow
def test_a_zone_for_times_without_one_gets_a_warning(folder, capsys):
    prepare(folder)
    assert main(["update", "model.mohsm", "night0.csv", "--tz", "Asia/Tokyo"]) == 0
    assert "--tz takes them to be in UTC" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="It needs POSIX signals.")
@pytest.mark.parametrize(("script", "status"), [("mohsm", 130), ("other.py", -signal.SIGINT)])
def test_ctrl_c_during_the_imports_ends_only_the_command_quietly(folder, script, status):
    # This stand-in for the first slow library lies beside the script, and so is found first.
    (folder / "mogptk.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    (folder / script).write_text("from mogptk_mohsm._cli import main")
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert result.returncode == status
    assert ("Traceback" in result.stderr) == (script != "mohsm")
