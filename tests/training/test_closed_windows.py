"""Test the warning about predictions where training has let the windows close."""

import mogptk
import numpy as np
import pytest
from helpers import surface, waves

import mogptk_mohsm as mm
from mogptk_mohsm import paper

pytestmark = pytest.mark.filterwarnings("error:the kernel's windows have closed")
NAMES_THE_OPTION = r"windows have closed.*train\(regularise=True\)"


def closing_early(kind=mm.MOHSM, **training):
    """Return a trained model whose window has closed over the hidden second half of a wave."""
    dataset = waves(80)
    for channel in dataset:
        channel.remove_range(start=20.0)
    model = kind(dataset)
    model.init_parameters("LS")
    for mixture in model.gpr.kernel.mixtures():
        mixture[0].lengthscale.assign(0.15, train=False)
        mixture[0].center.assign(10.0, train=False)
    model.train(iters=30, lr=0.1, **training)
    return model


def burst(hidden):
    """Return a model trained on noise with one burst in it, at x = 30."""
    rng, x = np.random.default_rng(0), np.arange(0, 60, 0.5)
    y = np.sin(2 * x) * np.exp(-(((x - 30) / 5) ** 2)) + 0.05 * rng.normal(size=len(x))
    channel = mogptk.Data(x, y)
    channel.remove_range(*hidden)
    model = mm.MOHSM(channel)
    model.init_parameters("LS")
    model.train(iters=150, lr=0.1)
    return model


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
@pytest.mark.parametrize(
    "ask",
    [
        lambda model: model.predict([39.0]),
        lambda model: model.predict_frame([39.0]),
        lambda model: model.forecast(3),
        lambda model: model.sample([39.0]),
        lambda model: model.plot_prediction(),
        paper.plot_posterior,
    ],
)
def test_every_prediction_warns_once_and_names_the_option(kind, ask):
    with pytest.warns(UserWarning, match=NAMES_THE_OPTION) as caught:
        ask(closing_early(kind))
    assert [each.filename for each in caught] == [__file__]


def test_the_warning_names_only_the_channels_concerned():
    with pytest.warns(UserWarning, match="points of 'b', where"):
        closing_early().predict({"a": [10.0], "b": [39.0]})


def test_a_saved_model_warns_even_if_an_earlier_release_trained_it(tmp_path):
    model = closing_early()
    del model.gpr.kernel[0].regularised
    mm.save(model, tmp_path / "model.mohsm")
    with pytest.warns(UserWarning, match=NAMES_THE_OPTION):
        mm.load(tmp_path / "model.mohsm").predict([39.0])


def test_several_inputs_warn_far_from_the_data_only():
    model = mm.MOHSM(surface())
    model.train(iters=30, lr=0.1)
    model.predict()
    with pytest.warns(UserWarning, match=NAMES_THE_OPTION):
        model.predict(np.array([[30.0, 500.0]]))


def test_no_warning_among_the_data_for_prior_draws_or_while_training():
    model = closing_early(error="MAE")
    model.predict(np.linspace(0, 20, 50))
    model.sample([39.0], prior=True)


def test_no_warning_where_the_windows_hold():
    closing_early(regularise=True).forecast(100)


@pytest.mark.parametrize("hidden", [(50, 60), (5, 15), (35, 48)])
def test_no_warning_where_the_data_are_quiet(hidden):
    model = burst(hidden)
    assert model.K([55.0]).item() < 1e-3 * model.K([30.0]).item()
    model.predict(np.linspace(-50, 110, 500))


def test_a_burst_that_is_cut_off_warns_on_that_side_only():
    model = burst((32, 60))
    model.gpr.kernel[0].lengthscale.assign(0.4, train=False)
    model.gpr.kernel[0].center.assign(30.0, train=False)
    model.train(iters=30, lr=0.1)
    model.predict([-20.0, 5.0])
    with pytest.warns(UserWarning, match=NAMES_THE_OPTION):
        model.predict([55.0])


def test_no_warning_after_fit():
    model = closing_early().fit(effort="quick", progress=False)
    model.predict(np.linspace(-50, 110, 500))


def test_no_warning_for_the_fit_of_a_release_that_kept_no_record_of_it():
    model = closing_early()
    component = model.gpr.kernel[0]
    del component.regularised
    component.hold = component.hold.new_tensor([[0.0], [39.5]])
    model.predict([39.0])
