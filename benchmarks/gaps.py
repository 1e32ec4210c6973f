"""Four kinds of gap: `fit()` against the best of four simple methods, on 21 recordings.

`python benchmarks/gaps.py` rewrites the tables in the docs. With `--tune` it prints them for other
seeds and leaves out the recordings that are set aside: judge a change to the defaults by that.
"""

import logging
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
import recordings
from field_data import as_dataset
from report import publish, save_cases
from rival_scores import RIVALS, rival_scores
from scipy.stats import gmean

import mogptk_mohsm as mm

SEEDS, TUNING_SEEDS = (0, 1, 2), (10, 11)
FAR_BEHIND = 1.15


def model_scores(model, truth, hidden):
    """Return the MAE, coverage and NLPD over the hidden cells, each column in its own sd."""
    spread = np.nanstd(truth, axis=0)
    counts = (hidden & ~np.isnan(truth)).sum(0)
    # The model is given the hidden points only now, so that not even their times steer the fit.
    dataset = as_dataset(truth)
    for channel, is_hidden, values in zip(dataset, hidden.T, truth.T, strict=True):
        channel.mask = ~is_hidden[~np.isnan(values)]
    scores = mm.evaluate(model.condition(dataset), per_channel=True).fillna(0.0)
    return {
        "MOHSM": np.average(scores["MAE"] / spread, weights=counts),
        "coverage": np.average(scores["coverage"], weights=counts),
        "NLPD": np.average(scores["NLPD"] - np.log(spread), weights=counts),
    }


def run(name, kind, seed):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    truth, hidden = recordings.case(name, kind, seed)
    rival_errors, factor_nlpd = rival_scores(truth, hidden)
    model = mm.MOHSM(as_dataset(np.where(hidden, np.nan, truth))).fit(progress=False)
    scores = model_scores(model, truth, hidden)
    foretold = model.backtest()["MAE"] / np.nanstd(truth, axis=0)
    return {
        "Group": "Set aside" if name in recordings.SET_ASIDE else "Tuned on",
        "Recording": name,
        "kind": kind,
        "seed": seed,
        **rival_errors,
        **scores,
        "ratio": scores["MOHSM"] / min(rival_errors.values()),
        "foretold": foretold.iloc[np.nonzero(hidden & ~np.isnan(truth))[1]].mean(),
        "factor NLPD": factor_nlpd,
    }


def against_rivals(cases):
    return pd.Series(
        {
            **{name: f"{gmean(cases['MOHSM'] / cases[name]):.2f}" for name in RIVALS},
            "The best of them": f"{gmean(cases['ratio']):.2f}",
            "Over 15% behind it": f"{(cases['ratio'] > FAR_BEHIND).sum()} of {len(cases)}",
            "Worst case": f"{cases['ratio'].max():.2f}",
            "Coverage": f"{cases['coverage'].mean():.2f}",
        }
    )


def self_knowledge(cases):
    """Return how well the backtest and the bands foretold what then happened."""
    foretold_well = (cases["foretold"] / cases["MOHSM"]).between(1 / 1.5, 1.5)
    beats_factor_model = cases["NLPD"] < cases["factor NLPD"]
    return {
        "Cases": str(len(cases)),
        "Foretold MAE within a factor of 1.5": f"{foretold_well.mean():.0%}",
        "Mean coverage": f"{cases['coverage'].mean():.2f}",
        "Cases with a coverage under 0.85": str((cases["coverage"] < 0.85).sum()),
        "Mean NLPD": f"{cases['NLPD'].mean():.2f}",
        "Cases with a lower NLPD than the factor model": f"{beats_factor_model.mean():.0%}",
    }


def tables(cases):
    """Return each table by its name in the docs."""
    by_recording = cases.pivot_table("ratio", ["Group", "Recording"], "kind", gmean, sort=False)
    by_kind = dict(list(cases.groupby("kind", sort=False))) | {"All": cases}
    checks = pd.DataFrame({kind: self_knowledge(group) for kind, group in by_kind.items()})
    return {
        "gap groups": cases.groupby("Group").apply(against_rivals),
        "gap recordings": by_recording.map("{:.2f}".format),
        "checks": checks.rename_axis("Kind of gap"),
    }


if __name__ == "__main__":
    tuning = sys.argv[1:] == ["--tune"]
    names = recordings.TUNED_ON if tuning else recordings.SET_ASIDE | recordings.TUNED_ON
    cases = pd.DataFrame(
        joblib.Parallel(-1)(
            joblib.delayed(run)(name, kind, seed)
            for name in names
            for kind in recordings.KINDS
            for seed in (TUNING_SEEDS if tuning else SEEDS)
        )
    )
    save_cases("gaps", cases)
    for block, table in tables(cases).items():
        if tuning:
            print(table.to_string())
        else:
            publish(block, table)
