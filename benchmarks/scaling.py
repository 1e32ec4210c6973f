"""Long recordings: time and memory against N, and Vecchia against exact inference."""

import time

import matplotlib.pyplot as plt
import mogptk
import numpy as np
import pandas as pd
from report import DOCS, publish
from timing import in_fresh_process, peak_memory, side_by_side

import mogptk_mohsm as mm
from mogptk_mohsm.datasets._recordings import GAUGES, gauge_readings

HALF_DAY = pd.Timedelta("12h")


def tide(N):
    """The first N depths from 2020-03-01. Every second day, one gauge in turn hides half a day."""
    depths = pd.concat({gauge: gauge_readings(gauge) for gauge in GAUGES}, names=["gauge", "time"])
    table = depths.reset_index().sort_values("time", kind="stable")
    table = table[table["time"] >= "2020-03-01"].head(N)
    dataset = mm.read_table(table, channels=GAUGES)
    starts = pd.date_range(
        table["time"].min() + 2 * HALF_DAY, table["time"].max() - 2 * HALF_DAY, freq="2D"
    )
    for turn, start in enumerate(starts):
        dataset[turn % 4].remove_range(str(start), str(start + HALF_DAY))
    return dataset


def fit_and_predict(N):
    dataset = tide(N)

    def job():
        began = time.perf_counter()
        model = mm.MOHSM(dataset).fit(progress=False)
        model.predict()
        return time.perf_counter() - began, model

    _, peak, (elapsed, model) = peak_memory(job)
    scores = mm.evaluate(model).iloc[0]
    return {
        "Fit and predict": f"{elapsed:.0f} s",
        "Peak memory": f"{peak / 2**30:.2f} GiB",
        "MAE in the gaps": f"{scores['MAE']:.3f} m",
        "Coverage": f"{scores['coverage']:.3f}",
    }


STEPS = {
    "Vecchia": (lambda data: mm.MOHSM(data, 2, 2, mm.Vecchia()), 100_000),
    "Exact": (lambda data: mm.MOHSM(data, 2, 2), 10_000),
    "MOGPTK's MOSM, Titsias with 400 points": (
        lambda data: mogptk.MOSM(data, 4, mogptk.Titsias(100)),
        30_000,
    ),
}


def one_step(name, N):
    dataset = tide(N)
    before, peak, (elapsed,) = peak_memory(
        lambda: side_by_side(STEPS[name][0](dataset).gpr.loss, rounds=1, repeats=1)
    )
    return elapsed, (peak - before) / 2**30


def plot_steps():
    fig, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for name, (_, most) in STEPS.items():
        sizes = [N for N in (3000, 10_000, 30_000, 100_000) if most >= N]
        measured = np.array([in_fresh_process(one_step, name, N) for N in sizes])
        print(name, dict(zip(sizes, measured.round(2).tolist(), strict=True)), flush=True)
        for ax, values in zip(axes, measured.T, strict=True):
            ax.loglog(sizes, values, "o-", label=name)
    axes[0].set(xlabel="Points", ylabel="Seconds per loss and gradient")
    axes[1].set(xlabel="Points", ylabel="Peak GiB above the imports and data")
    fig.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    fig.savefig(DOCS / "scaling.png", dpi=100)


def agreement():
    """One fit under Vecchia, and its very parameters under exact inference."""
    rows = {}
    for name, dataset in {"tide": tide(4000), "air": mm.datasets.air(0, hours=900)}.items():
        model = mm.MOHSM(dataset, inference=mm.Vecchia()).fit(progress=False)
        for inference in (mm.Vecchia(), mogptk.Exact()):
            model._inference = inference
            scores = mm.evaluate(model.condition(dataset)).iloc[0]
            label = f"{name}, {sum(len(c.Y) for c in dataset):,} points, {type(inference).__name__}"
            rows[label] = {
                "Coverage": f"{scores['coverage']:.3f}",
                "NLL": f"{scores['NLL']:.0f}",
            }
    return pd.DataFrame(rows).T.rename_axis("Data and inference")


def main():
    rows = {f"{N:,}": in_fresh_process(fit_and_predict, N) for N in (10_000, 100_000)}
    publish("scaling", pd.DataFrame(rows).T.rename_axis("Points"))
    publish("agreement", agreement())
    plot_steps()


if __name__ == "__main__":
    main()
