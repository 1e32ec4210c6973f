"""Fitting a copy of the short-range components to each regime.

Each copy is trained on its regime's rows, under priors around the stationary fit. The copies must
fill held-out blocks better than that fit does. The changepoints then move to where the likelihood
puts them, and neighbouring regimes that are alike become one.
"""

import logging
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._base.sampling import rows_of
from ..._base.terms import Terms, joined
from ..._base.types import Array
from ..._inference.embedding import Embedding
from ..._inference.neighbours import time_blocks
from ..._inference.shared_loss import Setting
from ..._search.background import Background
from ..._search.budget import TRIAL
from ..._search.candidate.candidate import PRIORS, Candidate
from ..._search.candidate.estimate import Estimate, map_estimate
from ..._search.candidate.parameters import KernelParameters
from ..._search.objectives.grid import Grid
from ..._search.objectives.likelihood import BLOCK, Likelihood, shift_of
from ..._search.objectives.spectrum import whole_spectrum
from ..._search.objectives.whittle import Imputed, Interpolated
from ..._search.problem import Problem
from ..._search.proposal import MIN_GAIN_PER_POINT, STRONG_EVIDENCE, Fit
from ..._search.proposers.delays import scan_delays
from ..._search.selection import validation_blocks
from ..._search.trials import Trials
from ..._training.lbfgs import Stopping
from ..._validation import splitters
from ..._validation.held_out import Process, cross_validate
from ..._validation.paired_test import improves
from .changepoints import best_segmentation, correlations_seem_to_change, row_losses

logger = logging.getLogger("mogptk_mohsm")

_MAX_REGIMES = 8
# A regime has at least so many rows, and so many for each channel.
_MIN_ROWS = 60
_MIN_ROWS_PER_CHANNEL = 6
_EM_ROUNDS = 4
# A regime with up to so many points is trained on the exact likelihood in the end.
_MAX_EXACT_POINTS = 1500
# A component with a lengthscale of more regimes than this stays one for the whole range.
_MAX_LENGTHSCALE = 1.5
# These are the prior sds of a regime's hyperparameters around the stationary fit. Others are fixed.
_PRIOR_SDS = {
    "log_size": 0.7,
    "log_size_dev": 0.4,
    "loading": 0.7,
    "log_variance": 0.4,
    "association": 1.0,
    "association_dev": 0.1,
    "phase": 0.15,
    "delay": 1.0,
    "log_noise": 0.8,
    "log_noise_dev": 0.4,
}
# A held-out block is this share of a regime long, which gives each channel three in each regime.
_BLOCK_SHARE = 0.04
# Regimes must save this share of the error, which averaging stationary fits would save too.
_MIN_GAIN = 0.02
# The test is abandoned if the error is this many times the stationary fit's after so many regimes.
_MAX_ERROR_RATIO = 1.05
_MIN_TESTED_REGIMES = 3
# A transition is abrupt or gradual. These are its lengths as shares of the shorter regime.
_TRANSITION_SHARES = (0.02, 1.0)


class _Regime(NamedTuple):
    first: int  # row
    end: int  # the row after its last
    estimate: Estimate


class RegimeKernel(NamedTuple):
    """A kernel in the problem's units, in which the components for the whole range come first."""

    fit: Setting
    noise: Array  # a row of knots, and each channel's log gain of the noise at them
    component_counts: list[int]  # in each window
    effective_parameters: float


def _filled_table(objective: Imputed) -> Array:
    """Return the objective's table with the posterior mean in its gaps."""
    rows = len(objective.grid.table)
    return np.asarray(fft.irfft(objective.transform[:, :, 0], rows, 0, "ortho"))


class _RegimeFitter:
    def __init__(self, trials: Trials, grid: Grid, stationary: Candidate, count: int) -> None:
        self.trials, self.problem, self.grid, self.count = trials, trials.problem, grid, count
        self.stationary = KernelParameters(self.problem, stationary)
        self.rows_per_regime = len(grid.x) // count
        self.row = rows_of(self.problem.x[:, 0], grid.step, grid.periods)
        self.level = stationary["level"]
        longest = _MAX_LENGTHSCALE * self.rows_per_regime * grid.step
        self.is_short_range = (stationary.lengths < longest) & ~stationary.seasonal
        self.start = stationary.select(np.flatnonzero(self.is_short_range))
        for name in PRIORS:
            self.start.expect(name, mean=self.start[name], sd=_PRIOR_SDS.get(name, 0.0))

    def imputed(self, table: Array) -> Imputed:
        """Return the objective in which the stationary fit fills this table's gaps."""
        grid = self.grid._replace(table=table)
        return Imputed.under(self.stationary, grid, Embedding(table, self.problem.seed))

    def long_range_mean(self, objective: Imputed) -> Array:
        """Return the posterior mean of the level and of the components for the whole range."""
        short_range = whole_spectrum(KernelParameters(self.problem, self.start), self.grid)
        short_range[0] = 0.0
        alpha = np.linalg.solve(whole_spectrum(self.stationary, self.grid), objective.transform)
        long_range = (objective.transform - short_range @ alpha)[:, :, 0]
        return np.asarray(fft.irfft(long_range, len(self.grid.table), 0, "ortho"))

    def train(self, piece: Grid, start: Candidate) -> tuple[Estimate, Imputed]:
        """Return the estimate that EM finds on a piece of the grid, and the fill under it."""
        problem = self.problem
        stopping = Stopping(TRIAL, 0.2 + 0.25 * MIN_GAIN_PER_POINT * piece.table.size)
        # Linear interpolation favours no correlation, so it shows one that has flipped or moved.
        interpolated = Interpolated(piece, piece.interpolated(), KernelParameters(problem, start))
        fit = Fit(problem, interpolated, Estimate(start))
        for delayed in scan_delays(fit).starts[:1]:
            delayed.expect("delay", mean=delayed["delay"])
            realigned = interpolated.near(KernelParameters(problem, delayed))
            incumbent = map_estimate(problem, interpolated, start, stopping)
            rival = map_estimate(problem, realigned, delayed, stopping)
            if rival.evidence > incumbent.evidence + fit.worthwhile:
                start = rival.candidate
        embedding = Embedding(piece.table, problem.seed)
        estimate = Estimate(start, gain=np.inf)
        for done in range(_EM_ROUNDS + 1):
            model = KernelParameters(problem, estimate.candidate)
            objective = Imputed.under(model, piece, embedding)
            if estimate.gain < 2 * fit.worthwhile or done == _EM_ROUNDS:
                break
            earlier = estimate if done else None
            estimate = map_estimate(problem, objective, estimate.candidate, stopping, earlier)
        self.trials.bar.update()
        return estimate, objective

    def _held_out_blocks(self) -> Array:
        """Return the number of the held-out block that each of the grid's cells is in, or zero."""
        design, blocks = self.problem.design, np.zeros(self.grid.table.shape, int)
        length = max(round(_BLOCK_SHARE * self.rows_per_regime), 2) * self.grid.step
        for fold in splitters.staggered_blocks(design, length, 1):
            cells = self.row[fold.hidden], design.channel[fold.hidden]
            blocks[cells] = splitters.run_numbers(design, fold)[fold.hidden]
        return blocks * ~np.isnan(self.grid.table)

    def equal_regimes(self) -> list[_Regime]:
        """Return regimes of equal length if they improve on the stationary fit, or else none."""
        grid, blocks = self.grid, self._held_out_blocks()
        table = np.where(blocks, np.nan, grid.table)
        imputed = self.imputed(table)
        long_range = self.long_range_mean(imputed)
        remainder = grid._replace(table=table - long_range)
        old_errors, new_errors = np.abs(_filled_table(imputed) - grid.table), np.zeros(table.shape)
        regimes = []
        for first, end in pairwise(np.linspace(0, len(grid.x), self.count + 1).astype(int)):
            estimate, objective = self.train(remainder.piece(first, end), self.start)
            fill = long_range[first:end] + _filled_table(objective)[: end - first]
            new_errors[first:end] = np.abs(fill - grid.table[first:end])
            regimes.append(_Regime(first, end, estimate))
            hidden = blocks[:end] > 0
            block = np.unique(blocks[:end][hidden], return_inverse=True)[1]
            old = np.bincount(block, old_errors[:end][hidden]) + 1e-300
            new = np.bincount(block, new_errors[:end][hidden]) + 1e-300
            if len(regimes) >= _MIN_TESTED_REGIMES and new.sum() > _MAX_ERROR_RATIO * old.sum():
                return []
        return regimes if improves(np.log(new), np.log(old), _MIN_GAIN) else []

    def _with_best_changepoints(self, regimes: list[_Regime], remainder: Grid) -> list[_Regime]:
        """Return the regimes with the likeliest changepoints, and without the needless ones."""
        models = (KernelParameters(self.problem, regime.estimate.candidate) for regime in regimes)
        losses = [row_losses(model, remainder._replace(periods=())) for model in models]
        penalties = [regime.estimate.learned + 2 * STRONG_EVIDENCE for regime in regimes]
        kept = [
            (number, first)
            for number, first, end in best_segmentation(np.array(losses), penalties)
            if end - first >= self.rows_per_regime // 4
        ]
        edges = [0, *(first for _, first in kept[1:]), len(remainder.x)]
        return [
            _Regime(first, end, regimes[number].estimate)
            for (number, _), (first, end) in zip(kept, pairwise(edges), strict=True)
        ]

    def _level_error(self, regimes: list[_Regime], remainder: Grid) -> Array:
        """Return the error (M,) of the stationary fit's levels, by generalised least squares.

        That fit found them under the wrong correlations, and a regime could only explain their
        error by a weaker correlation.
        """
        M = self.problem.M
        precision, weighted_mean = np.zeros((M, M)), np.zeros(M)
        for first, end, estimate in regimes:
            model = KernelParameters(self.problem, estimate.candidate)
            piece = remainder.piece(first, end)
            imputed = Imputed.under(model, piece, Embedding(piece.table, self.problem.seed))
            weight = (end - first) * np.linalg.inv(whole_spectrum(model, piece)[1].real)
            precision += weight
            weighted_mean += weight @ _filled_table(imputed)[: end - first].mean(0)
        return np.asarray(np.linalg.solve(precision, weighted_mean))

    def refined(self, regimes: list[_Regime], imputed: Imputed) -> list[_Regime]:
        """Return the regimes with their changepoints moved, trained again on all their points."""
        long_range = self.long_range_mean(imputed)
        remainder = self.grid._replace(table=self.grid.table - long_range)
        regimes = self._with_best_changepoints(regimes, remainder)
        level_error = self._level_error(regimes, remainder)
        self.level = self.level + level_error
        remainder = remainder._replace(table=remainder.table - level_error)
        at_points = (long_range + level_error)[self.row, self.problem.channel]
        problem = replace(self.problem, y=self.problem.y - at_points)

        def retrained(regime: _Regime) -> _Regime:
            start = regime.estimate.candidate.copy()
            points = np.flatnonzero((regime.first <= self.row) & (self.row < regime.end))
            if not 0 < len(points) <= _MAX_EXACT_POINTS:
                piece = remainder.piece(regime.first, regime.end)
                return regime._replace(estimate=self.train(piece, start)[0])
            start["level"][:] = 0.0
            channel, x = problem.channel[points], problem.x[points]
            blocks = time_blocks(channel, x, BLOCK, BLOCK // 2, None, shift_of(problem, start))
            blocks = [block._replace(rows=points[block.rows]) for block in blocks]
            estimate = map_estimate(
                problem, Likelihood(problem, blocks), start, Stopping(TRIAL, 0.5)
            )
            return regime._replace(estimate=estimate)

        regimes = list(map(retrained, regimes))
        fewer = self._with_best_changepoints(regimes, remainder)
        return fewer if len(fewer) == len(regimes) else list(map(retrained, fewer))

    def as_kernel(self, regimes: list[_Regime], transition_share: float) -> RegimeKernel:
        """Return one kernel in which each regime's components fade into the next one's."""
        x, step, stationary = self.grid.x, self.grid.step, self.stationary
        changepoints = x[[regime.first for regime in regimes[1:]]] - step / 2
        lengths = np.diff([x[0], *changepoints, x[-1]])
        transitions = np.maximum(transition_share * np.minimum(lengths[1:], lengths[:-1]), step)
        edges = np.pad(np.column_stack([changepoints, transitions]), ((1, 1), (0, 0)))
        models = [KernelParameters(self.problem, regime.estimate.candidate) for regime in regimes]
        parts: list[Terms[Array]] = [stationary.terms.select(np.flatnonzero(~self.is_short_range))]
        for model, span in zip(models, np.hstack([edges[:-1], edges[1:]]), strict=True):
            parts.append(model.terms._replace(span=np.tile(span, (len(self.start), 1))))
        knots = (changepoints[:, None] + transitions[:, None] * [-0.499, 0.499]).ravel()
        log_gains = 0.5 * np.log([model.noise / stationary.noise for model in models])
        return RegimeKernel(
            Setting(joined(parts), stationary.noise, self.level),
            np.vstack([knots, log_gains.repeat(2, 0)[1:-1].T]),
            [len(part.envelope) for part in parts if len(part.envelope)],
            sum(regime.estimate.learned for regime in regimes),
        )


def _regime_count(problem: Problem, grid: Grid) -> int:
    """Return how many regimes the data have room for."""
    if not grid.whole or not problem.family.windows or problem.family.counted or problem.M < 2:
        return 0
    return min(len(grid.x) // max(_MIN_ROWS, _MIN_ROWS_PER_CHANNEL * problem.M), _MAX_REGIMES)


def find_regimes(trials: Trials, best: Candidate) -> RegimeKernel | None:
    """Return a kernel with regimes, or None if the search's `best` candidate does as well."""
    problem, grid = trials.problem, trials.budget.grid
    adopted = [record.estimate.candidate for record in trials.records if record.adopted]
    stationary = [candidate for candidate in (*adopted, best) if candidate.flat.all()]
    count = 0 if grid is None else _regime_count(problem, grid)
    if grid is None or not stationary or count < 2:
        return None
    trials.bar.set_postfix_str("regimes", refresh=False)
    fitter = _RegimeFitter(trials, grid, stationary[-1], count)
    if not fitter.is_short_range.any():
        return None
    imputed = fitter.imputed(grid.table)
    if not correlations_seem_to_change(fitter.stationary, imputed, count, trials.budget.effort):
        return None
    regimes = fitter.equal_regimes()
    regimes = fitter.refined(regimes, imputed) if regimes else []
    if len(regimes) < 2:
        return None
    # The grid saw each regime alone, so the whole kernel is checked in gaps like the data's.
    blocks = validation_blocks(trials.budget, best, scale=2)
    if not blocks:
        return None

    def held_out_error(process: Process) -> float:
        return float(np.abs(np.concatenate(cross_validate(process, blocks).errors)).mean())

    kernels = [fitter.as_kernel(regimes, share) for share in _TRANSITION_SHARES]
    errors = [held_out_error(Background.of(problem, k.fit, k.noise)) for k in kernels]
    ratio = min(errors) / held_out_error(KernelParameters(problem, best))
    logger.info("%d regimes: %.3f of the held-out error", len(regimes), ratio)
    return kernels[int(np.argmin(errors))] if ratio < 1 else None
