"""The plot of two channels' coherence and phase."""

import numpy as np

from .._pipeline.context import ModelView
from .._spectra import tables
from .._spectra.grid import frequency_label, grid_for, read_frequencies
from .._tables.dataset.inputs import channel_index
from . import canvas
from .canvas import Drawn, Size

_FREQUENCY_COUNT = 257


def plot_coherence(
    model: ModelView,
    a: str | int = 0,
    b: str | int = 1,
    maxfreq: float | None = None,
    ci: float = 0.95,
    title: str | None = None,
    figsize: Size = None,
) -> Drawn:
    """Plot two channels' coherence over time and frequency, and their phase where it counts.

    A white line encloses the significant coherence, and the phase is drawn there alone.

    Parameters
    ----------
    a, b : str or int, optional
        The channels' names or numbers. Left out, the first two.
    maxfreq : float, optional
        The highest frequency shown, in the unit of `coherence`.
    ci : float, default 0.95
        The level of the test, at each time and frequency on its own.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    canvas.time_range(model)  # This refuses several input dimensions.
    if maxfreq is not None and not maxfreq > 0:
        raise ValueError(f"maxfreq must be above zero, not {maxfreq!r}")
    frequencies = None if maxfreq is None else np.linspace(0.0, maxfreq, _FREQUENCY_COUNT)
    channels = [channel_index(model.dataset, key) for key in (a, b)]
    even_times = grid_for(model, channels, None, read_frequencies(model, frequencies)).times
    times = model._clock.dates(np.union1d(even_times, canvas.times_to_draw(model, 2)))
    table = tables.coherence(model, a, b, times, frequencies, ci)
    frequency, coherence, lower, phase = (
        table[name].to_numpy().reshape(len(times), -1).T
        for name in ("frequency", "coherence", "lower", "phase")
    )
    first, second = (canvas.names(model)[j] for j in channels)
    fig, axes = canvas.figure(2, 1, figsize, (10, 6), title, sharex=True, sharey=True)
    (above,), (below,) = axes
    mesh = above.pcolormesh(times, frequency[:, 0], coherence, vmin=0, vmax=1, rasterized=True)
    fig.colorbar(mesh, ax=above, label="Squared coherence")
    is_significant = lower > 0
    if is_significant.any() and not is_significant.all():
        above.contour(times, frequency[:, 0], is_significant, [0.5], colors="w", linewidths=0.6)
    share = f"{is_significant.mean():.0%} of the plot"
    above.set_title(f"{first} and {second}: p < {1 - ci:.3g} in {share}", loc="left")
    shown = np.ma.masked_array(phase, ~is_significant)
    mesh = below.pcolormesh(
        times, frequency[:, 0], shown, vmin=-np.pi, vmax=np.pi, cmap="hsv", rasterized=True
    )
    bar = fig.colorbar(mesh, ax=below, label="Phase")
    quarter_turns = [np.pi / 2 * count for count in range(-2, 3)]
    bar.set_ticks(quarter_turns, labels=["−π", "−π/2", "0", "π/2", "π"])
    below.set_title(f"The phase where it is significant: negative if {second} lags", loc="left")
    below.set_ylim(frequency[0, 0], frequency[-1, 0])
    canvas.time_axis(model, below)
    fig.supylabel(frequency_label(model), fontsize="medium")
    return fig, axes
