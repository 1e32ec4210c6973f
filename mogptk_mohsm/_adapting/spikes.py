"""Wild readings. Suspects are kept out of the fit, and the fitted model then judges them."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import percentile_filter
from scipy.spatial import KDTree

from .._base.types import Array
from .._inference.exact import Exact
from .._inference.posteriors import DensePosterior, LocalPosterior

_FEWEST_POINTS = 20
# In standard deviations: how far from its neighbours a suspect is, and from the model an outlier.
_SUSPECT, _OUTLIER = 4.0, 6.0
_SIDE, _SURROUNDINGS = 3, 13  # points
_MOST_SUSPECTS = 0.05  # of a channel. More are no accidents, but what the channel is like
_FEWEST_CYCLES = 4  # in which a peak must come back: three may be evenly spaced by chance
_BLOCK = _NEIGHBOURS = 128


class Verdict(NamedTuple):
    wild: Array  # for each suspect
    expected: Array
    score: Array  # how far off it is, in standard deviations


def _stand_out(x: Array, y: Array) -> tuple[Array, Array]:
    """How far each of a channel's points lies beyond its neighbours, and how far is usual there."""
    if x.shape[1] > 1:
        unit = x / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
        apart = np.abs(y - np.median(y[KDTree(unit).query(unit, 2 * _SIDE + 1)[1][:, 1:]], axis=1))
        return apart, np.full(len(y), np.quantile(apart, 0.9) / 1.645)
    order = np.argsort(x[:, 0], kind="stable")
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(y[order], _SIDE, "reflect"), 2 * _SIDE + 1
    )
    before, after = (
        y[order] - np.median(side, axis=1) for side in (around[:, :_SIDE], around[:, -_SIDE:])
    )
    # Beside a step, or on a slope, a point agrees with one side or lies between the two.
    apart = np.where(before * after > 0, np.minimum(np.abs(before), np.abs(after)), 0.0)
    change = np.abs(y[order] - np.median(np.delete(around, _SIDE, axis=1), axis=1))
    # A storm on either side counts. The divisors make each quantile a standard deviation.
    sides = [
        percentile_filter(
            change, 75, _SURROUNDINGS, mode="mirror", origin=side * (_SURROUNDINGS // 2)
        )
        / 1.15
        for side in (-1, 1)
    ]
    usual = np.maximum(np.quantile(change, 0.9) / 1.645, np.maximum(*sides))
    place = np.argsort(order)
    return apart[place], usual[place]


def _recurring(x: Array, odd: Array) -> Array:
    """Which of the odd points come back at one phase in most cycles, as a season's peak does."""
    found, step = np.zeros(len(x), bool), np.median(np.diff(np.unique(x)))
    row = np.round((x[odd] - x.min()) / step).astype(int)
    if len(rows := np.unique(row)) >= _FEWEST_CYCLES:
        lags, counts = np.unique(
            np.hstack([rows[n:] - rows[:-n] for n in (1, 2, 3)]), return_counts=True
        )
        period = lags[np.where(lags > _SIDE, counts, 0).argmax()]
        needed = max(0.5 * np.ptp(x) / step / period, _FEWEST_CYCLES)
        phase = np.unique(row % period, return_inverse=True)[1]
        found[odd] = np.bincount(phase)[phase] >= needed
    return found


def suspects(channel: Array, x: Array, y: Array, known_variance: Array) -> Array:
    """Which points stand far out from their own channel's neighbours."""
    found = np.zeros(len(y), bool)
    for j in np.flatnonzero(np.bincount(channel) >= _FEWEST_POINTS):
        values = y[own := channel == j]
        apart, usual = _stand_out(x[own], values)
        low, high = np.quantile(values, [0.03, 0.97])
        if high == low or np.isin(values, (low, high)).all():  # a switch, or a count of rare events
            continue
        usual = np.sqrt(np.maximum(usual, 0.005 * (high - low)) ** 2 + known_variance[own])
        # Where values are never negative, it takes less to doubt one that is.
        impossible = (low >= 0) & (values < -0.15 * (high - low)) & (apart > 0.4 * (high - low))
        odd = (apart > _SUSPECT * usual) | impossible
        if x.shape[1] == 1 and odd.any() and np.ptp(x[own]):
            odd &= ~_recurring(x[own, 0], odd) | impossible
        found[own] = odd & (odd.sum() <= _MOST_SUSPECTS * len(values) + 1)
    return found


@torch.no_grad()
def judge(solver: Exact, X: Array, y: Array, known_variance: Array) -> Verdict:
    """Hold the suspects at rows X against a solver that has not seen them."""
    rows, evidence = solver._check_input(X), solver.evidence()
    posterior = (
        LocalPosterior(evidence, _BLOCK, _NEIGHBOURS)
        if X.shape[1] == 2
        else DensePosterior(evidence)
    )
    mean, variance = (values.cpu().numpy() for values in posterior.marginals(rows))
    expected = mean + solver.mean_at(rows).cpu().numpy()
    noise = solver.predictive_noise(rows).cpu().numpy() + known_variance
    score = (y - expected) / np.sqrt(variance + noise)
    wild = np.abs(score) > _OUTLIER
    # Suspects at one time may explain each other: then the peak is real.
    moment = np.unique(X[:, 1:], axis=0, return_inverse=True)[1].ravel()
    for shared in np.intersect1d(np.flatnonzero(np.bincount(moment) > 1), moment[wild]):
        group = np.flatnonzero(moment == shared)
        precision = np.linalg.inv(
            posterior.joint(rows[group])[1].cpu().numpy() + np.diag(noise[group])
        )
        given_others = precision @ (y - expected)[group] / np.sqrt(precision.diagonal())
        wild[group] &= np.abs(given_others) > np.maximum(_OUTLIER, 0.5 * np.abs(score[group]))
    return Verdict(wild, expected, score)
