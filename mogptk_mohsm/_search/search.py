"""The greedy search for a kernel's structure.

It starts from one broad component, which is a plain GP, and keeps a change only if the evidence
improves. Counts of windows and components that the user gave are kept.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from . import moves
from .candidate import Candidate
from .problem import Problem

# Optimises each candidate for at most so many steps, to a tolerance in nats.
Optimiser = Callable[[str, Sequence[Candidate], int, float], list[Candidate]]

MOST_COMPONENTS = 10
_TRIAL_STEPS = 40
_FINAL_STEPS = 200
# A change must gain this many nats, since the incumbent is not fully converged either.
_MARGIN = 1.0


class Search:
    """One run of the search. `best` is usable at any moment after the first trial."""

    def __init__(self, problem: Problem, optimise: Optimiser) -> None:
        self.problem, self.optimise = problem, optimise
        self.best: Candidate = Candidate.empty(problem)

    def attempt(self, label: str, proposals: Sequence[Candidate], forced: bool = False) -> bool:
        """Optimise the proposals, and keep the best if it beats the incumbent or is `forced`."""
        if not proposals:
            return False
        winner = min(self.optimise(label, proposals, _TRIAL_STEPS, 0.5), key=lambda c: c.cost)
        if forced and not np.isfinite(winner.cost):
            raise np.linalg.LinAlgError("no start value gave a covariance that can be factored")
        if forced or winner.cost < self.best.cost - _MARGIN:
            self.best = winner
            return True
        return False

    def converge(self, steps: int = _FINAL_STEPS, tolerance: float = 0.05) -> None:
        (result,) = self.optimise("converging", [self.best], steps, tolerance)
        if np.isfinite(result.cost):
            self.best = result

    def run(self, P: int | None, Q: list[int] | None) -> Candidate:
        problem = self.problem
        dimensions = range(problem.D if (P or 1) > 1 else 1)
        blanks = [moves.blank(problem, P, dimension) for dimension in dimensions]
        starts = [
            start
            for blank in blanks
            for start in moves.first_components(problem, blank) + moves.first_peaks(problem, blank)
        ]
        if Q is None or min(Q) > 1:
            starts += [moves.first_ladder(problem, blank) for blank in blanks]
        self.attempt("starting", starts, forced=True)
        self.attempt("delays", moves.add_lags(problem, self.best))
        if Q is None:
            self._grow()
        else:
            self._fill(Q)
        grown = len(self.best) > len(blanks[0].flat)
        self._reshape()
        if grown or self.best.lagged:
            self.attempt("delays", moves.add_lags(problem, self.best))
        if P is not None:
            self.attempt("windows", moves.reset_windows(problem, self.best))
        elif problem.family.windows:
            self._localise()
        if Q is None:
            self._prune(keep_windows=P is not None)
        self.converge()
        return self.best

    def _repeat(self, label: str, move: Callable[[Problem, Candidate], list[Candidate]]) -> bool:
        """Apply a move for as long as it helps and there is room. Returns whether it ever did."""
        before = self.best
        while len(self.best) < MOST_COMPONENTS and self.attempt(
            label, move(self.problem, self.best)
        ):
            pass
        return self.best is not before

    def _grow(self) -> None:
        windows = list(range(len(self.best.flat)))
        peaks = partial(moves.add_peaks, windows=windows, always=False)
        self._repeat("peaks", peaks)
        # A better background can bring out weaker peaks, and the reverse.
        while self._repeat("scales", partial(moves.add_scales, windows=windows)):
            if not self._repeat("peaks", peaks):
                break

    def _fill(self, Q: list[int]) -> None:
        problem = self.problem
        while windows := np.flatnonzero(np.bincount(self.best.window) < Q).tolist():
            proposals = moves.add_peaks(problem, self.best, windows, True)
            proposals += moves.add_scales(problem, self.best, windows)
            self.attempt("components", proposals, forced=True)

    def _reshape(self) -> None:
        for waves in (False, True):
            components = np.flatnonzero(self.best.oscillates == waves)
            self.attempt("envelopes", moves.change_envelopes(self.best, components))
        self.attempt("frequencies", moves.free_frequencies(self.problem, self.best))

    def _localise(self) -> None:
        self.attempt("windows", moves.open_windows(self.problem, self.best))
        self._repeat("bursts", moves.add_bursts)
        self._repeat("splitting", moves.split_largest)

    def _prune(self, keep_windows: bool) -> None:
        while len(best := self.best) > 1:
            spare = [
                k
                for k in moves.by_size(self.problem, best)[::-1]
                if not keep_windows or np.sum(best.window == best.window[k]) > 1
            ]
            rests = [best.select(np.delete(np.arange(len(best)), k)) for k in spare[:2]]
            if not self.attempt("pruning", rests):
                break
