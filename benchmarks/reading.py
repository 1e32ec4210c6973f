"""Reading a million rows, beside pandas."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from report import publish
from timing import side_by_side

import mogptk_mohsm as mm

ROWS = 1_000_000
# The options that write each kind of file, and those that pandas needs to read it.
KINDS = {
    "Commas, ISO dates": ({}, {}),
    "Semicolons, decimal commas, day first": (
        {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"},
        {"sep": ";", "decimal": ",", "dayfirst": True},
    ),
}


def timed(frame, path, writing, reading):
    frame.to_csv(path, **writing)
    ours, theirs = side_by_side(
        lambda: mm.read_table(path),
        lambda: pd.read_csv(path, parse_dates=["time"], **reading),
        rounds=3,
        repeats=1,
    )
    return {
        "read_table": f"{ours:.1f} s",
        "pandas.read_csv": f"{theirs:.1f} s",
        "Ratio": f"{ours / theirs:.1f}×",
    }


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", periods=ROWS, freq="min", name="time")
    frame = pd.DataFrame(rng.normal(size=(ROWS, 4)).cumsum(0).round(3), times, list("abcd"))
    frame = frame.mask(rng.random(frame.shape) < 0.02)
    with tempfile.TemporaryDirectory() as folder:
        rows = {
            n: timed(frame, Path(folder) / "table.csv", *settings) for n, settings in KINDS.items()
        }
    publish("reading", pd.DataFrame(rows).T.rename_axis("File"))
