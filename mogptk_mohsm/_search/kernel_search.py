"""Running the search on a solver's training points, and writing the result into the solver."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from .._training.refine import refine, start_mean
from .._training.standardised import Standardised, standardise, start_observations
from .._training.start import start
from .budget import Budget
from .candidate.candidate import Candidate
from .constraints import has_one_free_parameter, is_constrained
from .objectives.likelihood import Likelihood
from .outcome import Outcome, independent, outcome_of
from .problem import Family, Problem
from .search import search
from .trials import Trials

logger = logging.getLogger("mogptk_mohsm")

# Barely coupled channels must fit better together than apart by so many nats per channel.
_MIN_COUPLING_GAIN = 8.0
# Channels count as sharing an oscillation that holds this share of each one's variance.
_MIN_SHARED_VARIANCE = 0.3

T = TypeVar("T")


class SearchResult(NamedTuple):
    data: Standardised
    trials: Trials
    best: Candidate
    outcome: Outcome


def _matched_to_frozen(terms: Terms[Array], mixture: Mixture) -> Terms[Array]:
    """Return the terms reordered so that a frozen frequency gets the component nearest to it."""
    frozen = np.array([not component.mean.train for component in mixture.kernels])
    if not frozen.any():
        return terms
    window = mixture.window_index
    wanted = mixture.terms().numpy().frequency.mean(1)
    distance = np.linalg.norm(wanted[:, None] - terms.frequency.mean(1), axis=2) * frozen[:, None]
    order = linear_sum_assignment(np.where(window[:, None] == window, distance, np.inf))[1]
    return terms.select(order)


def _limited_to_periods(problem: Problem, periods: tuple[float, float], extent: float) -> Problem:
    with np.errstate(divide="ignore"):
        high, low = 2 * np.pi * extent / np.array(periods)
    if low > problem.fastest * (1 + 1e-9):
        raise ValueError(
            f"periods: the times are on a grid, on which a period under two steps "
            f"({2 * np.pi * extent / problem.fastest:.4g}) cannot be told from a longer one"
        )
    return replace(problem, band=(low, high))


def _is_barely_coupled(trials: Trials) -> bool:
    """Return whether the channels could be independent, for all that the best fit makes of them."""
    problem, fit = trials.problem, trials.best
    model, best = fit.model, fit.candidate
    if not problem.may_lag or problem.signed or best.searched_delays:
        return False
    # A steady oscillation gains little from coupling, yet channels that share it are related.
    if ((model.shares > _MIN_SHARED_VARIANCE)[~best.broad].sum(1) > 1).any():
        return False
    if not any(record.kind is Likelihood for record in trials.records):
        return False  # The data are plenty, and outweigh the priors that pull channels together.
    gain = fit.objective.value(model.uncoupled()) - fit.objective.value(model)
    return gain < problem.M**2 / 2


@dataclass(kw_only=True)
class KernelSearch:
    """The settings and the progress of the search within one call of `fit`."""

    solver: gpr.Model
    make_kernel: Callable[[list[Layout]], gpr.Kernel]
    family: Family
    effort: float
    seed: int
    average: bool
    bar: tqdm
    n_jobs: int | None
    backend: str | None
    can_exchange_points: bool  # whether the solver can be given other training points
    noise_is_given: bool  # whether the user's inference states the noise to start from
    periods: tuple[float, float] | None = None  # on the common clock
    calendar: tuple[float, ...] = ()  # on the common clock
    seasons: tuple[float, ...] = ()  # the stated periods, on the common clock
    interrupted: bool = False
    outcome: Outcome | None = None  # what the solver holds, once every channel has a kernel
    joint: SearchResult | None = None  # of all channels together, if the kernel couples them

    def __post_init__(self) -> None:
        # Priors, bounds and frozen values belong to this very kernel, so its structure must stay.
        self.constrained = is_constrained(self.solver.kernel, self.make_kernel(self._layouts))
        if self.constrained and self.seasons:
            raise ValueError(
                "seasons would add components, but your priors, bounds or frozen values fix the "
                "kernel's structure: fit with seasons first, and then constrain and train()"
            )
        mean = self.solver.mean
        self.family = replace(self.family, level=isinstance(mean, Level) and mean.level.train)

    @property
    def _layouts(self) -> list[Layout]:
        return [mixture.layout for mixture in mixtures_in(self.solver.kernel)]

    @property
    def is_unconstrained(self) -> bool:
        """Return whether the search optimises the very model that the solver holds, mean aside."""
        solver = self.solver
        return (
            isinstance(solver, Exact)
            and not self.constrained
            and has_one_free_parameter(solver.likelihood)
            and solver.likelihood.scale.numel() == solver.kernel.output_dims
            and (not self.family.level or has_one_free_parameter(solver.mean))
        )

    def show(self, activity: str) -> None:
        self.bar.set_postfix_str(activity, refresh=False)

    def reset_kernel(self) -> None:
        """Start the kernel at the data's scales, so that an interrupted search leaves it sane."""
        start(self.solver, None, 0, noise=not self.noise_is_given)

    def run(self) -> None:
        """Search for the kernel and give it to the solver. After Ctrl-C that is the best so far."""
        self.outcome = self.joint = None
        if not isinstance(self.solver.mean, Level):
            start_mean(self.solver)
        parts = standardise(self.solver)
        results = [self.search_mixture(*part) for part in zip(parts, self._layouts, strict=True)]
        self.joint = results[0][1] if len(parts) == 1 else None
        self.adopt(parts, [outcome for outcome, _ in results])

    def attempt(self, work: Callable[[], T]) -> T | None:
        """Return the result of some work within the limit on threads, or None after Ctrl-C."""
        try:
            if not self.interrupted:
                with threads.one_core() if self.n_jobs == 1 else threads.serial_blas():
                    return work()
        except KeyboardInterrupt:
            self.interrupted = True
        except np.linalg.LinAlgError as error:
            raise TrainingError(f"fit() failed: {error}. The model keeps its kernel.") from None
        return None

    def attempt_optional(self, work: Callable[[], T]) -> T | None:
        """Return the result of work that a fit can do without, or None if it fails."""
        try:
            return self.attempt(work)
        except TrainingError as error:
            logger.info("%s", error)
            return None

    def problem(self, data: Standardised, family: Family) -> Problem:
        extent = data.units.extent[0]
        problem = Problem(data.channel, data.x, data.y, data.known_variance, family, self.seed)
        calendar, seasons = (
            tuple(np.divide(each, extent)) for each in (self.calendar, self.seasons)
        )
        problem = replace(problem, calendar=calendar, seasons=seasons)
        if self.periods is None:
            return problem
        return _limited_to_periods(problem, self.periods, extent)

    def search_once(
        self, data: Standardised, family: Family, effort: float | None = None
    ) -> SearchResult | None:
        """Return the result of one pass of the search's loop, or None if it had no time for any."""
        budget = Budget(self.problem(data, family), effort or self.effort, self.backend)
        trials = Trials(budget, self.bar, self.n_jobs)
        chosen = self.attempt(lambda: search(trials))
        if not trials.records:
            return None
        chosen = chosen or [(trials.best.estimate, 1.0)]
        outcome = outcome_of(trials, chosen, data, move_windows=not isinstance(family.Q, list))
        return SearchResult(data, trials, chosen[0][0].candidate, outcome)

    def search_mixture(
        self, data: Standardised, layout: Layout
    ) -> tuple[Outcome | None, SearchResult | None]:
        """Return the best outcome for one mixture's channels, and the search of them together.

        The two differ if the channels fit better apart.
        """
        family = self.family
        if self.constrained:
            family = replace(family, P=len(layout.Q), Q=layout.Q)
        # Without windows, the P groups of components are one and the same.
        merged = not family.windows and family.P is not None and family.P > 1
        if merged:
            layout = Layout(layout.Q[: family.P], layout.windows[: family.P], layout.envelope)
            family = replace(family, P=1, Q=[sum(layout.Q)])
        joint = self.search_once(data, family)
        if joint is None:
            return None, None
        outcome = joint.outcome
        if merged or self.constrained:
            if self.seasons:  # They have the last window to themselves.
                season_count = int(outcome.fits[0].terms.seasonal.sum())
                layout = layout._replace(
                    Q=[*layout.Q, season_count], windows=[*layout.windows, False]
                )
            if sum(outcome.layout.Q) != sum(layout.Q):
                return None, None  # Ctrl-C came before the counts were reached.
            return outcome._replace(layout=layout._replace(envelope=outcome.layout.envelope)), joint
        if not family.counted and _is_barely_coupled(joint.trials):
            # Priors that pull channels together only harm channels that are unrelated.
            alone = [self.search_once(channel, family) for channel in data.channels()]
            if all(alone):
                apart = independent([result.outcome for result in alone if result])
                gain = outcome.evidence - apart.evidence * outcome.points / apart.points
                return outcome if gain > _MIN_COUPLING_GAIN * len(alone) else apart, joint
        return outcome, joint

    def adopt(self, parts: list[Standardised], outcomes: list[Outcome | None]) -> None:
        """Give the solver each mixture's outcome, and train what the search could not see."""
        if any(outcomes):
            self._set_hyperparameters(parts, outcomes)
        if not self.interrupted:
            try:
                self.show("refining")
                refine(self.solver, self.is_unconstrained, report=lambda: self.bar.update(0))
            except KeyboardInterrupt:
                self.interrupted = True
        self.outcome = independent(list(filter(None, outcomes))) if all(outcomes) else None
        if isinstance(self.solver, Exact):
            averaging = self.average and self.is_unconstrained
            self.solver.average = self.outcome.average() if self.outcome and averaging else None
            self.solver.calibration = None

    def _set_hyperparameters(
        self, parts: list[Standardised], outcomes: list[Outcome | None]
    ) -> None:
        solver, old_layouts = self.solver, self._layouts
        old_mixtures = mixtures_in(solver.kernel)
        layouts = [
            outcome.layout if outcome else layout
            for outcome, layout in zip(outcomes, old_layouts, strict=True)
        ]
        if [layout[:2] for layout in layouts] != [layout[:2] for layout in old_layouts]:
            solver.kernel = self.make_kernel(layouts)
        levels, noise_scales = [], []
        for number, (mixture, data, outcome) in enumerate(
            zip(mixtures_in(solver.kernel), parts, outcomes, strict=True)
        ):
            if outcome is None:  # Ctrl-C came before this one of several independent channels.
                solver.kernel.kernels[number] = old_mixtures[number]
                levels.append(data.level)
                noise_scales.append(0.5 * data.units.spread)
            else:
                best = outcome.fits[0]
                mixture.start_at(_matched_to_frozen(best.terms, mixture), 0.1 * data.units.extent)
                levels.append(best.mean)
                noise_scales.append(np.sqrt(best.noise))
        spreads = [data.units.spread for data in parts]
        start_observations(solver, *map(np.concatenate, (levels, spreads, noise_scales)))
        regime_noise = outcomes[0].regime_noise if outcomes[0] else None
        set_buffer(solver.likelihood, "stretches", regime_noise)
