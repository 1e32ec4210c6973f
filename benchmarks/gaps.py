"""Four kinds of gap: `fit()` against the best of four simple methods, on 21 recordings.

`python benchmarks/gaps.py` rewrites the tables in the docs. With `--tune` it prints them for other
seeds and leaves out the recordings that are set aside: judge a change to the defaults by that.
"""

import logging
import sys
import warnings

import checks
import joblib
import numpy as np
import pandas as pd
import recordings
import regressions
import rivals
from report import DOCS, publish
from scipy.stats import gmean, norm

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


def rival_scores(truth, hidden):
    """Each rival's errors in the hidden cells, and the factor model's NLPD, in columns' sd."""
    scored, spread = hidden & ~np.isnan(truth), np.nanstd(truth, axis=0)
    fills = {name: method(np.where(hidden, np.nan, truth)) for name, method in RIVALS.items()}
    errors = {name: (np.abs(own.mean - truth) / spread).T[scored.T] for name, own in fills.items()}
    sd = ((fills["Factor model"].upper - fills["Factor model"].lower) / 4 / spread).T[scored.T]
    return errors, -norm.logpdf(errors["Factor model"], scale=sd).mean()


def run(name, kind, seed):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    truth, hidden = recordings.case(name, kind, seed)
    theirs, their_nlpd = kept(rival_scores)(truth, hidden)
    ours, by_channel = checks.scores(truth, hidden, theirs)
    group = "Set aside" if name in recordings.SET_ASIDE else "Tuned on"
    errors = {rival: own.mean() for rival, own in theirs.items()}
    case = {"Group": group, "Recording": name, "kind": kind, "factor NLPD": their_nlpd}
    return case | errors | ours | {"ratio": ours["MOHSM"] / min(errors.values())}, by_channel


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
    cases, channels = zip(*results, strict=True)
    cases, channels = pd.DataFrame(cases), pd.concat(channels, keys=range(len(cases)))
    cases.to_csv(DOCS.parent / "output" / "gaps.csv")
    channels.to_csv(DOCS.parent / "output" / "gaps_by_channel.csv")
    for page, found in (
        ("gaps.md", tables(cases)),
        ("checking.md", checks.tables(cases, channels)),
    ):
        for block, table in found.items():
            print(table.to_string()) if tuning else publish(page, block, table)
