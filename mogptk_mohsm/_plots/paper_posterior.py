"""This module draws the posterior of any MOGPTK model in the style of the paper's figures."""

import math

import matplotlib.dates
import mogptk
import numpy as np
from matplotlib.axes import Axes

from .._base.types import Array
from .._evaluation.scores import marginals_of
from .._inference.predictive import band_levels
from .._pipeline.context import ModelView
from .._pipeline.predictive import Marginals, Query
from .._prediction.closed_windows import warn_of_closed_windows
from .._tables.dataset.clock import Clock, channel_labels
from . import canvas
from .canvas import Drawn, Size

_CURVE_POINTS = 500
# More channels than this are drawn in two columns.
_MAX_ROWS_IN_ONE_COLUMN = 3
# Red is left out, since it marks the hidden ranges.
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")


def _draw_channel(
    ax: Axes, dataset: mogptk.DataSet, j: int, marginals: Marginals, colour: str
) -> None:
    """Draw channel j's posterior over its data."""
    channel, clock = dataset[j], Clock(dataset)

    def times(x: Array) -> Array:
        return clock.dates(clock.to_common(j, np.reshape(x, (-1, 1)))[:, 0])

    for ends in channel.removed_ranges[0]:
        shown = np.clip(ends, channel.X.min(), channel.X.max())
        ax.axvspan(*times(shown), color="C3", alpha=0.12, lw=0, label="Hidden range")
    curve, order = times(marginals.inputs), np.argsort(channel.X[:, 0])
    band = marginals.lower, marginals.upper
    ax.fill_between(curve, *band, color=colour, alpha=0.3, lw=0, label="95% band")
    ax.plot(curve, marginals.mean, color=colour, lw=1.4, label="Mean")
    ax.plot(times(channel.X[order]), channel.Y[order], "k--", lw=0.7, label="All data")
    ax.plot(times(channel.X[channel.mask]), channel.Y[channel.mask], "k.", ms=3, label="Training")
    ax.margins(x=0.005)
    if curve.dtype.kind == "M":
        locator = ax.xaxis.get_major_locator()
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))


def plot_posterior(model: mogptk.Model, title: str | None = None, figsize: Size = None) -> Drawn:
    """Plot each channel's posterior mean and 95% band over its data, as the paper's figures do.

    The band holds the GP's variance and the noise. That makes MOGPTK's models comparable with
    ours, since their own `plot_prediction` draws a band of the noise alone.

    Parameters
    ----------
    model : mogptk.Model
        Any of MOGPTK's or ours, with one input dimension.
    title : str, optional
        The figure's title. Left out, the model's name.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    dataset = model.dataset
    if set(dataset.get_input_dims()) != {1}:
        raise ValueError("only models with one input dimension can be plotted")
    inputs = [np.linspace(each.X.min(0), each.X.max(0), _CURVE_POINTS) for each in dataset]
    if isinstance(model, ModelView):
        warn_of_closed_windows(model, inputs)
    marginals = marginals_of(model, Query(inputs, band_levels(0.95, None)))
    columns = 1 if len(dataset) <= _MAX_ROWS_IN_ONE_COLUMN else 2
    rows = math.ceil(len(dataset) / columns)
    title = model.name if title is None else title
    fig, axes = canvas.figure(rows, columns, figsize, (12, 0.8 + 2.1 * rows), title)
    for j, name in enumerate(channel_labels(dataset)):
        _draw_channel(axes.flat[j], dataset, j, marginals[j], _COLOURS[j % len(_COLOURS)])
        axes.flat[j].set_title(canvas.literal(name), loc="left", fontweight="bold")
    for unused in axes.flat[len(dataset) :]:
        unused.set_visible(False)
    # The channel with the most hidden ranges has every kind of mark.
    fullest = int(np.argmax([len(each.removed_ranges[0]) for each in dataset]))
    handles, labels = axes.flat[fullest].get_legend_handles_labels()
    marks = dict(zip(labels, handles, strict=True))
    fig.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks), frameon=False)
    return fig, axes
