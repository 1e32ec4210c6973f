"""Plots of how far a fit can be trusted: its backtest, and its residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._base.types import Array, Duration
from .._checking import scores
from .._checking.backtest import Testable, hidden_points
from .._checking.residuals import residuals
from .._pipeline.context import ModelView
from .._pipeline.wording import readable_unit
from .._tables.dataset.inputs import channel_index
from . import canvas
from .canvas import Drawn, Size

_MAX_CHANNELS = 8
_DISTANCE_BINS = 8
_MAX_LAG = 40
_TWO_SIGMA = 2 * norm.cdf(2.0) - 1


def _by_distance(points: pd.DataFrame) -> pd.DataFrame:
    """Return the mean scores in bins of the logarithm of the distance to the data."""
    distance = points["distance"].clip(lower=points["distance"][points["distance"] > 0].min())
    place = np.log(distance / distance.min())
    bins = (place * _DISTANCE_BINS / (place.max() + 1e-6)).astype(int)
    errors = scores.point_scores(points).assign(distance=distance)
    errors[["median", *scores.RIVALS]] = errors[["median", *scores.RIVALS]].div(
        points["spread"], axis=0
    )
    return scores.weighted_means(errors, points["weight"], bins)


def plot_backtest(
    model: Testable,
    gap: int | Duration | None = None,
    horizon: int | Duration | None = None,
    refit: bool = False,
    title: str | None = None,
    figsize: Size = None,
) -> Drawn:
    """Plot the backtest's error and coverage against the distance to a channel's nearest data.

    The channels are pooled, each in its own standard deviations.

    Parameters
    ----------
    gap, horizon : int or duration, optional
        As for `backtest`.
    refit : bool, default False
        As for `backtest`.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    canvas.time_range(model)
    points = hidden_points(model, gap, horizon, refit)
    spread = np.array([np.std(c.Y[c.mask]) if c.mask.any() else 0 for c in model.dataset])
    points = points.assign(spread=np.where(spread > 0, spread, 1.0)[points["channel"]])
    curve = _by_distance(points[np.isfinite(points["distance"])])
    unit, name = readable_unit(model._clock, curve["distance"].median())
    fig, axes = canvas.figure(1, 2, figsize, (10, 3.6), title, sharex=True)
    (errors, coverage), x = axes[0], curve["distance"] / unit
    errors.plot(x, curve["median"], "o-", lw=2, label="The model")
    for column, label in scores.RIVALS.items():
        errors.plot(x, curve[column], ".--", lw=1, label=label.capitalize())
    errors.set(ylabel="Mean absolute error, in standard deviations", ylim=(0, None))
    coverage.plot(x, curve["coverage"], "o-", lw=2, clip_on=False)
    coverage.axhline(_TWO_SIGMA, color="0.4", ls=":", label="As it should be")
    coverage.set(ylabel="Share inside the two-sigma band", ylim=(0, 1))
    for ax in (errors, coverage):
        plural = f"{name}s" if model._clock.common[0] else "units of x"
        ax.set_xscale("log", base=2)
        ax.set_xlabel(f"Distance to the nearest data, in {plural}")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.legend(frameon=False)
    return fig, axes


def _autocorrelation(values: Array) -> Array:
    centred = values - values.mean()
    lags = range(1, min(_MAX_LAG, len(centred) // 2) + 1)
    return np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred + 1e-300)


def plot_diagnostics(
    model: ModelView,
    channels: Sequence[str | int] | str | None = None,
    title: str | None = None,
    figsize: Size = None,
) -> Drawn:
    """Plot `residuals` over time, their autocorrelation, and their quantiles against a normal's.

    Neighbouring points help to predict each other, so a right model leaves a negative
    autocorrelation at the first lags. Look for positive ones, and for a pattern that repeats.

    Parameters
    ----------
    channels : list of str or int, optional
        Left out, the first eight.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's, with a row for each channel.
    """
    canvas.time_range(model)
    names, table = canvas.names(model), residuals(model)
    asked = [channels] if isinstance(channels, str | int) else channels
    shown = [
        channel_index(model.dataset, key) for key in asked or range(len(names))[:_MAX_CHANNELS]
    ]
    size, number = (11, 0.9 + 1.7 * len(shown)), model.gpr.X[:, 0].cpu().numpy()
    fig, axes = canvas.figure(
        len(shown), 3, figsize, size, title, sharex="col", width_ratios=[3, 1.4, 1]
    )
    for j, (over_time, memory, quantiles) in zip(shown, axes, strict=True):
        over_time.set_title(names[j], loc="left", fontsize="medium", fontweight="bold")
        rows = table[number == j].sort_values("time")
        z = rows["residual"].to_numpy()
        if not len(z):
            continue
        style = {"ms": 1.5 if len(z) > 1000 else 3.5, "rasterized": len(z) > 1000}
        over_time.plot(rows["time"], z, ".", **style)
        over_time.axhspan(-2, 2, color="0.9", zorder=0)
        over_time.set_ylabel("Residual")
        correlations = _autocorrelation(z)
        memory.bar(np.arange(len(correlations)) + 1, correlations)
        memory.axhspan(*np.array([-2, 2]) / np.sqrt(len(z)), color="0.9", zorder=0)
        quantiles.plot(norm.ppf((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", **style)
        quantiles.axline((0, 0), slope=1, color="0.4", lw=0.8)
    canvas.time_axis(model, axes[-1, 0])
    axes[0, 1].set_title("Autocorrelation", fontsize="medium")
    axes[0, 2].set_title("Quantiles", fontsize="medium")
    axes[-1, 1].set_xlabel("Lag, in points")
    axes[-1, 2].set_xlabel("A normal's")
    return fig, axes
