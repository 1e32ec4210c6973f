"""Delays between a model's channels, with their uncertainty, in the data's units."""

import logging
from collections.abc import Callable, Iterable
from numbers import Real
from typing import TypeVar

import mogptk
import numpy as np
import pandas as pd
import torch

from .._base.errors import TrainingError
from .._base.types import Array, Span
from .._kernels.component import TermsKernel
from .._kernels.mixtures import IndependentKernel
from .._prediction import components
from .._prediction.view import ModelView, effects_of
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
        drivers = effect.drivers(model.dataset, model._clock, j)
        drivers = {name: own for name, own in drivers.items() if name in labels}
        responses[X[:, 0] == j] = effect.driven(drivers, X[X[:, 0] == j, 1])
    return responses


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
        learned = len(getattr(model, "losses", ())) and not responses.any()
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
        return Pair(self.problem, self.terms, self.noise, self.reference, j, within)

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
            if pair.is_plainly_related():
                return True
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
    """The kernel's own delays. They mean nothing for an unrelated channel, or one fitted apart."""
    table, M = components.delays(model), len(model.dataset)
    learned = len(getattr(model, "losses", ())) and len(model.gpr.X[:, 0].unique()) == M
    if learned and M > 1 and not isinstance(model.gpr.kernel, IndependentKernel):
        pairs = Pairs(model, None, None)
        apart = np.abs(pairs.terms.coupling[:, 0]).sum(0) == 0.0
        unrelated = [j > 0 and (apart[j] or not pairs.is_related(j)) for j in range(M)]
        table = table.mask(np.tile(unrelated, (len(table), 1)))
    return table
