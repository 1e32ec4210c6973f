"""Points to predict at are read like training data, and come back as they went in."""

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import means, surface

import mogptk_mohsm as mm

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "time": pd.date_range("2023-03-01", periods=40, freq="6h"),
        "depth": RNG.uniform(0, 30, 40),
        "a": RNG.normal(size=40),
    }
)


@pytest.fixture(scope="module")
def dated():
    return mm.MOHSM(mm.read_table(TABLE))


@pytest.fixture(scope="module")
def deep():
    return mm.MOHSM(mm.read_table(TABLE[:30], x=["time", "depth"]))


def test_a_frames_inputs_are_taken_by_name(deep):
    points = TABLE[["time", "depth"]][:5]
    right = deep.predict_frame(points)
    assert right["x1"].equals(points["depth"])
    for other in (points[["depth", "time"]], TABLE[:5], points.set_index("time"), right):
        pd.testing.assert_frame_equal(deep.predict_frame(other), right)
    with pytest.raises(ValueError, match=r"lacks.*'depth'"):
        deep.predict(TABLE.rename(columns={"depth": "height"}))


def test_as_many_points_as_dimensions(deep):
    model, rows = mm.MOHSM(surface()), [[0.1, 200.0], [0.7, 800.0]]
    for X in (rows, {"a": rows}, np.array(rows), {"a": list(map(pd.Series, np.transpose(rows)))}):
        assert model.predict(X)[0][0].tolist() == rows
    with pytest.warns(UserWarning, match="one array for each input"):
        assert model.predict({"a": list(np.transpose(rows))})[0][0].tolist() == rows
    days, depths = list(TABLE["time"][:2]), [3.0, 4.0]
    for X in ([days, depths], list(zip(days, depths, strict=True))):
        assert deep.predict_frame({"a": X})["x1"].tolist() == depths


def test_condition_remembers_the_inputs(deep):
    assert len(deep.condition(TABLE[30:], append=True).dataset[0].Y) == 40


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2023-03-02", periods=3, freq="D"),
        pd.date_range("2023-03-02", periods=3, freq="h", tz="Asia/Kolkata"),
        pd.date_range("2023-03-02", periods=3, freq="h", unit="s"),
        pd.date_range("2023-03-02 00:00:00.123456789", periods=3, freq="7ns"),
    ],
    ids=["periods", "zone", "seconds", "nanoseconds"],
)
def test_times_come_back_in_their_own_form(dated, times):
    given = pd.DataFrame({"time": times})
    plain = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    right = means(dated, {"a": pd.to_datetime(plain, utc=True).tz_localize(None).to_numpy()})
    for X in ({"a": times}, {"a": given["time"]}, {"a": given}, {"a": list(times)}):
        result = given.merge(dated.predict_frame(X), on="time")
        assert result["time"].equals(given["time"]) and result["mean"].tolist() == right.tolist()
    assert dated.predict_frame(times)["time"].dtype == times.dtype


def test_times_may_be_spelled_as_in_the_table():
    spelled = TABLE.assign(time=TABLE["time"].dt.strftime("%d.%m.%Y %H:%M"))
    model = mm.MOHSM(mm.read_table(spelled, dayfirst=True))
    assert model.predict_frame(["02.03.2023 06:00"])["time"][0] == TABLE["time"][5]
    split = pd.DataFrame({"year": 2020, "month": range(1, 13), "a": TABLE["a"][:12]})
    model = mm.MOHSM(mm.read_table(split))
    asked = pd.DataFrame({"month": [2], "year": [2021]})
    assert model.predict_frame(asked)["time"][0] == pd.Timestamp("2021-02-01")


def test_durations_are_read_as_the_tables_were():
    index = pd.timedelta_range(0, periods=40, freq="min")
    model = mm.MOHSM(mm.read_table(TABLE[["a"]].set_index(index)))
    result = model.predict_frame(index[:3])
    assert result["time"].tolist() == list(index[:3])
    assert result["mean"].tolist() == model.predict([0, 60, 120])[1].tolist()
    with pytest.raises(ValueError, match="numbers, not dates"):
        mm.MOHSM(mogptk.Data(np.arange(5.0), np.ones(5))).predict(index)
