"""A nightly `update`: what it flags in real recordings, and what it costs as the nights go by.

Name parts to run only those: flags, cost. `--tune` uses other days and seeds, and only prints.
"""

import copy
import logging
import sys
import tempfile
import time
import warnings
from pathlib import Path

import field_data
import numpy as np
import pandas as pd
import recordings
from report import publish

import mogptk_mohsm as mm

FITTED_DAYS, NIGHTS = 21, 14
# Each has its table, its rows in a day, and its first day for tuning and for reporting.
RECORDINGS = {
    "traffic": (lambda: recordings.imputegap("traffic")[[0, 5, 10, 15]], 24, 30, 400),
    "demand": (recordings.demand, 48, 0, 42),
    "load": (lambda: field_data.transformer()[["HUFL", "HULL", "LUFL", "OT"]], 24, 100, 500),
    "gases": (
        lambda: field_data.gases(0, 9300)[["PT08.S1(CO)", "C6H6(GT)", "NOx(GT)", "T"]],
        24,
        20,
        120,
    ),
    "meteo": (lambda: recordings.imputegap("meteo"), 24, 10, 200),
}
# Each takes the true readings of a spell, and the channel's standard deviation.
FAULTS = {
    "Dead": lambda y, sd: 0 * y,
    "× 10": lambda y, sd: 10 * y,
    "× 0.1": lambda y, sd: 0.1 * y,
    "Stuck": lambda y, sd: 0 * y + y.dropna().iloc[0],
    "+ 3 sd": lambda y, sd: y + 3 * sd,
}
SPELLS_PER_FAULT = 4
# A day on which a recording repeats one value for so many hours has a real fault.
FLAT_HOURS = 12


def days_of(name, first_day, count):
    """Return consecutive days of a recording, each as a dated table."""
    read, rows_per_day = RECORDINGS[name][:2]
    table = read().iloc[first_day * rows_per_day :][: count * rows_per_day].astype(float)
    step = pd.Timedelta("1D") / rows_per_day
    table.index = pd.date_range("2024-01-01", periods=len(table), freq=step, name="time")
    table.columns = [f"sensor {column}" for column in table]
    return [day for _, day in table.groupby(table.index.date)]


def fitted(days):
    table = pd.concat(days)
    return mm.MOHSM(mm.read_table(table, channels=list(table))).fit(progress=False)


def flagged(model):
    return set(model.outliers()[["time", "channel"]].itertuples(index=False, name=None))


def is_clean(day):
    window = len(day) * FLAT_HOURS // 24
    return not (day.rolling(window).max() == day.rolling(window).min()).any(axis=None)


def spell_flags(model, days, fault, sds, rng):
    """Return whether each reading of a spell is flagged on the night on which it arrives.

    The spell starts at any hour of the first day, and lasts for 6 to 24 hours.
    """
    table, rows_per_day = pd.concat(days), len(days[0])
    first, length = rng.integers(rows_per_day), rng.integers(6, 25) * rows_per_day // 24
    channel = rng.choice(table.columns)
    spell = table[channel].iloc[first : first + length].dropna()
    if spell.empty:
        return []
    table.loc[spell.index, channel] = fault(spell, sds[channel])
    model, is_flagged = copy.deepcopy(model), []
    for day in days:
        if len(times := spell.index.intersection(day.index)):
            flags = flagged(model.update(table.loc[day.index]))
            is_flagged += [(moment, channel) in flags for moment in times]
    return is_flagged


def recording_flags(name, is_tuning):
    """Return for each fault, and for clean days, whether each reading was flagged."""
    first_day = RECORDINGS[name][2 if is_tuning else 3]
    days = days_of(name, first_day, FITTED_DAYS + NIGHTS + 1)
    model, sds = fitted(days[:FITTED_DAYS]), pd.concat(days[:FITTED_DAYS]).std()
    rng = np.random.default_rng([10 if is_tuning else 0, first_day])
    nights = range(FITTED_DAYS, FITTED_DAYS + NIGHTS)
    faulty_nights = {fault: rng.choice(nights, SPELLS_PER_FAULT, replace=False) for fault in FAULTS}
    results, ever_flagged = {fault: [] for fault in FAULTS}, set()
    for night in nights:
        for fault in (fault for fault in FAULTS if night in faulty_nights[fault]):
            results[fault] += spell_flags(model, days[night : night + 2], FAULTS[fault], sds, rng)
        ever_flagged |= flagged(model.update(days[night]))
    clean = pd.concat([days[night] for night in nights if is_clean(days[night])])
    return results | {"Clean": [cell in ever_flagged for cell in clean.stack().dropna().index]}


def flags(is_tuning):
    results = {name: recording_flags(name, is_tuning) for name in RECORDINGS}
    results["all"] = {
        column: np.concatenate([row[column] for row in results.values()])
        for column in (*FAULTS, "Clean")
    }
    rows = {
        name: {fault: f"{np.mean(row[fault]):.0%}" for fault in FAULTS}
        | {"Clean days": f"{np.mean(row['Clean']):.2%} of {len(row['Clean']):,}"}
        for name, row in results.items()
    }
    return pd.DataFrame(rows).T.rename_axis("Recording")


def cost(is_tuning):
    days = days_of("traffic", RECORDINGS["traffic"][2 if is_tuning else 3], FITTED_DAYS + 112)
    days = [day.iloc[:, :2] for day in days]
    nights = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.mohsm")
        mm.save(fitted(days[:FITTED_DAYS]), path)
        mm.load(path).update(days[FITTED_DAYS]).forecast("1D")  # This compiles what is needed.
        for day in days[FITTED_DAYS:]:
            began = time.process_time()
            model = mm.load(path).update(day)
            model.forecast("1D")
            mm.save(model, path)
            seconds = time.process_time() - began
            nights.append((seconds, sum(len(c.Y) for c in model.dataset), path.stat().st_size))
    rows = {}
    for first, last in ((1, 16), (17, 32), (49, 64), (97, 112)):
        seconds, readings, sizes = np.array(nights[first - 1 : last]).T
        rows[f"{first} to {last}"] = {
            "Seconds a night": f"{seconds.mean():.2f}",
            "Most readings held": f"{readings.max():,.0f}",
            "Largest file, in kB": f"{sizes.max() / 1000:.0f}",
        }
    return pd.DataFrame(rows).T.rename_axis("Nights")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    is_tuning = "--tune" in sys.argv
    named = [part for part in (flags, cost) if part.__name__ in sys.argv]
    for part in named or (flags, cost):
        if is_tuning:
            print(part(is_tuning).to_string())
        else:
            publish(part.__name__, part(is_tuning))
