"""Test Vecchia's approximation with seasonal kernels: its neighbours, and its solve on a grid."""

import mogptk
import numpy as np
import pytest
import torch
from scenarios import repeating_pattern

import mogptk_mohsm as mm
from mogptk_mohsm._inference import cycles, grid
from mogptk_mohsm._inference.neighbours import Timeline
from mogptk_mohsm._kernels.parameter import set_buffer, set_volatility


def test_neighbours_of_the_same_phase_skip_the_cycles_that_are_missing():
    time = np.delete(np.arange(100.0), range(75, 90))
    timeline = Timeline(np.zeros(len(time), int), time, np.array([10.0]))
    no_neighbours = np.zeros(0, int)

    def found(target, **options):
        return time[
            timeline.with_cycles(no_neighbours, np.zeros(1), np.array([target]), 2, **options)
        ]

    assert found(83.0).tolist() == [73, 93]
    assert found(97.0, before=97.0).tolist() == [57, 67]
    assert found(1004.0).tolist() == [74, 94]


def by_both_solvers():
    """Return a Vecchia and an exact model with a season, a window, volatility and delays."""
    rng, x, models = np.random.default_rng(0), np.arange(400.0), []
    kept = rng.random((2, 400)) > 0.2
    kept[0, 100:190] = False
    curves = [repeating_pattern(25, 16), 1e3 * repeating_pattern(25, 16, 1.0)]
    dataset = mogptk.DataSet(
        [mogptk.Data(x[mask], y[mask]) for mask, y in zip(kept, curves, strict=True)]
    )
    for inference in (mm.Vecchia(32, 32), mogptk.Exact()):
        model = mm.MOHSM(dataset, P=2, Q=1, inference=inference)
        season, other = model.gpr.kernel.kernels
        set_buffer(season, "season", np.array([2 * np.pi / 25, 4.0]))
        season.variance.assign(1e-6)
        other.delay.assign([0.0, 1.3])
        for component in (season, other):
            set_volatility(component, np.array([[0.0, 0.4], [0.3, 0.0]]), np.array([0.0, 400.0]))
        models.append(model)
    return models


def test_on_a_grid_the_mean_is_the_dense_one_and_the_band_no_narrower():
    vecchia, dense = by_both_solvers()
    for x, tolerance in ((np.arange(-30.0, 500.0), 1e-3), (np.linspace(3, 450, 97), 1e-2)):
        approximate, exact = (model.predict_frame(x) for model in (vecchia, dense))
        assert (np.abs(approximate["mean"] - exact["mean"]) / exact["sd"]).max() < tolerance
        assert (approximate["sd"] / exact["sd"]).between(1 - 1e-6, 1.35).all()
    torch.manual_seed(0)
    draws = vecchia.sample([150.0, 430.0], 2000, latent=True)[0]
    table = dense.predict_frame({0: [150.0, 430.0]}, latent=True)
    assert (np.abs(draws.mean(1) - table["mean"]) < 0.1 * draws.std(1)).all()


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(grid, "_MAX_ITERATIONS", 1)
    vecchia, dense = by_both_solvers()
    with pytest.warns(UserWarning, match="did not converge"):
        approximate = vecchia.predict_frame()
    exact = dense.predict_frame()
    assert (np.abs(approximate["mean"] - exact["mean"]) / exact["sd"]).mean() < 0.5


@pytest.mark.parametrize(("detail", "noise", "they_help"), [(0.5, 0.002, False), (50.0, 0.3, True)])
def test_a_long_recording_spares_the_cycles_only_where_its_band_stays_the_same(
    detail, noise, they_help, monkeypatch
):
    x = np.arange(1500.0)
    dataset = mogptk.Data(x, np.sin(2 * np.pi * x / 150))
    dataset.remove_range(700, 760)

    def predicted():
        model = mm.MOHSM(dataset, P=1, Q=2, inference=mm.Vecchia())
        season, rough = model.gpr.kernel.kernels
        set_buffer(season, "season", np.array([2 * np.pi / 150, detail]))
        season.variance.assign(1e-8)
        rough.variance.assign(0.05)
        for component in (season, rough):
            component.mean.assign(1e-6)
        if they_help:
            rough.weight.assign(1e-3)
        model.gpr.likelihood.scale.assign(noise)
        return model.predict_frame(x)

    with_cycles = predicted()
    monkeypatch.setattr(cycles, "_MIN_POINTS", 0)
    as_if_long = predicted()
    assert as_if_long["sd"].equals(with_cycles["sd"]) == they_help
    assert (as_if_long["sd"] / with_cycles["sd"]).between(1 - 1e-6, 1.1).all()
    assert as_if_long["mean"].equals(with_cycles["mean"])
