"""This module reports the delays between a model's channels, with their uncertainty."""

import logging
from collections.abc import Callable, Iterable
from numbers import Real
from typing import TypeVar

import mogptk
import numpy as np
import pandas as pd
import torch

from .._base.errors import TrainingError, warn
from .._base.terms import Terms, joined
from .._base.types import Array, Span
from .._kernels.component import TermsKernel
from .._kernels.mixtures import IndependentKernel, bank_of
from .._pipeline.context import Context, ModelView
from .._prediction import components
from .._prediction.events import each_event, extent_of, taking_part
from .._prediction.view import has_learned
from .._search.candidate.parameters import KernelParameters
from .._search.problem import Family, Problem
from .._search.proposers import first_guesses
from .._search.proposers.delays import MAX_SCANNED_STEPS
from .._tables.dataset.clock import channel_label
from .._tables.dataset.inputs import channel_index, require_training_points
from .._training.standardised import all_channels
from .overlap import holds_throughout, scanned_lag
from .pairs import Pair
from .posterior import MIN_LOG_BAYES_FACTOR, LagPosterior

logger = logging.getLogger("mogptk_mohsm")
T = TypeVar("T")
# A peak within this fraction of the lag range from one of its ends draws a warning.
EDGE_FRACTION = 0.02
# Below this cross-correlation, components say little about the lag between two channels.
MIN_CORRELATION = 0.4
# A regime or event stands for the whole record only if each channel has more points in it.
MIN_POINTS = 20


def _warn_if_undecided(posterior: LagPosterior, name: str) -> None:
    """Log a warning if a delay is reported although the evidence for a relation is weak."""
    if posterior.has_delay and not posterior.related:
        logger.warning(
            f"The curves have too few bends to show whether channel {name!r} is related to the "
            "reference at all. Its delay holds only if you know that it is."
        )


def _warn_if_by_chance(pairs: "Pairs", j: int, posterior: LagPosterior) -> None:
    """Warn if a signal whose spectrum keeps changing has no lag that holds throughout."""
    if posterior.has_delay and not pairs.may_share_one_lag(j):
        warn(
            f"the delay of channel {channel_label(pairs.model.dataset, j)!r} is doubtful: its "
            "spectrum changes, and no lag holds throughout, so passages may line up by chance. "
            "Estimate it on a part of the recording that is steady"
        )


def _responses_to_channels(model: ModelView) -> Array:
    """Return each channel's fitted response to the other channels, at the solver's points.

    These responses were subtracted from the solver's targets, but they carry cross-correlation.
    """
    X = model.gpr.X.cpu().double().numpy()
    context, responses = Context.of(model), np.zeros(len(X))
    for j in range(context.channel_count):
        rows = X[:, 0] == j
        for part in context.pipeline.parts(j, X[rows, 1], context):
            if part.kind == "response" and part.label in context.labels:
                responses[rows] += part.values
    return responses


def _cross_covariance(terms: Terms[Array], i: int, j: int) -> Array:
    """Return the absolute covariance that each component gives two aligned channels, as (K,)."""
    return np.abs(terms.amplitude[:, i] * terms.amplitude[:, j] * terms.coupling[:, i, j])


def _most_informative_part(
    terms: Terms[Array], i: int, j: int
) -> tuple[Terms[Array], Array] | None:
    """Return the components and the range of x that say most about two channels' lag.

    That is the surroundings of the clearest event if little else correlates the channels, and
    otherwise the longest regime. The result is None for a kernel without regimes or events.
    """
    background = np.flatnonzero(~terms.bursts)
    events = [event for event in each_event(terms) if {i, j} <= set(taking_part(event))]
    sd = np.linalg.norm(terms.amplitude[background], axis=0)
    if (
        events
        and _cross_covariance(terms, i, j)[background].sum() < MIN_CORRELATION * sd[i] * sd[j]
    ):
        clearest = max(events, key=lambda event: event.event[0, 1])
        ends = np.array(extent_of(clearest, i) + extent_of(clearest, j))
        around = ends.mean() + np.ptp(ends) * np.array([-1.0, 1.0])
        return joined([terms.steady().select(background), clearest.steady()]), around
    if not (terms.confined.any() or terms.bursts.any()):
        return None
    ends = components.regime_ends(terms)
    longest = ends[(np.diff(ends)[:, 0] * terms.confined).argmax()]
    active_in_longest = ~terms.confined | (ends == longest).all(1)
    return terms.select(background[active_in_longest[background]]), longest


def _warn_if_changing(model: ModelView, terms: Terms[Array], i: int, j: int, step: float) -> None:
    """Warn if the two channels' lag differs between regimes by more than the sampling step."""
    lags = []
    for span in np.unique(terms.span[np.flatnonzero(terms.confined)], axis=0):
        regime = terms.select(np.flatnonzero((terms.span == span).all(1)))
        sd = np.linalg.norm(regime.amplitude, axis=0)
        covariance = _cross_covariance(regime, i, j)
        if covariance.sum() > MIN_CORRELATION * sd[i] * sd[j]:
            lags.append(np.diff(regime.delay[covariance.argmax(), [i, j], 0])[0])
    if lags and np.ptp(lags) > step:
        warn(
            f"the delay of channel {channel_label(model.dataset, j)!r} differs between regimes, "
            "and this estimate is of the longest. delays() and components() give each one's"
        )


class Pairs:
    """This pairs each channel of a model with a reference, on the solver's training points."""

    def __init__(self, model: ModelView, within: Span | None, reference: str | int | None) -> None:
        self.model = model
        self.reference = 0 if reference is None else channel_index(model.dataset, reference)
        self.within = None if within is None else model._clock.span("within", within)
        if self.within is not None and not np.isfinite(self.within).all():
            raise ValueError(f"within must be a finite range, not {within!r}")
        require_training_points(model.dataset)
        solver = model.gpr
        responses = _responses_to_channels(model)
        data = all_channels(solver, responses)
        self.extent = float(data.units.extent[0])
        self.problem = Problem(data.channel, data.x, data.y, data.known_variance, Family(), 0)
        guess = KernelParameters(self.problem, first_guesses(self.problem, None)[1])
        self.terms, self.noise = guess.terms, guess.noise
        learned = has_learned(model) and not responses.any()
        if isinstance(solver.kernel, TermsKernel) and learned:
            self.terms = data.units.inverse().restore(components.learned_terms(model))
            if isinstance(solver.likelihood, mogptk.gpr.GaussianLikelihood):
                with torch.no_grad():
                    scale = solver.likelihood.scale().cpu().numpy()
                self.noise = (scale / data.units.spread) ** 2

    @property
    def others(self) -> list[int]:
        """Return the indices of all channels but the reference."""
        return [j for j in range(self.problem.M) if j != self.reference]

    def has_long_lag(self, j: int) -> bool:
        """Return whether a scan of the whole record shows a lag too long for `fit` to look for."""
        found = scanned_lag(self.problem, self.reference, j, -0.5, 0.5)
        reach = min(MAX_SCANNED_STEPS * self.problem.step, 0.25)
        return found is not None and abs(found.lag) > reach

    def may_share_one_lag(self, j: int) -> bool:
        """Return whether one lag could describe channel j.

        Where the spectrum changes, a stationary kernel takes chance for a relation. There the
        channels must be correlated at one lag throughout the recording.
        """
        if bank_of(self.model.gpr.kernel) is None:
            return True
        found = scanned_lag(self.problem, self.reference, j, -1.0, 1.0)
        return found is not None and holds_throughout(self.problem, self.reference, j, found.lag)

    def _pair(self, j: int) -> Pair:
        """Return channel j paired with the reference, on the part that says most of their lag."""
        within = None
        if self.within is not None:
            within = (self.within[0] / self.extent, self.within[1] / self.extent)
        problem, terms = self.problem, self.terms
        if (part := _most_informative_part(terms, self.reference, j)) is not None:
            terms, (first, last) = part
            x = problem.x[:, 0]
            rows = (first <= x) & (x <= last)
            channel = problem.channel[rows]
            counts = np.bincount(channel, minlength=problem.M)
            if counts[[self.reference, j]].min() > MIN_POINTS:
                columns = channel, problem.x[rows], problem.y[rows], problem.known_variance[rows]
                problem = Problem(*columns, problem.family, problem.seed)
        return Pair(problem, terms, self.noise, self.reference, j, within)

    def _cached(self, key: tuple[object, ...], work: Callable[[], T]) -> T:
        """Return `work()`, cached under `key` for as long as the solver is unchanged."""
        while_unchanged = getattr(self.model.gpr, "_while_unchanged", lambda _, make: make())
        cache = while_unchanged("delays", dict)
        if key not in cache:
            try:
                cache[key] = work()
            except np.linalg.LinAlgError as error:
                raise TrainingError(f"the delays could not be estimated: {error}") from None
        return cache[key]

    def posterior(self, j: int) -> LagPosterior | None:
        """Return the posterior over channel j's lag, on the common clock.

        The result is None for a channel that is constant or has too few points.
        """

        def work() -> LagPosterior | None:
            pair = self._pair(j)
            if not pair.usable:
                return None
            return pair.posterior().scaled(self.extent)

        return self._cached((self.reference, j, self.within), work)

    def is_related(self, j: int) -> bool:
        """Return whether the evidence favours a relation between channel j and the reference."""

        def work() -> bool:
            pair = self._pair(j)
            if not pair.usable:
                return False
            if self.problem.D > 1:
                return pair.evidence_at_kernel_delay() > MIN_LOG_BAYES_FACTOR
            posterior = self.posterior(j)
            assert posterior is not None
            _warn_if_undecided(posterior, channel_label(self.model.dataset, j))
            _warn_if_by_chance(self, j, posterior)
            return posterior.has_delay

        return self._cached((self.reference, j), work)


def over_time(model: ModelView, within: Span | None, reference: str | int | None) -> Pairs:
    """Return the model's `Pairs`, or raise unless it has one input and several channels."""
    if len(model._clock.common) != 1 or len(model.dataset) < 2:
        raise ValueError("estimating delays needs one input dimension and at least two channels")
    return Pairs(model, within, reference)


def checked_probability(ci: float) -> float:
    """Return `ci` as a float, or raise unless it lies strictly between zero and one."""
    if not (isinstance(ci, Real) and 0 < ci < 1):
        raise ValueError(f"ci must be a share such as 0.95, not {ci!r}")
    return float(ci)


def estimates(pairs: Pairs, ci: float, channels: Iterable[int]) -> pd.DataFrame:
    """Return a table with a row for each posterior mode of each of these channels."""
    ci = checked_probability(ci)
    model = pairs.model
    rows: list[tuple[object, ...]] = []
    for j in channels:
        name = channel_label(model.dataset, j)
        if j == pairs.reference:
            rows.append((name, 0.0, 0.0, 0.0, 1.0, 1.0, np.inf, 0.0))
            continue
        posterior = pairs.posterior(j)
        if posterior is None or not posterior.has_delay:
            rows.append((name, *[np.nan] * 5, getattr(posterior, "evidence", np.nan), np.nan))
        else:
            modes = posterior.modes(ci)
            ends = posterior.lags[[0, -1]]
            rows += [(name, *mode[:-1], posterior.evidence, mode.phase) for mode in modes]
            _warn_if_undecided(posterior, name)
            _warn_if_by_chance(pairs, j, posterior)
            _warn_if_changing(model, pairs.terms, pairs.reference, j, pairs.problem.step)
            if np.abs(posterior.peak[0] - ends).min() < EDGE_FRACTION * np.ptp(ends):
                logger.warning(
                    f"The delay of channel {name!r} is at an end of the range searched, "
                    "and may lie beyond it. Widen it with within=."
                )
    columns = ["channel", "delay", "lower", "upper", "probability", "correlation", "evidence"]
    table = pd.DataFrame(rows, columns=[*columns, "phase"]).set_index("channel")
    for column in columns[1:4]:
        table[column] = model._clock.durations(table[column].to_numpy(float))
    return table


def delays(model: ModelView) -> pd.DataFrame:
    """Return the table of the kernel's delays, made to agree with the posterior over each lag.

    An unrelated channel has no delay, and a related one has the posterior's estimate.
    """
    table = components.delays(model)
    M = len(model.dataset)
    learned = has_learned(model) and len(model.gpr.X[:, 0].unique()) == M
    if learned and M > 1 and not isinstance(model.gpr.kernel, IndependentKernel):
        pairs = Pairs(model, None, None)
        terms = components.learned_terms(model)
        # The delays of events and of regimes were tested when they were fitted, so they stay.
        general = ~(terms.bursts | terms.confined)
        for j in range(1, M):
            if _is_uncoupled(terms, j) or not pairs.is_related(j):
                table.iloc[np.repeat(general, pairs.problem.D), j] = None
            elif pairs.problem.D == 1:
                lag, rows = _estimated_lag(pairs, terms, general, j)
                table.iloc[rows, j] = model._clock.durations(np.full(rows.sum(), lag))
    return table


def _is_uncoupled(terms: Terms[Array], j: int) -> bool:
    """Return whether the kernel rules out a relation between channel j and the first.

    Channels that `fit` has modelled apart share no component. That choice serves prediction, and
    with one input it leaves their relation to the posterior over the lag.
    """
    are_apart = not (terms.amplitude[:, 0] * terms.amplitude[:, j]).any()
    if are_apart and terms.delay.shape[2] == 1:
        return False
    return bool(np.abs(terms.coupling[:, 0, j]).max() <= 1e-9)


def _estimated_lag(
    pairs: Pairs, terms: Terms[Array], general: Array, j: int
) -> tuple[float, Array]:
    """Return channel j's likeliest lag, and whether each component is to show it.

    Of the `general` components, one keeps the kernel's delay if it correlates the channels at a lag
    that is over a step from both the estimate and the main component's. A group delay is better
    known from the whole kernel, so there all those inside the interval keep theirs.
    """
    posterior = pairs.posterior(j)
    assert posterior is not None
    lag, lower, upper, *_, phase = posterior.modes(0.95)[0]
    kernel_lags = terms.delay[:, 0, 0] - terms.delay[:, j, 0]
    main = (_cross_covariance(terms, 0, j) * general).argmax()
    distance = np.minimum(np.abs(kernel_lags - kernel_lags[main]), np.abs(kernel_lags - lag))
    is_distinct = (distance > posterior.step) & (np.abs(terms.coupling[:, 0, j]) > MIN_CORRELATION)
    is_group_delay = (phase != 0.0) & (lower <= kernel_lags) & (kernel_lags <= upper)
    return lag, general & ~is_distinct & ~is_group_delay
