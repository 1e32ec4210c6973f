"""This module plots the covariance itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._base.types import Array, Inputs, Time, Values
from .._evaluation.metrics import correlation_matrix_distance
from .._pipeline.context import Context, ModelView, kernel_rows
from .._pipeline.wording import readable_unit
from .._prediction.summaries import prior_covariance
from .._tables.dataset.points import read_inputs
from . import canvas
from .canvas import Drawn, Size
from .series import as_correlation, covariance_over_time


def _label_channels(ax: Axes, model: ModelView, positions: ArrayLike) -> None:
    """Put the channels' names at these positions on both axes."""
    names = canvas.names(model)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 40 else {}
    ax.set_xticks(positions, names, **slanted)
    ax.set_yticks(positions, names)
    ax.tick_params(length=0)


def _colour_scale(matrices: list[Array], sizes: list[int]) -> Normalize:
    """Return one colour scale for all the matrices, on which every channel's block shows.

    It is logarithmic above a fraction of the weakest channel's variance.
    """
    limit = max(np.abs(matrix).max() for matrix in matrices) or 1.0
    variances = np.max([np.abs(matrix.diagonal()) for matrix in matrices], axis=0)
    channel_variances = np.split(variances, np.cumsum(sizes)[:-1])
    weakest = min((np.median(part) for part in channel_variances if len(part)), default=limit)
    linear_width = float(np.clip(0.2 * weakest, 1e-9 * limit, limit))
    return AsinhNorm(linear_width, vmin=-limit, vmax=limit)


def _draw_matrix(
    ax: Axes, model: ModelView, matrix: Array, sizes: list[int], scale: Normalize
) -> None:
    """Draw a covariance matrix whose channels have blocks of these sizes."""
    ax.imshow(matrix, cmap="RdBu_r", norm=scale)
    edges = np.cumsum([0, *sizes]) - 0.5
    for edge in edges[1:-1]:
        ax.axhline(edge, color="0.3", lw=0.6)
        ax.axvline(edge, color="0.3", lw=0.6)
    _label_channels(ax, model, (edges[:-1] + edges[1:]) / 2)


def _draw_colour_bar(fig: Figure, axes: Array, scale: Normalize) -> None:
    ticks = [float(f"{scale.inverse(place):.1g}") for place in (0.6, 0.75, 0.9)]
    bar = fig.colorbar(axes[0].images[0], ax=list(axes), shrink=0.75, format="%g")
    bar.set_ticks([0.0, *ticks, *np.negative(ticks)])
    bar.minorticks_off()


def _describe_range(model: ModelView, ax: Axes, inputs: list[Array]) -> None:
    """Label the x axis with the range of inputs that each block covers."""
    x = kernel_rows(model._clock, inputs)[:, 1]
    ends = model._clock.dates(np.array([x.min(), x.max()]))
    first, last = (
        np.datetime_as_string(e.astype("M8[s]"), "auto") if e.dtype.kind == "M" else f"{e:.4g}"
        for e in ends
    )
    ax.set_xlabel(f"Each block runs from {first} to {last}")


def _even_inputs(model: ModelView, n: int) -> list[Array]:
    """Return n even points over the data's range, on each channel's clock."""
    grid = np.linspace(*canvas.time_range(model), n)[:, None]
    return [model._clock.to_channel(j, grid) for j in range(len(model.dataset))]


def plot_covariance(
    model: ModelView,
    reference: Values | None = None,
    X: Inputs | None = None,
    title: str | None = None,
    figsize: Size = None,
) -> Drawn:
    """Plot the learned covariance, on a colour scale that is logarithmic away from zero.

    Parameters
    ----------
    reference : array, optional
        A covariance at the same points, to show beside it on the same scale.
    X : array, Series, Index, DataFrame, list or dict, optional
        As for `predict`. Left out, an even grid, or with a reference the data's own inputs.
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
    if X is None and reference is None:
        X = _even_inputs(model, max(800 // len(model.dataset), 20))
    elif X is None:
        X = [channel.X for channel in model.dataset]
    inputs = read_inputs(model.dataset, model._clock, X)
    sizes = [len(x) for x in inputs]
    if reference is not None and np.shape(reference) != (sum(sizes),) * 2:
        raise ValueError(
            f"reference has shape {np.shape(reference)}, and X has {sum(sizes)} points in all"
        )
    panels = {"Learned": prior_covariance(model, inputs)}
    if reference is not None:
        distance = correlation_matrix_distance(panels["Learned"], reference)
        panels[f"Reference (CMD {distance:.3f})"] = np.asarray(reference)
    fig, axes = canvas.figure(1, len(panels), figsize, (6.2 * len(panels), 5.3), title)
    scale = _colour_scale(list(panels.values()), sizes)
    for ax, (heading, matrix) in zip(axes[0], panels.items(), strict=True):
        _draw_matrix(ax, model, matrix, sizes, scale)
        _describe_range(model, ax, inputs)
        ax.set_title(heading)
    _draw_colour_bar(fig, axes[0], scale)
    return fig, axes[0]


def _one_point_per_channel(value: Any) -> Inputs:
    """Return a list of times as one point for each channel, and a single time as it is."""
    return [[time] for time in value] if np.ndim(value) else value


def plot_gram(
    model: ModelView,
    start: Time | Sequence[Time] | None = None,
    end: Time | Sequence[Time] | None = None,
    n: int = 31,
    title: str | None = None,
    figsize: Size = None,
) -> Drawn:
    """Plot the covariance on an even grid.

    Parameters
    ----------
    start : time or list by channel, optional
        The grid's first point. Left out, the data's.
    end : time or list by channel, optional
        Its last point.
    n : int, default 31
        The points for each channel.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """

    def grid_end(value: Time | Sequence[Time] | None, default_index: int) -> list[Array]:
        if value is None:
            return [x[default_index] for x in _even_inputs(model, 2)]
        return [
            x[0] for x in read_inputs(model.dataset, model._clock, _one_point_per_channel(value))
        ]

    ends = zip(grid_end(start, 0), grid_end(end, 1), strict=True)
    grids = [np.linspace(first, last, n) for first, last in ends]
    fig, axes = plot_covariance(model, None, grids, title, figsize)
    return fig, axes[0]


def plot_kernel(
    model: ModelView,
    dist: ArrayLike | None = None,
    n: int = 101,
    title: str | None = None,
    figsize: Size = None,
) -> Drawn:
    """Plot kᵢⱼ(x + τ/2, x − τ/2) against the lag τ: early, midway and late in the data.

    Parameters
    ----------
    dist : float, optional
        The longest lag.
    n : int, default 101
        The number of lags.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    first, last = canvas.time_range(model)
    names = canvas.names(model)
    M = len(names)
    max_lag = (last - first) / 8 if dist is None else float(np.max(dist))
    lag = np.linspace(-max_lag, max_lag, n)
    length, unit = readable_unit(model._clock, max_lag)
    channels = np.repeat(np.arange(M), n)
    positions = {"Early": 1 / 6, "Midway": 0.5, "Late": 5 / 6}
    side = min(2.0 + 1.6 * M, 12.0)
    fig, axes = canvas.figure(M, M, figsize, (side, 0.8 * side), title, sharex=True, sharey="row")
    for label, fraction in positions.items():
        x = first + fraction * (last - first)
        K = canvas.covariance(
            model, channels, np.tile(x + lag / 2, M), channels, np.tile(x - lag / 2, M)
        )
        for i, j in zip(*np.tril_indices(M), strict=True):
            axes[i, j].plot(
                lag / length,
                K[i * n : (i + 1) * n, j * n : (j + 1) * n].diagonal(),
                lw=1,
                label=label,
            )
    for i, j in zip(*np.triu_indices(M, 1), strict=True):
        axes[i, j].set_axis_off()
    for left, bottom, name in zip(axes[:, 0], axes[-1], names, strict=True):
        left.set_ylabel(name)
        bottom.set_xlabel(name)
    fig.supxlabel("Lag" if model._clock.common[0] is None else f"Lag ({unit}s)")
    fig.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right", frameon=False)
    return fig, axes


def _correlation_of_readings(model: ModelView) -> Array:
    """Return the correlation (M, M) of the accepted readings at shared times, or else NaN."""
    series = {}
    for j, channel in enumerate(Context.of(model).accepted_dataset()):
        times = model._clock.to_common(j, channel.X[channel.mask])[:, 0]
        series[j] = pd.Series(channel.Y[channel.mask]).groupby(times).mean()
    return np.asarray(pd.DataFrame(series).corr(min_periods=3))


def plot_correlation(model: ModelView, title: str | None = None, figsize: Size = None) -> Drawn:
    """Plot the correlation between channels at equal times, over the data's whole range.

    Below the diagonal is the kernel's prior correlation. Above it is that of the training points
    without outliers, which is blank for channels that share no times. Repeated trials show the
    kernel's alone.

    Parameters
    ----------
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    x = np.linspace(*canvas.time_range(model), 50)
    correlation = as_correlation(covariance_over_time(model, x).mean(0))
    side = 3.0 + 0.45 * len(correlation)
    fig, axes = canvas.figure(1, 1, figsize, (side + 1, side), title)
    ax = axes[0, 0]
    if len(correlation) > 1 and not model._stands_for_all_trials:
        above = np.triu_indices(len(correlation), 1)
        correlation[above] = _correlation_of_readings(model)[above]
        ax.set_xlabel("Above the diagonal: the data's\nBelow it: the kernel's")
    fig.colorbar(
        ax.imshow(correlation, cmap="RdBu_r", vmin=-1, vmax=1),
        ax=ax,
        shrink=0.75,
        label="Correlation",
    )
    for (i, j), value in np.ndenumerate(correlation):
        text = "" if np.isnan(value) else f"{value:.2f}"
        ax.text(j, i, text, ha="center", va="center", color="w" if abs(value) > 0.6 else "k")
    _label_channels(ax, model, range(len(correlation)))
    return fig, ax
