"""This module plots the posterior, the windows and the cross-correlation over time."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._base.types import Array, Inputs, Interval
from .._kernels.mixtures import bank_of, has_terms, mixtures_in
from .._pipeline.context import Context, ModelView
from .._prediction.components import learned_terms
from .._prediction.outliers import outlier_values
from .._prediction.summaries import marginals_at
from . import canvas
from .canvas import Drawn, Size

MAX_POINTS = 30_000  # By default, a channel's prediction is drawn at no more points than this.


def _dates(model: ModelView, j: int, X: Array) -> Array:
    """Return channel j's inputs as positions on the shared time axis."""
    return model._clock.dates(model._clock.to_common(j, np.reshape(X, (-1, 1)))[:, 0])


def _draw_points(
    model: ModelView, ax: Axes, j: int, data: tuple[Array, Array], **style: Any
) -> None:
    """Draw channel j's points (x, y), smaller if the channel has many."""
    if len(data[1]):
        many = len(model.dataset[j].Y) > 1000
        ax.plot(
            _dates(model, j, data[0]), data[1], ".", ms=1 if many else 3.5, rasterized=many, **style
        )


def _draw_legend(fig: Figure, axes: Iterable[Axes]) -> None:
    """Draw one legend below the figure, with each label of the axes once."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    fig.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(len(entries), 6),
        frameon=False,
    )


def _well_dated(model: ModelView, j: int, X: Array) -> Array:
    """Return channel j's inputs without the stray times, unless there are no others."""
    is_stray = canvas.is_misdated(model, model._clock.to_common(j, X)[:, 0])
    return X if is_stray.all() else X[~is_stray]


def _dense_inputs(model: ModelView) -> list[Array]:
    """Return a fine grid for each channel, over its prediction range or else over all the data."""
    data_range = np.array(canvas.time_range(model))[:, None]
    # Under uneven sampling a wave may have more cycles than there are points.
    cycles = 0
    if has_terms(model.gpr.kernel):
        cycles = int(np.abs(learned_terms(model).frequency).max() * np.ptp(data_range) / 6)
    inputs = []
    for j, channel in enumerate(model.dataset):
        ends = model._clock.to_channel(j, data_range) if channel.X_pred is None else channel.X_pred
        ends = _well_dated(model, j, ends)
        count = min(max(600, 3 * len(channel.X), len(ends), 12 * cycles), MAX_POINTS)
        inputs.append(np.linspace(ends.min(), ends.max(), count))
    return inputs


def plot_prediction(
    model: ModelView,
    X: Inputs | None = None,
    title: str | None = None,
    figsize: Size = None,
    legend: bool = True,
    errorbars: bool = True,
    ci: Interval | None = None,
    sigma: float | None = 2,
    n: int = 10000,
    transformed: bool = False,
    *,
    latent: bool = False,
) -> Drawn:
    """Plot the posterior over the data, with hidden ranges shaded and outliers ringed.

    Parameters
    ----------
    X : array, Series, Index, DataFrame, list or dict, optional
        The points, as for `predict`.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.
    legend : bool, default True
        Show a legend.
    errorbars : bool, default True
        Draw the data's error bars.
    ci : float or pair of float, optional
        The band's share, such as 0.95, or its two quantiles. It overrides `sigma`.
    sigma : float, default 2
        The band's reach either way, in standard deviations.
    n : int, default 10000
        The number of draws behind the band, under a non-Gaussian likelihood.
    transformed : bool, default False
        Give the values as the kernel sees them, and not in the data's units.
    latent : bool, default False
        Leave the noise out.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    canvas.time_range(model)
    marginals = marginals_at(
        model,
        _dense_inputs(model) if X is None else X,
        ci,
        sigma,
        n=n,
        transformed=transformed,
        latent=latent,
    )
    rows, values = outlier_values(model)
    fig, axes = canvas.channel_rows(model, figsize, title)
    if ci is None:
        band = f"±{2 if sigma is None else sigma:g} sd"
    else:
        probability = ci if np.ndim(ci) == 0 else np.ptp(ci)
        band = f"{probability:.0%} band"
    for j, (ax, channel) in enumerate(zip(axes[:, 0], model.dataset, strict=True)):
        for start, stop in channel.removed_ranges[0]:
            ax.axvspan(
                *_dates(model, j, np.array([start, stop])),
                color="C3",
                alpha=0.12,
                lw=0,
                label="Hidden range",
            )
        forward = Context.of(model).transformer(j).forward
        order = np.argsort(marginals[j].inputs[:, 0])
        time = _dates(model, j, marginals[j].inputs[order])
        mean, _, lower, upper, _ = marginals[j].summary[:, order]
        ax.fill_between(time, lower, upper, color="C0", alpha=0.25, lw=0, label=band)
        ax.plot(time, mean, color="C0", lw=1.2, label="Mean")
        if channel.F is not None and len(time):
            truth = channel.F(time if time.dtype.kind == "M" else marginals[j].inputs[order, 0])
            truth = forward(truth, marginals[j].inputs[order]) if transformed else truth
            ax.plot(time, truth, "--", color="C2", lw=1, label="True function")
        if errorbars and channel.Y_err is not None:
            ends = [channel.Y + side * channel.Y_err for side in (-1, 1)]
            ends = [forward(end, channel.X) for end in ends] if transformed else ends
            colors = np.where(channel.mask, "0.7", "#eb9394").tolist()
            ax.vlines(_dates(model, j, channel.X), *ends, colors=colors, lw=0.8)
        x = channel.X
        y = forward(channel.Y, channel.X) if transformed else channel.Y
        _draw_points(model, ax, j, (x[~channel.mask], y[~channel.mask]), color="C3", label="Hidden")
        _draw_points(model, ax, j, (x[channel.mask], y[channel.mask]), color="k", label="Training")
        in_channel = rows[:, 0] == j
        if in_channel.any():
            outlier_x = model._clock.to_channel(j, rows[in_channel, 1:])
            outlier_y = values[in_channel, 0]
            if transformed:
                outlier_y = forward(outlier_y, outlier_x)
            style: dict[str, Any] = {"color": "C1", "ms": 7, "mfc": "none", "label": "Outliers"}
            ax.plot(_dates(model, j, outlier_x), outlier_y, "o", **style)
        if channel.Y_label not in ("Y", channel.name):
            ax.set_ylabel(canvas.literal(channel.Y_label))
        ax.margins(x=0.005)
    if canvas.is_misdated(model, rows[:, 1]).any():
        shown = [
            _dates(model, j, _well_dated(model, j, np.vstack([channel.X, marginals[j].inputs])))
            for j, channel in enumerate(model.dataset)
        ]
        axes[0, 0].set_xlim(np.concatenate(shown).min(), np.concatenate(shown).max())
    if legend:
        _draw_legend(fig, axes[:, 0])
    return fig, axes


def plot_windows(model: ModelView, title: str | None = None, figsize: Size = None) -> Drawn:
    """Plot two prior standard deviations of each window over each channel's transformed data.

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
    terms = learned_terms(model)
    x = canvas.times_to_draw(model, 1200)
    mixtures = mixtures_in(model.gpr.kernel)
    window = np.concatenate([m.window_index for m in mixtures])
    window[terms.bursts] = -1
    bank = bank_of(model.gpr.kernel)
    if bank is not None:
        terms = bank.kept_of(terms)
        window = np.zeros(len(terms.envelope), int)
    fig, axes = canvas.channel_rows(model, figsize, title)
    for j, (ax, channel) in enumerate(zip(axes[:, 0], model.dataset, strict=True)):
        variance = (terms.amplitude[:, j, None] * terms.windows(np.full(len(x), j), x)) ** 2
        train_x, y = channel.get_train_data()
        data = train_x, Context.of(model).transformer(j).forward(y, train_x)
        level = data[1].mean() if len(data[1]) else 0.0
        for p in np.unique(window[terms.amplitude[:, j] != 0]):
            half_width = 2.0 * np.sqrt(variance[window == p].sum(0))
            color, label = (f"C{p}", f"Window {p}") if p >= 0 else ("crimson", "Events")
            label = label if bank is None else "Lasting components"
            style = {"facecolor": (color, 0.2), "edgecolor": color, "label": label}
            ax.fill_between(model._clock.dates(x), level - half_width, level + half_width, **style)
        if bank is not None:
            half_width = 2.0 * np.sqrt(bank.numeric.diagonal(np.full(len(x), j), x))
            style = {
                "facecolor": ("C1", 0.2),
                "edgecolor": "C1",
                "label": f"Sum of {bank.numeric.count} windows",
            }
            ax.fill_between(model._clock.dates(x), level - half_width, level + half_width, **style)
        _draw_points(model, ax, j, data, color="k", label="Training")
        ax.margins(x=0.0)
    _draw_legend(fig, axes[:, 0])
    return fig, axes


def covariance_over_time(model: ModelView, x: Array) -> Array:
    """Return the prior covariance between channels at equal times, as (time, M, M)."""
    channels = np.arange(len(model.dataset))
    return np.array([canvas.covariance(model, channels, at, channels, at) for at in x])


def as_correlation(covariance: Array) -> Array:
    """Return covariance matrices scaled to a unit diagonal. A zero variance gives NaN."""
    scale = np.sqrt(np.einsum("...ii->...i", covariance))
    with np.errstate(invalid="ignore", divide="ignore"):
        return covariance / scale[..., None] / scale[..., None, :]


def plot_correlation_over_time(
    model: ModelView, title: str | None = None, figsize: Size = None
) -> Drawn:
    """Plot the prior correlation of each pair of channels at equal times, without noise.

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
    x = canvas.times_to_draw(model, 150)
    names = canvas.names(model)
    if len(names) < 2:
        raise ValueError("correlation between channels needs at least two channels")
    pairs = list(itertools.combinations(range(len(names)), 2))
    labels = [f"{names[i]} – {names[j]}" for i, j in pairs]
    correlation = as_correlation(covariance_over_time(model, x))
    curves = np.array([correlation[:, i, j] for i, j in pairs])
    time = model._clock.dates(x)
    fig, axes = canvas.figure(1, 1, figsize, (10, max(3.5, 1 + 0.22 * len(pairs))), title)
    ax = axes[0, 0]
    if len(pairs) <= 6:
        ax.axhline(0.0, color="0.8", lw=0.8)
        lines = ax.plot(time, curves.T)
        ax.set(ylim=(-1.05, 1.05), ylabel="Correlation", xmargin=0.0)
        fig.legend(lines, labels, loc="outside right upper", frameon=False)
    else:  # More lines could not be told apart.
        mesh = ax.pcolormesh(
            time, np.arange(len(pairs)), curves, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True
        )
        ax.set_yticks(range(len(pairs)), labels, fontsize="small")
        ax.invert_yaxis()
        fig.colorbar(mesh, ax=ax, label="Correlation")
    canvas.time_axis(model, ax)
    return fig, ax
