"""Test that any list of quantiles agrees with the bands, and costs one prediction."""

import mogptk
import numpy as np
import pytest
from helpers import assert_close, waves
from scipy.stats import norm

import mogptk_mohsm as mm
from mogptk_mohsm._pipeline.predictive import GaussianProcess

LEVELS = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]


def assert_agrees_with_the_bands(model, **options):
    table = model.predict_frame(quantiles=LEVELS, **options)
    plain = model.predict_frame(**options)
    assert table[plain.columns].equals(plain)
    for low, high in ((0.01, 0.99), (0.3, 0.7)):
        band = model.predict_frame(ci=(low, high), **options)
        assert_close(table[[f"q{low}", f"q{high}"]].to_numpy(), band[["lower", "upper"]].to_numpy())
    quantiles = table[[f"q{level}" for level in LEVELS]].to_numpy()
    assert (np.diff(quantiles) > -1e-9 * np.abs(quantiles).max()).all()
    return table


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["non_gaussian", "angle", "meter", "sum", "response", "step", "lagged"]
)
def test_quantiles_pass_through_the_stages_as_bands_do(name, request):
    table = assert_agrees_with_the_bands(request.getfixturevalue(f"{name}_model"))
    assert table["q0.5"].equals(table["median"].rename("q0.5"))


def test_quantiles_keep_to_bounds_that_the_mean_crosses():
    model = mm.MOHSM(waves(), 1, 1).fit(effort="quick", progress=False, bounds={0: (0, 0.3)})
    table = assert_agrees_with_the_bands(model, latent=True)
    bounded = table[table["channel"] == table["channel"][0]].filter(like="q0.")
    assert (bounded.min().min(), bounded.max().max()) == (0, 0.3)


def test_quantiles_of_counts_are_counts():
    counts = np.random.default_rng(0).poisson(6, 30).astype(float)
    inference = mogptk.Hensman(likelihood=mogptk.gpr.PoissonLikelihood())
    model = mm.MOHSM(mogptk.Data(np.arange(30.0), counts), inference=inference)
    assert not (assert_agrees_with_the_bands(model).filter(like="q0.") % 1).any().any()


def test_a_forecast_has_its_gaussians_quantiles_from_one_prediction(monkeypatch):
    calls, marginals = [], GaussianProcess.marginals
    monkeypatch.setattr(
        GaussianProcess, "marginals", lambda *args: calls.append(1) or marginals(*args)
    )
    levels = np.arange(0.1, 1, 0.1)
    table = mm.MOHSM(waves()).forecast(4, quantiles=levels)
    assert len(calls) == 1
    assert list(table)[7:] == [f"q0.{k}" for k in range(1, 10)]
    expected = norm.ppf(levels, table[["mean"]].to_numpy(), table[["sd"]].to_numpy())
    assert_close(table.iloc[:, 7:].to_numpy(), expected)
    assert list(mm.MOHSM(waves()).forecast(1, quantiles=0.975))[7:] == ["q0.975"]


@pytest.mark.parametrize("quantiles", [[0], [0.5, 1], [10, 90], "0.5", [np.nan], [[0.1]], True])
def test_bad_quantiles_are_named(quantiles):
    with pytest.raises(ValueError, match="quantiles must lie between 0 and 1"):
        mm.MOHSM(waves()).forecast(1, quantiles=quantiles)
