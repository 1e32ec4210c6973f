"""A pipeline as plain data, which files, pickles and copies all go through."""

import copyreg
from collections.abc import Callable

from .._pipeline.observations import Observations
from .._pipeline.pipeline import Pipeline
from .._pipeline.stage import State
from .._stages import STAGES


def pipeline_state(pipeline: Pipeline) -> State:
    original = pipeline.original
    return {
        "stages": {stage.key: stage.to_state() for stage in pipeline.stages},
        "original": original and [original.X, original.y, original.known_variance],
        "rejection scores": pipeline.rejection_scores,
    }


def pipeline_from_state(state: State) -> Pipeline:
    states, original = state["stages"], state["original"]
    if unknown := states.keys() - {kind.key for kind in STAGES}:
        raise ValueError(f"it has stages that this release does not know: {sorted(unknown)}")
    stages = tuple(kind.from_state(states[kind.key]) for kind in STAGES if kind.key in states)
    return Pipeline(stages, original and Observations.whole(*original), state["rejection scores"])


def _reduce(pipeline: Pipeline) -> tuple[Callable[[State], Pipeline], tuple[State]]:
    return pipeline_from_state, (pipeline_state(pipeline),)


copyreg.pickle(Pipeline, _reduce)
