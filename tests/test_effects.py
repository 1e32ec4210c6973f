"""Covariates, slow responses, markers and steps."""

import copy
import pickle

import field_data
import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, SOLVED, assert_close
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._cli import main
from mogptk_mohsm._stages.effects.drivers import Driver, Feature
from mogptk_mohsm._stages.effects.shared_steps import find_steps

DAYS = pd.date_range("2022-01-01", periods=400)
GAIN, TIME_CONSTANT = 0.2, 19.5


def fit(frame, covariates=None, **options):
    return mm.MOHSM(mm.read_table(frame, covariates=covariates)).fit(progress=False, **options)


def well(seed=20):
    rng = np.random.default_rng(seed)
    rain = (rng.random(400) < 0.35) * rng.gamma(0.9, 7, 400)
    head = 10 + lfilter([0.01], [1, -0.95], rain - 2.2) + rng.normal(0, 0.01, 400)
    return pd.DataFrame({"rain": rain, "head": head}, DAYS)


def without(frame, column, rows):
    frame = frame.copy()
    frame.loc[frame.index[rows], column] = np.nan
    return frame


def off(table, truth):
    return np.abs(table["mean"].to_numpy() - np.asarray(truth)).mean()


@pytest.fixture(scope="module")
def driven():
    return fit(well()[:340], "rain")


def test_a_fading_feature_is_the_first_order_filter():
    rain = np.append(0.0, well()["rain"][1:])  # so that it starts at rest, as lfilter does
    driver, kept = Driver("rain", np.arange(400.0), rain), np.exp(-1 / 7)
    ours = driver.acting(Feature("rain", decay=7.0, delay=2.0), np.arange(2.0, 400.0))
    assert_close(ours, lfilter([1 - kept], [1, -kept], rain)[:-2])


def test_the_gain_and_the_time_constant_are_reported(driven):
    (row,) = driven.components().query("kind == 'response'").itertuples()
    assert (row.channel, row.driver) == ("head", "rain")
    assert row.gain == pytest.approx(GAIN, rel=0.1)
    assert row.time_constant / pd.Timedelta("1D") == pytest.approx(TIME_CONSTANT, rel=0.15)
    assert row.delay < pd.Timedelta("1D")


def test_every_way_of_giving_future_covariates_agrees(driven):
    future = well()[340:]
    table = driven.forecast(60, covariates=future[["rain"]])
    assert off(table, future["head"]) < 0.012
    assert future["head"].between(*table[["lower", "upper"]].to_numpy().T).mean() > 0.85
    rows = without(well(), "head", slice(340, None))
    for other in (
        driven.forecast("60D", covariates=future["rain"]),
        driven.predict_frame(future[["rain"]]),
        driven.predict_frame(future[["rain"]].reset_index(names="time")),
        driven.condition(rows).forecast(60),
    ):
        assert (other["time"] == future.index).all()
        assert_close(other["mean"], table["mean"], SOLVED)
    torch.manual_seed(20)
    draws = driven.sample(future[["rain"]], 2000)
    assert_close(draws.mean(1), table["mean"], 1e-3)
    assert_close(draws.std(1), table["sd"], 0.1)


def test_a_future_without_the_covariates_is_refused(driven):
    with pytest.raises(ValueError, match="'rain' is known up to 2022-12-06"):
        driven.forecast(5)
    with pytest.raises(ValueError, match="a column for one of the model's drivers"):
        driven.forecast(5, covariates=well()[["head"]])
    with pytest.raises(ValueError, match="'rain' is unknown at 100%"):
        driven.condition(well()[["head"]][345:])


def test_the_parts_add_up_and_show_the_response(driven):
    parts = driven.decompose()
    assert_close(parts.iloc[:, 3:].sum(axis=1), parts["value"])
    assert np.corrcoef(parts["response rain"], parts["value"])[0, 1] > 0.99
    assert "response rain" in [ax.get_ylabel() for ax in driven.plot_decomposition()[1][:, 0]]
    driven.plot_prediction()


def test_a_later_batch_remembers_the_earlier_rain(driven):
    later = without(well(), "head", slice(340, 395))[340:]
    for data in (later, mm.read_table(later)):
        assert off(driven.condition(data).predict_frame(later.index), well()["head"][340:]) < 0.015
    joined = driven.condition(later, append=True)
    assert off(joined.predict_frame(DAYS), well()["head"]) < 0.012


def test_naming_a_channel_or_giving_a_frame_is_as_good_as_reading_it_so(driven):
    frame = well()[:340]
    dataset = mm.read_table(frame)
    by_name = mm.MOHSM(dataset).fit(progress=False, covariates="rain")
    by_frame = mm.MOHSM(mm.read_table(frame[["head"]]))
    by_frame.fit(progress=False, covariates=frame[["rain"]])
    assert dataset.get_names() == ["rain", "head"]
    for model in (by_name, by_frame):
        assert_close(model.predict_frame()["mean"], driven.predict_frame()["mean"], SOLVED)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [("snow", "no 'snow'"), (["rain", "head"], "no channel to model"), (well(), "a channel too")],
)
def test_wrong_covariates_leave_the_model_whole(covariates, message):
    model = mm.MOHSM(mm.read_table(well()))
    with pytest.raises(ValueError, match=message):
        model.fit(covariates=covariates)
    assert len(model.predict()[1]) == 2


def test_train_says_that_it_leaves_the_covariates_out():
    with pytest.warns(UserWarning, match="only fit"):
        mm.MOHSM(mm.read_table(well()[:30], covariates="rain")).train(iters=1)


@pytest.fixture(scope="module")
def responding():
    return fit(without(well(), "head", slice(250, 340)))


def test_a_response_to_a_complete_channel_is_found_by_default(responding):
    assert off(responding.predict_frame({"head": DAYS[250:340]}), well()["head"][250:340]) < 0.012
    assert responding.estimate_delays().loc["head", "evidence"] > 3


def test_where_the_driving_channel_is_unknown_the_band_allows_for_it(responding):
    ahead = responding.forecast(100).query("channel == 'head'")["sd"].to_numpy()
    assert ahead[-1] == pytest.approx(well()["head"].std(), rel=0.4)
    assert ahead[0] < 0.5 * ahead[-1]
    alone = responding.condition(well()[["head"]][:50])
    assert off(alone.predict_frame({"head": DAYS[:50]}), well()["head"][:50]) < 0.05


def test_a_stuck_sensor_drives_nothing(responding):
    frame = without(well(), "head", slice(250, 340))
    frame.loc[DAYS[270:310], "rain"] = np.pi
    with_gap = responding.condition(without(frame, "rain", slice(271, 310)))
    stuck = responding.condition(frame)
    assert set(DAYS[271:310]) <= set(stuck.outliers()["time"])
    ours, theirs = (own.predict_frame({"head": DAYS[250:340]}) for own in (stuck, with_gap))
    assert_close(ours[["mean", "sd"]].to_numpy(), theirs[["mean", "sd"]].to_numpy(), 1e-3)
    # Known in too little of the gap, it is no driver to begin with.
    assert "response" not in set(fit(frame).components()["kind"])


def shop(seed=20):
    rng, t = np.random.default_rng(seed), np.arange(400)
    offer = rng.choice(["none", "flyer", "radio"], 400, p=[0.88, 0.06, 0.06])
    lift = 30 * (offer == "flyer") + 60 * (offer == "radio")
    sales = 100 + 5 * np.sin(2 * np.pi * t / 7) + lift + rng.normal(0, 2, 400)
    return pd.DataFrame({"sales": sales, "offer": offer}, DAYS)


@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("form", ["text", "named", "flag", "channel"])
def test_a_marker_explains_its_lift(form):
    frame = shop()
    if form in ("flag", "channel"):
        frame["sales"] += 30 * (frame["offer"] == "flyer")
        frame["offer"] = (frame["offer"] != "none").astype(int)
    options = {"named": {"covariates": "offer"}, "channel": {"channels": ["sales", "offer"]}}
    gappy = without(frame, "sales", slice(340, None))
    model = mm.MOHSM(mm.read_table(gappy, **options.get(form, {}))).fit(progress=False)
    assert off(model.predict_frame({"sales": DAYS[340:]}), frame["sales"][340:]) < 2.2
    assert model.outliers().empty
    assert model.components().query("kind == 'marker'")["gain"].max() == pytest.approx(60, abs=2)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_marker_of_nothing_is_not_used():
    assert not fit(shop().assign(offer=shop(21)["offer"]))._pipeline.driver_names(0)


def test_each_site_of_a_long_table_has_its_own_covariates():
    sites = {"north": well(20), "south": well(21)}
    long = pd.concat(sites, names=["site", "time"]).reset_index()
    gappy = without(long, "head", slice(650, 740))
    filled = mm.impute(gappy, covariates="rain", progress=False)
    assert np.abs(filled["head"] - long["head"])[650:740].mean() < 0.012


@pytest.mark.long
def test_a_monthly_mean_is_tied_to_the_days_of_its_month():
    rng, days = np.random.default_rng(20), pd.date_range("2018-01-01", "2022-12-31")
    daily = pd.Series(lfilter([1], [1, -0.7], rng.normal(size=len(days))), days)
    monthly = 3 * daily.resample("ME").mean()
    frame = pd.DataFrame({"daily": daily, "monthly": monthly.drop(monthly.index[25:37])})
    model = fit(frame)
    error = off(model.predict_frame({"monthly": monthly.index[25:37]}), monthly[25:37])
    assert error < 0.1 * monthly.std()
    assert "period mean" in set(model.components()["kind"])


def stepping(seed=20):
    rng, level = np.random.default_rng(seed), 50.0 * (np.arange(400) >= 300)
    shared = lfilter([1], [1, -0.5], rng.normal(size=400))
    columns = {"a": 100 + level + shared, "b": 20 - 0.5 * (level + shared)}
    return pd.DataFrame(columns, DAYS) + rng.normal(0, 0.3, (400, 2))


@pytest.fixture(scope="module")
def stepped():
    return fit(without(stepping()[:340], "b", slice(280, 325)))


def test_a_forecast_keeps_the_new_level_and_a_channel_in_a_gap_steps_with_its_neighbour(stepped):
    assert off(stepped.forecast(60), stepping()[340:].to_numpy().T.ravel()) < 1.0
    assert off(stepped.predict_frame({"b": DAYS[280:325]}), stepping()["b"][280:325]) < 0.6
    steps = stepped.components().query("kind == 'step'")
    assert (steps["center"] == DAYS[300]).all()
    assert steps["gain"].to_numpy() == pytest.approx([50, -25], abs=2.5)
    assert fit(stepping()[:340], effects=False).components().query("kind == 'step'").empty


def steps_in(table):
    series = [(np.flatnonzero(~np.isnan(y)).astype(float), y[~np.isnan(y)]) for y in table.T]
    return [channel.steps for channel in find_steps(series, 0.0)]


@pytest.mark.parametrize("seed", range(20, 25))
def test_steps_come_off_related_channels_in_proportion(seed):
    rng, gains = np.random.default_rng(seed), np.array([1.0, -2.0, 0.5, 3.0])
    sizes = {150: 40.0, 400: -25.0, 440: 30.0}
    shared = lfilter([1], [1, -0.8], rng.normal(size=600))
    shared += sum(size * (np.arange(600) >= at) for at, size in sizes.items())
    table = np.outer(shared, gains) + rng.normal(0, 0.02, (600, 4))
    table[380:470, 1] = table[130:170, 2] = table[143:149, 3] = np.nan
    found = np.array(steps_in(table))
    assert (found[:, :, 1] == list(sizes)).all()
    assert found[0, :, 2] == pytest.approx(list(sizes.values()), abs=4)
    assert found[:, :, 2] == pytest.approx(np.outer(gains, found[0, :, 2]), abs=0.2)


def test_a_jump_is_a_step_unless_it_is_ordinary_in_the_channels_that_share_it():
    rng, level = np.random.default_rng(20), 10.0 * (np.arange(600) // 75 % 2)
    wander = lfilter([1], [1, -0.97], rng.normal(0, 0.9, (600, 3)), axis=0)
    table = level[:, None] + np.column_stack([rng.normal(0, 0.2, 600), wander])
    assert len(steps_in(table[:, :1])[0]) == 7
    assert not any(map(len, steps_in(table)))
    # A sensor that is moved steps alone, though it goes on following the others.
    table = np.sin(np.arange(600) / 40)[:, None] + rng.normal(0, 0.01, (600, 4))
    table[100:, 0] += 20.0
    assert [len(own) for own in steps_in(table)] == [1, 0, 0, 0]


def test_new_data_bring_their_own_steps(stepped):
    same = stepped.condition(stepped.dataset)
    assert_close(same.forecast(5)["mean"], stepped.forecast(5)["mean"], SOLVED)
    later = stepped.condition(stepping()[340:] + 30.0 * (np.arange(60) >= 25)[:, None], append=True)
    assert later.forecast(50)["mean"].iloc[49] == pytest.approx(180, abs=1.5)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_series_that_holds_a_few_values_is_filled_without_ripples(noise):
    rng = np.random.default_rng(20)
    held = np.repeat([18.0, 21.5, 16.0, 21.5, 18.0, 16.0, 21.5, 18.0], 50)
    frame = pd.DataFrame({"set point": held + noise * rng.normal(size=400)}, DAYS)
    gaps = np.r_[52:70, 130:148, 260:290]
    filled = mm.impute(without(frame, "set point", gaps), progress=False)
    assert np.abs(filled["set point"].to_numpy() - held)[gaps].max() < 0.03


@pytest.mark.parametrize("seed", range(20, 30))
def test_walks_waves_and_pulses_have_no_steps(seed):
    rng, x = np.random.default_rng(seed), np.arange(600.0)
    noise = rng.standard_t(4, 600)
    for y in (noise.cumsum(), 9 * np.sin(x / 9) + noise, noise + 20 * (x % 97 < 6)):
        assert not len(steps_in(y[:, None])[0])


@pytest.mark.parametrize("name", ["driven", "responding", "stepped"])
def test_effects_survive_saving_and_copying(name, request, tmp_path):
    model = request.getfixturevalue(name)
    mm.save(model, tmp_path / "model")
    fresh = mm.MOHSM(model.dataset)
    fresh.load_kernel_parameters(model)
    for other in (mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), copy.copy(model)):
        pd.testing.assert_frame_equal(other.predict_frame(), model.predict_frame())
        pd.testing.assert_frame_equal(other.components(), model.components())
    assert_close(fresh.gpr.y, model.gpr.y)


@pytest.mark.parametrize("name", ["3-driven.mohsm", "3-driven.npy"])
def test_files_of_format_3_keep_their_effects(name):
    path = str(ROOT / "tests" / "formats" / name)
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    expected = pd.read_csv(ROOT / "tests" / "formats" / "3-driven.csv")
    assert_close(model.forecast(5)[["mean", "sd"]].to_numpy(), expected.to_numpy(), SOLVED)


def test_the_imputer_takes_covariates():
    imputer = mm.Imputer(covariates="rain").fit(well())
    other = well(21)
    filled = imputer.transform(without(other, "head", slice(200, 300)))
    assert np.abs(filled["head"] - other["head"])[200:300].mean() < 0.02
    assert filled["rain"].equals(other["rain"])


@pytest.mark.slow
def test_the_command_line_takes_covariates(tmp_path, capsys):
    path, out = tmp_path / "well.csv", tmp_path / "out"
    without(well(), "head", slice(340, None)).to_csv(path, index_label="day")
    assert not main(["fit", str(path), "--covariates", "rain", "-o", str(out), "-q"])
    assert np.abs(pd.read_csv(out / "filled.csv")["head"] - well()["head"].values).max() < 0.05
    ahead = ["predict", str(out / "model.mohsm"), "-o", str(out / "ahead.csv"), "--ahead"]
    assert not main([*ahead, "60"])
    assert off(pd.read_csv(out / "ahead.csv"), well()["head"][340:]) < 0.012
    assert main([*ahead, "61"])
    assert "'rain' is known up to" in capsys.readouterr().err


def test_a_response_to_a_slow_driver_has_no_kick_at_the_first_reading():
    x = np.arange(600.0)
    driver = Driver("level", x, np.cos(x / 60))
    response = driver.acting(Feature("level", decay=4.0), x[:10])
    assert response == pytest.approx(np.cos((x[:10] - 4) / 60), abs=0.02)


@pytest.mark.slow
def test_no_response_is_found_to_a_channel_that_leaves_its_range_in_the_gap():
    prices = field_data.shares().iloc[27:177, [3, 2, 6, 0]].set_index(DAYS[:150])
    name, boom = prices.columns[0], slice(59, 119)
    filled = fit(without(prices, name, boom)).predict_frame({name: DAYS[boom]})
    assert filled["median"].max() < 2.5 * prices[name].max()
