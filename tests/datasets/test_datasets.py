"""Test the benchmark data sets and their download."""

import functools
import hashlib
import http.server
import re
import threading

import numpy as np
import pytest
from helpers import assert_close, needs_recordings

import mogptk_mohsm as mm
from mogptk_mohsm.datasets import _files


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a folder on loopback, as a stand-in for the pinned commit."""
    (folder := tmp_path / "served" / "gonu").mkdir(parents=True)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder.parent)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("MOHSM_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(_files.pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setattr(_files, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(
            _files, "registry", lambda: {"gonu/a.csv": hashlib.sha256(b"right").hexdigest()}
        )
        yield folder / "a.csv", server
        server.shutdown()


def test_a_download_is_checked_and_cached(served):
    file, _ = served
    file.write_text("wrong")
    with pytest.raises(FileNotFoundError, match="checksum"):
        mm.datasets.fetch("gonu/a.csv")
    file.write_text("right")
    assert mm.datasets.fetch("gonu/a.csv").read_text() == "right"
    file.unlink()
    assert mm.datasets.fetch("gonu/a.csv").read_text() == "right"


def test_offline_the_error_says_what_to_put_where(served, tmp_path, monkeypatch):
    served[1].shutdown()
    served[1].server_close()
    with pytest.raises(
        FileNotFoundError, match=f"Save http.*gonu/a.csv as {tmp_path}/cache/gonu/a.csv"
    ):
        mm.datasets.fetch("gonu/a.csv")
    monkeypatch.setenv("MOHSM_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match=f"{tmp_path}/gonu/a.csv does not exist"):
        mm.datasets.fetch("gonu/a.csv")


def test_every_file_has_an_address_that_is_pinned_to_a_commit():
    pinned = r"https://raw\.githubusercontent\.com/[\w.-]+/[\w.-]+/[0-9a-f]{40}/[\w./%-]+"
    for name in _files.registry():
        assert re.fullmatch(pinned, _files._url(name)), name


@pytest.mark.parametrize(
    ("file_name", "end_of_address"),
    [
        ("EEG Eye State.arff", "/EEG%20Eye%20State.arff"),
        ("buoy}2005-07-01T01h00Z.raw", "/2005/July/buoy%7D2005-07-01T01h00Z.raw"),
    ],
)
def test_odd_characters_are_quoted_in_the_address_and_kept_on_disk(
    file_name, end_of_address, tmp_path, monkeypatch
):
    name = f"signals/sources/{file_name}"
    monkeypatch.setenv("MOHSM_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError) as missing:
        mm.datasets.fetch(name)
    assert f"{tmp_path / name} does not exist" in str(missing.value)
    assert f"{end_of_address} there" in str(missing.value)


def test_the_synthetic_derivative_is_the_signals():
    K, step = mm.datasets.synthetic_covariance(801), 0.05
    signal, derivative = slice(0, 801), slice(801, 1602)
    for other in (signal, derivative):
        assert_close(
            np.gradient(K[signal, other], step, axis=0)[1:-1], K[derivative, other][1:-1], 5e-3
        )


def test_the_synthetic_split():
    dataset, rng = mm.datasets.synthetic(3), np.random.default_rng(3)
    x = dataset[0].X[:, 0]
    for channel, (start, stop) in zip(dataset, [(1, 0), (-10, -5), (-5, 5)], strict=True):
        hidden = (start <= x) & (x <= stop)
        hidden[rng.permutation(500)[:150]] = True
        assert np.array_equal(~channel.mask, hidden)


@needs_recordings
def test_the_registry_matches_the_recordings():
    for name, digest in _files.registry().items():
        assert (
            "sha256:" + hashlib.sha256(mm.datasets.fetch(name).read_bytes()).hexdigest() == digest
        )


@needs_recordings
@pytest.mark.parametrize(
    ("task", "points", "training"),
    [("gonu", 831, 382), ("eeg", 960, 672), ("tide", 924, 555), ("air", 1178, 693)],
)
def test_sizes_of_the_tasks(task, points, training):
    dataset = getattr(mm.datasets, task)(0)
    assert (sum(len(c.Y) for c in dataset), sum(c.mask.sum() for c in dataset)) == (
        points,
        training,
    )


@needs_recordings
def test_oil_is_hidden_to_its_very_end():
    assert not mm.datasets.gonu(0)["Oil"].mask[-12:].any()
