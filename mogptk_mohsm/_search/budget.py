"""The cost model, which says how much work the search may spend and which objective that buys.

Work is counted in nominal seconds of one core, from the sizes of the matrices, and never measured.
So a slow or busy machine searches as far as a quick one.
"""

import numpy as np

from .._inference.choice import EXACT_LIMIT
from .._inference.embedding import Embedding
from .._inference.neighbours import CYCLES, block_seconds
from .._training.lbfgs import Stopping
from .candidate.candidate import Candidate
from .candidate.parameters import KernelParameters
from .objectives.grid import Grid
from .objectives.likelihood import BLOCK, Likelihood, Thinned
from .objectives.objective import Objective
from .objectives.spectrum import Spectrum
from .objectives.tiles import Tiles
from .objectives.whittle import Imputed, Interpolated, Whittle
from .periods import season_periods
from .problem import Problem
from .proposers.harmonics import missing_harmonics
from .proposers.periodogram import has_fast_wave

OBJECTIVES = (Interpolated, Imputed, Tiles, Thinned, Likelihood)
EFFORTS = {"quick": 0.1, "normal": 1.0, "thorough": 4.0}

# Most proposals converge within so many calls of an objective.
TRIAL = 30
# With fewer calls, the optimiser hardly leaves its start.
_MIN_CALLS = 8
# Each objective on a grid gets so many calls, which are cheap at any length.
_GRID_CALLS = 50 * TRIAL
# A call's cost grows with the cube of the channels, so those calls may take only so many seconds,
# and further ones per point.
_GRID_SECONDS = 2.0
_GRID_SECONDS_PER_POINT = 1.5e-4
# A step that adds a percent or so to the accuracy gets so many seconds. Such steps are refining on
# the exact likelihood what the grid found, and averaging several kernels in each prediction.
_REFINING_SECONDS = 0.15
# The exact likelihood gets so many seconds where the grid cannot be trusted.
_EXACT_SEARCH_SECONDS = 6.0
# Among more finalists, one is likely to lead by chance.
_FINALIST_COUNT = 4
# So many held-out blocks tell errors apart that differ by a tenth.
_VALIDATION_BLOCKS = 16
_MIN_VALIDATION_BLOCKS = 6
# One finalist's held-out blocks may take so many seconds.
_VALIDATION_SECONDS = 0.3
# The optimiser goes on while it gains so many nats per point.
_MIN_PROGRESS = 5e-4
# EM learns too slowly in a channel that has values in a smaller share of the grid's cells.
_MIN_FILLED_SHARE = 0.2
# The grid misleads if it overlooks noise of this share of the fitted noise.
_MAX_OVERLOOKED_NOISE = 0.25
# A shorter grid has hardly any spectrum.
_MIN_GRID_ROWS = 12


def checked_effort(effort: str) -> float:
    """Return the factor by which an effort scales the work."""
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise ValueError(f"effort must be one of {', '.join(map(repr, EFFORTS))}, not {effort!r}")
    return EFFORTS[effort]


class Budget:
    """Each objective gets a separate allowance, so that none can starve a later one."""

    def __init__(self, problem: Problem, effort: float, backend: str | None = None) -> None:
        self.problem, self.effort, self.backend = problem, effort, backend
        self.left = 0.0  # calls of the objective that is open
        self.precision = effort  # how closely each proposal converges
        self.grid: Grid | None = None
        if problem.D == 1 and not has_fast_wave(problem):
            grid = Grid.of(problem, season_periods(problem))
            has_lost_seasons = problem.seasons and not grid.periods  # A coarsened grid has none.
            self.grid = grid if len(grid.x) >= _MIN_GRID_ROWS and not has_lost_seasons else None

    def open(
        self, kind: type[Objective], best: Candidate, last: Objective | None
    ) -> Objective | None:
        """Return an objective of this kind to go on from `best`, and renew the allowance."""
        problem, grid = self.problem, self.grid
        model = KernelParameters(problem, best)
        self.left, self.precision = self.effort * _GRID_CALLS, self.effort
        if kind is Likelihood:
            return self._likelihood(model)
        if grid is None:
            return None
        if kind is Thinned:
            self.left = self.effort * 2 * TRIAL
            return Thinned(problem) if problem.may_trend(bool(best.seasonal.any())) else None
        objective: Whittle
        if not isinstance(last, Whittle):
            objective = Interpolated(grid, grid.interpolated(), model)
        elif kind is Imputed:
            objective = Imputed.under(model, grid, Embedding(grid.table, problem.seed))
        elif not (problem.family.windows and problem.family.tiles):
            return None
        elif best.seasonal.any():
            return None  # Tiles are too coarse for a season's harmonics.
        else:
            objective = Tiles(grid, last.transform, model)
        seconds = _GRID_SECONDS + _GRID_SECONDS_PER_POINT * len(problem.y)
        self.left = min(self.left, self.effort * seconds / objective.seconds(best))
        return objective

    def _likelihood(self, model: KernelParameters) -> Likelihood | None:
        """Return the exact likelihood if it is affordable, else one in blocks or of a sample."""
        problem, best, N = self.problem, model.candidate, len(self.problem.y)
        # The level and the trend are kept unasked, and must not leave less work for the search.
        is_priced = ~best.lasting | best.seasonal
        priced = best.select(np.flatnonzero(is_priced)) if is_priced.any() else best
        if self.grid is None or problem.family.counted or _grid_misleads(self.grid, model):
            leads_search, seconds = True, self.effort * _EXACT_SEARCH_SECONDS
        else:
            leads_search, seconds = False, self.effort * _refining_seconds(self.grid, best)
        block_size = (2 + CYCLES * len(best.periods)) * BLOCK
        seconds_per_point = block_seconds(np.full(100, block_size), len(priced)) / (100 * BLOCK)
        affordable = int(seconds / (TRIAL if leads_search else TRIAL / 2) / seconds_per_point)
        if affordable < N and not leads_search:
            return None  # The grid has seen all the points, which a sample would not.
        if block_seconds(N, len(priced)) <= max(seconds / (8 * TRIAL), 2 * N * seconds_per_point):
            likelihood = Likelihood.exact(problem)
        else:
            backend = self.backend if min(affordable, N) > TRIAL * BLOCK else None
            likelihood = Likelihood.in_blocks(problem, best, max(affordable, 4 * BLOCK), backend)
        if problem.family.counted:
            self.precision *= 4
        self.left = seconds / likelihood.seconds(priced)
        return likelihood

    @property
    def finalist_count(self) -> int:
        """Return how many candidates are compared by cross-validation."""
        return int(_FINALIST_COUNT * self.effort**0.5)

    def validation_block_count(self, seconds_per_block: float) -> int:
        """Return on how many held-out blocks the finalists are compared."""
        wanted = _VALIDATION_BLOCKS * np.sqrt(max(len(self.problem.y) / EXACT_LIMIT / 2, 1.0))
        count = min(wanted, _VALIDATION_SECONDS / seconds_per_block) * self.effort**0.5
        return max(int(count), _MIN_VALIDATION_BLOCKS)

    def affords_selection(self, seconds_per_block: float) -> bool:
        """Return whether the finalists can be compared, which the widest tables rule out."""
        return 2 * seconds_per_block <= _VALIDATION_SECONDS * self.effort

    def ensemble_size(self, best: Candidate) -> int:
        """Return how many candidates a prediction can afford to average."""
        N = len(self.problem.y)
        dense = min(N, EXACT_LIMIT)
        # A prediction needs no gradient, which is two thirds of a call.
        seconds = block_seconds(dense, len(best)) / 3 * N / dense
        return min(1 + int(self.effort * _REFINING_SECONDS / seconds), 2 * self.finalist_count)

    @property
    def allows_trial(self) -> bool:
        return self.left >= _MIN_CALLS

    def stopping(self, objective: Objective, starts: int) -> Stopping:
        """Return when to stop training each of so many starts."""
        calls = np.clip(self.left / starts, _MIN_CALLS, TRIAL * self.precision**0.5)
        return Stopping(int(calls), (0.2 + _MIN_PROGRESS * len(objective.scored)) / self.precision)


def _refining_seconds(grid: Grid, best: Candidate) -> float:
    """Return the seconds that the exact likelihood is worth where the grid can be trusted.

    Tiles blur the windows that they train, and a long outage's fill confirms the model behind it.
    That worsens steeply, and from half the rows on the exact likelihood gets all its seconds.
    """
    usual = _REFINING_SECONDS * (1 if best.flat.all() else 2)
    return max(usual, _EXACT_SEARCH_SECONDS * min(2 * grid.longest_outage, 1.0) ** 4)


def _grid_misleads(grid: Grid, model: KernelParameters) -> bool:
    """Return whether the grid is too unlike the data for what was found on it to stand."""
    problem, terms = model.problem, model.terms
    filled_share = (~np.isnan(grid.table[: len(grid.x)])).mean(0)
    if not grid.whole or filled_share.min() < _MIN_FILLED_SHARE:
        return True
    if missing_harmonics(model) is not None:
        return True  # The grid cannot resolve harmonics that are a few bins apart.
    power = np.einsum("fii->if", Spectrum(model, grid, grid.omega).matrix).real
    tolerated = _MAX_OVERLOOKED_NOISE * np.quantile(power, 0.25, axis=1)
    # The grid takes the jitter of the times for noise, and a channel's error bars for all alike.
    unequal_bars = np.abs(problem.known_variance - grid.known_variance[problem.channel])
    overlooked = grid.jitter * np.mean(power * grid.omega**2, axis=1)
    overlooked += [unequal_bars[rows].mean() for rows in problem.by_channel]
    # A wave that is steadier than the grid can resolve drifts on it, by this much over a block.
    too_narrow = terms.variance[:, 0, 0] * grid.step**2 < grid.resolution**2
    amplitude = terms.amplitude[model.candidate.oscillates & too_narrow]
    drift = np.square(amplitude * grid.resolution * BLOCK / problem.M).sum(0)
    return bool((overlooked > tolerated).any() or np.median(drift / tolerated) > 1.0)
