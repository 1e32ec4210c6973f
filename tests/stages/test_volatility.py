"""Test that the predictive variance follows calm and stormy periods."""

import copy

import mogptk
import numpy as np
import pytest
import torch
from generated import stormy_walk
from helpers import SOLVED, assert_close, fit_dataset, with_both_solvers
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from mogptk_mohsm._stages import Volatility


def standardised_errors(model, rough):
    """Return the RMS of the held-out errors over the predicted sd, in storms and in calm."""
    frame = model.predict_frame()
    truth = np.concatenate([channel.Y for channel in model.dataset])
    held_out = ~np.concatenate([channel.mask for channel in model.dataset])
    z_scores = ((frame["mean"] - truth) / frame["sd"]).to_numpy()
    return [
        np.sqrt(np.mean(z_scores[held_out & np.tile(part, 3)] ** 2)) for part in (rough, ~rough)
    ]


@pytest.mark.slow
@with_both_solvers
def test_bands_follow_calm_and_storm(inference):
    dataset, rough = stormy_walk(10)
    model = fit_dataset(dataset, inference)
    assert standardised_errors(model, rough) == pytest.approx([1, 1], abs=0.25)
    conditioned = model.condition(stormy_walk(11)[0])
    assert standardised_errors(conditioned, rough) == pytest.approx([1, 1], abs=0.25)
    draws = model.sample([87.0, 88.0, 140.0, 141.0], 400, prior=True)[0]
    in_storm, in_calm = np.diff(draws, axis=0)[::2].std(1)
    assert in_storm > 2.5 * in_calm


@pytest.mark.slow
def test_a_steady_band_can_be_asked_for():
    dataset, rough = stormy_walk(10)
    in_storms, in_calm = standardised_errors(fit_dataset(dataset, volatility=False), rough)
    assert in_storms > 1.5 and in_calm < 0.6


@pytest.mark.slow
def test_a_volatile_kernel_is_a_covariance_and_equals_the_reference(non_gaussian_model):
    model = copy.deepcopy(non_gaussian_model)
    K = model.K(np.linspace(-30, 330, 150))
    assert np.linalg.eigvalsh(K).min() > -1e-10 * K.max()
    results = []
    for tuned in (True, False):
        model.gpr.tuned = tuned
        loss = model.loss()
        gradient = torch.cat([p.grad.ravel() for p in model.parameters() if p.train])
        results.append(np.append(loss, gradient))
    assert_close(*results, SOLVED)


@pytest.mark.slow
def test_a_neighbour_s_storms_do_not_bend_the_fill_of_a_long_gap():
    rng, t = np.random.default_rng(20), np.arange(900.0)
    slow = lfilter([0.3], [1, -1.9, 0.92], rng.normal(size=900))
    rough = np.where(t % 100 < 25, 5.0, 1.0)
    noise = np.column_stack([rough, np.ones(900)]) * rng.normal(size=(900, 2))
    truth = slow[:, None] / slow.std() + 0.15 * noise
    gap = (t >= 350) & (t < 600)
    dataset = mogptk.DataSet(mogptk.Data(t, truth[:, 0]), mogptk.Data(t[~gap], truth[~gap, 1]))
    volatile, steady = fit_dataset(dataset, volatility=True), fit_dataset(dataset, volatility=False)

    def error_in_gap(model):
        return np.abs(model.predict({1: t[gap]})[1][1] - truth[gap, 1]).mean()

    assert volatile._pipeline.get(Volatility)
    assert error_in_gap(volatile) < 1.05 * error_in_gap(steady)


def test_storms_in_the_noise_leave_a_slow_signal_as_it_is():
    rng, t = np.random.default_rng(21), np.arange(900.0)
    slow = gaussian_filter1d(rng.normal(size=1400), 40)[250:1150]
    y = slow / slow.std() + 0.01 * rng.normal(size=900) * np.where(t % 100 < 25, 6, 1)
    model = fit_dataset(mogptk.Data(t, y))
    prior_sd = model.K(t).diagonal() ** 0.5
    assert model._pipeline.get(Volatility) and prior_sd.max() < 1.02 * prior_sd.min()
