"""Test that seasons follow the local clock where the data do, and that other signals are spared."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, waves
from scipy.ndimage import gaussian_filter1d

import mogptk_mohsm as mm
from mogptk_mohsm._inference.grid import GridPosterior
from mogptk_mohsm._models.local_time import chosen_offset
from mogptk_mohsm._tables.dataset.clock import Clock

ZONE = "America/Chicago"
CHANGES = {"spring": "2025-03-09", "autumn": "2025-11-02"}


def around(change, before, after, freq="h"):
    day = pd.Timestamp(CHANGES[change])
    first, last = day - pd.Timedelta(days=before), day + pd.Timedelta(days=after)
    return pd.date_range(first, last, freq=freq, tz=ZONE)


def hours_of(times):
    return np.asarray((times - times[0]) / pd.Timedelta("1h"))


def commuters(times):
    hour = np.asarray(times.hour + times.minute / 60)
    return 5 * np.exp(-((hour - 8) ** 2) / 2) + 4 * np.exp(-((hour - 17) ** 2) / 3)


def noisy(values, sd=0.1, seed=0):
    return values + sd * np.random.default_rng(seed).normal(size=len(values))


def traffic(times):
    return pd.DataFrame({"cars": noisy(commuters(times))}, times)


def fit(table, **options):
    return mm.MOHSM(mm.read_table(table), **options).fit(effort="quick", progress=False)


def error_at(predicted, times):
    """Return the largest error, which is about 2 if the rush hours are an hour off."""
    return np.abs(np.asarray(predicted) - commuters(times)).max()


@pytest.fixture(scope="module", params=CHANGES)
def before_change(request):
    """This model's data end a day before the clocks change. The times go on for four days."""
    times = around(request.param, 11, 3)
    return fit(traffic(times[:240])), times


def test_a_forecast_keeps_its_season_through_a_change_that_it_has_not_seen(before_change):
    model, times = before_change
    ahead = model.forecast(len(times) - 240, tz="data")
    assert list(ahead["time"]) == list(times[240:])
    assert error_at(ahead["median"], times[240:]) < 0.5
    parts = model.decompose(times[-48:])
    assert np.corrcoef(parts["season 1D"], commuters(times[-48:]))[0, 1] > 0.99
    assert "local clock" in " ".join(model.summary().split())


def test_the_clock_survives_saving_and_conditioning(before_change, tmp_path):
    model, times = before_change
    mm.save(model, tmp_path / "model")
    for restored in (mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_close(restored.forecast(96)["mean"], model.forecast(96)["mean"])
    later = model.condition(traffic(times[240:-24]), append=True)
    assert error_at(later.forecast(24)["median"], times[-24:]) < 0.5
    assert later.outliers().empty
    assert later.backtest(horizon="1D")["MAE"].item() < 0.15
    assert "rolling forecasts" in later.summary()  # The skipped hour is no gap.
    fresh = mm.MOHSM(later.dataset)
    with pytest.raises(RuntimeError, match="different transforms"):
        fresh.gpr.load_state_dict(later.gpr.state_dict())
    fresh.load_kernel_parameters(later)
    assert error_at(fresh.forecast(24)["median"], times[-24:]) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_gap_after_a_change_is_filled_on_the_local_clock(change):
    times = around(change, 9, 4, "30min")
    table = traffic(times)
    is_lost = (np.arange(len(times)) >= 420) & (np.arange(len(times)) < 570)
    filled = mm.impute(table[~is_lost], freq="auto", effort="quick", progress=False)
    assert list(filled.index) == list(times)
    assert error_at(filled["cars"][is_lost], times[is_lost]) < 0.5


@pytest.mark.slow
def test_a_long_record_keeps_its_exact_mean_through_the_repeated_hour():
    times = around("autumn", 9, 6)
    model = fit(traffic(times[:-24]), inference=mm.Vecchia())
    assert isinstance(model.gpr.best_posterior(model.gpr.X[:1])[1], GridPosterior)
    assert error_at(model.forecast(24)["median"], times[-24:]) < 0.5


def test_offsets_in_text_are_a_zone_as_far_as_they_go():
    times = around("spring", 10, 3)
    table = traffic(times).set_axis(times.astype(str)).rename_axis("time").reset_index()
    model = fit(table[:230]).condition(table[230:-24], append=True)
    ahead = model.forecast(24, tz="data")
    assert list(ahead["time"].astype(str)) == list(table["time"][-24:])
    assert error_at(ahead["median"], times[-24:]) < 0.5
    both = model.predict_frame(times[[0, -1]], tz="data")["time"]
    assert [str(time) for time in both] == list(table["time"].iloc[[0, -1]])


SIGNALS = {
    "commuters": commuters,
    "sunshine": lambda times: commuters(times.tz_convert("UTC")),
    "tide": lambda t: np.sin(hours_of(t) / 12.42 * 2 * np.pi) + np.sin(hours_of(t) / 6 * np.pi) / 3,
    "drift": lambda t: 30 * gaussian_filter1d(noisy(np.zeros(len(t)), 1, seed=1), len(t) / 40),
}


@pytest.mark.parametrize("freq", ["20min", "h", "3h"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("name", SIGNALS)
def test_only_what_keeps_to_the_wall_clock_is_put_on_it(name, change, freq):
    def is_local(times):
        table = pd.DataFrame({"a": noisy(SIGNALS[name](times))}, times)
        return chosen_offset(mm.MOHSM(mm.read_table(table))) is not None

    assert is_local(around(change, 14, 14, freq)) == (name == "commuters")
    # Until the clocks have changed, nothing tells sunshine from commuters.
    assert is_local(around(change, 28, -1, freq)) == (name in ("commuters", "sunshine"))


def test_data_without_clock_changes_stay_in_utc():
    times = around("spring", 10, 5)
    for zone in (None, "UTC", "Asia/Tokyo"):
        assert chosen_offset(mm.MOHSM(mm.read_table(traffic(times.tz_convert(zone))))) is None


@pytest.mark.parametrize("change", CHANGES)
def test_the_local_clock_never_stops_and_gives_every_time_back(change):
    times = around(change, 1, 1, "5min")
    dataset = mm.read_table(traffic(times))
    clock = Clock(dataset, base_offset=int(times[0].utcoffset().total_seconds()))
    x = clock.to_common(0, dataset[0].X)
    assert set(np.diff(x[:, 0])) == {5, 10 if change == "spring" else 2.5}
    assert (clock.to_channel(0, x) == dataset[0].X).all()
    assert list(clock.dates(x[:, 0])) == list(times.tz_convert(None))
    assert x[-1, 0] - x[0, 0] == 2 * 24 * 60


def test_a_refused_fit_leaves_the_clock_alone():
    model = mm.MOHSM(mm.read_table(traffic(around("spring", 8, 3))))
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match="nothing"):
        model.fit(bounds={"nothing": (0, 1)}, progress=False)
    assert_close(model.forecast(3)["mean"], before.forecast(3)["mean"])
    assert (model.gpr.X == before.gpr.X).all()


def test_results_come_in_the_zone_that_is_asked_for():
    times = around("autumn", 1, 0)
    model = mm.MOHSM(mm.read_table(traffic(times)))
    plain = model.forecast(5)
    assert plain["time"].dt.tz is None
    for tz, name in (("data", ZONE), ("Asia/Tokyo", "Asia/Tokyo"), (times.tz, ZONE)):
        for table in (model.forecast(5, tz=tz), model.predict_frame(plain["time"], tz=tz)):
            assert str(table["time"].dt.tz) == name
            assert list(table["time"].dt.tz_convert(None)) == list(plain["time"])
            assert_close(table["mean"], plain["mean"])
    assert list(model.predict_frame(tz="data")["time"]) == list(times)
    naive = mm.MOHSM(mm.read_table(traffic(times.tz_localize(None))))
    assert naive.forecast(1, tz="data").equals(naive.forecast(1))
    for tz in ("Mars/Olympus", "", True):
        with pytest.raises(ValueError, match="tz must be 'data' or a time zone"):
            model.forecast(1, tz=tz)
    with pytest.raises(ValueError, match="tz needs data with dates"):
        mm.MOHSM(waves()).forecast(1, tz="UTC")
