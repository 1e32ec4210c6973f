"""All tests share these tolerances, small data sets, and ways to fit and score a model."""

import os
from pathlib import Path

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch

import mogptk_mohsm as mm
from mogptk_mohsm._pipeline.observations import Observations

ROOT = Path(__file__).parent.parent
ROUNDING = 1e-11  # between two ways of writing one formula
SOLVED = 1e-6  # between results that went through a factorisation and its jitter

needs_recordings = pytest.mark.skipif(
    not os.environ.get("MOHSM_DATA"),
    reason="the third-party recordings are not here: set MOHSM_DATA (see data/README.md)",
)
with_both_solvers = pytest.mark.parametrize(
    "inference", [None, mm.Vecchia(64, 64)], ids=["exact", "vecchia"]
)


def assert_close(actual, expected, tolerance=ROUNDING):
    """Assert equality to within a share of the largest expected value."""
    actual, expected = (
        np.asarray(v.detach() if torch.is_tensor(v) else v) for v in (actual, expected)
    )
    assert actual.shape == expected.shape
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.abs(expected).max() + 1e-30
    )


def observations(*channels):
    """Return these channels' values at the times 0, 1, 2, …, as the stages see them."""
    rows = [(j, time) for j, values in enumerate(channels) for time in range(len(values))]
    return Observations.whole(np.array(rows, float), np.concatenate(channels), np.zeros(len(rows)))


def waves(n=40, seed=0, stretch=1.0, shift=0.0, scale=1.0, offset=0.0):
    """Return a wave of period 5, and the same 0.5 later. A fifth of the points is held out."""
    rng, x = np.random.default_rng(seed), np.arange(n) * 0.5
    ys = [np.sin(2 * np.pi * (x - lag) / 5) + 0.1 * rng.standard_normal(n) for lag in (0.0, 0.5)]
    dataset = mogptk.DataSet(
        shift + stretch * x, [offset + scale * y for y in ys], names=["a", "b"]
    )
    for channel in dataset:
        channel.remove_indices(rng.permutation(n)[: n // 5])
    return dataset


def surface(n=50):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(2, n, 2)) * [1.0, 1000.0]
    y = np.sin(4 * x[..., 0]) * np.cos(x[..., 1] / 400) + 0.03 * rng.standard_normal((2, n))
    dataset = mogptk.DataSet(list(x), [y[0], -2 * y[1]], names=["a", "b"])
    for channel in dataset:
        channel.remove_indices(np.arange(n // 5))
    return dataset


def randomise(kernel, rng, wildness=1.0):
    for parameter in kernel.parameters():
        name, shape = parameter._name.rpartition(".")[2], tuple(parameter.shape)
        if not parameter.train:
            continue
        if name == "correlation":
            parameter.assign(np.corrcoef(rng.standard_normal((shape[0], shape[0] + 1))))
        elif parameter.lower is not None:
            parameter.assign(0.5 * np.exp(0.5 * wildness * rng.standard_normal(shape)))
        else:
            parameter.assign(
                (0.1 if name == "mean" else 1.0) * wildness * rng.standard_normal(shape)
            )
    return kernel


def random_rows(rng, n, channels, dims):
    """Return points in no order, with their channel first unless the kernel has one output."""
    x = rng.uniform(-4, 4, (n, dims))
    return torch.tensor(
        x if channels is None else np.column_stack([rng.integers(channels, size=n), x])
    )


def means(model, X=None):
    return np.concatenate(model.predict(X)[1])


def signal(times):
    return np.sin((times - pd.Timestamp("2020-01-01")) / pd.Timedelta("9D") * 2 * np.pi).to_numpy()


def non_gaussian():
    """Return two positive, growing channels with rough spells, gaps and a spike."""
    rng, x = np.random.default_rng(0), np.arange(300.0)
    steps = (rng.normal(size=300) + 0.5 * rng.normal(size=(2, 300))) * np.where(
        x // 25 % 3, 0.01, 0.06
    )
    ys = np.exp(np.cumsum(steps, axis=1) + x / 70)
    ys[0, 140] = -40.0
    dataset = mogptk.DataSet(x, list(ys), names=["a", "b"])
    dataset[1].remove_range(200, 210)
    return dataset


def fit_dataset(dataset, inference=None, **options):
    """Fit a MOHSM model to a MOGPTK data set. The options go to `fit`."""
    return mm.MOHSM(dataset, inference=inference).fit(progress=False, **options)


def fit_table(frame, covariates=None, **options):
    """Read a data frame and fit a MOHSM model to it. The options go to `fit`."""
    return mm.MOHSM(mm.read_table(frame, covariates=covariates)).fit(progress=False, **options)


def hide_rows(frame, column, rows):
    """Return a copy of the frame with one column missing at these row positions."""
    frame = frame.copy()
    frame.loc[frame.index[rows], column] = np.nan
    return frame


def hide_ranges(frame, column, *ranges):
    """Return a copy of the frame with a column missing in these closed ranges of time."""
    frame = frame.copy()
    for first, last in ranges:
        frame.loc[first:last, column] = np.nan
    return frame


def mean_error(table, truth):
    """Return the mean absolute error of a table of predictions."""
    return np.abs(table["mean"].to_numpy() - np.asarray(truth)).mean()


def error_and_coverage(model, truth, column, *ranges):
    """Return the RMSE over the held-out values' root mean square, and the band's coverage."""
    held_out = pd.concat([truth[column].loc[first:last] for first, last in ranges])
    predicted = model.predict_frame({column: held_out.index}).set_index(held_out.index)
    squared_error = ((predicted["mean"] - held_out) ** 2).mean()
    coverage = held_out.between(predicted["lower"], predicted["upper"]).mean()
    return np.sqrt(squared_error / (held_out**2).mean()), coverage
