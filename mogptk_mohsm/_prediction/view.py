"""A model's predictor, and the model as it would be with further values of its drivers."""

from typing import TypeVar

import pandas as pd

from .._base.types import Inputs
from .._inference.solver import as_solver
from .._pipeline.context import Context, ModelView
from .._pipeline.predictive import GaussianProcess, Marginals, Predictor, Query
from .._tables.dataset.covariates import covariates_of, from_frame
from .._tables.options import trimmed

AnyModel = TypeVar("AnyModel", bound=ModelView)


def predictor(model: ModelView, transformed: bool) -> Predictor:
    """Return the model's GP with its stages undone, or only those that keep the GP's units."""
    context = Context.of(model)
    process = GaussianProcess(as_solver(model.gpr), context.solver_rows)
    return context.pipeline.predictor(process, context, transformed)


def predicted_marginals(model: ModelView, query: Query) -> list[Marginals]:
    return predictor(model, query.transformed).marginals(query)


def has_learned(model: ModelView) -> bool:
    """Return whether the model, or the one that it was conditioned from, was fitted or trained."""
    return bool(len(model.losses) or model._last_fit)


def with_driver_values(model: AnyModel, X: Inputs | None) -> tuple[AnyModel, Inputs | None]:
    """Return a view of the model that knows the drivers' values in a frame, and its points."""
    if not isinstance(X, pd.DataFrame):
        return model, X
    drivers = set(covariates_of(model.dataset[0]))
    for j in range(len(model.dataset)):
        drivers.update(model._pipeline.driver_names(j))
    names = [name for name in map(trimmed, X.columns) if name in drivers]
    if not names:
        return model, X
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.dataset, points = from_frame(model.dataset, X, names)
    return view, points
