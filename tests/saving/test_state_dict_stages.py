"""Test that a `state_dict` drops no stage in silence."""

import copy
import dataclasses

import mogptk
import numpy as np
import pandas as pd
import pytest

import mogptk_mohsm as mm
from mogptk_mohsm._models.fitting import carry_over
from mogptk_mohsm._pipeline.pipeline import Pipeline
from mogptk_mohsm._pipeline.stage import Stage
from mogptk_mohsm._stages import (
    STAGES,
    Bounds,
    NeighbourGuard,
    RangeGuard,
    SeasonalScatter,
    SparseChannels,
    Sums,
    UserTransforms,
)
from mogptk_mohsm._stages.bounds import Clip
from mogptk_mohsm._stages.seasonal_scatter.adjustment import Adjustment

pytestmark = pytest.mark.filterwarnings("error:the state")

WAVE = np.sin(np.arange(40) / 3)
FLOOR = Bounds({0: Clip(0.0, stated=True)})


def model_with(*stages, inference=None):
    table = pd.DataFrame({"a": WAVE, "b": 1 - WAVE}, np.arange(40.0))
    model = mm.MOHSM(mm.read_table(table), 1, 1, inference)
    model._pipeline = dataclasses.replace(model._pipeline, stages=(*stages, UserTransforms()))
    return model


@pytest.mark.parametrize(
    "stage",
    [
        FLOOR,
        Sums(np.ones((1, 2)), np.ones(1), 0.0),
        SparseChannels(np.array([1]), np.array([2.0])),
        SeasonalScatter({}, {}, {0: Adjustment(1.0, 0.1)}),
    ],
    ids=lambda stage: stage.key,
)
def test_a_stage_that_only_one_model_has_is_named(stage):
    for source, target in ((model_with(stage), model_with()), (model_with(), model_with(stage))):
        with pytest.warns(UserWarning, match=f"differ in the stages .'{stage.key}'."):
            target.gpr.load_state_dict(source.gpr.state_dict())
    source = model_with(stage)
    copy.deepcopy(source).gpr.load_state_dict(source.gpr.state_dict())


def test_other_bounds_are_noticed_under_sparse_inference_too():
    source = model_with(FLOOR, inference=mogptk.Titsias(5))
    target = model_with(Bounds({1: Clip(0.0)}), inference=mogptk.Titsias(5))
    with pytest.warns(UserWarning, match="'bounds'"):
        target.gpr.load_state_dict(source.gpr.state_dict())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_guards_come_with_the_state():
    guarded, unguarded, fresh = model_with(), model_with(), model_with()
    for model in (guarded, unguarded):
        for parameter in model.gpr.mean.parameters():
            parameter.data += 400.0  # Forecasts return to this level, far from all the readings.
    carry_over(guarded, Pipeline((RangeGuard(), UserTransforms(), NeighbourGuard())))
    expected = guarded.predict_frame([100.0])
    assert (expected["lower"] < unguarded.predict_frame([100.0])["lower"] - 1).all()
    fresh.gpr.load_state_dict(guarded.gpr.state_dict())
    for model in (copy.deepcopy(fresh), fresh):
        pd.testing.assert_frame_equal(model.predict_frame([100.0]), expected)
        assert model._pipeline.get(NeighbourGuard) is not None


def test_every_stage_that_changes_predictions_leaves_a_trace():
    def overrides(kind, *methods):
        return any(getattr(kind, name) is not getattr(Stage, name) for name in methods)

    untraced = [
        kind
        for kind in STAGES
        if overrides(kind, "corrections", "inverse_transform", "channel_transforms")
        and not overrides(kind, "signature", "prediction_signature", "rejected")
    ]
    assert untraced == [UserTransforms]  # Those belong to the data, which the user supplies.
