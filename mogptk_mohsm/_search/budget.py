"""What work the search may spend, and which objective that buys: the one cost model.

Work is counted in nominal seconds of one core, from the sizes of the matrices, and never measured.
So a slow or busy machine searches as far as a quick one.
"""

import numpy as np

from .._inference.choice import EXACT_LIMIT
from .._inference.embedding import Embedding
from .._inference.neighbours import CYCLES
from .._training.lbfgs import Stopping
from .candidate.candidate import Candidate
from .candidate.parameters import KernelParameters
from .objectives.grid import Grid
from .objectives.likelihood import BLOCK, Likelihood, Thinned, block_seconds
from .objectives.objective import Objective
from .objectives.spectrum import Spectrum
from .objectives.tiles import Tiles
from .objectives.whittle import Imputed, Interpolated, Whittle
from .periods import season_periods
from .problem import Problem
from .proposers.periodogram import has_fast_wave

OBJECTIVES = (Interpolated, Imputed, Tiles, Thinned, Likelihood)
EFFORTS = {"quick": 0.1, "normal": 1.0, "thorough": 4.0}

TRIAL = 30  # calls of an objective, in which most trials converge
_SHORTEST_TRIAL = 8  # calls: fewer hardly leave the start
_ON_GRID = 50 * TRIAL  # calls of each objective on a grid, where they are cheap at any length
# Seconds for a step that adds a percent or so to the accuracy: refining on the true likelihood what
# the grid found, looking at the whole range, judging, or averaging in each prediction.
_EXTRA = 0.3
_LEADING = 6.0  # seconds for the true likelihood where the grid cannot be trusted
_FINALISTS = 4  # among more, one is likely to lead by chance
_CUTS = 24  # on which the judge can tell errors apart that differ by a tenth
_PROGRESS = 5e-4  # nats a point that are worth more steps
_LEAST_FILLED = 0.2  # of a channel's cells: with fewer, EM learns too slowly
_UNSEEN_NOISE = 0.25  # as a share of the fitted noise, from which the grid misleads


def checked_effort(effort: str) -> float:
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}, not {effort!r}")
    return EFFORTS[effort]


class Budget:
    """Each objective has an allowance of its own, so that none can starve a later one."""

    def __init__(self, problem: Problem, effort: float, backend: str | None = None) -> None:
        self.problem, self.effort, self.backend = problem, effort, backend
        self.left = 0.0  # calls of the objective that is open
        self.care = effort  # how closely each trial converges
        gridded = problem.D == 1 and not has_fast_wave(problem)
        grid = Grid.of(problem, season_periods(problem)) if gridded else None
        self.grid = grid if grid and len(grid.x) >= 12 else None  # or there is hardly a spectrum

    def open(
        self, kind: type[Objective], best: Candidate, last: Objective | None
    ) -> Objective | None:
        """An objective of this kind with a fresh allowance, to go on from `best`."""
        problem, grid, model = self.problem, self.grid, KernelParameters(self.problem, best)
        family, self.left, self.care = problem.family, self.effort * _ON_GRID, self.effort
        if kind is Likelihood:
            return self._likelihood(model)
        if grid is None:
            return None
        if kind is Thinned:
            self.left = self.effort * 2 * TRIAL
            return Thinned(problem) if problem.may_trend(bool(best.seasonal.any())) else None
        if not isinstance(last, Whittle):
            return Interpolated(grid, grid.interpolated(), model)
        if kind is Imputed:
            return Imputed.under(model, grid, Embedding(grid.table, problem.seed))
        # Tiles are too coarse for a season's harmonics.
        blind = best.seasonal.any() or not family.windows
        return None if blind else Tiles(grid, last.transform, model)

    def _likelihood(self, model: KernelParameters) -> Likelihood | None:
        """Exact if that leaves room for some trials, else in blocks, else on a sample of those."""
        problem, best, N = self.problem, model.candidate, len(self.problem.y)
        if self.grid is None or problem.family.counted or _misleads(self.grid, model):
            leads, seconds = True, self.effort * _LEADING
        else:
            leads, seconds = False, self.effort * _refining(self.grid, best)
        size = (2 + CYCLES * len(best.periods)) * BLOCK
        per_point = block_seconds(np.full(100, size), len(best)) / (100 * BLOCK)
        points = int(seconds / (TRIAL if leads else TRIAL / 2) / per_point)
        if points < N and not leads:
            return None  # the grid has seen all the points, which a sample would not
        if block_seconds(N, len(best)) <= max(seconds / (8 * TRIAL), 2 * N * per_point):
            likelihood = Likelihood.exact(problem)
        else:
            shared = self.backend if min(points, N) > TRIAL * BLOCK else None
            likelihood = Likelihood.in_blocks(problem, best, max(points, 4 * BLOCK), shared)
        self.care *= 4 if problem.family.counted else 1
        self.left = seconds / likelihood.seconds(best)
        return likelihood

    def for_judging(self, best: Candidate) -> tuple[int, int, int]:
        """How many finalists the judge hears, on how many cuts, and how many it may average."""
        N, more = len(self.problem.y), self.effort**0.5
        finalists, dense = int(_FINALISTS * more), min(N, EXACT_LIMIT)
        # A prediction needs no gradient, which is two thirds of a call.
        prediction = block_seconds(dense, len(best)) / 3 * N / dense
        picks = min(1 + int(self.effort * _EXTRA / prediction), 2 * finalists)
        return finalists, int(_CUTS * more * np.sqrt(max(N / EXACT_LIMIT / 2, 1.0))), picks

    @property
    def allows_trial(self) -> bool:
        return self.left >= _SHORTEST_TRIAL

    def stopping(self, objective: Objective, starts: int) -> Stopping:
        calls = np.clip(self.left / starts, _SHORTEST_TRIAL, TRIAL * self.care**0.5)
        return Stopping(int(calls), (0.2 + _PROGRESS * len(objective.scored)) / self.care)


def _refining(grid: Grid, best: Candidate) -> float:
    """The seconds that the true likelihood is worth where the grid can be trusted. Tiles blur the
    windows that they train, and what fills a long outage confirms the model that filled it."""
    return max(_EXTRA * (1 if best.flat.all() else 2), _LEADING * grid.longest_outage**2)


def _misleads(grid: Grid, model: KernelParameters) -> bool:
    """Whether the grid is too unlike the data for what was found on it to stand."""
    problem, terms = model.problem, model.terms
    if not grid.whole or (~np.isnan(grid.table[: len(grid.x)])).mean(0).min() < _LEAST_FILLED:
        return True
    power = np.einsum("fii->if", Spectrum(model, grid, grid.omega).matrix).real
    allowed = _UNSEEN_NOISE * np.quantile(power, 0.25, axis=1)
    # It takes a clock's jitter for noise, and all of a channel's error bars for the same.
    bars = np.abs(problem.known_variance - grid.known_variance[problem.channel])
    unseen = grid.jitter * np.mean(power * grid.omega**2, axis=1)
    unseen += [bars[rows].mean() for rows in problem.by_channel]
    # A wave that is steadier than it can resolve drifts on it, by this much over a block.
    blurred = model.candidate.oscillates & (
        terms.variance[:, 0, 0] * grid.step**2 < grid.resolution**2
    )
    drift = np.square(terms.amplitude[blurred] * grid.resolution * BLOCK / problem.M).sum(0)
    return bool((unseen > allowed).any() or np.median(drift / allowed) > 1.0)
