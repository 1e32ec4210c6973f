"""Record a sample model for every stage of `fit()`, and the results that it gave.

This script is run on commit f6253cd, and on no other: it looks into that release's internals to
make sure that each sample holds the stages that it stands for. With that commit checked out in
RELEASE, the command from the top of this repository is

    PYTHONPATH=RELEASE:tests python tests/formats/record_format_3.py FOLDER

All the data are made up. Each sample is written to FOLDER in three forms: by `mogptk_mohsm.save`,
by `model.save`, and as the compressed pickle of a user's subclass. The last holds the object's
whole `__dict__`, and so it names the internal classes and their fields.
"""

import json
import lzma
import pickle
import sys
from pathlib import Path

import mogptk
import numpy as np
import pandas as pd
import torch
from own_classes import Mine
from scipy.signal import lfilter

import mogptk_mohsm as mm


def autoregression(rng, size, memory=0.9):
    """An AR(1) process of unit variance along the last axis."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=size))


def table(gap, **columns):
    """The columns by row number, with the rows `gap` of the last one missing."""
    frame = pd.DataFrame(columns)
    frame.iloc[gap, -1] = np.nan
    return frame.set_axis(pd.Index(np.arange(len(frame), dtype=float), name="t"))


def dated(frame):
    return frame.set_axis(pd.date_range("2024-01-01", periods=len(frame), name="day"))


# Each sample is a function of the model's class, which returns the fitted model.


def growth(model_class):
    rng, t = np.random.default_rng(0), np.arange(200)
    changes = rng.normal(size=200) * np.where(t // 25 % 3, 0.01, 0.08)
    size = np.exp(changes.cumsum() + t / 45)
    size[90] = -40.0
    return model_class(mm.read_table(table(slice(130, 138), size=size))).fit(progress=False)


def limits(model_class):
    rng = np.random.default_rng(0)
    warmth = autoregression(rng, 90, 0.8)
    frame = table(
        slice(60, 68),
        roof=15 + 3 * warmth + 0.2 * rng.normal(size=90),
        damp=np.clip(80 - 22 * warmth, 60, 100),
    )
    frame.iloc[20:40, 0] = frame.iloc[20, 0]
    return model_class(mm.read_table(frame)).fit(progress=False, bounds={"roof": (11, 19)})


def shop(model_class):
    rng, t = np.random.default_rng(0), np.arange(140)
    offer = rng.choice(["none", "flyer", "radio"], 140, p=[0.8, 0.1, 0.1])
    price = 5 + autoregression(rng, 140, 0.5)
    week = np.array([0, -3, -4, 1, 2, 12, -8])[t % 7]
    lift = 30 * (offer == "flyer") + 60 * (offer == "radio")
    sales = 100 + week + lift - 6 * price + 80 * (t >= 85) + rng.normal(size=140)
    # The drivers are known for the last ten days, and the sales are not.
    frame = dated(table(np.r_[40:48, 130:140], offer=offer, price=price, sales=sales))
    return model_class(mm.read_table(frame, covariates="price")).fit(progress=False)


def season(model_class):
    rng, t = np.random.default_rng(0), np.arange(120)
    pattern = rng.normal(size=12)[t % 12]
    load = 20 + 3 * pattern + autoregression(rng, 120) + 0.2 * rng.normal(size=120)
    return model_class(mm.read_table(table(slice(70, 78), load=load))).fit(progress=False)


def well(model_class):
    rng = np.random.default_rng(0)
    rain = (rng.random(150) < 0.35) * rng.gamma(0.9, 7, 150)
    head = 10 + lfilter([0.01], [1, -0.9], rain - 2.2) + rng.normal(0, 0.003, 150)
    frame = dated(table(slice(90, 120), rain=rain, head=head))
    return model_class(mm.read_table(frame)).fit(progress=False)


def paths(model_class):
    rng, t = np.random.default_rng(0), np.arange(80)
    wind = (50 * np.sin(t / 6) + 8 * autoregression(rng, 80)) % 360
    use = np.repeat(rng.random(20) < 0.6, 4) * rng.gamma(4, 1, 80)
    gas = (9945 + use.cumsum()) % 10_000
    frame = table(slice(30, 38), wind=wind, gas=gas)
    frame.iloc[34:42, 0] = np.nan
    return model_class(mm.read_table(frame)).fit(progress=False, kinds={"gas": "meter"})


def shares(model_class):
    sizes = np.exp(0.5 * autoregression(np.random.default_rng(0), (3, 50)))
    frame = table(slice(20, 28), **dict(zip("abc", 100 * sizes / sizes.sum(0), strict=True)))
    frame.iloc[24:30, 1] = np.nan
    return model_class(mm.read_table(frame)).fit(progress=False)


def stretches(model_class):
    rng = np.random.default_rng(0)
    source, sign = autoregression(rng, 180, 0.8), np.where(np.arange(180) < 90, 1, -1)
    a, b = np.array([source, sign * source]) + 0.1 * rng.normal(size=(2, 180))
    frame = table(np.r_[30:38, 140:148], a=a, b=b)
    return model_class(mm.read_table(frame)).fit(progress=False)


def events(model_class):
    rng = np.random.default_rng(0)
    age = np.arange(200) - np.array([[120], [123]])
    burst = np.array([[9], [-7]]) * np.exp(-0.5 * (age / 4) ** 2) * np.cos(age)
    a, b = burst + autoregression(rng, (2, 200), 0.5)
    return model_class(mm.read_table(table(slice(124, 128), a=a, b=b))).fit(progress=False)


def vecchia(model_class):
    rng, t = np.random.default_rng(0), np.arange(70)
    a, b = np.sin((t - np.array([[0], [2]])) / 3) + 0.4 * autoregression(rng, (2, 70))
    dataset = mm.read_table(table(slice(40, 48), a=a, b=b))
    return model_class(dataset, inference=mm.Vecchia(16, 24)).fit(progress=False)


def error_bars(model_class):
    rng, t = np.random.default_rng(0), np.arange(60.0)
    errors = rng.uniform(0.05, 0.3, 60)
    flux = 5 * np.exp(0.5 * np.sin(t / 3)) + errors * rng.normal(size=60)
    flux[15] += 20
    channel = mogptk.Data(t, flux, Y_err=errors, name="flux")
    channel.remove_range(30, 36)
    channel.transform(mogptk.TransformLog)
    return model_class(mogptk.DataSet(channel)).fit(progress=False)


SAMPLES = {
    growth: {"Box-Cox", "inferred zero", "outliers", "volatility", "average"},
    limits: {"stated bounds", "inferred floor", "inferred ceiling", "stuck sensor"},
    shop: {"step", "marker", "named covariate"},
    season: {"season"},
    well: {"response to a channel"},
    paths: {"angle", "meter with a reset"},
    shares: {"sum"},
    stretches: {"stretches"},
    events: {"event"},
    vecchia: {"Vecchia", "average", "calibration"},
    error_bars: {"user's transform", "error bars", "outliers"},
}


def stages_in(model):
    adaptation, solver, components = model._adaptation, model.gpr, model.components()
    inferred = [bounds for bounds in adaptation.bounds.values() if not bounds.stated]
    outliers, average, channels = adaptation.outliers, solver.average, model.dataset.get_names()
    responses = components.query("kind == 'response'")
    to_channel = responses["driver"].isin(channels)
    path_channels = {type(path).__name__: j for j, path in adaptation.paths.items()}
    held = {
        "Box-Cox": any(transform.power != 1 for transform in adaptation.laws.values()),
        "stated bounds": any(bounds.stated for bounds in adaptation.bounds.values()),
        "inferred zero": any(bounds.lower == 0 for bounds in inferred),
        "inferred floor": any(bounds.lower > 0 for bounds in inferred),
        "inferred ceiling": any(bounds.upper < np.inf for bounds in inferred),
        "outliers": outliers and not outliers.stuck.all(),
        "stuck sensor": outliers and outliers.stuck.any(),
        "volatility": adaptation.smoothing and hasattr(solver.likelihood, "swell"),
        "named covariate": (~to_channel).any(),
        "response to a channel": (to_channel & responses["time_constant"].astype(bool)).any(),
        "angle": "Angle" in path_channels,
        "meter with a reset": "Meter" in path_channels
        and (np.diff(model.dataset[path_channels["Meter"]].get_train_data()[1]) < 0).any(),
        "sum": adaptation.sums,
        "stretches": hasattr(solver.likelihood, "stretches"),
        "average": average and len(average.fits) > 1,
        "calibration": average and average.widening is not None and average.widening[1:].any(),
        "Vecchia": type(solver).__name__ == "BlockVecchia",
        "user's transform": any(channel.Y_transformer.transformers for channel in model.dataset),
        "error bars": solver.known_variance.any(),
    }
    kinds = set(components["kind"]) & {"step", "marker", "season", "event"}
    return kinds | {stage for stage, is_held in held.items() if is_held}


def as_columns(results):
    """A table as lists by column. Dates and durations become ISO 8601 text."""
    rows = json.loads(results.to_json(orient="split", date_format="iso", double_precision=12))
    return {name: [row[k] for row in rows["data"]] for k, name in enumerate(rows["columns"])}


def prediction_times(model):
    """Three times in the gaps, and two beyond the last reading."""
    times = pd.Index(model.predict_frame()["time"].unique()).sort_values()
    seen = [channel.get_train_data()[0][:, 0] for channel in model.dataset]
    every = np.unique(np.hstack([channel.get_prediction_data() for channel in model.dataset]))
    last = np.searchsorted(every, np.hstack(seen).max())
    missing = np.flatnonzero(np.any([~np.isin(every, known) for known in seen], axis=0))
    missing = missing[missing < last]
    in_gaps = times[missing[[0, len(missing) // 2, -1]]]
    return in_gaps.append(pd.Index([times[last] + k * (times[1] - times[0]) for k in (1, 10)]))


def results_of(model):
    times = prediction_times(model)
    return {
        "times": as_columns(times.to_frame(name="time"))["time"],
        "loss": model.loss(),
        "transformed": np.reshape(
            model.predict(times, transformed=True)[1:], (3, len(model.dataset), -1)
        ).tolist(),
        "predict_frame": as_columns(model.predict_frame(times)),
        "outliers": as_columns(model.outliers()),
        "components": as_columns(model.components()[["channel", "kind", "driver", "gain"]]),
        "events": as_columns(model.events()),
        "decompose": as_columns(model.decompose(times)),
        "conditioned": as_columns(model.condition(model.dataset).predict_frame(times)),
    }


def record_imputer(folder):
    """It is fitted to one batch, and fills a later one."""
    rng = np.random.default_rng(0)
    price = 5 + autoregression(rng, 100, 0.5)
    demand = 50 - 4 * price + 2 * autoregression(rng, 100)
    wind = (50 * np.sin(np.arange(100) / 6) + 8 * autoregression(rng, 100)) % 360
    frame = table(np.r_[20:24, 85:88], price=price, wind=wind, demand=demand).round(3)
    frame.iloc[90:93, 1] = np.nan
    imputer = mm.Imputer(covariates="price").fit(frame[:75])
    assert {"named covariate", "angle"} <= stages_in(imputer.model_)
    (folder / "3-imputer.pickle").write_bytes(pickle.dumps(imputer))
    batch = frame[75:]
    return {
        "batch": as_columns(batch.reset_index()),
        "filled": as_columns(imputer.transform(batch)),
    }


def write_json(path, entries):
    """With a line for each entry of each entry."""
    blocks = (
        f" {json.dumps(name)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entry.items())
        + "\n }"
        for name, entry in entries.items()
    )
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def main(folder):
    expected = {}
    for sample, stages in SAMPLES.items():
        model, subclassed = sample(mm.MOHSM), sample(Mine)
        name = sample.__name__.replace("_", "-")
        assert stages <= stages_in(model) == stages_in(subclassed), name
        expected[name] = results_of(model)
        assert results_of(subclassed) == expected[name], name
        stem = folder / f"3-stages-{name}"
        mm.save(model, f"{stem}.mohsm")
        model.save(stem)
        Path(f"{stem}.subclass.xz").write_bytes(lzma.compress(pickle.dumps(subclassed)))
        if sample is growth:
            torch.save(model.gpr.state_dict(), f"{stem}.pt")
        print(name, sorted(stages_in(model)))
    write_json(folder / "3-stages.json", expected)
    write_json(folder / "3-imputer.json", record_imputer(folder))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
