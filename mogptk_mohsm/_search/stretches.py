"""Ties that change: a copy of the quick components for each stretch of the range.

Each copy is trained on its own rows, around the whole fit's values. That must fill runs of cells
that it has not seen clearly better than the whole fit does. The edges then move to where the
likelihood puts them, and neighbours that are alike become one.
"""

import logging
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._base.terms import Terms, joined
from .._base.types import Array
from .._inference.embedding import Embedding
from .._inference.neighbours import time_blocks
from .._inference.shared_loss import Setting
from .._training.lbfgs import Stopping
from .background import Background
from .budget import TRIAL
from .candidate.candidate import PRIORS, Candidate
from .candidate.estimate import Estimate, map_estimate
from .candidate.parameters import KernelParameters
from .cuts import cuts, mean_error
from .judge import clear_leads
from .objectives.grid import Grid, rows_of
from .objectives.likelihood import BLOCK, Likelihood, shift_of
from .objectives.spectrum import delay_turns, steps_of_delay, whole_spectrum
from .objectives.whittle import Imputed, Interpolated
from .problem import Problem
from .proposal import STRONG, WORTHWHILE, Fit
from .proposers.delays import scan_delays
from .trials import Trials

logger = logging.getLogger("mogptk_mohsm")

_MOST, _FEWEST_ROWS, _ROWS_PER_CHANNEL = 8, 60, 6
_ROUNDS = 4  # of EM
_FEW_POINTS = 1500  # of a stretch, for which the true likelihood can be afforded
_QUICK = 1.5  # stretches: a component that is longer stays one for the whole range
# How far a stretch's values may stray from the whole fit's. The others are held.
_FREEDOM = {
    **{"log_size": 0.7, "log_size_dev": 0.4, "loading": 0.7, "log_variance": 0.4},
    **{"association": 1.0, "association_dev": 0.1, "phase": 0.15, "delay": 1.0},
    **{"log_noise": 0.8, "log_noise_dev": 0.4},
}
_RUNS, _HIDDEN = 3, 0.12  # for each channel and stretch, and the share of its rows that they take
_MUST_SAVE = 0.02  # of the error, which averaging the whole fit with its rivals would save too
_HEARING, _LOSING = 3, 1.05  # a trial ends if its error is this much larger after so many stretches
_RAMPS = (0.02, 1.0)  # abrupt or gradual, as a share of the shorter neighbour


class Stretch(NamedTuple):
    first: int  # rows
    last: int
    estimate: Estimate


class Stretched(NamedTuple):
    """In the problem's units. The components that are kept whole come first."""

    fit: Setting
    noise: Array  # a row of knots, and each channel's log gain at them
    counts: list[int]  # of the components in each window
    learned: float


def _whitened(model: KernelParameters, grid: Grid, transform: Array) -> Array:
    """A filled table's innovations (rows, M) under a model, with its delays taken out."""
    white = np.linalg.solve(np.linalg.cholesky(whole_spectrum(model, grid)), transform)
    white *= delay_turns(-steps_of_delay(model, grid), grid.omega)
    return np.asarray(fft.irfft(white[:, :, 0], len(grid.table), 0, "ortho")[: len(grid.x)])


def _losses(model: KernelParameters, grid: Grid) -> Array:
    """About each row's negative log likelihood. A cell that is missing adds nothing."""
    filled = Imputed.under(model, grid, Embedding(grid.table, 0)).transform[:, :, :1]
    spectrum = whole_spectrum(model, grid)[1:]
    log_variance = -np.log(np.einsum("fii->fi", np.linalg.inv(spectrum)).real).mean(0)
    log_det = np.linalg.slogdet(spectrum)[1].mean() - np.isnan(grid.table) @ log_variance
    log_det *= ~np.isnan(grid.table).all(1)
    return np.asarray(np.square(_whitened(model, grid, filled)).sum(1) + log_det[: len(grid.x)]) / 2


def _drawn(objective: Imputed) -> Array:
    """The transform of one draw of the whole table."""
    mean, *apart = np.moveaxis(objective.transform, -1, 0)
    return np.asarray(mean + np.sum(apart, axis=0))[:, :, None]


def _seem_to_change(white: Array, count: int) -> bool:
    """Whether the innovations' correlations differ between the stretches: a score test."""

    def gain(rows: Array) -> float:
        # Cut down, so that one wild row is no change.
        rows = (rows / (rows.std(0) + 1e-300)).clip(-3.0, 3.0)
        unit = (rows := rows - rows.mean(0)) / (np.linalg.norm(rows, axis=0) + 1e-300)
        correlation = unit.T @ unit
        np.fill_diagonal(correlation, 1.0 + 1e-9)
        return float(-0.5 * len(rows) * np.linalg.slogdet(correlation)[1])

    M = white.shape[1]
    chance = (count - 1) * M * (M - 1) / 4
    found = sum(map(gain, np.array_split(white, count))) - gain(white)
    return bool(found > 2.0 * chance + STRONG + WORTHWHILE * white.size)


def _runs(grid: Grid, count: int, seed: int) -> Array:
    """Like the table: the number of the run that each cell is hidden in, or zero."""
    rng, runs, parts = np.random.default_rng(seed), np.zeros(grid.table.shape, int), count * _RUNS
    room = len(grid.x) // parts
    length = max(round(_HIDDEN * room), 2)
    for number, (part, j) in enumerate(product(range(parts), range(grid.table.shape[1])), 1):
        first = part * room + rng.integers(room - length)
        runs[first : first + length, j] = number
    return runs * ~np.isnan(grid.table)


def _filled(objective: Imputed) -> Array:
    return np.asarray(
        fft.irfft(objective.transform[:, :, 0], len(objective.grid.table), 0, "ortho")
    )


def _segments(losses: Array, charges: list[float]) -> list[tuple[int, int, int]]:
    """The cheapest way through these models in order, from their losses (models, rows) and what
    using each costs: rows of a model, its first row and its last. Some may be left out."""
    totals = np.pad(losses.cumsum(1), ((0, 0), (1, 0)))
    lowest, steps = np.append(0.0, np.full(losses.shape[1], np.inf)), []
    for total, charge in zip(totals, charges, strict=True):
        own = total + np.minimum.accumulate(entering := lowest - total) + charge
        steps.append((entering, own < lowest))
        lowest = np.minimum(lowest, own)
    found, last = [], losses.shape[1]
    for model, (entering, used) in reversed(list(enumerate(steps))):
        if last and used[last]:
            found.append((model, first := int(entering[:last].argmin()), last))
            last = first
    return found[::-1]


class _Stretching:
    def __init__(self, trials: Trials, grid: Grid, whole: Candidate, count: int) -> None:
        self.trials, self.problem, self.grid, self.count = trials, trials.problem, grid, count
        self.whole = KernelParameters(self.problem, whole)
        self.rows, self.level = len(grid.x) // count, whole["level"]
        self.quick = (whole.lengths < _QUICK * self.rows * grid.step) & ~whole.seasonal
        self.start = whole.select(np.flatnonzero(self.quick))
        for name in PRIORS:
            self.start.expect(name, mean=self.start[name], sd=_FREEDOM.get(name, 0.0))

    def under_whole(self, table: Array) -> Imputed:
        grid = self.grid._replace(table=table)
        return Imputed.under(self.whole, grid, Embedding(table, self.problem.seed))

    def slow_part(self, objective: Imputed) -> Array:
        """The posterior mean of the level and of the components that are kept whole."""
        quick = whole_spectrum(KernelParameters(self.problem, self.start), self.grid)
        quick[0] = 0.0
        weighted = np.linalg.solve(whole_spectrum(self.whole, self.grid), objective.transform)
        slow = (objective.transform - quick @ weighted)[:, :, 0]
        return np.asarray(fft.irfft(slow, len(self.grid.table), 0, "ortho"))

    def trained(self, piece: Grid, start: Candidate) -> tuple[Estimate, Imputed]:
        """By EM. The objective holds the fill under the result."""
        problem, model = self.problem, KernelParameters(self.problem, start)
        stopping = Stopping(TRIAL, 0.2 + 0.25 * WORTHWHILE * piece.table.size)
        # Straight lines favour no tie, so they show one that has turned round or moved.
        plain = Interpolated(piece, piece.interpolated(), model)
        fit = Fit(problem, plain, Estimate(start))
        for other in scan_delays(fit).starts[:1]:
            other.expect("delay", mean=other["delay"])
            theirs = plain.near(KernelParameters(problem, other))
            ours, rival = (
                map_estimate(problem, *own, stopping) for own in ((plain, start), (theirs, other))
            )
            start = rival.candidate if rival.evidence > ours.evidence + fit.worthwhile else start
        embedding, estimate = Embedding(piece.table, problem.seed), Estimate(start, gain=np.inf)
        for rounds in range(_ROUNDS + 1):
            model = KernelParameters(problem, estimate.candidate)
            objective = Imputed.under(model, piece, embedding)
            if estimate.gain < 2 * fit.worthwhile or rounds == _ROUNDS:
                break
            earlier = estimate if rounds else None
            estimate = map_estimate(problem, objective, estimate.candidate, stopping, earlier)
        self.trials.bar.update()
        return estimate, objective

    def on_trial(self) -> list[Stretch]:
        """Equal stretches, if they fill hidden runs clearly better than the whole fit."""
        grid, runs = self.grid, _runs(self.grid, self.count, self.problem.seed)
        whole = self.under_whole(table := np.where(runs, np.nan, grid.table))
        theirs, ours, found = _filled(whole), self.slow_part(whole), []
        rest = grid._replace(table=table - ours)
        misses = np.abs(theirs - grid.table), np.zeros(table.shape)
        for first, last in pairwise(np.linspace(0, len(grid.x), self.count + 1).astype(int)):
            estimate, objective = self.trained(rest.piece(first, last), self.start)
            fill = ours[first:last] + _filled(objective)[: last - first]
            misses[1][first:last] = np.abs(fill - grid.table[first:last])
            found.append(Stretch(first, last, estimate))
            hidden = runs[:last] > 0
            run = np.unique(runs[:last][hidden], return_inverse=True)[1]
            old, new = (np.bincount(run, own[:last][hidden]) + 1e-300 for own in misses)
            if len(found) >= _HEARING and new.sum() > _LOSING * old.sum():
                break
        logger.info("stretches: %.3f of the error in hidden runs", ratio := new.sum() / old.sum())
        clear = len(old) > 1 and clear_leads(np.log(old / new)[None])[0] > 0
        return found if clear and ratio < 1.0 - _MUST_SAVE else []

    def moved(self, stretches: list[Stretch], rest: Grid) -> list[Stretch]:
        """With their edges where the likelihood puts them, and without the needless ones."""
        models = (KernelParameters(self.problem, own.estimate.candidate) for own in stretches)
        losses = [_losses(model, rest._replace(periods=())) for model in models]
        charges = [own.estimate.learned + 2 * STRONG for own in stretches]
        found = _segments(np.array(losses), charges)
        found = [own for own in found if own[2] - own[1] >= self.rows // 4]
        edges = [0, *(own[1] for own in found[1:]), len(rest.x)]
        return [
            Stretch(*ends, stretches[own[0]].estimate)
            for own, ends in zip(found, pairwise(edges), strict=True)
        ]

    def off_level(self, stretches: list[Stretch], rest: Grid) -> Array:
        """(M,) by generalised least squares. The whole fit had the wrong ties to find the levels
        by, and a stretch could only explain their error by a weaker tie."""
        precision, pull = np.zeros((self.problem.M,) * 2), np.zeros(self.problem.M)
        for first, last, estimate in stretches:
            model, piece = (
                KernelParameters(self.problem, estimate.candidate),
                rest.piece(first, last),
            )
            filled = _filled(Imputed.under(model, piece, Embedding(piece.table, self.problem.seed)))
            own = (last - first) * np.linalg.inv(whole_spectrum(model, piece)[1].real)
            precision, pull = precision + own, pull + own @ filled[: last - first].mean(0)
        return np.asarray(np.linalg.solve(precision, pull))

    def settled(self, stretches: list[Stretch], whole: Imputed) -> list[Stretch]:
        slow = self.slow_part(whole)
        rest = self.grid._replace(table=self.grid.table - slow)
        stretches = self.moved(stretches, rest)
        self.level = self.level + (off := self.off_level(stretches, rest))
        slow, rest = slow + off, rest._replace(table=rest.table - off)
        row = rows_of(self.problem.x[:, 0], self.grid.step, self.grid.periods)
        problem = replace(self.problem, y=self.problem.y - slow[row, self.problem.channel])

        def retrained(own: Stretch) -> Stretch:
            start = own.estimate.candidate.copy()
            rows = np.flatnonzero((own.first <= row) & (row < own.last))
            if not 0 < len(rows) <= _FEW_POINTS:
                return own._replace(estimate=self.trained(rest.piece(*own[:2]), start)[0])
            start["level"][:], shift = 0.0, shift_of(problem, start)
            blocks = time_blocks(
                problem.channel[rows], problem.x[rows], BLOCK, BLOCK // 2, None, shift
            )
            likelihood = Likelihood(problem, [b._replace(rows=rows[b.rows]) for b in blocks])
            return own._replace(
                estimate=map_estimate(problem, likelihood, start, Stopping(TRIAL, 0.5))
            )

        stretches = list(map(retrained, stretches))
        fewer = self.moved(stretches, rest)
        return fewer if len(fewer) == len(stretches) else list(map(retrained, fewer))

    def as_one(self, stretches: list[Stretch], ramp: float) -> Stretched:
        x, step, whole = self.grid.x, self.grid.step, self.whole
        edges = x[[own.first for own in stretches[1:]]] - step / 2
        lengths = np.diff([x[0], *edges, x[-1]])
        ramps = np.maximum(ramp * np.minimum(lengths[1:], lengths[:-1]), step)
        joints = np.pad(np.column_stack([edges, ramps]), ((1, 1), (0, 0)))
        models = [KernelParameters(self.problem, own.estimate.candidate) for own in stretches]
        parts: list[Terms[Array]] = [whole.terms.select(np.flatnonzero(~self.quick))]
        for model, span in zip(models, np.hstack([joints[:-1], joints[1:]]), strict=True):
            parts.append(model.terms._replace(span=np.tile(span, (len(self.start), 1))))
        knots = (edges[:, None] + ramps[:, None] * [-0.499, 0.499]).ravel()
        gains = 0.5 * np.log([model.noise / whole.noise for model in models]).repeat(2, 0)[1:-1]
        return Stretched(
            Setting(joined(parts), whole.noise, self.level),
            np.vstack([knots, gains.T]),
            [len(part.envelope) for part in parts if len(part.envelope)],
            sum(own.estimate.learned for own in stretches),
        )


def _count(problem: Problem, grid: Grid | None) -> int:
    family = problem.family
    if grid is None or not grid.whole or not family.windows or family.counted or problem.M < 2:
        return 0
    return min(len(grid.x) // max(_FEWEST_ROWS, _ROWS_PER_CHANNEL * problem.M), _MOST)


def find_stretches(trials: Trials, best: Candidate) -> Stretched | None:
    """None if the judge's choice, `best`, does as well."""
    problem, grid = trials.problem, trials.budget.grid
    adopted = [own.estimate.candidate for own in trials.records if own.adopted]
    steady = [own for own in (*adopted, best) if own.flat.all()]
    if grid is None or not steady or (count := _count(problem, grid)) < 2:
        return None
    trials.bar.set_postfix_str("stretches", refresh=False)
    search = _Stretching(trials, grid, steady[-1], count)
    if not search.quick.any():
        return None
    whole = search.under_whole(grid.table)
    if not _seem_to_change(_whitened(search.whole, grid, _drawn(whole)), count):
        return None
    if not (found := search.on_trial()) or len(found := search.settled(found, whole)) < 2:
        return None
    # The grid saw each stretch alone. The last word is the whole kernel's, in gaps like the data's.
    options = [search.as_one(found, ramp) for ramp in _RAMPS]
    blocks = cuts(problem, best, 2 * trials.budget.for_judging(best)[1])
    ours = [mean_error(Background.of(problem, own.fit, own.noise), blocks) for own in options]
    theirs = mean_error(KernelParameters(problem, best), blocks)
    logger.info("%d stretches: %s of the error in the cuts", len(found), np.divide(ours, theirs))
    return options[int(np.argmin(ours))] if min(ours) < theirs else None
