"""A model's predictor, and the model as it would be with further values of its drivers."""

import copy
from typing import TypeVar

import mogptk
import pandas as pd

from .._base.types import Inputs
from .._inference.solver import as_solver
from .._pipeline.context import Context, ModelView
from .._pipeline.predictive import GaussianProcess, Marginals, Predictor, Query
from .._tables.dataset.covariates import covariates_of, from_frame, named_covariates
from .._tables.dataset.foreign_points import with_pandas_labels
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
    X = with_pandas_labels(X)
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


def guessing_covariates(model: AnyModel) -> AnyModel:
    """Return a view of the model that guesses its covariates' future, instead of asking for it."""
    view = object.__new__(type(model))
    vars(view).update(vars(model))
    view.dataset = mogptk.DataSet([copy.copy(channel) for channel in model.dataset])
    for channel in view.dataset:
        if named_covariates(channel):
            options = channel.reading["options"] | {"covariates": None}
            channel.reading = channel.reading | {"options": options}
    return view
