"""`fit()` on twenty splits of each of the paper's tasks, beside the models that MOHSM contains.

Name tasks to run only those: synthetic, gonu, eeg. `--tune` uses other splits, and only prints.
"""

import sys
from functools import partial

import pandas as pd
from accuracy import distance
from report import publish, save_cases

import mogptk_mohsm as mm

SEEDS, TUNING_SEEDS = range(20), range(20, 40)
# Each task has its name in the table, its score, and the counts that it states.
TASKS = {
    "synthetic": ("Synthetic", "CMD", {"P": 2, "Q": 1}),
    "gonu": ("GONU", "MAPE", {}),
    "eeg": ("EEG", "nMAE", {}),
}


def paired_scores(task, seeds):
    """Return each model's mean score, and by how much MOHSM's is higher on the same splits."""
    _, score, counts = TASKS[task]
    models = {
        "MOHSM": partial(mm.MOHSM, **counts),
        "MOHSM, windows off": partial(mm.MOHSM, windows=False, **counts),
        "HSM": partial(mm.HSM, **counts),
        "HSM-LMC": partial(mm.HSM_LMC, **counts),
        "Plain GP": mm.PlainGP,
    }
    extra = {"CMD": distance} if score == "CMD" else None
    trials = mm.compare(models, getattr(mm.datasets, task), seeds, scores=extra).trials
    save_cases(f"splits of {task}", trials)
    by_seed, coverage = (
        trials.pivot(index="seed", columns="model", values=name) for name in (score, "coverage")
    )
    if by_seed.isna().any(axis=None):
        raise RuntimeError(f"a trial failed on {task}")
    rows = {}
    for name in models:
        mean = by_seed[name].mean()
        excess = (by_seed["MOHSM"] - by_seed[name]) / mean
        rows[name] = {
            "Mean ± standard error": f"{mean:.3f} ± {by_seed[name].sem():.3f}",
            "MOHSM's excess": f"{excess.mean():+.1%} ± {excess.sem():.1%}" * (name != "MOHSM"),
            "Coverage": f"{coverage[name].mean():.2f}",
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    is_tuning = "--tune" in sys.argv
    tasks = [name for name in sys.argv[1:] if name != "--tune"] or list(TASKS)
    tables = {
        ", ".join(TASKS[task][:2]): paired_scores(task, TUNING_SEEDS if is_tuning else SEEDS)
        for task in tasks
    }
    table = pd.concat(tables, names=["Task and score", "Model"])
    if is_tuning or tasks != list(TASKS):
        print(table.to_string())
    else:
        publish("twenty splits", table)
