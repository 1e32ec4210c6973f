"""Components read off a Fourier transform: a ladder of scales, or bands of frequencies."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .._terms import GAUSSIAN, MATERN12, MATERN32
from .._types import Array
from .._units import window_layout
from .candidate import Candidate
from .grid import Grid
from .problem import Problem
from .realise import association_of

# In steps: the fastest rung is noise that the channels share. The others grow from the second.
_FASTEST, _SECOND, _RATIO = 0.5, 1.5, 4.0
_MOST_RUNGS = 7
# The data say little about components near the range's length, which then extrapolate recklessly.
# So the prior expects none to be longer than this share of it.
_EXPECTED_SHARE = 0.03


def _values(
    problem: Problem, candidate: Candidate, covariance: Array, trust: float
) -> dict[str, Array | float]:
    """What gives a new component this covariance between channels, with ρ shrunk by `trust`."""
    size = np.sqrt(covariance.diagonal())
    size = np.maximum(size, 1e-2 * size.max() + 1e-5)
    correlation = trust * covariance / size / size[:, None]
    np.fill_diagonal(correlation, 1.0)
    log_size = np.log(size)
    if problem.family.rank_one and problem.M > 1:
        sign = np.where(np.linalg.eigh(correlation)[1][:, -1] < 0, -1.0, 1.0)
        return {"log_size": log_size.max(), "loading": sign * size / size.max()}
    return {
        "log_size": log_size.mean(),
        "log_size_dev": log_size - log_size.mean(),
        "association_dev": association_of(correlation) - candidate["association"],
    }


def covariance_in(transform: Array, grid: Grid) -> Array:
    """Between the channels, of what these frequencies hold."""
    return np.tensordot(transform, transform.conj(), ([0, 2], [0, 2])) * (2.0 / len(grid.table))


def ladder(problem: Problem, grid: Grid, transform: Array) -> Candidate:
    """Broad components from the step to the range, each with the power around its own frequency."""
    new, omega = Candidate.empty(problem), grid.omega
    window, longest = new.add_window(), len(grid.x) / 2
    ratio = max(_RATIO, (longest / _SECOND) ** (1 / _MOST_RUNGS))
    slower = _SECOND * ratio ** np.arange(_MOST_RUNGS)
    for length in [_FASTEST, *slower[slower < longest]]:
        band = (omega > 0.5 / max(length, 1.0)) & (omega < 2.0 / length)
        band[1] |= not band.any()
        # The two fastest rungs and the noise share their bands.
        covariance = covariance_in(transform[band], grid).real * (
            0.35 if length <= _SECOND else 1.0
        )
        new.add_component(
            window,
            MATERN12 if length == _FASTEST else MATERN32,
            rung=min(length, max(_EXPECTED_SHARE * len(grid.x), _SECOND))
            * grid.step
            / problem.spacing[0],
            log_variance=-2.0 * np.log(length * grid.step),
            **_values(problem, new, covariance, 0.95),
        )
    # The fast rungs have the most data, so the shared association starts from theirs.
    new["association"][:] = new["association_dev"][:3].mean(0)
    new["association_dev"][:] = 0.3 * (new["association_dev"] - new["association"])
    new.values["log_noise"] = np.array(new["log_size"][0] - 0.3)
    new["log_noise_dev"][:] = new["log_size_dev"][0]
    return new


class Band(NamedTuple):
    frequency: float  # radians per unit of x
    width: float
    covariance: Array  # (M, M), complex


def add_band(problem: Problem, new: Candidate, window: int, envelope: int, band: Band) -> None:
    """An oscillation with the sizes, correlations and phases that the data have in this band."""
    step = problem.spacing[0]
    delayed = band.frequency * step * new["delay"][:, 0]
    lead = np.angle(np.linalg.eigh(band.covariance)[1][:, -1]) * (not problem.family.tied)
    # Half turns are left to the sign of ρ, and what all channels share means nothing.
    twice = np.exp(2j * (lead - delayed))
    phase = 0.5 * np.angle(twice * twice.sum().conj())
    turn = np.exp(-1j * (phase + delayed))
    new.add_component(
        window,
        envelope,
        rung=step**-0.5,  # midway, on a log scale, from a step to the range
        frequency=band.frequency * step / np.pi,
        log_variance=2.0 * np.log(band.width),
        phase=phase,
        **_values(problem, new, (turn[:, None] * band.covariance * turn.conj()).real, 0.8),
    )


def local_bands(
    problem: Problem, old: Candidate, grid: Grid, transform: Array, counts: list[int]
) -> Candidate:
    """Even windows, each with its own spectrum cut into so many bands of equal power.

    The delays and the noise are those of `old`.
    """
    new, rows = old.select(np.zeros(0, int)), len(grid.x)
    centers, sharpness = window_layout(len(counts), 1)
    new.tiling, table = sharpness, fft.irfft(transform, len(grid.table), axis=0)
    for center, count in zip(centers, counts, strict=True):
        taper = np.exp(-np.square(sharpness * (grid.x - center)))
        tapered = table[:rows] * (taper * np.sqrt(len(table) / (taper @ taper)))[:, None, None]
        own = fft.rfft(tapered, len(table), axis=0)
        power = np.square(np.abs(own)).sum((1, 2)) + 1e-300
        window = new.add_window(center, sharpness)
        # Quantiles, since a mean and a variance would follow the noise at high frequencies.
        levels = (np.arange(count)[:, None] + np.array([0.0, 0.16, 0.5, 0.84, 1.0])) / count
        for first, low, middle, high, last in np.interp(
            levels, np.cumsum(power) / power.sum(), grid.omega
        ):
            inside = np.abs(grid.omega - (first + last) / 2) <= (last - first) / 2 + grid.omega[1]
            width = max((high - low) / 2, grid.omega[1])
            band = Band(middle / grid.step, width / grid.step, covariance_in(own[inside], grid))
            add_band(problem, new, window, GAUSSIAN, band)
    return new
