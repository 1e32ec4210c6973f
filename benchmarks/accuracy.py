"""`MOHSM(dataset).fit(seed=s)` against the baselines on every task, and how long it takes."""

from functools import partial

import numpy as np
import pandas as pd
from report import publish
from timing import mogptk_mohsm_that_runs, original, seconds, side_by_side

import mogptk_mohsm as mm

SCORES = {"gonu": ["MAPE", "RMSE"], "eeg": ["nMAE"], "tide": ["MAE"], "air": ["MAE"]}
NAMES = {"gonu": "GONU", "eeg": "EEG"}
BASELINES = {
    "Plain GP, Matérn 1/2": partial(mm.PlainGP, nu=0.5),
    "Plain GP, Matérn 3/2": partial(mm.PlainGP, nu=1.5),
    "Linear interpolation": mm.LinearInterpolation,
}


def distance(model):
    return mm.correlation_matrix_distance(
        model.K(model.dataset[0].X), mm.datasets.synthetic_covariance()
    )


def delay_error(model):
    return np.abs(model.delays()["delayed"] - 2.0).mean()


def accuracy():
    extra = {"CMD": distance, "delay error": delay_error}
    models = {"MOHSM": partial(mm.MOHSM, P=2, Q=1)}
    result = mm.compare(models, mm.datasets.synthetic, scores=extra)
    tables = {"synthetic": result.table([*extra, "coverage"])}
    for task, scores in SCORES.items():
        result = mm.compare({"MOHSM": mm.MOHSM, **BASELINES}, getattr(mm.datasets, task))
        tables[NAMES.get(task, task)] = result.table([*scores, "NLPD", "coverage"])
    for task, table in tables.items():
        if not table.pop("failed").str.startswith("0 ").all():
            raise RuntimeError(f"a trial failed on {task}")
    return pd.concat(
        {task: table.T for task, table in tables.items()}, names=["Task", "Score"]
    ).fillna("")


def new_splits():
    """Seeds that neither the tables above nor any tuning have used."""
    rows = {}
    for task, (score, *_) in SCORES.items():
        models = {"MOHSM": mm.MOHSM, "Plain GP": mm.PlainGP}
        trials = mm.compare(models, getattr(mm.datasets, task), range(100, 110)).trials
        means = trials.groupby("model")[score].mean(skipna=False)
        rows[NAMES.get(task, task)] = [f"{means['MOHSM'] / means['Plain GP']:.2f}"]
    return pd.DataFrame(rows, ["MOHSM over the plain GP"]).rename_axis("Error")


def fit_time():
    rows = {}
    for task, name in NAMES.items():
        dataset = getattr(mm.datasets, task)(0)
        mm.PlainGP(dataset).fit(progress=False)  # loads the compiled loops
        ours = seconds(partial(mm.MOHSM(dataset).fit, progress=False))
        model = original(dataset)
        theirs = seconds(model.init_parameters)
        theirs += 500 * side_by_side(mogptk_mohsm_that_runs(model).gpr.loss, rounds=2)[0]
        rows[name] = {
            "fit()": f"{ours:.1f} s",
            "MOGPTK's BNSE and 500 steps": f"{theirs:.0f} s",
            "Ratio": f"1/{theirs / ours:.0f}",
        }
    return pd.DataFrame(rows).T.rename_axis("Task")


if __name__ == "__main__":
    publish("accuracy", accuracy())
    publish("new splits", new_splits())
    publish("fit time", fit_time())
