"""Test the scores on held-out points, and comparisons between models."""

import os
import time
import warnings
from functools import partial

import joblib
import mogptk
import numpy as np
import pytest
import scipy.stats
import torch
from helpers import waves
from joblib.externals.loky import get_reusable_executor

import mogptk_mohsm as mm
from mogptk_mohsm._base.errors import warn
from mogptk_mohsm._evaluation import checkpoints
from mogptk_mohsm._parallel.workers import Workers


def far_points(y):
    """Return two training points that say nothing about the held-out ones."""
    channel = mogptk.Data(
        np.r_[0.0, 1.0, 1e4 * np.arange(1, len(y) + 1)], np.r_[-1.0, 1.0, y], name="a"
    )
    channel.remove_indices(np.arange(2, len(channel.Y)))
    return channel


def test_scores_by_hand():
    y = np.array([-2.0, 4.0, 11.0])
    model = mm.MOHSM(far_points(y), windows=False)
    model.gpr.kernel[0].weight.assign(3.0)
    model.gpr.likelihood.scale.assign(4.0)
    expected = {
        "MAE": 17 / 3,
        "nMAE": 17 / 3 / 6.5,
        "RMSE": np.sqrt(47),
        "MAPE": 100.0,
        "NLPD": -scipy.stats.norm(0, 5).logpdf(y).mean(),
        "coverage": 2 / 3,
        "NLL": -model.log_marginal_likelihood(),
    }
    assert mm.evaluate(model).iloc[0].to_dict() == pytest.approx(expected)
    assert list(mm.evaluate(model)) == list(expected)
    assert mm.MOHSM(far_points([-5.0])).error("MAPE") == pytest.approx(100.0)


def test_density_is_in_the_datas_units_whatever_the_transform():
    scaled = waves()
    scaled.transform(mogptk.TransformLinear(3.0, 50.0))
    plain, transformed = mm.evaluate(mm.MOHSM(waves()), mm.MOHSM(scaled))["NLPD"]
    assert transformed == pytest.approx(plain)


def test_mogptks_own_models_get_right_bands():
    dataset = mogptk.DataSet(far_points([2.0]), mogptk.Data([0.0, 1.0], [0.0, 1.0], name="b"))
    model = mogptk.MOSM(dataset)
    model.gpr.kernel.weight.assign(np.full((2, 1), 3.0))
    model.gpr.kernel.variance.assign(np.ones((2, 1, 1)))
    model.gpr.likelihood.scale.assign([0.1, 0.1])
    scores = mm.evaluate(model, per_channel=True)
    assert scores.loc[("MOSM", "a"), "coverage"] == 1.0
    assert np.isnan(scores.loc[("MOSM", "b"), "MAE"])
    assert mm.evaluate(model, model).index.tolist() == ["MOSM", "MOSM (2)"]
    single = mogptk.Model(far_points([2.0]), mogptk.gpr.MaternKernel())
    assert mm.evaluate(single)["MAE"].item() == pytest.approx(2.0)


def test_scoring_needs_points_that_the_model_has_not_seen():
    dataset = waves()
    model = mm.MOHSM(dataset)
    dataset[0].remove_range(0, 5)
    with pytest.raises(ValueError, match="changed after"):
        mm.evaluate(model)
    with pytest.raises(ValueError, match="no hidden points"):
        mm.evaluate(mm.MOHSM(mogptk.Data([0.0, 1.0], [0.0, 1.0])))


def test_correlation_matrix_distance():
    assert mm.correlation_matrix_distance(np.eye(2), 7 * np.eye(2)) == pytest.approx(0.0, abs=1e-15)
    assert mm.correlation_matrix_distance(np.eye(4), np.ones((4, 4))) == pytest.approx(0.5)
    with pytest.raises(ValueError, match="one size"):
        mm.correlation_matrix_distance(np.eye(2), np.eye(3))


def split(seed):
    return waves(seed=seed)


def fail_on_seed_one(model, seed):
    if seed == 1:
        raise mm.TrainingError("it broke")


def test_compare_counts_and_shows_failures():
    models = {"line": mm.LinearInterpolation, "a_b": (mm.MOHSM, fail_on_seed_one)}
    result = mm.compare(
        models, split, 3, scores={"n": lambda m: len(m.dataset)}, n_jobs=1, progress=False
    )
    assert len(result.trials) == 6
    errors = [mm.evaluate(mm.LinearInterpolation(split(seed)))["MAE"].item() for seed in range(3)]
    assert (
        result.table().loc["line", "MAE"] == f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f}"
    )
    assert result.table()["failed"].tolist() == ["0 of 3", "1 of 3"]
    assert "a_b, seed 1: TrainingError: it broke" in repr(result)
    assert result.to_markdown(["n"]).splitlines()[-1].split() == [
        "|",
        "a_b",
        "|",
        "2.00",
        "±",
        "0.00",
        "|",
        "1",
        "of",
        "3",
        "|",
    ]
    assert r"a\_b" in result.to_latex() and r"$\pm$" in result.to_latex()


CALLS = []


def note_call(model, seed, version=1):
    CALLS.append(seed)
    if CALLS == [0, 1, 2]:
        raise KeyboardInterrupt


def test_compare_goes_on_from_its_finished_trials(tmp_path):
    run = partial(mm.compare, [mm.MOHSM], split, 4, checkpoint=tmp_path, n_jobs=1, progress=False)
    with pytest.raises(KeyboardInterrupt):
        run(train=note_call)
    assert run(train=note_call).trials["MAE"].notna().sum() == 4
    assert CALLS == [0, 1, 2, 2, 3]
    run(train=partial(note_call, version=2))
    assert CALLS[5:] == [0, 1, 2, 3]


@pytest.mark.long
def test_compare_in_processes_equals_serial():
    models = {
        "ours": partial(mm.HSM_LMC, P=1, Q=1),
        "mosm": (mogptk.MOSM, lambda m, seed: m.train(iters=2)),
    }
    serial, parallel = (
        mm.compare(models, split, 2, n_jobs=n, progress=False).trials for n in (1, 2)
    )
    assert serial["error"].isna().all()
    assert parallel["MAE"].tolist() == pytest.approx(serial["MAE"].tolist(), rel=1e-6)


@pytest.mark.long
def test_worker_processes_get_mogptks_settings():
    scores = {"bytes": lambda model: model.gpr.X.element_size()}
    options = {"train": lambda model, seed: None, "scores": scores, "n_jobs": 2}
    mogptk.use_single_precision()
    try:
        single = mm.compare([mm.PlainGP], waves(), 2, **options)
    finally:
        mogptk.use_double_precision()
    double = mm.compare([mm.PlainGP], waves(), 2, **options)
    assert [result.trials["bytes"].tolist() for result in (single, double)] == [[4, 4], [8, 8]]


def test_threads_do_not_share_their_random_draws():
    def slowly_drawn(model, seed):
        time.sleep(0.05)
        model.drawn = torch.rand(()).item()

    options = {"train": slowly_drawn, "scores": {"drawn": lambda model: model.drawn}}
    alone = mm.compare([mm.PlainGP], waves(), 4, n_jobs=1, **options).trials
    with joblib.parallel_config("threading"):
        together = mm.compare([mm.PlainGP], waves(), 4, n_jobs=4, **options).trials
    assert together["drawn"].tolist() == alone["drawn"].tolist() and alone["drawn"].is_unique


def test_checkpoints_notice_an_upgrade(tmp_path, monkeypatch):
    def kept():
        mm.compare([mm.LinearInterpolation], waves(), 1, checkpoint=tmp_path, n_jobs=1)
        return len(list(tmp_path.iterdir()))

    assert [kept(), kept()] == [1, 1]
    monkeypatch.setattr(checkpoints.metadata, "version", lambda name: "99")
    monkeypatch.setattr(checkpoints, "_software", checkpoints._software.__wrapped__)
    assert kept() == 2


def test_a_comparison_says_once_which_model_warned():
    doubtful = mm.LinearInterpolation, lambda model, seed: warn(f"seed {seed}")
    models = {"quiet": mm.LinearInterpolation, "doubtful": doubtful}
    with pytest.warns(UserWarning, match="'doubtful' gave a warning in 2 of .*: seed 20") as said:
        mm.compare(models, waves(), [20, 21], n_jobs=1)
    assert [warning.filename for warning in said] == [__file__]


@pytest.mark.long
def test_a_worker_that_grows_is_renewed_without_a_word():
    def grow(_, item):
        vars(time).setdefault("ballast", []).append(np.ones(2 * 10**7))
        time.sleep(1.1)  # joblib looks once a second
        return os.getpid(), item

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        done = list(Workers(None, n_jobs=2, prefer="processes").map(grow, range(10)))
    get_reusable_executor().shutdown()  # with its ballast
    processes, items = zip(*done, strict=True)
    assert len(set(processes)) > 2 and items == tuple(range(10)) and not said
