"""The times and frequencies at which a spectrum is evaluated, and the frequencies' unit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._base.sampling import aliasing_step, sampling_step
from .._base.types import Array, Times
from .._kernels.mixtures import bank_of, has_terms
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._tables.dataset.clock import convert
from .._tables.dataset.points import as_given, read_points

# The default grid has so many intervals between its frequencies, or fewer for a short recording.
_FREQUENCY_INTERVALS = 256
# It has two times for each window of a bank, within these limits.
_TIME_COUNTS = 129, 1025
# Times count as uneven if their usual interval spans more than so many steps of their grid.
_MAX_SPARSENESS = 4.5
# At uneven times the default grid reaches this factor beyond the fastest component.
_FREQUENCY_MARGIN = 1.25
_NAME_OF_SECONDS = re.compile(r"(^|[\s_(\[/])(s|secs?|seconds?)[)\]]?$", re.IGNORECASE)


class Sampling:
    """How one channel is sampled, on the common clock."""

    def __init__(self, times: Array, trial_count: int) -> None:
        self.times, self.trial_count = np.unique(times), trial_count
        usual_step = sampling_step(self.times)
        grid_step = aliasing_step([self.times], usual_step)
        self.is_even = grid_step * _MAX_SPARSENESS > usual_step
        self.step = grid_step if self.is_even else usual_step
        # Higher frequencies cannot be told from lower ones.
        self.nyquist = 0.5 / self.step if self.is_even else np.inf
        self.reading_count = trial_count * len(self.times)
        self.duration = self.reading_count * self.step  # that they cover, without the gaps


class Grid(NamedTuple):
    """Times on the common clock, and frequencies in cycles per its unit."""

    times: Array
    frequencies: Array
    # Each value is a mean over about this width of frequencies, so that no line falls between two.
    resolution: float
    usual_frequencies: Array  # those of the default grid
    samplings: list[Sampling]  # of every channel
    given_times: pd.Series | None  # the user's own, if they have a type worth keeping

    def lag_step(self, channels: list[int]) -> float:
        """Return the step at which to tabulate a covariance, which folds faster waves in.

        Uneven times have no Nyquist frequency, so there the highest one on the grid stands in.
        """
        nyquist = max(self.samplings[j].nyquist for j in channels)
        if nyquist == np.inf:
            nyquist = max(self.frequencies.max(), self.usual_frequencies[-1])
        return 0.5 / nyquist


def second(model: ModelView) -> float:
    """Return the length on the common clock of a second for dates, and otherwise of a unit of x."""
    unit = model._clock.common[0]
    return 1.0 if unit is None else float(convert(np.array(1.0), "s", unit))


def is_in_hertz(model: ModelView) -> bool:
    """Return whether the times are dates, or are known to count seconds."""
    channel = model.dataset[0]
    is_elapsed = getattr(channel, "reading", {}).get("elapsed", False)
    is_named_so = _NAME_OF_SECONDS.search(str(channel.X_labels[0]).strip())
    return bool(model._clock.common[0] or is_elapsed or is_named_so)


def frequency_label(model: ModelView) -> str:
    return "Frequency (Hz)" if is_in_hertz(model) else "Cycles per unit of x"


def grid_for(
    model: ModelView, channels: list[int], times: Times | None, frequencies: Array | None
) -> Grid:
    """Return the grid for some channels. `frequencies` are on the common clock."""
    if len(model._clock.common) != 1:
        raise ValueError("spectra need a model with one input dimension")
    data = Observations.held_by(model.gpr)
    # A conditioned model may lack a channel, which then counts as sampled like the others.
    by_channel = (data.time[data.channel == j] for j in range(len(model.dataset)))
    trial_count = model._trial_count
    samplings = [Sampling(each if len(each) > 1 else data.time, trial_count) for each in by_channel]
    extent = float(np.ptp(data.time))
    if not extent:
        raise ValueError("spectra need readings at more than one time")
    highest = max(_highest_frequency(model, samplings[j]) for j in channels)
    intervals = int(np.clip(round(highest * extent), 2, _FREQUENCY_INTERVALS))
    usual = np.linspace(0.0, highest, intervals + 1)
    frequencies = usual if frequencies is None else frequencies
    resolution = max(np.diff(np.unique(frequencies)).min(initial=usual[1]), 0.5 / extent)
    on_clock, given = _times(model, times)
    return Grid(on_clock, frequencies, resolution, usual, samplings, given)


def read_frequencies(model: ModelView, frequencies: ArrayLike | None) -> Array | None:
    """Return the user's frequencies on the common clock."""
    if frequencies is None:
        return None
    values = np.atleast_1d(np.asarray(frequencies))
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not len(values):
        raise ValueError(f"frequencies must be a number or a list of numbers, not {frequencies!r}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("frequencies must be finite, and not negative")
    return values / second(model)


def _highest_frequency(model: ModelView, sampling: Sampling) -> float:
    """Return the top of the default grid. Uneven times can show waves faster than their step."""
    highest = 0.5 / sampling.step
    if has_terms(model.gpr.kernel):
        fastest = np.abs(model.gpr.kernel.terms().numpy().frequency).max() / (2 * np.pi)
        highest = max(highest, _FREQUENCY_MARGIN * fastest)
    return min(highest, sampling.nyquist)


def data_range(model: ModelView) -> tuple[float, float]:
    """Return the first and the last time of the data, hidden points included."""
    times = np.concatenate(
        [model._clock.to_common(j, channel.X) for j, channel in enumerate(model.dataset)]
    )
    return times.min(), times.max()


def _times(model: ModelView, times: Times | None) -> tuple[Array, pd.Series | None]:
    """Return the times on the common clock, and as the user gave them."""
    clock, bank = model._clock, bank_of(model.gpr.kernel)
    if times is None:
        count = np.clip(0 if bank is None else 2 * bank.numeric.count, *_TIME_COUNTS)
        return np.linspace(*data_range(model), count), None
    points = read_points(model.dataset, clock, {0: times})[0]
    if not len(points.numbers):
        raise ValueError("times holds no points")
    given = as_given([points], 0, clock.common[0] is not None)
    return clock.to_common(0, points.numbers)[:, 0], given
