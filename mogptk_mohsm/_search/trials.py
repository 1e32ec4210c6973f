"""This module trains proposals in parallel, shows progress and keeps a record of the results."""

import logging
import time
import uuid
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._parallel.workers import Workers, tqdm
from .._training.lbfgs import Stopping
from .budget import TRIAL, Budget
from .candidate.candidate import Candidate
from .candidate.estimate import Estimate, map_estimate
from .candidate.parameters import KernelParameters
from .objectives.objective import Objective
from .problem import Problem
from .proposal import REQUIRED_MARGIN, Fit, Proposal

logger = logging.getLogger("mogptk_mohsm")

# Calls quicker than this spend their time in Python, where threads only get in each other's way.
_MIN_SECONDS_FOR_THREADS = 3e-3
# Imputed gaps slow EM down, so each imputation extrapolates the last update by this share.
_OVERRELAXATION = 0.5
# Converging may use this share of the remaining budget, so that it starves no proposer.
_CONVERGENCE_BUDGET_SHARE = 1 / 3

# The names of interrupted searches are kept here, so that their threads stop at the next step.
_abandoned: set[str] = set()


class _Job(NamedTuple):
    search: str
    objective: Objective
    start: Candidate
    stopping: Stopping
    earlier: Estimate | None


def _run(problem: Problem, job: _Job) -> Estimate:
    """Return the estimate from one training job, which stops early if its search is interrupted."""

    def check() -> None:
        if job.search in _abandoned:
            raise np.linalg.LinAlgError("the search was interrupted")

    return map_estimate(problem, job.objective, job.start, job.stopping, job.earlier, check)


class Record(NamedTuple):
    """A record holds a trained candidate and whether it was adopted, but no optimiser state."""

    label: str
    kind: type[Objective]
    refines: bool
    points: int  # that were scored
    estimate: Estimate
    adopted: bool
    standing: float  # its gain, plus the gains of all the changes that were adopted before it
    time: float  # on the performance counter

    @property
    def name(self) -> str:
        return f"{self.label} [{self.kind.__name__.lower()}]"


class Trials:
    """This class trains candidates and compares them with the best one so far.

    `best` and `records` hold all the results, also after Ctrl-C.
    """

    best: Fit

    def __init__(self, budget: Budget, bar: tqdm, n_jobs: int | None) -> None:
        self.problem = budget.problem
        self.budget = budget
        self.bar = bar
        self.workers = Workers(self.problem, budget.backend, n_jobs)
        self.name = uuid.uuid4().hex
        self.records: list[Record] = []
        # This notes for each proposer whether the budget ever allowed it to be asked.
        self.asked: dict[object, bool] = defaultdict(bool)

    def train(self, objective: Objective, starts: list[Candidate]) -> Fit | None:
        """Return the best fit from these starts under a new objective, or None if all fail."""
        fit = max(self._train_all("start", objective, starts), key=_log_evidence)
        gain = fit.estimate.gain if objective.refines else 0.0
        verdict = f"{len(objective.scored):,} points"
        if not self._record("start", fit, gain, objective.refines, verdict):
            return None
        return self.converged(fit)

    def contest(self, incumbent: Fit, proposal: Proposal) -> Fit | None:
        """Return the proposal's best fit if it beats the incumbent by the margin, or else None."""
        objective = incumbent.objective
        starts = proposal.starts
        if incumbent.candidate.counted:
            starts = [start for start in starts if self.problem.family.admits(start.counts)]
        if not starts:
            return None
        margin = proposal.margin
        if margin > 0:
            margin = margin + objective.slack * len(objective.scored)
        needed = -np.inf if proposal.restart else incumbent.estimate.evidence + margin
        score = _log_posterior if proposal.restart else _log_evidence
        challenger = max(self._train_all(proposal.label, objective, starts, needed), key=score)
        gain = score(challenger) - score(incumbent)
        won = gain > margin
        outcome = "kept" if won else "dropped"
        if margin == REQUIRED_MARGIN:
            reason = "as requested"
        else:
            reason = f"{gain:+.1f} nats, needed {margin:+.1f}"
        self._record(proposal.label, challenger, gain, won, f"{outcome}, {reason}")
        if not won:
            return None
        return self.converged(challenger) if abs(gain) > challenger.worthwhile else challenger

    def converged(self, fit: Fit, closely: bool = False) -> Fit:
        """Return the best fit after training it for as long as it improves; any other is unchanged.

        Imputed gaps are imputed again before each round, which makes this EM. With `closely`, it
        may use all the remaining budget and stops at a finer tolerance.
        """
        if fit is not self.best:
            return fit
        extrapolated = fit.candidate
        reserve = (1.0 - _CONVERGENCE_BUDGET_SHARE) * self.budget.left
        # A challenger could beat an unconverged incumbent by its further steps alone.
        if closely or reserve < TRIAL:
            reserve = 0.0
        min_gain = self.budget.stopping(fit.objective, 1).tolerance if closely else fit.worthwhile
        while self.budget.left > reserve and self.budget.allows_trial:
            objective = fit.objective.refilled(KernelParameters(self.problem, extrapolated))
            if objective:
                self.budget.left -= TRIAL / 2  # An imputation costs about half a trial.
                (retrained,) = self._train_all(
                    "refilling", objective, [fit.candidate], earlier=fit.estimate
                )
            elif fit.estimate.converged or not fit.objective.refines:
                break
            else:  # The curvature has changed on the way, so it is measured anew.
                (retrained,) = self._train_all("converging", fit.objective, [fit.candidate])
            if not np.isfinite(retrained.estimate.evidence):
                break
            extrapolated = retrained.candidate.copy()
            for name, value in extrapolated.values.items():
                value += _OVERRELAXATION * (value - fit.candidate[name])
            self.best = fit = retrained
            last = max(number for number, record in enumerate(self.records) if record.adopted)
            standing = self.records[last].standing + fit.estimate.gain
            self.records[last] = self.records[last]._replace(
                estimate=_without_curvature(fit.estimate), standing=standing
            )
            if objective and fit.estimate.gain < min_gain:
                break
        return fit

    def _record(self, label: str, fit: Fit, gain: float, adopted: bool, verdict: str) -> bool:
        """Log the verdict, and return whether the evidence is finite; only then is the fit kept."""
        adopted_standings = (record.standing for record in reversed(self.records) if record.adopted)
        record = Record(
            label=label,
            kind=type(fit.objective),
            refines=fit.objective.refines,
            points=len(fit.objective.scored),
            estimate=_without_curvature(fit.estimate),
            adopted=adopted,
            standing=next(adopted_standings, 0.0) + gain,
            time=time.perf_counter(),
        )
        components = len(fit.candidate)
        windows = int(np.sum(~fit.candidate.flat))
        logger.info(
            "%s: %s (components: %d, windows: %d)", record.name, verdict, components, windows
        )
        finite = bool(np.isfinite(fit.estimate.evidence))
        if finite:
            if adopted:
                self.best = fit
            self.records.append(record)
        return finite

    def _train_all(
        self,
        label: str,
        objective: Objective,
        starts: list[Candidate],
        needed: float = -np.inf,
        earlier: Estimate | None = None,
    ) -> list[Fit]:
        """Return a fit from each start, and charge the budget for the work.

        Training stops early if it will not reach the log evidence `needed`.
        """
        self.bar.set_postfix_str(label, refresh=False)
        stopping = self.budget.stopping(objective, len(starts))._replace(target=-needed)
        objectives = [objective.near(KernelParameters(self.problem, start)) for start in starts]
        jobs = [
            _Job(self.name, arranged, start, stopping, earlier)
            for arranged, start in zip(objectives, starts, strict=True)
        ]
        quick = len(jobs) == 1 or objective.seconds(starts[0]) < _MIN_SECONDS_FOR_THREADS
        in_this_thread = objective.distributed or (quick and self.budget.backend is None)
        results = (
            (_run(self.problem, job) for job in jobs)
            if in_this_thread
            else self.workers.map(_run, jobs)
        )
        fits = []
        try:
            for job, estimate in zip(jobs, results, strict=True):
                if not objective.refines:
                    estimate = self._counting_fixed_hyperparameters(estimate)
                fits.append(Fit(self.problem, job.objective, estimate))
                self.budget.left -= estimate.calls
                self.bar.update()
        except BaseException:
            _abandoned.add(self.name)
            raise
        return fits

    def _counting_fixed_hyperparameters(self, estimate: Estimate) -> Estimate:
        """Return an estimate that also counts the hyperparameters which its objective held fixed.

        An earlier objective fitted those to the data, so they still widen the predictive variance.
        """
        refined = [record for record in self.records if record.adopted and record.refines]
        earlier_count = refined[-1].estimate.learned if refined else 0.0
        return replace(estimate, learned=max(estimate.learned, earlier_count))


def _log_evidence(fit: Fit) -> float:
    return fit.estimate.evidence


def _log_posterior(fit: Fit) -> float:
    return -fit.estimate.loss


def _without_curvature(estimate: Estimate) -> Estimate:
    return replace(estimate, curvature=None)
