"""Three wells' heads over five years, from the weather alone: the 2022 groundwater challenge."""

import logging
import time

import numpy as np
import pandas as pd
from report import publish
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mogptk_mohsm as mm
from mogptk_mohsm.datasets import fetch

# The first day to predict, the drivers, and the challenge's median team (Collenteur et al. 2024).
WELLS = {
    "Netherlands": ("2016-09-23", ["rr", "et", "tg"], 0.752),
    "Germany": ("2017-01-01", ["rr", "et", "tg"], 0.729),
    "USA": ("2017-01-18", ["PRCP", "ET", "TMAX", "Stage_m"], 0.891),
}
HALF_LIVES = (1, 3, 10, 30, 90, 270)


def well(name):
    """The weather beside the known heads, and the heads to predict."""
    first, drivers, _ = WELLS[name]
    weather, known, whole = (
        pd.read_csv(fetch(f"groundwater/{name}/{part}.csv"), index_col=0, parse_dates=True)
        for part in ("input_data", "heads", "heads_full")
    )
    known, truth = known["head"].dropna(), whole["head"].dropna()[first:]
    days = slice(known.index[0] - pd.Timedelta(days=730), truth.index[-1])
    return weather[drivers][days].assign(head=known), truth


def ridge(table):
    """A fixed penalty, which does better here than one from cross-validation."""
    weather, known = table.drop(columns="head"), table["head"].notna()
    means = np.hstack([weather.ewm(halflife=days).mean() for days in HALF_LIVES])
    regression = make_pipeline(StandardScaler(), Ridge(100.0))
    return pd.Series(regression.fit(means[known], table["head"][known]).predict(means), table.index)


def efficiency(predicted, truth):
    """Nash and Sutcliffe's."""
    return 1.0 - np.mean((np.asarray(predicted) - truth) ** 2) / truth.var(ddof=0)


def scores(name):
    table, truth = well(name)
    row = {"Median team": f"{WELLS[name][2]:.2f}"}
    row["Ridge"] = f"{efficiency(ridge(table)[truth.index], truth):.2f}"
    for label, covariates in {"As covariates": WELLS[name][1], "As channels": None}.items():
        began = time.perf_counter()
        model = mm.MOHSM(mm.read_table(table, covariates=covariates)).fit(progress=False)
        ours = model.predict_frame({"head": truth.index}).set_index("time")
        covered = truth.between(ours["lower"], ours["upper"]).mean()
        row[label] = (
            f"{efficiency(ours['mean'], truth):.2f}, coverage {covered:.2f}, "
            f"{time.perf_counter() - began:.0f} s"
        )
    return row


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    rows = pd.DataFrame({name: scores(name) for name in WELLS}).T
    publish("wells", rows.rename_axis("Well"))
