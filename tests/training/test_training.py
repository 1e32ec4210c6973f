"""Test the initialisation of parameters and their training by gradient descent."""

import mogptk
import numpy as np
import pytest
import torch
from helpers import assert_close, means, needs_recordings, surface, waves
from mogptk import gpr

import mogptk_mohsm as mm


def test_import_puts_our_models_on_mogptk_and_leaves_its_own():
    assert (mogptk.MOHSM, mogptk.HSM, mogptk.HSM_LMC) == (mm.MOHSM, mm.HSM, mm.HSM_LMC)
    assert issubclass(mm.MOHSM, mogptk.Model)
    assert mogptk.models.mohsm.MOHSM.__module__ == "mogptk.models.mohsm"


def test_a_script_for_mogptk_runs(capsys):
    model = mogptk.MOHSM(waves(), 2, 3, mogptk.Exact(), None, "mine")
    assert (model.P, model.Q, model.name) == (2, 3, "mine")
    assert (mogptk.MOHSM(waves()).P, mogptk.MOHSM(waves()).Q) == (1, 1)
    mogptk_component = mogptk.models.mohsm.MOHSM(waves(), 2, 3).gpr.kernel[5]
    for name, parameter in mogptk_component.named_parameters():
        value = np.full(parameter.shape, 0.3)
        getattr(model.gpr.kernel[5], name).assign(value)
        assert_close(getattr(model.gpr.kernel[5], name)(), value)
    model.train(iters=2, verbose=True, plot=True)
    model.train(iters=2, error="MAE")
    model.print_parameters()
    assert "MOHSMKernel[5].mean" in capsys.readouterr().out + str(model)
    assert (model.iters, np.isnan(model.errors).tolist()) == (4, [True, True, False, False, False])
    assert model.AIC() == 2 * model.num_parameters() - 2 * model.log_marginal_likelihood()


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
@pytest.mark.parametrize(
    ("method", "rate"), [("Adam", 0.1), ("LBFGS", 1), ("SGD", 0.001), ("AdaGrad", 0.3)]
)
def test_every_optimiser_learns(kind, method, rate):
    model = kind(waves(), mean=gpr.ConstantMean())
    model.init_parameters("LS")
    model.train(method, 40, lr=rate)
    assert model.losses[-1] < model.losses[0] - 5
    assert model.error() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["BNSE", "LS", "SM"])
def test_start_finds_each_windows_frequency_in_all_channels(method):
    x = np.arange(160.0) + 5000
    wave = np.where(x < 5080, np.sin(2 * np.pi * 0.05 * x), np.sin(2 * np.pi * 0.2 * x))
    noise = 0.1 * np.random.default_rng(0).standard_normal((2, 160))
    model = mm.MOHSM(mogptk.DataSet(x, [wave + noise[0], 50 + 3 * wave + noise[1]]), P=2)
    model.init_parameters(method, iters=30)
    table = model.components()
    assert table["frequency"].to_numpy() == pytest.approx([0.05, 0.05, 0.2, 0.2], abs=0.015)
    assert table["center"].to_numpy() == pytest.approx([5040, 5040, 5119, 5119], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["BNSE", "LS"])
@pytest.mark.parametrize("units", [(3600.0, 1.7e9, 1e12, 5e13), (1e-6, 0.0, 1e-9, 0.0)])
def test_units_change_nothing_else(method, units):
    results = []
    for time_scale, shift, scale, offset in ((1.0, 0.0, 1.0, 0.0), units):
        model = mm.MOHSM(waves(40, 0, time_scale, shift, scale, offset), 2, 2)
        model.init_parameters(method, iters=10)
        model.train(iters=10, lr=0.1)
        results.append((np.array(model.predict()[1:]) - offset) / scale)
    assert_close(*results, 1e-4)


def test_starts_in_two_dimensions_of_different_scales():
    model = mm.MOHSM(surface(), 2, 2)
    model.init_parameters("LS")
    model.train(iters=100, lr=0.1)
    assert model.error() < 0.15


def test_frozen_parameters_stay():
    mean = gpr.LinearMean(2)
    mean.bias.train = False
    model = mm.MOHSM(waves(), Q=2, mean=mean)
    model.gpr.kernel[0].mean.assign(0.123, train=False)
    model.gpr.kernel[1].variance.train = False
    frozen = [mean.bias, model.gpr.kernel[0].mean, model.gpr.kernel[1].variance]
    before = [p.numpy().copy() for p in frozen]
    model.init_parameters("LS")
    model.train(iters=5, lr=0.1)
    model.fit(progress=False)
    assert all(np.array_equal(p.numpy(), value) for p, value in zip(frozen, before, strict=True))
    assert model.gpr.kernel[0].mean is frozen[1]
    assert mean.slope().any()


def test_priors_steer_training_but_stay_out_of_the_likelihood():
    model = mm.MOHSM(waves())
    likelihood = model.log_marginal_likelihood()
    model.gpr.kernel[0].weight.assign(prior=torch.distributions.Normal(3.0, 0.01))
    assert model.log_marginal_likelihood() == likelihood
    model.train("LBFGS", 60)
    assert_close(model.gpr.kernel[0].weight(), [3.0, 3.0], 0.01)


def test_a_mean_per_channel_trains():
    parts = gpr.ConstantMean(), gpr.ConstantMean()
    model = mm.MOHSM(waves(offset=4.0), mean=gpr.MultiOutputMean(*parts))
    model.gpr.kernel[0].weight.assign(0.7, train=False)
    model.gpr.kernel[0].mean.assign(0.2)
    model.train("LBFGS", 80)
    assert [part.bias().item() for part in parts] == pytest.approx([4.0, 4.0], abs=0.2)


def test_error_bars_discount_a_point():
    dataset = waves()
    dataset[0].mask[10], dataset[0].Y[10] = True, 30.0
    dataset[0].Y_err = np.where(np.arange(40) == 10, 1000.0, 0.0)
    assert abs(mm.MOHSM(dataset, 1, 1).fit(progress=False).predict()[1][0][10]) < 0.3


def test_a_failed_step_keeps_the_last_good_values():
    model = mm.MOHSM(waves())
    with pytest.raises(mm.TrainingError, match="stopped at step 1.*last good values"):
        model.train("SGD", 10, lr=1e6)
    assert -model.log_marginal_likelihood() == pytest.approx(model.losses[-1])


def test_the_published_form_says_why_it_fails():
    model = mm.MOHSM(waves(), form="published")
    model.gpr.kernel[0].variance.assign(1e-4)
    model.gpr.kernel[0].lengthscale.assign(0.5)
    model.gpr.kernel[0].weight.assign(100.0)
    for action in (model.train, model.predict):
        with pytest.raises(mogptk.CholeskyException, match="indefinite.*form='valid'"):
            action()
    with pytest.raises(ValueError, match="form='valid'"):
        model.fit()


def test_a_sum_with_another_kernel_starts_and_trains():
    model = mm.MOHSM(waves(), 2)
    model.gpr.kernel = model.gpr.kernel + gpr.MultiOutputSpectralMixtureKernel(1, 2)
    model.init_parameters("LS")
    model.train(iters=30, lr=0.1)
    assert model.P == 2
    assert model.error() < 0.2


def test_kernel_parameters_load_with_bounds_and_noise():
    source, target = mm.MOHSM(waves(), 2), mm.MOHSM(waves(), 2)
    source.gpr.kernel[0].variance.assign(0.3, lower=0.1, upper=2.0)
    source.gpr.likelihood.scale.assign([0.1, 0.2])
    target.load_kernel_parameters(source)
    assert_close(target.predict()[1:], source.predict()[1:])
    assert_close(target.gpr.kernel[0].variance.upper, [[2.0], [2.0]])


def two_channels(x, y):
    first = np.arange(20.0)
    return mogptk.DataSet(
        mogptk.Data(first, np.sin(first / 2), name="a"), mogptk.Data(x, y, name="b")
    )


X = np.arange(20.0)
AWKWARD = {
    "constant": lambda: two_channels(X, np.full(20, 7.0)),
    "zeros": lambda: two_channels(X, np.zeros(20)),
    "two points": lambda: two_channels([1.0, 9.0], [2.0, 3.0]),
    "one point": lambda: two_channels([1.0], [2.0]),
    "repeated inputs": lambda: two_channels(X // 4, np.sin(X // 4) + 0.01 * np.cos(7 * X)),
    "tiny": lambda: two_channels(X, 1e-9 * np.cos(X / 2)),
    "huge": lambda: two_channels(X, 1e12 + 1e3 * np.cos(X / 2)),
    "one channel": lambda: mogptk.DataSet(X, np.sin(X / 2)),
    "only two points": lambda: mogptk.DataSet(X[:2], X[:2]),
    "one input": lambda: mogptk.DataSet(0 * X, np.sin(X)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_data_just_work(case):
    dataset = AWKWARD[case]()
    trained, y = mm.MOHSM(dataset, 2, 2), dataset[-1].Y
    trained.init_parameters(iters=5)
    trained.train(iters=60, lr=0.1)
    for model in (trained, mm.MOHSM(dataset).fit(progress=False)):
        last = model.predict_frame().tail(len(y))
        assert np.abs(last["mean"] - y).max() <= (0.6 * np.ptp(y) or 0.01)
        assert ((last["lower"] <= y) & (y <= last["upper"])).mean() >= 0.9


def spoiled(change):
    dataset = waves()
    change(dataset[1])
    return dataset


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mm.MOHSM(spoiled(lambda c: c.Y.fill(np.inf))), "channel 'b' has infinite"),
        (lambda: mm.HSM(spoiled(lambda c: c.remove_range())), "channel 'b' has no training points"),
        (lambda: mm.MOHSM(waves(), P=0), "P must be a whole number"),
        (lambda: mm.MOHSM(waves(), Q=[1, 0]), "count in Q must be"),
        (lambda: mm.MOHSM(waves(), Q=1.5), "Q must be"),
        (lambda: mm.MOHSM([waves()[0], surface()[1]]), "channel 'b' has 2"),
        (lambda: mm.MOHSM(surface(), inference=mm.Vecchia()), "one input dimension"),
        (lambda: mm.MOHSM(waves(), inference="sparse"), "inference must be"),
        (lambda: mm.MOHSM(waves()).init_parameters("FFT"), "BNSE, LS, SM"),
        (lambda: mm.MOHSM(waves()).train("Newton"), "method must be"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@needs_recordings
@pytest.mark.slow
def test_the_five_lines_on_gonu():
    model = mogptk.MOHSM(mm.datasets.gonu(20), Q=2, P=2)
    model.init_parameters("BNSE", iters=30)
    model.train(method="Adam", iters=150, lr=0.1)
    assert np.isfinite(means(model)).all()
    assert model.plot_prediction()[1].shape == (4, 1)
    # Oil's hidden crash swings the mean from seed to seed; the benchmark averages five.
    assert mm.evaluate(model, per_channel=True)["MAPE"].median() < 2.5
