"""What was released keeps working: its signatures, its flags, and all that it saved."""

import importlib
import json
import pickle
import re
from operator import attrgetter

import mogptk
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, SOLVED, assert_close, waves
from own_classes import Mine
from signatures import public_signatures

import mogptk_mohsm as mm

FORMATS = ROOT / "tests" / "formats"
READING_FLAGS = "--x --channels --na-values --dayfirst --no-dayfirst --decimal --encoding --sheet"


def recorded(name):
    return json.loads((FORMATS / name).read_text())


def unpickled(name):
    return pickle.loads((FORMATS / name).read_bytes())


def band(model, X, **options):
    """What these formats' releases called the mean is the median."""
    table = model.predict_frame(X, **options)[["median", "lower", "upper"]]
    return table.to_numpy().T.reshape(3, len(model.dataset), -1)


def test_released_calls_still_fit_the_signatures():
    today = public_signatures()
    for name, released in recorded("1-signatures.json").items():
        assert name in today
        if released is None:
            continue
        by_position = [p for p in released if "POSITIONAL" in p[1]]
        assert today[name][: len(by_position)] == by_position, name
        assert all(parameter in today[name] for parameter in released), name
        added = [p for p in today[name] if p not in released and not p[1].startswith("VAR")]
        assert all(default is not None for _, _, default in added), name


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("fit", "-o --output -P -Q --holdout --seed -q --quiet"),
        ("predict", "--at --ahead -o --output"),
    ],
)
def test_the_installed_command_keeps_its_entry_point_and_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        importlib.import_module("mogptk_mohsm._cli").main([command, "--help"])
    shown = capsys.readouterr().out.replace(",", " ").split()
    assert set(f"{flags} {READING_FLAGS}".split()) <= set(shown)


@pytest.mark.parametrize(("name", "expected"), recorded("expected.json").items())
def test_files_of_format_1_still_open(name, expected):
    path = str(FORMATS / name)
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    assert_close(
        band(model, expected["X"], latent=True), expected["latent mean, lower, upper"], SOLVED
    )
    assert model.loss() == pytest.approx(expected["loss"], rel=SOLVED)


@pytest.mark.parametrize(("name", "expected"), recorded("1-pickles.json").items())
def test_pickled_models_that_name_private_modules_still_open(name, expected):
    model = mogptk.LoadModel(str(FORMATS / name))
    mean, variance = model.gpr.predict_f(model._to_kernel_format([np.array([[1.25], [23.0]])] * 2))
    assert_close(mean.ravel(), expected["mean"], SOLVED)
    assert_close(variance.ravel(), expected["variance"], SOLVED)
    assert model.log_marginal_likelihood() == pytest.approx(expected["log likelihood"], rel=SOLVED)


@pytest.mark.parametrize(("name", "expected"), recorded("2-expected.json").items())
def test_files_of_format_2_still_open(name, expected):
    path = str(FORMATS / name)
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    assert_close(band(model, expected["X"]), expected["mean, lower, upper"], SOLVED)
    assert model.outliers()[["time", "value"]].to_numpy().tolist() == [[140, -40]]


def test_a_pickled_imputer_of_format_2_still_fills():
    x, days = np.arange(40), pd.date_range("2024", periods=40)
    frame = pd.DataFrame(
        {"a": np.sin(x / 4) + 0.02 * np.cos(x**2), "note": "ok", "b": np.cos(x / 4)}, days
    )
    frame.iloc[10:13, 0] = np.nan
    filled = unpickled("2-imputer.pickle").transform(frame)["a"].iloc[10:13]
    assert_close(filled, [0.6094122485287834, 0.3926666744501357, 0.1517464020563008], SOLVED)


@pytest.mark.parametrize("name", ["3-kinds.mohsm", "3-kinds.npy"])
def test_kinds_and_calibration_of_format_3_still_open(name):
    path, expected = str(FORMATS / name), pd.read_csv(FORMATS / "3-kinds.csv")
    model = mogptk.LoadModel(path.removesuffix(".npy")) if name.endswith(".npy") else mm.load(path)
    assert_close(model.predict_frame([11.0, 70.0]).iloc[:, 2:], expected.iloc[:, 2:], SOLVED)


def test_other_pickles_still_open():
    assert unpickled("1-vecchia.pickle") == mm.Vecchia(16, 24, 0.5)
    table = unpickled("1-comparison.pickle").table(["MAE"])
    assert table["MAE"].to_dict() == {"Lines": "0.300 ± 0.000", "Plain": "0.137 ± 0.000"}
    assert_close(
        unpickled("1-lines.pickle").predict()[1], mm.LinearInterpolation(waves(20)).predict()[1]
    )
    for name, value in unpickled("1-names.pickle").items():
        assert value is attrgetter(name)(mm)


def test_new_pickles_name_no_private_module():
    models = [mogptk.LoadModel(str(FORMATS / name)) for name in recorded("1-pickles.json")]
    models.append(mogptk.LoadModel(str(FORMATS / "2-subclass")))
    others = [unpickled(path.name) for path in FORMATS.glob("*.pickle")]
    sparse = [Mine(waves(20), inference=kind(4)) for kind in (mogptk.Snelson, mogptk.Hensman)]
    for value in (*models, *others, *sparse, mm.HSMKernel().layout, mm.TrainingError("failed")):
        modules = set(re.findall(rb"mogptk_mohsm[a-z_.]*", pickle.dumps(value)))
        assert modules and not any(b"._" in module for module in modules)
