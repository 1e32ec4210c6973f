"""Test that forecasts and freq="auto" keep to the calendar that the data are sampled on."""

import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import mogptk_mohsm as mm
from mogptk_mohsm._tables.dataset.ahead import times_ahead
from mogptk_mohsm._tables.dataset.clock import Clock
from mogptk_mohsm._tables.dataset.sampling import Sampling
from mogptk_mohsm._tables.dataset.zones import Zone
from mogptk_mohsm._tables.options import Options
from mogptk_mohsm._tables.reading import parse_table
from mogptk_mohsm._tables.results.absent import find_absent

DAYS = pd.date_range("2019-01-01", "2032-12-31")
MINUTES = pd.date_range("2024-02-19", "2024-04-20", freq="5min")
CLOCK = MINUTES.strftime("%H:%M")


def every(freq, start="2019-01-01"):
    return pd.date_range(start, periods=60, freq=freq)


def on_day(day):
    return DAYS[DAYS.day == np.minimum(day, DAYS.days_in_month)]


def friday_before_weekends(days):
    return pd.DatetimeIndex([pd.offsets.BDay().rollback(day) for day in days])


def between(first, last, minutes=60, weekdays=7):
    is_open = (first <= CLOCK) & (last >= CLOCK) & (MINUTES.day_of_week < weekdays)
    return MINUTES[is_open & (MINUTES.minute % minutes == int(first[-2:]) % minutes)]


# pandas 2.2 has no text for this frequency.
LAST_FRIDAY = pd.offsets.LastWeekOfMonth(weekday=4)
FREQUENCIES = "SMS SME BMS BME QE BQE QS-FEB 2MS 6ME BYE WOM-3WED 2W-FRI 4W 30D 10D 2B"
CALENDARS = {freq: every(freq) for freq in FREQUENCIES.split()} | {
    "the last Friday": every(LAST_FRIDAY),
    "the 30th": on_day(30),
    "the 29th at noon": on_day(29) + pd.Timedelta("12h"),
    "the 5th and the 20th": on_day(5).union(on_day(20)),
    "three times a month": on_day(1).union(on_day(11)).union(on_day(21)),
    "the 25th or the Friday before": friday_before_weekends(on_day(25)),
    "two paydays": friday_before_weekends(on_day(15).union(on_day(31))),
    "the 1st or the Friday before": friday_before_weekends(on_day(1)),
    "the third working day": every("BMS") + pd.offsets.BDay(2),
    "a quarter's last Friday": every(LAST_FRIDAY).union(every(LAST_FRIDAY, "2024"))[2::3],
    "first and third Mondays": every("WOM-1MON").union(every("WOM-3MON")),
    "the school year": on_day(1)[~on_day(1).month.isin([7, 8])],
    "Monday, Wednesday and Friday": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "Tuesday and Friday": DAYS[DAYS.day_of_week.isin([1, 4])],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "Monday to Saturday": DAYS[DAYS.day_of_week < 6],
}
CALENDARS = {name: times[:60] for name, times in CALENDARS.items()} | {
    "eight hours a day": between("10:00", "17:00"),
    "an office": between("09:00", "16:00", weekdays=5),
    "an exchange": between("09:30", "16:00", 30, weekdays=5),
    "weekdays round the clock": between("00:00", "23:00", weekdays=5),
    "three meals": MINUTES[CLOCK.isin(["07:30", "12:00", "18:45"])],
    "morning and evening": MINUTES[CLOCK.isin(["08:00", "20:30"])],
}


def frame_at(times):
    return pd.DataFrame({"a": np.sin(np.arange(len(times)) / 3)}, times)


def ahead_of(data, horizon):
    dataset = data if isinstance(data, mogptk.DataSet) else mm.read_table(frame_at(data))
    return pd.Index(times_ahead(dataset, Clock(dataset), horizon))


def in_utc(times):
    return list(times if times.tz is None else times.tz_convert(None))


@pytest.mark.parametrize("zone", [None, "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_is_continued_and_completed(name, zone):
    times = CALENDARS[name].tz_localize(zone)
    # The data with opening hours end before Sydney's clocks change, and after New York's.
    count = 2 * len(times) // 3
    lost = [7, count - 2]
    known = times[:count].delete(lost)
    assert list(ahead_of(known, len(times) - count)) == in_utc(times[count:])
    absent = find_absent(parse_table(frame_at(known), Options()), "auto")
    assert list(pd.Index(absent.times)) == in_utc(times[lost])


def test_holidays_and_exceptions_leave_the_calendar_as_it_is():
    holidays = USFederalHolidayCalendar().holidays("2023", "2025")
    working = pd.bdate_range("2023-09-01", "2024-03-08")
    known = working[:-5].difference(holidays)
    assert list(ahead_of(known, 5)) == list(working[-5:])
    assert list(ahead_of(known.union(pd.to_datetime(["2023-12-16"])), "1W")) == list(working[-5:])
    # Good Friday moves the last close of a week, and of a month, to the Thursday.
    thursday = pd.to_datetime(["2024-03-28"])
    for freq, wanted in (("W-FRI", "2024-04-05"), ("BME", "2024-04-30")):
        known = pd.date_range(end="2024-03-27", periods=20, freq=freq).union(thursday)
        assert list(ahead_of(known, 1)) == [pd.Timestamp(wanted)]


def test_jitter_is_not_carried_on():
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024-01-01", periods=205, freq="h")
    late = pd.to_timedelta(np.append(rng.random(199) < 0.2, 3).astype(int), "min")
    assert list(ahead_of(hours[:200] + late, "5h")) == list(hours[200:])
    tenths = on_day(10)[:33]
    by_hand = tenths[:30] + pd.to_timedelta(rng.choice([-2, -1, 0, 0, 1, 2], 30), "D")
    assert list(ahead_of(by_hand, 3)) == list(tenths[30:])


def test_random_times_follow_no_calendar():
    rng = np.random.default_rng(0)
    for mean_days in (3, 10, 15, 30, 90):
        for _ in range(10):
            days = np.unique(rng.integers(0, 40 * mean_days, 40)).astype("M8[D]").astype("M8[us]")
            assert Sampling.infer(days).unit == "native"
            assert len(ahead_of(pd.DatetimeIndex(days), 3)) == 3


@pytest.mark.parametrize(
    ("freq", "end", "horizon", "count"),
    [
        ("D", "2024-03-30", "1W", 7),
        ("D", "2024-03-30", "2 weeks", 14),
        ("D", "2024-03-30", pd.offsets.Week(weekday=6), 7),
        ("D", "2024-04-10", "1M", 30),
        ("D", "2024-04-10", "ME", 30),
        ("D", "2024-04-10", pd.offsets.MonthEnd(2), 61),
        ("D", "2024-02-29", "1MS", 31),
        ("D", "2024-04-10", "1Q", 91),
        ("D", "2023-04-10", "1Y", 366),
        ("D", "2024-04-10", pd.DateOffset(days=3), 3),
        ("h", "2024-04-30 23:00", "1M", 744),
        ("min", "2024-04-30", "5m", 5),
        ("B", "2024-03-28", "1W", 5),
        ("B", "2024-03-28", "5B", 5),
        ("ME", "2023-02-28", "1M", 1),
        ("ME", "2023-02-28", pd.DateOffset(years=1), 12),
        ("MS", "2023-06-01", "1YE", 12),
        ("BME", "2024-03-29", "1M", 1),
        (LAST_FRIDAY, "2024-02-23", "3 months", 3),
        ("SMS", "2024-02-15", "2M", 4),
        ("QE", "2024-06-30", "1Y", 4),
    ],
)
def test_a_horizon_is_a_length_wherever_the_data_end(freq, end, horizon, count):
    assert len(ahead_of(pd.date_range(end=end, periods=40, freq=freq), horizon)) == count


def test_a_day_ahead_ends_at_the_same_local_time():
    for end, hours in (("2024-03-30 23:00", 23), ("2024-10-26 23:00", 25)):
        times = pd.date_range(end=end, periods=99, freq="h", tz="Europe/Berlin")
        assert [len(ahead_of(times, h)) for h in ("1D", "24h")] == [hours, 24]


def test_numbers_continue_at_their_step():
    years = 2000 + np.arange(160) / 12
    dataset = mm.read_table(pd.DataFrame({"x": years[:100].round(3), "a": np.sin(years[:100])}))
    np.testing.assert_allclose(ahead_of(dataset, 60), years[100:], atol=1e-3)
    elapsed = pd.to_timedelta(np.arange(50) / 10, "s")
    np.testing.assert_allclose(ahead_of(elapsed, "300ms"), [5.0, 5.1, 5.2])


def test_empty_rows_count_and_prediction_points_do_not(tmp_path):
    table = frame_at(DAYS[:40])
    table.iloc[-3:] = np.nan
    assert ahead_of(mm.read_table(table), 1)[0] == DAYS[40]
    dataset = mm.read_table(table[:30])
    dataset.set_prediction_data(DAYS[:90].to_numpy())
    model = mm.MOHSM(dataset)
    mm.save(model, tmp_path / "model")
    for each in (model, mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert each.forecast(1)["time"][0] == DAYS[30]
    assert model.condition(table[30:35], append=True).forecast(1)["time"][0] == DAYS[35]
    assert model.condition(table[30:]).forecast(1)["time"][0] == DAYS[40]


def test_a_channel_that_was_not_given_sets_no_start():
    table = frame_at(DAYS[:40]).assign(b=np.arange(40.0))
    earlier = mm.MOHSM(mm.read_table(table)).condition(table[["a"]][:20])
    assert earlier.forecast(1)["time"][0] == DAYS[20]


def test_a_filtered_or_aggregated_data_set_goes_on_from_its_own_end():
    hours = pd.date_range("2024-01-01", periods=240, freq="h")
    table = frame_at(hours).assign(rain=np.arange(240.0), sky=np.where(hours.hour < 5, "x", "y"))
    dataset = mm.read_table(table, covariates=["rain", "sky"])
    dataset.filter("2024-01-01", "2024-01-09")
    dataset = pickle.loads(pickle.dumps(dataset))
    assert ahead_of(dataset, 1)[0] == pd.Timestamp("2024-01-09")
    dataset.aggregate("1D", np.sum)
    assert list(ahead_of(dataset, 2)) == list(pd.date_range("2024-01-09 12:00", periods=2))
    rain, sky = dataset[0].covariates.values()
    assert rain.tolist() == table["rain"].resample("D").sum().tolist()
    assert rain.index[0] == pd.Timestamp("2024-01-01 12:00")
    assert set(sky) == {"y"}


@pytest.mark.parametrize("name", ["Europe/London", "America/Sao_Paulo", "Australia/Lord_Howe"])
def test_a_zone_agrees_with_pandas(name):
    zone = Zone.of({"zone": name})
    times = pd.date_range("2017-01-01", "2018-06-01", freq="30min")
    local = times.tz_localize("UTC").tz_convert(name).tz_localize(None)
    assert (zone.to_local(times.to_numpy()) == local).all()
    first = ~local.duplicated()
    assert (zone.to_utc(local.to_numpy())[first] == times[first]).all()
