"""Test responses to covariates and to other channels, and the effects of categorical markers."""

import field_data
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close, fit_table, hide_rows, mean_error
from scenarios import DAYS, well
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._stages.effects.drivers import Driver, Feature

GAIN, TIME_CONSTANT = 0.2, 19.5  # of the response in `well`


def test_a_fading_feature_is_the_first_order_filter():
    rain = np.append(0.0, well()["rain"][1:])  # so that it starts at rest, as lfilter does
    driver, retention = Driver("rain", np.arange(400.0), rain), np.exp(-1 / 7)
    response = driver.acting(Feature("rain", decay=7.0, delay=2.0), np.arange(2.0, 400.0))
    assert_close(response, lfilter([1 - retention], [1, -retention], rain)[:-2])


def test_a_response_to_a_slow_driver_has_no_kick_at_the_first_reading():
    x = np.arange(600.0)
    driver = Driver("level", x, np.cos(x / 60))
    response = driver.acting(Feature("level", decay=4.0), x[:10])
    assert response == pytest.approx(np.cos((x[:10] - 4) / 60), abs=0.02)


def test_the_gain_and_the_time_constant_are_reported(covariate_model):
    (row,) = covariate_model.components().query("kind == 'response'").itertuples()
    assert (row.channel, row.driver) == ("head", "rain")
    assert row.gain == pytest.approx(GAIN, rel=0.1)
    assert row.time_constant / pd.Timedelta("1D") == pytest.approx(TIME_CONSTANT, rel=0.15)
    assert row.delay < pd.Timedelta("1D")


def test_every_way_of_giving_future_covariates_agrees(covariate_model):
    future = well()[340:]
    table = covariate_model.forecast(60, covariates=future[["rain"]])
    assert mean_error(table, future["head"]) < 0.012
    lower, upper = table[["lower", "upper"]].to_numpy().T
    assert future["head"].between(lower, upper).mean() > 0.85
    rows = hide_rows(well(), "head", slice(340, None))
    for other in (
        covariate_model.forecast("60D", covariates=future["rain"]),
        covariate_model.predict_frame(future[["rain"]]),
        covariate_model.predict_frame(future[["rain"]].reset_index(names="time")),
        covariate_model.condition(rows).forecast(60),
    ):
        assert (other["time"] == future.index).all()
        assert_close(other["mean"], table["mean"], SOLVED)
    torch.manual_seed(20)
    draws = covariate_model.sample(future[["rain"]], 2000)
    assert_close(draws.mean(1), table["mean"], 1e-3)
    assert_close(draws.std(1), table["sd"], 0.1)


def test_a_future_without_the_covariates_is_refused(covariate_model):
    with pytest.raises(ValueError, match="'rain' is known up to 2022-12-06"):
        covariate_model.forecast(5)
    with pytest.raises(ValueError, match="a column for one of the model's drivers"):
        covariate_model.forecast(5, covariates=well()[["head"]])
    with pytest.raises(ValueError, match="'rain' is unknown at 100%"):
        covariate_model.condition(well()[["head"]][345:])


def test_the_parts_add_up_and_show_the_response(covariate_model):
    parts = covariate_model.decompose()
    assert_close(parts.iloc[:, 3:].sum(axis=1), parts["value"])
    assert np.corrcoef(parts["response rain"], parts["value"])[0, 1] > 0.99
    assert "response rain" in [
        ax.get_ylabel() for ax in covariate_model.plot_decomposition()[1][:, 0]
    ]
    covariate_model.plot_prediction()


def test_a_later_batch_remembers_the_earlier_rain(covariate_model):
    later = hide_rows(well(), "head", slice(340, 395))[340:]
    for data in (later, mm.read_table(later)):
        assert (
            mean_error(
                covariate_model.condition(data).predict_frame(later.index), well()["head"][340:]
            )
            < 0.015
        )
    joined = covariate_model.condition(later, append=True)
    assert mean_error(joined.predict_frame(DAYS), well()["head"]) < 0.012


@pytest.mark.slow
def test_naming_a_channel_or_giving_a_frame_is_as_good_as_reading_it_so(covariate_model):
    frame = well()[:340]
    dataset = mm.read_table(frame)
    by_name = mm.MOHSM(dataset).fit(progress=False, covariates="rain")
    by_frame = mm.MOHSM(mm.read_table(frame[["head"]]))
    by_frame.fit(progress=False, covariates=frame[["rain"]])
    assert dataset.get_names() == ["rain", "head"]
    for model in (by_name, by_frame):
        assert_close(model.predict_frame()["mean"], covariate_model.predict_frame()["mean"], SOLVED)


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


@pytest.mark.slow
def test_a_response_to_a_complete_channel_is_found_by_default(response_model):
    assert (
        mean_error(response_model.predict_frame({"head": DAYS[250:340]}), well()["head"][250:340])
        < 0.012
    )
    assert response_model.estimate_delays().loc["head", "evidence"] > 3


@pytest.mark.slow
def test_where_the_driving_channel_is_unknown_the_band_allows_for_it(response_model):
    forecast_sd = response_model.forecast(100).query("channel == 'head'")["sd"].to_numpy()
    assert forecast_sd[-1] == pytest.approx(well()["head"].std(), rel=0.4)
    assert forecast_sd[0] < 0.5 * forecast_sd[-1]
    alone = response_model.condition(well()[["head"]][:50])
    assert mean_error(alone.predict_frame({"head": DAYS[:50]}), well()["head"][:50]) < 0.05


@pytest.mark.slow
def test_a_stuck_sensor_drives_nothing(response_model):
    frame = hide_rows(well(), "head", slice(250, 340))
    frame.loc[DAYS[270:310], "rain"] = np.pi
    with_gap = response_model.condition(hide_rows(frame, "rain", slice(271, 310)))
    stuck = response_model.condition(frame)
    assert set(DAYS[271:310]) <= set(stuck.outliers()["time"])
    when_stuck, when_missing = (
        model.predict_frame({"head": DAYS[250:340]}) for model in (stuck, with_gap)
    )
    assert_close(
        when_stuck[["mean", "sd"]].to_numpy(), when_missing[["mean", "sd"]].to_numpy(), 1e-3
    )
    # Known in too little of the gap, it is no driver to begin with.
    assert "response" not in set(fit_table(frame).components()["kind"])


@pytest.mark.slow
def test_no_response_is_found_to_a_channel_that_leaves_its_range_in_the_gap():
    prices = field_data.shares().iloc[27:177, [3, 2, 6, 0]].set_index(DAYS[:150])
    name, boom = prices.columns[0], slice(59, 119)
    filled = fit_table(hide_rows(prices, name, boom)).predict_frame({name: DAYS[boom]})
    assert filled["median"].max() < 2.5 * prices[name].max()


def shop(seed=20):
    """Return daily sales with a weekly cycle, which two kinds of offer lift by 30 and 60."""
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
    gappy = hide_rows(frame, "sales", slice(340, None))
    model = mm.MOHSM(mm.read_table(gappy, **options.get(form, {}))).fit(progress=False)
    assert mean_error(model.predict_frame({"sales": DAYS[340:]}), frame["sales"][340:]) < 2.2
    assert model.outliers().empty
    assert model.components().query("kind == 'marker'")["gain"].max() == pytest.approx(60, abs=2)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_a_marker_of_nothing_is_not_used():
    assert not fit_table(shop().assign(offer=shop(21)["offer"]))._pipeline.driver_names(0)


@pytest.mark.slow
def test_covariates_are_kept_apart_for_each_site_of_a_long_table():
    sites = {"north": well(20), "south": well(21)}
    long = pd.concat(sites, names=["site", "time"]).reset_index()
    gappy = hide_rows(long, "head", slice(650, 740))
    filled = mm.impute(gappy, covariates="rain", progress=False)
    assert np.abs(filled["head"] - long["head"])[650:740].mean() < 0.012


@pytest.mark.long
def test_a_monthly_mean_is_predicted_from_the_days_of_its_month():
    rng, days = np.random.default_rng(20), pd.date_range("2018-01-01", "2022-12-31")
    daily = pd.Series(lfilter([1], [1, -0.7], rng.normal(size=len(days))), days)
    monthly = 3 * daily.resample("ME").mean()
    frame = pd.DataFrame({"daily": daily, "monthly": monthly.drop(monthly.index[25:37])})
    model = fit_table(frame)
    error = mean_error(model.predict_frame({"monthly": monthly.index[25:37]}), monthly[25:37])
    assert error < 0.1 * monthly.std()
    assert "period mean" in set(model.components()["kind"])
