"""MOGPTK's two plots of a spectrum, which here is the mean over the data's time."""

import mogptk
import numpy as np
import torch
from matplotlib.axes import Axes
from scipy import signal

from .._base.errors import require_memory
from .._base.sampling import sampling_step
from .._base.types import Array
from .._inference.predictive import is_gaussian
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._spectra.grid import Grid, grid_for, is_in_hertz, second
from .._spectra.local import mean_cross_spectrum, noise_density
from . import canvas
from .canvas import Drawn, Size

_FREQUENCY_COUNT = 500
# Unless told otherwise, a linear axis ends a little beyond this share of the power, as in MOGPTK.
_SHOWN_POWER, _MARGIN = 0.99, 1.25
# A peak is marked if it rises by this share of the highest value.
_PEAK_PROMINENCE = 0.05
# A logarithmic axis ends at most so many decades below the highest value.
_MAX_DECADES = 8
# A periodogram holds so many products of a reading and a frequency at a time.
_CHUNK_ENTRIES = 2**20


def _unit(model: ModelView) -> tuple[float, str]:
    """Return the length on the common clock of the time that cycles are counted in, and a label."""
    name = model._clock.unit_name()
    if is_in_hertz(model) and name not in ("day", "hour", "minute"):
        return second(model), "Frequency (Hz)"
    return 1.0, f"Frequency (cycles per {name or 'unit of x'})"


def _default_grid(model: ModelView) -> Grid:
    canvas.time_range(model)  # This refuses several input dimensions.
    return grid_for(model, list(range(len(model.dataset))), None, None)


def _power(model: ModelView, frequencies: Array) -> Array:
    return np.asarray(np.einsum("fii->if", mean_cross_spectrum(model, frequencies)).real)


def _end_of_power(frequencies: Array, spectra: Array) -> float:
    """Return a frequency below which each of the spectra (count, frequencies) has its power."""
    so_far = spectra.cumsum(1)
    last = (so_far < _SHOWN_POWER * so_far[:, -1:]).sum(1).max()
    return float(min(_MARGIN * (frequencies[last] + frequencies[1]), frequencies[-1]))


def _lomb_scargle(times: Array, values: Array, frequencies: Array) -> Array:
    """Return the periodogram as a one-sided density, at even frequencies above zero.

    A long recording is averaged over segments, so that no line falls between two frequencies.
    """
    count = int(np.ptp(times) * (frequencies[1] - frequencies[0])) + 1
    total = np.zeros(len(frequencies))
    for rows in np.array_split(np.argsort(times), min(count, len(times))):
        chunks = np.array_split(frequencies, len(rows) * len(frequencies) // _CHUNK_ENTRIES + 1)
        power = [
            np.atleast_1d(signal.lombscargle(times[rows], values[rows], 2 * np.pi * chunk))
            for chunk in chunks
            if len(chunk)
        ]
        total += len(rows) * np.concatenate(power)
    return 2 * sampling_step(times) * total / len(times)


def _bnse(times: Array, values: Array, frequencies: Array) -> Array:
    """Return MOGPTK's Bayesian spectrum, scaled to the power that the periodogram has."""
    require_memory(20 * len(times) ** 2, f"BNSE on {len(times):,} points", "Use method='LS'.")
    step = sampling_step(times)
    with torch.enable_grad():
        at, power, _ = mogptk.BNSE(
            (times - times.min()) / step,
            values / values.std(),
            max_freq=frequencies[-1] * step,
            n=len(frequencies),
        )
    power = np.interp(frequencies, np.ravel(at) / step, np.ravel(power))
    return np.asarray(power / power.sum() * _lomb_scargle(times, values, frequencies).sum())


_ESTIMATORS = {"LS": ("Lomb–Scargle", _lomb_scargle), "BNSE": ("BNSE", _bnse)}


def _data_power(model: ModelView, method: str, frequencies: Array) -> Array:
    """Return the spectra (M, frequencies) of the training points, as the kernel sees them."""
    data, power = Observations.held_by(model.gpr), np.zeros((len(model.dataset), len(frequencies)))
    for j in range(len(model.dataset)):
        times, values = data.series(j)
        if len(times) and np.ptp(times) and np.ptp(values):
            power[j] = _ESTIMATORS[method][1](times, values - values.mean(), frequencies)
    return power


def _even_frequencies(highest: float) -> Array:
    """Return the middles of even cells. They avoid zero, where a periodogram is undefined."""
    return (np.arange(_FREQUENCY_COUNT) + 0.5) * highest / _FREQUENCY_COUNT


def _draw_spectrum(ax: Axes, frequencies: Array, data: Array, kernel: Array, log: bool) -> None:
    ax.plot(frequencies, data, c="0.6", lw=0.8)
    ax.plot(frequencies, kernel, c="C0", lw=1.5)
    peaks = signal.find_peaks(kernel, prominence=_PEAK_PROMINENCE * kernel.max())[0]
    ax.vlines(frequencies[peaks], 0.0, 0.06, "C3", lw=2, transform=ax.get_xaxis_transform())
    if log:
        ax.set(xscale="log", yscale="log")
        top = max(data.max(), kernel.max())
        ax.set_ylim(max(ax.get_ylim()[0], top / 10**_MAX_DECADES), 3 * top)
    else:
        ax.set_ylim(0.0, None)
    ax.set_xlim(frequencies[0] if log else 0.0, frequencies[-1] + frequencies[0])


def plot_spectrum(
    model: ModelView,
    method: str = "LS",
    maxfreq: float | None = None,
    log: bool = False,
    noise: bool = False,
    title: str | None = None,
) -> Drawn:
    """Plot each channel's spectral density, as a mean over time, beside that of its data.

    Both are one-sided densities of the values as the kernel sees them, on one scale.

    Parameters
    ----------
    method : {"LS", "BNSE"}, default "LS"
        The estimator for the training data: Lomb–Scargle, or MOGPTK's Bayesian one.
    maxfreq : float, optional
        The highest frequency, in cycles per unit of x as in MOGPTK. For dates that is the day, hour
        or minute that they count, and hertz if they are finer.
    log : bool, default False
        Make both axes logarithmic.
    noise : bool, default False
        Add the noise to the model's spectrum.
    title : str, optional
        The figure's title.

    Returns
    -------
    figure, axes
        Matplotlib's, with a row of axes for each channel.
    """
    if (estimator := str(method).upper()) not in _ESTIMATORS:
        raise ValueError(f"method must be one of {', '.join(_ESTIMATORS)}, not {method!r}")
    if maxfreq is not None and not 0 < maxfreq < np.inf:
        raise ValueError(f"maxfreq must be a frequency above zero, not {maxfreq!r}")
    if noise and not is_gaussian(model.gpr):
        raise ValueError("noise=True needs a Gaussian likelihood")
    grid, (length, label), names = _default_grid(model), _unit(model), canvas.names(model)
    highest = grid.frequencies[-1] if maxfreq is None else maxfreq / length
    if maxfreq is None and not log:
        frequencies = _even_frequencies(highest)
        spectra = np.vstack([_power(model, frequencies), _data_power(model, "LS", frequencies)])
        highest = _end_of_power(frequencies, spectra)
    frequencies = _even_frequencies(highest)
    kernel, data = _power(model, frequencies), _data_power(model, estimator, frequencies)

    M = len(names)
    fig, axes = canvas.figure(
        M, 1, None, (10, 0.9 + M * (2.4 if M < 5 else 1.5)), title, sharex=True
    )
    for j, ax in enumerate(axes[:, 0]):
        if noise:
            kernel[j] += noise_density(model, j, grid, grid.times).mean()
        # Beyond a channel's own Nyquist rate, its periodogram would only repeat itself.
        shown = np.where(frequencies < grid.samplings[j].nyquist, data[j], 0.0)
        _draw_spectrum(ax, frequencies * length, shown / length, kernel[j] / length, log)
        ax.set_title(names[j], loc="left", fontsize="medium", fontweight="bold")
    axes[-1, 0].set_xlabel(label)
    fig.supylabel("Power density", fontsize="medium")
    labels = [f"Data ({_ESTIMATORS[estimator][0]})", "Model", "Peak"]
    axes[0, 0].legend([*axes[0, 0].lines, *axes[0, 0].collections], labels, frameon=False)
    return fig, axes


def plot_cross_spectrum(
    model: ModelView, title: str | None = None, figsize: Size = (12, 12)
) -> Drawn:
    """Plot the one-sided cross-spectral density of each pair of channels, as a mean over time.

    The imaginary part is positive where the row's channel leads the column's by less than half a
    cycle. Frequencies and values are as for `plot_spectrum`.

    Parameters
    ----------
    title : str, optional
        The figure's title.
    figsize : pair of float, default (12, 12)
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's, with a row and a column for each channel. The lower triangle is drawn.
    """
    usual, (length, label) = _default_grid(model).frequencies, _unit(model)
    frequencies = _even_frequencies(_end_of_power(usual, _power(model, usual)))
    spectrum, names = mean_cross_spectrum(model, frequencies) / length, canvas.names(model)
    M = len(names)
    fig, axes = canvas.figure(M, M, figsize, (12, 12), title, sharex=True)
    for i, j in zip(*np.tril_indices(M), strict=True):
        axes[i, j].plot(frequencies * length, spectrum[:, i, j].real, c="k", lw=1.2, label="Real")
        if i != j:
            imaginary = spectrum[:, i, j].imag
            axes[i, j].plot(frequencies * length, imaginary, c="C1", lw=1.2, label="Imaginary")
            axes[j, i].set_axis_off()
    for left, bottom, name in zip(axes[:, 0], axes[-1], names, strict=True):
        left.set_ylabel(name)
        bottom.set_xlabel(name)
    fig.supxlabel(label)
    if M > 1:
        fig.legend(handles=axes[1, 0].lines, loc="upper right", frameon=False)
    return fig, axes
