"""A sensor's everyday faults, injected around a gap in the gappy channel or in a neighbour.

A case fails if some fill lies over half a range outside the truth, with a band that misses it.
`python benchmarks/faults.py` rewrites the table in the docs. With `--tune` it prints the table and
the failing cases for another seed.
"""

import itertools
import logging
import sys
import warnings
from typing import NamedTuple

import field_data
import joblib
import numpy as np
import pandas as pd
from report import publish, save_cases
from scipy.signal import lfilter

import mogptk_mohsm as mm

SEED, TUNING_SEED = 0, 10
ROWS = 168


def _wandering(rng, columns=1):
    """Return AR(1) series of unit variance, with a memory of twelve rows."""
    kept = np.exp(-1 / 12)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=(2 * ROWS, columns)), 0)[
        ROWS:
    ]


def thermometers(rng):
    return 20 + 3 * _wandering(rng) + rng.normal(0, 0.25, (ROWS, 4))


def barometers(rng):
    return 1013 + 5 * _wandering(rng) + rng.normal(0, 0.4, (ROWS, 2))


def flows(rng):
    daily = 0.4 * np.sin(2 * np.pi * np.arange(ROWS) / 24)[:, None]
    return [30, 80, 55] * np.exp(daily + 0.4 * _wandering(rng) + rng.normal(0, 0.05, (ROWS, 3)))


def parts_and_total(rng):
    parts = (50 + 5 * _wandering(rng, 2)).round(2)
    return np.column_stack([parts, parts.sum(1)])


def meters(rng):
    use = np.exp(0.5 * _wandering(rng)) * rng.gamma(2, 1, (ROWS, 2))
    return [48000, 7000] + use.cumsum(0)


def _excerpt(table, rng):
    """Return some consecutive rows of a recording, with its rare gaps interpolated."""
    values = table.interpolate(limit_direction="both").to_numpy(float)
    first = rng.integers(len(values) - ROWS)
    return values[first : first + ROWS]


MADE_UP = {f.__name__: f for f in (thermometers, barometers, flows, parts_and_total, meters)}
REAL = {
    "load": lambda rng: _excerpt(field_data.load()[["HUFL", "MUFL", "LUFL"]], rng),
    "gases": lambda rng: _excerpt(field_data.gases()[["PT08.S2(NMHC)", "C6H6(GT)", "T"]], rng),
    "wind": lambda rng: _excerpt(field_data.wind(), rng),
    "weather": lambda rng: _excerpt(field_data.weather()[["temp_max", "temp_min", "wind"]], rng),
    "shares": lambda rng: _excerpt(field_data.shares()[["^GSPC", "^IXIC", "IBM"]], rng),
}
TABLES = MADE_UP | REAL
GAPS = {"start": slice(0, 30), "inside": slice(70, 100), "end": slice(ROWS - 30, ROWS)}


# Each fault returns a channel's values as they would be read in the rows of `spell`.


def step(y, spell, rng):
    return y[spell] + rng.choice([-1, 1]) * rng.choice([1, 3, 10]) * np.ptp(y)


def unit(y, spell, rng):
    scale, offset = [(1000, 0), (0.001, 0), (1.8, 32), (1, 273.15), (3.6, 0)][rng.integers(5)]
    return scale * y[spell] + offset


def dead(y, spell, rng):
    return 0.0 * y[spell]


def stuck(y, spell, rng):
    return np.full(len(y[spell]), y[spell][0])


def wild(y, spell, rng):
    return np.full(len(y[spell]), rng.choice([10 * y.max(), y.min() - 5 * np.ptp(y), 6553.5]))


def drift(y, spell, rng):
    rate = rng.choice([-1, 1]) * rng.choice([0.05, 0.2, 1]) * np.ptp(y)
    rows = np.arange(len(y[spell]))
    # A drift that was there from the first row fades out, so that the spell has no step.
    return y[spell] + rate * (rows[::-1] if spell.start == 0 else rows)


def noisy(y, spell, rng):
    return y[spell] + rng.choice([1, 3, 10]) * np.ptp(y) * rng.normal(size=len(y[spell]))


def sign(y, spell, rng):
    return -y[spell]


FAULTS = {f.__name__: f for f in (step, unit, dead, stuck, wild, drift, noisy, sign)}
FAULTS["date"] = None


class Case(NamedTuple):
    table: str
    fault: str
    gap: str
    in_neighbour: bool
    seed: int


def all_cases(seed, tables=TABLES):
    """Return every combination. A wrong date is in a whole row, and so counts once."""
    combinations = itertools.product(tables, FAULTS, GAPS, (False, True), [seed])
    return [Case(*c) for c in combinations if c[1] != "date" or c[3]]


def _spell(case, rng):
    """Return the rows of the fault: in the gap for a neighbour, and at its edge for the channel."""
    gap = GAPS[case.gap]
    length = rng.integers(1, 4) if case.fault == "wild" else rng.integers(4, 25)
    if case.in_neighbour:
        first = rng.integers(max(gap.start - 5, 0), gap.stop - 5)
        is_lasting = case.fault != "wild" and rng.random() < 0.6
        if is_lasting:
            return slice(0, first + 5) if case.gap == "start" else slice(first, ROWS)
        return slice(first, first + length)
    if case.gap == "start" or (case.gap == "inside" and rng.random() < 0.5):
        return slice(gap.stop, gap.stop + length)
    return slice(gap.start - length, gap.start)


def spoiled(case):
    """Return the table with its fault and its gap in the column "a", and the truths in that gap.

    After a step, a drift or a change of unit or sign in "a" itself, it is unknowable on which scale
    the sensor would have read in the gap, so both count as true.
    """
    names = [case.table, case.fault, case.gap, str(case.in_neighbour)]
    rng = np.random.default_rng([case.seed, *"".join(names).encode()])
    clean, gap = TABLES[case.table](rng).round(2), GAPS[case.gap]
    times = pd.date_range("2024-03-04", periods=ROWS, freq="h").to_numpy().copy()
    values, truths = clean.copy(), [clean[:, 0]]
    if case.fault == "date":
        row = gap.stop if case.gap == "start" else gap.start - 1
        times[row] = rng.choice(np.array(["1970-01-01", "2042-03-06", "2023-03-06"], "M8[s]"))
    else:
        column = rng.integers(1, clean.shape[1]) if case.in_neighbour else 0
        spell = _spell(case, rng)
        may_go_on = case.fault in ("step", "unit", "sign", "drift")
        rows = slice(None) if may_go_on else spell
        if case.fault == "drift":
            rows = slice(0, spell.stop) if case.gap == "start" else slice(spell.start, None)
        faulty = clean[:, column].copy()
        faulty[rows] = FAULTS[case.fault](clean[:, column], rows, rng)
        values[spell, column] = faulty[spell]
        if may_go_on and not case.in_neighbour:
            truths.append(faulty)
    values[gap, 0] = np.nan
    return pd.DataFrame(values, times, list("abcd")[: values.shape[1]]), np.array(truths)


class _Messages(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.messages = []

    def emit(self, record):
        self.messages.append(record.getMessage())


def scores(case, truths, fill, sd):
    """Return whether the fills of the case's gap fail, and their error and sd in ranges."""
    span = np.ptp(truths[0])
    errors = np.abs(fill - truths[:, GAPS[case.gap]]).min(0)
    outside = np.maximum(truths.min() - fill, fill - truths.max()) / np.ptp(truths)
    return {
        "fails": bool(np.any((outside > 0.5) & (errors > 2 * sd))),
        "error": errors.mean() / span,
        "sd": sd.mean() / span,
        "coverage": np.mean(errors <= 2 * sd),
    }


def run(case, **options):
    """Return the case's `scores` under `impute`, and whether a warning was given."""
    table, truths = spoiled(case)
    handler, logger = _Messages(), logging.getLogger("mogptk_mohsm")
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            filled, sd = mm.impute(table, uncertainty=True, progress=False, n_jobs=1, **options)
    finally:
        logger.removeHandler(handler)
    fill, sd = (frame["a"].to_numpy()[GAPS[case.gap]] for frame in (filled, sd))
    # Only a report of something amiss counts, and not one of a channel's inferred kind.
    messages = [str(warning.message) for warning in caught] + handler.messages
    said = [text for text in messages if "found that" not in text and "plain number" not in text]
    return {**case._asdict(), "warned": bool(said), **scores(case, truths, fill, sd)}


def summarised(results):
    failures = results[results["fails"]]
    return pd.Series(
        {
            "Cases": str(len(results)),
            "Failures": str(len(failures)),
            "Without a warning": str(np.sum(~failures["warned"])),
            "Median error, in ranges": f"{results['error'].median():.3f}",
            "Median sd, in ranges": f"{results['sd'].median():.3f}",
            "Coverage": f"{results['coverage'].mean():.2f}",
        }
    )


def run_all(cases):
    return pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(run)(case) for case in cases))


if __name__ == "__main__":
    tuning = sys.argv[1:] == ["--tune"]
    results = run_all(all_cases(TUNING_SEED if tuning else SEED))
    save_cases("faults", results)
    table = results.groupby("fault", sort=False).apply(summarised)
    table.loc["all"] = summarised(results)
    if tuning:
        print(table.to_string(), results[results["fails"]].to_string(), sep="\n\n")
    else:
        publish("faults", table.rename_axis("Fault"))
