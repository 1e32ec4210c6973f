"""Events, ties that change and networks of stations, each with the windows on and off.

Name parts to run only those: wave, forest, stations, wide.
"""

import logging
import sys
import time
import warnings

import changing_data as data
import joblib
import numpy as np
import pandas as pd
import psutil
from report import publish
from scipy.signal import lfilter
from scipy.stats import gmean
from sklearn.ensemble import HistGradientBoostingRegressor
from timing import peak_memory

import mogptk_mohsm as mm

SEEDS = (0, 1, 2)
# One hidden merger is so few points that the error varies by a fifth from seed to seed.
MERGER_SEEDS = range(10)


def fit(table, seed=0, **options):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    return mm.MOHSM(mm.read_table(table), **options).fit(seed, progress=False)


def in_gaps(model, truth, hidden):
    """The predictions for the hidden cells, beside their values."""
    columns = [name for name in truth if hidden[name].any()]
    table = model.predict_frame({name: truth.index[hidden[name]] for name in columns})
    return table.assign(value=np.concatenate([truth[name][hidden[name]] for name in columns]))


def coverage(table):
    return table["value"].between(table["lower"], table["upper"]).mean()


def side_by_side(function, cases):
    return joblib.Parallel(-1)(joblib.delayed(function)(*case) for case in cases)


def merger_hidden(detector, windows):
    truth = data.strain().loc[-350:150]
    hidden = truth.isna().assign(**{detector: (truth.index >= -30) & (truth.index <= 15)})
    models = (fit(truth.mask(hidden), seed, windows=windows) for seed in MERGER_SEEDS)
    scored = pd.concat(in_gaps(model, truth, hidden) for model in models)
    error = np.sqrt(
        ((scored["mean"] - scored["value"]) ** 2).mean() / (scored["value"] ** 2).mean()
    )
    return f"{error:.2f}, coverage {coverage(scored):.2f}"


def events_between(first, last):
    return fit(data.strain().loc[first:last]).events()


def wave():
    cases = [(detector, on) for detector in ("Hanford", "Livingston") for on in (True, False)]
    errors = np.reshape(side_by_side(merger_hidden, cases), (2, 2))
    index = pd.Index(["Hanford", "Livingston"], name="Merger hidden in")
    publish("wave fills", pd.DataFrame(errors, index, ["Windows on", "Windows off"]))
    starts = [first for first in range(-13_000, 13_000, 1200) if abs(first + 250) > 700][:20]
    quiet = side_by_side(events_between, [(first, first + 500) for first in starts])
    model, began = fit(data.strain().loc[-350:150]), time.perf_counter()
    whole, seconds = events_between(-14_000, 13_000), time.perf_counter() - began
    delay, event = model.estimate_delays().loc[["Hanford"]].iloc[0], model.events().iloc[0]
    rows = {
        "Hanford's delay, and 95% interval": "{delay:.2f} ms ({lower:.2f} to {upper:.2f})".format(
            **delay
        ),
        "Its size over Livingston's": f"{event['sizes'][1] / event['sizes'][0]:+.2f}",
        "Events in 20 stretches of 0.5 s without the wave": str(sum(map(len, quiet))),
        "Events in 27 s, by their time from the merger": ", ".join(
            f"{t:.0f} ms" for t in whole["time"]
        )
        + f"; the fit takes {seconds:.0f} s",
    }
    publish("wave", pd.DataFrame({"Found": rows}).rename_axis("Figure"))


def forest_errors(method, seed):
    """Rows of RMSE and MAE, for each flux."""
    truth = data.forest()
    hidden = truth.notna() & np.outer(
        data.forest_gaps(len(truth), seed), truth.columns.isin(data.FLUXES)
    )
    if method == "Trees":
        known = truth[data.WEATHER].assign(
            day=truth.index.day_of_year, hour=truth.index.hour + truth.index.minute / 60
        )
        misses = []
        for name in data.FLUXES:
            seen = truth[name].notna() & ~hidden[name]
            trees = HistGradientBoostingRegressor(random_state=0).fit(
                known[seen], truth[name][seen]
            )
            misses.append([trees.predict(known[hidden[name]]) - truth[name][hidden[name]]] * 2)
    else:
        scored = in_gaps(fit(truth.mask(hidden), windows=method == "Windows on"), truth, hidden)
        apart = scored[["mean", "median"]].sub(scored["value"], axis=0)
        misses = [apart[scored["channel"] == name].to_numpy().T for name in data.FLUXES]
    return np.transpose([(np.sqrt(np.mean(a**2)), np.abs(b).mean()) for a, b in misses])


def forest():
    methods = ["Windows on", "Windows off", "Trees"]
    errors = side_by_side(forest_errors, [(method, seed) for method in methods for seed in SEEDS])
    errors = np.reshape(errors, (len(methods), len(SEEDS), 2, -1))
    table = pd.DataFrame(errors[:, :, 0].mean(1), methods, [f"RMSE, {n}" for n in data.FLUXES])
    relative = gmean(errors / errors[-1], axis=(1, 3))
    table[["RMSE over the trees'", "MAE over the trees'"]] = relative
    publish("forest", table.map("{:.2f}".format).rename_axis("Method"))


def station_errors(windows):
    (gappy, truth, is_scored), began = data.stations(), time.perf_counter()
    scored = in_gaps(
        fit(gappy, windows=windows), truth, pd.DataFrame(is_scored, truth.index, truth.columns)
    )
    return {
        "MAE": f"{(scored['median'] - scored['value']).abs().mean():.2f}",
        "Bias of the mean": f"{(scored['mean'] - scored['value']).mean():+.1f}",
        "Coverage": f"{coverage(scored):.2f}",
        "Time on one core": f"{time.perf_counter() - began:.0f} s",
    }


def stations():
    rows = side_by_side(station_errors, [(True,), (False,)])
    publish(
        "stations",
        pd.DataFrame(rows, ["Windows on", "Windows off"]).rename_axis("Method"),
    )


def wide_row():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    places, sources = rng.random((1000, 1, 2)), rng.random((150, 2))
    reach = np.exp(-np.square(places - sources).sum(2) / (2 * 0.08**2))
    truth = lfilter([0.44], [1, -0.9], rng.normal(size=(500, 150)), axis=0) @ reach.T
    truth = truth / truth.std(0) + 0.2 * rng.normal(size=truth.shape)
    hidden = (rng.random((25, 1000)) < 0.1).repeat(20, axis=0)
    gappy, began = np.where(hidden, np.nan, truth), time.perf_counter()
    _, peak, filled = peak_memory(lambda: mm.impute(gappy, progress=False))
    seconds = time.perf_counter() - began
    peak += sum(child.memory_info().rss for child in psutil.Process().children())
    lines = pd.DataFrame(gappy).interpolate(limit_direction="both").to_numpy()
    errors = {
        name: np.abs(fill - truth)[hidden].mean()
        for name, fill in (("MAE", filled), ("MAE of lines", lines))
    }
    row = {name: f"{error:.2f}" for name, error in errors.items()}
    return row | {"Time": f"{seconds:.0f} s", "Memory, with the workers": f"{peak / 2**30:.1f} GiB"}


def wide():
    row = pd.DataFrame([wide_row()], ["1,000 channels × 500 rows"])
    publish("wide", row.rename_axis("Table"))


PARTS = {part.__name__: part for part in (wide, wave, forest, stations)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
