"""Searching, writing the winner into a solver, and setting up the averaged prediction."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from mogptk import gpr
from scipy.optimize import linear_sum_assignment

from .._base.errors import TrainingError
from .._base.terms import Terms
from .._base.types import Array
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._kernels.mixtures import Layout, Mixture, mixtures_in
from .._kernels.parameter import set_buffer
from .._parallel import threads
from .._parallel.workers import tqdm
from .._search.budget import EFFORTS, Budget
from .._search.events import find_events, off_source, places
from .._search.objectives.likelihood import Likelihood
from .._search.outcome import (
    Outcome,
    background_of,
    independent,
    outcome,
    with_events,
    with_stretches,
)
from .._search.problem import Family, Problem
from .._search.search import search
from .._search.stretches import find_stretches
from .._search.trials import Trials
from .._training.refine import refine, start_mean
from .._training.standardised import Standardised, standardise, start_observations

logger = logging.getLogger("mogptk_mohsm")

# Nats per channel by which barely coupled channels must fit better together than apart.
_SHARING_MUST_GAIN = 8.0

T = TypeVar("T")


class _Constraint(NamedTuple):
    """What the user has put on one parameter."""

    frozen: bool = False
    prior: bool = False
    pegged: bool = False
    upper: bool = False
    lower: bool = False


def _constraints(module: gpr.Kernel | gpr.Likelihood | gpr.Mean) -> list[_Constraint]:
    return [
        _Constraint(
            frozen=not p.train,
            prior=p.prior is not None,
            pegged=p.pegged,
            upper=p.upper is not None,
            lower=p.lower is not None and bool(p.lower.any()),
        )
        for p in module.parameters()
    ]


def is_constrained(kernel: gpr.Kernel, fresh: gpr.Kernel) -> bool:
    """Whether a kernel that began as `fresh` has got priors, bounds or frozen values."""
    return _constraints(kernel) != _constraints(fresh)


def _matched(terms: Terms[Array], mixture: Mixture) -> Terms[Array]:
    """The terms reordered so that a frozen frequency gets the component nearest to it."""
    frozen = np.array([not component.mean.train for component in mixture.kernels])
    if not frozen.any():
        return terms
    window = mixture.window_index
    wanted = mixture.terms().numpy().frequency.mean(1)
    distance = np.linalg.norm(wanted[:, None] - terms.frequency.mean(1), axis=2) * frozen[:, None]
    order = linear_sum_assignment(np.where(window[:, None] == window, distance, np.inf))[1]
    return terms.select(order)


def _within(problem: Problem, periods: tuple[float, float], extent: float) -> Problem:
    with np.errstate(divide="ignore"):
        high, low = 2 * np.pi * extent / np.array(periods)
    if low > problem.fastest * (1 + 1e-9):
        raise ValueError(
            f"periods: the times are on a grid, on which a period under two steps "
            f"({2 * np.pi * extent / problem.fastest:.4g}) cannot be told from a longer one"
        )
    return replace(problem, band=(low, high))


def _barely_coupled(trials: Trials) -> bool:
    """Whether the channels could be independent, for all that the best fit makes of them."""
    problem, fit = trials.problem, trials.best
    model, best, M = fit.model, fit.candidate, problem.M
    if not problem.may_lag or problem.signed or best.searched_delays:
        return False
    # A steady oscillation gains little from coupling, yet channels that share it are related.
    if ((model.shares > 0.3)[~best.broad].sum(1) > 1).any():
        return False
    if not any(record.kind is Likelihood for record in trials.records):
        return False  # the data are plenty, and outweigh the priors that tie the channels
    return fit.objective.value(model.uncoupled()) - fit.objective.value(model) < M * M / 2


@dataclass(kw_only=True)
class Fitting:
    """One call of `fit`."""

    solver: gpr.Model
    make_kernel: Callable[[list[Layout]], gpr.Kernel]
    family: Family
    effort: float
    seed: int
    bar: tqdm
    n_jobs: int | None
    backend: str | None
    periods: tuple[float, float] | None = None  # on the common clock
    calendar: tuple[float, ...] = ()  # likewise
    interrupted: bool = False

    def __post_init__(self) -> None:
        self.layouts = [mixture.layout for mixture in mixtures_in(self.solver.kernel)]
        # Priors, bounds and frozen values belong to this very kernel, so its structure must stay.
        self.constrained = is_constrained(self.solver.kernel, self.make_kernel(self.layouts))
        mean = self.solver.mean
        self.family = replace(self.family, level=isinstance(mean, Level) and mean.level.train)

    def run(self, average: bool) -> Outcome | None:
        """Returns None if it was interrupted before it had something for every channel."""
        solver = self.solver
        self.layouts = [mixture.layout for mixture in mixtures_in(solver.kernel)]
        if not isinstance(solver.mean, Level):
            start_mean(solver)
        parts = standardise(solver)
        found = [
            self._whole(data, layout) for data, layout in zip(parts, self.layouts, strict=True)
        ]
        self._adopt(parts, found)
        plain = self.is_plain()
        if not self.interrupted:
            try:
                self.bar.set_postfix_str("refining", refresh=False)
                refine(solver, only_mean=plain, report=lambda: self.bar.update(0))
            except KeyboardInterrupt:
                self.interrupted = True
        self.bar.set_postfix_str("interrupted" if self.interrupted else "done")
        whole = independent([own for own in found if own]) if all(found) else None
        if isinstance(solver, Exact):
            solver.average = whole.average() if whole and average and plain else None
        if self.interrupted:
            logger.warning("fit() was interrupted: the model keeps the best fit so far.")
        return whole

    def _problem(self, data: Standardised, family: Family) -> Problem:
        problem = Problem(data.channel, data.x, data.y, data.known_variance, family, self.seed)
        problem = replace(problem, calendar=tuple(np.divide(self.calendar, data.units.extent[0])))
        if self.periods is not None:
            return _within(problem, self.periods, data.units.extent[0])
        return problem

    def attempt(self, work: Callable[[], T]) -> T | None:
        """None after Ctrl-C."""
        try:
            if not self.interrupted:
                with threads.one_core() if self.n_jobs == 1 else threads.serial_blas():
                    return work()
        except KeyboardInterrupt:
            self.interrupted = True
        except np.linalg.LinAlgError as error:
            raise TrainingError(f"fit() failed: {error}. The model keeps its kernel.") from None
        return None

    def _addition(self, work: Callable[[], T]) -> T | None:
        """For what a fit can do without. It needs the very solver that the search assumes."""
        try:
            return self.attempt(work) if self.is_plain() else None
        except TrainingError as error:
            logger.info("%s", error)
            return None

    def _search(
        self, data: Standardised, family: Family, effort: float | None = None
    ) -> tuple[Trials, Outcome | None]:
        budget = Budget(self._problem(data, family), effort or self.effort, self.backend)
        trials = Trials(budget, self.bar, self.n_jobs)
        chosen = self.attempt(lambda: search(trials))
        if not trials.records:
            return trials, None
        chosen = chosen or [(trials.best.estimate, 1.0)]
        found = outcome(trials, chosen, data, move_windows=not isinstance(family.Q, list))
        stretched = self._addition(lambda: find_stretches(trials, chosen[0][0].candidate))
        return trials, with_stretches(found, stretched, data) if stretched else found

    def _with_events(self, data: Standardised, layout: Layout, found: Outcome) -> Outcome:
        self.bar.set_postfix_str("events", refresh=False)
        problem = self._problem(data, self.family)
        spots = places(background := background_of(found, problem, data), self.effort)
        # A rough background would lack the stretches, and events would stand in for them.
        kept = off_source(problem, spots) if found.stretches is None else None
        if kept is not None:
            steady = replace(self.family, windows=False)
            rough = self._search(data.take(kept), steady, EFFORTS["quick"])[1]
            background = background_of(rough or found, problem, data)
        if self.interrupted or not (events := find_events(background, spots)):
            return found
        if kept is not None:
            rest = data.y.copy()
            for event in events:
                rest[event.rows] -= event.mean
            found = self._best(replace(data, y=rest), layout) or found
        return with_events(found, events, data)

    def _whole(self, data: Standardised, layout: Layout) -> Outcome | None:
        found = self._best(data, layout)
        return found and (self._addition(partial(self._with_events, data, layout, found)) or found)

    def _best(self, data: Standardised, layout: Layout) -> Outcome | None:
        family = (
            replace(self.family, P=len(layout.Q), Q=layout.Q) if self.constrained else self.family
        )
        # Without windows, the P groups are one and the same.
        merged = not family.windows and len(layout.Q) > 1 and family.P is not None
        family = replace(family, P=1, Q=[sum(layout.Q)]) if merged else family
        trials, joint = self._search(data, family)
        if joint is None:
            return None
        if merged or self.constrained:
            whole = sum(joint.layout.Q) == sum(layout.Q)  # Ctrl-C may have come too early
            kept = layout._replace(envelope=joint.layout.envelope)
            return joint._replace(layout=kept) if whole else None
        if not family.counted and joint.stretches is None and _barely_coupled(trials):
            # Priors that pull channels together only harm channels that are unrelated.
            alone = [self._search(channel, family)[1] for channel in data.channels()]
            if all(alone):
                apart = independent([own for own in alone if own])
                lead = joint.evidence - apart.evidence * joint.points / apart.points
                return joint if lead > _SHARING_MUST_GAIN * len(alone) else apart
        return joint

    def is_plain(self) -> bool:
        """Whether the search optimised the very model that the solver holds, a mean aside."""
        solver = self.solver
        return (
            isinstance(solver, Exact)
            and not self.constrained
            and _constraints(solver.likelihood) == [_Constraint()]
            and solver.likelihood.scale.numel() == solver.kernel.output_dims
            and (not self.family.level or _constraints(solver.mean) == [_Constraint()])
        )

    def _adopt(self, parts: list[Standardised], found: list[Outcome | None]) -> None:
        if not any(found):
            return
        solver, old = self.solver, mixtures_in(self.solver.kernel)
        layouts = [
            own.layout if own else layout for own, layout in zip(found, self.layouts, strict=True)
        ]
        if [layout[:2] for layout in layouts] != [layout[:2] for layout in self.layouts]:
            solver.kernel = self.make_kernel(layouts)
        level, noise = [], []
        for number, (mixture, data, own) in enumerate(
            zip(mixtures_in(solver.kernel), parts, found, strict=True)
        ):
            level.append(own.fits[0].mean if own else data.level)
            noise.append(np.sqrt(own.fits[0].noise) if own else 0.5 * data.units.spread)
            if own:
                mixture.start_at(_matched(own.fits[0].terms, mixture), 0.1 * data.units.extent)
            else:  # one of several independent channels, not reached
                solver.kernel.kernels[number] = old[number]
        spread = [data.units.spread for data in parts]
        start_observations(solver, *map(np.concatenate, (level, spread, noise)))
        set_buffer(solver.likelihood, "stretches", found[0] and found[0].stretches)
