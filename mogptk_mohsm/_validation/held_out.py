"""The held-out predictor: a GP's posterior at hidden points, given the known points around them.

Conditioning on neighbours alone makes a prediction cost the same at any length of the data. The
hyperparameters stay as they are, so they have seen the hidden points.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch

from .._base.terms import Terms
from .._base.types import Array
from .._inference.base import BaseSolver
from .._inference.neighbours import (
    CYCLES,
    MIN_NEIGHBOURS_PER_CHANNEL,
    Timeline,
    alignment,
    block_seconds,
    tiles_of_space,
)
from .._kernels.bank import WindowBank
from .._kernels.mixtures import bank_of
from .._native import lapack
from .._native.blocks import Block, cholesky
from .._native.covariance import Covariance
from .._parallel import threads
from .design import Design
from .splitters import Fold

# So many hidden points are predicted at once, which is about where a point costs least.
_TEST_POINTS = 120
_JITTER = 1e-8


class Process(Protocol):
    """A GP with fixed hyperparameters, and its training points' values less its mean."""

    @property
    def terms(self) -> Terms[Array]: ...

    @property
    def point_noise(self) -> Array: ...

    @property
    def residual(self) -> Array: ...


class FixedProcess(NamedTuple):
    terms: Terms[Array]
    point_noise: Array  # the variance at each training point
    residual: Array
    bank: WindowBank | None = None  # which adds to the terms

    @classmethod
    @torch.no_grad()
    def of(cls, solver: BaseSolver) -> "FixedProcess":
        """Return the process that a solver's kernel and noise describe."""
        noise = solver.training_noise().cpu().double().numpy()
        terms, bank = solver.kernel.terms().numpy(), bank_of(solver.kernel)
        terms = terms if bank is None else bank.kept_of(terms)
        return cls(terms, noise, solver.residual().cpu().double().numpy(), bank)

    def with_bank(self, bank: WindowBank, design: Design) -> "FixedProcess":
        """Return the process in which a bank, with its noise, takes the short components' place."""
        times, time_of_point = np.unique(design.time, return_inverse=True)
        noise = bank.numeric.noise_at(times)[design.channel, time_of_point]
        return FixedProcess(bank.kept_of(self.terms), noise, self.residual, bank)


class HeldOutBlock(NamedTuple):
    """Some hidden points of one fold, with the known points that they are predicted from."""

    fold: int
    block: Block
    weight: float  # how many hidden points each one stands for, if these are a sample

    @property
    def points(self) -> Array:
        return self.block.rows[self.block.given :]


class _Group(NamedTuple):
    fold: int
    points: Array  # in order of time
    weight: float = 1.0


class Neighbourhoods:
    """Groups the hidden points of folds, and picks the known points near each group.

    Nearness follows the delays and the seasons of `terms`. `reach` scales the number of neighbours.
    """

    def __init__(self, design: Design, terms: Terms[Array], reach: float = 1.0) -> None:
        self.design, self.periods = design, terms.periods
        self.component_count = len(terms.envelope)
        delay = alignment(terms, design.time) if design.is_time_series else None
        self.time = design.time if delay is None else design.time + delay[design.channel]
        self.group_size = max(_TEST_POINTS, MIN_NEIGHBOURS_PER_CHANNEL * design.channel_count)
        self.neighbour_count = int(reach * _TEST_POINTS)

    @property
    def seconds_per_block(self) -> float:
        """Return the nominal time to predict one block."""
        per_side = max(self.neighbour_count, MIN_NEIGHBOURS_PER_CHANNEL * self.design.channel_count)
        points = (1 + CYCLES * len(self.periods)) * self.group_size + 2 * per_side
        # A prediction needs no gradient, which is two thirds of the time.
        return block_seconds(min(points, len(self.design)), self.component_count) / 3

    def sample(self, folds: Sequence[Fold], count: int) -> list[HeldOutBlock]:
        """Return up to `count` blocks, drawn so that every channel's hidden points count alike."""
        if not folds:
            return []
        if not self.design.is_time_series:
            return self._sample_in_space(folds, count)
        groups = self._groups(folds)
        channel = self.design.channel
        totals = np.bincount(channel[np.concatenate([group.points for group in groups])])
        shares = np.array([np.sum(1.0 / totals[channel[group.points]]) for group in groups])
        chance = np.ones(len(groups))
        if count < len(groups):
            chance = np.minimum(count * shares / shares.sum(), 1.0)
        # Systematic sampling spreads the blocks evenly over the folds and over time.
        drawn = np.diff(np.floor(np.append(0.0, chance.cumsum()) + 0.5)) > 0
        rng, sample = np.random.default_rng(0), []
        for number in np.flatnonzero(drawn).tolist():
            fold, points, _ = groups[number]
            kept = np.sort(rng.permutation(len(points))[: self.group_size])
            sample.append(_Group(fold, points[kept], len(points) / len(kept) / chance[number]))
        return self._with_neighbours(folds, sample)

    def cover(self, fold: Fold) -> list[HeldOutBlock]:
        """Return blocks that hold every scored point of a fold in time."""
        pieces = [
            _Group(0, points)
            for group in self._groups([fold])
            for points in np.array_split(group.points, -(-len(group.points) // self.group_size))
        ]
        return self._with_neighbours([fold], pieces)

    def _groups(self, folds: Sequence[Fold]) -> list[_Group]:
        """Return the scored points, split wherever a group's worth of known points has passed."""
        groups = []
        for number, fold in enumerate(folds):
            points = fold.scored
            points = points[np.argsort(self.time[points], kind="stable")]
            known_before = np.searchsorted(np.sort(self.time[~fold.hidden]), self.time[points])
            starts = np.flatnonzero(np.diff(known_before // self.group_size)) + 1
            groups += [_Group(number, part) for part in np.split(points, starts)]
        return groups

    def _with_neighbours(self, folds: Sequence[Fold], groups: list[_Group]) -> list[HeldOutBlock]:
        channel, blocks = self.design.channel, []
        for number in sorted({group.fold for group in groups}):
            known = np.flatnonzero(~folds[number].hidden)
            timeline = Timeline(channel[known], self.time[known], self.periods)
            timeline.step = self.design.step
            for _, points, weight in (group for group in groups if group.fold == number):
                start = int(timeline.time.searchsorted(self.time[points[0]]))
                stop = int(timeline.time.searchsorted(self.time[points[-1]], "right"))
                near = timeline.around(start, stop, self.neighbour_count)
                seasonal = points
                if start == len(timeline):
                    # A forecast tells the level from the season by the last readings' cycles.
                    seasonal = np.append(points, known[timeline.order[-_TEST_POINTS // 2 :]])
                near = timeline.with_cycles(near, channel[seasonal], self.time[seasonal], CYCLES)
                block = Block.of(channel, self.design.x, points, known[near])
                blocks.append(HeldOutBlock(number, block, weight))
        return blocks

    def _sample_in_space(self, folds: Sequence[Fold], count: int) -> list[HeldOutBlock]:
        """Return blocks that each predict the hidden points of one tile from its known ones."""
        design = self.design
        tiles = tiles_of_space(design.x, np.arange(len(design)), 3 * _TEST_POINTS)
        pairs = [
            (number, tile[fold.hidden[tile]], tile[~fold.hidden[tile]])
            for number, fold in enumerate(folds)
            for tile in tiles
            if fold.hidden[tile].any()
        ]
        blocks = []
        for place in np.sort(np.random.default_rng(0).permutation(len(pairs))[:count]):
            number, hidden, known = pairs[place]
            block = Block.of(design.channel, design.x, hidden, known)
            blocks.append(HeldOutBlock(number, block, 1.0))
        return blocks


class HeldOutErrors(NamedTuple):
    """For each block, its hidden points' errors and their predictive variances with noise."""

    errors: list[Array]  # the value less the posterior mean
    variances: list[Array]


def cross_validate(process: Process, blocks: Sequence[HeldOutBlock]) -> HeldOutErrors:
    """Return the errors that a process makes at the hidden points of these blocks."""

    def predict(held_out: HeldOutBlock) -> tuple[Array, Array]:
        block, known = held_out.block, held_out.block.given
        covariance = Covariance(process.terms, block.points)
        windows = None
        if isinstance(process, FixedProcess) and process.bank is not None:
            starts, stops, channels = block.points.runs.T
            channel, time = channels.repeat(stops - starts), block.points.x[0, : len(block.rows)]
            windows = process.bank.numeric.upper_triangle(channel, time)
        factor = cholesky(covariance, process.point_noise[block.rows], _JITTER, windows)
        # With the known points first, the factor's last rows factor the posterior covariance.
        whitened = lapack.solve(factor, process.residual[block.rows])
        posterior_root = np.triu(factor[known:, known:])
        return whitened[known:] @ posterior_root, np.square(posterior_root).sum(0)

    results = threads.each(predict, blocks)
    return HeldOutErrors([errors for errors, _ in results], [variance for _, variance in results])
