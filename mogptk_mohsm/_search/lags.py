"""Start values for delays and phases, which gradients do not find from zero.

With the channels independent, the likelihood's slope towards coupling two of them at some delay
is a whitened cross-correlation. Its peaks are scanned for every pair.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from .._types import Array
from .candidate import Candidate
from .grid import Grid
from .problem import Problem
from .realise import Realised, association_of
from .spectrum import Spectrum, steps_of_delay

_PLACES_PER_STEP = 4
_MOST_STEPS = 400
# Lags within this many steps of the candidate's own are left to the gradient.
_NEAR = 0.75
_LEAST_STRENGTH = 5.0
_STEADY = 4.0  # the bandwidth, in radians over the range, up to which a wave stays coherent


class _Links(NamedTuple):
    """(M, M) each, for pairs i < j."""

    strength: Array
    lag: Array  # θⱼ − θᵢ in steps
    correlation: Array  # roughly
    lead: Array  # in strength over the model's own lag


def _pair_lags(model: Realised, grid: Grid, transform: Array) -> list[_Links]:
    """The best lags if the channels are in phase or opposed, and if they may have any phases."""
    spectrum, M, T = Spectrum(model, grid, grid.omega), model.problem.M, len(grid.table)
    power = np.einsum("fii->fi", spectrum.matrix).real
    signal = np.sqrt(np.maximum(1.0 - (model.noise + grid.known_variance) / power, 0.0))
    signal[0] = 0.0
    weighted = transform[:, :, 0] * signal / np.sqrt(power)
    # Chance would give a line more weight than a flat spectrum does, so it is measured.
    chance = np.square(np.abs(weighted)).T @ np.square(np.abs(weighted)) / 2 + 1e-300
    reach = max(min(len(grid.x) // 4, _MOST_STEPS), 1) * _PLACES_PER_STEP
    places = np.arange(-reach, reach + 1)
    delay = steps_of_delay(model, grid)
    found = [_Links(*np.zeros((4, M, M))) for _ in range(2)]
    for i in range(M - 1):
        cross = weighted[:, i, None] * weighted[:, i + 1 :].conj()
        slope = fft.ifft(cross, _PLACES_PER_STEP * T, axis=0, norm="forward")[places]
        now = (
            delay[i + 1 :] - delay[i] + np.linspace(-_NEAR, _NEAR, 7)[:, None]
        ) * _PLACES_PER_STEP
        own = np.clip(now.round().astype(int) + reach, 0, 2 * reach)
        for links, size in zip(found, (np.abs(slope.real), np.abs(slope)), strict=True):
            # A delay must be clearly better than none, and a long one than a short one.
            score = size**2 / chance[i, i + 1 :] - 1.5 * np.log1p(np.abs(places))[:, None]
            best, later = (score.argmax(0), np.arange(M - 1 - i)), (i, slice(i + 1, None))
            links.strength[later], links.lag[later] = (
                score[best],
                places[best[0]] / _PLACES_PER_STEP,
            )
            links.lead[later] = score[best] - score[own, best[1]].max(0)
            links.correlation[later] = 0.8 * np.cos(np.angle(slope[best]))
    return found


def _delayed(problem: Problem, old: Candidate, delay: Array) -> Candidate:
    """With these delays (M,) in steps of the problem, and every oscillation's lags as they were."""
    new = old.copy()
    new.lagged, new["delay"][:, 0] = True, delay - np.median(delay)
    turned = new["phase"] - np.pi * new["frequency"] * (new["delay"] - old["delay"]).T
    new["phase"][:] = np.angle(np.exp(1j * turned))
    return new


def _chained(links: _Links) -> tuple[Array, Array, float]:
    """Delays, correlations and the largest lead, along the strongest links between channels."""
    lag, pairwise = links.lag - links.lag.T, links.correlation + links.correlation.T
    weakness = np.triu(1.0 / (1.0 + np.maximum(links.strength, 0.0)), 1)
    order, parents = breadth_first_order(minimum_spanning_tree(weakness), 0, directed=False)
    delay, correlation = np.zeros(len(lag)), np.eye(len(lag))
    for child in order[1:]:
        parent = parents[child]
        # A link that chance could have made says nothing about a lag.
        believed = links.strength[min(parent, child), max(parent, child)] > _LEAST_STRENGTH
        delay[child] = delay[parent] + believed * lag[parent, child]
        correlation[child] = correlation[:, child] = (
            believed * pairwise[parent, child] * correlation[parent]
        )
        correlation[child, child] = 1.0
    return delay, correlation, (links.lead + links.lead.T)[order[1:], parents[order[1:]]].max()


def scanned_lags(problem: Problem, old: Candidate, grid: Grid, transform: Array) -> list[Candidate]:
    """The candidate with its delays and correlations started afresh, where a scan finds others."""
    proposals, tried = [], [old["delay"][:, 0]]
    for steps, correlation, lead in map(
        _chained, _pair_lags(Realised(problem, old), grid, transform)
    ):
        delay = steps * grid.step / problem.spacing[0]
        if lead < _LEAST_STRENGTH or min(np.ptp(delay - other) for other in tried) < _NEAR:
            continue
        new = _delayed(problem, old, delay)
        new["association"][:], new["association_dev"][:] = association_of(correlation), 0.0
        new["coherence"][:], new["phase"][:] = 1.0, 0.0
        new["loading"][:] = np.copysign(new["loading"], correlation[0])
        proposals.append(new)
        tried.append(delay)
    return proposals


def _phasors(problem: Problem, frequency: float) -> Array:
    """Each channel's complex amplitude at this frequency, by least squares."""
    angle = frequency * problem.x[:, 0]
    basis = np.column_stack([np.cos(angle), -np.sin(angle), np.ones_like(angle)])
    channels = (problem.channel == j for j in range(problem.M))
    return np.array(
        [complex(*np.linalg.lstsq(basis[own], problem.y[own])[0][:2]) for own in channels]
    )


def lag_of_main_wave(problem: Problem, old: Candidate) -> list[Candidate]:
    """Where one oscillation holds most of the variance, the candidate with its phases as delays.

    The likelihood cannot tell the two apart in a narrow band, and a delay is what people look for.
    """
    terms = Realised(problem, old).terms
    k = int((power := np.mean(terms.amplitude**2, axis=1)).argmax())
    frequency, bandwidth = terms.frequency[k, 0, 0], np.sqrt(terms.variance[k, 0, 0])
    if power[k] < 0.5 * power.sum() or abs(frequency) < 3.0 * bandwidth:
        return []
    delay, per_step = old["delay"][:, 0], frequency * problem.spacing[0]
    if bandwidth > _STEADY:
        return [_delayed(problem, old, delay + old["phase"][k] / per_step)]
    # A steady wave is one draw per channel, so its likelihood hardly cares for the lag. The data
    # show it plainly, so it is read off them and held.
    rest = _phasors(problem, frequency) * np.exp(-1j * per_step * delay)
    new = _delayed(
        problem, old, delay + np.angle(rest * rest[np.abs(rest).argmax()].conj()) / per_step
    )
    new.holds_delays, new["phase"][k], new["loading"][k] = True, 0.0, np.abs(old["loading"][k])
    together = association_of(0.5 * np.abs(terms.coupling[k]) + 0.5)
    new["association_dev"][k] = together - new["coherence"][k] * new["association"]
    return [new]
