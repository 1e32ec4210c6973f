"""Choosing a window bank for repeated trials, by the likelihood of trials that it has not seen."""

import copy
from dataclasses import replace
from itertools import product

import numpy as np
import torch

from ..._base.errors import TrainingError
from ..._base.types import Array
from ..._inference.exact import Exact
from ..._inference.repeated import SummedTrials, TrialPoints, short_blocks
from ..._kernels.bank import WindowBank
from ..._native.bank import OVERLAP
from ..._pipeline.wording import logger
from ..._search.kernel_search import KernelSearch
from ..._windows.estimation import MAX_WINDOW_READINGS, Settings, filter_orders
from ..._windows.pooled import PooledEstimator, pooled_table
from ..._windows.solver import set_bank, supports_bank
from .stationary import residuals_of

# The windows lie at least so many rows apart, and a trial has at most about so many of them.
_MIN_HOP = 2
_MAX_WINDOWS = 128
# Shorter trials have no room for a filter and for a change.
_MIN_ROWS = 32
# A filter may take up this share of a trial, whose first rows it cannot predict.
_MAX_ORDER_SHARE = 0.25
# These strengths of the windows' prior are tried. Under the last, little but the size changes.
_SHRINKAGES = (1.0, 6.0, 36.0, 216.0, 1296.0, 46656.0)
# The trials are held out in so many folds. Folds are scored until they hold so many points.
_FOLD_COUNT = 4
_HELD_OUT_POINTS = 6000


@torch.no_grad()
def estimator_for(search: KernelSearch, trials: list[TrialPoints]) -> PooledEstimator | None:
    """Return the estimator for the trials and the solver's kernel, if they suit a bank."""
    solver = search.solver
    if not supports_bank(solver) or any(trial.known_variance.any() for trial in trials):
        return None
    table = pooled_table(residuals_of(solver, trials), solver.kernel.output_dims)
    if table is None or len(table.values) < _MIN_ROWS:
        return None
    terms, noise = solver.kernel.terms().numpy(), solver.likelihood.scale().numpy() ** 2
    return PooledEstimator(table, terms, noise, search.backend, search.n_jobs)


def _choices(estimator: PooledEstimator) -> list[list[float]]:
    """Return the orders, the hops and the shrinkages that are tried."""
    row_count, channel_count, _ = estimator.table.values.shape
    highest = 2 * int(_MAX_ORDER_SHARE * row_count / 2)
    short, long = (min(filter_orders(estimator.table)[end], highest) for end in (0, -1))
    orders = sorted({short, 2 * round(np.sqrt(short * long) / 2), long})
    longest = min(row_count / 2, MAX_WINDOW_READINGS / channel_count / OVERLAP)
    shortest = min(max(row_count / _MAX_WINDOWS, _MIN_HOP), longest)
    hops = [2**power for power in range(int(np.log2(shortest)), int(np.log2(longest)) + 1)]
    return [[*orders], [*hops], [*_SHRINKAGES]]


class _CrossValidation:
    """The log likelihood of held-out trials, under banks that are estimated from the others."""

    def __init__(self, search: KernelSearch, trials: list[TrialPoints]) -> None:
        self.search, self.trials = search, trials
        order = np.random.default_rng(search.seed).permutation(len(trials))
        folds = np.array_split(order, min(_FOLD_COUNT, len(trials)))
        points = np.cumsum([sum(len(trials[number].y) for number in fold) for fold in folds])
        self.folds = folds[: points.searchsorted(_HELD_OUT_POINTS * search.effort**0.5) + 1]
        self.point_count = int(points[len(self.folds) - 1])

    def _log_likelihood(self, solver: Exact, fold: Array) -> float:
        held_out = [self.trials[number] for number in fold]
        return float(SummedTrials(solver, held_out, short_blocks).log_likelihoods().sum())

    def of_stationary_kernel(self) -> float:
        return sum(self._log_likelihood(self.search.solver, fold) for fold in self.folds)

    def of_bank(self, estimator: PooledEstimator, settings: Settings) -> float:
        self.search.bar.update()
        table, solver, total = estimator.table, copy.deepcopy(self.search.solver), 0.0
        try:
            for fold in self.folds:
                others = table._replace(values=np.delete(table.values, fold, axis=2))
                set_bank(solver, replace(estimator, table=others).bank(settings))
                total += self._log_likelihood(solver, fold)
        except (np.linalg.LinAlgError, TrainingError):
            return -np.inf
        return total


def best_bank(
    search: KernelSearch, estimator: PooledEstimator, trials: list[TrialPoints]
) -> tuple[WindowBank, float]:
    """Return the best bank, and its gain over the kernel in nats per held-out reading.

    The settings are found by steps to a neighbouring choice, for as long as one of those gains.
    Whether a long component stays is one of them: a narrow line may be steady, or a burst's.
    """
    validation, choices = _CrossValidation(search, trials), _choices(estimator)
    optional = np.flatnonzero(estimator.longer_than(OVERLAP * choices[1][0]))
    sizes = [*map(len, choices), *[2] * len(optional)]
    scores: dict[tuple[int, ...], float] = {}

    def choice_at(place: tuple[int, ...]) -> tuple[PooledEstimator, Settings]:
        order, hop, shrinkage = (each[index] for each, index in zip(choices, place, strict=False))
        kept = optional[np.flatnonzero(place[len(choices) :])]
        return replace(estimator, kept=tuple(kept)), Settings(int(order), int(hop), shrinkage)

    def score(place: tuple[int, ...]) -> float:
        if not all(0 <= index < size for size, index in zip(sizes, place, strict=True)):
            return -np.inf
        if place not in scores:
            scores[place] = validation.of_bank(*choice_at(place))
        return scores[place]

    outlasts_trial = estimator.longer_than(len(estimator.table.values))[optional]
    best: tuple[int, ...] = (0, len(choices[1]) // 2, 1, *outlasts_trial.astype(int).tolist())
    previous = None
    while best != previous:
        previous = best
        for axis, direction in product((*range(1, len(best)), 0), (-1, 1)):
            step = direction * np.eye(len(best), dtype=int)[axis]
            while score(neighbour := tuple((best + step).tolist())) > score(best):
                best = neighbour
    gain = (score(best) - validation.of_stationary_kernel()) / validation.point_count
    chosen, settings = choice_at(best)
    logger.info("windows with %s gain %.3f nats per reading in held-out trials", settings, gain)
    return chosen.bank(settings), gain
