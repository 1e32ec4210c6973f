"""Every stage, alone and in pairs, through transform and inverse, saving and conditioning."""

import copy
import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import SOLVED, assert_close
from scipy.signal import lfilter

import mogptk_mohsm as mm
from mogptk_mohsm._models.fitting import carry_over
from mogptk_mohsm._pipeline.context import Context
from mogptk_mohsm._pipeline.observations import Observations
from mogptk_mohsm._pipeline.pipeline import Pipeline
from mogptk_mohsm._stages import (
    STAGES,
    ChangingSpectrum,
    Effects,
    Events,
    FaultySpells,
    LevelChanges,
    Regimes,
    SeasonalScatter,
    UserTransforms,
    Volatility,
)
from mogptk_mohsm._stages.seasonal_scatter.adjustment import Adjustment
from mogptk_mohsm._stages.seasonal_scatter.profile import Profile
from mogptk_mohsm._stages.volatility import Smoothing
from mogptk_mohsm._windows.estimation import Settings

ROWS = 70
TIMES = pd.date_range("2024-01-01", periods=ROWS, freq="h", name="time")
ASKED = TIMES[[10, 32, 35, 60]].append(TIMES[-1:] + pd.Timedelta("3h"))
OPTIONAL_STAGES = [kind for kind in STAGES if kind is not UserTransforms]
COMBINATIONS = [
    *itertools.combinations(OPTIONAL_STAGES, 1),
    *itertools.combinations(OPTIONAL_STAGES, 2),
    tuple(OPTIONAL_STAGES),
]


def eventful_table():
    """Return a table that gives every stage that looks at the data something to do."""
    rng, row = np.random.default_rng(0), np.arange(ROWS)
    first, second, third = lfilter([0.44], [1, -0.9], rng.normal(size=(3, ROWS)))
    columns = {
        "part": 30 + 3 * first,
        "rest": 70 - 3 * first,
        "direction": (40 * second) % 360,
        "growing": np.exp(row / 12 + 0.2 * rng.normal(size=ROWS)),
        "stepping": third + 30 * (row >= 45) + 50 * (row == 20),
        "dying": (1000 + second) * (row < 62),
        "lonely": np.where(row == 5, 7.0, np.nan),
    }
    table = pd.DataFrame(columns, TIMES)
    table.loc[TIMES[30:38], ["part", "direction", "growing"]] = np.nan
    return table.rename(index={TIMES[0]: pd.Timestamp("1970-01-01")})


@pytest.fixture(scope="module")
def with_every_stage():
    """Return a fitted model and one stage of each class."""
    dataset = mm.read_table(eventful_table(), channels=list(eventful_table()))
    model = mm.MOHSM(dataset, 1, 1).fit(progress=False, effort="quick")
    stages = {type(stage): stage for stage in model._pipeline.stages}
    # These three keep their results in the kernel, so they need no such data to be put together.
    for stage in (Volatility(Smoothing(step=1.0, width=3.0, share=1.0)), Events(), Regimes()):
        stages.setdefault(type(stage), stage)
    # This table is too short for windows, so the stage leaves the pipeline when it is reviewed.
    stages[ChangingSpectrum] = ChangingSpectrum(Settings(order=2, hop=32, shrinkage=6.0))
    # Only an update makes these two.
    readings, places = Context.of(model).observations.readings, np.array([3, 4])
    stages[FaultySpells] = FaultySpells(readings[places], np.array([[10.0, 0.0]] * 2), places)
    growing, late = model.dataset.get_names().index("growing"), readings[:, 1].max() - 15
    stages[LevelChanges] = LevelChanges(np.array([[growing, late, 1.5, 2.0]]))
    times, values = Context.of(model).seen_outside(SeasonalScatter, Effects).series(0)
    profiles = {0: Profile.empty(6 * np.diff(times)[0], times).with_readings(times, values)}
    stages[SeasonalScatter] = SeasonalScatter(profiles, profiles, {0: Adjustment(1.0, 0.1)})
    return model, stages


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_table_calls_for_every_stage(with_every_stage):
    model, stages = with_every_stage
    assert set(stages) == set(STAGES)
    assert len({kind.key for kind in STAGES}) == len(STAGES)
    rejected = model.outliers()
    assert set(rejected["channel"]) >= {"stepping", "dying"} and rejected["time"].min().year == 1970


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "kinds", COMBINATIONS, ids=lambda kinds: " + ".join(kind.key for kind in kinds[:3])
)
def test_stages_invert_save_and_update(with_every_stage, kinds, tmp_path):
    fitted, stages = with_every_stage
    model = copy.copy(fitted)
    chosen = [stages[kind] for kind in STAGES if kind in (*kinds, UserTransforms)]
    model._pipeline = replace(model._pipeline, stages=(), rejection_scores=None)
    carry_over(model, Pipeline(tuple(chosen)))
    context = Context.of(model)

    # The solver holds the accepted readings, transformed, and the inverse brings them back.
    held, accepted = Observations.held_by(model.gpr), context.accepted()
    assert len(accepted.y) + len(model.outliers()) == sum(len(c.Y) for c in model.dataset)
    for j in range(context.channel_count):
        rows, transformer = held.channel == j, context.transformer(j)
        inputs = context.clock.to_channel(j, held.X[rows, 1:])
        assert_close(transformer.forward(accepted.y[rows], inputs), held.y[rows], SOLVED)
        assert_close(transformer.backward(held.y[rows], inputs), accepted.y[rows], SOLVED)

    expected = model.predict_frame(ASKED)
    assert (expected["lower"] <= expected["median"]).all()
    assert (expected["median"] <= expected["upper"]).all()
    torch.manual_seed(0)
    assert np.isfinite(model.sample(ASKED, 2)).all()

    mm.save(model, tmp_path / "model")
    copies = mm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))
    for other in (*copies, model.condition(model.dataset)):
        pd.testing.assert_frame_equal(other.predict_frame(ASKED), expected, rtol=SOLVED)
        pd.testing.assert_frame_equal(other.outliers(), model.outliers(), rtol=SOLVED)
        assert list(map(type, other._pipeline.stages)) == list(map(type, model._pipeline.stages))
