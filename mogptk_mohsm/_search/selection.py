"""Selecting the model among the search's last candidates, and those that are averaged with it.

The marginal likelihood mostly rewards predicting the next few steps, so the finalists are compared
by cross-validation in gaps like the data's. They were trained on the held-out points too, so each
error is marked up by Akaike's (1970) final prediction error for the effective number of parameters.
"""

import logging

import numpy as np

from .._base.types import Array
from .._validation import splitters
from .._validation.held_out import HeldOutBlock, Neighbourhoods, cross_validate
from .._validation.paired_test import improves, log_absolute_errors
from .budget import Budget
from .candidate.candidate import Candidate
from .candidate.estimate import Estimate
from .candidate.parameters import KernelParameters
from .objectives.whittle import Interpolated
from .proposal import MARGIN, MIN_GAIN_PER_POINT
from .trials import Record, Trials

logger = logging.getLogger("mogptk_mohsm")

# This share of a difference between two candidates' errors is expected to recur in the real gaps.
# How far their predictions disagree, which is what an average gains from, recurs in full.
_RECURRING_SHARE = 0.5
# Candidates are only ranked, for which half of the usual neighbours are enough.
_NEIGHBOUR_REACH = 0.5
_MAX_ORIGINS = 24


def _neighbourhoods(budget: Budget, candidate: Candidate) -> Neighbourhoods:
    terms = KernelParameters(budget.problem, candidate).terms
    return Neighbourhoods(budget.problem.design, terms, _NEIGHBOUR_REACH)


def validation_blocks(budget: Budget, candidate: Candidate, scale: float = 1) -> list[HeldOutBlock]:
    """Return blocks like the data's gaps, and forecasts where those are too few.

    Their neighbours suit the delays and seasons of `candidate`. `scale` multiplies their number.
    """
    design = budget.problem.design
    neighbourhoods = _neighbourhoods(budget, candidate)
    count = int(scale * budget.validation_block_count(neighbourhoods.seconds_per_block))
    if not design.is_time_series:
        folds = splitters.random_points(design, seed=budget.problem.seed)
        return neighbourhoods.sample(folds, count)
    missing_cells = design.gaps.sum() + design.tail_lengths.sum()
    gap_count = round(count * design.gaps.sum() / max(missing_cells, 1))
    blocks = neighbourhoods.sample(splitters.shifted_gaps(design), gap_count)
    remaining = count - len(blocks)
    if remaining > 0:
        horizon = splitters.usual_horizon(design)
        folds = splitters.rolling_origin(design, horizon, min(remaining, _MAX_ORIGINS))
        blocks += neighbourhoods.sample(folds, remaining)
    return blocks


def select_and_average(trials: Trials) -> list[tuple[Estimate, float]]:
    """Return the estimates to average and their weights, the winner first."""
    if not trials.records:
        raise np.linalg.LinAlgError("no start gave a covariance that can be factored")
    problem, budget, best = trials.problem, trials.budget, trials.best.candidate
    candidates = _finalists(trials.records)[: budget.finalist_count]
    is_affordable = budget.affords_selection(_neighbourhoods(budget, best).seconds_per_block)
    blocks = validation_blocks(budget, best) if len(candidates) > 1 and is_affordable else []
    if len(blocks) < 2:
        return [(trials.best.estimate, 1.0)]
    finalists: list[Record] = []
    errors = []
    for record in candidates:
        try:
            process = KernelParameters(problem, record.estimate.candidate)
            errors.append(cross_validate(process, blocks).errors)
        except np.linalg.LinAlgError:
            continue
        finalists.append(record)
        trials.bar.update(0)
    if not finalists:
        raise np.linalg.LinAlgError("no candidate's covariance can be factored at the data's times")
    for record, by_block in zip(finalists, errors, strict=True):
        optimism = np.sqrt(1.0 + 2.0 * record.estimate.learned / len(problem.y))
        # The marginal likelihood has seen every point and the blocks only some, so it keeps a say.
        # A nat per point is a factor of e in the error.
        shortfall = max(finalists[0].standing - record.standing, 0.0)
        for block_errors in by_block:
            block_errors *= optimism * np.exp(shortfall / len(problem.y))
    weights, winner = ensemble_weights(errors, budget.ensemble_size(best))
    for record, by_block, weight in zip(finalists, errors, weights, strict=True):
        error = np.abs(np.concatenate(by_block)).mean()
        logger.info("%s: held-out error %.4g, weight %.2f", record.name, error, weight)
    order = sorted(np.flatnonzero(weights), key=lambda number: number != winner)
    return [(finalists[number].estimate, float(weights[number])) for number in order]


def _finalists(records: list[Record]) -> list[Record]:
    """Return the search's choice, and then the last of each other kind of proposal by evidence."""
    chosen = [record for record in records if record.adopted][-1]
    incumbent = chosen.estimate.candidate

    def qualifies(record: Record) -> bool:
        candidate = record.estimate.candidate
        # What a scan found and the evidence refused is fitted to noise, the held-out points' too.
        refused = record.standing < chosen.standing + MARGIN + MIN_GAIN_PER_POINT * record.points
        fits_noise = refused and candidate.search_charge > incumbent.search_charge
        abandoned_start = record.label == "start" and not record.adopted
        preliminary = record.kind is Interpolated or abandoned_start
        hopeless = chosen.standing - record.standing > record.points  # by a nat per point
        same_counts = candidate.counted == incumbent.counted
        keeps_trend = candidate.lasting.sum() >= incumbent.lasting.sum()
        return same_counts and keeps_trend and not (fits_noise or preliminary or hopeless)

    last_by_name = {record.name: record for record in filter(qualifies, records)}
    others = (record for record in last_by_name.values() if record is not chosen)
    return [chosen, *sorted(others, key=lambda record: -record.standing)]


def ensemble_weights(errors: list[list[Array]], size: int) -> tuple[Array, int]:
    """Return the candidates' weights and the winner, from each one's signed errors by block.

    The first candidate wins unless another improves on it. Each further member of the ensemble is
    the candidate that lowers its error most (Caruana and others 2004, "Ensemble selection from
    libraries of models"), among those on which the winner is no improvement.
    """
    losses = [log_absolute_errors(by_block) for by_block in errors]
    better = [number for number, loss in enumerate(losses) if improves(loss, losses[0])]
    winner = min(better, key=lambda number: losses[number].mean(), default=0)
    worse = np.array([improves(losses[winner], loss) for loss in losses])
    by_point = np.array([np.concatenate(by_block) for by_block in errors])
    alone = np.abs(by_point).mean(1)
    counts = np.eye(len(errors))[winner]
    for _ in range(size - 1):
        together = np.abs(counts @ by_point + by_point).mean(1) - (1.0 - _RECURRING_SHARE) * alone
        counts[np.where(worse, np.inf, together).argmin()] += 1.0
    return counts / size, winner
