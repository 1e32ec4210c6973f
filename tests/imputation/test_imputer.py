"""Test `Imputer`, the scikit-learn transformer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import hide_rows
from scenarios import well
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import mogptk_mohsm as mm


def recording(start, seed):
    rng, x = np.random.default_rng(seed), np.arange(80)
    source = np.convolve(rng.normal(size=90), np.hanning(11), "valid")
    truth = pd.DataFrame(
        {"a": source, "b": 5 - 2 * source}, pd.date_range(start, periods=80, freq="h")
    ) + 0.02 * rng.normal(size=(80, 2))
    return truth, truth.assign(a=truth["a"].mask((x > 30) & (x < 45)))


@pytest.mark.slow
@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.to_numpy])
def test_a_new_table_is_filled_from_its_own_observations(form):
    truth, gappy = recording("2024-06-01", 1)
    imputer = clone(mm.Imputer()).fit(form(recording("2024-01-01", 0)[1]))
    filled = pickle.loads(pickle.dumps(imputer)).transform(form(gappy))
    assert type(filled) is type(form(gappy))
    error, by_lines = (
        np.abs(values - truth.to_numpy()).mean()
        for values in (np.asarray(filled), gappy.interpolate().to_numpy())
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


def quick(**options):
    return mm.Imputer(effort="quick", n_jobs=1, **options)


@pytest.mark.parametrize("form", [pd.DataFrame.copy, pd.DataFrame.reset_index])
def test_stacked_sites_are_filled_each_from_its_own_level(form):
    sites = {"north": recording("2024-01-01", 20), "south": recording("2024-01-01", 21)}
    truth, gappy = (
        form(
            pd.concat(
                {name: tables[k] + 50 * (name == "north") for name, tables in sites.items()},
                names=["site", "time"],
            )
        )
        for k in (0, 1)
    )
    imputer = quick().fit(gappy)
    pd.testing.assert_frame_equal(imputer.transform(gappy), truth, atol=0.2)
    pd.testing.assert_frame_equal(imputer.transform(gappy[80:]), truth[80:], atol=0.2)
    with pytest.raises(ValueError, match="did not see 'north a'"):
        quick(key="site").fit(gappy[80:]).transform(gappy)


def test_a_later_batch_at_another_level_is_filled_at_that_level():
    rng = np.random.default_rng(20)
    imputer, batch = quick().fit(rng.normal(size=(100, 1))), 50 + rng.normal(size=(100, 1))
    batch[30:60] = np.nan
    assert imputer.transform(batch)[30:60] == pytest.approx(50, abs=1)


def test_a_batch_is_read_as_the_fitted_table_was():
    truth, gappy = recording("2024-01-01", 20)
    days = pd.date_range("2024-01-01", periods=80).strftime("%d/%m/%Y")
    frame = pd.DataFrame(
        {"day": days, 101: 3000 * gappy["a"].to_numpy(), 102: truth["b"].to_numpy()}
    )
    frame = frame.set_index("day")
    frame.iloc[[0, 1], 0] = 12_000, -12_000
    imputer, batch = quick().fit(frame), frame[31:43].copy()
    batch.iloc[:3, 0], batch.iloc[5, 1] = [10, 9999, 20], -9999
    filled = imputer.transform(batch)
    assert (
        filled.iloc[1, 0] == 9999 and abs(filled.iloc[5, 1]) < 50 and filled.notna().all(axis=None)
    )
    pd.testing.assert_frame_equal(imputer.transform(batch[[102, 101]])[[101, 102]], filled)
    with pytest.raises(ValueError, match="array lacks"):
        imputer.transform(batch.to_numpy())


def test_a_blank_row_is_named():
    frame = recording("2024-01-01", 20)[1].reset_index(names="time")
    frame.iloc[20] = np.nan
    with pytest.raises(ValueError, match="row 20"):
        quick().fit(frame)


@pytest.mark.slow
def test_random_state_means_what_it_does_in_scikit_learn():
    def seed(state):
        model = quick(random_state=state).fit(recording("2024-01-01", 20)[1][:20]).model_
        return model._last_fit["options"]["seed"]

    np.random.seed(20)
    assert seed(None) == seed(np.random.RandomState(20)) != seed(None) and seed(7) == 7


@pytest.mark.long
@parametrize_with_checks([mm.Imputer(P=1, Q=1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_the_imputer_takes_covariates():
    imputer = mm.Imputer(covariates="rain").fit(well())
    other = well(21)
    filled = imputer.transform(hide_rows(other, "head", slice(200, 300)))
    assert np.abs(filled["head"] - other["head"])[200:300].mean() < 0.02
    assert filled["rain"].equals(other["rain"])
