"""Proposing an oscillation whose phase differs from trial to trial.

In trials that are laid end to end, the jumps of phase spread such a line over about as many Fourier
bins as there are trials, and the search can take it for a broadband component. The mean of the
trials' periodograms still shows it as a peak.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from mogptk import gpr

from ..._base.sampling import spacing
from ..._base.terms import MATERN32, Terms, joined
from ..._base.types import Array
from ..._inference.exact import Exact
from ..._inference.repeated import TrialPoints
from ..._kernels.mixtures import IndependentKernel, Layout, Mixture, mixtures_in
from ..._search.kernel_search import KernelSearch
from ..._search.outcome import envelope_names
from .kernels import started_kernel, strongest_first
from .stationary import residuals_of

# Longer trials are cut into pieces of so many steps, and at most so many pieces are used.
_PIECE_STEPS = 256
_MAX_PIECES = 64
# Below this Fourier bin, the taper blends a line with the trial's level.
_LOWEST_BIN = 2
# A line must be expected to gain this many nats, which a peak of noise seldom does.
_MIN_EXPECTED_GAIN = 12.0
# A new line's cross-correlations are shrunk by this factor, so that training can still move them.
_TRUST = 0.8


class _Periodogram(NamedTuple):
    """Sums over the pieces, scaled so that a sinusoid has its variance at its frequency."""

    omega: Array  # (F,) in radians per unit of time
    observed: Array  # (F, M, M)
    expected: Array  # (F, M) under the solver's kernel and noise
    piece_counts: Array  # (M,)


def _pieces(trials: list[TrialPoints], length: float) -> list[TrialPoints]:
    pieces = []
    for trial in trials:
        time = trial.X[:, 1] - trial.X[:, 1].min()
        number = time // length
        pieces += [TrialPoints(*(each[number == n] for each in trial)) for n in np.unique(number)]
    return pieces[:: math.ceil(len(pieces) / _MAX_PIECES)]


@torch.no_grad()
def _expected_power(solver: Exact, X: Array, known_variance: Array, waves: Array) -> Array:
    """Return the variance of the readings' product with each of the waves (F, points)."""
    points = solver._check_input(X)
    covariance = solver.kernel.K(points, points) + solver.predictive_noise(points).diag()
    weighted = waves @ (covariance.cpu().numpy() + np.diag(known_variance))
    return np.asarray((weighted * waves.conj()).sum(1).real)


def _periodogram(solver: Exact, trials: list[TrialPoints]) -> _Periodogram:
    """Return the pooled periodogram under a Hann taper. The times may be uneven."""
    longest, channel_count = (
        max(trials, key=lambda trial: len(trial.y)).X,
        solver.kernel.output_dims,
    )
    step = spacing(longest[:, 0], longest[:, 1:])[0]
    step_count = min(np.ptp(longest[:, 1]) / step + 1, _PIECE_STEPS)
    omega = math.tau * np.arange(_LOWEST_BIN, step_count / 2, 0.5) / (step_count * step)
    observed = np.zeros((len(omega), channel_count, channel_count), complex)
    expected, piece_counts = np.zeros((len(omega), channel_count)), np.zeros(channel_count)
    by_design: dict[bytes, tuple[Array, Array]] = {}  # Most trials have the same times.
    for X, y, known in _pieces(residuals_of(solver, trials), step_count * step):
        time = X[:, 1] - X[:, 1].min() + step / 2
        taper = np.sin(np.pi * time / (time.max() + step / 2)) ** 2
        transform = np.zeros(expected.shape, complex)
        for j in np.unique(X[:, 0]).astype(int):
            rows = X[:, 0] == j
            if rows.sum() < step_count / 4:
                continue
            design = np.column_stack([X, time, taper, known])[rows].tobytes()
            if design not in by_design:
                waves = np.exp(-1j * np.outer(omega, time[rows])) * taper[rows]
                waves *= math.sqrt(2) / taper[rows].sum()
                by_design[design] = waves, _expected_power(solver, X[rows], known[rows], waves)
            waves, power = by_design[design]
            expected[:, j] += power
            transform[:, j] = waves @ y[rows]
            piece_counts[j] += 1
        observed += transform[:, :, None] * transform[:, None].conj()
    return _Periodogram(omega, observed, expected, piece_counts)


def _strongest_line(
    search: KernelSearch, periodogram: _Periodogram, channels: Array, like: Terms[Array]
) -> Terms[Array] | None:
    """Return the line that these channels lack most, in the shape of one of the terms `like`."""
    omega, observed, expected, piece_counts = periodogram
    observed, piece_counts = observed[:, channels][..., channels], piece_counts[channels]
    power = np.einsum("fii->fi", observed).real
    ratio = np.maximum(power / (expected[:, channels] + 1e-300), 1.0)
    # This is Whittle's gain, less its mean where the kernel is right.
    gain = (ratio - 1.0 - np.log(ratio)) @ piece_counts - len(channels) / 4
    shortest, longest = search.periods or (0.0, np.inf)
    gain[(math.tau / omega < shortest) | (math.tau / omega > longest)] = 0.0
    if gain.max(initial=0.0) < _MIN_EXPECTED_GAIN:
        return None
    peak = gain.argmax()
    size = np.sqrt(power[peak]) + 1e-300
    coherency = observed[peak] / size / size[:, None]
    phase = np.angle(np.linalg.eigh(coherency)[1][:, -1]) * (not search.family.tied)
    correlation = _TRUST * (np.exp(-1j * (phase[:, None] - phase)) * coherency).real
    np.fill_diagonal(correlation, 1.0)
    line = like.select([0]).map(np.zeros_like)
    return line._replace(
        amplitude=(size / np.sqrt(piece_counts.clip(1)))[None],
        frequency=line.frequency + omega[peak],
        variance=line.variance + (omega[0] / _LOWEST_BIN / 2) ** 2,
        phase=phase[None],
        coupling=correlation[None],
        envelope=np.array([MATERN32]),
        hold=like.hold[:1],
    )


def _with_line(
    search: KernelSearch, mixture: Mixture, terms: Terms[Array], line: Terms[Array]
) -> tuple[Terms[Array], Layout]:
    """Return the terms with the line, which replaces the weakest if their number is given."""
    family, counts = search.family, [len(mixture) + 1]
    if family.Q is not None or not (family.windows or family.P in (None, 1)):
        terms, counts = terms.select(np.sort(strongest_first(terms)[:-1])), list(mixture.counts)
    terms = joined([terms, line])
    return terms, Layout(counts, [False] * len(counts), envelope_names(terms))


@torch.no_grad()
def kernel_with_line(search: KernelSearch, trials: list[TrialPoints]) -> gpr.Kernel | None:
    """Return the solver's stationary kernel with a further line, if the trials show one."""
    kernel, periodogram = search.solver.kernel, _periodogram(search.solver, trials)
    channels = np.arange(kernel.output_dims)
    groups = channels[:, None] if isinstance(kernel, IndependentKernel) else channels[None]
    parts, has_new_line = [], False
    for mixture, group in zip(mixtures_in(kernel), groups, strict=True):
        terms = mixture.terms().numpy()
        line = _strongest_line(search, periodogram, group, terms)
        has_new_line |= line is not None
        unchanged = terms, mixture.layout
        parts.append(unchanged if line is None else _with_line(search, mixture, terms, line))
    duration = max(np.ptp(trial.X[:, 1]) for trial in trials)
    return started_kernel(search, parts, duration) if has_new_line else None
