"""What a search found, in the data's units: the best kernel, and the fits to average with it."""

from collections.abc import Sequence
from itertools import starmap
from typing import NamedTuple

import numpy as np
import torch

from .._base.terms import ENVELOPES, Terms, joined
from .._base.types import Array
from .._inference.exact import Average
from .._inference.shared_loss import Setting
from .._kernels.mixtures import Layout, side_by_side
from .._training.standardised import Standardised
from .background import Background
from .candidate.candidate import Candidate
from .candidate.estimate import Estimate
from .candidate.parameters import KernelParameters
from .events import Event
from .problem import Problem
from .stretches import Stretched
from .trials import Trials

# The least that variances are multiplied by, as no kernel is the true one, and the most, as the
# formula diverges when there are as many parameters as points.
_INFLATION = (1.05, 7.0)


class Outcome(NamedTuple):
    fits: list[Setting]  # the best first
    weights: Array
    layout: Layout  # of the best
    learned: float  # the fits' mean effective number of parameters
    points: int  # that the search scored
    evidence: float
    history: Array  # rows of the performance counter, and the lowest loss by then
    stretches: Array | None = None  # a row of knots, and each channel's log gain of the noise
    untried: int = 0  # kinds of proposal that the budget left no room for

    def average(self) -> Average:
        # Akaike's final prediction error, for p parameters fitted to N points: (N + p) / (N − p).
        spare = max(self.points - self.learned, 1.0)
        inflation = float(np.clip((self.points + self.learned) / spare, *_INFLATION))
        return Average(self.fits, self.weights, inflation)


def _in_order(candidate: Candidate, move_windows: bool) -> Candidate:
    """Window after window, slow to fast in each. Windows that may move go flat first, by centre."""
    place = np.where(candidate.flat, -np.inf, candidate["center"][:, 0])[candidate.window]
    speed = candidate["log_variance"].sum(1), np.abs(candidate["frequency"]).sum(1)
    return candidate.select(np.lexsort((*speed, candidate.window, *([place] * move_windows))))


def _setting(problem: Problem, data: Standardised, candidate: Candidate) -> Setting:
    model = KernelParameters(problem, candidate)
    return _in_units(Setting(model.terms, model.noise, candidate["level"]), data)


def _envelopes(terms: Terms[Array]) -> list[str]:
    return [ENVELOPES[kind] for kind in terms.envelope]


def _in_units(fit: Setting, data: Standardised) -> Setting:
    terms, spread = data.units.restore(fit.terms), data.units.spread
    # The same covariance, with positive frequencies.
    sign = np.where(terms.frequency[:, :, 0].mean(1) < 0, -1.0, 1.0)[:, None]
    terms = terms._replace(frequency=terms.frequency * sign[:, :, None], phase=terms.phase * sign)
    return Setting(terms, fit.noise * spread**2, data.level + fit.mean * spread)


def outcome(
    trials: Trials, chosen: list[tuple[Estimate, float]], data: Standardised, move_windows: bool
) -> Outcome:
    """`chosen` holds the judge's estimates and their weights, the best first."""
    ordered = [_in_order(estimate.candidate, move_windows) for estimate, _ in chosen]
    best, weights = ordered[0], np.array([weight for _, weight in chosen])
    windows = list(dict.fromkeys(best.window.tolist()))
    # Losses compare only under one objective: the last that candidates were refined on.
    last = [record for record in trials.records if record.refines][-1]
    times, losses = np.array(
        [(own.time, own.estimate.loss) for own in trials.records if own.kind is last.kind]
    ).T
    in_units = last.points * np.log(data.units.spread)[data.channel].mean()
    return Outcome(
        fits=[_setting(trials.problem, data, candidate) for candidate in ordered],
        weights=weights,
        layout=Layout(
            np.bincount(best.window)[windows].tolist(),
            (~best.flat[windows]).tolist(),
            [ENVELOPES[kind] for kind in best.envelope],
        ),
        learned=float(weights @ [estimate.learned for estimate, _ in chosen]),
        points=last.points,
        evidence=max(own.estimate.evidence for own in trials.records if own.kind is last.kind),
        history=np.column_stack([times, np.minimum.accumulate(losses) + in_units]),
        untried=sum(not asked for asked in trials.asked.values()),
    )


def _beside(settings: list[Setting]) -> Setting:
    terms, noise, level, _ = zip(*settings, strict=True)
    both = side_by_side([own.map(torch.as_tensor) for own in terms]).numpy()
    return Setting(both, np.concatenate(noise), np.concatenate(level))


def _combined(weights: Sequence[Array]) -> tuple[Array, Array]:
    """Rows that pick one of each set of alternatives, and their weights. All sets are laid along
    one line, on which any stretch picks one of each."""
    ends = [np.cumsum(own) for own in weights]
    edges = np.unique(np.round(np.concatenate([[0.0], *ends]), 9))
    return np.transpose([np.searchsorted(own, edges[:-1] + 1e-9) for own in ends]), np.diff(edges)


def independent(channels: list[Outcome]) -> Outcome:
    """The outcomes of one channel each, as one for all channels."""
    if len(channels) == 1:
        return channels[0]
    fits, weights, layouts, learned, points, evidence, history, *_ = zip(*channels, strict=True)
    picks, shares = _combined(weights)
    final = np.array([own[-1] for own in history])
    return Outcome(
        fits=[_beside([own[k] for own, k in zip(fits, row, strict=True)]) for row in picks],
        weights=shares,
        layout=Layout(*(sum(lists, []) for lists in zip(*layouts, strict=True))),
        learned=sum(learned),
        points=sum(points),
        evidence=sum(evidence),
        history=np.array([[final[:, 0].max(), final[:, 1].sum()]]),
        untried=max(own.untried for own in channels),
    )


def with_stretches(whole: Outcome, found: Stretched, data: Standardised) -> Outcome:
    terms, units = found.fit.terms, data.units
    knots = units.middle + found.noise[:1] * units.extent
    return whole._replace(
        fits=[_in_units(found.fit, data)],
        weights=np.ones(1),
        layout=Layout(found.counts, [False] * len(found.counts), _envelopes(terms)),
        learned=whole.learned + found.learned,
        stretches=np.vstack([knots, found.noise[1:]]),
    )


def background_of(found: Outcome, problem: Problem, data: Standardised) -> Background:
    """The best fit, back in the problem's units."""
    (terms, noise, level, _), units, stretches = found.fits[0], data.units, found.stretches
    if stretches is not None:
        stretches = np.vstack([units.standardise(stretches[:1]), stretches[1:]])
    scaled = noise / units.spread**2, (level - data.level) / units.spread
    return Background.of(problem, Setting(units.inverse().restore(terms), *scaled), stretches)


def with_events(found: Outcome, events: list[Event], data: Standardised) -> Outcome:
    """Each burst gets a window of its own, in every fit."""

    def numbered(number: int, version: int) -> Terms[Array]:
        terms = data.units.restore(events[number].versions[version])
        marks = np.tile([number + 1.0, events[number].evidence], (len(terms.envelope), 1))
        terms = terms._replace(event=marks, frequency=np.abs(terms.frequency))
        return terms.select(np.argsort(terms.center[:, 0]))

    picks, weights = _combined([found.weights, *(event.weights for event in events)])
    fits = [
        found.fits[fit]._replace(
            terms=joined([found.fits[fit].terms, *starmap(numbered, enumerate(versions))])
        )
        for fit, *versions in picks
    ]
    (Q, windows, _), bursts = found.layout, int(fits[0].terms.bursts.sum())
    layout = Layout(Q + [1] * bursts, windows + [True] * bursts, _envelopes(fits[0].terms))
    return found._replace(fits=fits, weights=weights, layout=layout)
