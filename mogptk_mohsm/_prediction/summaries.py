"""Means, bands and draws, from the points that the user gives to the arrays and tables returned."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo

import numpy as np
import pandas as pd
import torch

from .._base.errors import require_memory
from .._base.types import Array, ByChannel, Inputs, Interval
from .._inference.predictive import band_levels
from .._kernels.mixtures import whole_number
from .._pipeline.context import Context, ModelView, kernel_rows
from .._pipeline.predictive import BAND_DRAWS, Marginals, Query
from .._tables.dataset.clock import channel_labels
from .._tables.dataset.points import Points, as_given, input_names, read_inputs, read_points
from .._tables.dataset.zones import in_zone
from .closed_windows import warn_of_closed_windows
from .quantiles import marginals_and_quantiles, quantile_levels
from .view import predicted_marginals, predictor, with_driver_values


def marginals_at(
    model: ModelView,
    X: Inputs | None,
    ci: Interval | None = None,
    sigma: float | None = 2,
    *,
    n: int = BAND_DRAWS,
    transformed: bool = False,
    latent: bool = False,
) -> list[Marginals]:
    """Return each channel's predictive distributions, for the arguments of `predict`."""
    model, X = with_driver_values(model, X)
    band, inputs = band_levels(ci, sigma), read_inputs(model.dataset, model._clock, X)
    query = Query(inputs, band, latent, transformed, draw_count=whole_number("n", n))
    warn_of_closed_windows(model, inputs)
    return predicted_marginals(model, query)


def list_or_single(channels: Sequence[Array]) -> ByChannel:
    """Return the arrays as MOGPTK does, which puts no list around a single channel's."""
    return list(channels) if len(channels) > 1 else channels[0]


def located(model: ModelView, rows: Array) -> pd.DataFrame:
    """Return the solver's rows as a table of time, or of x0, x1, …, and channel."""
    names = input_names(rows.shape[1] - 1)
    table = pd.DataFrame(
        {name: model._clock.dates(rows[:, 1 + d], d) for d, name in enumerate(names)}
    )
    table["channel"] = np.array(channel_labels(model.dataset))[rows[:, 0].astype(int)]
    return table


def _located_as_given(
    model: ModelView, points: list[Points], tz: str | tzinfo | None = None
) -> pd.DataFrame:
    """Return a table of the points, with times as they were given or else in the zone `tz`."""
    if tz is not None and not any(model._clock.common):
        raise ValueError("tz needs data with dates")
    table = located(model, kernel_rows(model._clock, [each.numbers for each in points]))
    for d, unit in enumerate(model._clock.common):
        name, times = table.columns[d], as_given(points, d, unit is not None)
        if times is not None and (tz is None or unit is None or times.dtype.kind == "M"):
            table[name] = times
        if tz is not None and unit is not None:
            table[name] = in_zone(table[name], tz, model.dataset)
    return table


def located_marginals(
    model: ModelView, X: Inputs | None, ci: Interval | None, sigma: float | None, latent: bool
) -> tuple[pd.DataFrame, list[Marginals]]:
    """Return a table of the points, with times as they were given, and the marginals there."""
    model, X = with_driver_values(model, X)
    points = read_points(model.dataset, model._clock, X)
    marginals = marginals_at(model, [each.numbers for each in points], ci, sigma, latent=latent)
    return _located_as_given(model, points), marginals


def frame(
    model: ModelView,
    X: Inputs | None,
    ci: Interval | None,
    sigma: float | None,
    latent: bool,
    quantiles: float | Iterable[float] | None = None,
    tz: str | tzinfo | None = None,
) -> pd.DataFrame:
    """Return the table that `predict_frame` gives."""
    model, X = with_driver_values(model, X)
    points, levels = read_points(model.dataset, model._clock, X), quantile_levels(quantiles)
    query = Query([each.numbers for each in points], band_levels(ci, sigma), latent)
    if not any(len(inputs) for inputs in query.inputs):
        raise ValueError("X holds no points")
    table = _located_as_given(model, points, tz)
    warn_of_closed_windows(model, query.inputs)
    marginals, columns = marginals_and_quantiles(model, query, levels.values())
    summary = np.concatenate([each.summary for each in marginals], axis=1)
    table[["mean", "sd", "lower", "upper", "median"]] = summary.T
    return pd.concat(
        [table, pd.DataFrame(dict(zip(levels, columns, strict=True)), table.index)], axis=1
    )


def sample(
    model: ModelView,
    X: Inputs | None,
    n: int | None,
    *,
    prior: bool,
    transformed: bool,
    latent: bool,
) -> ByChannel:
    """Return the draws that `sample` gives."""
    model, X = with_driver_values(model, X)
    inputs = read_inputs(model.dataset, model._clock, X)
    count = 1 if n is None else whole_number("n", n)
    query = Query(inputs, latent=latent, transformed=transformed, prior=prior, draw_count=count)
    if not prior:
        warn_of_closed_windows(model, inputs)
    draws = predictor(model, transformed).draws(query)
    return list_or_single([values[:, 0] if n is None else values for values in draws])


def prior_covariance(model: ModelView, X1: Inputs | None, X2: Inputs | None = None) -> Array:
    rows = [
        Context.of(model).solver_rows(read_inputs(model.dataset, model._clock, X))
        for X in ([X1] if X2 is None else [X1, X2])
    ]
    height, width = len(rows[0]), len(rows[-1])
    job = f"a covariance of {height:,} × {width:,}"
    require_memory(3 * height * width, job, "Ask for fewer points.")
    with torch.no_grad():
        return model.gpr.kernel(*rows).cpu().numpy()
