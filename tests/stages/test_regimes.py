"""Test cross-correlations and delays that change at changepoints."""

import numpy as np
import pandas as pd
import pytest
from helpers import error_and_coverage, fit_table, hide_ranges
from scenarios import CHANGES, FOLLOWER_GAPS, leader_and_follower

import mogptk_mohsm as mm
from mogptk_mohsm._stages.regimes.changepoints import best_segmentation


@pytest.mark.long
@pytest.mark.parametrize("name", CHANGES)
def test_under_a_changing_cross_correlation_gaps_are_filled_with_a_band_that_holds(
    regime_models, name
):
    truth = leader_and_follower(**CHANGES[name])
    error, coverage = error_and_coverage(regime_models[name], truth, "b", *FOLLOWER_GAPS)
    assert error < 0.35 and coverage > 0.85


@pytest.mark.long
@pytest.mark.parametrize("name", CHANGES)
def test_one_fit_is_as_good_as_separate_fits_to_its_thirds(regime_models, name):
    truth = leader_and_follower(**CHANGES[name])
    gappy, squared_errors = hide_ranges(truth, "b", *FOLLOWER_GAPS), []
    for first in (0, 300, 600):
        piece = gappy.loc[first : first + 299]
        fill_errors = (mm.impute(piece, progress=False) - truth)["b"]
        squared_errors.append(fill_errors[piece.index[piece["b"].isna()]] ** 2)
    error = error_and_coverage(regime_models[name], truth, "b", *FOLLOWER_GAPS)[0]
    held_out = truth["b"][gappy["b"].isna()]
    piecewise_error = np.sqrt(pd.concat(squared_errors).mean() / (held_out**2).mean())
    assert error < piecewise_error * 1.05


@pytest.mark.long
def test_the_changepoint_of_a_sign_is_located_and_drawn(regime_models):
    x, correlation = regime_models["sign"].plot_correlation_over_time()[1].lines[-1].get_data()
    assert (correlation[x < 360] > 0.9).all() and (correlation[x > 400] < -0.9).all()


@pytest.mark.long
def test_each_lag_gets_a_window_and_the_single_estimate_a_warning(regime_models):
    components = regime_models["lag"].components().query("channel == 'b' and amplitude > 0.4")
    true_lags = np.where(components["center"] < 560, 2, 9)
    assert components["delay"].to_numpy() == pytest.approx(true_lags, abs=0.3)
    assert {round(lag) for lag in regime_models["lag"].delays()["b"]} == {2, 9}
    with pytest.warns(UserWarning, match="differs between regimes"):
        assert regime_models["lag"].estimate_delays().loc["b", "delay"] == pytest.approx(2, abs=0.3)


@pytest.mark.long
def test_a_steady_cross_correlation_and_a_model_without_windows_get_no_regimes():
    assert fit_table(leader_and_follower()).P == 1
    dataset = mm.read_table(leader_and_follower(**CHANGES["sign"]))
    assert mm.MOHSM(dataset, windows=False).fit(progress=False).P == 1


def test_a_segmentation_leaves_out_models_that_gain_less_than_their_penalty():
    losses = np.ones((3, 30))
    losses[0, :12], losses[1, 12:14], losses[2, 12:] = 0.0, -1.0, 0.0
    assert best_segmentation(losses, [3.0] * 3) == [(0, 0, 12), (2, 12, 30)]
