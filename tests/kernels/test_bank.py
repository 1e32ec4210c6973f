"""Test the window bank's covariance against its formula, for arbitrary filters."""

import numpy as np
import pytest
import torch
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from mogptk import gpr
from scipy.linalg import solve_discrete_lyapunov

from mogptk_mohsm._kernels.bank import WindowBank, reference_covariance
from mogptk_mohsm._native.bank import OVERLAP, Bank, Placement, lag_window, taper

PLACEMENT = Placement(origin=3.0, step=0.5, tolerance=1e-6, hop=4)


def random_bank(rng, channels=3, windows=5, order=4):
    """Return a bank whose filters need be neither stable nor invertible."""
    filters = rng.normal(size=(windows + 1, order + 1, channels, channels))
    filters[0, :, 0] = 0.0
    variances = np.exp(rng.normal(size=(windows + 1, channels)))
    shares = rng.uniform(size=(OVERLAP * PLACEMENT.hop + 1, channels))
    return WindowBank(PLACEMENT, filters, variances, shares, np.zeros(1))


def random_points(rng, count, on_grid, channels=3):
    """Return points in no order, from before the first window to beyond the last."""
    rows = rng.uniform(-25, 45, count)
    times = PLACEMENT.times(rows.round() if on_grid else rows)
    return torch.tensor(np.column_stack([rng.integers(channels, size=count), times]))


@pytest.mark.parametrize("grids", [(True, True), (True, False), (False, True), (False, False)])
def test_the_tuned_covariance_equals_the_formula_on_and_between_rows(grids):
    rng = np.random.default_rng(0)
    bank = random_bank(rng)
    left, right = random_points(rng, 40, grids[0]), random_points(rng, 55, grids[1])
    assert_close(bank.K(left, right), reference_covariance(bank.numeric, left, right))
    assert_close(bank.K_diag(left), reference_covariance(bank.numeric, left, left).diagonal())


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000), channels=st.integers(1, 4))
def test_any_filters_give_a_symmetric_positive_semi_definite_matrix(seed, channels):
    rng = np.random.default_rng(seed)
    points = torch.cat([random_points(rng, 60, on_grid, channels) for on_grid in (True, False)])
    matrix = random_bank(rng, channels).K(points).numpy()
    assert_close(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix).min() > -1e-12 * matrix.max()


def test_equal_windows_give_their_autoregression_under_the_lag_window():
    transition, hop = np.array([[0.5, 0.3], [-0.4, 0.6]]), 256
    filters = np.tile([np.eye(2), -transition], (9, 1, 1, 1))
    bank = Bank(Placement(0.0, 1.0, 1e-6, hop), filters, np.full((9, 2), 1e6))
    channels, now = np.arange(2), np.full(2, 700.0)
    covariance = solve_discrete_lyapunov(transition, np.eye(2))
    with_noise = bank.covariance(channels, now, channels, now) + np.diag(bank.noise_at(now)[:, 0])
    assert_close(with_noise, covariance, 1e-6)
    expected = np.linalg.matrix_power(transition, 5) @ covariance * lag_window(hop, np.array(5))
    assert_close(bank.covariance(channels, now + 5, channels, now), expected, 1e-6)


def test_the_squares_of_the_open_windows_add_up_to_one():
    offsets = np.linspace(0, 1, 7)[:, None] + np.arange(-3, 4)
    assert np.square(taper(offsets)).sum(1) == pytest.approx(1.0)


def test_the_bank_is_a_mogptk_kernel_with_gradients_for_its_inputs():
    rng = np.random.default_rng(1)
    bank, points = random_bank(rng), random_points(rng, 12, on_grid=False)
    other = gpr.MultiOutputSpectralMixtureKernel(1, 3)
    assert_close((bank + other)(points), bank(points) + other(points))
    moved = points.clone().requires_grad_()
    bank.K(moved, points).sum().backward()
    step = torch.tensor([0.0, 1e-6], dtype=torch.float64)
    slopes = (bank.K(points + step, points) - bank.K(points - step, points)).sum(1) / 2e-6
    assert_close(moved.grad[:, 1], slopes, 1e-6)
    with pytest.raises(ValueError, match="channel from 0 to 2"):
        bank.K(torch.tensor([[3.0, 0.0]]))
