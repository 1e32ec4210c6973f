"""The season finder. It runs before the search, so that the grid can hold whole cycles.

The innovations of each channel are folded at the period at which they repeat best, which is
Whittaker and Robinson's (1924) periodogram. A period counts if earlier cycles predict later ones.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from .._base.sampling import rows_of
from .._base.types import Array
from .objectives.grid import MAX_ROWS, mean_cycle, phases
from .problem import Family, Problem
from .proposal import MIN_GAIN_PER_POINT, STRONG_EVIDENCE

# A cycle of fewer steps has two harmonics at most.
_MIN_PERIOD = 5
# A year of quarters is a season too, with some room for the uneven lengths of months.
_MIN_CALENDAR_PERIOD = 3.9
# With fewer points, the calendar's seasons are kept without evidence. With more, a season that the
# scan misses gains too little per point to be worth its cost.
FEW_POINTS = STRONG_EVIDENCE / MIN_GAIN_PER_POINT
# These can be a day, a week and a year.
_MAX_SEASONS = 3
# A cycle whose two strongest harmonics leave less than this share is modelled by spectral lines.
_MIN_SHARE_BEYOND_LINES = 0.05
# A period need not be a whole number of steps, so each step is divided into so many lags.
_LAGS_PER_STEP = 8
# Innovations are clipped to so many standard deviations, so that a single one cannot decide.
_MAX_INNOVATION = 4.0


def _innovations(problem: Problem) -> Array:
    """Return the standardised residuals (rows, M) of a first-order autoregression, or NaN."""
    row = rows_of(problem.x[:, 0], problem.step, (MAX_ROWS,))
    table = np.full((min(row.max() + 1, MAX_ROWS), problem.M), np.nan)
    kept = row < len(table)
    table[row[kept], problem.channel[kept]] = problem.y[kept]
    paired = ~np.isnan(table[1:] + table[:-1])
    now, before = np.where(paired, table[1:], 0.0), np.where(paired, table[:-1], 0.0)
    innovations = now - before * (now * before).sum(0) / (np.square(before).sum(0) + 1e-300)
    count = np.maximum(paired.sum(0), 1)
    innovations = (innovations - innovations.sum(0) / count) * paired
    innovations /= np.sqrt(np.square(innovations).sum(0) / count) + 1e-9
    return np.where(paired, innovations, np.nan)


def _clipped(innovations: Array) -> Array:
    return np.asarray(np.nan_to_num(innovations).clip(-_MAX_INNOVATION, _MAX_INNOVATION))


def _lagged_products(table: Array) -> Array:
    """Return the sums of products of a table with itself, at every fraction of a step's lag."""
    power = np.square(np.abs(fft.rfft(table, 2 * len(table), axis=0))).sum(1)
    return np.asarray(_LAGS_PER_STEP * fft.irfft(power, 2 * len(table) * _LAGS_PER_STEP))


def _sums_at_multiples(by_lag: Array, periods: Array) -> Array:
    """Return for each whole period the sum of the values at its positive multiples."""
    counts = (len(by_lag) - 1) // periods
    owner = np.repeat(np.arange(len(periods)), counts)
    multiple = 1 + np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    return np.bincount(owner, by_lag[multiple * periods[owner]], len(periods))


def _best_period(
    innovations: Array, expected: dict[float, float], shortest: float, longest: float
) -> tuple[float, float]:
    """Return the period at whose multiples the innovations agree best, and its penalty in nats.

    `expected` holds the penalties of periods that are likelier beforehand than a scanned one.
    """
    rows = len(innovations)
    agreement = _lagged_products(_clipped(innovations))
    pair_counts = _lagged_products(~np.isnan(innovations))

    def score(period: float) -> float:
        if not shortest <= period <= longest:
            return -np.inf
        lags = np.round(_LAGS_PER_STEP * np.arange(period, rows - 0.5, period)).astype(int)
        variance = 2.0 * np.abs(pair_counts[lags]).sum() + 1.0
        return float(max(agreement[lags].sum(), 0.0) ** 2 / variance)

    whole, candidates = shortest, np.arange(int(np.ceil(shortest)), int(longest) + 1)
    if len(candidates):  # The whole numbers of steps are many, so they are scored all at once.
        sums, counts = (
            _sums_at_multiples(by_lag[::_LAGS_PER_STEP][:rows], candidates)
            for by_lag in (agreement, np.abs(pair_counts))
        )
        whole = int(candidates[np.argmax(sums.clip(0.0) ** 2 / (2.0 * counts + 1.0))])
    refined = max(whole + np.linspace(-0.5, 0.5, min(4 * rows // int(whole), 500) + 1), key=score)
    fundamental = max(refined / np.arange(1, 11), key=score)
    # Short periods are commoner than long ones, and whole numbers of steps than others.
    penalty = {fundamental: 2.0 * np.log(rows), whole: 2.0 * np.log(whole)} | expected
    # Channels that move together count more than once, so a lead must be clear in proportion too.
    best = max(penalty, key=lambda p: score(p) * (1.0 - penalty[p] / 100) - penalty[p])
    return best, penalty[best]


def _predictive_gain(innovations: Array, phase: Array) -> float:
    """Return the nats that are gained by predicting each cycle from the mean of earlier ones.

    The score is measured against the spread of its terms, so that storms and channels that move
    together do not inflate it.
    """
    order = np.argsort(phase, kind="stable")
    values = _clipped(innovations[order])
    first_of_phase = np.searchsorted(phase[order], phase[order])
    running_sum = values.cumsum(0) - values
    earlier_count = np.maximum(np.arange(len(values)) - first_of_phase, 1)
    earlier_mean = (running_sum - running_sum[first_of_phase]) / earlier_count[:, None]
    # The terms are summed in blocks, which are the longer the more neighbours resemble each other.
    lag_one = np.nansum(innovations[1:] * innovations[:-1], axis=0)
    autocorrelation = lag_one / (np.nansum(innovations**2, axis=0) + 1e-9)
    block_length = max(3, int(2.0 / (1.0 - np.median(autocorrelation**2) + 1e-9)))
    by_block = np.bincount(order // block_length, (values * earlier_mean).sum(1))
    agreement = max(by_block.sum(), 1e-100) ** 2
    norms = np.square(values[earlier_mean != 0.0]).sum() * np.square(earlier_mean).sum()
    explained = min(agreement / (norms + 1e-100), 0.999)
    effective_points = agreement / (by_block @ by_block + 1e-100) / explained
    return float(-0.5 * effective_points * np.log1p(-explained))


def _is_more_than_lines(innovations: Array, phase: Array) -> bool:
    """Return whether some channel's mean cycle goes beyond its two strongest harmonics."""
    cycle = mean_cycle(innovations, phase)
    phase_count, M = cycle.shape
    residuals = np.nan_to_num(innovations - cycle[phase])
    residuals = np.pad(residuals, ((0, -len(residuals) % phase_count), (0, 0)))
    counts = np.array([np.bincount(phase, ~np.isnan(column)) for column in innovations.T]).T
    degrees_of_freedom = np.maximum(counts - 1.0, 0.0).mean(0) + 1e-9
    spectra = np.square(np.abs(fft.rfft(residuals.reshape(-1, phase_count, M), axis=1)))
    noise = uniform_filter1d(spectra.sum(0)[1:] / degrees_of_freedom, 5, axis=0)
    noise = noise * (1.0 / np.maximum(counts, 1.0)).mean(0)
    excess = np.square(np.abs(fft.rfft(cycle, axis=0)))[1:] - noise
    weaker = excess < np.sort(excess, axis=0)[-2]
    standard_error = np.linalg.norm(noise * weaker, axis=0)
    needed = np.maximum(_MIN_SHARE_BEYOND_LINES * excess.sum(0), 2.0 * standard_error)
    return bool(((excess * weaker).sum(0) > needed).any())


def _is_remnant_of(period: float, season: float) -> bool:
    """Return whether folding at a season's period could have left this period behind.

    A drifting season leaves some power near its period, and one that is no whole number of steps
    leaves some at its multiples.
    """
    multiple = 1 if abs(season - round(season)) < 0.01 else round(period / season)
    return abs(period / season - multiple) < 0.1


def season_periods(problem: Problem) -> tuple[float, ...]:
    """Return the periods of the stated and the scanned seasons, in steps, the shortest first."""
    stated = _in_steps(problem, problem.seasons)
    if problem.family.counted or not problem.family.finds_seasons:
        return tuple(sorted(stated))
    found = _repeating_periods(problem, stated)
    return tuple(sorted([*stated, *(period for period, is_season in found.items() if is_season)]))


def possible_calendar_periods(problem: Problem, known: Array) -> tuple[float, ...]:
    """Return the calendar's periods, beside the known ones, that the data are too few to rule out.

    All periods are in steps.
    """
    may_add = problem.family.finds_seasons and not problem.family.counted
    if not may_add or len(problem.y) >= FEW_POINTS or problem.clock_step is None:
        return ()
    return tuple(
        period
        for period in _in_steps(problem, problem.calendar)
        if _MIN_CALENDAR_PERIOD <= period <= (1.0 / problem.step + 1.5) / 2
        and problem.in_band(np.array(2 * np.pi / (period * problem.step)))
        and not np.isclose(period, known, rtol=0.1).any()
    )


def _in_steps(problem: Problem, periods: tuple[float, ...]) -> list[float]:
    return list(np.round(np.array(periods) / problem.step, 6).tolist())


def find_periods(
    channel: Array, time: Array, y: Array, calendar: tuple[float, ...] = ()
) -> dict[float, bool]:
    """Return the periods that repeat, in units of time, with whether each is a season.

    A period that is no season is a wave or two. `calendar` holds periods that are expected.
    """
    extent = float(np.ptp(time)) if len(time) else 0.0
    if not extent:
        return {}
    channel = np.unique(channel, return_inverse=True)[1]
    standardised = np.zeros(len(y))
    for j in range(channel.max() + 1):
        values = y[channel == j]
        standardised[channel == j] = (values - values.mean()) / (values.std() or 1.0)
    x = (time[:, None] - time.min()) / extent - 0.5
    problem = Problem(channel, x, standardised, np.zeros(len(y)), Family(), seed=0)
    periods = _repeating_periods(replace(problem, calendar=tuple(np.divide(calendar, extent))))
    return {period * problem.step * extent: is_season for period, is_season in periods.items()}


def _repeating_periods(problem: Problem, known: Sequence[float] = ()) -> dict[float, bool]:
    """Return the periods that repeat beside the known seasons, with whether each is a season.

    All periods are in steps.
    """
    if problem.clock_step is None:
        return {}
    with np.errstate(divide="ignore"):
        longest, shortest = 2 * np.pi / (np.array(problem.band) * problem.step)
    innovations = _innovations(problem)
    shortest, longest = max(shortest, _MIN_PERIOD), min(longest, (len(innovations) + 1) / 2)
    if shortest > longest:
        return {}
    expected = dict.fromkeys(_in_steps(problem, problem.calendar), 0.0)
    for period in sorted(known):
        if period <= longest:
            innovations, expected = _without_period(innovations, expected, period)
    periods: dict[float, bool] = {}
    for _ in range(_MAX_SEASONS - len(known)):
        period, penalty = _best_period(innovations, expected, shortest, longest)
        phase = phases(len(innovations), period)
        if _predictive_gain(innovations, phase) < STRONG_EVIDENCE + penalty:
            break
        seasons = [*known, *(earlier for earlier, is_season in periods.items() if is_season)]
        if not any(_is_remnant_of(period, season) for season in seasons):
            periods[float(period)] = _is_more_than_lines(innovations, phase)
        innovations, expected = _without_period(innovations, expected, period)
    return periods


def _without_period(
    innovations: Array, expected: dict[float, float], period: float
) -> tuple[Array, dict[float, float]]:
    """Return the innovations less their mean cycle, and the periods that are expected next."""
    phase = phases(len(innovations), period)
    # Seasons nest, so this period's multiples become likelier.
    multiples = {period * count: np.log(count) for count in range(2, 13)}
    return innovations - mean_cycle(innovations, phase)[phase], multiples | expected
