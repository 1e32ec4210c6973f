import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mogptk_mohsm as mm

pytestmark = pytest.mark.slow


def recording(start, seed):
    rng, x = np.random.default_rng(seed), np.arange(80)
    source = np.convolve(rng.normal(size=90), np.hanning(11), "valid")
    truth = pd.DataFrame(
        {"a": source, "b": 5 - 2 * source}, pd.date_range(start, periods=80, freq="h")
    ) + 0.02 * rng.normal(size=(80, 2))
    return truth, truth.assign(a=truth["a"].mask((x > 30) & (x < 45)))


@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.to_numpy])
def test_a_new_table_is_filled_from_its_own_observations(form):
    truth, gappy = recording("2024-06-01", 1)
    imputer = clone(mm.Imputer()).fit(form(recording("2024-01-01", 0)[1]))
    filled = pickle.loads(pickle.dumps(imputer)).transform(form(gappy))
    assert type(filled) is type(form(gappy))
    error, by_lines = (
        np.abs(own - truth.to_numpy()).mean()
        for own in (np.asarray(filled), gappy.interpolate().to_numpy())
    )
    assert error < 0.25 * by_lines
    assert np.array_equal(np.asarray(filled)[:, 1], truth["b"])
    empty = imputer.transform(form(gappy.assign(a=np.nan)))
    assert np.corrcoef(np.asarray(empty)[:, 0], truth["a"])[0, 1] > 0.99


def test_in_a_pipeline_with_pandas_output():
    gappy = recording("2024-01-01", 0)[1]
    pipeline = make_pipeline(mm.Imputer(P=1, Q=1), StandardScaler()).set_output(transform="pandas")
    result = pipeline.fit_transform(gappy)
    assert result.index.equals(gappy.index) and list(result) == ["a", "b"]
    assert result.notna().all(axis=None)
    with pytest.raises(ValueError, match="feature names"):
        pipeline.transform(gappy[["b", "a"]])


@parametrize_with_checks([mm.Imputer(P=1, Q=1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
