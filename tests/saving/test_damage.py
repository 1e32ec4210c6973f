"""Test that a damaged or oversized model file is refused with a clear error."""

import io
import json
import zipfile

import numpy as np
import pytest
from helpers import means
from hypothesis import given, settings
from hypothesis import strategies as st

import mogptk_mohsm as mm
from mogptk_mohsm._saving import files


@pytest.fixture(scope="module")
def saved(_fitted, tmp_path_factory):
    mm.save(_fitted, path := tmp_path_factory.mktemp("damage") / "model")
    return path


def rewritten(saved, change):
    with np.load(saved) as archive:
        members = dict(archive)
    change(state := json.loads(members["model"].tobytes()))
    members["model"] = np.frombuffer(json.dumps(state).encode(), np.uint8)
    np.savez(path := saved.with_name("changed.npz"), **members)
    return path


@settings(max_examples=60)
@given(place=st.floats(0, 1), cut=st.sampled_from([0, 1, 50, 10**7]), junk=st.binary(max_size=2))
def test_a_damaged_file_is_refused_or_whole(_fitted, saved, place, cut, junk):
    raw = saved.read_bytes()
    at = int(place * len(raw))
    (path := saved.with_name("damaged")).write_bytes(raw[:at] + junk + raw[at + cut :])
    try:
        model = mm.load(path)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        assert np.array_equal(means(model), means(_fitted))


@pytest.mark.parametrize("part", ["channels", "training", "layouts", "parameters", "pipeline"])
@pytest.mark.parametrize("value", [None, 3, "text", [], {"$array": "absent"}])
def test_a_damaged_description_is_refused(saved, part, value):
    with pytest.raises(ValueError, match="damaged"):
        mm.load(rewritten(saved, lambda state: state.update({part: value})))


def test_a_member_is_unpacked_once(saved, monkeypatch):
    path = rewritten(saved, lambda state: state.update(more=[{"$array": "array0"}] * 50))
    read, names = np.lib.npyio.NpzFile.__getitem__, []
    monkeypatch.setattr(
        np.lib.npyio.NpzFile,
        "__getitem__",
        lambda archive, name: names.append(name) or read(archive, name),
    )
    mm.load(path)
    assert names.count("array0") == 1


def test_too_large_a_file_is_refused_before_it_is_unpacked(saved, tmp_path, monkeypatch):
    header = {"descr": "|u1", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), header)
    with zipfile.ZipFile(tmp_path / "lying", "w") as archive:
        archive.writestr("model.npy", member.getvalue())
    with pytest.raises(ValueError, match="shorter than its shape"):
        mm.load(tmp_path / "lying")
    monkeypatch.setattr(files, "_MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to"):
        mm.load(saved)
