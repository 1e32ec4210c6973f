"""The search in the frequency domain, where a trial takes milliseconds."""

import numpy as np

from . import lags, moves, structure
from .candidate import Candidate
from .completion import Completion
from .grid import Grid
from .lbfgs import Effort
from .likelihood import Likelihood
from .lines import Residual
from .optimise import optimise
from .realise import Realised
from .spectrum import levels, whole_spectrum
from .starts import ladder, local_bands
from .structure import Request
from .trials import Trials
from .whittle import TiledWhittle, Whittle

_EVALUATIONS = 30
_MOST_ROUNDS, _ROUNDS_AFTER_A_CHANGE = 14, 4
# The filled gaps hold each refit back, so it is carried this much further than it went.
_OVERSHOOT = 0.5
_MOST_SPLITS = 3
_JUDGED_POINTS = 2600

# Gains are counted per point: 0.01 nats a point is about 1% of the error.
_WORTH_STEPS, _WORTH_A_ROUND, _WORTH_DELAYS, _WORTH_WINDOWS = 3e-4, 0.015, 0.005, 0.02
# Refitting on tiles blurs pure waves, and settling on blocks does not make that good again.
_WORTH_WINDOWS_ON_PURE_WAVES = 0.1
# What a change must gain besides, in nats.
_MARGIN = 3.0
_NARROW = 10.0  # nats beyond its margin, within which a lag's win is checked


class FrequencySearch:
    def __init__(self, trials: Trials, grid: Grid) -> None:
        self.trials, self.problem, self.grid = trials, trials.problem, grid
        self.points = min(len(self.problem.y), grid.table.size)
        self.effort = Effort(_EVALUATIONS, 0.3 + _WORTH_STEPS * self.points)
        self.completion = Completion(grid.table, self.problem.seed)
        self.transform = grid.rough_transform()

    def run(self, request: Request) -> list[Candidate]:
        """The rivals for the true likelihood to choose from, the favourite last."""
        steady, trials = self._stationary(), self.trials
        tiles = self._objective(TiledWhittle, steady) if self.problem.family.windows else None
        if request.counted:
            rivals = structure.as_requested(trials, request, tiles, self.effort)
            counts = np.bincount(rivals[-1].window).tolist()
            if len(counts) > 1 and request.Q is not None:
                # What suits the whole range need not hold what each part of it needs.
                rivals.insert(
                    0, local_bands(self.problem, steady, self.grid, self.transform, counts)
                )
            return rivals
        if tiles is None:
            return [steady]
        trials.use(tiles)
        trials.adopt("windows", [steady.copy()], self.effort)
        delicate = self.points > _JUDGED_POINTS and Realised(self.problem, steady).is_pure()
        flat, worth = trials.best, _WORTH_WINDOWS_ON_PURE_WAVES if delicate else _WORTH_WINDOWS
        structure.localise(trials, self.effort, _MARGIN + worth * self.points, _MOST_SPLITS)
        return [steady] if trials.best is flat else [steady, trials.best]

    def _stationary(self) -> Candidate:
        problem, trials, effort = self.problem, self.trials, self.effort
        self._refit("starting", ladder(problem, self.grid, self.transform))
        self._try_lags()
        self._converge(_MOST_ROUNDS, add_lines=True)
        seasonal = self._residual().with_season(self.problem.most_components - len(trials.best))
        if seasonal is not trials.best:
            self._refit("season", seasonal)
            self._converge(_ROUNDS_AFTER_A_CHANGE)
        self._retry_lags()
        before = trials.best
        if problem.may_lag:
            # It need not fit better, only not much worse for the parameters that it adds.
            trials.attempt(
                "delays", lags.lag_of_main_wave(problem, trials.best), effort, -_MARGIN * problem.M
            )
            trials.attempt("delays", moves.free_delays(trials.best), effort, self._delay_margin)
        structure.reshape(trials, effort)
        if trials.best is not before:
            self._converge(_ROUNDS_AFTER_A_CHANGE)
        structure.prune(trials, effort)
        return trials.best

    @property
    def _delay_margin(self) -> float:
        return _MARGIN + _WORTH_DELAYS * self.points

    def _objective(self, kind: type[Whittle], near: Candidate) -> Whittle:
        return kind(self.grid, self.transform, Realised(self.problem, near))

    def _residual(self) -> Residual:
        return Residual(self.problem, self.trials.best, self.grid, self.transform)

    def _refit(self, label: str, start: Candidate) -> None:
        self.trials.use(self._objective(Whittle, start))
        self.trials.adopt(label, [start], self.effort)

    def _converge(self, rounds: int, add_lines: bool = False) -> None:
        """Take turns to fill the gaps under the model, and to refit it to the filled grid."""
        trials = self.trials
        for number in range(rounds):
            start = before = trials.best
            spectrum = whole_spectrum(Realised(self.problem, before), self.grid)
            self.transform = self.completion.transform(spectrum)
            if self.problem.family.level:
                before["level"][:] = levels(self.grid, spectrum, self.transform)
            if add_lines and len(before) < self.problem.most_components:
                start = self._residual().with_lines(self.problem.most_components - len(before))
            self._refit("spectrum", start)
            if start is not before or number == rounds - 1:
                continue
            if number and abs(before.cost - trials.best.cost) < _WORTH_A_ROUND * self.points:
                break
            for name, value in trials.best.values.items():
                trials.best.values[name] = value + _OVERSHOOT * (value - before[name])

    def _try_lags(self) -> None:
        """While the gaps are still filled with straight lines, which favour no lag."""
        trials = self.trials
        if not self.problem.may_lag:
            return
        for proposal in lags.scanned_lags(self.problem, trials.best, self.grid, self.transform):
            # The bands stay the same, so the costs compare; the data in them are aligned anew.
            trials.use(self._objective(Whittle, proposal))
            trials.attempt("delays", [proposal], self.effort, self._delay_margin)

    def _retry_lags(self) -> None:
        """Filled gaps favour the model that filled them. So the scan fills each channel's from
        itself alone, and the true likelihood is the judge."""
        trials, problem = self.trials, self.problem
        if not problem.may_lag:
            return
        spectrum = whole_spectrum(Realised(problem, trials.best), self.grid)
        alone = self.completion.transform(spectrum * np.eye(problem.M))[:, :, :1]
        for proposal in lags.scanned_lags(problem, trials.best, self.grid, alone):
            # Where all points are scored, each rival may have the blocks that suit its lags.
            whole = len(problem.y) <= _JUDGED_POINTS
            judges = [
                Likelihood.of(problem, _JUDGED_POINTS, near=own if whole else proposal)
                for own in (trials.best, proposal)
            ]
            incumbent, objective, transform = trials.best, trials.objective, self.transform
            self.transform = alone
            self._refit("delays", proposal)
            self._converge(_MOST_ROUNDS // 2)
            if self._lags_win(judges, incumbent, trials.best):
                return
            trials.use(objective)
            trials.best, self.transform = incumbent, transform

    def _lags_win(self, judges: list[Likelihood], incumbent: Candidate, lagged: Candidate) -> bool:
        problem, rivals = self.problem, list(zip(judges, (incumbent, lagged), strict=True))
        price = lags.price_of_reach(incumbent, lagged)
        margin = _MARGIN * problem.M + price + _WORTH_DELAYS * len(judges[0].scored)
        old, new = (judge(Realised(problem, own))[0] for judge, own in rivals)
        if not 0 < old - new - margin < _NARROW:
            return new < old - margin
        # The margin only guesses what the lags' parameters cost, so the evidence has the last word.
        effort = self.effort._replace(evaluations=_EVALUATIONS // 2)
        old, new = (optimise(problem, judge, own.copy(), effort).cost for judge, own in rivals)
        return new < old - price
