"""Fitting a pipeline with its kernel, and updating it for other observations."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import torch

from .._base.errors import TrainingError
from .._base.types import Array
from .._inference.exact import Exact
from .._inference.posteriors import DensePosterior, LocalPosterior
from .context import Context, FitContext
from .observations import Observations
from .pipeline import Pipeline
from .stage import Stage

# A rejected reading is scored within a block of so many points, with as many on either side.
_NEIGHBOUR_COUNT = 128


def fit_stages(context: FitContext, inside: type[Stage] | None = None) -> None:
    """Fit the stages from the outermost inwards, then the kernel, and refine the stages outwards.

    With `inside`, only the stages inside that one are fitted.
    """
    kinds = context.order[0 if inside is None else context.order.index(inside) + 1 :]
    for kind in kinds:
        context.put(kind, None)
    before = context.pipeline if inside else context.previous
    for kind in kinds:
        if context.search.can_exchange_points or not kind.exchanges_points:
            context.put(kind, kind.fit(context.transformed(context.accepted()), context))
    unrefined = list(kinds)
    try:
        context.has_observed = True
        _observe(context)
        if inside or not np.array_equal(_transforms(before), _transforms(context.pipeline)):
            context.search.reset_kernel()
        context.search.run()
        while unrefined and context.search.outcome is not None:
            stage = context.pipeline.get(unrefined[-1])
            if stage is not None:
                _replace(context, stage, stage.refine(context))
            unrefined.pop()
    except KeyboardInterrupt:
        context.search.interrupted = True
    finally:
        for stage in context.pipeline.stages:
            if type(stage) in unrefined:
                _replace(context, stage, stage.if_interrupted())
        _observe(context)


def update_stages(context: Context, fitted: Pipeline, can_exchange_points: bool) -> None:
    """Carry fitted stages over to the context's observations, and condition its solver on those."""
    context.pipeline = Pipeline(original=context.observations)
    for stage in fitted.stages:
        if can_exchange_points or not stage.exchanges_points:
            updated = stage.update(context.transformed(context.accepted()), context)
            if updated is not None:
                stages = (*context.pipeline.stages, updated)
                context.pipeline = replace(context.pipeline, stages=stages)
    _observe(context)
    for stage in reversed(context.pipeline.stages):
        _replace(context, stage, stage.review(context))


def finished(context: Context) -> Pipeline:
    """Return the context's pipeline for the model to keep, with its rejected readings scored."""
    pipeline, rejected = context.pipeline, context.pipeline.rejected
    scores = None
    if len(rejected):
        readings = context.transformed(context.observations.take(rejected))
        scores = np.full((len(rejected), 2), np.nan)
        # After a failed fit the kernel may not factor, and the model must still get its pipeline.
        with suppress(TrainingError), context.exact_solver._factoring():
            expected, variance = expected_readings(context.exact_solver, readings)
            scores = np.column_stack([expected, (readings.y - expected) / np.sqrt(variance)])
    original = context.observations if len(pipeline.signature()) else None
    return replace(pipeline, original=original, rejection_scores=scores)


def local_posterior(solver: Exact, kept: Array | None = None) -> DensePosterior | LocalPosterior:
    """Return the posterior of the solver's kernel, given all its points or those at `kept`."""
    evidence = solver.evidence() if kept is None else solver.evidence().take(kept)
    if solver.input_dims > 2:
        return DensePosterior(evidence)
    return LocalPosterior(evidence, _NEIGHBOUR_COUNT, _NEIGHBOUR_COUNT)


@torch.no_grad()
def expected_readings(solver: Exact, readings: Observations) -> tuple[Array, Array]:
    """Return the mean and variance that a solver predicts for readings that it has not seen."""
    rows = solver._check_input(readings.X)
    mean, variance = local_posterior(solver).marginals(rows)
    expected = (mean + solver.mean_at(rows)).cpu().numpy()
    with_noise = (variance + solver.predictive_noise(rows)).cpu().numpy()
    return expected, with_noise + readings.known_variance


def _transforms(pipeline: Pipeline) -> list[list[float]]:
    return [row for stage in pipeline.stages for row in stage.signature()]


def _replace(context: Context, old: Stage, new: Stage | None) -> None:
    """Put a stage in the place of another, and give the solver the points that result."""
    if new is not old:
        stages = (new if type(stage) is type(old) else stage for stage in context.pipeline.stages)
        context.pipeline = replace(context.pipeline, stages=tuple(filter(None, stages)))
        _observe(context)


def _observe(context: Context) -> None:
    """Condition the solver on the accepted points, as the pipeline transforms them."""
    if isinstance(context.solver, Exact):
        data, held = context.transformed(context.accepted()), Observations.held_by(context.solver)
        if not (np.array_equal(data.y, held.y) and np.array_equal(data.X, held.X)):
            context.solver.observe(data.X, data.y, data.known_variance)
