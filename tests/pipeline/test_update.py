"""The nightly update: merging rows, flagging spells, taking up changes, and bounding history."""

import copy
import pickle

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SOLVED, assert_close, fit_table, surface, waves
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._models import retention, updating

DAYS = 10  # that the models are fitted to
HOURS = np.arange(24 * (DAYS + 16))
TIMES = pd.date_range("2024-07-01", periods=len(HOURS), freq="h", name="time")
CYCLE = np.sin(2 * np.pi * (HOURS - 6) / 24)


def counts():
    """Return two counts of people, which share their daily cycle and a little besides."""
    rng = np.random.default_rng(0)
    rate = (300 + 220 * CYCLE) * np.exp(lfilter([0.02], [1, -0.8], rng.normal(size=len(HOURS))))
    return pd.DataFrame({"a": rng.poisson(rate), "b": rng.poisson(1.5 * rate)}, TIMES).astype(float)


TABLE = counts()


def night(number, table=TABLE, count=1):
    return table.iloc[24 * (DAYS + number) :].iloc[: 24 * count].copy()


def with_fault(fault, first, stop=None, columns=("a",), table=TABLE):
    """Return the table with a fault in these hours after the fit, and the times of those."""
    table = table.copy()
    times = table.index[24 * DAYS :][first:stop]
    for column in columns:
        table.loc[times, column] = fault(table.loc[times, column])
    return table, list(times)


def flagged(model, channel="a"):
    return model.outliers().query("channel == @channel")["time"].tolist()


def forecast_error(model, truth=TABLE):
    """Return the mean error of the next day's forecast of "a", as a share of its mean."""
    ahead = model.forecast(24).query("channel == 'a'")
    actual = truth["a"][ahead["time"]].to_numpy()
    return np.abs(ahead["median"] - actual).mean() / actual.mean()


def assert_same_model(model, other):
    pd.testing.assert_frame_equal(model.forecast(6), other.forecast(6), rtol=SOLVED)
    pd.testing.assert_frame_equal(model.outliers(), other.outliers(), rtol=SOLVED)
    assert [len(each.Y) for each in model.dataset] == [len(each.Y) for each in other.dataset]


def fitted_to(table, **options):
    return fit_table(table[: 24 * DAYS], effort="quick", **options)


@pytest.fixture(scope="module")
def _model():
    return fitted_to(TABLE)


@pytest.fixture
def model(_model):
    return copy.deepcopy(_model)


# Merging


def test_a_clean_night_is_appended_in_place_and_in_silence(model, caplog):
    users_dataset, appended = model.dataset, model.condition(night(0), append=True)
    assert model.update(night(0)) is model
    assert_same_model(model, appended)
    assert len(users_dataset[0].Y) == 24 * DAYS and not caplog.text


def test_the_same_rows_twice_change_nothing(model, caplog):
    rows = night(0, with_fault(lambda y: 10 * y, 8)[0])
    once = copy.deepcopy(model.update(rows))
    caplog.clear()
    assert_same_model(model.update(rows).update(mm.read_table(rows)).update(rows[5:12]), once)
    assert len(flagged(model)) == 16 and not caplog.text


def test_corrected_readings_replace_the_old_ones_and_clear_their_flags(model):
    table, times = with_fault(lambda y: 0 * y, 8, 24)
    expected = copy.deepcopy(model).update(night(0))
    model.update(night(0, table)).update(TABLE.loc[times[:4], ["a"]])
    assert flagged(model) == times[4:]
    assert_same_model(model.update(night(0)), expected)


def test_a_correction_that_is_wrong_too_is_flagged(model):
    table, times = with_fault(lambda y: 10 * y, 8, 20)
    model.update(night(0, count=3)).update(table.loc[times])
    assert flagged(model) == times


def test_rows_may_overlap_come_late_and_be_unsorted(model):
    expected = copy.deepcopy(model).update(night(0, count=3))
    model.update(night(2)[::-1]).update(TABLE[24 * DAYS - 5 :][:20])
    assert_same_model(model.update(night(0, count=2).sample(frac=1, random_state=0)), expected)


def test_the_later_of_two_rows_at_one_time_counts(model, caplog):
    expected = copy.deepcopy(model).update(night(0))
    assert_same_model(model.update(pd.concat([night(0)[3:4] + 7, night(0)])), expected)
    assert "The last value counts" in caplog.text


@pytest.mark.filterwarnings("error")
def test_empty_nights_and_empty_cells_change_nothing(model, _model):
    blank = night(0) * np.nan
    erasing = TABLE[:24].assign(a=np.nan)
    for rows in (pd.DataFrame(), night(0)[:0], blank, blank.reset_index(), erasing, []):
        assert_same_model(model.update(rows), _model)


def test_an_update_that_fails_leaves_the_model_as_it_was(model, _model, monkeypatch):
    with pytest.raises(ValueError, match="no channel 'c'"):
        model.update(night(0).rename(columns={"b": "c"}))

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(updating, "carry_over", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.update(10 * night(0))
    assert_same_model(model, _model)


def test_appending_warns_of_repeated_times_and_keeps_both(model):
    with pytest.warns(UserWarning, match="repeat the times of 48 readings"):
        twice = model.condition(night(-1), append=True)
    assert len(twice.dataset[0].Y) == 24 * (DAYS + 1)


# Flagging

FAULTS = {
    "dead sensor": lambda y: 0 * y,
    "stuck sensor": lambda y: 0 * y + 333,
    "rescaled by about 10": lambda y: 10 * y,
    "rescaled by about 0.1": lambda y: y / 10,
    "offset by about": lambda y: y + 400,
}


@pytest.mark.parametrize("reason", FAULTS)
def test_a_spell_over_several_nights_is_flagged_and_spoils_no_forecast(model, reason, caplog):
    table, times = with_fault(FAULTS[reason], 8, 60)
    for number in range(3):
        model.update(night(number, table))
        assert flagged(model) == times[: 16 + 24 * number]
        assert forecast_error(model) < 0.1
    assert model.outliers()["reason"].str.startswith(reason).all()
    assert "'a' has 16 flagged readings from 2024-07-11 08:00:00" in caplog.text


@pytest.mark.parametrize("reason", FAULTS)
def test_a_spell_that_starts_late_in_the_night_is_flagged_whole(model, reason):
    table, times = with_fault(FAULTS[reason], 22, 34)
    assert flagged(model.update(night(0, table)).update(night(1, table))) == times


def test_a_spell_is_flagged_when_rows_come_one_by_one(model):
    table, times = with_fault(lambda y: 10 * y, 1, 5)
    for hour in range(7):
        model.update(night(0, table)[hour : hour + 1])
    assert flagged(model) == times


@pytest.mark.parametrize("gain", [0, 10])
def test_all_sensors_may_fail_at_once(model, gain):
    table, times = with_fault(lambda y: gain * y, 8, 24, "ab")
    model.update(night(0, table))
    assert flagged(model, "a") == flagged(model, "b") == times


@pytest.mark.parametrize("storm", [lambda y: 2.5 * y, lambda y: y + 2000])
@pytest.mark.parametrize("hours", [4, 14])
def test_a_storm_that_all_sensors_see_is_no_fault(model, storm, hours):
    table = with_fault(storm, 4, 4 + hours, "ab")[0]
    assert model.update(night(0, table)).outliers().empty
    assert model.update(night(1, table)).outliers().empty


def test_appending_flags_plain_faults_but_follows_a_shift(model):
    for fault, count in ((lambda y: 10 * y, 16), (lambda y: 0 * y, 16), (lambda y: y + 400, 0)):
        appended = model.condition(night(0, with_fault(fault, 8)[0]), append=True)
        assert len(flagged(appended)) == count


def test_nothing_is_flagged_without_robust():
    model = fitted_to(TABLE[["a"]], robust=False)
    assert model.update(0 * night(0)[["a"]]).outliers().empty


def test_zeros_at_night_and_on_dry_days_are_no_fault_but_a_dead_panel_is():
    rng = np.random.default_rng(0)
    sun = 800 * CYCLE.clip(0).round(6) * rng.uniform(0.8, 1.0, len(HOURS))
    is_wet = np.isin(HOURS // 12, [1, 2, 6, 9, 13, 14, 18])
    table = pd.DataFrame({"a": sun, "rain": is_wet * rng.gamma(2.0, 1.0, len(HOURS))}, TIMES)
    model = fitted_to(table)
    before = len(model.outliers())
    assert len(model.update(night(0, table, 5)).outliers()) == before
    for gain in (0, 10):
        new = copy.deepcopy(model).update(gain * night(5, table))
        hours = {time.hour for time in flagged(new) if time >= night(5).index[0]}
        assert set(range(8, 17)) <= hours <= set(range(6, 19))


def test_a_new_set_point_is_no_stuck_sensor():
    table = TABLE[["b"]].assign(a=np.where(HOURS < 24 * DAYS, 18.0 + 3 * (HOURS > 100), 16.0))
    model = mm.MOHSM(mm.read_table(table[: 24 * DAYS], channels=["a", "b"]))
    assert model.fit(effort="quick", progress=False).update(night(0, table, 5)).outliers().empty


# Changes of level


@pytest.mark.parametrize(
    ("change", "nights"), [(lambda y: y + 400, 5), (lambda y: 2 * y, 5), (lambda y: 10 * y, 8)]
)
def test_a_lasting_change_is_taken_up_and_said(model, change, nights, caplog, tmp_path):
    table, times = with_fault(change, 8)
    model.update(night(0, table, nights - 1))
    assert flagged(model) == times[: 24 * (nights - 1) - 8] and "lasting" not in caplog.text
    mm.save(model, tmp_path / "model")
    model = mm.load(tmp_path / "model").update(night(nights - 1, table))
    assert "lasting change of level" in caplog.text and "2024-07-11 08:00:00" in caplog.text
    model = pickle.loads(pickle.dumps(model)).update(night(nights, table))
    assert model.outliers().empty and forecast_error(model, table) < 0.1
    past = model.predict_frame({"a": TIMES[:24]})["median"]
    assert_close(past, TABLE["a"][:24], 0.15)
    # Once the readings are corrected, the change is gone.
    assert forecast_error(model.update(night(0, count=nights + 1))) < 0.1
    assert model.outliers().empty


def test_a_sensor_that_is_mended_after_its_change_was_taken_up_counts_at_once(model, caplog):
    table = with_fault(lambda y: y + 400, 0, 24 * 6 + 4)[0]
    model.update(night(0, table, 6)).update(night(6, table))
    assert model.outliers().empty and forecast_error(model) < 0.1
    assert "is back" in caplog.text


def test_a_lasting_change_in_all_channels_is_followed_and_said(model, caplog):
    table = with_fault(lambda y: y + 400, 8, None, "ab")[0]
    for number in range(5):
        model.update(night(number, table))
    assert forecast_error(model, table) < 0.1 and "change of level" in caplog.text


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_dead_sensor_is_never_taken_up(model, noise):
    rng = np.random.default_rng(0)
    table, times = with_fault(lambda y: rng.normal(0, noise, len(y)), 0, 24 * 12)
    model.update(night(0, table, 6)).update(night(6, table, 6))
    assert flagged(model) == times and forecast_error(model) < 0.1


def test_a_refit_keeps_the_flags(model):
    table, times = with_fault(lambda y: 10 * y, 0, 48)
    assert flagged(model.update(night(0, table, 2)).fit(effort="quick", progress=False)) == times


# History


@pytest.fixture
def short_history(monkeypatch):
    """Let a model keep no more than it was fitted to."""
    monkeypatch.setattr(retention, "_MIN_KEPT", 1)


def test_history_is_bounded_and_its_loss_is_said(model, short_history, caplog, tmp_path):
    for number in range(0, 14, 2):
        mm.save(model.update(night(number, count=2)), tmp_path / "model")
        model = mm.load(tmp_path / "model")
        assert 24 * DAYS <= len(model.dataset[0].Y) <= len(model.dataset[0].X_pred) <= 32 * DAYS
    assert "drops its 192 oldest readings, from 2024-07-01 00:00:00" in caplog.text
    assert forecast_error(model) < 0.1
    before = copy.deepcopy(model)
    assert_same_model(model.update(TABLE[: 24 * (DAYS + 14)]), before)
    assert "since it has dropped that part" in caplog.text


def test_a_long_fault_pushes_no_good_readings_out(model, short_history):
    model.update(night(0, with_fault(lambda y: 0 * y, 0)[0], 15))
    assert len(flagged(model)) == 24 * DAYS and len(model.gpr.X) == 2 * 24 * DAYS
    assert forecast_error(model) < 0.1


# Other kinds of model


def test_covariates_are_carried_corrected_and_dropped_with_their_readings(short_history):
    is_open = (np.random.default_rng(0).random(len(HOURS) // 6) < 0.5).repeat(6).astype(float)
    table = TABLE[["a"]].assign(a=TABLE["a"] + 600 * is_open, fair=is_open)
    model = fitted_to(table, covariates="fair")
    model.update(night(0, table).assign(fair=0.0, a=np.nan))
    for number in range(0, 15, 5):
        model.update(night(number, table, 5))
    assert model.outliers().empty and len(model.dataset[0].covariates["fair"]) <= 2 * 32 * DAYS
    model.update(night(15, table).assign(a=np.nan))
    assert forecast_error(model, table) < 0.1


def test_dates_with_a_zone_match_in_any_zone():
    table = TABLE.tz_localize("UTC").tz_convert("Europe/Rome")
    rows = night(0, with_fault(lambda y: 10 * y, 8, table=table)[0])
    model = fitted_to(table).update(rows)
    once = copy.deepcopy(model)
    assert_same_model(model.update(rows.tz_convert("Asia/Tokyo")), once)
    assert len(flagged(model)) == 16


def test_a_trained_model_with_numeric_times_and_a_transform_is_screened():
    table = TABLE.set_axis(pd.Index(HOURS * 0.1, name="x"))
    dataset = mm.read_table(table.iloc[: 24 * DAYS], x="x")
    dataset.transform(mogptk.TransformStandard)
    model = mm.MOHSM(dataset, 1, 1, inference=mm.Vecchia())
    model.init_parameters("LS")
    model.train(iters=30, lr=0.1)
    table, times = with_fault(lambda y: 10 * y, 8, table=table)
    model.update(night(0, table))
    assert_close(flagged(model), times[:16])
    # These times differ from the model's by rounding alone.
    model.update(night(0, table).rename(index=lambda x: round(x, 1)))
    assert len(model.dataset[0].Y) == 24 * (DAYS + 1)
    assert model.update(night(1, table, 7)).outliers().empty
    ahead = model.forecast(3).query("channel == 'a'")["median"]
    assert_close(ahead, night(8, table)["a"].iloc[:3].to_numpy(), 0.4)


def test_a_file_of_format_4_opens_whole_and_is_updated():
    model = mm.load(ROOT / "tests/formats/4-sensors.mohsm")
    expected = pd.read_csv(ROOT / "tests/formats/4-sensors.csv", parse_dates=["time"])
    predicted = model.predict_frame(expected["time"].unique())
    assert_close(predicted.iloc[:, 2:], expected.iloc[:, 2:], SOLVED)
    rows = pd.read_csv(ROOT / "data/sensors.csv")[-12:].assign(upstream=0.0)
    assert len(flagged(model.update(rows), "upstream")) == 12


def test_models_that_cannot_be_updated_say_so():
    for model in (mm.MOHSM(waves(), inference=mogptk.Titsias(8)), mm.MOHSM(surface())):
        with pytest.raises(ValueError, match=r"needs one input dimension, and exact.*append=True"):
            model.update(model.dataset)


def test_a_file_of_format_5_keeps_its_clock_its_flags_and_its_change_of_level():
    model = mm.load(ROOT / "tests/formats/5-nightly.mohsm")
    expected = pd.read_csv(ROOT / "tests/formats/5-nightly.csv", parse_dates=["time"])
    predicted = model.forecast("2D").iloc[::6]
    assert predicted["time"].tolist() == expected["time"].tolist()
    assert_close(predicted.iloc[:, 2:], expected.iloc[:, 2:], SOLVED)
    assert model.outliers()["reason"].tolist() == ["rescaled by about 10"] * 8
