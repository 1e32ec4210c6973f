"""Running the search on standardised data, in parallel and with progress."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._inference.neighbours import time_blocks
from .._inference.shared_loss import Observed, SharedLoss
from .._native.blocks import Block
from .._training.standardised import Standardised
from .._workers import Workers, tqdm
from .candidate import Candidate
from .posterior import likelihood_loss, optimise
from .problem import JITTER, Family, Problem
from .realise import Realised
from .search import Search

# The search is exact up to the first size. Beyond, it scores a sample of blocks of the second.
_EXACT_SEARCH, _SEARCH_POINTS = 1200, 2600
# The winner is then refined, exactly or on a sample of blocks.
EXACT_LIMIT, _REFINE_POINTS = 4000, 20_000
_MOST_WINDOWS = 4

# Runs that were interrupted, so that their threads stop at the next step.
_abandoned: set[str] = set()


def _optimise(problem: Problem, job: tuple[str, Candidate, int, float]) -> Candidate:
    run, candidate, steps, tolerance = job
    return optimise(problem, candidate, steps, tolerance, lambda: run in _abandoned)


def search_problem(data: Standardised, family: Family, seed: int) -> Problem:
    N = len(data.y)
    if N <= _EXACT_SEARCH:
        blocks = [Block.of(data.channel, data.x, np.arange(N))]
    elif data.x.shape[1] == 1:
        blocks = time_blocks(data.channel, data.x, most=_SEARCH_POINTS)
    else:
        sample = np.random.default_rng(seed).choice(N, _EXACT_SEARCH, replace=False)
        blocks = [Block.of(data.channel, data.x, np.sort(sample))]
    return Problem(data.channel, data.x, data.y, data.known_variance, blocks, family, seed)


@dataclass
class Run:
    """The search for one mixture. Its fields hold all that was found, also after Ctrl-C."""

    problem: Problem
    bar: tqdm
    n_jobs: int | None
    backend: str | None
    pool: list[Candidate] = field(default_factory=list)
    losses: list[float] = field(default_factory=list)
    best: Candidate | None = None

    def search(self, P: int | None, Q: int | list[int] | None) -> None:
        name, workers = uuid.uuid4().hex, Workers(self.problem, self.backend, self.n_jobs)

        def optimise_all(
            label: str, starts: Sequence[Candidate], steps: int, tolerance: float
        ) -> list[Candidate]:
            self.bar.set_postfix_str(label, refresh=False)
            results = []
            for result in workers.map(_optimise, [(name, s, steps, tolerance) for s in starts]):
                results.append(result)
                if np.isfinite(result.cost):
                    self.pool.append(result)
                    self.losses.append(min([result.loss, *self.losses[-1:]]))
                self.bar.update()
            return results

        window_counts = [P]
        if P is None and Q is not None:  # more windows for as long as they help
            window_counts = list(
                range(1, 1 + (_MOST_WINDOWS if self.problem.family.windows else 1))
            )
        try:
            for count in window_counts:
                counts = [Q] * (count or 1) if isinstance(Q, int) else Q
                found = Search(self.problem, optimise_all).run(count, counts)
                if self.best is not None and found.cost >= self.best.cost:
                    break
                self.best = found
        except BaseException:
            _abandoned.add(name)
            self.best = min(self.pool, key=lambda candidate: candidate.cost, default=None)
            raise

    def barely_coupled(self) -> bool:
        """Whether the channels could be independent, for all that the winner makes of them."""
        problem, M = self.problem, self.problem.M
        if self.best is None or M == 1 or problem.family.tied or problem.family.rank_one:
            return False
        model = Realised(problem, self.best)
        # A steady oscillation gains little from coupling, yet channels that share it are related.
        power = model.terms.amplitude**2
        if ((power > 0.3 * power.sum(0))[self.best.oscillates].sum(1) > 1).any():
            return False
        coupled = likelihood_loss(problem, model, gradient=False).value
        model.terms.coupling[:] = np.eye(M)
        return likelihood_loss(problem, model, gradient=False).value - coupled < M * M / 2

    def refine(self, blocks: list[Block] | None) -> None:
        """Converge the winner on more of the data than the search saw: `blocks`, or all at once."""
        problem, N = self.problem, len(self.problem.y)
        if self.best is None or N <= _EXACT_SEARCH or (blocks is None and N > EXACT_LIMIT):
            return
        if blocks is None:
            blocks = [Block.of(problem.channel, problem.x, np.arange(N))]
        self.bar.set_postfix_str("refining")
        data = Observed(problem.channel, problem.y, problem.known_variance, blocks, JITTER)
        loss = SharedLoss(data, self.backend)
        refined = optimise(replace(problem, blocks=blocks), self.best, 30, 0.01 * N**0.5, loss=loss)
        if np.isfinite(refined.cost):
            # Its cost is on other data than the pool's, so it takes over that of its former self.
            refined.cost = self.best.cost
            self.pool = [
                refined if candidate is self.best else candidate for candidate in self.pool
            ]
            self.best = refined
        self.bar.update()

    def refine_in_blocks(self, size: int, neighbours: int) -> None:
        self.refine(
            time_blocks(self.problem.channel, self.problem.x, size, neighbours, _REFINE_POINTS)
        )
