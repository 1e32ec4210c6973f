"""Delays between a model's channels, with their uncertainty, in the data's units."""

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
from .._kernels.mixtures import IndependentKernel
from .._prediction import components
from .._prediction.events import each_event, extent_of, taking_part
from .._prediction.view import ModelView, driving_data, effects_of, has_learned
from .._search.candidate.parameters import KernelParameters
from .._search.problem import Family, Problem
from .._search.proposers import first_guesses
from .._tables.dataset.clock import channel_label, channel_labels
from .._tables.dataset.inputs import channel_index, require_training_points
from .._training.standardised import all_channels
from .pairs import Pair
from .posterior import RELATED, LagPosterior

logger = logging.getLogger("mogptk_mohsm")
T = TypeVar("T")
_AT_THE_EDGE = 0.02  # of the range of lags
_HARDLY_TIED = 0.4  # a correlation
_FEWEST_POINTS = 20  # of each channel, in a part that stands for the whole


def _warn_if_undecided(posterior: LagPosterior, name: str) -> None:
    if posterior.has_delay and not posterior.related:
        logger.warning(
            f"The curves have too few bends to show whether channel {name!r} is related to the "
            "reference at all. Its delay holds only if you know that it is."
        )


def _responses_to_channels(model: ModelView) -> Array:
    """At the solver's points. They were taken off its values, and they tie the channels."""
    X, labels = model.gpr.X.cpu().double().numpy(), channel_labels(model.dataset)
    responses = np.zeros(len(X))
    for j, effect in effects_of(model).items():
        drivers = effect.drivers(driving_data(model), model._clock, j)
        drivers = {name: own for name, own in drivers.items() if name in labels}
        responses[X[:, 0] == j] = effect.driven(drivers, X[X[:, 0] == j, 1])
    return responses


def _shared(terms: Terms[Array], i: int, j: int) -> Array:
    """(K,) the covariance that each component gives two channels, once they are aligned."""
    return np.abs(terms.amplitude[:, i] * terms.amplitude[:, j] * terms.coupling[:, i, j])


def _telling_part(terms: Terms[Array], i: int, j: int) -> tuple[Terms[Array], Array] | None:
    """Where the kernel changes, the components and the range that say most of two channels' lag:
    the longest stretch, or around the clearest event if little else ties them."""
    steady, events = np.flatnonzero(~terms.bursts), each_event(terms)
    events = [own for own in events if {i, j} <= set(taking_part(own))]
    size = np.linalg.norm(terms.amplitude[steady], axis=0)
    if events and _shared(terms, i, j)[steady].sum() < _HARDLY_TIED * size[i] * size[j]:
        event = max(events, key=lambda own: own.event[0, 1])
        ends = np.array(extent_of(event, i) + extent_of(event, j))
        around = ends.mean() + np.ptp(ends) * np.array([-1.0, 1.0])
        return joined([terms.steady().select(steady), event.steady()]), around
    if not (terms.confined.any() or terms.bursts.any()):
        return None
    ends = components.stretch_ends(terms)
    longest = ends[(np.diff(ends)[:, 0] * terms.confined).argmax()]
    return terms.select(steady[(~terms.confined | (ends == longest).all(1))[steady]]), longest


def _warn_if_changing(model: ModelView, terms: Terms[Array], i: int, j: int, step: float) -> None:
    lags = []
    for span in np.unique(terms.span[np.flatnonzero(terms.confined)], axis=0):
        own = terms.select(np.flatnonzero((terms.span == span).all(1)))
        size, shared = np.linalg.norm(own.amplitude, axis=0), _shared(own, i, j)
        if shared.sum() > _HARDLY_TIED * size[i] * size[j]:
            lags.append(np.diff(own.delay[shared.argmax(), [i, j], 0])[0])
    if lags and np.ptp(lags) > step:
        warn(
            f"the delay of channel {channel_label(model.dataset, j)!r} differs between stretches, "
            "and this estimate is of the longest. delays() and components() give each one's"
        )


class Pairs:
    """A model's channels against a reference, on the training points as the solver sees them."""

    def __init__(self, model: ModelView, within: Span | None, reference: str | int | None) -> None:
        self.model = model
        self.reference = 0 if reference is None else channel_index(model.dataset, reference)
        self.within = None if within is None else model._clock.span("within", within)
        if self.within is not None and not np.isfinite(self.within).all():
            raise ValueError(f"within must be a finite range, not {within!r}")
        require_training_points(model.dataset)
        solver, responses = model.gpr, _responses_to_channels(model)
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
        return [j for j in range(self.problem.M) if j != self.reference]

    def _pair(self, j: int) -> Pair:
        within = self.within and (self.within[0] / self.extent, self.within[1] / self.extent)
        problem, terms = self.problem, self.terms
        if part := _telling_part(terms, self.reference, j):
            terms, (first, last) = part
            x, own = problem.x[:, 0], problem.channel
            rows = (first <= x) & (x <= last)
            if (
                np.bincount(own[rows], minlength=problem.M)[[self.reference, j]].min()
                > _FEWEST_POINTS
            ):
                columns = own[rows], problem.x[rows], problem.y[rows], problem.known_variance[rows]
                problem = Problem(*columns, problem.family, problem.seed)
        return Pair(problem, terms, self.noise, self.reference, j, within)

    def _remembered(self, key: tuple[object, ...], work: Callable[[], T]) -> T:
        keep = getattr(self.model.gpr, "_while_unchanged", lambda _, make: make())
        found = keep("delays", dict)
        if key not in found:
            try:
                found[key] = work()
            except np.linalg.LinAlgError as error:
                raise TrainingError(f"the delays could not be estimated: {error}") from None
        return found[key]

    def posterior(self, j: int) -> LagPosterior | None:
        """On the common clock. None for a channel that is constant or has next to no points."""

        def work() -> LagPosterior | None:
            return pair.posterior().scaled(self.extent) if (pair := self._pair(j)).usable else None

        return self._remembered((self.reference, j, self.within), work)

    def is_related(self, j: int) -> bool:
        def work() -> bool:
            if not (pair := self._pair(j)).usable:
                return False
            if self.problem.D > 1:
                return pair.evidence_in_space() > RELATED
            posterior = self.posterior(j)
            assert posterior is not None
            _warn_if_undecided(posterior, channel_label(self.model.dataset, j))
            return posterior.has_delay

        return self._remembered((self.reference, j), work)


def over_time(model: ModelView, within: Span | None, reference: str | int | None) -> Pairs:
    if len(model._clock.common) != 1 or len(model.dataset) < 2:
        raise ValueError("estimating delays needs one input dimension and at least two channels")
    return Pairs(model, within, reference)


def checked_share(ci: float) -> float:
    if not (isinstance(ci, Real) and 0 < ci < 1):
        raise ValueError(f"ci must be a share such as 0.95, not {ci!r}")
    return float(ci)


def estimates(pairs: Pairs, ci: float, channels: Iterable[int]) -> pd.DataFrame:
    """A row for each mode of each of these channels."""
    ci, model = checked_share(ci), pairs.model
    rows: list[tuple[object, ...]] = []
    for j in channels:
        name = channel_label(model.dataset, j)
        if j == pairs.reference:
            rows.append((name, 0.0, 0.0, 0.0, 1.0, 1.0, np.inf))
        elif (posterior := pairs.posterior(j)) is None or not posterior.has_delay:
            rows.append((name, *[np.nan] * 5, getattr(posterior, "evidence", np.nan)))
        else:
            modes, ends = posterior.modes(ci), posterior.lags[[0, -1]]
            rows += [(name, *mode, posterior.evidence) for mode in modes]
            _warn_if_undecided(posterior, name)
            _warn_if_changing(model, pairs.terms, pairs.reference, j, pairs.problem.step)
            if np.abs(posterior.peak[0] - ends).min() < _AT_THE_EDGE * np.ptp(ends):
                logger.warning(
                    f"The delay of channel {name!r} is at an end of the range searched, "
                    "and may lie beyond it. Widen it with within=."
                )
    columns = ["channel", "delay", "lower", "upper", "probability", "correlation", "evidence"]
    table = pd.DataFrame(rows, columns=columns).set_index("channel")
    for column in columns[1:4]:
        table[column] = model._clock.durations(table[column].to_numpy(float))
    return table


def delays(model: ModelView) -> pd.DataFrame:
    """The kernel's own delays. They mean nothing for an unrelated channel, and yield to the
    estimate where that rules them out."""
    table, M = components.delays(model), len(model.dataset)
    learned = has_learned(model) and len(model.gpr.X[:, 0].unique()) == M
    if learned and M > 1 and not isinstance(model.gpr.kernel, IndependentKernel):
        pairs = Pairs(model, None, None)
        terms = components.learned_terms(model)
        # An event's delays are its own, as are a stretch's, and each has been tested.
        general = np.repeat(~(terms.bursts | terms.confined), terms.delay.shape[2])
        for j in range(1, M):
            if not (np.abs(terms.coupling[:, 0, j]).max() > 1e-9 and pairs.is_related(j)):
                table.iloc[general, j] = None
            elif pairs.problem.D == 1 and (lag := _overruled(pairs, terms, j)) is not None:
                table.iloc[general, j] = model._clock.durations(np.full(general.sum(), lag))
    return table


def _overruled(pairs: Pairs, terms: Terms[Array], j: int) -> float | None:
    """The estimated lag, if the kernel's lies in none of its intervals."""
    posterior, shared = pairs.posterior(j), _shared(terms, 0, j) * ~(terms.bursts | terms.confined)
    assert posterior is not None
    own, modes = -np.diff(terms.delay[shared.argmax(), [0, j], 0])[0], posterior.modes(0.95)
    if shared.any() and any(mode.lower <= own <= mode.upper for mode in modes):
        return None
    logger.info("the kernel lacks the delay of channel %d, so delays() gives its estimate", j)
    return float(modes[0].lag)
