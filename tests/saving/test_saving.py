"""Test that a model is the same after it is saved, pickled or copied."""

import copy
import os
import pickle
import zipfile

import mogptk
import numpy as np
import pytest
import torch
from helpers import SOLVED, assert_close, means, waves
from mogptk import gpr
from own_classes import Mine, Ramp

import mogptk_mohsm as mm
from mogptk_mohsm._saving import state


def through_file(model, folder):
    mm.save(model, folder / "model.mohsm")
    return mm.load(folder / "model.mohsm")


def through_mogptk(model, folder):
    model.save(str(folder / "model"))
    return mogptk.LoadModel(str(folder / "model"))


def through_copy(model, folder):
    return copy.deepcopy(model)


def customised():
    dataset = waves(offset=5.0)
    dataset[0].Y_err = np.full(40, 0.05)
    dataset[1].remove_range(3, 5)
    dataset.set_prediction_range(0.0, 25.0, n=11)
    for transform in (mogptk.TransformLog, mogptk.TransformDetrend, mogptk.TransformStandard):
        dataset.transform(transform)
    mean = gpr.MultiOutputMean(gpr.LinearMean(), gpr.ConstantMean())
    model = mm.MOHSM(
        dataset, Q=[2, 1], inference=mogptk.Exact(variance=0.1), mean=mean, name="mine"
    )
    kernel = model.gpr.kernel
    kernel[0].variance.assign(0.5, upper=2.0, prior=torch.distributions.Gamma(2.0, 3.0))
    kernel[1].mean.assign(0.2, train=False)
    kernel[2].delay.peg(kernel[0].delay)
    return model


MODELS = {
    "customised": customised,
    "hsm": lambda: mm.HSM(waves(), 2, 2),
    "lmc": lambda: mm.HSM_LMC(waves(), 2, inference=mm.Vecchia(16, 24), learn_correlation=False),
    "plain": lambda: mm.PlainGP(waves(), nu=1.5),
    "published": lambda: mm.MOHSM(waves(), form="published"),
    "titsias": lambda: mm.MOHSM(waves(), inference=mogptk.Titsias([5, 7], "random")),
    "hensman": lambda: mm.MOHSM(waves(), inference=mogptk.Hensman()),
    "student": lambda: mm.MOHSM(
        waves(), inference=mogptk.Hensman(6, likelihood=gpr.StudentTLikelihood(5))
    ),
}


@pytest.mark.parametrize("route", [through_file, through_mogptk, through_copy])
@pytest.mark.parametrize("kind", MODELS)
def test_a_restored_model_predicts_and_trains_alike(kind, route, tmp_path):
    model = MODELS[kind]()
    model.train(iters=3, lr=0.01)
    restored = route(model, tmp_path)
    assert (type(restored), restored.name) == (type(model), model.name)
    assert_close(restored.predict(n=50)[1:], model.predict(n=50)[1:])
    restored.train(iters=3, lr=0.01)
    assert not np.array_equal(means(restored), means(model))
    model.train(iters=3, lr=0.01)
    assert_close(restored.losses, model.losses, SOLVED)


def test_an_averaged_fit_survives(fitted, tmp_path):
    assert fitted.gpr.average is not None
    assert_close(through_file(fitted, tmp_path).predict()[1:], fitted.predict()[1:])


def test_files_hold_no_pickle_and_pickles_name_no_class_of_ours(fitted, tmp_path):
    mm.save(fitted, tmp_path / "model")
    with np.load(tmp_path / "model", allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive} <= set("fiub")
    assert b"mogptk_mohsm." not in pickle.dumps(fitted)


def test_damaged_and_newer_files_are_refused(fitted, tmp_path, monkeypatch):
    mm.save(fitted, path := tmp_path / "model")
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:200] + bytes(20) + whole[220:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            mm.load(path)
    zipfile.ZipFile(path, "w").close()
    with pytest.raises(ValueError, match="not a saved model"):
        mm.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(state, "VERSION", 99)
        mm.save(fitted, path)
    with pytest.raises(ValueError, match="format 99.*upgrade"):
        mm.load(path)


@pytest.mark.parametrize(
    ("build", "name"),
    [(lambda: mm.MOHSM(waves(), mean=Ramp()), "Ramp"), (lambda: Mine(waves(), 2, 2), "Mine")],
)
def test_own_classes_are_refused_by_the_format_but_pickle(build, name, tmp_path):
    model = build()
    (path := tmp_path / "model").write_text("old")
    with pytest.raises(TypeError, match=name):
        mm.save(model, path)
    assert path.read_text() == "old"
    expected = means(model)
    assert_close(means(through_mogptk(model, tmp_path)), expected)


def test_a_failed_write_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("no space left")

    (tmp_path / "model.npy").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    for write in (
        lambda: mm.save(fitted, tmp_path / "model.npy"),
        lambda: fitted.save(tmp_path / "model"),
    ):
        with pytest.raises(OSError, match="no space"):
            write()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model.npy", "old")]


def test_the_average_outlasts_another_processors_rounding(fitted):
    (numbers, *rest), average = fitted.gpr._average
    fitted.gpr._average = [np.nextafter(np.frombuffer(numbers), 0).tobytes(), *rest], average
    assert fitted.gpr.average is average
    fitted.gpr.likelihood.scale.assign(fitted.gpr.likelihood.scale() * (1 + 1e-9))
    assert fitted.gpr.average is None
