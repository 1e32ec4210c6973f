"""The tests of the command share this small hourly table, and the model of its first days."""

import functools

import numpy as np
import pandas as pd

import mogptk_mohsm as mm

HISTORY_ROWS = 96


def readings():
    """Return six days of two channels with a daily cycle."""
    hours = pd.date_range("2024-05-01", periods=144, freq="h", name="time")
    cycle = np.sin(2 * np.pi * np.arange(144) / 24)[:, None]
    noise = 0.1 * np.random.default_rng(0).standard_normal((144, 2))
    return pd.DataFrame([10, 20] + cycle * [2, 3] + noise, hours, ["a", "b"]).round(3)


def night(number):
    """Return the day of rows that follows the history by this many days."""
    start = HISTORY_ROWS + 24 * number
    return readings()[start : start + 24]


@functools.cache
def fitted_model():
    dataset = mm.read_table(readings()[:HISTORY_ROWS])
    return mm.MOHSM(dataset, 1, 1).fit(effort="quick", progress=False)


def snapshot(folder):
    """Return the content of every file and folder below this one, the hidden ones included."""
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def prepare(folder):
    """Write the model, its table and two nights into the folder."""
    mm.save(fitted_model(), folder / "model.mohsm")
    history = readings()[:HISTORY_ROWS]
    history.iloc[40:44, 0] = np.nan
    history.to_csv(folder / "history.csv")
    for number in range(2):
        night(number).to_csv(folder / f"night{number}.csv")
