"""This module plots a decomposition."""

import numpy as np

from .._base.types import Inputs
from .._pipeline.context import ModelView, kernel_rows
from .._pipeline.predictive import by_channel
from .._prediction.decomposition import decomposition
from .._prediction.view import with_driver_values
from .._tables.dataset.points import read_inputs
from . import canvas
from .canvas import Drawn, Size


def plot_decomposition(
    model: ModelView, X: Inputs | None = None, title: str | None = None, figsize: Size = None
) -> Drawn:
    """Plot `decompose`, with a row for each part and a column for each channel.

    Parameters
    ----------
    X : array, Series, Index, DataFrame, list or dict, optional
        The points, as for `predict`.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    model, X = with_driver_values(model, X)
    table = decomposition(model, X).drop(columns=["time", "channel"])
    names = canvas.names(model)
    inputs = read_inputs(model.dataset, model._clock, X)
    times = by_channel(kernel_rows(model._clock, inputs)[:, 1], inputs)
    size = max(10.0, 4.5 * len(names)), 0.9 + 1.5 * table.shape[1]
    fig, axes = canvas.figure(table.shape[1], len(names), figsize, size, title, sharex=True)
    for row, (part, values) in zip(axes, table.items(), strict=True):
        for ax, x, y in zip(row, times, by_channel(values.to_numpy(), inputs), strict=True):
            order = np.argsort(x)
            order = order[~canvas.is_misdated(model, x[order])]
            ax.plot(model._clock.dates(x[order]), y[order], lw=0.8)
            ax.margins(x=0.005)
        row[0].set_ylabel(part)
    for top, bottom, name in zip(axes[0], axes[-1], names, strict=True):
        top.set_title(name, loc="left", fontsize="medium", fontweight="bold")
        canvas.time_axis(model, bottom)
    return fig, axes
