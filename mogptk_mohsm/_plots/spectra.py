"""This module plots a model's spectra."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from scipy import fft

from .._base.sampling import spacing
from .._base.terms import Terms
from .._base.types import Array
from .._kernels.mixtures import bank_of
from .._kernels.spectra import as_harmonics, spectral_density, wigner_spectrum
from .._pipeline.context import ModelView
from .._pipeline.wording import readable_unit
from .._prediction.components import active_terms
from .._spectra.grid import frequency_label, second
from . import canvas
from .canvas import Drawn, Size

N_FREQUENCIES = 240  # A spectrum is evaluated at this many frequencies.
COLOUR_DECADES = 4  # The colour scale covers this many decades below the peak.


def _frequencies(model: ModelView, maxfreq: float | None) -> tuple[Terms[Array], Array, Array, str]:
    """Return the terms to plot, the angular frequencies, the same in cycles, and the axis label."""
    canvas.time_range(model)  # This refuses several input dimensions.
    terms = active_terms(model)
    bank = bank_of(model.gpr.kernel)
    if maxfreq is None and bank is not None:
        highest = math.pi / bank.numeric.placement.step
    elif maxfreq is None:
        X = model.gpr.X.cpu().numpy()
        nyquist = math.pi / spacing(X[:, 0], X[:, 1:])[0]
        size = np.abs(terms.amplitude)
        band_edge = np.abs(terms.frequency) + 4 * np.sqrt(terms.variance + terms.sharpness**2 / 4)
        band_edge += (terms.season[:, 0] * (1.0 + 4.0 * np.sqrt(terms.season[:, 1])))[:, None, None]
        highest = min(1.15 * band_edge[size >= 0.03 * size.max(0)].max(), nyquist)
    else:
        highest = math.tau * maxfreq
    omega = np.linspace(0.0, highest, N_FREQUENCIES)
    terms = as_harmonics(terms, highest)
    length, unit = readable_unit(model._clock, 16 * math.tau / highest)
    label = f"Cycles per {unit}"
    if unit not in ("day", "hour", "minute"):
        length, label = second(model), frequency_label(model)
    # A spectral line narrower than a pixel would show only by chance, so it is widened to one.
    terms = terms._replace(variance=np.maximum(terms.variance, (0.5 * omega[1]) ** 2))
    return terms, omega, omega / math.tau * length, label


def _bank_power(model: ModelView, x: Array, omega: Array) -> Array:
    """Return the power (M, frequencies, times) in the model's window bank, or zeros without one."""
    bank = bank_of(model.gpr.kernel)
    return np.zeros((len(model.dataset), 1, 1)) if bank is None else bank.numeric.power(x, omega)


def _bank_density(power: Array, x: Array, omega: Array) -> Array:
    """Return |S(ω, ω′)| for a power over (frequencies, times), as the mean over each pixel."""
    if power.size == 1:
        return power
    # The difference ω − ω′ is the frequency at which the power at their mean varies over time.
    variation = np.abs(fft.fft(power, axis=1)) / len(x)
    pixel = np.round(math.tau * np.abs(fft.fftfreq(len(x), x[1] - x[0])) / omega[1]).astype(int)
    pooled = np.array([np.bincount(pixel, row, len(omega)) for row in variation], float)
    pooled[:, 1:] /= 2  # Those pixels have a twin across the diagonal.
    rows, columns = np.indices((len(omega), len(omega)))
    return np.asarray(pooled[(rows + columns) // 2, np.abs(rows - columns)] / math.tau / omega[1])


def _draw_power(ax: Axes, x: Array, y: Array, power: Array) -> QuadMesh:
    """Draw the power relative to its peak on a logarithmic scale, and return the mesh."""
    relative = np.maximum(power / (power.max() or 1.0), 10.0**-COLOUR_DECADES)
    return ax.pcolormesh(
        x, y, relative, norm=LogNorm(10.0**-COLOUR_DECADES, 1.0), cmap="magma", rasterized=True
    )


def plot_spectrogram(
    model: ModelView, maxfreq: float | None = None, title: str | None = None, figsize: Size = None
) -> Drawn:
    """Plot the kernel's power in each channel over time and frequency: its Wigner-Ville spectrum.

    That leaves the noise out. `spectrogram` gives the observed signal's power, as numbers.

    Parameters
    ----------
    maxfreq : float, optional
        The highest frequency shown, in the unit of `components`.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    terms, omega, shown, label = _frequencies(model, maxfreq)
    x = canvas.times_to_draw(model, 300)
    fig, axes = canvas.channel_rows(model, figsize, title)
    for j, (ax, of_bank) in enumerate(zip(axes[:, 0], _bank_power(model, x, omega), strict=True)):
        power = wigner_spectrum(terms, j, x, omega) + of_bank
        mesh = _draw_power(ax, model._clock.dates(x), shown, power)
    fig.supylabel(label, fontsize="medium")
    fig.colorbar(mesh, ax=axes, label="Power, relative to the channel's peak", aspect=40)
    return fig, axes


def plot_spectral_density(
    model: ModelView, maxfreq: float | None = None, title: str | None = None, figsize: Size = None
) -> Drawn:
    """Plot |S(ω, ω′)| for each channel. Mass off the diagonal makes a channel non-stationary.

    A stationary component lies on the diagonal alone, and is drawn a pixel wide.

    Parameters
    ----------
    maxfreq : float, optional
        The highest frequency shown, in the unit of `components`.
    title : str, optional
        The figure's title.
    figsize : pair of float, optional
        In inches.

    Returns
    -------
    figure, axes
        Matplotlib's.
    """
    terms, omega, shown, label = _frequencies(model, maxfreq)
    terms = terms._replace(sharpness=np.maximum(np.abs(terms.sharpness), 0.5 * omega[1]))
    names = canvas.names(model)
    columns = min(len(names), 4)
    rows = math.ceil(len(names) / columns)
    fig, axes = canvas.figure(
        rows,
        columns,
        figsize,
        (1.6 + 2.6 * columns, 0.8 + 2.7 * rows),
        title,
        sharex=True,
        sharey=True,
    )
    x = canvas.times_to_draw(model, 300)
    for j, (name, of_bank) in enumerate(zip(names, _bank_power(model, x, omega), strict=True)):
        density = np.abs(spectral_density(terms, j, omega)) + _bank_density(of_bank, x, omega)
        mesh = _draw_power(axes.flat[j], shown, shown, density)
        axes.flat[j].set(title=name, aspect="equal")
    for ax in axes.flat[len(names) :]:
        ax.set_axis_off()
    fig.supxlabel(f"ω′: {label}", fontsize="medium")
    fig.supylabel(f"ω: {label}", fontsize="medium")
    fig.colorbar(mesh, ax=axes, label="|S|, relative to its peak", shrink=0.9)
    return fig, axes
