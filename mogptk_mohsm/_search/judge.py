"""The judge: which of the last candidates is the model, and which are averaged with it.

The evidence mostly rewards the next few steps. So this goes by the errors in `cuts`, which are as
long as the data's own gaps. Every candidate was trained on the points that are cut, so each
error is marked up by Akaike's (1970) final prediction error for the parameters that it learned.
"""

import logging

import numpy as np

from .._base.types import Array
from .candidate.estimate import Estimate
from .candidate.parameters import KernelParameters
from .cuts import cuts, errors
from .objectives.whittle import Interpolated
from .proposal import MARGIN, WORTHWHILE
from .trials import Record, Trials

logger = logging.getLogger("mogptk_mohsm")

_CLEARLY = 2.0  # standard errors by which a rival must beat the search's own choice
# How much of a difference between two candidates' errors is expected to recur in the real gaps.
# How far they disagree, which is what an average gains from, recurs in full.
_RECURRING = 0.5


def judge(trials: Trials) -> list[tuple[Estimate, float]]:
    """The estimates to average and their weights, the winner first."""
    if not trials.records:
        raise np.linalg.LinAlgError("no start gave a covariance that can be factored")
    problem, best = trials.problem, trials.best.candidate
    most, count, picks = trials.budget.for_judging(best)
    finalists = _finalists(trials.records)[:most]
    blocks = cuts(problem, best, count) if len(finalists) > 1 else []
    if len(blocks) < 2:
        return [(trials.best.estimate, 1.0)]
    scored = {}
    for number, record in enumerate(finalists):
        try:
            scored[number] = errors(KernelParameters(problem, record.estimate.candidate), blocks)
        except np.linalg.LinAlgError:
            continue
        trials.bar.update(0)
    if not scored:
        raise np.linalg.LinAlgError("no candidate's covariance can be factored at the data's times")
    finalists = [finalists[number] for number in scored]
    N, standing = len(problem.y), np.array([own.standing for own in finalists])
    optimism = np.sqrt([1.0 + 2.0 * own.estimate.learned / N for own in finalists])
    # The evidence has seen every point and the cuts only some, so it keeps a say: a nat a point is
    # a factor of e in the error.
    optimism *= np.exp(np.maximum(standing[0] - standing, 0.0) / N)
    by_cut = np.array([[np.abs(e).sum() for e in own] for own in scored.values()])
    by_point = np.array([np.concatenate(own) for own in scored.values()]) * optimism[:, None]
    weights, winner = weigh(by_point, by_cut * optimism[:, None], picks)
    for own, error, weight in zip(finalists, np.abs(by_point).mean(1), weights, strict=True):
        logger.info("%s: error %.4g in the cuts, weight %.2f", own.name, error, weight)
    order = sorted(np.flatnonzero(weights), key=lambda number: number != winner)
    return [(finalists[number].estimate, float(weights[number])) for number in order]


def _finalists(records: list[Record]) -> list[Record]:
    """The search's own choice, then the last of each other kind of proposal, by their evidence."""
    chosen = [record for record in records if record.adopted][-1]

    def is_heard(record: Record) -> bool:
        candidate, theirs = record.estimate.candidate, chosen.estimate.candidate
        # What a scan found and the evidence refused is fitted to noise, and so to the cuts' too.
        refused = record.standing < chosen.standing + MARGIN + WORTHWHILE * record.points
        chance = refused and candidate.search_charge > theirs.search_charge
        passing = record.kind is Interpolated or (record.label == "start" and not record.adopted)
        hopeless = chosen.standing - record.standing > record.points  # a nat a point
        return candidate.counted == theirs.counted and not (chance or passing or hopeless)

    last = {record.name: record for record in filter(is_heard, records)}
    others = (record for record in last.values() if record is not chosen)
    return [chosen, *sorted(others, key=lambda record: -record.standing)]


def clear_leads(leads: Array) -> Array:
    """Each row's mean, or zero where that could be chance."""
    mean, error = leads.mean(1), leads.std(1, ddof=1) / np.sqrt(leads.shape[1])
    return np.where(np.abs(mean) > _CLEARLY * error, mean, 0.0)


def weigh(by_point: Array, by_cut: Array, picks: int) -> tuple[Array, int]:
    """The weights and the winner, from signed errors (candidates, points) and each cut's total.

    The first candidate wins unless another is clearly better. Each further pick goes to whichever
    improves the average most (Caruana and others 2004, "Ensemble selection from libraries of
    models"), among those that are not clearly worse than the winner.
    """
    by_cut = np.log(by_cut + 1e-300)  # so that one wild cut does not drown the others
    winner = int(clear_leads(by_cut[0] - by_cut).argmax())
    worse = clear_leads(by_cut - by_cut[winner]) > 0
    alone, counts = np.abs(by_point).mean(1), np.eye(len(by_point))[winner]
    for _ in range(picks - 1):
        together = np.abs(counts @ by_point + by_point).mean(1) - (1.0 - _RECURRING) * alone
        counts[np.where(worse, np.inf, together).argmin()] += 1.0
    return counts / picks, winner
