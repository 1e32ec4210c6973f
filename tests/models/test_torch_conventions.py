"""Test state dicts, and MOGPTK's switch between single and double precision."""

import copy
import io

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROUNDING, assert_close, means, non_gaussian, waves

import mogptk_mohsm as mm
from mogptk_mohsm._native import lapack


def stored(module):
    torch.save(module.state_dict(), file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM, mm.HSM_LMC])
@pytest.mark.parametrize("inference", [None, mogptk.Titsias(6), mogptk.Hensman(6)])
def test_a_trained_state_reloads_exactly(kind, inference):
    trained, fresh = (kind(waves(), 2, 1, inference) for _ in range(2))
    trained.init_parameters("LS")
    trained.gpr.likelihood.scale.assign(lower=0.01, upper=2.0)
    trained.train(iters=5, lr=0.1)
    fresh.gpr.load_state_dict(stored(trained.gpr))
    assert np.array_equal(means(fresh), means(trained)) and fresh.loss() == trained.loss()


@pytest.mark.slow
def test_a_fitted_state_reloads_with_its_average_and_volatility():
    options = {"progress": False, "transform": False, "robust": False, "bounds": False}
    dataset = non_gaussian()
    dataset[0].remove_indices([140])
    fitted, fresh = mm.MOHSM(dataset, 1, 2).fit(**options), mm.MOHSM(dataset, 1, 2)
    assert hasattr(fitted.gpr.likelihood, "swell") and fitted.gpr.average is not None
    start, before = stored(fresh.gpr), means(fresh)
    fresh.gpr.load_state_dict(stored(fitted.gpr))
    assert_close(fresh.predict()[1:], fitted.predict()[1:], ROUNDING)
    fresh.gpr.load_state_dict(start)
    assert_close(means(fresh), before)
    fresh.gpr.kernel.load_state_dict(stored(fitted.gpr.kernel))
    assert np.array_equal(fresh.K([1.0, 50.0]), fitted.K([1.0, 50.0]))


@pytest.mark.slow
def test_a_state_under_another_transform_is_refused():
    fitted = mm.MOHSM(non_gaussian(), 1, 1).fit(progress=False)
    with pytest.raises(RuntimeError, match="different transforms"):
        mm.MOHSM(non_gaussian(), 1, 1).gpr.load_state_dict(stored(fitted.gpr))
    copy.deepcopy(fitted).gpr.load_state_dict(stored(fitted.gpr))


def test_a_state_of_raw_numbers_alone_loads_with_a_warning():
    trained, fresh = mm.MOHSM(waves()), mm.MOHSM(waves())
    trained.train(iters=3, lr=0.1)
    state = {n: v for n, v in stored(trained.gpr).items() if not n.endswith(("_frame", "kind"))}
    with pytest.warns(UserWarning, match="without their origins"):
        fresh.gpr.load_state_dict(state)
    assert np.array_equal(means(fresh), means(trained))


@pytest.fixture(autouse=True)
def back_to_double():
    yield
    mogptk.use_double_precision()


SECONDS = pd.date_range("2024-01-01", periods=80, freq="s")
TRUTH = np.sin(np.arange(80) / 2)
NOISY = TRUTH + 0.05 * np.random.default_rng(1).normal(size=80)


@pytest.mark.parametrize("x", [SECONDS.to_numpy(), 1.7e9 + np.arange(80)], ids=["dates", "unix"])
def test_single_precision_tells_large_times_apart(x, tmp_path):
    mogptk.use_single_precision()
    model = mm.MOHSM(mogptk.Data(x, NOISY)).fit(progress=False)
    assert model.gpr.X.dtype == torch.float32
    mm.save(model, tmp_path / "model")
    later = model.condition(mogptk.Data(x[10:], NOISY[10:]))
    for variant in (model, later, mm.load(tmp_path / "model")):
        assert variant.predict(x[10:])[1] == pytest.approx(TRUTH[10:], abs=0.1)
    assert np.array_equal(model.predict_frame()["time"], x)
    mogptk.use_double_precision()
    assert mm.load(tmp_path / "model").predict(x)[1] == pytest.approx(TRUTH, abs=0.1)


def test_times_that_single_precision_would_blur_are_refused_or_stay_double(tmp_path):
    model = mm.MOHSM(mogptk.Data(SECONDS.to_numpy(), NOISY))
    mm.save(model, tmp_path / "model")
    mogptk.use_single_precision()
    assert_close(mm.load(tmp_path / "model").predict()[1], model.predict()[1])
    with pytest.raises(ValueError, match="cannot be told apart"):
        mm.MOHSM(mogptk.Data(np.r_[np.arange(40.0), 1e9 + np.arange(40)], NOISY))


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1], ids=["to double", "to single"])
def test_a_model_keeps_its_precision_after_a_switch(order):
    first, second = [mogptk.use_single_precision, mogptk.use_double_precision][::order]

    def results(switch):
        first()
        model = mm.MOHSM(waves(), 1, 1)
        switch()
        found = [means(model, [1.0, 2.0]), model.K([1.0]), model.train(iters=2)[0]]
        found.append(means(model.fit(progress=False).condition(waves(seed=1))))
        assert np.isfinite(model.sample([1.0])).all() and model.plot_kernel()
        return [*found, mm.evaluate(model).to_numpy(), model.delays().to_numpy()]

    for switched, steady in zip(results(second), results(first), strict=True):
        assert_close(switched, steady, 1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lapack.factorise,
        lapack.invert,
        lapack.inverse_diagonal,
        lambda wrong: lapack.solve(wrong, np.ones(4)),
        lambda wrong: lapack.solve(np.eye(4), wrong),
        lambda wrong: lapack.gram(wrong, np.eye(4)),
        lambda wrong: lapack.subtract_outer(np.eye(4), np.ones(4), wrong[0]),
    ],
)
def test_lapack_is_given_only_what_it_expects(call):
    for wrong in (np.eye(4, dtype="f4"), np.eye(8)[::2, ::2], np.ones((5, 3))):
        with pytest.raises((TypeError, ValueError), match="float64|shape"):
            call(wrong)
