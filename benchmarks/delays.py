"""Delays and periods: three quasars, and generated series whose truth is known."""

import logging
import time

import lagged
import numpy as np
import pandas as pd
from report import publish

import mogptk_mohsm as mm

PUBLISHED = {"Mrk335": "14.0 ± 0.9", "Mrk6": "10.2 ± 1.2", "3C120": "25.6 ± 2.4"}
PAIRS = 100


def fit(dataset):
    return mm.MOHSM(dataset).fit(progress=False)


def strongest(model, column, channel):
    """A column of `components()`, for the channel's largest component."""
    table = model.components().query("channel == @channel")
    return table[column][table["amplitude"].abs().idxmax()]


def quasars():
    rows = {}
    for name, published in PUBLISHED.items():
        began, model = time.perf_counter(), fit(mm.datasets.quasar(name))
        fitted = time.perf_counter()
        modes = model.estimate_delays(within=(-20, 40)).loc[["Hbeta"]]
        done = time.perf_counter()
        rows[name] = {
            "Published": published,
            "delays()": ", ".join(f"{lag:.1f}" for lag in model.delays()["Hbeta"].dropna())
            or "none",
            "within=(-20, 40)": "; ".join(
                f"{m.delay:.1f}, from {m.lower:.1f} to {m.upper:.1f}" for m in modes.itertuples()
            ),
            "Evidence": f"{modes['evidence'].iloc[0]:.1f}",
            "Time to fit, and to estimate": f"{fitted - began:.1f} s, {done - fitted:.1f} s",
        }
    publish("quasars", pd.DataFrame(rows).T.rename_axis("Quasar"))


def pairs():
    held = missed = invented = 0
    widths = []
    for seed in range(PAIRS):
        dataset, lag = lagged.pair(seed)
        modes = fit(dataset).estimate_delays().loc[["echo"]]
        held += ((modes["lower"] <= lag) & (lag <= modes["upper"])).any()
        missed += modes["delay"].isna().all()
        widths.append((modes["upper"] - modes["lower"]).sum(min_count=1))
        unrelated = fit(lagged.pair(seed, related=False)[0])
        invented += unrelated.estimate_delays().loc[["echo"], "delay"].notna().any()
    figures = {
        "Related pairs whose 95% interval holds the true lag": f"{held} of {PAIRS}",
        "Related pairs that get no lag, which counts as a miss": f"{missed} of {PAIRS}",
        "Median width of the interval": f"{np.nanmedian(widths):.2f}",
        "Unrelated pairs that get a lag": f"{invented} of {PAIRS}",
    }
    publish("pairs", pd.Series(figures, name="Result").rename_axis("Figure"))


def periods():
    rows = {}
    for period in (4.7, 2.3, 0.61):
        models = [fit(lagged.star(period, seed)[0]) for seed in range(5)]
        errors = np.array([abs(strongest(m, "period", "0") / period - 1) for m in models])
        rows[period] = {
            "Within 0.5%": f"{(errors < 0.005).sum()} of {len(errors)}",
            "Largest error": f"{errors.max():.3%}",
        }
    publish("periods", pd.DataFrame(rows).T.rename_axis("Period in days"))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    fit(lagged.pair(1000)[0])  # compiles
    quasars()
    periods()
    pairs()
