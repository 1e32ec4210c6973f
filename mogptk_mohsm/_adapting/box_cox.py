"""Choosing for each channel the power of its values whose variation depends least on their level.

A fit for every choice would take too long. So each point is regressed on its neighbours, near and
far, in time and in related channels. The powers are those under which the residuals are likeliest.
"""

from functools import partial
from statistics import fmean

import numpy as np
from scipy.spatial import KDTree

from .._base.types import Array
from .._base.units import spacing
from .._prediction.shaping import BoxCox

_FEWEST_POINTS, _MOST_POINTS = 30, 3000
_POINTS_PER_REGRESSOR = 12
_PARTNERS = 4
_OUTAGES_IN_RANGE = 50
# Nats, and nats a point, by which a power must beat the values as they are. It has a cost that the
# regressions hardly see: it bends straight relations between channels.
_MUST_GAIN, _MUST_GAIN_PER_POINT = 4.0, 0.025


def _options(y: Array) -> list[BoxCox]:
    """No transform first. Exact zeros would make any logarithm look good, so they rule it out."""
    positive = y[y > 0]
    if len(y) < _FEWEST_POINTS or y.min() < 0 or len(np.unique(y)) < 8:
        return [BoxCox()]
    typical, knee = float(np.median(positive)), float(positive.min() / 2)
    powers = (0.5, 0.0) if len(positive) == len(y) else (0.5,)
    return [BoxCox(), *(BoxCox(power, typical, knee) for power in powers)]


def _nearest(tree: KDTree, x: Array, count: int) -> Array:
    return tree.query(x, list(range(1, min(count, tree.n) + 1)))[1]


def _same_phase(tree: KDTree, rows: Array, period: float) -> Array:
    """For each of these points, the one at its phase in the nearest cycle that has one, or −1."""
    x, half_step = tree.data[:, 0], spacing(np.zeros(tree.n), tree.data)[0] / 2
    distance, at = tree.query((x[rows, None] + period * np.array([-1, 1, -2, 2]))[..., None])
    first = np.arange(len(rows)), (distance <= half_step).argmax(1)
    return np.where(distance[first] <= half_step, at[first], -1)


def _misfit(basis: Array, target: Array, least_spread: float) -> float:
    """The negative log likelihood of a linear regression, up to a constant."""
    basis, target = basis - basis.mean(0), target - target.mean()
    basis /= np.linalg.norm(basis, axis=0) + 1e-300
    weights = np.linalg.solve(basis.T @ basis + 1e-10 * np.eye(basis.shape[1]), basis.T @ target)
    return len(target) * np.log(np.std(target - basis @ weights) + least_spread)


class _Regressions:
    def __init__(self, x: list[Array], y: list[Array], far: bool, period: float) -> None:
        """`far` takes neighbours as far off as they are in the middle of an outage. With a season's
        `period`, another cycle is one more, or else its peaks would pass for variation."""
        self.y, self.rows, self.own, self.others, self.groups = y, [], [], [], []
        trees = [KDTree(own) for own in x]
        for j, tree in enumerate(trees):
            rows = np.arange(0, len(y[j]), len(y[j]) // _MOST_POINTS + 1)
            if tree.m == 1:
                order = np.argsort(x[j][:, 0], kind="stable")
                reach = max(len(order) // _OUTAGES_IN_RANGE, 4)
                places = rows[:, None] + np.array([-reach, reach] if far else [-2, -1, 1, 2])
                inside = ((places >= 0) & (places < len(order))).all(1)
                rows, neighbours = order[rows[inside]], order[places[inside]]
                twin = _same_phase(tree, rows, period) if period else np.full(len(rows), -1)
                if (has := twin >= 0).sum() >= _FEWEST_POINTS:
                    rows, neighbours = rows[has], np.column_stack([neighbours, twin])[has]
            else:
                neighbours = _nearest(tree, x[j][rows], 5)[:, 1:]
            self.rows.append(rows)
            self.own.append(neighbours)
            self.others.append(self._partners(j, x, trees) if len(rows) >= _FEWEST_POINTS else [])
            self.groups.append(self._groups(j, x))

    def _partners(self, j: int, x: list[Array], trees: list[KDTree]) -> list[tuple[int, Array]]:
        """The channels that best explain j's residuals, each with its points nearest to j's."""
        rows, own, found = self.rows[j], self.own[j], []
        residual = self.y[j][rows] - self.y[j][own].mean(1)
        for i in set(range(len(x))) - {j}:
            at = _nearest(trees[i], x[j], 1)[:, 0]
            theirs = self.y[i][at[rows]] - self.y[i][at[own]].mean(1)
            strength = abs(residual @ theirs) / (np.linalg.norm(theirs) + 1e-300)
            found.append((strength, i, np.column_stack([at[rows], at[own]])))
        room = len(rows) // (_POINTS_PER_REGRESSOR * (own.shape[1] + 1)) - 1
        return [
            (i, at)
            for _, i, at in sorted(found, key=lambda f: -f[0])[: min(max(room, 0), _PARTNERS)]
        ]

    def _groups(self, j: int, x: list[Array]) -> list[Array | slice]:
        """The rows with and without the best partner, each to get a regression of its own.

        Residuals are larger in its outages. If those fall on high values, that would pass for
        variation that grows with the level.
        """
        if not self.others[j]:
            return [slice(None)]
        (i, at), here = self.others[j][0], x[j][self.rows[j]]
        alone = np.linalg.norm(x[i][at[:, 0]] - here, axis=1) > 1 / _OUTAGES_IN_RANGE
        fewest = _POINTS_PER_REGRESSOR * at.shape[1] * (len(self.others[j]) + 1)
        return [alone, ~alone] if fewest <= alone.sum() <= len(alone) - fewest else [slice(None)]

    def cost(self, j: int, laws: list[BoxCox]) -> float:
        """The negative log density of channel j's values given their neighbours."""
        rows, z = self.rows[j], laws[j].forward(self.y[j])
        others = [laws[i].forward(self.y[i])[at] for i, at in self.others[j]]
        basis = np.column_stack([z[self.own[j]], *others])
        misfit = sum(_misfit(basis[own], z[rows][own], 1e-9 * z.std()) for own in self.groups[j])
        return misfit - np.log(laws[j].slope(self.y[j][rows])).sum()


def choose_transforms(
    channel: Array, x: Array, y: Array, free: list[bool], period: float = 0.0
) -> dict[int, BoxCox]:
    """The laws by channel, for those of the `free` channels that are better off with one.
    `period` is the longest season's, if there is one."""
    rows = [np.flatnonzero(channel == j) for j in range(len(free))]
    options = [_options(y[own]) if may else [BoxCox()] for own, may in zip(rows, free, strict=True)]
    if not (open_channels := [j for j, own in enumerate(options) if len(own) > 1]):
        return {}
    period /= np.ptp(x[:, 0]) or 1.0
    x = (x - x.min(0)) / np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1.0)
    channels = [x[own] for own in rows], [y[own] for own in rows]
    views = [
        _Regressions(*channels, far, period)
        for far in ((False, True) if x.shape[1] == 1 else (False,))
    ]

    def cost(j: int, laws: list[BoxCox]) -> float:
        return fmean(view.cost(j, laws) for view in views) + (
            _MUST_GAIN + _MUST_GAIN_PER_POINT * len(views[0].rows[j])
        ) * (laws[j].power != 1.0)

    # Related channels are best given one power, which changing one at a time would not reach.
    starts = [[own[min(rank, len(own) - 1)] for own in options] for rank in range(3)]
    laws = min(starts, key=lambda start: sum(cost(j, start) for j in open_channels))
    for j in open_channels:
        laws = min(([*laws[:j], law, *laws[j + 1 :]] for law in options[j]), key=partial(cost, j))
    return {j: law for j, law in enumerate(laws) if law.power != 1.0}
