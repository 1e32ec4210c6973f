"""Changing spectra: `fit()` against autoregressive gap fillers, on 19 recorded signals.

`python benchmarks/spectra.py` rewrites the tables in the docs. With `--tune` it prints them for
another seed and leaves out the recordings that are set aside: judge a change to the defaults by
that. To measure an older checkout, name it in PYTHONPATH after a run of this one has filled the
cache of recordings.
"""

import argparse
import functools
import logging
import time
import warnings

import autoregression
import joblib
import numpy as np
import pandas as pd
import rivals
import signals
from field_data import as_dataset
from report import DOCS, publish, save_cases
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import mogptk_mohsm as mm

SEEDS, TUNING_SEEDS = (0, 1), (10,)
LOCAL = "Local autoregression"
RIVALS = ("Lines", "Autoregression", LOCAL)


def mean_error(fill, truth, hidden):
    """Return the MAE over the hidden cells, each column in its own standard deviation."""
    return (np.abs(fill - truth) / np.nanstd(truth, axis=0))[hidden].mean()


# The rivals do not change with the package. Delete the folder if they or the machine do.
@joblib.Memory(DOCS.parent / "output" / "autoregressions", verbose=0).cache
def rival_scores(truth, hidden):
    """Return each rival's error, and the CPU seconds of the local autoregression."""
    gappy = np.where(hidden, np.nan, truth)
    with threadpool_limits(1):
        whole_record_fill = autoregression.whole_record(gappy)
        began = time.process_time()
        local_fill = autoregression.local(gappy)
        seconds = time.process_time() - began
    return {
        "Lines": mean_error(rivals.lines(gappy).mean, truth, hidden),
        "Autoregression": mean_error(whole_record_fill, truth, hidden),
        LOCAL: mean_error(local_fill, truth, hidden),
        "local seconds": seconds,
    }


def model_scores(truth, hidden, **options):
    """Return a fit's error, two-sigma coverage and windows, and its CPU seconds with prediction."""
    dataset = as_dataset(np.where(hidden, np.nan, truth))
    hidden_times = [np.flatnonzero(column).astype(float) for column in hidden.T]
    began = time.process_time()
    model = mm.MOHSM(dataset, **options).fit(progress=False, n_jobs=1)
    predictions = model.predict_frame(hidden_times)
    seconds = time.process_time() - began

    # The predictions come channel by channel, which is the order of the transposed table.
    true_values = truth.T[hidden.T]
    fill = truth.copy()
    fill.T[hidden.T] = predictions["median"]
    covered = (predictions["lower"] <= true_values) & (true_values <= predictions["upper"])
    return {
        "MOHSM": mean_error(fill, truth, hidden),
        "coverage": covered.mean(),
        "seconds": seconds,
        "P": model.P,
    }


@functools.cache
def warm_up():
    """Fit a small chirp once in each process, so that no case pays for loading compiled code."""
    phase = np.linspace(0, 12, 500) ** 2
    chirp = np.column_stack([np.sin(phase), np.cos(phase)])
    truth = chirp + np.random.default_rng(0).normal(scale=0.1, size=chirp.shape)
    model_scores(truth, signals.hidden_cells(truth.shape, "dropouts", seed=0))


def run(name, kind, seed, stationary):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    warm_up()
    truth, hidden = signals.case(name, kind, seed)
    scores = rival_scores(truth, hidden) | model_scores(truth, hidden)
    if stationary:
        scores["stationary"] = model_scores(truth, hidden, windows=False)["MOHSM"]
    return {
        "Group": "Set aside" if name in signals.SET_ASIDE else "Tuned on",
        "Recording": name,
        "Gap": kind,
        "seed": seed,
        **scores,
        "ratio": scores["MOHSM"] / scores[LOCAL],
        "time ratio": scores["seconds"] / scores["local seconds"],
    }


def group_summary(cases):
    """Return a group's errors and CPU times over the rivals', and its coverage."""
    return pd.Series(
        {
            **{name: f"{gmean(cases['MOHSM'] / cases[name]):.2f}" for name in RIVALS},
            "Worst case": f"{cases['ratio'].max():.2f}",
            "Mean coverage": f"{cases['coverage'].mean():.2f}",
            "Lowest coverage": f"{cases['coverage'].min():.2f}",
            "CPU time": f"{gmean(cases['time ratio']):.1f}",
            "Worst CPU time": f"{cases['time ratio'].max():.1f}",
        }
    )


def recording_summary(cases):
    """Return the figures of one recording and kind of gap, over the seeds."""
    summary = {
        # Geometric means make the ratio agree with the two errors beside it.
        LOCAL: f"{gmean(cases[LOCAL]):.3f}",
        "MOHSM": f"{gmean(cases['MOHSM']):.3f}",
        "Ratio": f"{gmean(cases['ratio']):.2f}",
        "P": ", ".join(map(str, cases["P"])),
        "Coverage": f"{cases['coverage'].mean():.2f}",
    }
    if "stationary" in cases:
        cut = 1 - gmean(cases["MOHSM"] / cases["stationary"])
        summary["Cut from the windows"] = f"{cut:z.0%}"
    return pd.Series(summary)


def tables(cases):
    """Return each table by its name in the docs."""
    by_recording = cases.groupby(["Group", "Recording", "Gap"], sort=False)
    return {
        "spectra groups": cases.groupby("Group").apply(group_summary),
        "spectra recordings": by_recording.apply(recording_summary),
    }


def parse_arguments():
    """Return the command line's options, with the recordings to run as `names`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true", help="leave out what is set aside")
    parser.add_argument("--seeds", type=int, nargs="+", help="run only these seeds")
    parser.add_argument("--only", metavar="NAME,NAME", help="run only these recordings")
    parser.add_argument("--stationary", action="store_true", help="also fit without windows")
    parser.add_argument("--save", default="spectra", metavar="NAME", help="write output/NAME.csv")
    arguments = parser.parse_args()

    available = signals.TUNED_ON if arguments.tune else signals.SET_ASIDE | signals.TUNED_ON
    arguments.names = arguments.only.split(",") if arguments.only else list(available)
    for name in arguments.names:
        if name not in available:
            parser.error(f"{name!r} is not among the recordings {', '.join(available)}")
    return arguments


def main():
    arguments = parse_arguments()
    seeds = arguments.seeds or (TUNING_SEEDS if arguments.tune else SEEDS)
    jobs = [
        joblib.delayed(run)(name, kind, seed, arguments.stationary)
        for name in arguments.names
        for kind in signals.kinds(name)
        for seed in seeds
    ]
    # Idle threads spin, which would count as CPU time.
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        cases = pd.DataFrame(joblib.Parallel(-1)(jobs))
    save_cases(arguments.save, cases)
    is_partial = arguments.tune or arguments.seeds or arguments.only
    for block, table in tables(cases).items():
        if is_partial:
            print(table.to_string())
        else:
            publish(block, table)


if __name__ == "__main__":
    # The workers must import this module by name, since the functions of `__main__` are copied
    # to them with every job, and `warm_up` would forget that it has run.
    import spectra

    spectra.main()
