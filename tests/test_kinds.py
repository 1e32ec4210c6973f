"""Means that keep totals; angles, meters, sums and ceilings; stuck sensors."""

import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close, observations
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._stages.bounds import saturation_level
from mogptk_mohsm._stages.flatlines import Flatlines, stuck_readings
from mogptk_mohsm._stages.sums.finding import find_constraints
from mogptk_mohsm._stages.unwrapping.inference import inferred_kind
from mogptk_mohsm._stages.unwrapping.paths import Meter
from mogptk_mohsm._stages.warping.box_cox import BoxCox

pytestmark = pytest.mark.slow

N = 240
T, TIMES = np.arange(N), pd.date_range("2024-01-01", periods=N, freq="h", name="time")
GAP = (T % 40 >= 20) & (T % 40 < 29)


def wandering(seed=20, size=N):
    return lfilter([0.44], [1, -0.9], np.random.default_rng(seed).normal(size=size), axis=0)


def fit(frame, **options):
    return mm.MOHSM(mm.read_table(frame)).fit(progress=False, **options)


def gappy(**columns):
    return pd.DataFrame({name: np.where(GAP, np.nan, y) for name, y in columns.items()}, TIMES)


def angles():
    return (50 * np.sin(T / 12) + 8 * wandering()) % 360


def meter():
    rng = np.random.default_rng(20)
    return (9800 + np.cumsum(np.repeat(rng.random(N // 4) < 0.5, 4) * rng.gamma(4, 1, N))) % 10_000


def shares():
    sizes = np.exp(0.5 * wandering(size=(N, 3)))
    return pd.DataFrame(100 * sizes / sizes.sum(1, keepdims=True), TIMES, list("abc"))


@pytest.fixture(scope="module")
def models():
    holes = np.random.default_rng(20).random((N, 3)) < 0.2
    frames = {"angle": gappy(a=angles()), "meter": gappy(a=meter()), "sum": shares().mask(holes)}
    return {name: fit(frame) for name, frame in frames.items()}


@pytest.mark.parametrize("own_transform", [False, True])
def test_under_a_transform_the_mean_and_the_median_are_those_of_the_draws(own_transform):
    data = mogptk.Data(T * 1.0, np.exp(0.9 * wandering()))
    if own_transform:
        data.transform(mogptk.TransformLog)
    model = mm.MOHSM(data).fit(progress=False)
    torch.manual_seed(20)
    table, draws = model.predict_frame([N + 30.0]).iloc[0], model.sample([N + 30.0], 6000)
    assert table["mean"] > 1.1 * table["median"] and model.predict([N + 30.0])[1] == table["mean"]
    assert table["mean"] == pytest.approx(draws.mean(), rel=0.04)
    assert table["median"] == pytest.approx(np.median(draws), rel=0.04)


def test_fills_of_rain_keep_its_total_and_the_median_errs_less():
    rng = np.random.default_rng(20)
    rain = ((wandering(size=900) > 0.3) * rng.gamma(0.8, 11, 900)).round(1)
    gap = rng.random(900) < 0.4
    mean, median = (
        mm.impute(np.where(gap, np.nan, rain), statistic=own)[gap] for own in ("mean", "median")
    )
    assert mean.sum() == pytest.approx(rain[gap].sum(), rel=0.2) and mean.min() >= 0
    assert median.sum() < 0.7 * mean.sum()
    assert np.abs(median - rain[gap]).mean() < np.abs(mean - rain[gap]).mean()


def test_an_angle_goes_the_short_way_round(models):
    model, truth = models["angle"], angles()[GAP]
    table, draws = model.predict_frame(TIMES[GAP]), model.sample(TIMES[GAP], 50)
    off = (truth - table["mean"] + 180) % 360 - 180
    assert off.abs().max() < 30 and table["sd"].max() < 15
    assert (table["mean"] + off).between(table["lower"], table["upper"]).mean() > 0.85
    assert min(draws.min(), table["mean"].min()) >= 0 and draws.max() < 360
    assert (model.backtest().filter(like="MAE") < 15).all(axis=None)
    assert "a is an angle in degrees" in model.summary()


def test_hidden_angles_are_scored_the_short_way_round():
    data = mogptk.Data(T * 1.0, np.radians(angles() - 180))
    data.remove_indices(np.flatnonzero(GAP))
    model = mm.MOHSM(data).fit(progress=False)
    assert mm.evaluate(model)["MAE"].item() == pytest.approx(model.error()) and model.error() < 0.2


def test_a_meter_never_falls_and_meets_the_next_reading_across_its_reset(models):
    model, truth = models["meter"], meter()
    assert np.sum(np.diff(truth) < 0) == 1
    table, draws = model.predict_frame(), model.sample(TIMES, 20)
    for values in (table["mean"].to_numpy(), *draws.T):
        assert values[~GAP] == pytest.approx(truth[~GAP])
        assert (np.diff(values) % 10_000).sum() == pytest.approx((np.diff(truth) % 10_000).sum())
    ahead = model.forecast(24)
    assert ahead["mean"].is_monotonic_increasing and (ahead["lower"] >= truth[-1] - 1e-9).all()
    assert ahead["mean"].iloc[-1] > truth[-1] + 15
    assert model.backtest()["MAE"].item() > 0.5  # its own readings do not fence the test in


@pytest.mark.parametrize(
    ("readings", "path"),
    [
        ([970, 980, 990, 5, 15], [970, 980, 990, 1005, 1015]),  # the dial runs over
        ([500, 510, 520, 4, 14], [500, 510, 520, 530, 540]),  # it is set to zero
        ([5000, 5010, 5020, 1200, 1210], [5000, 5010, 5020, 5030, 5040]),  # it is replaced
        ([500, 510, 0, 530, 540], [500, 510, 530, 540]),  # one reading is lost
    ],
)
def test_a_meter_s_path_has_no_jumps(readings, path):
    found = Meter.of(np.arange(5.0), np.array(readings, float))
    assert found.path.tolist() == path
    assert set(found.wrap(found.path)) == set(readings) - {0}


def test_parts_add_up_in_fills_and_draws(models):
    model = models["sum"]
    table = model.predict_frame().pivot(index="time", columns="channel")
    for column in ("mean", "median"):
        assert table[column].sum(axis=1).to_numpy() == pytest.approx(100)
    assert np.sum(model.sample(TIMES, 5), axis=0) == pytest.approx(100)
    assert_close(model.predict({"b": TIMES})[1][1], table["mean"]["b"], SOLVED)
    assert (table["sd"] > 0).all(axis=None) and "a + b + c = 100" in model.summary()


def test_totals_are_found_in_rounded_data_and_a_close_tie_is_none():
    parts = (50 + 10 * wandering(size=(N, 4))).T
    total, near = parts[:3].sum(0), parts[2:].sum(0) + 0.5 * wandering(21)
    sums = find_constraints(observations(*np.round([*parts, total, near], 1)), list(range(6)), 6)
    assert sums.signs.tolist() == [[1, 1, 1, 0, -1, 0]] and sums.constants.tolist() == [0]


@pytest.mark.parametrize("name", ["angle", "meter", "sum"])
def test_kinds_survive_saving_conditioning_and_another_fit(models, name, tmp_path):
    model = models[name]
    mm.save(model, tmp_path / "model")
    again = pickle.loads(pickle.dumps(model))
    for other in (mm.load(tmp_path / "model"), model.condition(model.dataset), again):
        assert_close(other.predict_frame()["mean"], model.predict_frame()["mean"], SOLVED)
    assert "Kinds" not in again.fit(progress=False, effort="quick", kinds=False).summary()


def test_a_ceiling_is_a_bound_unless_that_is_turned_off():
    warmth = wandering()
    frame = gappy(damp=np.minimum(92 - 12 * warmth, 100)).assign(warmth=warmth)
    model = fit(frame)
    assert model.predict_frame()["upper"].max() == 100 and "at most 100" in model.summary()
    assert fit(frame, kinds={"damp": "plain"}).predict_frame()["upper"].max() > 100
    assert saturation_level(np.round(5 * warmth)) is None


def test_kinds_can_be_stated_and_wrong_ones_are_refused():
    frame = gappy(a=(355 + 3 * wandering()).clip(max=359.9))
    assert "angle" in fit(frame, kinds={"a": "degrees"}, effort="quick").summary()
    for stated, message in (
        ({"a": "angle"}, "one of degrees"),
        ({"b": "meter"}, "no channel 'b'"),
        ({"a": "meter"}, "falls too often"),
        ({"a": "part"}, "two or more parts"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(frame, kinds=stated)


@pytest.mark.filterwarnings("error")
def test_plain_series_get_no_kind_and_doubtful_ones_a_warning():
    switch = 355.0 * (wandering() > 0) + np.abs(wandering(21))
    for y in (180 + 60 * wandering(), switch, 100 * 1.01**T, np.maximum(wandering(), 0), T // 80):
        assert inferred_kind("y", y) is None
    with pytest.warns(UserWarning, match="kinds={'y': 'degrees'}"):
        assert inferred_kind("y", np.linspace(100, 600, N) % 360) is None


def test_a_stuck_sensor_is_listed_and_does_not_spoil_its_neighbour(caplog):
    air = 15 + 3 * wandering() + 3 * np.sin(2 * np.pi * T / 24)
    yard, roof = air + 0.2 * np.random.default_rng(21).normal(size=(2, N))
    roof[100:140] = roof[100]
    frame = pd.DataFrame({"yard": yard, "roof": roof}, TIMES)
    frame.iloc[104:136, 0] = np.nan
    model = fit(frame)
    assert model.outliers()["time"].tolist() == TIMES[101:140].tolist() and "stuck" in caplog.text
    assert "39 stuck readings in roof" in model.summary()
    assert model.predict_frame({"yard": TIMES[104:136]})["sd"].median() > 1.5
    assert len(model.condition(frame[:100]).outliers()) == 0


@pytest.mark.parametrize("plateau", ["night", "set point", "recurring", "rounding"])
def test_true_plateaus_are_kept(plateau):
    y = 20 + 3 * wandering()
    if plateau == "night":
        y = np.maximum(np.sin(2 * np.pi * T / 48), 0) * y
    elif plateau == "set point":
        y[100:150] = 21.0
    elif plateau == "recurring":
        y[30:60] = y[150:180] = y[30]
    else:
        y = np.round(np.cumsum(y - 20) / 25)
    assert not len(Flatlines._found_in(observations(y), [0]).rejected)


def test_under_a_logarithm_the_mean_stays_inside_a_band_of_any_width():
    sd = np.array([0.5, 2.0, 5.0, 40.0])
    mean = BoxCox(power=0.0).expected(np.ones(4), sd)
    assert mean[:2] == pytest.approx(np.exp(sd[:2] ** 2 / 2))
    assert (mean < np.exp(2 * sd)).all()


def test_no_frozen_reading_passes_for_a_round_set_point():
    walk = 15 + np.random.default_rng(20).normal(size=400).cumsum() / 4
    x = np.arange(400.0)
    for first in range(100, 300, 5):
        y = np.where((x > first) & (x < first + 40), walk[first], walk)
        if y.min() < walk[first] < y.max():
            assert len(stuck_readings(observations(y), 0)) == 39
