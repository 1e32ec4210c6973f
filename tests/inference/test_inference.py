"""Test exact, Vecchia and sparse inference, and non-Gaussian likelihoods."""

import mogptk
import numpy as np
import pytest
import torch
from helpers import SOLVED, assert_close, means, randomise, surface, waves
from mogptk import gpr

import mogptk_mohsm as mm
from mogptk_mohsm._native import lapack

MODELS = [mm.MOHSM, mm.HSM, mm.HSM_LMC]


def loss_and_gradient(model):
    loss = model.loss()
    return loss, torch.cat([p.grad.ravel() for p in model.parameters() if p.train])


def randomised(model):
    randomise(model.gpr.kernel, np.random.default_rng(0), 0.5)
    for name, parameter in model.gpr.kernel.named_parameters():
        if name.endswith("lengthscale"):
            parameter.assign(0.1 * parameter())
    model.gpr.likelihood.scale.assign([0.2, 0.3])
    return model


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (lambda: waves(260), {}),
        (surface, {"mean": gpr.LinearMean(3)}),
        (lambda: waves(100), {"inference": mm.Vecchia(block=24, neighbours=24)}),
    ],
)
def test_tuned_likelihood_equals_the_reference(kind, data, options):
    dataset = data()
    dataset[0].Y_err = np.linspace(0.0, 0.2, len(dataset[0].Y))
    model = randomised(kind(dataset, 2, 2, **options))
    loss, gradient = loss_and_gradient(model)
    model.gpr.tuned = False
    plain_loss, plain_gradient = loss_and_gradient(model)
    assert loss == pytest.approx(plain_loss, rel=1e-11)
    assert_close(gradient, plain_gradient, 1e-9)


@pytest.mark.parametrize("kind", MODELS)
def test_likelihood_and_posterior_equal_mogptk_exact(kind):
    ours = randomised(kind(waves(), 2, 2)).gpr
    theirs = gpr.Exact(ours.kernel, ours.X, ours.y, mean=ours.mean)
    theirs.likelihood = ours.likelihood
    X = ours.X + torch.tensor([0.0, 0.2])
    assert_close(ours.log_marginal_likelihood(), theirs.log_marginal_likelihood(), SOLVED)
    for full in (False, True):
        for mine, other in zip(ours.predict_f(X, full), theirs.predict_f(X, full), strict=True):
            assert_close(mine, other, SOLVED)


def test_prediction_reuses_the_factor_until_a_parameter_changes(monkeypatch):
    calls, factorise = [], lapack.factorise
    monkeypatch.setattr(lapack, "factorise", lambda m: calls.append(1) or factorise(m))
    model = mm.MOHSM(waves())
    before = means(model)
    model.predict(np.linspace(0, 20, 50_000))
    assert len(calls) == 1
    model.gpr.kernel[0].variance.assign(3.0)
    assert not np.allclose(means(model), before)
    assert len(calls) == 2


def test_prediction_follows_a_change_of_envelope():
    model = mm.MOHSM(waves())
    before = means(model)
    model.gpr.kernel[0].envelope = "matern12"
    assert not np.allclose(means(model), before)


def test_mogptks_own_models_can_use_vecchia():
    exact, blocked = (mogptk.MOSM(waves(), 1, i) for i in (mogptk.Exact(), mm.Vecchia(16, 1000)))
    blocked.gpr.kernel = exact.gpr.kernel
    blocked.gpr.likelihood.scale.assign(exact.gpr.likelihood.scale())
    assert blocked.loss() == pytest.approx(exact.loss(), rel=SOLVED)
    assert_close(means(blocked), means(exact), SOLVED)


@pytest.mark.slow
def test_single_precision_runs_on_the_reference():
    expected = mm.MOHSM(waves()).log_marginal_likelihood()
    mogptk.use_single_precision()
    try:
        model = mm.MOHSM(waves())
        assert model.log_marginal_likelihood() == pytest.approx(expected, rel=1e-4)
        model.train(iters=3)
        assert means(model).dtype == np.float32
    finally:
        mogptk.use_double_precision()


@pytest.mark.parametrize(
    "inference", [mm.Vecchia(block=1000), mm.Vecchia(block=16, neighbours=1000)]
)
def test_vecchia_with_one_block_or_all_neighbours_is_exact(inference):
    exact, approximate = (randomised(mm.MOHSM(waves(), 2, 2, i)) for i in (None, inference))
    for a, b in zip(loss_and_gradient(approximate), loss_and_gradient(exact), strict=True):
        assert_close(a, b, 1e-9)
    X = np.linspace(-3, 25, 60)
    assert_close(approximate.predict(X)[1:], exact.predict(X)[1:], 1e-9)


def test_vecchia_is_close_to_exact_with_few_neighbours():
    exact = mm.MOHSM(waves(400), windows=False)
    approximate = mm.MOHSM(waves(400), inference=mm.Vecchia(32, 48), windows=False)
    for model in (exact, approximate):
        model.gpr.kernel[0].mean.assign(0.2)
        model.gpr.kernel[0].variance.assign(0.02)
        model.gpr.likelihood.scale.assign(0.1)
    assert approximate.log_marginal_likelihood() == pytest.approx(
        exact.log_marginal_likelihood(), abs=5
    )
    assert_close(means(approximate), means(exact), 0.02)


@pytest.mark.long
def test_long_data_are_refused_by_exact_inference_and_taken_by_vecchia():
    dataset = waves(400_000)
    with pytest.raises(MemoryError, match=r"640,000 points needs about [\d,.]+ GiB.*Vecchia"):
        mm.MOHSM(dataset, inference=mogptk.Exact())
    with pytest.raises(MemoryError, match="Vecchia"):
        mm.MOHSM(dataset).train(iters=1)
    model = mm.MOHSM(dataset, inference=mm.Vecchia())
    model.init_parameters("LS")
    assert model.components()["period"].to_numpy() == pytest.approx(5.0, rel=0.01)
    assert model.sample([1000.0, 1001.0], n=3)[0].shape == (2, 3)


def test_titsias_bound_rises_to_the_exact_likelihood():
    exact = randomised(mm.MOHSM(waves(), 2, 1)).log_marginal_likelihood()
    bounds = [
        randomised(
            mm.MOHSM(waves(), 2, 1, mogptk.Titsias(count, jitter=1e-10))
        ).log_marginal_likelihood()
        for count in (2, 5, 9, 17, 40)
    ]
    assert bounds == sorted(bounds)
    assert bounds[0] < exact - 10
    assert exact - 1e-3 < bounds[-1] <= exact + 1e-5


def test_settled_hensman_equals_titsias():
    titsias, hensman = (
        randomised(mm.MOHSM(waves(), 2, 1, i(8))) for i in (mogptk.Titsias, mogptk.Hensman)
    )
    hensman.gpr.settle()
    assert hensman.log_marginal_likelihood() == pytest.approx(titsias.log_marginal_likelihood())
    assert_close(hensman.predict()[1:], titsias.predict()[1:], SOLVED)


@pytest.mark.long
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("inference", [mogptk.Titsias, mogptk.Snelson, mogptk.Hensman])
def test_sparse_inference_trains_and_fits(kind, inference):
    model = kind(waves(shift=1.7e9, scale=1e3), 1, 1, inference(12))
    model.init_parameters("LS")
    model.train(iters=40, lr=0.05)
    assert model.losses[-1] < model.losses[0] - 10
    assert model.gpr.Z()[:, 0].tolist() == [0.0] * 12 + [1.0] * 12
    assert model.fit(progress=False).error() < 160
    assert model.sample(n=2)[1].shape == (40, 2)


def test_sparse_inference_in_two_dimensions():
    assert mm.MOHSM(surface(), 1, 1, mogptk.Titsias(17)).fit(progress=False).error() < 0.1


@pytest.mark.slow
def test_poisson_counts_from_end_to_end(tmp_path):
    rng, x = np.random.default_rng(0), np.arange(80.0)
    rate = np.exp(2 + np.sin(x / 3))
    dataset = mogptk.DataSet(x, [rng.poisson(rate), rng.poisson(2 * rate)], names=["a", "b"])
    dataset[0].remove_range(30, 45)
    inference = mogptk.Hensman(20, likelihood=gpr.PoissonLikelihood())
    model = mm.MOHSM(dataset, 1, 1, inference).fit(progress=False)
    _, mean, lower, upper = model.predict()
    assert np.abs(mean[0] / rate - 1).mean() < 0.15
    assert lower[0].min() >= 0
    assert np.mean((lower[1] <= dataset[1].Y) & (upper[1] >= dataset[1].Y)) > 0.9
    assert (model.sample(n=4)[0] % 1 == 0).all()
    scores = mm.evaluate(model).iloc[0]
    assert 1.5 < scores["NLPD"] < 3.0
    mm.save(model, tmp_path / "counts")
    assert_close(mm.load(tmp_path / "counts").predict()[1:], (mean, lower, upper))


@pytest.mark.slow
def test_student_t_resists_outliers():
    dataset = waves(60)
    clean = dataset[0].Y.copy()
    dataset[0].Y[np.flatnonzero(dataset[0].mask)[[5, 20, 33]]] += 6
    inference = mogptk.Hensman(20, likelihood=gpr.StudentTLikelihood())
    model = mm.MOHSM(dataset, 1, 1, inference).fit(progress=False)
    assert np.abs(model.predict()[1][0] - clean).mean() < 0.13


def test_other_inferences_pass_through():
    model = mm.MOHSM(waves(), inference=mogptk.OpperArchambeau())
    model.train(iters=10, lr=0.01)
    assert model.losses[-1] < model.losses[0]
    assert model.sample(n=2)[0].shape == (40, 2)
