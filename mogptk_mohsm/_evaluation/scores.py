"""Scoring any MOGPTK model on its hidden points."""

import inspect
import math
from collections.abc import Callable
from typing import TypeAlias

import mogptk
import numpy as np
import pandas as pd
import torch

from .._base.types import Array
from .._inference import likelihoods, predictive
from .._kernels.parameter import precision
from .._prediction.driven import solver_of
from .._prediction.outliers import outlier_places
from .._prediction.paths import Angle
from .._prediction.shaping import path_of, transformers, untransformed, unwrapped_values
from .._prediction.summaries import by_channel, summaries
from .._prediction.sums import sums_of
from .._prediction.view import ModelView
from .._tables.dataset.clock import channel_labels
from .._tables.dataset.inputs import error_variance
from .metrics import POINT_ERRORS

COLUMNS = ["MAE", "nMAE", "RMSE", "MAPE", "NLPD", "coverage", "NLL"]
# Any MOGPTK model, or a baseline with its `dataset`, `name` and `predict`.
Scorable: TypeAlias = mogptk.Model


def _turns_apart(model: ModelView, j: int, x: Array, truth: Array, guess: Array) -> Array:
    """What takes a prediction to the truth's side of a full turn, or of a meter's reset."""
    if isinstance(path := path_of(model, j), Angle):
        return path.turn * np.round((truth - guess) / path.turn)
    ours, theirs = (unwrapped_values(model, j, own, x) - own for own in (guess, truth))
    return ours - theirs


@torch.no_grad()
def _predictions(model: Scorable, X: list[Array], Y: list[Array]) -> list[tuple[Array, ...]]:
    """For each channel the mean, the median, the band's ends and the log density, in the data's
    units."""
    if not hasattr(model, "gpr"):
        means = model.predict(X)[1]
        return [(m, m, *[m * np.nan] * 3) for m in (means if len(X) > 1 else [means])]
    # Not model.predict: MOGPTK's own leaves the GP's variance out of its bands.
    rows, y = model.gpr._check_input(*model._to_kernel_format(X, Y))
    solver = solver_of(model)
    band = predictive.band_levels(None, None)
    summary = predictive.predict(solver, rows, band)
    # A hidden point's own error bar is part of how far it may lie from the prediction.
    known = rows.new_tensor(error_variance(model.dataset, transformers(model), hidden=True))
    widening = torch.where(known > 0, (1.0 + known / summary[1].square()).sqrt(), 1.0)
    if known.any():
        summary[1] *= widening
        summary[2:] = summary[0] + (summary[2:] - summary[0]) * widening
    if predictive.is_gaussian(solver):
        density = (
            -0.5 * (((y[:, 0] - summary[0]) / summary[1]) ** 2 + math.log(math.tau))
            - summary[1].log()
        )
    else:
        f, variance = predictive.latent_marginals(solver, rows)
        density = likelihoods.log_density(model.gpr.likelihood, rows, y[:, 0], f, variance + known)
    results: list[tuple[Array, ...]] = []
    parts = by_channel(torch.cat([summary, density[None]]).cpu().numpy(), X, axis=1)
    balanced = summaries(model, X)[1] if sums_of(model) else None
    for j, (channel, transformer, x, truth, part) in enumerate(
        zip(model.dataset, transformers(model), X, Y, parts, strict=True)
    ):
        own = balanced[j] if balanced else untransformed(transformer, x, part[:4])
        mean, _, lower, upper, median = own + _turns_apart(model, j, x, truth, own[4])
        log_density = part[4]
        if transformer.transformers:
            step = 1e-5 * (np.ptp(channel.Y) or 1.0)
            above, below = (transformer.forward(truth + s, x) for s in (step, -step))
            log_density = log_density + np.log(np.abs(above - below) / (2 * step))
        results.append((mean, median, lower, upper, log_density))
    return results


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
    row = 0 if callable(method) or method.lower() in ("mse", "rmse") else 4
    guesses = [
        part[row] + _turns_apart(model, j, x, y, part[row])
        for j, (x, y, part) in enumerate(zip(X, Y, summaries(model, X, n=2)[1], strict=True))
    ]
    return measure(np.concatenate(Y), np.concatenate(guesses))


def channel_scores(model: Scorable) -> pd.DataFrame:
    """A row per channel, all NaN but NLL for one without hidden points."""
    points = getattr(getattr(model, "gpr", None), "X", None)
    with precision(mogptk.gpr.config.dtype if points is None else points.dtype):
        return _channel_scores(model)


def _channel_scores(model: Scorable) -> pd.DataFrame:
    if not hasattr(model, "dataset"):
        raise TypeError(f"evaluate takes models, not {type(model).__name__}")
    dataset = model.dataset
    if not any(dataset.has_test_data()):
        raise ValueError(
            f"model {model.name!r} has no hidden points to score: hide some, with remove_randomly "
            "or remove_range, before you build it"
        )
    if hasattr(model, "gpr") and len(model.gpr.X) + sum(map(len, outlier_places(model))) != sum(
        channel.mask.sum() for channel in dataset
    ):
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
        MAE, RMSE, nMAE (over half the channel's range), MAPE (in percent, without zeros), NLPD (per
        point), coverage (of the two-sigma band) and NLL (of all the transformed training points).
        The RMSE is the mean's, and the other errors are the median's.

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
