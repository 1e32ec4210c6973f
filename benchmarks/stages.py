"""What each stage of `fit()` is worth: the benchmarks' tasks with one stage left out at a time.

The table judges the defaults, so it uses tuning seeds and no recording that is set aside.
"""

import copy
import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import adaptation
import changing_data
import faults
import field_data
import generated
import joblib
import numpy as np
import pandas as pd
import recordings
import totals
import wells
from report import publish, save_cases
from scipy.signal import lfilter
from scipy.stats import gmean

import mogptk_mohsm as mm
from mogptk_mohsm._stages import (
    STAGES,
    Calibration,
    ChangingSpectrum,
    Events,
    Regimes,
    UserTransforms,
    Volatility,
)

SEED = 10
# These stages keep their results in the solver, so only a new fit can do without them.
IN_THE_SOLVER = (Volatility, Events, ChangingSpectrum, Regimes)
# A two-sigma band misses this share of a Gaussian.
MISS_RATE = 0.0455


class Task(NamedTuple):
    table: pd.DataFrame  # what the fit sees
    score: Callable[[mm.MOHSM], dict[str, float]]


def _gap_scores(truth, hidden, period, model):
    """Return the median's MAE and the band's interval score (Gneiting and Raftery 2007)."""
    columns = [name for name in truth if hidden[name].any()]
    predicted = model.predict_frame({name: truth.index[hidden[name]] for name in columns})
    values = np.concatenate([truth[name][hidden[name]] for name in columns])
    if period:  # An angle counts on the turn nearest to its prediction.
        values = values + period * np.round((predicted["median"] - values) / period)
    spread = predicted["channel"].map(truth.std())
    miss = np.maximum(predicted["lower"] - values, values - predicted["upper"]).clip(0)
    interval_score = predicted["upper"] - predicted["lower"] + 2 / MISS_RATE * miss
    return {
        "error": np.mean(np.abs(predicted["median"] - values) / spread),
        "interval score": np.mean(interval_score / spread),
    }


def gap_task(truth, hidden, readings=None, period=None):
    """Return the task of filling the hidden cells. The other `readings` may be spoiled."""
    truth = pd.DataFrame(truth).rename(columns=str)
    hidden = truth.notna() & np.asarray(hidden)
    table = truth if readings is None else pd.DataFrame(readings, truth.index, truth.columns)
    return Task(table.mask(hidden), partial(_gap_scores, truth, hidden, period))


def with_outages(truth, **options):
    return gap_task(truth, recordings.hidden_cells(truth.shape, "outages", SEED), **options)


def four_kinds_of_gap():
    for name in recordings.TUNED_ON:
        for kind in recordings.KINDS:
            yield gap_task(*recordings.case(name, kind, SEED))


def flipping_pair(rows=900):
    """Return two noisy copies of an AR(1) series, of which the second changes its sign midway."""
    rng = np.random.default_rng(SEED)
    source = lfilter([0.6], [1, -0.8], rng.normal(size=rows))
    sign = np.where(np.arange(rows) < 0.4 * rows, 1.0, -1.0)
    return np.column_stack([source, sign * source]) + 0.1 * rng.normal(size=(rows, 2))


def special_tasks():
    """Yield the other benchmarks' tasks, each of which calls for some stage."""
    for table in field_data.TABLES.values():
        truth = table().to_numpy(float)
        yield with_outages(truth, readings=adaptation.with_spikes(truth, SEED))
    for series in totals.SERIES.values():
        yield with_outages(series(SEED))
    for name in wells.WELLS:
        truth = wells.well(name)[0].dropna()[-1500:]
        in_last_year = np.arange(len(truth)) >= len(truth) - 365
        yield gap_task(truth, np.outer(in_last_year, truth.columns == "head"))
    strain = changing_data.strain().loc[-350:150]
    for detector in strain:
        in_merger = (strain.index >= -30) & (strain.index <= 15)
        yield gap_task(strain, np.outer(in_merger, strain.columns == detector))
    yield with_outages(changing_data.forest().loc["1998-06"])
    yield with_outages(field_data.wind(column="WD").add_suffix(" direction"), period=360)
    yield with_outages(faults.parts_and_total(np.random.default_rng(SEED)))
    yield with_outages(pd.DataFrame(faults.meters(np.random.default_rng(SEED))).add_suffix(" kWh"))
    for dataset in (generated.stormy_walk(SEED)[0], generated.generate("switching", SEED)):
        values, seen = (np.column_stack([vars(c)[f] for c in dataset]) for f in ("Y", "mask"))
        yield gap_task(values, ~seen)
    thermometers = faults.thermometers(np.random.default_rng(SEED))
    yield gap_task(thermometers, np.outer(np.arange(faults.ROWS) != 50, [True] + [False] * 3))
    yield with_outages(flipping_pair())


def _fault_scores(case, times, truths, model):
    predicted = model.predict_frame({"a": times[faults.GAPS[case.gap]]})
    return faults.scores(case, truths, predicted["mean"].to_numpy(), predicted["sd"].to_numpy())


def injected_faults():
    for case in faults.all_cases(SEED)[::4]:
        table, truths = faults.spoiled(case)
        yield Task(table, partial(_fault_scores, case, table.index, truths))


def fit(task, stages):
    with mock.patch("mogptk_mohsm._models.fitting.STAGES", stages):
        return mm.MOHSM(mm.read_table(task.table)).fit(progress=False)


def without(stage, model, task):
    """Return the model without a stage. It is fitted again unless the stage only predicts."""
    if stage.signature() or len(stage.rejected) or stage.roles or type(stage) in IN_THE_SOLVER:
        return fit(task, tuple(kind for kind in STAGES if kind is not type(stage)))
    reduced = copy.deepcopy(model)
    if type(stage) is Calibration:
        reduced.gpr.calibration = None
    reduced._pipeline = model._pipeline.without(type(stage))
    return reduced


def run(benchmark, number, task):
    """Return a row of scores for the whole pipeline, and one for each stage left out of it."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    model = fit(task, STAGES)
    scores = dict.fromkeys(["all", *(kind.__name__ for kind in STAGES)], task.score(model))
    for stage in model._pipeline.stages:
        scores[type(stage).__name__] = task.score(without(stage, model, task))
    labels = {"benchmark": benchmark, "task": number}
    return [labels | {"left out": name} | values for name, values in scores.items()]


def ratios(results, name):
    """Return the scores without a stage over those with it, in the tasks that it changes."""
    whole, reduced = (results.loc[key, ["error", "interval score"]] for key in ("all", name))
    ratio = reduced / whole
    changed = ratio[(np.abs(ratio - 1) > 1e-6).any(axis=1)]
    if changed.empty:
        return ""
    error, interval_score = (f"{r:.2f}" if r < 100 else "over 100" for r in gmean(changed))
    return f"{error} / {interval_score} in {len(changed)}"


def summarised(results):
    by_benchmark = {
        name: rows.set_index(["left out", "task"]).sort_index()
        for name, rows in results.groupby("benchmark", sort=False)
    }
    fault_results = by_benchmark.pop("Faults")
    names = [kind.__name__ for kind in STAGES if kind is not UserTransforms]
    table = pd.DataFrame(
        {
            f"{benchmark} ({len(rows.loc['all'])})": {name: ratios(rows, name) for name in names}
            for benchmark, rows in by_benchmark.items()
        },
        ["all", *names],
    )
    by_stage, count = fault_results.groupby("left out"), len(fault_results.loc["all"])
    table[f"Faults ({count}): failures"] = by_stage["fails"].sum().astype(str)
    errors = by_stage["error"].agg(gmean)
    table["Faults: error"] = (errors / errors["all"]).map("{:.2f}".format)
    return table.fillna("").rename(index={"all": "None"}).rename_axis("Left out")


BENCHMARKS = {"Gaps": four_kinds_of_gap, "Special tasks": special_tasks, "Faults": injected_faults}

if __name__ == "__main__":
    rows = joblib.Parallel(-1)(
        joblib.delayed(run)(benchmark, number, task)
        for benchmark, tasks in BENCHMARKS.items()
        for number, task in enumerate(tasks())
    )
    results = pd.DataFrame([row for task_rows in rows for row in task_rows])
    save_cases("stages", results)
    publish("stages", summarised(results))
