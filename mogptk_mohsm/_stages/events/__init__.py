"""Events: short bursts that several channels share, each with a delay, an amplitude and a sign.

This stage adds a short window to the kernel for each burst. The kernel then holds, inverts and
saves them like any other component. `scan.py` finds triggers, and `finding.py` tests each one.
"""

from dataclasses import dataclass, replace
from itertools import starmap
from typing import Self

import numpy as np

from ..._base.terms import Terms, joined
from ..._base.types import Array
from ..._inference.shared_loss import Setting
from ..._kernels.mixtures import Layout, bank_of
from ..._pipeline.context import FitContext
from ..._pipeline.stage import Stage
from ..._search.background import Background
from ..._search.budget import EFFORTS
from ..._search.kernel_search import KernelSearch
from ..._search.outcome import Outcome, envelope_names, joint_mixture
from ..._search.problem import Problem
from ..._training.standardised import Standardised
from ..changing_spectrum import trigger
from .finding import Event, find_events
from .scan import find_triggers, off_source


@dataclass(frozen=True, eq=False)
class Events(Stage):
    key = "events"
    topic = "Kernel"
    exchanges_points = False

    def refine(self, context: FitContext) -> Self | None:
        search, joint, outcome = context.search, context.search.joint, context.search.outcome
        if joint is None or outcome is None or not search.is_unconstrained:
            return None
        if bank_of(context.solver.kernel) is not None:  # Its windows follow bursts too.
            return None
        # An event is a departure from the kernel. Where that misses much of the steady spectrum,
        # ordinary peaks of the signal would pass for events.
        if trigger.found_lack_of_detail(context):
            return None
        search.show("events")
        extended = search.attempt_optional(lambda: _search_events(search, joint.data, outcome))
        if extended is None:
            return None
        search.adopt([joint.data], [extended])
        return self


def _search_events(search: KernelSearch, data: Standardised, outcome: Outcome) -> Outcome | None:
    """Return the outcome with the events that the data hold, or None if they hold none."""
    problem = search.problem(data, search.family)
    background = _as_background(outcome, problem, data)
    triggers = find_triggers(background, search.effort)
    # A background that is fitted anew would lack the regimes, and events would stand in for them.
    quiet_rows = off_source(problem, triggers) if outcome.regime_noise is None else None
    if quiet_rows is not None:
        stationary = replace(search.family, windows=False)
        quiet = search.search_once(data.take(quiet_rows), stationary, EFFORTS["quick"])
        background = _as_background(quiet.outcome if quiet else outcome, problem, data)
    events = [] if search.interrupted else find_events(background, triggers)
    if not events:
        return None
    if quiet_rows is not None:  # The first search was distorted by the events, so it is repeated.
        remainder = data.y.copy()
        for event in events:
            remainder[event.rows] -= event.mean
        repeated = search.search_mixture(replace(data, y=remainder), outcome.layout)[0]
        # Taking events out must raise the evidence. If it falls, they have left jumps behind.
        if repeated and repeated.evidence / repeated.points > outcome.evidence / outcome.points:
            outcome = repeated
    return _with_events(outcome, events, data)


def _as_background(outcome: Outcome, problem: Problem, data: Standardised) -> Background:
    """Return the outcome's best fit in the problem's standardised units."""
    best, units, regime_noise = outcome.fits[0], data.units, outcome.regime_noise
    if regime_noise is not None:
        regime_noise = np.vstack([units.standardise(regime_noise[:1]), regime_noise[1:]])
    terms = units.inverse().restore(best.terms)
    fit = Setting(terms, best.noise / units.spread**2, (best.mean - data.level) / units.spread)
    return Background.of(problem, fit, regime_noise)


def _with_events(outcome: Outcome, events: list[Event], data: Standardised) -> Outcome:
    """Return the outcome with a window for each burst, in every fit that it averages."""

    def event_terms(number: int, version: int) -> Terms[Array]:
        terms = data.units.restore(events[number].versions[version])
        labels = np.tile([number + 1.0, events[number].evidence], (len(terms.envelope), 1))
        terms = terms._replace(event=labels, frequency=np.abs(terms.frequency))
        return terms.select(np.argsort(terms.center[:, 0]))

    picks, weights = joint_mixture([outcome.weights, *(event.weights for event in events)])
    fits = []
    for fit_number, *versions in picks:
        fit = outcome.fits[fit_number]
        terms = joined([fit.terms, *starmap(event_terms, enumerate(versions))])
        fits.append(fit._replace(terms=terms))
    counts, windowed, _ = outcome.layout
    bursts = int(fits[0].terms.bursts.sum())
    layout = Layout(
        counts + [1] * bursts, windowed + [True] * bursts, envelope_names(fits[0].terms)
    )
    return outcome._replace(fits=fits, weights=weights, layout=layout)
