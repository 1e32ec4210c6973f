import logging
import random

import mogptk
import numpy as np
import pytest
import torch
from generated import generate
from helpers import assert_close, means, surface, waves
from mogptk import gpr

import mogptk_mohsm as mm
from mogptk_mohsm._models import model as base
from mogptk_mohsm._search import moves, posterior, run
from mogptk_mohsm._search.candidate import Space
from mogptk_mohsm._search.problem import Family
from mogptk_mohsm._search.realise import Realised
from mogptk_mohsm._training.standardised import standardise


def score(kind, dataset, **options):
    return mm.evaluate(kind(dataset, **options).fit(progress=False)).iloc[0]


@pytest.mark.parametrize("family", [Family(), Family(rank_one=True), Family(tied=True)])
def test_the_searchs_gradient_matches_differences(family):
    dataset = generate("delayed", 0)
    dataset.filter(0, 25)
    problem = run.search_problem(standardise(mm.MOHSM(dataset).gpr)[0], family, 0)
    candidate = moves.free_frequencies(
        problem, moves.first_ladder(problem, moves.blank(problem, 2))
    )[0]
    candidate.envelope[:2], candidate.lagged = [1, 2], not family.tied
    space, rng = Space(problem, candidate), np.random.default_rng(0)
    start = space.pack(candidate.values)
    start += 0.2 * rng.standard_normal(len(start))

    def loss(vector):
        model = Realised(problem, candidate, space.unpack(vector))
        fit, (penalty, slope, _) = posterior.likelihood_loss(problem, model), space.penalty(vector)
        return fit.value + penalty, space.pack(model.backward(*fit[1:])) + slope

    differences = [
        (loss(start + step)[0] - loss(start - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(start))
    ]
    assert_close(loss(start)[1], differences, 1e-6)


def test_a_seed_fixes_the_result_and_global_state_is_left_alone(fitted, capsys):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    again = mm.MOHSM(waves()).fit(seed=0, n_jobs=1, progress=False)
    mm.MOHSM(waves()).init_parameters("SM", iters=2)
    assert states() == before
    assert np.array_equal(means(again), means(fitted))
    assert capsys.readouterr().err == ""


def test_hidden_points_do_not_steer_the_fit(fitted):
    dataset = waves()
    for channel in dataset:
        channel.Y[~channel.mask] = 1e6
    assert np.array_equal(means(mm.MOHSM(dataset).fit(progress=False)), means(fitted))


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"Q": [1, 2]}, {"P": 2, "Q": [1, 2]}),
        ({"P": 2}, {"P": 2}),
        ({"Q": 2}, {"Q": 2}),
        ({"P": 2, "Q": 1, "windows": False}, {"P": 2, "Q": 1}),
    ],
)
def test_given_counts_are_kept(kind, options, expected):
    model = kind(waves(), **options).fit(progress=False)
    assert {name: getattr(model, name) for name in expected} == expected
    assert model.error() < 0.15


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM_LMC])
def test_the_papers_structure_fits_opposed_channels(kind):
    dataset = generate("switching", 0)
    model = kind(dataset, learn_correlation=False).fit(average=False, progress=False)
    assert (model.components()["correlation"].abs() > 1 - 1e-9).all()
    assert model.error() < 0.2


def test_delays_have_the_right_sign_and_size():
    model = mm.MOHSM(generate("delayed", 0)).fit(progress=False)
    assert list(model.delays()) == ["a", "b", "c"]
    assert model.delays().iloc[0].tolist() == pytest.approx([0, 7, -3], abs=0.2)


def test_the_lag_of_a_steady_wave_is_reported_as_a_delay(fitted):
    assert fitted.delays()["b"].tolist() == pytest.approx([0.5], abs=0.06)


def test_recovers_the_synthetic_covariance_and_delay():
    dataset = mm.datasets.synthetic(0, n=120)
    model = mm.MOHSM(dataset, P=2, Q=1).fit(progress=False)
    assert (
        mm.correlation_matrix_distance(model.K(dataset[0].X), mm.datasets.synthetic_covariance(120))
        < 0.2
    )
    assert model.delays()["delayed"].tolist() == pytest.approx([2, 2], abs=0.1)


def test_unrelated_channels_do_as_well_as_separate_fits():
    dataset = generate("unrelated", 0)
    assert score(mm.MOHSM, dataset)["MAE"] < 1.02 * score(mm.HSM, dataset)["MAE"]


def test_windows_cost_nothing_on_stationary_data():
    dataset = generate("periodic", 0)
    assert score(mm.MOHSM, dataset)["MAE"] < 1.03 * score(mm.MOHSM, dataset, windows=False)["MAE"]


def test_windows_help_when_the_regime_switches():
    dataset = generate("switching", 0)
    windowed, stationary = score(mm.MOHSM, dataset), score(mm.MOHSM, dataset, windows=False)
    assert windowed["MAE"] < 0.9 * stationary["MAE"]
    assert windowed["NLPD"] < stationary["NLPD"] - 0.1
    assert windowed["MAE"] < 0.8 * score(mm.PlainGP, dataset)["MAE"]


def test_pure_noise_is_not_overfitted():
    scores = score(mm.MOHSM, generate("noise", 0))
    assert scores["RMSE"] < 1.1
    assert scores["coverage"] > 0.9


@pytest.mark.parametrize("P", [None, 2])
def test_a_forecast_keeps_its_pattern_and_its_band(P):
    model, ahead = mm.MOHSM(waves(80), P).fit(progress=False), np.linspace(40, 50, 30)
    assert model.predict(ahead)[1][0] == pytest.approx(np.sin(2 * np.pi * ahead / 5), abs=0.3)
    sd = model.predict_frame({"a": [20.0, 50.0, 500.0, 1e6]})["sd"]
    assert sd.is_monotonic_increasing and sd[3] > 0.4


def test_an_alias_above_the_nyquist_frequency_is_not_kept():
    problem = run.search_problem(standardise(mm.MOHSM(waves()).gpr)[0], Family(), 0)
    (true,) = moves.first_peaks(problem, moves.blank(problem, None))
    alias = true.copy()
    alias["frequency"][:] += 2.0
    assert abs(posterior.optimise(problem, alias, 40)["frequency"].item()) < 1.05


def test_two_input_dimensions():
    model = mm.MOHSM(surface()).fit(progress=False)
    assert model.error() < 0.08
    assert model.delays().index.names == ["component", "dimension"]
    assert list(model.predict_frame())[:3] == ["x0", "x1", "channel"]


def test_a_mean_function_is_fitted_in_the_datas_units():
    dataset, mean = waves(shift=1e4, stretch=10.0), gpr.LinearMean(1)
    dataset[0].Y += 0.5 * dataset[0].X[:, 0]
    model = mm.MOHSM(dataset, mean=gpr.MultiOutputMean(mean, gpr.ConstantMean())).fit(
        progress=False
    )
    assert mean.slope().item() == pytest.approx(0.5, abs=0.01)
    assert model.error() < 0.15


def test_changing_a_parameter_ends_the_averaging(fitted):
    single = mm.MOHSM(waves()).fit(average=False, progress=False)
    assert not np.allclose(means(fitted), means(single), atol=1e-4)
    for model in (fitted, single):
        model.gpr.likelihood.scale.assign(0.3)
    assert_close(fitted.predict()[1:], single.predict()[1:])


@pytest.mark.parametrize(("kind", "trials"), [(mm.MOHSM, 0), (mm.MOHSM, 7), (mm.HSM, 7)])
def test_ctrl_c_keeps_the_best_so_far(kind, trials, monkeypatch, caplog):
    allowed = iter(range(trials))

    def interrupted(*args, **options):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return posterior.optimise(*args, **options)

    monkeypatch.setattr(run, "optimise", interrupted)
    model = kind(waves())
    before = model.log_marginal_likelihood()
    assert model.fit(n_jobs=1, progress=False) is model
    assert "interrupted" in caplog.text
    gain = model.log_marginal_likelihood() - before
    assert gain > 20 if trials else gain == 0


def test_long_data_switch_to_vecchia_and_say_so(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(base, "EXACT_LIMIT", 300)
    monkeypatch.setattr(run, "_EXACT_SEARCH", 100)
    monkeypatch.setattr(run, "_SEARCH_POINTS", 128)
    with caplog.at_level(logging.WARNING):
        model = mm.MOHSM(waves(300), 1, 1).fit(progress=False)
    assert "480 training points" in caplog.text and "Vecchia" in caplog.text
    assert model.error() < 0.1
    mm.save(model, tmp_path / "long")
    assert type(mm.load(tmp_path / "long").gpr).__name__ == "BlockVecchia"


def test_plain_gp_is_mogptks_matern_times_a_covariance():
    model = mm.PlainGP(waves(), nu=1.5).fit(progress=False)
    component, x = model.gpr.kernel[0], np.linspace(0, 9, 7)
    matern = gpr.MaternKernel(nu=1.5)
    matern.lengthscale.transform, matern.lengthscale.data = (
        None,
        component.variance().detach() ** -0.5,
    )
    between = torch.outer(component.weight(), component.weight()) * component.correlation()
    assert_close(model.K(x), torch.kron(between, matern(x[:, None]) / matern.magnitude()), 1e-9)
    assert model.error() < mm.evaluate(mm.LinearInterpolation(waves()))["MAE"].item()


def test_linear_interpolation():
    line = mm.LinearInterpolation(mogptk.Data([2.0, 0.0, 2.0], [5.0, 1.0, 1.0]))
    assert line.predict([1.0, 9.0])[1].tolist() == [2.0, 3.0]
