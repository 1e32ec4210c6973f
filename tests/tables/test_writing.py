"""Written numbers have the digits of their column, and written text is never a formula."""

import io

import numpy as np
import pandas as pd
import pytest

import mogptk_mohsm as mm
from mogptk_mohsm._tables.options import Options
from mogptk_mohsm._tables.reading import parse_table
from mogptk_mohsm._tables.results.digits import rounded_flags, rounded_like, rounded_predictions
from mogptk_mohsm._tables.results.formulas import escape_formula
from mogptk_mohsm._tables.results.writing import as_file

STEPS = np.arange(100, 400, 7)


@pytest.mark.parametrize(
    "text",
    ["-A1+B1", "+A1", " -a1", "-R1C1", "-1+2", "-1e3/A1", "+2/3", "-price/count", "--A1", "＝A1"]
    + ["-A1*2", "\t=1", "-$A$1", "-A:A", "-Sheet2.A1", "+1-A1", "-5%+B2"],
)
def test_a_formula_is_marked_as_text(text):
    assert escape_formula(text) == f"'{text}"


@pytest.mark.parametrize(
    "text",
    ["-5", "+1.5e-3", "-1,5", "-5%", "-$5", "-inf", "-", "---", "-ok", "- see above", "+ve"]
    + ["-5 m/s", "-20°C", "+2 days", "A1+B1", "a-b", "+/-"],
)
def test_numbers_and_harmless_text_stay(text):
    assert escape_formula(text) == text


@pytest.mark.parametrize(
    ("readings", "estimate", "expected"),
    [
        (STEPS, 234.56789, 234.6),
        (STEPS * 100, 23456.789, 23456.8),
        (STEPS / 100, 2.3456789, 2.346),
        (STEPS * 0.1, 23.456789, 23.46),
        ((STEPS / 10).astype(np.float32), 23.456789, 23.46),
        (np.append(STEPS / 10, 23.333333333333332), 23.456789, 23.46),
        ([0, 1, 0, 0], 0.03456, 0.03),
        ([float(f"{step}e-14") for step in STEPS], 2.3456789e-12, 2.346e-12),
        ([float(f"{step}e20") for step in STEPS], 2.3456789e22, 2.346e22),
        (1e9 + STEPS / 1000, 1000000000.2345678, 1000000000.2346),
        (1e15 + STEPS, 1e15 + 234.5, 1e15 + 234.5),
        ([0, 0], 1.23456789e-7, 1.23457e-7),
    ],
)
def test_an_estimate_has_a_digit_or_two_more_than_the_readings(readings, estimate, expected):
    assert rounded_like(np.array(readings, float), np.array([estimate])).tolist() == [expected]


def test_a_column_of_many_decades_keeps_its_significant_digits():
    readings = np.array([float(f"{value:.2e}") for value in np.geomspace(1e-9, 1e3, 500)])
    estimates = np.array([2.3456789e-9, 234.56789])
    assert rounded_like(readings, estimates).tolist() == [2.346e-9, 234.6]


def test_fills_and_deviations_are_rounded_and_readings_are_not(tmp_path):
    (tmp_path / "t.csv").write_text("time;a\n1;10,25\n2;\n3;14,75\n")
    table = parse_table(tmp_path / "t.csv", Options())
    is_gap = {"a": np.array([False, True, False])}
    filled = as_file(table, {"a": np.array([10.25, 12.345678, 14.75])}, is_gap, False)
    assert filled == b"time,a\n1,10.25\n2,12.346\n3,14.75\n"
    sd = {"a": np.array([0, 1.2345e-5, 0.98765])}
    written = as_file(table, sd, {"a": np.ones(3, bool)}, False, are_spreads=True)
    assert pd.read_csv(io.BytesIO(written))["a"].tolist() == [0, 1.2e-5, 0.988]


def test_predictions_and_flags_follow_their_own_channel():
    dataset = mm.read_table(pd.DataFrame({"time": STEPS, "a": STEPS**2, "b": STEPS / 100}))
    frame = pd.DataFrame({"time": 1 / 3, "channel": ["a", "b"], "mean": 2.345678, "sd": [5, 1e-4]})
    rounded = rounded_predictions(frame, dataset)
    assert rounded["mean"].tolist() == [2.3, 2.34568] and (rounded["time"] == 1 / 3).all()
    flags = frame.assign(value=9.87654, expected=2.345678, score=5.4321)
    rounded = rounded_flags(flags, dataset)[["value", "expected", "score"]]
    assert rounded.to_numpy().tolist() == [[9.87654, 2.3, 5.43], [9.87654, 2.346, 5.43]]
