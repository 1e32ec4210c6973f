"""Test `train(regularise=True)`: its priors, its windows that hold, and how long it lasts."""

import copy
import warnings

import mogptk
import numpy as np
import pytest
import torch
from helpers import assert_close, surface, waves
from mogptk import gpr
from scipy.linalg import logm

import mogptk_mohsm as mm
from mogptk_mohsm._search.candidate.kernel_prior import KernelPrior
from mogptk_mohsm._training.matrix_logarithm import matrix_logarithm

KINDS = [mm.MOHSM, mm.HSM, mm.HSM_LMC]


def trained(kind=mm.MOHSM, dataset=None, regularise=True, **options):
    model = kind(waves() if dataset is None else dataset, Q=1, P=2, **options)
    model.init_parameters("LS")
    model.train(iters=10, lr=0.1, regularise=regularise)
    return model


def penalty(model):
    return model.loss() + model.log_marginal_likelihood()


def four_waves():
    """Return the data of MOGPTK's quick start, in which the first channel ends early."""
    rng, t = np.random.default_rng(0), np.linspace(0, 6, 100)
    signals = (
        np.sin(6 * t),
        np.sin(6 * t + 2),
        np.sin(6 * t) - np.sin(4 * t),
        3 * np.sin(6 * t - 12),
    )
    noise = np.array([[0.2], [0.2], [0.2], [0.3]]) * rng.normal(size=(4, 100))
    dataset = mogptk.DataSet(t, list(signals + noise))
    for channel in dataset:
        channel.remove_indices(rng.permutation(100)[:40])
    dataset[0].remove_range(start=2.0)
    return dataset


@pytest.mark.long
def test_a_channel_that_ends_early_keeps_its_wave_and_an_honest_band():
    model = mm.MOHSM(four_waves(), Q=2)
    model.init_parameters("LS")
    model.train(lr=0.02, iters=1000, regularise=True)
    late = np.linspace(5, 6, 30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert np.abs(model.predict(late)[1][0] - np.sin(6 * late)).mean() < 0.25
    assert mm.evaluate(model, per_channel=True)["coverage"].iloc[0] > 0.85


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_is_plain_maximum_likelihood(kind):
    model = trained(kind, regularise=None)
    assert_close(model.losses[-1], -model.log_marginal_likelihood())
    assert_close(model.K([1e3]), np.zeros((2, 2)))


@pytest.mark.parametrize("kind", KINDS)
def test_windows_hold_their_value_at_the_edge_of_the_training_points(kind):
    dataset = waves()
    for channel in dataset:
        channel.mask[:] = channel.X[:, 0] <= 15.0
    model = trained(kind, dataset)
    assert model.K([15.0]).diagonal().min() > 0.01
    assert_close(model.K([1e3]).diagonal(), model.K([15.0]).diagonal())


@pytest.mark.parametrize("kind", KINDS)
def test_the_choice_survives_saving_copying_and_further_training(kind, tmp_path):
    model = trained(kind)
    mm.save(model, tmp_path / "model.mohsm")
    model.save(tmp_path / "pickled")
    from_state, from_kernel = kind(waves(), Q=1, P=2), kind(waves(), Q=1, P=2)
    from_state.gpr.load_state_dict(model.gpr.state_dict())
    from_kernel.load_kernel_parameters(model)
    assert penalty(from_kernel) > 0.1
    copies = [
        mm.load(tmp_path / "model.mohsm"),
        mogptk.LoadModel(str(tmp_path / "pickled")),
        copy.deepcopy(model),
        model.condition(waves()),
        from_state,
    ]
    model.train(iters=3, lr=0.1, regularise=True)
    assert_close(model.losses[-1], model.loss())
    assert penalty(model) > 0.1
    for other in copies:
        other.train(iters=3, lr=0.1)
        assert_close(other.losses[-1], model.losses[-1])
        assert_close(other.K([1e3]), model.K([1e3]))


@pytest.mark.parametrize(
    "end",
    [
        lambda model: model.train(iters=1, regularise=False),
        lambda model: model.init_parameters("LS"),
        lambda model: model.fit(effort="quick", progress=False),
    ],
    ids=["False", "init_parameters", "fit"],
)
def test_the_choice_ends(end):
    model = trained()
    end(model)
    model.train(iters=1)
    assert_close(model.losses[-1], -model.log_marginal_likelihood())


def test_the_penalty_is_that_of_the_searchs_priors():
    model = trained()
    phase = model.gpr.kernel[0].phase
    phase.assign([0.0, 0.0])
    before = penalty(model)
    phase.assign([0.0, 0.3 + 2 * np.pi])
    # This is a Student-t of three degrees of freedom, at twice its scale of 0.15.
    assert_close(penalty(model) - before, 2 * np.log1p(4 / 3))


@pytest.mark.parametrize("kind", KINDS)
def test_the_penalty_does_not_depend_on_units(kind):
    other_units = waves(stretch=60.0, shift=500.0, scale=1e3, offset=-7.0)
    assert penalty(trained(kind, other_units)) == pytest.approx(penalty(trained(kind)), rel=1e-3)


def test_hidden_values_do_not_steer_the_training():
    spoiled = waves()
    for channel in spoiled:
        channel.Y[~channel.mask] = 100.0
    assert_close(trained(dataset=spoiled).losses, trained().losses)


def test_frozen_values_and_the_users_priors_get_no_further_prior():
    model = trained()
    component = model.gpr.kernel[0]
    component.weight.train = False
    component.phase.prior = torch.distributions.Normal(0.0, 1.0)
    before = KernelPrior(model.gpr)().item()
    component.weight.assign([0.0, 5.0])
    component.phase.assign([0.0, 2.0])
    assert_close(KernelPrior(model.gpr)().item(), before)


@pytest.mark.parametrize("method", ["Adam", "LBFGS"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: mm.MOHSM(surface(), Q=2),
        lambda: mm.MOHSM(waves()[0], Q=2),
        lambda: mm.MOHSM(waves(), Q=2, windows=False),
        lambda: mm.MOHSM(waves(), Q=2, learn_correlation=False),
        lambda: mm.HSM_LMC(waves(), Q=2, learn_correlation=False),
        lambda: mm.HSM(waves(), inference=mogptk.Exact(variance=0.1), mean=gpr.ConstantMean()),
        lambda: mm.MOHSM(waves(), inference=mogptk.Titsias(10)),
        lambda: mm.MOHSM(waves(), inference=mm.Vecchia()),
        lambda: mm.PlainGP(waves()),
    ],
)
def test_every_kind_of_model_learns_under_the_priors(build, method):
    model = build()
    model.train(method, 10, lr=0.05 if method == "Adam" else 1.0, regularise=True)
    assert model.losses[-1] < model.losses[0] - 1
    assert_close(model.losses[-1], model.loss())


def test_a_refused_call_changes_nothing():
    model = mm.MOHSM(waves())
    with pytest.raises(ValueError, match="regularise must be True, False or None"):
        model.train(regularise="no")
    with pytest.raises(ValueError, match="method must be"):
        model.train("Newton", regularise=True)
    assert_close(penalty(model), 0.0)
    assert_close(model.K([1e3]), np.zeros((2, 2)))
    with pytest.raises(ValueError, match="valid form"):
        mm.MOHSM(waves(), form="published").train(regularise=True)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_the_matrix_logarithm_and_its_gradient(correlation):
    matrix = torch.full((1, 3, 3), correlation, dtype=torch.float64)
    matrix[0].fill_diagonal_(1.0)
    np.testing.assert_allclose(matrix_logarithm(matrix)[0], logm(matrix[0].numpy()), atol=1e-5)
    assert torch.autograd.gradcheck(
        lambda each: matrix_logarithm(0.5 * (each + each.mT)), matrix.requires_grad_()
    )
