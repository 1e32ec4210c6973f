"""A model that has loaded a fit's `state_dict` gets the stages that its own data can decide."""

from .._pipeline.context import Context
from .._pipeline.pipeline import Pipeline
from . import STAGES


def with_loaded_stages(context: Context) -> Pipeline:
    """Return the context's pipeline with the stages that its solver's loaded state asks for."""
    pipeline = context.pipeline
    for kind in STAGES:
        if kind.key in context.solver.loaded_stages and pipeline.get(kind) is None:
            pipeline = pipeline.with_stage(kind, kind().review(context), STAGES)
    return pipeline
