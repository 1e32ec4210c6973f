"""Test predictive means, bands and draws, and conditioning on new data."""

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from generated import generate
from helpers import SOLVED, assert_close, means, signal, waves

import mogptk_mohsm as mm


def test_bands_hold_the_gp_variance_and_the_noise():
    model = mm.MOHSM(waves(), windows=False)
    model.gpr.kernel[0].weight.assign([3.0, 4.0])
    model.gpr.likelihood.scale.assign([4.0, 3.0])
    for options, half_widths in [
        ({}, [10, 10]),
        ({"sigma": 1}, [5, 5]),
        ({"ci": 0.95}, [9.79982, 9.79982]),
        ({"ci": (0.1, 0.841344746)}, [5, 5]),
        ({"latent": True}, [6, 8]),
    ]:
        _, mean, _, upper = model.predict([1e4], **options)
        assert_close(np.subtract(upper, mean)[:, 0], half_widths, SOLVED)


@pytest.mark.parametrize("kind", ["exact", "averaged", "vecchia", "titsias"])
def test_bands_agree_with_the_spread_of_samples(kind, fitted):
    inference = {"vecchia": mm.Vecchia(8, 12), "titsias": mogptk.Titsias(10)}.get(kind)
    model = fitted if kind == "averaged" else mm.MOHSM(waves(scale=5.0), 2, 1, inference)
    X = np.linspace(-2, 30, 70)
    torch.manual_seed(0)
    for latent in (False, True):
        draws, frame = (
            np.concatenate(model.sample(X, 6000, latent=latent)),
            model.predict_frame(X, latent=latent),
        )
        assert draws.shape == (140, 6000)
        assert np.abs((draws.mean(1) - frame["mean"]) / frame["sd"]).max() < 0.1
        assert draws.std(1) == pytest.approx(frame["sd"].to_numpy(), rel=0.08)


@pytest.mark.parametrize("inference", [None, mm.Vecchia(8, 24)])
def test_prior_samples_have_the_kernels_covariance(inference):
    model, X = mm.MOHSM(waves(), 2, 1, inference), np.linspace(0, 20, 30)
    torch.manual_seed(0)
    assert_close(
        np.cov(np.concatenate(model.sample(X, 20_000, True, latent=True))), model.K(X), 0.06
    )
    assert [draw.shape for draw in model.sample(X)] == [(30,), (30,)]


def test_inputs_in_every_form(fitted):
    x = np.array([1.0, 2.5])
    expected, listed = means(fitted, x), [x, x.tolist()]
    for X in (listed, x.tolist(), pd.Series(x), torch.tensor(x), x[:, None], {"b": x, "a": x}):
        assert_close(means(fitted, X), expected)
    assert listed[1] == [1.0, 2.5]
    for X in ({"b": x}, [[], x]):
        assert [len(mean) for mean in fitted.predict(X)[1]] == [0, 2]
        assert_close(means(fitted, X), expected[2:])
    assert fitted.predict(1.0)[1][0].shape == (1,)
    assert mm.MOHSM(waves()[0]).predict(x)[1].shape == (2,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": {"c": [1.0]}}, "no channel 'c'"),
        ({"X": [np.nan]}, "channel 'a'.*missing"),
        ({"X": np.zeros((3, 2))}, "2 input dimensions"),
        ({"X": [[1.0]] * 3}, "3 channels"),
        ({"X": pd.date_range("2020", periods=2)}, "not dates"),
        ({"X": []}, "no points"),
        ({"ci": 95}, "ci must be"),
        ({"sigma": -1}, "sigma must be"),
    ],
)
def test_bad_requests_are_named(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        fitted.predict(**options)


def test_transforms_are_undone():
    dataset = waves(offset=3.0)
    dataset.transform(mogptk.TransformLog)
    dataset.transform(mogptk.TransformLinear(slope=-2.0))
    model = mm.MOHSM(dataset)
    (_, mean, lower, upper), transformed = model.predict(), model.predict(transformed=True)
    median = model.predict_frame().query("channel == 'a'")["median"].to_numpy()
    assert_close(dataset[0].Y_transformer.forward(median), transformed[1][0])
    assert (lower[0] < mean[0]).all() and (mean[0] < upper[0]).all()
    assert model.sample(n=50)[0].mean() == pytest.approx(3.0, abs=0.3)


def daily_and_hourly():
    days = pd.date_range("2020-01-01", periods=40)
    hours = pd.date_range("2020-01-01 01:00", periods=70, freq="13h")
    noise = 0.02 * np.random.default_rng(0).standard_normal(110)
    daily = mogptk.Data(days.to_numpy(), signal(days) + noise[:40], name="daily")
    late = signal(hours - pd.Timedelta("12h")) + noise[40:]
    return mogptk.DataSet(daily, mogptk.Data(hours.to_numpy(), late, name="hourly"))


@pytest.mark.slow
def test_channels_share_one_clock_at_any_resolution():
    dataset = daily_and_hourly()
    dataset[0].transform(mogptk.TransformDetrend)
    before = dataset[0].X.copy()
    model = mm.MOHSM(dataset, 1, 2).fit(progress=False)
    assert np.array_equal(dataset[0].X, before) and dataset[0].X_dtypes == ["M8[D]"]
    times = pd.date_range("2020-01-10", periods=6, freq="370min")
    for X in (times, times.to_numpy(), list(times), [str(t) for t in times], {"daily": times}):
        assert model.predict(X)[1][0] == pytest.approx(signal(times), abs=0.03)
    zoned = times.tz_localize("UTC").tz_convert("Asia/Tokyo")
    frame = model.predict_frame({"hourly": times})
    assert list(frame) == ["time", "channel", "mean", "sd", "lower", "upper", "median"]
    assert (frame["time"] == times).all() and (frame["channel"] == "hourly").all()
    assert (model.predict_frame(zoned)["time"][:6] == zoned).all()
    table = model.components()
    main = table.loc[table["amplitude"].idxmax()]
    assert abs(main["period"] - pd.Timedelta("9D")) < pd.Timedelta("4h")
    assert abs(model.delays()["hourly"][main["component"]] - pd.Timedelta("12h")) < pd.Timedelta(
        "3h"
    )
    assert table["center"].dtype.kind == "M"


def test_months_fall_on_their_real_days():
    months = np.arange("2020-01", "2021-01", dtype="M8[M]")
    model = mm.MOHSM([mogptk.Data(months, np.arange(12.0), name="m"), daily_and_hourly()[0]])
    assert (model.predict_frame()["time"][:12] == months.astype("M8[D]")).all()
    assert model.predict_frame(["2020-02-15"])["time"][0] == pd.Timestamp("2020-02-15")


def test_dates_and_numbers_do_not_mix():
    with pytest.raises(ValueError, match="'a' has numbers.*'daily' has dates"):
        mm.MOHSM([waves()[0], daily_and_hourly()[0]])


def test_conditioning_on_more_data_equals_having_had_it(fitted):
    whole, before = waves(60), means(fitted)
    early, late = whole.copy(), whole.copy()
    early.filter(0, 15)
    late.filter(15, 30)
    X = np.linspace(0, 30, 20)
    stepwise = fitted.condition(early).condition(late, append=True)
    assert_close(stepwise.predict(X)[1:], fitted.condition(whole).predict(X)[1:], SOLVED)
    assert_close(stepwise.K(X), fitted.K(X))
    assert_close(means(fitted), before)


def test_conditioning_on_one_channel_predicts_the_others():
    fitted, other = (
        mm.MOHSM(generate("delayed", 20), 1, 1).fit(progress=False),
        generate("delayed", 21),
    )
    x = other[0].X[:, 0] + 1000
    new = fitted.condition(pd.DataFrame({"time": x, "a": other[0].Y}))
    assert np.abs(new.predict()[1][1] - other[1].Y)[10:].mean() < 0.2
    with pytest.raises(ValueError, match="'b' has no training points"):
        new.fit()
    with pytest.raises(ValueError, match="no channel 'z'"):
        fitted.condition(pd.DataFrame({"time": x, "z": x}))
