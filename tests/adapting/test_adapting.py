import copy
import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from generated import stormy_walk
from helpers import SOLVED, assert_close, means, non_gaussian
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._pipeline.observations import Observations
from mogptk_mohsm._stages import Volatility, Warping, outliers
from mogptk_mohsm._stages.warping.box_cox import BoxCox
from mogptk_mohsm._stages.warping.choosing import choose_warpings

pytestmark = pytest.mark.slow

X = np.arange(200.0)
INFERENCES = pytest.mark.parametrize(
    "inference", [None, mm.Vecchia(64, 64)], ids=["exact", "vecchia"]
)


def fit(dataset, inference=None, **switches):
    return mm.MOHSM(dataset, inference=inference).fit(progress=False, **switches)


def pair(change=None, seed=0):
    """Two noisy views of one smooth signal, the first with three gaps."""
    rng = np.random.default_rng(seed)
    ys = 3.8 * gaussian_filter1d(rng.normal(size=200), 4.0) + 0.05 * rng.normal(size=(2, 200))
    if change is not None:
        change(ys)
    dataset = mogptk.DataSet(X, list(ys), names=["a", "b"])
    dataset[0].remove_indices(np.r_[40:46, 70:76, 120:126])
    return dataset


def spiked(ys):
    ys[0, [15, 97]], ys[1, [42, 150, 151]] = (50.0, -9999.0), (-6.0, 8.0, 8.0)


@INFERENCES
def test_spikes_are_set_aside_listed_and_do_no_harm(inference, caplog):
    dataset = pair(spiked)
    model, clean = fit(dataset, inference), fit(pair(), inference)
    assert "set aside 5 of 382" in caplog.text
    table = model.outliers()
    assert list(table) == ["time", "channel", "value", "expected", "score"]
    assert table["time"].tolist() == [15, 97, 42, 150, 151]
    assert table["value"].tolist() == [50, -9999, -6, 8, 8]
    assert table["expected"][0] == pytest.approx(pair()[0].Y[15], abs=0.2)
    assert (np.sign(table["score"]) == np.sign(table["value"])).all()
    assert model.error() < 1.1 * clean.error()
    assert dataset[0].Y[15] == 50 and dataset[0].mask[15]
    assert mm.evaluate(model)["MAE"].item() == pytest.approx(model.error())
    marks = [
        line for line in model.plot_prediction()[1][1, 0].lines if line.get_label() == "Set aside"
    ]
    assert marks[0].get_xdata().tolist() == [42, 150, 151]


def test_spikes_can_be_kept_also_by_a_second_fit():
    model = fit(pair(spiked)).fit(progress=False, robust=False)
    assert model.outliers().empty
    assert_close(means(model), means(fit(pair(spiked), robust=False)), SOLVED)


def step(ys):
    ys[:, 100:] += 8.0


def storm(ys):
    ys[:, 90:115] += 2.0 * np.random.default_rng(1).normal(size=(2, 25))


def shared_peaks(ys):
    ys += 0.3 * np.random.default_rng(1).normal(size=200)
    ys[:, [30, 160]] += 7.0


@pytest.mark.parametrize("change", [None, step, storm, shared_peaks])
def test_real_events_are_no_outliers(change):
    assert fit(pair(change)).outliers().empty


def test_new_observations_have_their_own_outliers(caplog):
    model = fit(pair())
    assert len(model.condition(pair(spiked)).outliers()) == 5
    assert "condition() set aside 5" in caplog.text
    assert fit(pair(spiked)).condition(pair()).outliers().empty
    assert model.outliers().empty


def test_impute_overwrites_outliers_only_when_asked():
    frame = pd.DataFrame(
        {"time": X, **{c.name: np.where(c.mask, c.Y, np.nan) for c in pair(spiked)}}
    )
    frame = frame.sample(frac=1, random_state=0)
    options = {"progress": False, "na_values": False}  # so -9999 is a reading
    pd.testing.assert_frame_equal(mm.impute(frame, **options).mask(frame.isna()), frame)
    replaced = mm.impute(frame, replace_outliers=True, **options)
    assert (replaced.mask(frame.isna()) - frame).abs().gt(0).sum().tolist() == [0, 2, 3]
    assert replaced.loc[97, "a"] == pytest.approx(pair()[0].Y[97], abs=0.2)


def error_over_sd(model, rough):
    frame = model.predict_frame()
    truth, seen = (np.concatenate([getattr(c, f) for c in model.dataset]) for f in ("Y", "mask"))
    score = ((frame["mean"] - truth) / frame["sd"]).to_numpy()
    return [np.sqrt(np.mean(score[~seen & np.tile(part, 3)] ** 2)) for part in (rough, ~rough)]


@INFERENCES
def test_bands_follow_calm_and_storm(inference):
    dataset, rough = stormy_walk(10)
    model = fit(dataset, inference)
    assert error_over_sd(model, rough) == pytest.approx([1, 1], abs=0.25)
    other = model.condition(stormy_walk(11)[0])
    assert error_over_sd(other, rough) == pytest.approx([1, 1], abs=0.25)
    in_storm, in_calm = np.diff(
        model.sample([87.0, 88.0, 140.0, 141.0], 400, prior=True)[0], axis=0
    )[::2].std(1)
    assert in_storm > 2.5 * in_calm


def test_a_steady_band_can_be_asked_for():
    dataset, rough = stormy_walk(10)
    in_storms, in_calm = error_over_sd(fit(dataset, volatility=False), rough)
    assert in_storms > 1.5 and in_calm < 0.6


@pytest.fixture(scope="module")
def adapted():
    model = fit(non_gaussian())
    assert (
        model._pipeline.get(Warping) and model._pipeline.get(Volatility) and len(model.outliers())
    )
    return model


def test_a_volatile_kernel_is_a_covariance_and_equals_the_reference(adapted):
    model = copy.deepcopy(adapted)
    K = model.K(np.linspace(-30, 330, 150))
    assert np.linalg.eigvalsh(K).min() > -1e-10 * K.max()
    results = []
    for model.gpr.tuned in (True, False):
        loss = model.loss()
        results.append(
            np.append(loss, torch.cat([p.grad.ravel() for p in model.parameters() if p.train]))
        )
    assert_close(*results, SOLVED)


@pytest.mark.parametrize("route", ["file", "pickle", "condition"])
def test_all_adaptations_survive(adapted, route, tmp_path):
    mm.save(adapted, tmp_path / "model")
    again = {
        "file": lambda: mm.load(tmp_path / "model"),
        "pickle": lambda: pickle.loads(pickle.dumps(adapted)),
        "condition": lambda: adapted.condition(non_gaussian()),
    }[route]()
    assert_close(again.predict()[1:], adapted.predict()[1:], SOLVED)
    pd.testing.assert_frame_equal(again.outliers(), adapted.outliers())


def test_ctrl_c_after_the_search_keeps_the_fit_and_every_point(monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(outliers, "are_outliers", interrupt)
    model = fit(non_gaussian())
    assert "interrupted" in caplog.text
    assert len(model.gpr.X) == 589 and model.outliers().empty
    assert mm.evaluate(model)["MAPE"].item() < 10


def test_a_copied_kernel_brings_its_transform(adapted):
    other = mm.MOHSM(non_gaussian())
    other.load_kernel_parameters(adapted)
    assert np.median(np.abs(means(other) / means(adapted) - 1)) < 0.01


def sunlight():
    rng = np.random.default_rng(0)
    sun = np.maximum(0, np.sin(2 * np.pi * (X - 6) / 24)) * (600 + 120 * np.sin(X / 17))
    dataset = mogptk.DataSet(X, list(sun * rng.normal(1, 0.03, (2, 200))), names=["a", "b"])
    dataset[0].remove_range(40, 60)
    return dataset


@INFERENCES
def test_what_is_never_negative_is_not_predicted_so(inference):
    model = fit(sunlight(), inference)
    assert np.min(model.predict(np.arange(0, 260, 0.5))[1:]) == 0
    assert np.min(model.sample(n=20)) == 0
    assert np.min(fit(sunlight(), inference, bounds=False).predict()[2]) < 0


def thermometers(down):
    """A year of two that read alike. The first is down on the days that are colder than `down`."""
    rng, day = np.random.default_rng(0), np.arange(365.0)
    year = 6 + 11 * np.cos(2 * np.pi * day / 365)
    air = year + gaussian_filter1d(rng.normal(0, 1.5, 365), 3)
    dataset = mogptk.DataSet(day, [air + rng.normal(0, 0.1, 365) for _ in range(2)])
    dataset[0].mask = year >= down
    return dataset, air


@INFERENCES
def test_a_channel_goes_negative_where_the_others_show_that_it_does(inference):
    dataset, air = thermometers(down=2)
    assert dataset[0].get_train_data()[1].min() > 0 > air.min() + 4
    assert np.abs(fit(dataset, inference).predict()[1][0] - air).max() < 0.5
    assert fit(dataset, inference, bounds={0: (0, None)}).predict()[1][0].min() == 0


def test_new_data_of_another_channel_can_end_a_guessed_bound():
    summer, air = thermometers(down=2)
    summer[1].mask = summer[0].mask.copy()
    model = fit(summer)
    assert model.predict()[2][0].min() >= 0
    assert np.abs(model.condition(thermometers(down=2)[0]).predict()[1][0] - air).max() < 1.0


def test_a_partners_outage_at_high_values_does_not_call_for_a_box_cox_transform():
    for seed in range(5):
        rng, x = np.random.default_rng(seed), np.arange(2000.0)
        walk = np.cumsum(rng.normal(0, 1, 2000))
        walk += 200 * (1 - x / 2000)
        both = np.concatenate([walk[1000:], walk]) - walk.min() + 20 + rng.normal(0, 0.2, 3000)
        channel, times = np.repeat([0, 1], [1000, 2000]), np.concatenate([x[1000:], x])
        data = Observations.whole(np.column_stack([channel, times]), both, np.zeros(3000))
        assert choose_warpings(data, [True, True]) == {}


def test_a_second_fit_starts_from_the_very_same_values():
    rain = np.maximum(pair()[1].Y, 0) ** 2 * np.random.default_rng(0).lognormal(0, 0.3, 200)
    model = fit(mogptk.Data(X, rain))
    first = model.predict()[1:]
    assert model._pipeline.get(Warping)
    assert np.array_equal(model.fit(progress=False).predict()[1:], first)


def test_stated_bounds_hold_and_a_contradicted_guess_is_dropped(caplog):
    model = fit(sunlight(), bounds={"a": (None, 500)})
    assert "'a' has" in caplog.text and "outside its bounds" in caplog.text
    _, _, lower, upper = model.predict()
    assert upper[0].max() == 500 < upper[1].max() and lower[0].min() < 0 == lower[1].min()
    below = sunlight()
    below[1].Y -= 5.0
    _, _, lower, upper = model.condition(below).predict()
    assert upper[0].max() == 500 and lower[1].min() < 0


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"c": (0, 1)}, "no channel 'c'"),
        ({"a": (1, 0)}, "bounds of channel 'a'"),
        ({"a": 0}, "bounds of channel 'a'"),
        ((0, 1), "True, False or a dict"),
    ],
)
def test_bad_bounds_are_named(bounds, message):
    with pytest.raises(ValueError, match=message):
        fit(sunlight(), bounds=bounds)


def growing():
    rng = np.random.default_rng(0)
    data = mogptk.Data(X, np.exp(X / 50 + 0.3 * np.sin(X / 2) + 0.05 * rng.normal(size=200)))
    data.remove_indices(np.arange(3, 200, 5))
    return data


def test_variation_that_grows_with_the_level_gets_a_transform():
    data = growing()
    model, plain = fit(data), mm.MOHSM(data, windows=False).fit(progress=False, transform=False)
    assert not data.Y_transformer.transformers and np.array_equal(data.Y, growing().Y)
    relative = (frame := model.predict_frame())["sd"] / frame["mean"]
    assert relative.to_numpy() == pytest.approx(0.055, abs=0.015)
    assert np.corrcoef(model.predict(transformed=True)[1], np.log(frame["mean"]))[0, 1] > 1 - 1e-9
    scores = mm.evaluate(model, plain)["NLPD"]
    assert scores.iloc[0] < scores.iloc[1] - 0.2


def test_the_users_own_units_get_no_transform():
    offset = fit(pair(lambda ys: np.add(ys, 20, out=ys)))
    constrained = mm.MOHSM(growing())
    constrained.gpr.kernel[0].weight.assign(20.0, train=False)
    for model in (offset, constrained.fit(progress=False)):
        assert_close(model.predict(transformed=True)[1], model.predict()[1])


@given(st.sampled_from([0.0, 0.5]), st.floats(-1e3, 1e6))
def test_a_box_cox_transform_takes_any_number_there_and_back(power, value):
    law, y = BoxCox(power, typical=3.0, knee=0.1), np.array([value, value + 1.0])
    assert law.backward(law.forward(y)) == pytest.approx(y, rel=1e-9, abs=1e-9)
    assert np.diff(law.forward(y)) > 0


def test_a_neighbour_s_storms_do_not_bend_the_fill_of_a_long_gap():
    rng, t = np.random.default_rng(20), np.arange(900.0)
    slow = lfilter([0.3], [1, -1.9, 0.92], rng.normal(size=900))
    rough = np.where(t % 100 < 25, 5.0, 1.0)
    own = np.column_stack([rough, np.ones(900)]) * rng.normal(size=(900, 2))
    truth, gap = slow[:, None] / slow.std() + 0.15 * own, (t >= 350) & (t < 600)
    dataset = mogptk.DataSet(mogptk.Data(t, truth[:, 0]), mogptk.Data(t[~gap], truth[~gap, 1]))
    models = [fit(dataset, volatility=on) for on in (True, False)]
    ours, steady = (np.abs(m.predict({1: t[gap]})[1][1] - truth[gap, 1]).mean() for m in models)
    assert models[0]._pipeline.get(Volatility) and ours < 1.05 * steady


def test_storms_in_the_noise_leave_a_slow_signal_as_it_is():
    rng, t = np.random.default_rng(21), np.arange(900.0)
    slow = gaussian_filter1d(rng.normal(size=1400), 40)[250:1150]
    y = slow / slow.std() + 0.01 * rng.normal(size=900) * np.where(t % 100 < 25, 6, 1)
    model = fit(mogptk.Data(t, y))
    size = model.K(t).diagonal() ** 0.5
    assert model._pipeline.get(Volatility) and size.max() < 1.02 * size.min()
