"""What was released keeps working: its signatures, its flags, and all that it saved."""

import importlib
import json
import lzma
import pickle
import re
from operator import attrgetter

import mogptk
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT, SOLVED, assert_close, waves
from own_classes import Mine
from signatures import command_flags, public_signatures

import mogptk_mohsm as mm

FORMATS = ROOT / "tests" / "formats"
READING_FLAGS = "--x --channels --na-values --dayfirst --no-dayfirst --decimal --encoding --sheet"
# For argparse's counts of a flag's values, the other counts that accept all the same lines.
WIDER_NARGS = {None: ("?",), "+": ("*",)}
needs_pandas_3 = pytest.mark.skipif(
    pd.__version__.startswith("2."), reason="a recorded pickle holds a frame of pandas 3"
)


def recorded(name):
    return json.loads((FORMATS / name).read_text())


def unpickled(name):
    return pickle.loads((FORMATS / name).read_bytes())


def band(model, X, **options):
    """What these formats' releases called the mean is the median."""
    table = model.predict_frame(X, **options)[["median", "lower", "upper"]]
    return table.to_numpy().T.reshape(3, len(model.dataset), -1)


@pytest.mark.parametrize("release", [1, 2, 3])
def test_released_calls_still_fit_the_signatures(release):
    today = public_signatures()
    for name, released in recorded(f"{release}-signatures.json").items():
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


@pytest.mark.parametrize("release", [2, 3])  # the test above holds the first release's flags
def test_released_command_lines_still_parse(release):
    today, released = command_flags(), recorded(f"{release}-flags.json")
    for name, then in released.items():
        assert name in today
        now = today[name]
        assert now["takes a value"] == then["takes a value"], name
        assert now["nargs"] in (then["nargs"], *WIDER_NARGS.get(then["nargs"], ())), name
        assert then["required"] or not now["required"], name
        if now["choices"] is not None:
            assert then["choices"] is not None and set(then["choices"]) <= set(now["choices"]), name
    commands = {name.split()[1] for name in released}
    added = [name for name in today.keys() - released.keys() if name.split()[1] in commands]
    assert not [name for name in added if today[name]["required"]]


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


# Samples of every stage of fit(). formats/record_format_3.py made them, and says what each holds.
STAGES = recorded("3-stages.json")
every_sample = pytest.mark.parametrize("sample", STAGES)
every_form = pytest.mark.parametrize("form", ["mohsm", "npy", "subclass.xz"])


def open_sample(sample, form):
    path = FORMATS / f"3-stages-{sample}.{form}"
    if form == "subclass.xz":
        model = pickle.loads(lzma.decompress(path.read_bytes()))
        assert type(model) is Mine
        return model
    return mm.load(path) if form == "mohsm" else mogptk.LoadModel(str(path.with_suffix("")))


def times_of(sample):
    """Return three times in the sample's gaps, and two beyond its last reading."""
    times = pd.Index(STAGES[sample]["times"])
    return times if times.dtype == float else pd.to_datetime(times)


def assert_same_table(table, expected):
    """The table has the recorded columns, and maybe more. Each channel has its own scale."""
    assert all(len(values) == len(table) for values in expected.values())
    channels = np.array(expected.get("channel", [""] * len(table)))
    for name, values in expected.items() if len(table) else ():
        actual, recorded_values = np.array(table[name].tolist()), np.array(values)
        if table[name].dtype.kind == "M":
            assert table[name].tolist() == pd.to_datetime(values).tolist(), name
        elif actual.dtype.kind in "fi" and name != "driver":
            recorded_values = recorded_values.astype(float)
            assert np.array_equal(np.isnan(actual), np.isnan(recorded_values)), name
            for rows in (channels == channel for channel in set(channels)):
                scale = np.abs(np.nan_to_num(recorded_values[rows])).max()
                # The record has twelve decimals, so a value that is all but zero is no scale.
                tolerance = SOLVED * scale + 1e-11
                np.testing.assert_allclose(
                    actual[rows], recorded_values[rows], rtol=0, atol=tolerance, err_msg=name
                )
        else:
            assert json.loads(table[name].to_json(orient="values")) == values, name
    assert set(expected) <= set(table)


def assert_predicts_as_recorded(model, sample):
    assert_same_table(model.predict_frame(times_of(sample)), STAGES[sample]["predict_frame"])


@every_form
@every_sample
def test_every_stage_of_format_3_gives_the_recorded_results(sample, form):
    model, times, expected = open_sample(sample, form), times_of(sample), STAGES[sample]
    assert_predicts_as_recorded(model, sample)
    transformed = np.reshape(
        model.predict(times, transformed=True)[1:], (3, len(model.dataset), -1)
    )
    for j in range(len(model.dataset)):
        assert_close(transformed[:, j], np.array(expected["transformed"])[:, j], SOLVED)
    assert model.loss() == pytest.approx(expected["loss"], rel=SOLVED)
    assert_same_table(model.outliers(), expected["outliers"])
    assert_same_table(model.components(), expected["components"])
    assert_same_table(model.events(), expected["events"])
    assert_same_table(model.decompose(times), expected["decompose"])


@every_form
@every_sample
def test_every_stage_of_format_3_is_conditioned_as_recorded(sample, form):
    model = open_sample(sample, form)
    conditioned, expected = model.condition(model.dataset), STAGES[sample]
    assert_same_table(conditioned.predict_frame(times_of(sample)), expected["conditioned"])
    outliers = {name: expected["outliers"][name] for name in ("time", "channel", "value")}
    assert_same_table(conditioned.outliers(), outliers)


@every_form
def test_a_model_of_format_3_still_looks_for_steps_in_new_data(form):
    model = open_sample("shop", form)
    before_the_step = model.dataset.copy()
    before_the_step[0].remove_range("2024-03-20", None)
    assert "step" not in set(model.condition(before_the_step).components()["kind"])


@pytest.mark.slow
@every_form
@every_sample
def test_every_stage_of_format_3_has_a_summary(sample, form):
    model = open_sample(sample, form)
    summary = model.summary()
    assert all(name in summary for name in model.dataset.get_names())


@every_form
@every_sample
def test_every_stage_of_format_3_can_be_saved_again(sample, form, tmp_path):
    model = open_sample(sample, form)
    model.save(tmp_path / "model")
    assert_predicts_as_recorded(mogptk.LoadModel(str(tmp_path / "model")), sample)
    assert b"mogptk_mohsm._" not in (tmp_path / "model.npy").read_bytes()
    if type(model) is not Mine:  # a .mohsm file holds no class of the user's
        mm.save(model, tmp_path / "model.mohsm")
        assert_predicts_as_recorded(mm.load(tmp_path / "model.mohsm"), sample)


@every_form
@pytest.mark.filterwarnings("error:the state")
def test_a_state_dict_of_format_3_still_loads(form):
    model = open_sample("growth", form)
    model.train(iters=3, lr=0.1)  # so that the state has parameters and an average to restore
    assert model.loss() != pytest.approx(STAGES["growth"]["loss"], rel=SOLVED)
    model.gpr.load_state_dict(torch.load(FORMATS / "3-stages-growth.pt", weights_only=True))
    assert_predicts_as_recorded(model, "growth")
    assert model.loss() == pytest.approx(STAGES["growth"]["loss"], rel=SOLVED)


def test_a_pickled_imputer_of_format_3_still_fills():
    expected = recorded("3-imputer.json")
    batch = pd.DataFrame(expected["batch"]).set_index("t")
    assert_same_table(unpickled("3-imputer.pickle").transform(batch), expected["filled"])


@needs_pandas_3
def test_other_pickles_still_open():
    assert unpickled("1-vecchia.pickle") == mm.Vecchia(16, 24, 0.5)
    table = unpickled("1-comparison.pickle").table(["MAE"])
    assert table["MAE"].to_dict() == {"Lines": "0.300 ± 0.000", "Plain": "0.137 ± 0.000"}
    assert_close(
        unpickled("1-lines.pickle").predict()[1], mm.LinearInterpolation(waves(20)).predict()[1]
    )
    for name, value in unpickled("1-names.pickle").items():
        assert value is attrgetter(name)(mm)


@needs_pandas_3
def test_new_pickles_name_no_private_module():
    models = [mogptk.LoadModel(str(FORMATS / name)) for name in recorded("1-pickles.json")]
    models.append(mogptk.LoadModel(str(FORMATS / "2-subclass")))
    others = [unpickled(path.name) for path in FORMATS.glob("*.pickle")]
    sparse = [Mine(waves(20), inference=kind(4)) for kind in (mogptk.Snelson, mogptk.Hensman)]
    for value in (*models, *others, *sparse, mm.HSMKernel().layout, mm.TrainingError("failed")):
        modules = set(re.findall(rb"mogptk_mohsm[a-z_.]*", pickle.dumps(value)))
        assert modules and not any(b"._" in module for module in modules)
