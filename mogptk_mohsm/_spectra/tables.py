"""The spectrogram and the coherence, as the frames that users get."""

from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._base.errors import warn
from .._base.types import Array, Times
from .._pipeline.context import Context, ModelView
from .._pipeline.wording import counted
from .._prediction.view import has_learned
from .._tables.dataset.clock import channel_labels
from .._tables.dataset.inputs import channel_index
from .grid import Grid, data_range, grid_for, read_frequencies, second
from .observed import observed_estimates

# Rounding may put a frequency this share above the Nyquist frequency that was meant.
_NYQUIST_TOLERANCE = 1e-3
# Times may lie this share of the data's range beyond it without a warning.
_TIME_MARGIN = 0.02


def spectrogram(
    model: ModelView,
    times: Times | None = None,
    frequencies: ArrayLike | None = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Return each channel's power over time and frequency, with an interval.

    Power is the one-sided spectral density of the observed signal about its mean, noise included.
    It is in the data's units squared per unit of frequency, as from `scipy.signal.welch`.

    Parameters
    ----------
    times : array of numbers or dates, optional
        Left out, even times over the data.
    frequencies : array of float, optional
        In cycles per unit of x, which is hertz for dates and for seconds. Left out, even ones from
        zero to half the sampling rate.
    ci : float, default 0.95
        The share that an interval holds, at each time and frequency on its own.

    Returns
    -------
    DataFrame
        time, frequency, channel, power, lower and upper. A channel that is sampled more slowly
        than the others has NaN above half its own rate.

    Examples
    --------
    >>> daily = model.spectrogram("2024-05-02", frequencies=1 / 86400)
    >>> list(daily), len(daily)
    (['time', 'frequency', 'channel', 'power', 'lower', 'upper'], 2)
    """
    z_score, channels = _z_score(ci), list(range(len(model.dataset)))
    grid = _checked_grid(model, channels, times, frequencies)
    _require_below(model, grid, max(sampling.nyquist for sampling in grid.samplings))
    by_channel = observed_estimates(model, [[j] for j in channels], grid)
    tables = []
    for label, sampling, estimate in zip(
        channel_labels(model.dataset), grid.samplings, by_channel, strict=True
    ):
        power = estimate.spectrum[..., 0, 0].real / second(model)
        power[:, grid.frequencies > sampling.nyquist * (1 + _NYQUIST_TOLERANCE)] = np.nan
        factor = np.exp(z_score * np.sqrt(estimate.log_power_variance[..., 0]))
        columns = {"power": power, "lower": power / factor, "upper": power * factor}
        table = _frame(model, grid, frequencies, columns)
        table.insert(2, "channel", label)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def coherence(
    model: ModelView,
    a: str | int,
    b: str | int,
    times: Times | None = None,
    frequencies: ArrayLike | None = None,
    ci: float = 0.95,
) -> pd.DataFrame:
    """Return the coherence and phase of two channels over time and frequency, with intervals.

    Parameters
    ----------
    a, b : str or int
        The channels' names or numbers.
    times : array of numbers or dates, optional
        As for `spectrogram`.
    frequencies : array of float, optional
        As for `spectrogram`.
    ci : float, default 0.95
        The share that an interval holds, at each time and frequency on its own.

    Returns
    -------
    DataFrame
        time, frequency, coherence (magnitude squared), lower, upper, phase, phase_lower and
        phase_upper. The coherence is significant where lower is above zero. The phase is in
        radians, and negative if b lags a, as from `scipy.signal.csd(a, b)`. Its interval may reach
        beyond ±π, and is a whole turn where the coherence is not significant.

    Examples
    --------
    >>> daily = model.coherence("upstream", "downstream", "2024-05-02", 1 / 86400)
    >>> bool(daily["lower"].item() > 0), bool(daily["phase"].item() < 0)
    (True, True)
    """
    z_score, channels = _z_score(ci), [channel_index(model.dataset, key) for key in (a, b)]
    if channels[0] == channels[1]:
        raise ValueError(f"a and b must be two different channels, and both are {a!r}")
    grid = _checked_grid(model, channels, times, frequencies)
    nyquist = min(grid.samplings[j].nyquist for j in channels)
    if frequencies is None and nyquist < grid.frequencies[-1]:
        # The default grid ends where the more slowly sampled channel does.
        grid = grid_for(model, channels, times, np.linspace(0.0, nyquist, len(grid.frequencies)))
    _require_below(model, grid, nyquist)
    ((spectrum, _, variance),) = observed_estimates(model, [channels], grid)
    scale = np.sqrt(spectrum[..., 0, 0].real) * np.sqrt(spectrum[..., 1, 1].real)
    coherency = spectrum[..., 1, 0] / np.maximum(scale, np.finfo(float).tiny)
    return _frame(model, grid, frequencies, _coherence_columns(coherency, variance, z_score, ci))


def _coherence_columns(
    coherency: Array, variance: Array, z_score: float, ci: float
) -> dict[str, Array]:
    """Return the columns for a complex coherency that rests on 1 / `variance` independent values.

    Fisher's transform of its magnitude then errs by a complex Gaussian of that variance.
    """
    magnitude = np.abs(coherency).clip(0.0, 1 - 1e-12)
    fisher, sd, phase = np.arctanh(magnitude), np.sqrt(variance / 2), np.angle(coherency)
    # Without any relation, the magnitude has Rayleigh's distribution, and stays below this.
    chance = sd * np.sqrt(-2 * np.log1p(-ci))
    is_significant = fisher > chance
    # The lower end starts from zero at that threshold, and tends to the Gaussian's far above it.
    lower = fisher - z_score * sd - (chance - z_score * sd) * chance / np.maximum(fisher, chance)
    unbiased = np.sqrt(np.maximum(fisher**2 - variance, 0.0))
    turn = np.arcsin(np.minimum(z_score * sd / np.maximum(np.sinh(fisher), 1e-300), 1.0))
    turn = np.where(is_significant, turn, np.pi)
    return {
        "coherence": np.tanh(unbiased) ** 2,
        "lower": np.tanh(np.where(is_significant, np.minimum(lower, unbiased), 0.0)) ** 2,
        "upper": np.tanh(fisher + z_score * sd) ** 2,
        "phase": phase,
        "phase_lower": phase - turn,
        "phase_upper": phase + turn,
    }


def _z_score(ci: float) -> float:
    """Return how many standard deviations an interval reaches either way."""
    if not (isinstance(ci, Real) and 0 < ci < 1):
        raise ValueError(f"ci must lie between 0 and 1, such as 0.95, and not {ci!r}")
    return float(ndtri(0.5 + ci / 2))


def _checked_grid(
    model: ModelView, channels: list[int], times: Times | None, frequencies: ArrayLike | None
) -> Grid:
    grid = grid_for(model, channels, times, read_frequencies(model, frequencies))
    if not has_learned(model):
        warn("the model has not been fitted, so its spectra mean little: call fit() first")
    if model._trial_count > 1 and not model._stands_for_all_trials:
        warn(
            "these are the spectra of the kernel that all trials share, and not this trial's own. "
            "For those, fit a model to this recording alone"
        )
    if (count := np.isin(_rejected_channels(model), channels).sum()) > 0:
        warn(
            f"the spectra leave out {counted(count, 'reading')} that fit() set aside. If those are "
            "a true transient, use fit(robust=False)"
        )
    first, last = data_range(model)
    if (np.abs(grid.times - (first + last) / 2) > (0.5 + _TIME_MARGIN) * (last - first)).any():
        start, end = model._clock.dates(np.array([first, last]))
        warn(
            f"some times lie outside the data, which run from {start} to {end}. The spectra there "
            "are the kernel's extrapolation"
        )
    return grid


def _rejected_channels(model: ModelView) -> Array:
    return Context.of(model).observations.channel[model._pipeline.rejected]


def _require_below(model: ModelView, grid: Grid, nyquist: float) -> None:
    if grid.frequencies.max() > nyquist * (1 + _NYQUIST_TOLERANCE):
        unit = "Hz" if model._clock.common[0] else "cycles per unit of x"
        raise ValueError(
            f"frequencies must not exceed half the sampling rate, which is "
            f"{nyquist * second(model):.6g} {unit}: higher ones cannot be told from lower ones"
        )


def _frame(
    model: ModelView, grid: Grid, given: ArrayLike | None, columns: dict[str, Array]
) -> pd.DataFrame:
    """Return arrays (times, frequencies) as a long frame. Given frequencies come back unrounded."""
    frequencies = grid.frequencies * second(model) if given is None else np.ravel(given) * 1.0
    times = model._clock.dates(grid.times) if grid.given_times is None else grid.given_times
    axes = {
        "time": pd.Series(times).repeat(len(frequencies)).reset_index(drop=True),
        "frequency": np.tile(frequencies, len(grid.times)),
    }
    return pd.DataFrame(axes | {name: values.ravel() for name, values in columns.items()})
