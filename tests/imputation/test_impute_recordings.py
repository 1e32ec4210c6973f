"""Test that `impute` fills recordings, and returns them in their own types with their metadata."""

import warnings

import mne
import numpy as np
import obspy
import pandas as pd
import pytest
import xarray as xr
from recorded import COUNTS, RATE, START, WAVES, broken_stream, eeg, epochs_of, trace, with_warnings

import mogptk_mohsm as mm

QUICK = {"effort": "quick", "progress": False, "n_jobs": 1}
pytestmark = pytest.mark.filterwarnings("ignore:left out")


def bad_samples():
    """Return a mask of the samples of `eeg()` that can be filled."""
    is_bad = np.zeros((4, 200), bool)
    is_bad[:2, 50:60] = is_bad[1, 120:135] = True
    return is_bad


@pytest.mark.parametrize("scale", [1e-6, 1e-13], ids=["volts", "teslas"])
def test_a_raw_is_filled_in_its_bad_spans_only(scale):
    raw, is_bad = eeg(scale), bad_samples()
    filled, sd, mask = mm.impute(raw, uncertainty=True, return_mask=True, **QUICK)
    assert type(filled) is type(raw) and filled.first_samp == 300
    assert filled.annotations == raw.annotations and filled.info["bads"] == ["Pz"]
    assert filled.info["meas_date"] == raw.info["meas_date"]
    np.testing.assert_allclose(filled.get_data()[:2] / scale, WAVES, atol=0.1)
    assert np.array_equal(filled.get_data()[~is_bad], raw.get_data()[~is_bad])
    assert np.array_equal(raw.get_data(), eeg(scale).get_data())
    assert np.array_equal(mask.get_data(), is_bad) and np.array_equal(sd.get_data() > 0, is_bad)
    in_unit_scale = pd.DataFrame(np.where(is_bad[:2], np.nan, WAVES).T, raw.times)
    expected = mm.impute(in_unit_scale, uncertainty=True, **QUICK)[1]
    np.testing.assert_allclose(sd.get_data()[:2].T / scale, expected, rtol=1e-3)
    assert np.isnan(sd.get_data("Pz")).all()


def test_a_span_beyond_max_gap_keeps_its_samples_and_draws_differ():
    raw = eeg()
    first, second = mm.impute(raw, max_gap="100ms", draws=2, **QUICK)
    differs = first.get_data() != second.get_data()
    assert np.array_equal(differs, bad_samples() & (np.arange(200) < 100))
    assert np.array_equal(first.get_data()[~differs], raw.get_data()[~differs])


def test_each_epoch_is_filled_on_its_own():
    raw = eeg().apply_function(lambda y: y * np.repeat([1, -3], 100))
    epochs = epochs_of(raw, metadata=pd.DataFrame({"answer": ["yes", "no"]}))
    filled, mask = mm.impute(epochs, return_mask=True, **QUICK)
    assert isinstance(filled, mne.Epochs) and not epochs.preload
    assert filled.metadata.equals(epochs.metadata) and filled.event_id == epochs.event_id
    assert filled.annotations == epochs.annotations and filled.tmin == -0.2
    first, second = filled.get_data()[:, :2] / 1e-6
    np.testing.assert_allclose(np.hstack([first, second / -3]), WAVES, atol=0.1)
    is_bad = bad_samples()
    assert np.array_equal(np.hstack(mask.get_data()), is_bad)
    assert np.array_equal(np.hstack(filled.get_data())[~is_bad], raw.get_data()[~is_bad])


def test_an_epoch_that_is_bad_throughout_stays_as_it_is():
    raw = eeg().set_annotations(mne.Annotations(1.0, 1.0, "BAD_movement"))
    filled, messages = with_warnings(mm.impute, epochs_of(raw), **QUICK)
    assert "epochs [1]" in messages
    assert np.array_equal(np.hstack(filled.get_data()), raw.get_data())


@pytest.mark.filterwarnings("error:.*encoding")
def test_a_stream_comes_back_joined_and_can_be_written(tmp_path):
    broken_stream().write(tmp_path / "quake.mseed", "MSEED")
    stream = obspy.read(tmp_path / "quake.mseed")
    before = stream.copy()
    filled, sd = mm.impute(stream, uncertainty=True, **QUICK)
    assert stream == before and isinstance(filled, obspy.Stream) and len(filled) == 2
    vertical = filled.select(channel="HHZ")[0]
    assert type(vertical.data) is np.ndarray and vertical.data.dtype == np.int32
    assert vertical.stats.starttime == START and vertical.stats.mseed.encoding == "STEIM2"
    np.testing.assert_allclose(vertical.data, COUNTS[0], atol=100)
    assert np.array_equal(
        np.delete(vertical.data, range(80, 95)), np.delete(COUNTS[0], range(80, 95))
    )
    assert filled.select(channel="HHN") == stream.select(channel="HHN")
    assert np.flatnonzero(sd.select(channel="HHZ")[0].data).tolist() == list(range(80, 95))
    for result in (filled, sd):
        result.write(tmp_path / "result.mseed", "MSEED")
        assert np.array_equal(obspy.read(tmp_path / "result.mseed")[0].data, result[0].data)


def test_a_masked_trace_stays_masked_where_it_is_not_filled():
    is_gap = np.isin(np.arange(200), [20, 21, *range(100, 130)])
    masked = trace(np.ma.array(WAVES[0].astype(np.float32), mask=is_gap))
    filled = mm.impute(masked, max_gap=5, **QUICK)
    assert isinstance(filled, obspy.Trace) and filled.data.dtype == np.float32
    assert np.flatnonzero(filled.data.mask).tolist() == list(range(100, 130))
    np.testing.assert_allclose(filled.data[:100], WAVES[0, :100], atol=0.1)
    assert np.array_equal(masked.data.mask, is_gap)


def test_a_slow_trace_is_filled_at_its_own_rate():
    slow = WAVES[1, ::2].copy()
    slow[40:50] = np.nan
    stream = obspy.Stream([trace(WAVES[0]), trace(slow, "BHZ", rate=50)])
    filled, messages = with_warnings(mm.impute, stream, **QUICK)
    assert filled[0] == stream[0] and "absent" not in messages
    np.testing.assert_allclose(filled[1].data, WAVES[1, ::2], atol=0.1)
    with pytest.raises(ValueError, match="keeps its sampling rate"):
        mm.impute(stream, freq=0.001)


def test_an_array_with_a_sampling_rate_has_gaps_in_seconds():
    samples = WAVES.T.astype(np.float32)
    samples[20:25, 0] = samples[100:130, 1] = np.nan
    filled = mm.impute(samples, sampling_rate=RATE, max_gap="50ms", **QUICK)
    assert filled.dtype == np.float32 and np.isnan(samples[20, 0])
    np.testing.assert_allclose(filled[:, 0], WAVES[0], atol=0.1)
    assert np.array_equal(filled[:, 1], samples[:, 1], equal_nan=True)
    series = pd.Series(samples[:, 1])
    assert mm.impute(series, sampling_rate=RATE, max_gap="50ms").equals(series)


def test_an_imputer_refers_a_recording_to_impute():
    with pytest.raises(TypeError, match=r"impute\(\)"):
        mm.Imputer().fit(broken_stream())


@pytest.mark.parametrize("shape", [(2, 200), (1, 40), (8, 40)])
def test_channels_in_rows_get_a_hint_before_the_fit(shape):
    phases = np.random.default_rng(0).uniform(0, 6, (shape[0], 1))
    samples = np.sin(np.arange(shape[1]) / 3 + phases)
    samples[0, 12:17] = np.nan
    for call in (mm.impute, mm.Imputer().fit):
        with warnings.catch_warnings(), pytest.raises(UserWarning, match="transpose"):
            warnings.simplefilter("error")
            call(samples)


def test_a_truly_wide_array_gets_no_hint():
    phases = np.random.default_rng(0).uniform(0, 6, 120)
    samples = np.sin(np.arange(30)[:, None] / 3 + phases)
    filled, messages = with_warnings(mm.impute, samples)
    assert np.array_equal(filled, samples) and not messages
    assert len(mm.read_table(samples, sampling_rate=RATE)) == 120


def test_xarray_keeps_its_calendar_and_the_sd_loses_the_packing(tmp_path):
    times = xr.date_range("2000-02-15", periods=40, calendar="noleap", use_cftime=True)
    whole = xr.DataArray(290 + WAVES[0, :40], {"time": times}, name="air")
    packing = {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 290.0, "_FillValue": -32767}
    whole.drop_isel(time=[15, 16]).to_netcdf(tmp_path / "air.nc", encoding={"air": packing})
    data = xr.load_dataarray(tmp_path / "air.nc")
    filled, sd = mm.impute(data, freq="auto", uncertainty=True, **QUICK)
    xr.testing.assert_allclose(filled, whole, atol=0.15)
    sd.to_netcdf(tmp_path / "sd.nc")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "sd.nc"), sd)


def test_xarray_with_times_along_another_dimension_keeps_its_layout():
    times = pd.date_range("2020-01-01", periods=60).delete([28, 29, 31])
    truth = np.delete(WAVES[0, :60], [28, 29, 31])
    data = xr.Dataset({"when": ("obs", times), "level": ("obs", truth)}, attrs={"title": "Well"})
    gappy = data.assign(level=data["level"].where(data["when"] != times[28]))
    filled, _ = with_warnings(mm.impute, gappy, **QUICK)
    xr.testing.assert_allclose(filled, data, atol=0.1)
    assert filled.attrs == data.attrs
