"""Predicting a sample of the hidden points from their neighbours, as the search's judge does."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from .._base.types import Array
from .._inference.exact import Exact
from .._inference.neighbours import CYCLES, FEWEST_PER_CHANNEL, Timeline, alignment
from .._inference.widening import distances, factors_at
from .._kernels.mixtures import has_terms
from .._native.blocks import Block
from .._parallel import threads
from .._prediction.shaping import path_of, transformer, untransformed
from .._prediction.view import ModelView
from .._search.background import Background
from .._search.cuts import errors_in, known_around
from .._search.objectives.likelihood import BLOCK, block_seconds
from .trials import PREDICTED, UNSCORED, Known, Trial, predicted

_FEWEST_STRETCHES = 8


class _Stretch(NamedTuple):
    trial: int
    points: Array  # in order of time
    weight: float  # of each point, for those that the sample leaves out


def can_be_quick(model: ModelView, known: Known) -> bool:
    solver = model.gpr
    ours = isinstance(solver, Exact) and has_terms(solver.kernel)
    return ours and solver.input_dims == 2 and len(solver.X) == len(known.y)


class Quick:
    """With the best kernel alone, and the effects and volatility that all the data gave."""

    @torch.no_grad()
    def __init__(self, model: ModelView, known: Known) -> None:
        self.model, self.known, solver = model, known, model.gpr
        tensors = solver.training_noise(), solver.residual(), solver.y[:, 0]
        noise, residual, self.y = (own.cpu().double().numpy() for own in tensors)
        terms, self.average = solver.kernel.terms().numpy(), solver.average
        self.kernel = Background(known.problem, terms, noise, residual)
        delay = alignment(terms, known.x)
        self.time = known.x if delay is None else known.x + delay[known.channel]
        self.size = max(BLOCK, FEWEST_PER_CHANNEL * known.M)
        points = (3 + CYCLES * len(terms.periods)) * self.size
        # A prediction needs no gradient, which is two thirds of a call.
        self.seconds = block_seconds(min(points, len(noise)), len(terms.envelope)) / 3

    def _sample(self, trials: list[Trial], count: int) -> list[_Stretch]:
        """Stretches with a chance in step with their points, of which each channel has as many."""
        channel, time, found = self.known.channel, self.time, []
        for number, (hidden, kind) in enumerate(trials):
            points = np.flatnonzero(kind != UNSCORED)
            points = points[np.argsort(time[points], kind="stable")]
            place = np.searchsorted(np.sort(time[~hidden]), time[points]) // self.size
            parts = np.split(points, np.flatnonzero(np.diff(place)) + 1)
            found += [_Stretch(number, own, 1.0) for own in parts]
        totals = np.bincount(channel[np.concatenate([own.points for own in found])])
        shares = np.array([np.sum(1.0 / totals[channel[own.points]]) for own in found])
        chance = np.minimum(count * shares / shares.sum(), 1.0) if count < len(found) else shares**0
        drawn = np.diff(np.floor(np.append(0.0, chance.cumsum()) + 0.5)) > 0
        rng, sample = np.random.default_rng(0), []
        for number in np.flatnonzero(drawn).tolist():
            trial, points, _ = found[number]
            some = np.sort(rng.permutation(len(points))[: self.size])
            sample.append(_Stretch(trial, points[some], len(points) / len(some) / chance[number]))
        return sample

    def __call__(self, trials: list[Trial], seconds: float) -> pd.DataFrame:
        """A row for each point that is scored, in about so many nominal seconds."""
        known, time, parts = self.known, self.time, []
        blocks: list[Block] = []
        sample = self._sample(trials, max(int(seconds / self.seconds), _FEWEST_STRETCHES))
        for number, (hidden, kind) in enumerate(trials):
            if not (stretches := [own for own in sample if own.trial == number]):
                continue
            kept, first = np.flatnonzero(~hidden), len(blocks)
            timeline = Timeline(known.channel[kept], time[kept], self.kernel.terms.periods)
            timeline.step = known.problem.step
            for _, points, _ in stretches:
                near = known_around(timeline, known.channel[points], time[points], BLOCK)
                blocks.append(Block.of(known.channel, known.rows[:, 1:], points, kept[near]))
            points = np.concatenate([block.rows[block.given :] for block in blocks[first:]])
            weights = np.concatenate([np.full(len(own.points), own.weight) for own in stretches])
            where = distances(known.rows[kept], known.rows[points])
            parts.append((np.full(len(points), number), points, kind[points], weights, *where))
        names = ("trial", "point", "kind", "weight", "distance", "beyond")
        cells = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
        error, variance = np.hstack(threads.each(lambda own: errors_in(self.kernel, own), blocks))
        variance *= self.average.inflation if self.average else 1.0
        return pd.DataFrame(cells | {"error": error, "variance": variance})

    def in_units(self, cells: pd.DataFrame) -> pd.DataFrame:
        """With the mean and the two-sigma band, under the calibration that the model now has."""
        point, variance = cells["point"].to_numpy(), cells["variance"].to_numpy()
        channel, average = self.known.channel[point], self.model.gpr.average
        if average and average.widening is not None:
            where = (cells[name].to_numpy() for name in ("distance", "beyond"))
            variance = variance * factors_at(average.widening, channel, *where)
        mean, sd = self.y[point] - cells["error"].to_numpy(), np.sqrt(variance)
        summary = np.array([mean, sd, mean - 2 * sd, mean + 2 * sd])
        for j in np.unique(channel).tolist():
            x = self.model._clock.to_own(j, self.known.rows[point[own := channel == j], 1:])
            # A meter's fences are its very readings.
            back = transformer(self.model, j, bounds=path_of(self.model, j) is None)
            summary[:, own] = predicted(self.model, j, x, untransformed(back, x, summary[:, own]))
        return cells.assign(**dict(zip(PREDICTED, summary, strict=True)))
