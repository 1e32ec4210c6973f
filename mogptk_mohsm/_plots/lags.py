"""This module plots the posterior over each channel's lag, beside the aligned curves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._base.types import Span
from .._delays.estimates import Pairs, checked_probability, over_time
from .._delays.posterior import LagPosterior, Mode
from .._pipeline.context import ModelView
from .._pipeline.wording import readable_unit
from . import canvas
from .canvas import Drawn, Size

MIN_RELATIVE_DENSITY = 1e-4  # The axis covers the lags whose density is above this times the peak.


def _draw_posterior(
    model: ModelView, ax: Axes, posterior: LagPosterior, modes: list[Mode]
) -> tuple[float, str]:
    """Draw the density and the modes' intervals, and return the unit's length and its suffix."""
    shown = posterior.lags[posterior.density > MIN_RELATIVE_DENSITY * posterior.density.max()]
    unit, name = readable_unit(model._clock, np.abs(shown).max())
    lags, density = posterior.lags / unit, posterior.density * unit
    ax.plot(lags, density, color="C0" if modes else "0.6")
    for mode in modes:
        inside = (mode.lower <= posterior.lags) & (posterior.lags <= mode.upper)
        ax.fill_between(lags, density, where=inside, color="C0", alpha=0.3, lw=0)
    ends = np.clip(shown[[0, -1]] + np.ptp(shown) * np.array([-0.5, 0.5]), *posterior.lags[[0, -1]])
    dated = model._clock.common[0] is not None
    ax.set(xlim=ends / unit, ylim=(0, None), ylabel="Density")
    ax.set_xlabel(f"Delay ({name}s)" if dated else "Delay")
    return unit, f" {name}s" if dated else ""


def _draw_curve(pairs: Pairs, ax: Axes, j: int, lag: float, sign: float, color: str) -> None:
    """Draw channel j's standardised values, moved back by `lag` and multiplied by `sign`."""
    problem, model = pairs.problem, pairs.model
    rows = problem.channel == j
    time = model._clock.dates(model.gpr.X.cpu().numpy()[rows, 1] - lag)
    label = canvas.names(model)[j]
    if lag:
        label += ", shifted"
    if sign < 0:
        label += ", upside down"
    bars = np.sqrt(problem.known_variance[rows])
    style: dict[str, Any] = {
        "ms": 3 if rows.sum() < 1000 else 1,
        "elinewidth": 0.6,
        "alpha": 0.8,
        "color": color,
    }
    ax.errorbar(
        time, sign * problem.y[rows], bars if bars.any() else None, fmt=".", label=label, **style
    )


def plot_delays(
    model: ModelView,
    within: Span | None = None,
    ci: float = 0.95,
    title: str | None = None,
    figsize: Size = None,
    *,
    reference: str | int | None = None,
) -> Drawn:
    """Plot each channel's posterior over the lag, and its curve moved back onto the reference.

    Parameters
    ----------
    within : pair of numbers or durations, optional
        The lags that are possible, all equally likely. Left out, half the range either way, with
        long lags less likely.
    ci : float, default 0.95
        The share of the posterior that is shaded.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.
    reference : str or int, optional
        The channel that the others are measured against. Left out, the first.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    ci = checked_probability(ci)
    pairs = over_time(model, within, reference)
    rows = len(pairs.others)
    fig, axes = canvas.figure(rows, 2, figsize, (11, 0.4 + 2.7 * rows), title, width_ratios=(1, 2))
    for j, (left, right) in zip(pairs.others, axes, strict=True):
        posterior = pairs.posterior(j)
        modes = posterior.modes(ci) if posterior is not None and posterior.has_delay else []
        if posterior is not None:
            unit, name = _draw_posterior(model, left, posterior, modes)
        if modes:
            lag = modes[0].lag
            sign = float(np.sign(modes[0].correlation))
            verdict = f"{lag / unit:.3g}{name}"
            if modes[0].phase:
                verdict += f", phase {modes[0].phase:.2f}"
            if len(modes) > 1:
                verdict += ", or another mode"
        else:
            lag, sign = 0.0, 1.0
            verdict = "no relation found"
        left.set_title(f"{canvas.names(model)[j]}: {verdict}", loc="left", fontsize="medium")
        _draw_curve(pairs, right, pairs.reference, 0.0, 1.0, "k")
        _draw_curve(pairs, right, j, lag, sign, "C1")
        right.set_ylabel("Standardised")
        right.legend(frameon=False, fontsize="small")
        canvas.time_axis(model, right)
    return fig, axes
