"""Stretches cut from the known data, shaped like its own gaps, and a model's errors in them.

The pattern of gaps is slid along the table, and what it then covers is cut. Forecasts make up the
number where the table has too few gaps.
"""

from collections.abc import Iterator

import numpy as np

from .._base.types import Array
from .._inference.neighbours import CYCLES, Timeline
from .._native import lapack
from .._native.blocks import Block
from .._parallel import threads
from .background import Kernel
from .candidate.candidate import Candidate
from .objectives.grid import rows_of
from .objectives.likelihood import BLOCK, factored, shift_of, tiles_of_space
from .problem import Problem

SLIDES = 8  # places that the pattern is tried at, so that no one spell of the data decides
HORIZON = 0.05  # of a forecast, as a share of the points: short enough for many origins


def gap_pattern(problem: Problem, row: Array) -> Array:
    """(rows, M): the cells in which a channel would have had a point, at its own rate."""
    gaps, rows = np.zeros((row.max() + 1, problem.M), bool), np.arange(row.max() + 1)
    for j, own in enumerate(problem.by_channel):
        seen = np.unique(row[own])
        step = np.median(np.diff(seen)) if len(seen) > 1 else len(rows)
        fences = np.concatenate([[-np.inf], seen, [np.inf]])
        after = np.searchsorted(fences, rows)
        gaps[:, j] = np.minimum(fences[after] - rows, rows - fences[after - 1]) > 0.5 * step
    return gaps


def slides(rows: int, count: int = SLIDES) -> Array:
    return np.arange(1, count + 1) * rows // (count + 1)


def covered(pattern: Array, slide: int, row: Array, channel: Array) -> Array:
    """Which of these points the pattern covers, once it has been slid round the table."""
    return np.asarray(pattern[(row - slide) % len(pattern), channel])


def known_around(timeline: Timeline, channel: Array, time: Array, neighbours: int) -> Array:
    """The timeline's points that a stretch of others, in order of time, is predicted from."""
    start = int(np.searchsorted(timeline.time, time[0]))
    stop = int(np.searchsorted(timeline.time, time[-1], "right"))
    return timeline.with_cycles(timeline.around(start, stop, neighbours), channel, time, CYCLES)


def _spread(items: Array, count: int) -> Array:
    return np.unique(items[((np.arange(count) + 0.5) * len(items) / count).astype(int)])


def _in_time(problem: Problem, near: Candidate, count: int) -> Iterator[tuple[Array, Array]]:
    """The rows of each cut, and those around it that stay known."""
    channel, x, N = problem.channel, problem.x[:, 0], len(problem.y)
    shift, row = shift_of(problem, near), rows_of(x, problem.step)
    time, gaps = x if shift is None else x + shift[channel], gap_pattern(problem, row)
    order, periods = np.argsort(time, kind="stable"), near.periods * problem.step
    for slide in slides(len(gaps)):
        is_cut = covered(gaps, slide, row, channel)
        if is_cut.any() and not is_cut.all():
            timeline = Timeline(channel[kept := np.flatnonzero(~is_cut)], time[kept], periods)
            for first in _spread(np.flatnonzero(is_cut[order]) // BLOCK * BLOCK, count // SLIDES):
                stretch = order[first : first + BLOCK]
                known = known_around(timeline, channel[stretch], time[stretch], BLOCK // 2)
                yield stretch[is_cut[stretch]], kept[known]
    timeline, horizon = Timeline(channel, time, periods), int(HORIZON * N) + 1
    for origin in np.unique(np.linspace(N - horizon, N // 3, count).astype(int)):
        if start := int(np.searchsorted(timeline.time, timeline.time[origin])):
            cut, known = (
                _spread(order[start : start + horizon], BLOCK),
                timeline.beside(start, BLOCK),
            )
            both = np.append(cut, order[max(start - BLOCK // 2, 0) : start])
            yield (
                cut,
                timeline.with_cycles(known, channel[both], time[both], CYCLES, time[order[start]]),
            )


def _in_space(problem: Problem, count: int) -> Iterator[tuple[Array, Array]]:
    """Several inputs have no stretches, so points are cut at random."""
    rng = np.random.default_rng(problem.seed)
    tiles = tiles_of_space(problem.x, np.arange(len(problem.y)), 3 * BLOCK)
    for number in rng.integers(len(tiles), size=count):
        rows = rng.permutation(tiles[number])
        yield rows[: len(rows) // SLIDES + 1], rows[len(rows) // SLIDES + 1 :]


def cuts(problem: Problem, near: Candidate, count: int) -> list[Block]:
    """Up to `count` blocks, each of cut points given known ones, following the delays of `near`."""
    found = _in_time(problem, near, count) if problem.D == 1 else _in_space(problem, count)
    pairs = zip(range(count), found, strict=False)
    return [Block.of(problem.channel, problem.x, cut, known) for _, (cut, known) in pairs]


def errors_in(model: Kernel, block: Block) -> tuple[Array, Array]:
    """The cut points less their posterior mean given the known ones, and their variance."""
    factor = factored(model, block)[1]
    white = lapack.solve(factor, model.residual[block.rows])
    root = np.triu(factor[block.given :, block.given :])
    return white[block.given :] @ root, np.square(root).sum(0)


def errors(model: Kernel, blocks: list[Block]) -> list[Array]:
    return threads.each(lambda block: errors_in(model, block)[0], blocks)


def mean_error(model: Kernel, blocks: list[Block]) -> float:
    return float(np.abs(np.concatenate(errors(model, blocks))).mean())
