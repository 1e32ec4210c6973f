"""The class of the data sets that this package returns."""

import copy
from typing import Any

import matplotlib.pyplot as plt
import mogptk
import numpy as np
from matplotlib.figure import Figure

from .errors import require_memory
from .types import Array

# SciPy's periodogram holds about so many arrays with an entry for each reading and frequency.
_PERIODOGRAM_ARRAYS = 6


class DataSet(mogptk.DataSet):
    """MOGPTK's data set, with its two plots mended."""

    def plot(
        self,
        pred: str | None = None,
        title: str | None = None,
        figsize: tuple[float, float] | None = None,
        legend: bool = True,
        transformed: bool = False,
    ) -> tuple[Figure, Array]:
        """Plot each channel's points. MOGPTK's own method needs a Matplotlib before 3.9."""
        fig, axes = plt.subplots(
            len(self), figsize=figsize or (12, 4 * len(self)), squeeze=False, layout="constrained"
        )
        handles = {}
        for channel, ax in zip(self, axes[:, 0], strict=True):
            channel.plot(pred=pred, ax=ax, transformed=transformed)
            entries = ax.get_legend()
            handles.update({handle.get_label(): handle for handle in entries.legend_handles})
            entries.remove()
        if title is not None:
            fig.suptitle(title, fontsize=18)
        if legend:
            fig.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
        return _with_literal_names(fig, axes)

    def plot_spectrum(
        self,
        title: str | None = None,
        method: Any = "ls",
        per: Any = None,
        maxfreq: Any = None,
        figsize: tuple[float, float] | None = None,
        log: bool = False,
        transformed: bool = True,
        n: int = 1001,
    ) -> tuple[Figure, Array]:
        """Plot each channel's spectrum as MOGPTK does, but without its mean."""
        longest = max(len(channel.Y) for channel in self)
        require_memory(
            _PERIODOGRAM_ARRAYS * longest * n,
            f"MOGPTK's periodogram of {longest:,} points",
            "Lower n, or use a model's plot_spectrum().",
        )
        centred = mogptk.DataSet([_for_spectrum(channel, transformed) for channel in self])
        drawn = centred.plot_spectrum(title, method, per, maxfreq, figsize, log, False, n)
        return _with_literal_names(*drawn)


def _for_spectrum(channel: mogptk.Data, transformed: bool) -> mogptk.Data:
    """Return a copy without the mean, whose leakage would hide all else."""
    centred = copy.copy(channel)
    values = channel.get_data(transformed=transformed)[1]
    centred.Y = values - values.mean()
    if channel.X_dtypes[0] == np.dtype("M8[ns]"):  # MOGPTK has no name for this unit.
        centred.X, centred.X_dtypes = (channel.X - channel.X.min()) / 1e9, [np.dtype("M8[s]")]
    return centred


def _with_literal_names(fig: Figure, axes: Array) -> tuple[Figure, Array]:
    """Keep Matplotlib from reading the dollar signs in a table's names as maths."""
    for ax in axes.flat:
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set_parse_math(False)
    return fig, axes
