"""What a search found, in the data's units: the best kernel, and the fits to average with it."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

from .._inference.exact import Average
from .._inference.shared_loss import Setting
from .._kernels.mixtures import Layout, side_by_side
from .._terms import ENVELOPES
from .._training.standardised import Standardised
from .._types import Array
from .candidate import Candidate
from .likelihood import Likelihood
from .problem import Problem
from .realise import Realised
from .trials import Trials

# Weights fall by e for each this many nats a point. One nat in all would be Bayes's rule for a
# model that is right; real recordings never are, and on them far softer weights predict better.
_TEMPERATURE = 0.035
# The least and the most that variances are multiplied by.
_INFLATION = (1.05, 7.0)


class Outcome(NamedTuple):
    best: Setting
    layout: Layout
    cost: float
    rivals: list[Setting]  # equally weighted, so one may be listed several times
    learned: float  # their mean effective number of parameters
    points: int  # that the search scored
    losses: Array  # the lowest negative log posterior after each trial

    def average(self) -> Average:
        repeats = Counter(map(id, self.rivals))
        fits = list({id(fit): fit for fit in self.rivals}.values())
        # Akaike's final prediction error, for p parameters fitted to N points: (N + p) / (N − p).
        spare = max(self.points - self.learned, 1.0)
        inflation = float(np.clip((self.points + self.learned) / spare, *_INFLATION))
        return Average(fits, np.array(list(repeats.values())) / len(self.rivals), inflation)


def _representatives(pool: list[Candidate], count: int, points: int) -> list[Candidate]:
    """`count` picks, repeats allowed, that follow the candidates' weights."""
    ranked = sorted(pool, key=lambda candidate: candidate.cost)
    weight = np.exp(
        (ranked[0].cost - np.array([c.cost for c in ranked])) / (1.0 + _TEMPERATURE * points)
    )
    places = np.searchsorted(np.cumsum(weight), (np.arange(count) + 0.5) / count * weight.sum())
    return [ranked[place] for place in places]


def _in_order(candidate: Candidate, move_windows: bool) -> Candidate:
    """Window after window, slow to fast in each. Windows that may move go flat first, by centre."""
    place = np.where(candidate.flat, -np.inf, candidate["center"][:, 0])[candidate.window]
    speed = candidate["log_variance"].sum(1), np.abs(candidate["frequency"]).sum(1)
    return candidate.select(np.lexsort((*speed, candidate.window, *([place] * move_windows))))


def _setting(problem: Problem, data: Standardised, candidate: Candidate) -> Setting:
    model, spread = Realised(problem, candidate), data.units.spread
    terms = data.units.restore(model.terms)
    # The same covariance, with positive frequencies.
    sign = np.where(terms.frequency[:, :, 0].mean(1) < 0, -1.0, 1.0)[:, None]
    terms = terms._replace(frequency=terms.frequency * sign[:, :, None], phase=terms.phase * sign)
    return Setting(terms, model.noise * spread**2, data.level + candidate["level"] * spread)


def outcome(trials: Trials, data: Standardised, rivals: int, move_windows: bool) -> Outcome | None:
    if not len(trials.best):
        return None
    problem, settled = trials.problem, isinstance(trials.objective, Likelihood)
    scored = (
        trials.objective.scored
        if isinstance(trials.objective, Likelihood)
        else np.arange(len(problem.y))
    )
    pool = trials.pool or [trials.best]
    best = _in_order(trials.best, move_windows)
    picks = (
        _representatives(pool, rivals, len(scored))
        if settled and rivals > 1
        else [trials.best] * rivals
    )
    counts = Counter(best.window.tolist())
    windows = [not best.flat[window] for window in counts]
    settings = {id(pick): _setting(problem, data, pick) for pick in picks}
    return Outcome(
        best=_setting(problem, data, best),
        layout=Layout(list(counts.values()), windows, [ENVELOPES[kind] for kind in best.envelope]),
        cost=trials.best.cost,
        rivals=[settings[id(pick)] for pick in picks],
        learned=float(np.mean([pick.learned for pick in picks])),
        points=len(scored),
        losses=np.minimum.accumulate([candidate.loss for candidate in pool])
        + np.log(data.units.spread)[data.channel[scored]].sum(),
    )


def _beside(settings: tuple[Setting, ...]) -> Setting:
    terms, noise, level, _ = zip(*settings, strict=True)
    joined = side_by_side([own.map(torch.as_tensor) for own in terms]).numpy()
    return Setting(joined, np.concatenate(noise), np.concatenate(level))


def independent(channels: list[Outcome]) -> Outcome:
    """The outcomes of one channel each, as one for all channels."""
    if len(channels) == 1:
        return channels[0]
    best, layouts, cost, rivals, learned, points, losses = zip(*channels, strict=True)
    length = max(map(len, losses))
    return Outcome(
        best=_beside(best),
        layout=Layout(*(sum(lists, []) for lists in zip(*layouts, strict=True))),
        cost=sum(cost),
        rivals=list(map(_beside, zip(*rivals, strict=True))),
        learned=sum(learned),
        points=sum(points),
        losses=np.sum([np.pad(own, (0, length - len(own)), "edge") for own in losses], axis=0),
    )
