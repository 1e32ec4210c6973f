"""Start values for delays and phases, which gradients do not find from zero.

With the channels independent, the likelihood's slope towards coupling two of them at some delay
is a whitened cross-correlation. Its peaks are scanned for every pair.
"""

import numpy as np
import torch
from scipy.signal import fftconvolve
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from .._kernels.reference import envelope
from .._types import Array
from .candidate import Candidate
from .peaks import weighted_residuals
from .problem import Problem
from .realise import Realised, association_of, channel_pairs

_BINS_PER_STEP = 4
_MOST_STEPS = 400
# Pairs are binned this many times as far out as the scan goes, so that it sees no edge.
_MARGIN = 5
# With next to no noise, α is so large outside the signal's band that binning errors swamp the scan.
_LEAST_NOISE = 0.1**2
# Residuals drawn from the model, whose slopes show how large one gets by chance.
_DRAWS = 2


def _slopes(problem: Problem, model: Realised, lags: Array) -> dict[tuple[int, int], Array]:
    """For each pair i < j, the complex slope at θᵢ − θⱼ = −lag, as (1 + draws, K, lags)."""
    terms, x, width = model.terms, problem.x[:, 0], lags[1] - lags[0]
    alpha = weighted_residuals(problem, model, draws=_DRAWS)[:, None]
    offset = terms.sharpness[:, problem.channel, 0] * (x - terms.center)
    weighted = alpha * np.abs(terms.amplitude[:, problem.channel]) * np.exp(-0.25 * offset**2)
    weighted = weighted.reshape(-1, len(x))
    half = len(lags) // 2
    wide = np.arange(-_MARGIN * half, _MARGIN * half + 1) * width
    shapes = np.array(
        [
            envelope(int(kind), torch.as_tensor(variance.mean() * wide**2)).numpy()
            * np.exp(-1j * frequency.mean() * wide)
            for kind, variance, frequency in zip(
                terms.envelope, terms.variance, terms.frequency, strict=True
            )
        ]
    )
    taper = np.sin(0.5 * np.pi * np.minimum(1.0, _MARGIN * (1 - np.abs(wide) / wide[-1]))) ** 2
    inner = slice((_MARGIN - 1) * half, (1 - _MARGIN) * half)
    own = [problem.scored[problem.channel[problem.scored] == j] for j in range(problem.M)]
    slopes = {}
    for i, j in zip(*channel_pairs(problem.M), strict=True):
        position = (x[own[i], None] - x[own[j]] - wide[0]) / width
        n, m = np.nonzero((position >= 0) & (position < len(wide) - 1))
        above, below = np.modf(position[n, m])
        below = below.astype(int)
        firsts, seconds = own[i][n], own[j][m]
        binned = [
            np.bincount(below, product * (1 - above), len(wide))
            + np.bincount(below + 1, product * above, len(wide))
            for product in (row[firsts] * row[seconds] for row in weighted)
        ]
        tapered = taper * np.reshape(binned, (1 + _DRAWS, *shapes.shape))
        slopes[i, j] = fftconvolve(tapered, shapes[None], "same", axes=2)[..., inner]
    return slopes


def _best_lag(slopes: Array, lags: Array, waves: Array) -> tuple[float, float, Array, float]:
    """The strength, lag, phase of each component and sign that suit one pair best."""
    slope, chance = slopes[0], np.mean(np.abs(slopes[1:]) ** 2, axis=(0, 2)).sum() + 1e-300
    aligned = np.abs(slope[waves]).sum(0) + np.abs(slope[~waves].real.sum(0))
    strength = aligned**2 / chance
    # A delay must be clearly better than none, and a long one than a short one.
    best = np.argmax(strength - 1.5 * np.log1p(np.abs(lags) / (lags[1] - lags[0])))
    sign = 1.0 if slope[:, best].real.sum() >= -0.5 * np.abs(slope[:, best]).sum() else -1.0
    return strength[best], lags[best], np.angle(sign * slope[:, best]) * waves, sign


def with_lags(problem: Problem, candidate: Candidate) -> Candidate:
    """The candidate with its delays, phases and correlations started afresh from a scan."""
    new, M, step = candidate.copy(), problem.M, problem.spacing[0]
    new.lagged = True
    for name in ("delay", "delay_dev", "phase", "association", "association_dev"):
        new[name][...] = 0.0
    new["coherence"][...] = 1.0
    model = Realised(problem, new)
    model.terms = model.terms._replace(coupling=np.tile(np.eye(M), (len(new), 1, 1)))
    model.point_noise = np.maximum(model.point_noise, _LEAST_NOISE)
    reach = max(int(min(0.25 / step, _MOST_STEPS) * _BINS_PER_STEP), 2)
    lags = np.arange(-reach, reach + 1) * step / _BINS_PER_STEP
    found = {
        pair: _best_lag(slope, lags, new.oscillates)
        for pair, slope in _slopes(problem, model, lags).items()
    }
    # Chain the channels by their strongest links: the first may be unrelated to the others.
    weakness = np.zeros((M, M))
    for pair, (strength, *_) in found.items():
        weakness[pair] = 1.0 / (1.0 + strength)
    order, parents = breadth_first_order(minimum_spanning_tree(weakness), 0, directed=False)
    correlation = np.eye(M)
    for child in order[1:]:
        parent = parents[child]
        _, lag, phase, sign = found[min(parent, child), max(parent, child)]
        direction = 1.0 if parent < child else -1.0
        new["delay"][child] = new["delay"][parent] + direction * lag / step
        new["phase"][:, child] = new["phase"][:, parent] + direction * phase
        correlation[child] = correlation[:, child] = 0.8 * sign * correlation[parent]
        correlation[child, child] = 1.0
    new["delay"][...] -= np.median(new["delay"])
    new["phase"][...] = np.angle(np.exp(1j * new["phase"]))
    new["association"][...] = association_of(correlation)
    new["loading"][...] = np.copysign(new["loading"], correlation[0])
    return new
