"""Scoring any MOGPTK model on its hidden points."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import mogptk
import numpy as np
import pandas as pd
import torch
from scipy.stats import norm

from .._base.types import Array
from .._inference import likelihoods, predictive
from .._inference.solver import as_solver
from .._kernels.parameter import precision
from .._pipeline.context import Context, ModelView
from .._pipeline.pipeline import Pipeline
from .._pipeline.predictive import GaussianProcess, Marginals, Query, by_channel
from .._prediction.summaries import marginals_at
from .._stages import UserTransforms
from .._tables.dataset.clock import Clock, channel_labels
from .._tables.dataset.inputs import error_variance
from .metrics import POINT_ERRORS

COLUMNS = ["MAE", "nMAE", "RMSE", "MAPE", "NLPD", "coverage", "NLL"]
# Any MOGPTK model, or a baseline with its `dataset`, `name` and `predict`.
Scorable: TypeAlias = mogptk.Model


class _Prediction(NamedTuple):
    """One channel's predictions in the data's units, with the log density of the true values."""

    mean: Array
    median: Array
    lower: Array
    upper: Array
    log_density: Array


def _context(model: mogptk.Model) -> Context:
    """Return the context of any MOGPTK model. Those of other packages have no stages or clock."""
    if isinstance(model, ModelView):
        return Context.of(model)
    return Context(model.dataset, model.gpr, Clock(mogptk.DataSet()), Pipeline((UserTransforms(),)))


def _shift_to_truth(context: Context, j: int, x: Array, truth: Array, guess: Array) -> Array:
    """Return what takes a prediction to the truth's side of a full turn, or of a meter's reset."""
    unwrapped_truth = context.unwrapped(j, truth, x)
    return context.unwrapped(j, guess, x, near=unwrapped_truth) - guess - (unwrapped_truth - truth)


@torch.no_grad()
def marginals_of(model: mogptk.Model, query: Query) -> list[Marginals]:
    """Return the predictive distributions of any MOGPTK model, in the data's units."""
    # The model's `predict` is not used, since MOGPTK's leaves the GP's variance out of its bands.
    context, solver = _context(model), as_solver(model.gpr)
    process = GaussianProcess(solver, lambda x: model.gpr._check_input(model._to_kernel_format(x)))
    return context.pipeline.predictor(process, context, transformed=False).marginals(query)


@torch.no_grad()
def _predictions(model: Scorable, X: list[Array], Y: list[Array]) -> list[_Prediction]:
    if not hasattr(model, "gpr"):
        means = model.predict(X)[1] if len(X) > 1 else [model.predict(X)[1]]
        return [_Prediction(mean, mean, *np.full((3, len(mean)), np.nan)) for mean in means]
    context, solver = _context(model), as_solver(model.gpr)
    transformers = context.transformers()
    # A hidden point's error bar is part of how far it may lie from the prediction.
    known_variance = error_variance(model.dataset, transformers, hidden=True)
    marginals = marginals_of(model, Query(X, known_variance=known_variance))
    rows, y = model.gpr._check_input(*model._to_kernel_format(X, Y))
    if predictive.is_gaussian(solver):
        centre, sd = np.hstack([each.gaussian[:2] for each in marginals])
        densities = norm.logpdf(y[:, 0].cpu().numpy(), centre, sd)
    else:
        f, variance = predictive.latent_marginals(solver, rows)
        variance = variance + rows.new_tensor(known_variance)
        densities = (
            likelihoods.log_density(solver.likelihood, rows, y[:, 0], f, variance).cpu().numpy()
        )
    predictions = []
    for j, log_density in enumerate(by_channel(densities, X)):
        shift = _shift_to_truth(context, j, X[j], Y[j], marginals[j].median)
        mean, _, lower, upper, median = marginals[j].summary + shift
        if transformers[j].transformers:
            step = 1e-5 * (np.ptp(model.dataset[j].Y) or 1.0)
            above, below = (transformers[j].forward(Y[j] + s, X[j]) for s in (step, -step))
            log_density = log_density + np.log(np.abs(above - below) / (2 * step))
        predictions.append(_Prediction(mean, median, lower, upper, log_density))
    return predictions


def point_error(model: ModelView, method: str | Callable[..., float], use_all_data: bool) -> float:
    if callable(method) and len(inspect.signature(method).parameters) == 1:
        return method(model)
    known = {name.lower(): function for name, function in POINT_ERRORS.items()}
    measure = method if callable(method) else known.get(method.lower())
    if measure is None:
        raise ValueError(
            f"the error must be a function or one of {', '.join(POINT_ERRORS)}, not {method!r}"
        )
    hidden = any(model.dataset.has_test_data()) and not use_all_data
    X, Y = model.dataset.get_test_data() if hidden else model.dataset.get_data()
    uses_mean = callable(method) or method.lower() in ("mse", "rmse")
    guesses = []
    for j, marginals in enumerate(marginals_at(model, X, n=2)):
        guess = marginals.mean if uses_mean else marginals.median
        guesses.append(guess + _shift_to_truth(Context.of(model), j, X[j], Y[j], guess))
    return measure(np.concatenate(Y), np.concatenate(guesses))


def channel_scores(model: Scorable) -> pd.DataFrame:
    """Return a row per channel. One without hidden points has only its NLL."""
    points = getattr(getattr(model, "gpr", None), "X", None)
    with precision(mogptk.gpr.config.dtype if points is None else points.dtype):
        return _channel_scores(model)


def _channel_scores(model: Scorable) -> pd.DataFrame:
    if hasattr(model, "trial") and not hasattr(model, "dataset"):
        raise TypeError("evaluate takes a model of one recording: pass model.trial(k)")
    if not hasattr(model, "dataset"):
        raise TypeError(f"evaluate takes models, not {type(model).__name__}")
    dataset = model.dataset
    if not any(dataset.has_test_data()):
        raise ValueError(
            f"model {model.name!r} has no hidden points to score: hide some, with remove_randomly "
            "or remove_range, before you build it"
        )
    training_count = sum(channel.mask.sum() for channel in dataset)
    if hasattr(model, "gpr") and len(_context(model).observations.y) != training_count:
        raise ValueError(
            f"the hidden points changed after model {model.name!r} was built: build it again"
        )
    X, Y = [c.X[~c.mask] for c in dataset], [c.Y[~c.mask] for c in dataset]
    table = pd.DataFrame(np.nan, pd.Index(channel_labels(dataset), name="channel"), COLUMNS)
    for j, (mean, median, lower, upper, log_density) in enumerate(_predictions(model, X, Y)):
        if len(y := Y[j]):
            scores = {name: POINT_ERRORS[name](y, median) for name in ("MAE", "MAPE")}
            scores["RMSE"] = POINT_ERRORS["RMSE"](y, mean)
            scores["nMAE"] = scores["MAE"] / (np.ptp(dataset[j].Y) / 2 or np.nan)
            scores["NLPD"] = -log_density.mean()
            scores["coverage"] = (
                np.nan if np.isnan(lower).any() else np.mean((lower <= y) & (y <= upper))
            )
            table.iloc[j] = [scores.get(name, np.nan) for name in COLUMNS]
    if hasattr(model, "gpr"):
        with torch.no_grad():
            table["NLL"] = -model.log_marginal_likelihood()
    return table


def evaluate(*models: Scorable, per_channel: bool = False) -> pd.DataFrame:
    """Score models on their hidden points, in the data's units.

    Parameters
    ----------
    *models : mogptk.Model
        Any of MOGPTK's or ours, or a `LinearInterpolation`.
    per_channel : bool, default False
        Give a row for each channel, and not their mean.

    Returns
    -------
    DataFrame
        A row for each model, with the mean over its channels of the scores below.

    Notes
    -----
    - `MAE`: the mean absolute error of the predictive median.
    - `nMAE`: the MAE divided by half the channel's range.
    - `RMSE`: the root mean square error of the predictive mean.
    - `MAPE`: the mean absolute percentage error of the median. True values of zero are left out.
    - `NLPD`: the negative log predictive density per point.
    - `coverage`: the share of the hidden points inside the two-sigma band.
    - `NLL`: the negative log marginal likelihood of all the transformed training points.

    The error bars of hidden points count in the NLPD and the coverage.

    Examples
    --------
    >>> dataset[0].remove_range("2024-05-02 06:00", "2024-05-02 18:00")
    >>> models = mogptk.MOHSM(dataset).fit(), mogptk_mohsm.LinearInterpolation(dataset)
    >>> mogptk_mohsm.evaluate(*models)["MAE"].idxmin()
    'MOHSM'
    """
    if len(models) == 1 and isinstance(models[0], list | tuple):
        models = tuple(models[0])
    if not models:
        raise ValueError("evaluate needs at least one model")
    tables: dict[str, pd.DataFrame] = {}
    for model in models:
        table = channel_scores(model)
        name = base = str(model.name or type(model).__name__)
        for repeat in range(2, len(models) + 1):
            name = f"{base} ({repeat})" if name in tables else name
        tables[name] = table
    scores = pd.concat(tables, names=["model"])
    return scores if per_channel else scores.groupby("model", sort=False).mean()
