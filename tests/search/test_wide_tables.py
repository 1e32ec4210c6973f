"""Test that a trend, which is trained on a subsample, does no harm to a wide table."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import mogptk_mohsm as mm

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def fits():
    """These are the models with and without a trend, and their predictions in the gaps."""
    rng = np.random.default_rng(0)
    rows, channels = 200, 40
    sources = lfilter([1.0], [1.0, -0.9], rng.normal(size=(rows, 6)), axis=0)
    truth = sources @ rng.normal(size=(6, channels)) + 0.3 * rng.normal(size=(rows, channels))
    truth += np.outer(np.linspace(-6.0, 6.0, rows), rng.normal(size=channels))
    since_start = np.arange(rows)[:, None] - rng.integers(5, rows - 25, channels)
    hidden = (since_start >= 0) & (since_start < 20)
    dataset = mm.read_table(pd.DataFrame(truth).mask(hidden).rename_axis("time"))
    results = {}
    for trend in (True, False):
        model = mm.MOHSM(dataset).fit(progress=False, trend=trend)
        table = model.predict_frame({str(j): np.flatnonzero(hidden[:, j]) for j in range(channels)})
        results[trend] = model, table.assign(value=truth.T[hidden.T])
    # Only a trend has a lengthscale beyond the range.
    assert results[True][0].components()["bandwidth"].min() < 1 / (2 * np.pi * rows)
    return results


def test_the_trend_keeps_the_variance_inflation_for_the_other_hyperparameters(fits):
    # These kernels have over 2,000 effective hyperparameters for 7,200 points. Counting only
    # the trend's own would leave the variance inflation near 1.
    assert all(model.gpr.average.inflation > 1.7 for model, _ in fits.values())


def test_the_trend_does_not_spoil_the_fills(fits):
    with_trend, without = (fits[trend][1] for trend in (True, False))
    errors = [(table["mean"] - table["value"]).abs().mean() for table in (with_trend, without)]
    assert errors[0] < 1.1 * errors[1]
    assert with_trend["value"].between(with_trend["lower"], with_trend["upper"]).mean() > 0.9
