"""Test reading WAV, EDF, miniSEED, SAC and NetCDF, and refusing other binary files by name."""

import gzip
import os
import pickle
import sys
import tarfile
from pathlib import Path

import edfio
import h5py
import matplotlib.pyplot as plt
import numpy as np
import obspy
import pandas as pd
import pytest
import scipy.io
import soundfile
import xarray as xr
from helpers import needs_recordings
from recorded import COUNTS, RATE, WAVES, all_but, broken_stream, eeg, read, sample_numbers, trace

import mogptk_mohsm as mm
from mogptk_mohsm._cli import main

HOURS = pd.date_range("2021-06-03", periods=200, freq="h")


def write_wav(path, subtype="PCM_16"):
    soundfile.write(path, WAVES.T / 2, int(RATE), subtype, format="WAV")


def write_edf(path, file_type=edfio.Edf, signal_type=edfio.EdfSignal):
    signals = [
        signal_type(WAVES[0] / 2, RATE, label="Fz", physical_dimension="uV"),
        signal_type(WAVES[1, ::5], RATE / 5, label="Resp"),
        signal_type(np.arange(200.0) % 2, RATE, label="Status"),
    ]
    spans = [(0.2, 1.0, "Sleep stage W"), (1.0, 0.5, "BAD_movement"), (1.8, 0.1, "BAD_pop@@Fz")]
    file_type(signals, annotations=[edfio.EdfAnnotation(*span) for span in spans]).write(path)


def write_seismic(file_format, **options):
    return lambda path: trace(WAVES[0].astype(np.float32) / 2).write(
        str(path), file_format, **options
    )


def write_netcdf(file_format):
    data = xr.Dataset({"level": ("time", WAVES[0] / 2)}, {"time": np.arange(200) / RATE})
    return lambda path: data.to_netcdf(path, format=file_format, engine="netcdf4")


# Each of these files has half of the first wave as its first channel.
FILES = {
    "sound.wav": (write_wav, "WAV", "soundfile", "wav"),
    "sleep.edf": (write_edf, "EDF", "edfio", "edf"),
    "sleep.bdf": (lambda path: write_edf(path, edfio.Bdf, edfio.BdfSignal), "BDF", "edfio", "edf"),
    "big.mseed": (write_seismic("MSEED"), "miniSEED", "obspy", "seismic"),
    "little.mseed": (write_seismic("MSEED", byteorder="<"), "miniSEED", "obspy", "seismic"),
    "little.sac": (write_seismic("SAC"), "SAC", "obspy", "seismic"),
    "big.sac": (write_seismic("SAC", byteorder=">"), "SAC", "obspy", "seismic"),
    "text.sac": (write_seismic("SACXY"), "SAC", "obspy", "seismic"),
    "wrapped.ascii": (write_seismic("SLIST"), "SLIST", "obspy", "seismic"),
    "pairs.ascii": (write_seismic("TSPAIR"), "TSPAIR", "obspy", "seismic"),
    "classic.nc": (write_netcdf("NETCDF3_CLASSIC"), "NetCDF", "netCDF4", "netcdf"),
    "four.nc": (write_netcdf("NETCDF4"), "NetCDF", "xarray", "netcdf"),
}


@pytest.mark.parametrize("name", FILES)
def test_a_recording_is_known_by_its_content_and_names_its_extra(name, tmp_path, monkeypatch):
    write, file_format, library, extra = FILES[name]
    write(tmp_path / name)
    content = (tmp_path / name).read_bytes()
    (tmp_path / "misnamed.csv").write_bytes(content)
    (tmp_path / "packed.gz").write_bytes(gzip.compress(content))
    for path in (name, "misnamed.csv", "packed.gz"):
        channel = read(tmp_path / path)[0][0]
        assert sample_numbers(channel)[:100] == list(range(100))
        np.testing.assert_allclose(channel.Y[:100], WAVES[0, :100] / 2, atol=1e-4)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=rf"{file_format}.*{library}.*mogptk_mohsm\[{extra}\]"):
        mm.read_table(tmp_path / name)


@pytest.mark.parametrize(
    "name", [name for name in FILES if not name.endswith(("text.sac", "ascii"))]
)
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_recording_is_refused_under_its_format(name, tmp_path):
    write, file_format, _, _ = FILES[name]
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:20] + bytes(range(60)))
    with pytest.raises(ValueError, match=f"the {file_format} file cannot be read"):
        mm.read_table(path)


@pytest.mark.parametrize("name", ["classic.nc", "four.nc", "little.sac"])
def test_the_missing_end_of_a_file_is_not_made_up(name, tmp_path):
    FILES[name][0](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(ValueError, match="cannot be read"):
        mm.read_table(path)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24", "FLOAT", "ULAW"])
def test_every_kind_of_wav_has_the_same_scale(subtype, tmp_path):
    write_wav(tmp_path / "sound.wav", subtype)
    dataset = mm.read_table(tmp_path / "sound.wav")
    assert dataset.get_names() == ["channel 1", "channel 2"]
    np.testing.assert_allclose(dataset[1].Y, WAVES[1] / 2, atol=0.02)


def test_edf_signals_keep_their_rates_and_lose_their_bad_spans(tmp_path):
    write_edf(path := tmp_path / "sleep.edf")
    dataset, messages = read(path)
    assert dataset.get_names() == ["Fz", "Resp"] and "['Status']" in messages
    assert sample_numbers(dataset["Fz"]) == all_but((100, 150), (180, 190))
    assert sample_numbers(dataset["Resp"], RATE / 5) == all_but((20, 30), count=40)

    interrupted = (
        path.read_bytes().replace(b"EDF+C", b"EDF+D").replace(b"+1\x14\x14", b"+7\x14\x14")
    )
    path.write_bytes(interrupted)
    with pytest.raises(ValueError, match="interrupted"):
        mm.read_table(path)


def test_an_edf_that_mne_exported_has_the_gaps_of_its_raw(tmp_path):
    eeg().pick(["Fz", "Cz"]).export(tmp_path / "eeg.edf", verbose="error")
    channel = mm.read_table(tmp_path / "eeg.edf")["Cz"]
    kept = all_but((50, 60), (120, 135))
    assert sample_numbers(channel) == kept
    np.testing.assert_allclose(channel.Y, WAVES[1, kept], atol=1e-3)  # The file has microvolts.


def test_edf_signals_with_one_label_are_kept_apart(tmp_path):
    edfio.Edf([edfio.EdfSignal(wave, RATE, label="EEG") for wave in WAVES]).write(tmp_path / "a")
    assert mm.read_table(tmp_path / "a").get_names() == ["EEG (channel 1)", "EEG (channel 2)"]


def test_netcdf_is_unpacked_and_its_missing_values_are_gaps(tmp_path):
    packed = COUNTS[0].astype(np.int16)
    packed[[3, 4]] = 7
    packed[9] = 2000
    attributes = {"scale_factor": 0.01, "add_offset": 290.0, "_FillValue": np.int16(7)}
    attributes["valid_range"] = np.array([COUNTS[0].min(), COUNTS[0].max()], np.int16)
    variables = {
        "air": ("time", packed, attributes),
        "period": ("time", 8 + WAVES[1], {"units": "seconds"}),
        "air_qc": ("time", np.arange(200) % 3, {"flag_meanings": "good suspect bad"}),
        "crs": 0,
    }
    xr.Dataset(variables, {"time": HOURS}).to_netcdf(tmp_path / "buoy.nc")
    dataset, messages = read(tmp_path / "buoy.nc")
    assert dataset.get_names() == ["air", "period"] and "air_qc" in messages
    kept = (packed != 7) & (packed != 2000)
    np.testing.assert_allclose(dataset["air"].Y, 290 + COUNTS[0, kept] / 100)
    assert np.array_equal(dataset["air"].X[:, 0].astype(dataset["air"].X_dtypes[0]), HOURS[kept])
    assert np.array_equal(dataset["period"].Y, 8 + WAVES[1])
    assert read(tmp_path / "buoy.nc", na_values=False)[0]["air"].Y.max() == 310


def test_netcdf_in_groups_says_how_to_open_one(tmp_path):
    xr.Dataset({"a": ("time", WAVES[0])}).to_netcdf(tmp_path / "a.nc", group="buoy")
    with pytest.raises(ValueError, match=r"\['buoy'\].*group="):
        mm.read_table(tmp_path / "a.nc")


def write_hdf5(path):
    with h5py.File(path, "w") as file:
        file["strain"] = WAVES


def write_tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.add(__file__, "table.csv")


def write_picture(path):
    plt.figure(figsize=(1, 1)).savefig(path)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.h5", write_hdf5, "HDF5.*h5py"),
        ("a.mat", lambda path: scipy.io.savemat(path, {"a": WAVES}), "MATLAB.*loadmat"),
        ("a_raw.fif", lambda path: eeg().save(path, verbose="error"), "FIF.*mne.io.read_raw"),
        ("a.npy", lambda path: np.save(path, WAVES), "NumPy.*numpy.load.*sampling_rate="),
        ("a.npz", lambda path: np.savez(path, WAVES, COUNTS), "NumPy.*numpy.load"),
        ("a.flac", lambda path: soundfile.write(path, WAVES.T / 2, 8000), "FLAC.*WAV"),
        ("a.feather", lambda path: pd.DataFrame({"a": WAVES[0]}).to_feather(path), "Feather"),
        ("a.pkl", lambda path: path.write_bytes(pickle.dumps(broken_stream())), "pickle"),
        ("a.tar.gz", write_tar, "tar.*Unpack"),
        ("a.pdf", write_picture, "PDF.*CSV"),
        ("a.png", write_picture, "PNG"),
        ("a.jpg", write_picture, "JPEG"),
        ("a.tiff", write_picture, "TIFF"),
        ("floats.bin", WAVES.tofile, "binary.*sampling_rate="),
        (
            "header.bin",
            lambda path: path.write_bytes(b"gain 1\n" * 900 + WAVES.tobytes() * 9),
            "binary",
        ),
        ("counts.bin", COUNTS.tofile, "binary"),
        ("small.bin", (np.abs(COUNTS) // 5).astype(np.int16).tofile, "binary"),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_another_binary_format_is_named_with_its_remedy(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ValueError, match=message) as refusal:
        mm.read_table((tmp_path / name).rename(tmp_path / "data"))
    assert "encoding" not in str(refusal.value)


@pytest.mark.parametrize("first_name", ["PAR1", "RIFF", "CDF", "ID3", "MS", "GRIB", "fLaC"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_a_table_is_no_recording_whatever_its_names(first_name, encoding, tmp_path):
    frame = pd.DataFrame({first_name: WAVES[0, :9].round(3), "time": HOURS[:9]})
    frame.to_csv(tmp_path / "table.edf", index=False, encoding=encoding)
    assert np.array_equal(mm.read_table(tmp_path / "table.edf")[first_name].Y, frame[first_name])


@pytest.mark.slow
def test_the_command_fills_a_recording_and_predicts_from_another(tmp_path, capsys):
    path, folder = str(tmp_path / "quake.mseed"), tmp_path / "out"
    broken_stream().write(path, "MSEED")
    options = ["--channels", "XX.ABC..HHZ", "--effort", "quick", "--holdout", "0"]
    assert main(["fit", path, "-o", str(folder), *options]) == 0
    assert "0 to 1.99, every 0.01 seconds" in capsys.readouterr().out
    filled = pd.read_csv(folder / "filled.csv")
    np.testing.assert_allclose(filled["XX.ABC..HHZ"], COUNTS[0], atol=100)

    obspy.Stream([trace(-COUNTS[0]), trace(COUNTS[1], "HHE")]).write(path, "MSEED")
    result = str(tmp_path / "result.csv")
    assert main(["predict", str(folder / "model.mohsm"), path, "--at", "1.05", "-o", result]) == 0
    assert pd.read_csv(result).set_index("channel")["mean"]["XX.ABC..HHZ"] < -900


@pytest.mark.parametrize("name", ["fullseed.mseed", "testxy.sac"])
def test_obspys_own_examples_are_recognised(name, tmp_path):
    path = obspy.core.util.get_example_file(name)
    (tmp_path / "data").write_bytes(Path(path).read_bytes())
    first = obspy.read(path)[0]
    assert np.array_equal(mm.read_table(tmp_path / "data")[first.id].Y, first.data)


@needs_recordings
@pytest.mark.parametrize("name", ["IU_ULN_2015-07-18T02.mseed", "array_grf_1991-12-17.mseed"])
def test_real_seismograms_are_read_as_obspy_reads_them(name):
    path = Path(os.environ["MOHSM_DATA"]) / "signals/sources" / name
    dataset, stream = mm.read_table(path), obspy.read(path)
    start = min(each.stats.starttime for each in stream)
    for each in stream:
        assert np.array_equal(dataset[each.id].Y, each.data)
        np.testing.assert_allclose(dataset[each.id].X[:, 0], each.times(reftime=start), atol=1e-5)
