"""Four kinds of gap: `fit()` against the best of four simple methods, on 21 recordings.

`python benchmarks/gaps.py` rewrites the tables in the docs. With `--tune` it prints them for other
seeds and leaves out the recordings that are set aside: judge a change to the defaults by that.
"""

import logging
import sys

import joblib
import numpy as np
import pandas as pd
import recordings
import regressions
import rivals
from report import DOCS, publish
from scipy.stats import gmean

SEEDS, TUNING_SEEDS = (0, 1, 2), (10, 11)
RIVALS = {
    "Lines": rivals.lines,
    "Ridge": regressions.ridge,
    "Trees": regressions.boosted,
    "Factor model": rivals.factor_model,
}
FAR_BEHIND = 1.15
# The rivals take as long as the fits, and do not change with them. Delete the folder if they do.
kept = joblib.Memory(DOCS.parent / "output" / "rivals", verbose=0).cache


def scores(method, truth, hidden):
    """The MAE in each column's standard deviations, and the share inside the two-sigma band."""
    filled, scored = method(np.where(hidden, np.nan, truth)), hidden & ~np.isnan(truth)
    error = (np.abs(filled.mean - truth) / np.nanstd(truth, axis=0))[scored].mean()
    if filled.lower is None:
        return error, np.nan
    return error, ((filled.lower <= truth) & (truth <= filled.upper))[scored].mean()


def rival_errors(truth, hidden):
    return {name: scores(method, truth, hidden)[0] for name, method in RIVALS.items()}


def run(name, kind, seed):
    logging.disable(logging.WARNING)
    truth, hidden = recordings.case(name, kind, seed)
    theirs, (error, coverage) = (
        kept(rival_errors)(truth, hidden),
        scores(rivals.mohsm, truth, hidden),
    )
    group = "Set aside" if name in recordings.SET_ASIDE else "Tuned on"
    where = {"Group": group, "Recording": name, "kind": kind}
    return (
        where
        | theirs
        | {"MOHSM": error, "coverage": coverage, "ratio": error / min(theirs.values())}
    )


def summary(cases):
    return pd.Series(
        {
            **{name: f"{gmean(cases['MOHSM'] / cases[name]):.2f}" for name in RIVALS},
            "The best of them": f"{gmean(cases['ratio']):.2f}",
            "Over 15% behind it": f"{(cases['ratio'] > FAR_BEHIND).sum()} of {len(cases)}",
            "Worst case": f"{cases['ratio'].max():.2f}",
            "Coverage": f"{cases['coverage'].mean():.2f}",
        }
    )


def tables(cases):
    by_kind = cases.pivot_table("ratio", ["Group", "Recording"], "kind", gmean, sort=False)
    return {
        "gap groups": cases.groupby("Group").apply(summary),
        "gap recordings": by_kind.map("{:.2f}".format),
    }


if __name__ == "__main__":
    tuning = sys.argv[1:] == ["--tune"]
    names = recordings.TUNED_ON if tuning else recordings.SET_ASIDE | recordings.TUNED_ON
    results = joblib.Parallel(-1)(
        joblib.delayed(run)(name, kind, seed)
        for name in names
        for kind in recordings.KINDS
        for seed in (TUNING_SEEDS if tuning else SEEDS)
    )
    for block, table in tables(pd.DataFrame(results)).items():
        print(table.to_string()) if tuning else publish("gaps.md", block, table)
