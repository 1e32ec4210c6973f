"""`fit()` beside the tools that people would pick instead, on tasks that are not our own.

Name parts to run only those: tables, long_gap, tsi, published, electrodes, clocks.
"""

import logging
import sys
import time
from functools import partial

import field_data as data
import numpy as np
import pandas as pd
import recordings
import rivals
from report import publish
from scipy.stats import gmean
from timing import in_fresh_process, peak_memory, seconds

import mogptk_mohsm as mm

SEEDS = (0, 1, 2)
METHODS = {
    "Lines": rivals.lines,
    "Trees": rivals.trees,
    "Factor model": rivals.factor_model,
    "MOHSM": rivals.mohsm,
}
OTHER_EFFORTS = {effort: partial(rivals.mohsm, effort=effort) for effort in ("quick", "thorough")}


def scored(method, truth, seed, spoil=None):
    outages, scattered = data.field_gaps(truth, seed)
    gappy = np.where(outages | scattered, np.nan, truth if spoil is None else spoil(truth, seed))
    began = time.perf_counter()
    filled = method(gappy)
    elapsed = time.perf_counter() - began
    error = np.abs(filled.mean - truth) / np.nanstd(truth, axis=0)
    inside = np.nan if filled.lower is None else (filled.lower <= truth) & (truth <= filled.upper)
    return {
        "outages": error[outages].mean(),
        "scattered": error[scattered].mean(),
        "coverage": np.broadcast_to(inside, truth.shape)[outages].mean(),
        "seconds": elapsed,
    }


def over_seeds(method, truth, spoil=None):
    return pd.DataFrame([scored(method, truth, seed, spoil) for seed in SEEDS]).mean()


def warm_up():
    """Loads the compiled loops, and the rivals' lazy imports."""
    for method in METHODS.values():
        scored(method, data.jobs().to_numpy(float), 0)


def converged(name):
    truth = data.TABLES[name]().to_numpy(float)
    gaps = (np.logical_or(*data.field_gaps(truth, seed)) for seed in SEEDS)
    count = sum(rivals.factor_model_converges(np.where(hidden, np.nan, truth)) for hidden in gaps)
    return f"{count} of {len(SEEDS)}"


def tables():
    methods = METHODS | OTHER_EFFORTS
    results = pd.concat(
        {
            name: pd.DataFrame(
                {m: over_seeds(method, table().to_numpy(float)) for m, method in methods.items()}
            ).T
            for name, table in data.TABLES.items()
        }
    )
    relative = (
        (results / results.xs("Factor model", level=1).reindex(results.index, level=0))
        .groupby(level=1)
        .agg(gmean)
    )

    def errors(rows, digits):
        return (
            rows["outages"].map(f"{{:.{digits}f}}".format)
            + " / "
            + rows["scattered"].map(f"{{:.{digits}f}}".format)
        )

    summary = "Geometric mean, over the factor model's"
    table = errors(results, 3).unstack().reindex(index=list(data.TABLES), columns=list(METHODS))
    table.loc[summary] = errors(relative, 2)
    publish("errors", table.rename_axis("Table"))
    table = (
        results["seconds"]
        .unstack()
        .reindex(index=list(data.TABLES), columns=list(METHODS)[1:])
        .map("{:.1f} s".format)
    )
    table.loc[summary] = relative["seconds"].map("{:.1f}×".format)
    for method in ("Factor model", "MOHSM"):
        table[f"{method}, coverage"] = results["coverage"].xs(method, level=1).map("{:.2f}".format)
    table["Factor model converged"] = pd.Series({name: converged(name) for name in data.TABLES})
    publish("times", table.fillna("").rename_axis("Table"))
    table = relative.loc[["quick", "MOHSM", "thorough"], ["outages", "scattered", "seconds"]]
    table.index = pd.Index(['"quick"', '"normal"', '"thorough"'], name="effort=")
    table.columns = ["Error in outages", "Error in scattered gaps", "Time"]
    publish("effort", table.map("{:.2f}".format))


def long_gap():
    waits = []
    for truth in (table().to_numpy(float) for table in data.TABLES.values()):
        gaps = (recordings.hidden_cells(truth.shape, kind, 0) for kind in ("long", "outages"))
        long, short = (seconds(partial(rivals.mohsm, np.where(g, np.nan, truth))) for g in gaps)
        waits.append(long / short)
    row = {"Geometric mean": [f"{gmean(waits):.2f}×"], "Worst case": [f"{max(waits):.2f}×"]}
    publish("long gap", pd.DataFrame(row, ["Long over short"]).rename_axis("Time"))


def by_window(fill, gappy):
    return np.concatenate([fill(window) for window in np.split(gappy, data.WINDOWS)])


def tsi():
    earlier, truth = data.tsi_bench()
    trained, x = (
        mm.MOHSM(data.as_dataset(earlier)).fit(progress=False),
        np.arange(float(data.WINDOW)),
    )

    def conditioned(window):
        # All windows begin at midnight, as the training months do. They are placed after those.
        later = len(earlier) + x
        return rivals.predicted(trained.condition(data.as_dataset(window, later)), later).mean

    rows = {}
    for label, mask in {"Points, 10%": 0.1, "Points, 50%": 0.5, "Runs": "runs"}.items():
        hidden = data.tsi_gaps(mask, 0)
        gappy = np.where(hidden, np.nan, truth)
        fills = {
            "Lines, by window": by_window(lambda window: rivals.lines(window).mean, gappy),
            "MOHSM, by window": by_window(conditioned, gappy),
            "MOHSM, one series": rivals.mohsm(gappy).mean,
        }
        rows[label] = {
            name: f"{np.abs(fill - truth)[hidden].mean():.3f}" for name, fill in fills.items()
        }
    publish("tsi", pd.DataFrame(rows).T.rename_axis("Mask"))


def published():
    def standardised_mse(model):
        scores = mm.evaluate(model, per_channel=True)["RMSE"]
        return np.mean(
            [
                e**2 / c.Y[~c.mask].var()
                for e, c in zip(scores, model.dataset, strict=True)
                if not c.mask.all()
            ]
        )

    def mae(model):
        return mm.evaluate(model)["MAE"].item()

    tasks = {
        "GPAR's EEG, SMSE": ([data.gpar_eeg()], standardised_mse),
        "Jura, MAE": ([data.jura()], mae),
        "Walking, MAE": (list(map(data.walking, SEEDS)), mae),
    }
    models, rows = {"MOHSM": mm.MOHSM, "Plain GP, Matérn 3/2": partial(mm.PlainGP, nu=1.5)}, {}
    for task, (datasets, score) in tasks.items():
        rows[task] = {}
        for name, build in models.items():
            began = time.perf_counter()
            value = np.mean([score(build(dataset).fit(progress=False)) for dataset in datasets])
            rows[task][name] = (
                f"{value:.3f} in {(time.perf_counter() - began) / len(datasets):.1f} s"
            )
    publish("published", pd.DataFrame(rows).T.rename_axis("Task"))


def on_electrodes(name):
    logging.disable(logging.WARNING)
    scored(METHODS[name], data.jobs().to_numpy(float), 0)
    _, peak, scores = peak_memory(lambda: scored(METHODS[name], data.electrodes().to_numpy(), 0))
    return {
        "Outages / scattered": f"{scores['outages']:.3f} / {scores['scattered']:.3f}",
        "Coverage": f"{scores['coverage']:.2f}",
        "Time": f"{scores['seconds']:.1f} s",
        "Peak memory": f"{peak / 2**30:.2f} GiB",
    }


def electrodes():
    rows = {name: in_fresh_process(on_electrodes, name) for name in ("Factor model", "MOHSM")}
    publish("electrodes", pd.DataFrame(rows).T.rename_axis("Method"))


def clocks():
    """The first table again, with the same gaps, on clocks that are less than perfect."""
    truth, rng = data.load().to_numpy(), np.random.default_rng(0)
    rows = np.arange(float(len(truth)))
    gappy = np.where(np.logical_or(*data.field_gaps(truth, 0)), np.nan, truth)
    slower, kept = gappy.copy(), np.sort(rng.permutation(len(rows))[: int(0.85 * len(rows))])
    slower[rows % 4 > 0, -2:] = np.nan
    months = (np.datetime64("1960-01") + np.arange(len(rows))).astype("M8[D]").astype(float)
    cases = {
        "Even": (gappy, rows),
        "15% of the rows missing": (gappy[kept], rows[kept]),
        "Months of unequal length": (gappy, months),
        "Jitter of up to a tenth of a step": (gappy, rows + rng.uniform(-0.1, 0.1, len(rows))),
        "Two channels at a quarter of the rate": (slower, rows),
    }
    times = {name: f"{seconds(partial(rivals.mohsm, *case)):.1f} s" for name, case in cases.items()}
    publish("clocks", pd.DataFrame({"Fit and predict": times}).rename_axis("Clock"))


PARTS = {part.__name__: part for part in (tables, long_gap, tsi, published, electrodes, clocks)}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warm_up()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
