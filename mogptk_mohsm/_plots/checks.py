"""Plots of how far a fit can be trusted: its backtest, and its residuals."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.stats import norm

from .._base.types import Array, Duration
from .._checking import scores
from .._checking.backtest import Testable, hidden_points
from .._checking.residuals import residuals
from .._prediction.view import ModelView
from .._tables.dataset.inputs import channel_index
from . import canvas
from .canvas import Drawn, Size

_MOST_CHANNELS, _BINS, _LAGS = 8, 8, 40
_TWO_SIGMA = 2 * norm.cdf(2.0) - 1


def _by_distance(cells: pd.DataFrame) -> pd.DataFrame:
    distance = cells["distance"].clip(lower=cells["distance"][cells["distance"] > 0].min())
    place = np.log(distance / distance.min())
    bins = (place * _BINS / (place.max() + 1e-6)).astype(int)
    errors = scores.misses(cells).assign(distance=distance)
    errors[["median", *scores.RIVALS]] = errors[["median", *scores.RIVALS]].div(
        cells["spread"], axis=0
    )
    return scores.means_by(errors, cells["weight"], bins)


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
    cells = hidden_points(model, gap, horizon, refit)
    spread = np.array([np.std(own.Y[own.mask]) if own.mask.any() else 0 for own in model.dataset])
    cells = cells.assign(spread=np.where(spread > 0, spread, 1.0)[cells["channel"]])
    curve = _by_distance(cells[np.isfinite(cells["distance"])])
    unit, name = canvas.readable_unit(model, curve["distance"].median())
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
    own = values - values.mean()
    lags = range(1, min(_LAGS, len(own) // 2) + 1)
    return np.array([own[lag:] @ own[:-lag] for lag in lags]) / (own @ own + 1e-300)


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
        channel_index(model.dataset, own) for own in asked or range(len(names))[:_MOST_CHANNELS]
    ]
    size, number = (11, 0.9 + 1.7 * len(shown)), model.gpr.X[:, 0].cpu().numpy()
    fig, axes = canvas.figure(
        len(shown), 3, figsize, size, title, sharex="col", width_ratios=[3, 1.4, 1]
    )
    for j, (over_time, memory, quantiles) in zip(shown, axes, strict=True):
        over_time.set_title(names[j], loc="left", fontsize="medium", fontweight="bold")
        own = table[number == j].sort_values("time")
        if not len(z := own["residual"].to_numpy()):
            continue
        style = {"ms": 1.5 if len(z) > 1000 else 3.5, "rasterized": len(z) > 1000}
        over_time.plot(own["time"], z, ".", **style)
        over_time.axhspan(-2, 2, color="0.9", zorder=0)
        over_time.set_ylabel("Residual")
        memory.bar(np.arange(len(found := _autocorrelation(z))) + 1, found)
        memory.axhspan(*np.array([-2, 2]) / np.sqrt(len(z)), color="0.9", zorder=0)
        quantiles.plot(norm.ppf((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), ".", **style)
        quantiles.axline((0, 0), slope=1, color="0.4", lw=0.8)
    canvas.time_axis(model, axes[-1, 0])
    axes[0, 1].set_title("Autocorrelation", fontsize="medium")
    axes[0, 2].set_title("Quantiles", fontsize="medium")
    axes[-1, 1].set_xlabel("Lag, in points")
    axes[-1, 2].set_xlabel("A normal's")
    return fig, axes
