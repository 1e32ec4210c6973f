"""This module holds what the plots share: labels, axes and grids."""

from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from .._base.types import Array
from .._kernels.mixtures import has_terms
from .._pipeline.context import ModelView
from .._prediction.components import learned_terms
from .._prediction.events import each_event, extent_of, taking_part
from .._spectra.grid import data_range
from .._stages import StrayTimes
from .._tables.dataset.clock import channel_labels

Drawn = tuple[Figure, Any]
Size = tuple[float, float] | None


def literal(text: object) -> str:
    """Return text from the user's data, escaped so that Matplotlib does not read it as maths."""
    return str(text).replace("$", r"\$")


def names(model: ModelView) -> list[str]:
    """Return the channels' names, escaped for Matplotlib."""
    return [literal(name) for name in channel_labels(model.dataset)]


def time_range(model: ModelView) -> tuple[float, float]:
    """Return the range of all the data on the common clock, or raise unless there is one input."""
    if len(model._clock.common) != 1:
        raise ValueError("only models with one input dimension can be plotted")
    first, last = data_range(model)
    return (first, last) if first < last else (first - 0.5, last + 0.5)


def is_misdated(model: ModelView, times: Array) -> Array:
    """Return a mask of the stray times, which would squeeze all others into a plot's corner."""
    strays = model._pipeline.get(StrayTimes)
    return np.isin(times, [] if strays is None else strays.times)


def covariance(
    model: ModelView, i: ArrayLike, x: ArrayLike, j: ArrayLike, other: ArrayLike
) -> Array:
    """Return K between channels i at x and channels j at `other`, on the common clock."""
    rows = (
        np.column_stack(np.broadcast_arrays(*map(np.atleast_1d, pair)))
        for pair in ((i, x), (j, other))
    )
    with torch.no_grad():
        return model.gpr.kernel(*rows).cpu().numpy()


def figure(
    rows: int,
    columns: int,
    size: Size,
    default: tuple[float, float],
    title: str | None,
    **options: Any,
) -> Drawn:
    """Return a figure and its two-dimensional array of axes, of `size` or else `default` inches."""
    fig, axes = plt.subplots(
        rows, columns, figsize=size or default, squeeze=False, layout="constrained", **options
    )
    if title is not None:
        fig.suptitle(title)
    return fig, axes


def channel_rows(model: ModelView, size: Size, title: str | None) -> Drawn:
    """Return a figure with a row of axes for each channel, over one time axis."""
    M = len(model.dataset)
    fig, axes = figure(M, 1, size, (10, 0.9 + M * (2.0 if M < 5 else 1.35)), title, sharex=True)
    for ax, name in zip(axes[:, 0], names(model), strict=True):
        ax.set_title(name, loc="left", fontsize="medium", fontweight="bold")
    time_axis(model, axes[-1, 0])
    return fig, axes


def time_axis(model: ModelView, ax: Axes) -> None:
    """Label the x axis, and format it as dates if the data have dates."""
    ax.set_xlabel(literal(model.dataset[0].X_labels[0]))
    if model._clock.common[0] is not None:
        locator: Any = matplotlib.dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))


def times_to_draw(model: ModelView, count: int) -> Array:
    """Return `count` even times over the data, and closer ones so that no event is missed."""
    first, last = time_range(model)
    events = each_event(learned_terms(model)) if has_terms(model.gpr.kernel) else []
    ends = [extent_of(event, j) for event in events for j in taking_part(event)[[0, -1]]]
    close = [np.linspace(1.5 * a - 0.5 * b, 1.5 * b - 0.5 * a, 40) for a, b in ends]
    return np.unique(np.hstack([np.linspace(first, last, count), *close]).clip(first, last))
