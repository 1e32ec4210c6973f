"""Choosing for each channel the power of its values whose variation depends least on their level.

A GP fit for every choice would take too long. So each reading is regressed on its neighbours in
time and in related channels, and the powers are those under which the readings are likeliest. The
paired test then decides whether they beat no warping at all.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._base.sampling import sampling_step
from ..._base.types import Array
from ..._pipeline.observations import Observations
from ..._validation.paired_test import block_means, improves
from .box_cox import BoxCox

_MIN_READINGS = 30
_MAX_TARGETS = 3000
_MIN_DISTINCT_VALUES = 8
_TARGETS_PER_REGRESSOR = 12
_MAX_PARTNERS = 4
# The middle of a typical outage lies this share of the range from the nearest reading.
_OUTAGE_SHARE = 1 / 50
# A warping costs so many nats, and nats per reading. The regressions hardly see its true cost,
# which is that it bends straight relations between channels.
_COST = 4.0
_COST_PER_READING = 0.025


def _candidates(y: Array) -> list[BoxCox]:
    """Return the warpings that these values allow, beginning with none."""
    if len(y) < _MIN_READINGS or y.min() < 0 or len(np.unique(y)) < _MIN_DISTINCT_VALUES:
        return [BoxCox()]
    positive = y[y > 0]
    typical, knee = float(np.median(positive)), float(positive.min() / 2)
    # Exact zeros would make any logarithm look good, so they rule it out.
    powers = (0.5, 0.0) if len(positive) == len(y) else (0.5,)
    return [BoxCox(), *(BoxCox(power, typical, knee) for power in powers)]


def _nearest(tree: KDTree, x: Array, count: int) -> Array:
    return tree.query(x, list(range(1, min(count, tree.n) + 1)))[1]


def _same_phase(tree: KDTree, targets: Array, period: float) -> Array:
    """Return for each target the reading at its phase in the nearest cycle with one, or −1."""
    times = tree.data[:, 0]
    wanted = times[targets, None] + period * np.array([-1, 1, -2, 2])
    distance, reading = tree.query(wanted[..., None])
    is_close = distance <= sampling_step(times) / 2
    first = np.arange(len(targets)), is_close.argmax(1)
    return np.where(is_close[first], reading[first], -1)


def _negative_log_densities(regressors: Array, values: Array, min_sd: float) -> Array:
    """Return each value's negative log density under a linear regression, up to a constant."""
    regressors, values = regressors - regressors.mean(0), values - values.mean()
    regressors /= np.linalg.norm(regressors, axis=0) + 1e-300
    gram = regressors.T @ regressors + 1e-10 * np.eye(regressors.shape[1])
    residuals = values - regressors @ np.linalg.solve(gram, regressors.T @ values)
    sd = residuals.std() + min_sd
    return np.asarray(np.log(sd) + 0.5 * (residuals / sd) ** 2)


class _Layout(NamedTuple):
    """The readings that one channel's regression uses, as indices within each channel."""

    targets: Array
    neighbours: Array  # (targets, neighbours) in the same channel
    partners: list[tuple[int, Array]]  # related channels, each with its readings at those times
    groups: list[Array | slice]  # of the targets, each with a regression of its own


class _Regressions:
    """Regressions of readings on their neighbours. The inputs x must lie in a unit box.

    With `far`, the neighbours are as distant as in the middle of an outage. With a season's
    `period`, another cycle gives one more neighbour, or else its peaks would pass for variation.
    """

    def __init__(self, x: list[Array], y: list[Array], far: bool, period: float) -> None:
        self.x, self.y, self.far, self.period = x, y, far, period
        self.trees = [KDTree(inputs) for inputs in x]
        self._layouts: dict[int, _Layout] = {}
        self._losses: dict[tuple[object, ...], Array] = {}

    def layout(self, j: int) -> _Layout:
        if j not in self._layouts:
            targets, neighbours = self._targets_and_neighbours(j)
            has_enough = len(targets) >= _MIN_READINGS
            partners = self._partners(j, targets, neighbours) if has_enough else []
            groups = self._groups(j, targets, partners)
            self._layouts[j] = _Layout(targets, neighbours, partners, groups)
        return self._layouts[j]

    def _targets_and_neighbours(self, j: int) -> tuple[Array, Array]:
        x, tree = self.x[j], self.trees[j]
        targets = np.arange(0, len(x), len(x) // _MAX_TARGETS + 1)
        if x.shape[1] > 1:
            return targets, _nearest(tree, x[targets], 5)[:, 1:]
        order = np.argsort(x[:, 0], kind="stable")
        reach = max(int(len(x) * _OUTAGE_SHARE), 4)
        ranks = targets[:, None] + np.array([-reach, reach] if self.far else [-2, -1, 1, 2])
        is_inside = ((ranks >= 0) & (ranks < len(x))).all(1)
        targets, neighbours = order[targets[is_inside]], order[ranks[is_inside]]
        if self.period:
            twins = _same_phase(tree, targets, self.period)
            if np.sum(twins >= 0) >= _MIN_READINGS:
                return targets[twins >= 0], np.column_stack([neighbours, twins])[twins >= 0]
        return targets, neighbours

    def _partners(self, j: int, targets: Array, neighbours: Array) -> list[tuple[int, Array]]:
        """Return the channels that best explain what channel j's neighbours in time do not."""
        residuals = self.y[j][targets] - self.y[j][neighbours].mean(1)
        strengths, readings = {}, {}
        others = [i for i, inputs in enumerate(self.x) if i != j and len(inputs)]
        for i in others:
            nearest = _nearest(self.trees[i], self.x[j], 1)[:, 0]
            theirs = self.y[i][nearest[targets]] - self.y[i][nearest[neighbours]].mean(1)
            strengths[i] = abs(residuals @ theirs) / (np.linalg.norm(theirs) + 1e-300)
            readings[i] = np.column_stack([nearest[targets], nearest[neighbours]])
        room = len(targets) // (_TARGETS_PER_REGRESSOR * (neighbours.shape[1] + 1)) - 1
        strongest = sorted(strengths, key=lambda i: -strengths[i])
        return [(i, readings[i]) for i in strongest[: np.clip(room, 0, _MAX_PARTNERS)]]

    def _groups(
        self, j: int, targets: Array, partners: list[tuple[int, Array]]
    ) -> list[Array | slice]:
        """Return the targets inside and outside the best partner's outages.

        Residuals are larger in those outages. If they fall on high values, that would pass for
        variation that grows with the level.
        """
        if not partners:
            return [slice(None)]
        i, readings = partners[0]
        distance = np.linalg.norm(self.x[i][readings[:, 0]] - self.x[j][targets], axis=1)
        in_outage = distance > _OUTAGE_SHARE
        needed = _TARGETS_PER_REGRESSOR * readings.shape[1] * (len(partners) + 1)
        if needed <= in_outage.sum() <= len(targets) - needed:
            return [in_outage, ~in_outage]
        return [slice(None)]

    def losses(self, j: int, warpings: list[BoxCox]) -> Array:
        """Return the negative log density of each of channel j's targets, in the data's units."""
        targets, neighbours, partners, groups = self.layout(j)
        key = j, warpings[j], *(warpings[i] for i, _ in partners)
        if key not in self._losses:
            warped = warpings[j].forward(self.y[j])
            columns = [warpings[i].forward(self.y[i])[readings] for i, readings in partners]
            regressors = np.column_stack([warped[neighbours], *columns])
            losses = -np.log(warpings[j].slope(self.y[j][targets]))
            for group in groups:
                values = warped[targets][group]
                losses[group] += _negative_log_densities(
                    regressors[group], values, 1e-9 * warped.std()
                )
            self._losses[key] = losses
        return self._losses[key]


def choose_warpings(
    data: Observations, is_free: list[bool], period: float = 0.0
) -> dict[int, BoxCox]:
    """Return the warpings by channel, for the free channels that are better off with one.

    `period` is that of the longest season, if there is one.
    """
    rows = [np.flatnonzero(data.channel == j) for j in range(len(is_free))]
    values = [data.y[points] for points in rows]
    candidates = [_candidates(y) if is_free[j] else [BoxCox()] for j, y in enumerate(values)]
    undecided = [j for j, choices in enumerate(candidates) if len(choices) > 1]
    if not undecided:
        return {}
    x = data.X[:, 1:]
    extent = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    inputs = [((x - x.min(0)) / extent)[points] for points in rows]
    reaches = (False, True) if data.is_time_series else (False,)
    regressions = [_Regressions(inputs, values, far, period / extent[0]) for far in reaches]

    def cost(j: int, warpings: list[BoxCox]) -> float:
        misfit = float(np.mean([each.losses(j, warpings).sum() for each in regressions]))
        if warpings[j] == BoxCox():
            return misfit
        return misfit + _COST + _COST_PER_READING * len(regressions[0].layout(j).targets)

    # Related channels are best given one power, which changing one at a time would not reach.
    starts = [[options[min(rank, len(options) - 1)] for options in candidates] for rank in range(3)]
    best = min(starts, key=lambda start: sum(cost(j, start) for j in undecided))
    for j in undecided:
        variants = [[*best[:j], warping, *best[j + 1 :]] for warping in candidates[j]]
        best = min(variants, key=partial(cost, j))
    chosen = {j: warping for j, warping in enumerate(best) if warping != BoxCox()}

    def block_losses(warpings: list[BoxCox]) -> Array:
        return np.concatenate(
            [block_means(each.losses(j, warpings)) for each in regressions for j in chosen]
        )

    unwarped = [BoxCox()] * len(best)
    return chosen if chosen and improves(block_losses(best), block_losses(unwarped)) else {}
