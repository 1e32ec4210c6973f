"""Test the leave-one-out residuals and their plots."""

import numpy as np
import pytest
import torch
from helpers import assert_close, surface, waves
from scenarios import lagged_pair, with_outages

import mogptk_mohsm as mm


@pytest.mark.parametrize("build", [waves, surface])
def test_residuals_are_those_of_leaving_each_point_out(build):
    model = mm.MOHSM(build(), 1, 1)
    table, solver = model.residuals(), model.gpr
    with torch.no_grad():
        K = (solver.kernel(solver.X) + torch.diag(solver.training_noise())).numpy()
        y = solver.residual().numpy()
    for n in (0, 17, len(y) - 1):
        rest = np.delete(np.arange(len(y)), n)
        weights = np.linalg.solve(K[np.ix_(rest, rest)], K[rest, n])
        error = y[n] - weights @ y[rest]
        sd = np.sqrt(K[n, n] - weights @ K[rest, n])
        assert table["residual"][n] == pytest.approx(error / sd, rel=1e-5)
        assert table["value"][n] - table["expected"][n] == pytest.approx(error, rel=1e-5)


@pytest.mark.slow
def test_a_good_fit_has_standard_residuals_and_plots_them(lagged_model):
    table = lagged_model.residuals()
    assert table.groupby("channel")["residual"].std().between(0.85, 1.15).all()
    upstream = table.query("channel == 'up'")
    readings = with_outages(lagged_pair())["up"].dropna()
    assert upstream["value"].to_numpy() == pytest.approx(readings.to_numpy())
    axes = lagged_model.plot_diagnostics("up")[1]
    assert_close(axes[0, 0].lines[0].get_ydata(), upstream["residual"])
    errors, coverage = lagged_model.plot_backtest(horizon=24)[1][0]
    x, y = errors.lines[0].get_data()
    assert x[0] == 1 and y[-1] > 1.5 * y[0] and coverage.lines[0].get_ydata().min() > 0.7
