"""Test what users see of the search: its effort, its log and its times."""

import logging
import pickle
import time

import mogptk
import numpy as np
import pandas as pd
import pytest
from generated import generate
from helpers import ROOT, means, waves

import mogptk_mohsm as mm
from mogptk_mohsm._cli import main
from mogptk_mohsm._search import search, trials
from mogptk_mohsm._search.objectives.whittle import Imputed
from mogptk_mohsm._search.proposal import Proposal, Proposer


@pytest.fixture
def estimates(monkeypatch):
    """Collect every estimate that the search trains."""
    found, train = [], trials.map_estimate

    def train_and_record(*args):
        found.append(train(*args))
        return found[-1]

    monkeypatch.setattr(trials, "map_estimate", train_and_record)
    return found


def gappy_frame():
    frame = pd.DataFrame({c.name: np.where(c.mask, c.Y, np.nan) for c in waves()})
    return frame.set_axis(pd.date_range("2024-01-01", periods=len(frame)))


CALLS = {
    "fit": lambda effort, _: mm.MOHSM(waves()).fit(effort=effort, progress=False),
    "impute": lambda effort, _: mm.impute(gappy_frame(), effort=effort, progress=False),
    "Imputer": lambda effort, _: mm.Imputer(effort=effort).fit(gappy_frame()),
    "command": lambda effort, folder: main(
        ["fit", str(ROOT / "data/sensors.csv"), "-q", "-o", str(folder), "--effort", effort]
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("call", CALLS)
def test_more_effort_does_more_work(call, estimates, tmp_path):
    work = []
    for effort in ("quick", "normal", "thorough")[: 3 if call == "fit" else 2]:
        estimates.clear()
        CALLS[call](effort, tmp_path)
        work.append(sum(estimate.calls for estimate in estimates))
    assert min(np.diff(work)) > 0


@pytest.mark.parametrize("call", ["fit", "impute", "Imputer"])
@pytest.mark.parametrize("effort", ["fast", 2, ["quick"]])
def test_an_unknown_effort_is_refused_with_the_choices(call, effort):
    with pytest.raises(ValueError, match="effort must be one of 'quick', 'normal', 'thorough'"):
        CALLS[call](effort, None)


@pytest.mark.parametrize("options", [{}, {"P": 3, "Q": 2}, {"Q": [1, 2]}])
def test_a_quick_fit_fills_the_gaps_and_keeps_given_counts(options):
    model = mm.MOHSM(waves(), **options).fit(effort="quick", progress=False)
    assert {name: getattr(model, name) for name in options} == options
    assert model.error() < 0.15


def test_an_imputer_that_was_pickled_without_an_effort_still_fits():
    imputer = mm.Imputer()
    del imputer.effort
    assert pickle.loads(pickle.dumps(imputer)).get_params()["effort"] == "normal"


def test_a_new_proposer_is_asked_and_each_verdict_is_one_line(monkeypatch, caplog):
    def same_again(fit):
        return Proposal("idle", [fit.candidate.copy()], margin=100.0)

    added = (*search.PROPOSERS, Proposer(same_again, (Imputed,)))
    monkeypatch.setattr(search, "PROPOSERS", added)
    with caplog.at_level(logging.INFO, "mogptk_mohsm"):
        mm.MOHSM(waves()).fit(progress=False)
    assert not any("\n" in line for line in caplog.messages)
    assert sum(line.startswith("idle [imputed]: dropped") for line in caplog.messages) == 1
    assert any(line.startswith("lines [imputed]: kept") for line in caplog.messages)
    assert any("held-out error" in line for line in caplog.messages)


@pytest.mark.parametrize("kind", [mm.MOHSM, mm.HSM])
def test_times_are_measured(kind, monkeypatch):
    ticks = []
    monkeypatch.setattr(time, "perf_counter", lambda: ticks.append(len(ticks) ** 2) or ticks[-1])
    model = kind(waves()).fit(n_jobs=1, progress=False)
    assert len(model.times) == len(model.losses) == model.iters + 1
    assert any(set(model.times + began) <= set(ticks) for began in ticks[:5])
    assert (np.diff(model.times) > 0).all() and (np.diff(model.losses) <= 0).all()


@pytest.mark.long
def test_given_counts_give_the_same_model_under_compare_as_alone():
    dataset = mm.datasets.synthetic(21, n=300)

    def total(model):
        return means(model).sum()

    models = {"MOHSM": lambda data: mm.MOHSM(data, P=2, Q=1)}
    compared = mm.compare(models, dataset, [21, 22], scores={"total": total}, progress=False)
    alone = mm.MOHSM(dataset, P=2, Q=1).fit(21, progress=False)
    assert compared.trials["total"].iloc[0] == pytest.approx(total(alone), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["noise", "alternating"])
def test_no_frequency_is_above_the_nyquist_rate(kind):
    x, rng = np.arange(120.0), np.random.default_rng(3)
    zigzag = [np.cos(np.pi * x) * np.sin(x / 9 + j) + 0.1 * rng.normal(size=120) for j in (0, 1)]
    dataset = generate("noise", 23) if kind == "noise" else mogptk.DataSet(x, zigzag)
    model = mm.MOHSM(dataset, P=2, Q=2).fit(progress=False)
    assert model.components()["frequency"].abs().max() <= 0.5
    assert all(np.abs(fit.terms.frequency).max() <= np.pi for fit in model.gpr.average.fits)
