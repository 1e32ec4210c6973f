"""Training proposals, in parallel and with progress, and keeping a record of them."""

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
from .proposal import REQUIRED, Fit, Proposal

logger = logging.getLogger("mogptk_mohsm")

# Calls quicker than this spend their time in Python, where threads only get in each other's way.
_WORTH_THREADS = 3e-3
# Filled gaps hold each round of EM back, so the next fill looks this share of a round ahead.
_OVERRELAXATION = 0.5
_CONVERGING = 1 / 3  # of the budget that is left, so that slow convergence starves no proposer

# Searches that were interrupted, so that their threads stop at the next step.
_abandoned: set[str] = set()


class _Job(NamedTuple):
    search: str
    objective: Objective
    start: Candidate
    stopping: Stopping
    earlier: Estimate | None


def _run(problem: Problem, job: _Job) -> Estimate:
    def check() -> None:
        if job.search in _abandoned:
            raise np.linalg.LinAlgError("the search was interrupted")

    return map_estimate(problem, *job[1:], check)


class Record(NamedTuple):
    """A candidate that was trained to the end, without the memory that its training took."""

    label: str
    kind: type[Objective]
    refines: bool
    points: int  # that were scored
    estimate: Estimate
    adopted: bool
    standing: float  # its log evidence, counted along the gains of all that came before
    time: float  # on the performance counter

    @property
    def name(self) -> str:
        return f"{self.label} [{self.kind.__name__.lower()}]"


class Trials:
    """`best` and `records` hold all that was found, also after Ctrl-C."""

    best: Fit

    def __init__(self, budget: Budget, bar: tqdm, n_jobs: int | None) -> None:
        self.problem, self.budget, self.bar = budget.problem, budget, bar
        self.workers, self.name = Workers(self.problem, budget.backend, n_jobs), uuid.uuid4().hex
        self.records: list[Record] = []
        self.asked: dict[object, bool] = defaultdict(bool)  # whether the budget let each proposer

    def train(self, objective: Objective, starts: list[Candidate]) -> Fit | None:
        """The best of these starts under a new objective. None if it cannot score any."""
        fit = max(self._fits("start", objective, starts), key=_evidence)
        if not self._record(
            "start",
            fit,
            fit.estimate.gain * objective.refines,
            objective.refines,
            f"{len(objective.scored):,} points",
        ):
            return None
        return self.converged(fit)

    def contest(self, incumbent: Fit, proposal: Proposal) -> Fit | None:
        """The proposal's best start, if it wins."""
        admits, objective = self.problem.family.admits, incumbent.objective
        starts = [s for s in proposal.starts if not incumbent.candidate.counted or admits(s.window)]
        if not starts:
            return None
        margin = proposal.margin + (proposal.margin > 0) * objective.slack * len(objective.scored)
        needed = -np.inf if proposal.restart else incumbent.estimate.evidence + margin
        merit = _posterior if proposal.restart else _evidence
        rival = max(self._fits(proposal.label, objective, starts, needed), key=merit)
        won = (gain := merit(rival) - merit(incumbent)) > margin
        bar = "as requested" if margin == REQUIRED else f"{gain:+.1f} nats, needed {margin:+.1f}"
        self._record(proposal.label, rival, gain, won, f"{'kept' if won else 'dropped'}, {bar}")
        return (self.converged(rival) if abs(gain) > rival.worthwhile else rival) if won else None

    def converged(self, fit: Fit, closely: bool = False) -> Fit:
        """Train again while that gains. Filled gaps are refilled first, which makes it EM."""
        if fit is not self.best:
            return fit
        ahead, reserve = fit.candidate, (1.0 - _CONVERGING) * self.budget.left
        if closely or reserve < TRIAL:  # a rival would win by its further steps alone
            reserve = 0.0
        enough = self.budget.stopping(fit.objective, 1).tolerance if closely else fit.worthwhile
        while self.budget.left > reserve and self.budget.allows_trial:
            if objective := fit.objective.refilled(KernelParameters(self.problem, ahead)):
                self.budget.left -= TRIAL / 2  # about what a refill takes
                (new,) = self._fits("refilling", objective, [fit.candidate], earlier=fit.estimate)
            elif fit.estimate.converged or not fit.objective.refines:
                break
            else:  # the curvature has changed on the way, so it is measured anew
                (new,) = self._fits("converging", fit.objective, [fit.candidate])
            if not np.isfinite(new.estimate.evidence):
                break
            ahead = new.candidate.copy()
            for name, value in ahead.values.items():
                value += _OVERRELAXATION * (value - fit.candidate[name])
            self.best = fit = new
            last = max(number for number, own in enumerate(self.records) if own.adopted)
            standing = self.records[last].standing + fit.estimate.gain
            self.records[last] = self.records[last]._replace(
                estimate=_slim(fit.estimate), standing=standing
            )
            if objective and fit.estimate.gain < enough:
                break
        return fit

    def _record(self, label: str, fit: Fit, gain: float, adopted: bool, verdict: str) -> bool:
        """Returns whether the fit has an evidence at all."""
        standing = next((own.standing for own in reversed(self.records) if own.adopted), 0.0) + gain
        under = type(fit.objective), fit.objective.refines, len(fit.objective.scored)
        record = Record(label, *under, _slim(fit.estimate), adopted, standing, time.perf_counter())
        counts = len(fit.candidate), int(np.sum(~fit.candidate.flat))
        logger.info("%s: %s (components: %d, windows: %d)", record.name, verdict, *counts)
        if finite := bool(np.isfinite(fit.estimate.evidence)):
            if adopted:
                self.best = fit
            self.records.append(record)
        return finite

    def _fits(
        self,
        label: str,
        objective: Objective,
        starts: list[Candidate],
        needed: float = -np.inf,
        earlier: Estimate | None = None,
    ) -> list[Fit]:
        self.bar.set_postfix_str(label, refresh=False)
        stopping = self.budget.stopping(objective, len(starts))._replace(target=-needed)
        suited = [objective.near(KernelParameters(self.problem, start)) for start in starts]
        jobs = [
            _Job(self.name, *own, stopping, earlier) for own in zip(suited, starts, strict=True)
        ]
        quick = len(jobs) == 1 or objective.seconds(starts[0]) < _WORTH_THREADS
        here = objective.distributed or (quick and self.budget.backend is None)
        results = (_run(self.problem, j) for j in jobs) if here else self.workers.map(_run, jobs)
        fits = []
        try:
            for job, estimate in zip(jobs, results, strict=True):
                fits.append(Fit(self.problem, job.objective, estimate))
                self.budget.left -= estimate.calls
                self.bar.update()
        except BaseException:
            _abandoned.add(self.name)
            raise
        return fits


def _evidence(fit: Fit) -> float:
    return fit.estimate.evidence


def _posterior(fit: Fit) -> float:
    return -fit.estimate.loss


def _slim(estimate: Estimate) -> Estimate:
    return replace(estimate, curvature=None)
