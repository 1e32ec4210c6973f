"""Running a model's pipeline: in `fit`, on other data, and under another fit's transforms."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._inference import choice
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._pipeline.context import Context, FitContext, Switches
from .._pipeline.pipeline import Pipeline
from .._pipeline.running import finished, fit_stages, update_stages
from .._pipeline.statements import stated_bounds, stated_kinds
from .._pipeline.wording import logger
from .._search.kernel_search import KernelSearch
from .._stages import STAGES
from .._tables.dataset.covariates import named_covariates
from .parts import ModelParts


def can_exchange_points(model: ModelParts) -> bool:
    """Return whether the solver can take other training points, as none of it rests on them."""
    return isinstance(model.gpr, Exact) and not choice.has_data_variance(model._inference)


def fit(model: ModelParts, search: KernelSearch, switches: Switches) -> None:
    """Fit the stages and the kernel. Whatever happens, the model's pipeline matches its solver."""
    _check_statements(model, switches)
    model._trial_count = 1  # The kernel will rest on this one recording.
    mean = model.gpr.mean
    has_default_mean = type(mean) is Level and mean.level.train
    context = FitContext(
        dataset=model.dataset,
        solver=model.gpr,
        clock=model._clock,
        pipeline=Pipeline(original=Context.of(model).observations),
        order=STAGES,
        switches=switches,
        search=search,
        previous=model._pipeline,
        may_reshape=search.is_unconstrained and has_default_mean and not search.noise_is_given,
        refit_inside=fit_stages,
    )
    try:
        fit_stages(context)
    finally:
        if context.has_observed:
            model._pipeline = finished(context)
    if search.interrupted:
        logger.warning("fit() was interrupted: the model keeps the best fit so far.")
    _log_rejections(model, "fit()")


def _check_statements(model: ModelParts, switches: Switches) -> None:
    stated_bounds(model.dataset, switches.bounds)
    if named_covariates(model.dataset[0]) and not can_exchange_points(model):
        raise ValueError("covariates need exact or Vecchia inference, without data_variance")
    special_kinds = set(stated_kinds(model.dataset, switches.kinds).values()) - {"plain"}
    if special_kinds and not (can_exchange_points(model) and model.gpr.input_dims == 2):
        raise ValueError("kinds need one input dimension, and exact or Vecchia inference")


def _log_rejections(model: ModelParts, caller: str) -> None:
    if count := len(model._pipeline.rejected):
        logger.warning(
            f"{caller} set aside {count:,} of {count + len(model.gpr.X):,} training points as "
            "outliers. model.outliers() lists them, and fit(robust=False) keeps them."
        )


def carry_over(model: ModelParts, fitted: Pipeline) -> None:
    """Give a model the fitted stages, updated for its observations."""
    context = Context.of(model)
    update_stages(context, fitted, can_exchange_points(model))
    model._pipeline = finished(context)
    _log_rejections(model, "condition()")


def adopt_transforms(model: ModelParts, theirs: Pipeline) -> None:
    """Put the model's training points under the transforms of another fit."""
    if theirs.reshapes or model._pipeline.reshapes:
        stages = [stage for stage in theirs.stages if stage.signature()]
        stages += [stage for stage in model._pipeline.stages if not stage.exchanges_points]
        stages.sort(key=lambda stage: STAGES.index(type(stage)))
        carry_over(model, replace(theirs, stages=tuple(stages)))


def fit_record(
    model: ModelParts, search: KernelSearch, switches: Switches, effort: str
) -> dict[str, Any]:
    """Return a fit's options and how its search ended, as plain data for a summary and a refit."""
    assert search.outcome is not None
    options: dict[str, Any] = {name: bool(value) for name, value in vars(switches).items()}
    options |= {"average": bool(search.average), "trend": bool(search.family.trend)}
    options |= {"seed": search.seed, "effort": effort}
    if not isinstance(switches.bounds, bool):
        bounds = stated_bounds(model.dataset, switches.bounds)
        options["bounds"] = [[j, lower, upper] for j, (lower, upper) in bounds.items()]
    if not isinstance(switches.kinds, bool):
        options["kinds"] = list(map(list, stated_kinds(model.dataset, switches.kinds).items()))
    unit = model._clock.common[0]
    for name, lengths in (("periods", search.periods), ("seasons", search.seasons)):
        if lengths:
            options[name] = [
                str(pd.Timedelta(each, unit)) if unit and each < np.inf else each
                for each in lengths
            ]
    if not search.family.finds_seasons:
        options["seasons"] = False
    untried = search.outcome.untried
    return {"options": options, "untried": untried, "interrupted": search.interrupted}
