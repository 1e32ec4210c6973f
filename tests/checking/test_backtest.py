"""Test the backtest on held-out readings, and the baselines that it compares with."""

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, fit_table
from scenarios import lagged_pair, with_outages

import mogptk_mohsm as mm
from mogptk_mohsm._checking import simple
from mogptk_mohsm._checking.known import KnownReadings

SCORES = ["MAE", "RMSE", "coverage", "MAE lines", "MAE regression", "points"]


@pytest.mark.slow
def test_the_backtest_foretells_the_error_in_the_real_gaps(lagged_model):
    predicted = lagged_model.predict_frame().pivot(index="time", columns="channel", values="mean")
    in_gap = with_outages(lagged_pair()).isna()
    real_error = (predicted - lagged_pair())[in_gap].abs().mean()[list(lagged_pair())]
    before, table = lagged_model.predict_frame(), lagged_model.backtest()
    assert list(table) == SCORES and list(table.index) == list(lagged_pair())
    assert (table["MAE"] / real_error).between(1 / 1.5, 1.5).all()
    assert (table["MAE"] < table["RMSE"]).all() and table["coverage"].between(0.9, 1).all()
    assert (table["MAE lines"] > 2 * table["MAE"]).all()
    assert (table["MAE regression"] < table["MAE lines"]).all()
    pd.testing.assert_frame_equal(lagged_model.backtest(), table)
    pd.testing.assert_frame_equal(lagged_model.predict_frame(), before)


@pytest.mark.slow
def test_longer_gaps_and_horizons_give_larger_errors(lagged_model):
    short, long = lagged_model.backtest(gap=1), lagged_model.backtest(gap="10h")
    pd.testing.assert_frame_equal(long, lagged_model.backtest(gap=10))
    assert (long["MAE lines"] > 2 * short["MAE lines"]).all()
    near, far = lagged_model.backtest(horizon=1), lagged_model.backtest(horizon="1D")
    assert (near["points"] <= 8).all() and (far["points"] > 100).all()
    assert (far["MAE"] > 1.5 * near["MAE"]).all() and (far["MAE"] > 2 * long["MAE"]).all()


@pytest.mark.slow
def test_no_held_out_point_reaches_the_model_that_is_scored(monkeypatch):
    refits, original_fit = [], mm.MOHSM.fit

    def spy(self, **options):
        refits.append((self.gpr.X[:, 1].max().item(), options["effort"], options["bounds"]))
        return original_fit(self, **options)

    quick = fit_table(with_outages(lagged_pair())[:200], effort="quick", bounds={"up": (None, 9)})
    monkeypatch.setattr(mm.MOHSM, "fit", spy)
    assert quick.backtest(horizon=10, refit=True)["MAE"].notna().all()
    last_times, efforts, bounds = zip(*refits, strict=True)
    assert len(refits) == 3 and max(last_times) == quick.gpr.X[:, 1].max().item() - 10
    assert all(effort == "quick" for effort in efforts)
    assert all(stated == {0: (-np.inf, 9)} for stated in bounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": 3, "horizon": 3}, "not both"),
        ({"gap": 0}, "the gap must be"),
        ({"horizon": "soon"}, "the horizon must be"),
        ({"gap": 500}, "more than half"),
    ],
)
def test_a_backtest_names_a_wrong_argument(lagged_model, options, message):
    with pytest.raises(ValueError, match=message):
        lagged_model.backtest(**options)


def test_the_baselines_interpolate_linearly_and_regress_on_a_neighbour():
    x = np.arange(300.0)
    first = np.random.default_rng(20).normal(size=300)
    second = 5 + 3 * np.append(first[0], first[:-1])
    known = KnownReadings(mm.MOHSM(mogptk.DataSet(x, [first, second])))
    held_out = (known.design.channel == 1) & (np.abs(known.design.time - 100) < 10)
    points, ends = np.flatnonzero(held_out), known.y[[390, 410]]
    interpolated = simple.lines(known.design, known.y, held_out, points)
    assert_close(interpolated, np.linspace(*ends, 21)[1:-1])
    guess = simple.Regression(known.design, known.y, ~held_out).predict(held_out, points)
    assert guess == pytest.approx(known.y[points], abs=0.1)
