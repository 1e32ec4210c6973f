"""Test the kernels' formulas and parameters."""

import mogptk
import numpy as np
import pytest
import torch
from helpers import assert_close, random_rows, randomise
from hypothesis import given
from hypothesis import strategies as st
from mogptk import gpr

import mogptk_mohsm as mm
from mogptk_mohsm._kernels import evaluate, reference
from mogptk_mohsm._kernels.mixtures import IndependentKernel, LMCKernel

MIXED = ["gaussian", "matern12", "matern32"]
KERNELS = {
    "mohsm": lambda D: mm.MOHSMKernel(3, D, P=2, Q=2),
    "coherent": lambda D: mm.MOHSMKernel(3, D, learn_correlation=False),
    "matern": lambda D: mm.MOHSMKernel(3, D, Q=[1, 2], envelope=MIXED, learn_correlation=False),
    "stationary": lambda D: mm.MOHSMKernel(3, D, Q=2, windows=False),
    "hsm": lambda D: mm.HSMKernel(D, Q=[2, 1], envelope=MIXED),
    "lmc": lambda D: LMCKernel(3, D, P=2),
    "independent": lambda D: IndependentKernel([mm.HSMKernel(D, Q=q) for q in (1, 2, 1)]),
}
every_kernel = pytest.mark.parametrize("kind", KERNELS)
seeds, dimensions = st.integers(0, 10**6), st.integers(1, 3)


def smallest_eigenvalue(K):
    values = torch.linalg.eigvalsh(K.detach())
    return float(values[0] / (values[-1] + 1e-20))


@every_kernel
@given(seed=seeds, D=dimensions, wildness=st.sampled_from([0.3, 1.0, 6.0]))
def test_positive_semi_definite_for_any_parameters(kind, seed, D, wildness):
    rng = np.random.default_rng(seed)
    kernel = randomise(KERNELS[kind](D), rng, wildness)
    X = random_rows(rng, 70, kernel.output_dims, D)
    K = kernel(X)
    assert torch.equal(K, K.T)
    assert smallest_eigenvalue(K) > -1e-11
    assert_close(kernel.K_diag(X), K.diagonal())
    assert_close(kernel(X[:9], X[20:]).detach() + K.max().item(), (K[:9, 20:] + K.max()).detach())


@pytest.mark.parametrize("square", [False, True])
@given(seed=seeds, D=dimensions)
def test_loops_equal_the_reference_in_value_and_gradient(square, seed, D):
    rng = np.random.default_rng(seed)
    kernel = randomise(mm.MOHSMKernel(3, D, Q=[1, 2], envelope=MIXED), rng)
    kernel[0].hold = torch.tensor([[-2.0], [3.0]]).double().repeat(1, D)
    X1, X2 = random_rows(rng, 37, 3, D).requires_grad_(), random_rows(rng, 21, 3, D)
    weights = torch.tensor(rng.standard_normal((37, 37 if square else 21)))
    fast = evaluate.covariance(kernel.terms(), X1, None if square else X2)
    plain = reference.covariance(kernel.terms(), X1, X1 if square else X2)
    assert_close(fast, plain)
    inputs = [X1, *kernel.parameters()]
    fast_grads, plain_grads = (
        torch.autograd.grad((K * weights).sum(), inputs) for K in (fast, plain)
    )
    assert_close(
        torch.cat([g.ravel() for g in fast_grads]), torch.cat([g.ravel() for g in plain_grads])
    )


@pytest.mark.parametrize(
    "values",
    [
        {"variance": [0.01], "lengthscale": [0.5]},
        {"variance": [1, 1], "lengthscale": [0.1, 0.5]},
        {"variance": [1, 1], "lengthscale": [0.3, 0.3], "delay": [0, 3]},
    ],
)
def test_counter_examples_break_the_published_form_only(values):
    M, ratios = len(values["variance"]), {}
    X = np.column_stack([np.repeat(np.arange(M), 80), np.tile(np.linspace(-10, 10, 80), M)])
    for form in ("published", "valid"):
        kernel = mm.MOHSMKernel(M, form=form, learn_correlation=False)
        for name, value in {"mean": 0.1, **values}.items():
            getattr(kernel[0], name).assign(value)
        ratios[form] = smallest_eigenvalue(kernel(X))
    assert ratios["published"] < -0.04
    assert ratios["valid"] > -1e-12


def set_exactly(kernel, **values):
    """MOGPTK's assign does not store what it is given, so go round its transform."""
    for name, value in values.items():
        parameter = getattr(kernel, name)
        parameter.transform, parameter.data = None, value.detach().clone()
    return kernel


@given(seed=seeds, D=dimensions)
def test_published_form_equals_mogptk(seed, D):
    rng = np.random.default_rng(seed)
    kernel = randomise(mm.MOHSMKernel(3, D, form="published"), rng)
    names = ("weight", "mean", "variance", "lengthscale", "center", "delay", "phase")
    mogptk_kernel = gpr.MultiOutputHarmonizableSpectralKernel(3, D)
    set_exactly(mogptk_kernel, **{name: getattr(kernel[0], name)() for name in names})
    X = random_rows(rng, 30, 3, D)
    assert_close(kernel(X), mogptk_kernel(X))
    assert_close(kernel.K_diag(X), mogptk_kernel.K_diag(X))


@given(seed=seeds, D=dimensions)
def test_one_channel_equals_mogptk(seed, D):
    rng = np.random.default_rng(seed)
    kernel = randomise(mm.MOHSMKernel(1, D), rng)
    c = kernel[0]
    variance = c.variance() + c.lengthscale() ** 2 / 4
    volume = (2 * np.pi * variance.sqrt() * c.lengthscale()).prod()
    mogptk_kernel = set_exactly(
        gpr.MultiOutputHarmonizableSpectralKernel(1, D),
        weight=c.weight() / volume.sqrt(),
        mean=c.mean(),
        variance=variance,
        lengthscale=c.lengthscale(),
        center=c.center(),
    )
    X = random_rows(rng, 30, 1, D)
    assert_close(kernel(X), mogptk_kernel(X))


@given(seed=seeds, D=dimensions)
def test_without_windows_equals_mosm(seed, D):
    rng = np.random.default_rng(seed)
    kernel = randomise(mm.MOHSMKernel(3, D, Q=2, windows=False, learn_correlation=False), rng)
    names = ("weight", "mean", "variance", "delay", "phase")
    values = {name: torch.stack([getattr(c, name)() for c in kernel.kernels], 1) for name in names}
    values["weight"] = values["weight"] / (2 * np.pi * values["variance"]).prod(2) ** 0.25
    values["phase"] = values["phase"] / (2 * np.pi)
    mogptk_kernel = set_exactly(gpr.MultiOutputSpectralMixtureKernel(2, 3, D), **values)
    X = random_rows(rng, 30, 3, D)
    assert_close(kernel(X), mogptk_kernel(X))


def test_a_delayed_copy_is_matched_exactly():
    kernel = mm.MOHSMKernel(2, P=2, learn_correlation=False)
    for component, center, frequency in zip(kernel.kernels, (-20, 20), (0.8, 2.0), strict=True):
        component.center.assign(center)
        component.lengthscale.assign(0.1)
        component.variance.assign(0.25 - 0.1**2 / 4)
        component.mean.assign(frequency / (2 * np.pi))
        component.delay.assign([0, -2])
    X = np.column_stack([np.repeat([0, 1], 40), np.tile(np.linspace(-20, 20, 40), 2)])
    signal_and_copy = np.r_[0:40, 80:120]
    assert_close(
        kernel(X), mm.datasets.synthetic_covariance(40)[np.ix_(signal_and_copy, signal_and_copy)]
    )


def test_components_of_a_window_share_it():
    kernel = mm.MOHSMKernel(2, Q=[2, 1]).clone()
    kernel[0].center.assign(3.0)
    kernel[0].lengthscale.assign([0.2, 0.3])
    assert [c.center().item() for c in kernel.kernels] == [3.0, 3.0, 0.0]
    assert_close(kernel[1].lengthscale(), [0.2, 0.3])


def test_adds_to_and_multiplies_with_mogptk_kernels():
    rng = np.random.default_rng(0)
    kernel, X = randomise(mm.MOHSMKernel(2, Q=2), rng), random_rows(rng, 20, 2, 1)
    mosm, matern = gpr.MultiOutputSpectralMixtureKernel(1, 2), gpr.MaternKernel(input_dims=1)
    assert isinstance(kernel, gpr.MultiOutputKernel)
    assert_close((kernel + mosm + kernel[0])(X), kernel(X) + mosm(X) + kernel[0](X))
    assert_close((mosm + kernel)(X), kernel(X) + mosm(X))
    assert_close((kernel * matern * mosm)(X), kernel(X) * matern(X) * mosm(X))
    single = randomise(mm.HSMKernel(), rng)
    product = (mosm * single.clone())(X)
    assert_close(product, mosm(X) * single(X[:, 1:]))
    assert_close(
        gpr.IndependentMultiOutputKernel(single, output_dims=2).K_diag(X), single.K_diag(X[:, 1:])
    )


@pytest.mark.filterwarnings("ignore")
def test_trains_in_a_plain_mogptk_model_under_tracing():
    x = np.linspace(0, 5, 20)
    model = mogptk.Model(mogptk.DataSet(x, [np.sin(x), np.cos(x)]), mm.MOHSMKernel(2))
    model.train(iters=20, lr=0.1, jit=True)
    assert model.losses[-1] < model.losses[0] - 5
    assert model.losses[-1] == pytest.approx(-model.log_marginal_likelihood())


def test_parameters_read_back_what_was_assigned():
    variance = mm.HSMKernel()[0].variance
    for value, bounds in [(1e-30, {}), (0.2, {"lower": 0.1}), (0.2, {"upper": 0.3}), (0.1, {})]:
        variance.assign(value, **bounds)
        assert variance().item() == pytest.approx(value, rel=1e-12, abs=0)
    variance.assign(0.25)
    variance.assign(upper=5.0, train=False)
    assert variance().item() == pytest.approx(0.25)
    assert not variance.requires_grad


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: mm.MOHSMKernel(2, form="paper"), "form must be"),
        (lambda: mm.MOHSMKernel(2, P=2, Q=[1, 1, 1]), "one count per window"),
        (lambda: mm.MOHSMKernel(2, envelope="cauchy"), "envelope must be"),
        (lambda: mm.MOHSMKernel(2)[0].weight.assign([1, 2, 3]), "weight: the value has shape"),
        (lambda: mm.MOHSMKernel(2)[0].mean.assign(np.nan), "must be finite"),
        (lambda: mm.MOHSMKernel(2)[0].correlation.assign([[1, 2], [2, 1]]), "semi-definite"),
        (lambda: mm.MOHSMKernel(2)(np.zeros((3, 2)), np.full((3, 2), 5.0)), "channel numbers"),
        (lambda: mm.MOHSMKernel(2)(np.zeros((3, 3))), "a channel and 1 inputs"),
    ],
)
def test_bad_arguments_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
