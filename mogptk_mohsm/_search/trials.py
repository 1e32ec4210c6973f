"""Running the search's trials, in parallel and with progress, and keeping the best."""

import uuid
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._workers import Workers, tqdm
from .candidate import Candidate
from .lbfgs import Effort
from .optimise import Objective, optimise
from .problem import Problem

# A change must gain this many nats, since the incumbent is not fully converged either.
_MARGIN = 1.0
# Calls quicker than this spend their time in Python, where threads only get in each other's way.
_WORTH_THREADS = 3e-3

# Searches that were interrupted, so that their threads stop at the next step.
_abandoned: set[str] = set()


class _Job(NamedTuple):
    search: str
    objective: Objective
    start: Candidate
    effort: Effort


def _run(problem: Problem, job: _Job) -> Candidate:
    def check() -> None:
        if job.search in _abandoned:
            raise np.linalg.LinAlgError("the search was interrupted")

    return optimise(problem, job.objective, job.start, job.effort, check)


class Trials:
    """Its fields hold all that was found, also after Ctrl-C."""

    objective: Objective

    def __init__(
        self, problem: Problem, bar: tqdm, n_jobs: int | None, backend: str | None
    ) -> None:
        self.problem, self.bar, self.backend = problem, bar, backend
        self.workers, self.name = Workers(problem, backend, n_jobs), uuid.uuid4().hex
        self.best = Candidate.empty(problem)
        self.pool: list[Candidate] = []  # all that finished under the objective

    def use(self, objective: Objective) -> None:
        self.objective, self.pool = objective, []

    def run(
        self, label: str, starts: Sequence[Candidate], effort: Effort, here: bool = False
    ) -> list[Candidate]:
        """Optimise each start. `here` keeps it off the workers, for an objective that uses them."""
        self.bar.set_postfix_str(label, refresh=False)
        jobs, results = [_Job(self.name, self.objective, start, effort) for start in starts], []
        quick = len(jobs) == 1 or self.objective.seconds(starts[0]) < _WORTH_THREADS
        here = here or (quick and self.backend is None)
        try:
            for result in (
                (_run(self.problem, j) for j in jobs) if here else self.workers.map(_run, jobs)
            ):
                results.append(result)
                self.pool += [result] if np.isfinite(result.cost) else []
                self.bar.update()
        except BaseException:
            _abandoned.add(self.name)
            raise
        return results

    def adopt(
        self, label: str, starts: Sequence[Candidate], effort: Effort, here: bool = False
    ) -> None:
        """Go on from the best of these, whatever the incumbent's cost."""
        winner = min(self.run(label, starts, effort, here), key=lambda candidate: candidate.cost)
        if not np.isfinite(winner.cost):
            raise np.linalg.LinAlgError("no start value gave a covariance that can be factored")
        self.best = winner

    def venture(
        self, label: str, proposals: Sequence[Candidate], effort: Effort, margin: float
    ) -> bool:
        """`attempt`, for the finds of a scan. Its losers are chance, and are not averaged in."""
        pool = list(self.pool)
        won = self.attempt(label, proposals, effort, margin)
        self.pool = pool + [self.best] * won
        return won

    def attempt(
        self, label: str, proposals: Sequence[Candidate], effort: Effort, margin: float = _MARGIN
    ) -> bool:
        """Keep the best proposal if it beats the incumbent by the margin."""
        if not proposals:
            return False
        target = self.best.cost - margin
        results = self.run(label, proposals, effort._replace(target=target))
        if (winner := min(results, key=lambda candidate: candidate.cost)).cost < target:
            self.best = winner
        return self.best is winner
