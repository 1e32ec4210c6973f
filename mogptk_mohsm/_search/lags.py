"""Start values for delays and phases, which gradients do not find from zero.

With the channels independent, the likelihood's slope towards coupling two of them at some delay
is a whitened cross-correlation. Its peaks are scanned for every pair.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from .._types import Array
from .candidate import Candidate
from .grid import Grid
from .problem import Problem
from .realise import Realised, association_of
from .spectrum import Spectrum

_PLACES_PER_STEP = 4
_MOST_STEPS, _MOST_ENTRIES = 400, 2**23
# Lags within this many steps of the candidate's own are left to the gradient.
_NEAR = 0.75
_LEAST_STRENGTH = 5.0
_PRICE_OF_REACH = 2.0  # nats for each factor of e in a lag, counted in steps
_STEADY = 4.0  # the bandwidth, in radians over the range, up to which a wave stays coherent


def _slopes(model: Realised, grid: Grid, transform: Array) -> Array:
    """(M, M, places): for θⱼ − θᵢ at each place around zero, in units of what chance gives."""
    spectrum, M, T = Spectrum(model, grid, grid.omega), model.problem.M, len(grid.table)
    power = np.einsum("fii->fi", spectrum.matrix).real
    signal = np.sqrt(np.maximum(1.0 - (model.noise + grid.known_variance) / power, 0.0))
    signal[0] = 0.0
    weighted = transform[:, :, 0] * signal / np.sqrt(power)
    # Chance would give a line more weight than a flat spectrum does, so it is measured.
    chance = np.sqrt(np.square(np.abs(weighted)).T @ np.square(np.abs(weighted)) / 2 + 1e-300)
    steps = min(len(grid.x) // 4, _MOST_STEPS, _MOST_ENTRIES // (2 * _PLACES_PER_STEP * M * M))
    places = np.arange(-steps * _PLACES_PER_STEP, steps * _PLACES_PER_STEP + 1)
    crosses = (own * weighted.T.conj() for own in weighted.T)
    slopes = [fft.ifft(cross, _PLACES_PER_STEP * T, norm="forward")[:, places] for cross in crosses]
    return np.array(slopes) * ((1.0 - np.eye(M)) / chance)[:, :, None]


def _at(table: Array, place: Array) -> Array:
    """Each pair's entry (M, M) when the channels are at these places. Zero beyond the scan."""
    reach, (i, j) = table.shape[2] // 2, np.indices(table.shape[:2])
    apart = place[j] - place[i]
    return table[i, j, np.clip(apart, -reach, reach) + reach] * (np.abs(apart) <= reach)


def _best_places(strength: Array) -> Array:
    """Along the strongest links at first, as the first channel may be unrelated to the others."""
    M, reach = len(strength), strength.shape[2] // 2
    offsets = np.arange(-reach, reach + 1)
    # A delay must be clearly better than none, and a long one than a short one.
    score = strength - 1.5 * np.log1p(np.abs(offsets))
    weakness = np.triu(1.0 / (1.0 + np.maximum(score.max(2), 0.0)), 1)
    order, parents = breadth_first_order(minimum_spanning_tree(weakness), 0, directed=False)
    place = np.zeros(M, int)
    for child in order[1:]:
        link = score[parents[child], child]
        place[child] = place[parents[child]] + offsets[link.argmax()] * (
            link.max() > _LEAST_STRENGTH
        )
    # A link may be half a period out, so each channel then moves to where all the others want it.
    for j in np.tile(order[::-1], 2):
        others = np.delete(np.arange(M), j)
        tried = int(np.median(place[others])) + offsets
        apart = np.clip(tried - place[others, None], -reach, reach) + reach
        total = np.maximum(score[others[:, None], j, apart], 0.0).sum(0)
        if total.max() > _LEAST_STRENGTH + M:
            place[j] = tried[total.argmax()]
    return place


def _delayed(problem: Problem, old: Candidate, delay: Array) -> Candidate:
    """With these delays (M,) in steps of the problem, and every oscillation's lags as they were."""
    new = old.copy()
    new.lagged, new["delay"][:, 0] = True, delay - np.median(delay)
    turned = new["phase"] - np.pi * new["frequency"] * (new["delay"] - old["delay"]).T
    new["phase"][:] = np.angle(np.exp(1j * turned))
    return new


def price_of_reach(old: Candidate, new: Candidate) -> float:
    """The nats that moving the delays so far must gain, beyond the parameters that it adds.

    The further a scan looks, the likelier it is to line up two large events by chance.
    """
    moved = new["delay"][:, 0] - old["delay"][:, 0]
    return _PRICE_OF_REACH * float(np.log1p(np.ptp(moved)))


def scanned_lags(problem: Problem, old: Candidate, grid: Grid, transform: Array) -> list[Candidate]:
    """The candidate with its delays and correlations started afresh, where a scan finds better."""
    slopes, per_place = (
        _slopes(Realised(problem, old), grid, transform),
        grid.step / problem.spacing[0] / _PLACES_PER_STEP,
    )
    proposals, tried = [], [old["delay"][:, 0]]
    # If the channels are in phase or opposed, and if they may have any phases.
    for strength in (slopes.real**2, np.abs(slopes) ** 2):
        place = _best_places(strength)
        near = maximum_filter1d(strength, 2 * int(_NEAR * _PLACES_PER_STEP) + 1)
        lead = _at(strength, place) - _at(near, np.round(tried[0] / per_place).astype(int))
        distance = min(np.ptp(place * per_place - other) for other in tried)
        if lead.sum(1).max() < _LEAST_STRENGTH + problem.M or distance < _NEAR:
            continue
        slope = _at(slopes, place)
        correlation = 0.8 * slope.real / np.maximum(
            np.abs(slope), np.abs(slope).max() / 2
        ) + np.eye(problem.M)
        new = _delayed(problem, old, place * per_place)
        new["association"][:], new["association_dev"][:] = association_of(correlation), 0.0
        new["coherence"][:], new["phase"][:] = 1.0, 0.0
        new["loading"][:] = np.copysign(new["loading"], correlation[0])
        proposals.append(new)
        tried.append(place * per_place)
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
