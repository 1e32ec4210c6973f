"""A seeded part of the benchmark of injected faults, and faults that involve several stages."""

import faults
import numpy as np
import pandas as pd
import pytest

import mogptk_mohsm as mm

ROW = np.arange(faults.ROWS)
TIMES = pd.date_range("2024-03-04", periods=faults.ROWS, freq="h")


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    faults.all_cases(seed=20, tables=faults.MADE_UP)[::4],
    ids=lambda c: "-".join(map(str, c)),
)
def test_no_fault_gives_a_far_fill_with_a_band_that_misses(case):
    assert not faults.run(case, effort="quick")["fails"]


def made_up(table):
    return faults.MADE_UP[table](np.random.default_rng(20)).round(2)


def filled_gap(values, gap, names="abcd", **options):
    """Return the errors and the sd of the fills, when the first column is hidden in the gap."""
    table = pd.DataFrame(values, TIMES, list(names)[: values.shape[1]], copy=True)
    table.iloc[gap, 0] = np.nan
    filled, sd = mm.impute(table, uncertainty=True, progress=False, **options)
    return np.abs(filled.iloc[gap, 0] - values[gap, 0]).to_numpy(), sd.iloc[gap, 0].to_numpy()


@pytest.mark.slow
def test_a_channel_stays_with_the_neighbours_that_do_not_step():
    values = made_up("thermometers")
    values[140:, 1] += 50
    with pytest.warns(UserWarning, match="'b' jumps to a new level"):
        errors, sd = filled_gap(values, ROW >= 130)
    assert errors.max() < 1.5 and sd.max() < 3


@pytest.mark.slow
def test_a_lone_neighbour_that_switches_to_kelvin_is_not_followed():
    values = made_up("thermometers")[:, :2]
    values[140:, 1] += 273.15
    with pytest.warns(UserWarning, match="'b' jumps to a new level"):
        errors, sd = filled_gap(values, ROW >= 130)
    after_the_switch = slice(10, None)
    assert errors.max() < 5 and (errors < 2 * sd)[after_the_switch].all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:0 repeats")
def test_a_dead_neighbour_is_left_out(caplog):
    values = made_up("barometers")
    values[145:, 1] = 0
    errors, sd = filled_gap(values, ROW >= 130)
    assert errors.max() < 15 and sd.max() < 10
    assert "stuck or dead sensor does, in ['b']" in caplog.text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:0 repeats")
@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_a_flow_does_not_stop_with_a_dead_neighbour(noise, caplog):
    values = made_up("flows")[:, :2]
    values[140:, 1] = noise * np.random.default_rng(21).random(28)
    errors, sd = filled_gap(values, ROW >= 130)
    assert np.mean(errors < 2 * sd) > 0.8
    assert "stuck or dead sensor does, in ['b']" in caplog.text


@pytest.mark.slow
def test_a_rejected_total_plays_no_part_in_its_sum():
    values = made_up("parts_and_total")
    values[95, 2] = 7000
    errors, sd = filled_gap(values, (ROW >= 80) & (ROW < 110))
    assert np.delete(errors, 15).max() < 0.01 and errors[15] < 3 * sd[15] < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "gap"), [(155, ROW > 155), (12, ROW < 12), (99, abs(ROW - 105) < 6)]
)
def test_a_meter_s_wild_reading_is_no_fence(row, gap):
    values = made_up("meters")[:, :1]
    values[row] *= 10
    assert filled_gap(values, gap, ["kwh"])[0].max() < 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:10000 repeats")
@pytest.mark.parametrize("wild", [[0, 1], [100, 101, 102, 103, 104], [166, 167]])
def test_runs_of_wild_readings_are_replaced_wherever_they_are(wild):
    truth = (800 + 40 * np.sin(ROW / 5) + np.random.default_rng(20).normal(0, 8, len(ROW))).round()
    seen = np.where(np.isin(ROW, wild), 10000, truth)
    assert np.abs(mm.impute(seen, replace_outliers=True, progress=False) - truth).max() < 60


@pytest.mark.slow
def test_showers_are_no_outliers():
    rng, rain = np.random.default_rng(20), np.zeros(700)
    rain[300:330] = rng.gamma(2, 4, 30).round(1)
    for start in rng.choice(np.r_[5:290:12, 340:690:12], 12, replace=False):
        rain[start : start + 2] = rng.gamma(1.5, 2, 2).round(1) + 0.1
    model = mm.MOHSM(mm.read_table(pd.DataFrame({"rain": rain}))).fit(progress=False)
    assert model.outliers().empty


@pytest.mark.slow
def test_a_bearing_s_vibration_is_no_angle():
    vibration = (made_up("flows")[:, :1] / 120).round(2)
    vibration[60:66, 0] += [1, 2.5, 4.2, 4.8, 1.2, 0.5]
    table = pd.DataFrame(vibration, TIMES, ["bearing_vibration"])
    assert "angle" not in mm.MOHSM(mm.read_table(table)).fit(progress=False).summary()


@pytest.mark.slow
@pytest.mark.parametrize("date", ["1970-01-01", "2099-12-31"])
def test_a_misdated_row_is_listed_and_changes_no_other_prediction(date, caplog):
    table = pd.DataFrame(made_up("thermometers")[:, :2], TIMES, ["a", "b"])
    table.iloc[80:110, 0] = np.nan
    misdated = table.rename(index={TIMES[0]: pd.Timestamp(date)})
    model, without = (mm.MOHSM(mm.read_table(t)).fit(progress=False) for t in (misdated, table[1:]))
    assert model.outliers()["time"].tolist() == [pd.Timestamp(date)] * 2 and date in caplog.text
    pd.testing.assert_frame_equal(
        model.predict_frame(TIMES), without.predict_frame(TIMES), rtol=1e-3
    )
