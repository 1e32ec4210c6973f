"""Test the Box-Cox warping: when it is chosen, and the moments of predictions under it."""

import mogptk
import numpy as np
import pytest
import torch
from helpers import assert_close, fit_dataset, means, non_gaussian
from hypothesis import given
from hypothesis import strategies as st
from scenarios import HOURS, INPUTS, N_HOURS, ar1_series, smooth_pair

import mogptk_mohsm as mm
from mogptk_mohsm._pipeline.observations import Observations
from mogptk_mohsm._stages import Warping
from mogptk_mohsm._stages.warping.box_cox import BoxCox
from mogptk_mohsm._stages.warping.choosing import choose_warpings


def growing():
    """Return a series that grows exponentially, with noise in proportion to its level."""
    rng = np.random.default_rng(0)
    data = mogptk.Data(
        INPUTS, np.exp(INPUTS / 50 + 0.3 * np.sin(INPUTS / 2) + 0.05 * rng.normal(size=200))
    )
    data.remove_indices(np.arange(3, 200, 5))
    return data


def test_variation_that_grows_with_the_level_is_warped():
    data = growing()
    model = fit_dataset(data)
    unwarped = mm.MOHSM(data, windows=False).fit(progress=False, transform=False)
    assert not data.Y_transformer.transformers and np.array_equal(data.Y, growing().Y)
    frame = model.predict_frame()
    relative_sd = frame["sd"] / frame["mean"]
    assert relative_sd.to_numpy() == pytest.approx(0.055, abs=0.015)
    warped_mean = model.predict(transformed=True)[1]
    assert np.corrcoef(warped_mean, np.log(frame["mean"]))[0, 1] > 1 - 1e-9
    scores = mm.evaluate(model, unwarped)["NLPD"]
    assert scores.iloc[0] < scores.iloc[1] - 0.2


@pytest.mark.slow
def test_an_offset_or_a_parameter_fixed_in_the_data_s_units_gets_no_warping():
    offset = fit_dataset(smooth_pair(lambda ys: np.add(ys, 20, out=ys)))
    constrained = mm.MOHSM(growing())
    constrained.gpr.kernel[0].weight.assign(20.0, train=False)
    for model in (offset, constrained.fit(progress=False)):
        assert_close(model.predict(transformed=True)[1], model.predict()[1])


def test_a_partner_s_outage_at_high_values_does_not_call_for_a_warping():
    for seed in range(5):
        rng, x = np.random.default_rng(seed), np.arange(2000.0)
        walk = np.cumsum(rng.normal(0, 1, 2000))
        walk += 200 * (1 - x / 2000)
        values = np.concatenate([walk[1000:], walk]) - walk.min() + 20 + rng.normal(0, 0.2, 3000)
        channel, times = np.repeat([0, 1], [1000, 2000]), np.concatenate([x[1000:], x])
        data = Observations.whole(np.column_stack([channel, times]), values, np.zeros(3000))
        assert choose_warpings(data, [True, True]) == {}


@pytest.mark.slow
def test_a_second_fit_starts_from_the_very_same_values():
    rain = np.maximum(smooth_pair()[1].Y, 0) ** 2 * np.random.default_rng(0).lognormal(0, 0.3, 200)
    model = fit_dataset(mogptk.Data(INPUTS, rain))
    first = model.predict()[1:]
    assert model._pipeline.get(Warping)
    assert np.array_equal(model.fit(progress=False).predict()[1:], first)


@pytest.mark.slow
def test_a_copied_kernel_brings_its_warping(non_gaussian_model):
    other = mm.MOHSM(non_gaussian())
    other.load_kernel_parameters(non_gaussian_model)
    assert np.median(np.abs(means(other) / means(non_gaussian_model) - 1)) < 0.01


@given(st.sampled_from([0.0, 0.5]), st.floats(-1e3, 1e6))
def test_a_box_cox_transform_takes_any_number_there_and_back(power, value):
    law, y = BoxCox(power, typical=3.0, knee=0.1), np.array([value, value + 1.0])
    assert law.backward(law.forward(y)) == pytest.approx(y, rel=1e-9, abs=1e-9)
    assert np.diff(law.forward(y)) > 0


@pytest.mark.parametrize("user_transform", [False, True])
def test_under_a_warping_the_mean_and_the_median_are_those_of_the_draws(user_transform):
    data = mogptk.Data(HOURS * 1.0, np.exp(0.9 * ar1_series()))
    if user_transform:
        data.transform(mogptk.TransformLog)
    model = mm.MOHSM(data).fit(progress=False)
    torch.manual_seed(20)
    predicted = model.predict_frame([N_HOURS + 30.0]).iloc[0]
    draws = model.sample([N_HOURS + 30.0], 6000)
    assert (
        predicted["mean"] > 1.1 * predicted["median"]
        and model.predict([N_HOURS + 30.0])[1] == predicted["mean"]
    )
    assert predicted["mean"] == pytest.approx(draws.mean(), rel=0.04)
    assert predicted["median"] == pytest.approx(np.median(draws), rel=0.04)


@pytest.mark.slow
def test_fills_of_rain_keep_its_total_and_the_median_errs_less():
    rng = np.random.default_rng(20)
    rain = ((ar1_series(size=900) > 0.3) * rng.gamma(0.8, 11, 900)).round(1)
    gap = rng.random(900) < 0.4
    mean, median = (
        mm.impute(np.where(gap, np.nan, rain), statistic=statistic)[gap]
        for statistic in ("mean", "median")
    )
    assert mean.sum() == pytest.approx(rain[gap].sum(), rel=0.2) and mean.min() >= 0
    assert median.sum() < 0.7 * mean.sum()
    assert np.abs(median - rain[gap]).mean() < np.abs(mean - rain[gap]).mean()


def test_under_a_logarithm_the_mean_stays_inside_a_band_of_any_width():
    sd = np.array([0.5, 2.0, 5.0, 40.0])
    mean = BoxCox(power=0.0).expected(np.ones(4), sd)
    assert mean[:2] == pytest.approx(np.exp(sd[:2] ** 2 / 2))
    assert (mean < np.exp(2 * sd)).all()
