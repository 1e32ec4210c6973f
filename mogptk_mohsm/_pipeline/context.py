"""What a stage may read of the model that it belongs to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import Any, Protocol, runtime_checkable

import mogptk
import numpy as np
from mogptk import gpr
from torch import Tensor

from .._base.types import Array
from .._inference.exact import Exact
from .._search.kernel_search import KernelSearch
from .._tables.dataset.clock import Clock, channel_labels
from .observations import Observations, without_points
from .pipeline import Pipeline
from .stage import Stage
from .statements import StatedBounds, StatedKinds, stated_bounds, stated_kinds


@runtime_checkable
class ModelView(Protocol):
    """The part of a model that predictions, tables and plots read."""

    dataset: mogptk.DataSet  # the caller's data set, in its units
    gpr: gpr.Model  # the solver, which sees the transformed training points on the common clock
    _clock: Clock
    _last_fit: dict[str, Any] | None  # its options, and how its search ended
    _given_P: int | None  # None leaves the choice to `fit`
    _given_Q: int | list[int] | None
    _trial_count: int  # how many recordings like the model's own the kernel was fitted to
    _stands_for_all_trials: bool
    losses: Array

    @property
    def _pipeline(self) -> Pipeline: ...


def kernel_rows(clock: Clock, inputs: list[Array]) -> Array:
    """Return each channel's points as rows of the channel's number and x on the common clock."""
    return np.concatenate([np.insert(clock.to_common(j, x), 0, j, 1) for j, x in enumerate(inputs)])


@dataclass(eq=False)
class Context:
    dataset: mogptk.DataSet
    solver: gpr.Model
    clock: Clock
    pipeline: Pipeline

    @staticmethod
    def of(model: ModelView) -> "Context":
        return Context(model.dataset, model.gpr, model._clock, model._pipeline)

    @property
    def channel_count(self) -> int:
        return len(self.dataset)

    @cached_property
    def labels(self) -> list[str]:
        return channel_labels(self.dataset)

    @property
    def exact_solver(self) -> Exact:
        """Return the solver, for a stage that runs under exact or Vecchia inference alone."""
        assert isinstance(self.solver, Exact)
        return self.solver

    @cached_property
    def observations(self) -> Observations:
        """Return all training points, as they were before any stage."""
        return self.pipeline.original or Observations.held_by(self.solver)

    def accepted(self) -> Observations:
        """Return the training points that no stage rejects, untransformed."""
        return self.observations.without(self.pipeline.rejected)

    def accepted_dataset(self) -> mogptk.DataSet:
        """Return the data set with the rejected readings hidden."""
        return without_points(self.dataset, self.pipeline.rejected)

    def transformed(self, data: Observations) -> Observations:
        """Return these training points as the GP sees them."""
        return self.pipeline.transform(data, self)

    def seen_outside(self, *kinds: type[Stage]) -> Observations:
        """Return the accepted points as they reach the first stage of these classes."""
        outer = takewhile(lambda stage: type(stage) not in kinds, self.pipeline.stages)
        return Pipeline(tuple(outer)).transform(self.accepted(), self)

    def has_user_transform(self, j: int) -> bool:
        return bool(self.dataset[j].Y_transformer.transformers)

    def transformer(self, j: int) -> mogptk.Transformer:
        """Return the whole map from channel j's values to those that the GP sees."""
        return self.pipeline.transformer(j, self)

    def transformers(self) -> list[mogptk.Transformer]:
        return [self.transformer(j) for j in range(self.channel_count)]

    def data_scales(self) -> Array:
        """Return for each channel what one unit of the GP's values typically is in the data's."""
        scales = np.ones(self.channel_count)
        for j, (channel, transformer) in enumerate(
            zip(self.dataset, self.transformers(), strict=True)
        ):
            if transformer.transformers:
                y = transformer.forward(channel.Y, channel.X)
                step = 1e-3 * (y.std() or 1.0)
                above, below = (transformer.backward(y + s, channel.X) for s in (step, -step))
                scales[j] = np.nanmedian(np.abs(above - below)) / (2 * step)
        return scales

    def unwrapped(self, j: int, values: Array, inputs: Array, near: Array | None = None) -> Array:
        """Return channel j's values without any wraps or resets. See `Stage.unwrap`."""
        if j not in self.pipeline.roles:
            return values
        return self.pipeline.unwrap(j, values, self.times(j, inputs), near)

    def rejected_by_channel(self) -> list[Array]:
        """Return for each channel the indices of the rejected ones among its training points."""
        channel, places = self.observations.channel, self.pipeline.rejected
        first_places = np.searchsorted(channel, np.arange(self.channel_count))
        return [places[channel[places] == j] - first for j, first in enumerate(first_places)]

    def times(self, j: int, inputs: Array) -> Array:
        """Return channel j's inputs of one dimension as times on the common clock."""
        return self.clock.to_common(j, np.reshape(inputs, (-1, 1)))[:, 0]

    def solver_rows(self, inputs: list[Array]) -> Tensor:
        """Return each channel's inputs as the solver's rows."""
        if not any(len(x) for x in inputs):
            raise ValueError("X holds no points")
        return self.solver._check_input(kernel_rows(self.clock, inputs))


@dataclass(frozen=True, kw_only=True)
class Switches:
    """The arguments of `fit` that turn stages on and off, or state what they would infer."""

    transform: bool
    bounds: StatedBounds | bool
    robust: bool
    volatility: bool
    effects: bool
    kinds: StatedKinds | bool
    calibrate: bool


@dataclass(eq=False)
class FitContext(Context):
    """The context during `fit`. Its pipeline holds the stages that have been fitted so far."""

    order: tuple[type[Stage], ...]
    switches: Switches
    search: KernelSearch
    previous: Pipeline  # what the model had before this fit
    # This is false if the user's values, priors or mean are about the data as the model had them.
    may_reshape: bool
    # A stage that changes its transform in `refine` calls this to fit all inside it again.
    refit_inside: Callable[["FitContext", type[Stage]], None]
    # Stages keep here what several of them need, so that it is worked out once.
    shared: dict[str, Any] = field(default_factory=dict)
    has_observed: bool = False  # whether the solver has been given this pipeline's points

    @cached_property
    def stated_bounds(self) -> dict[int, tuple[float, float]]:
        return stated_bounds(self.dataset, self.switches.bounds)

    @cached_property
    def stated_kinds(self) -> dict[int, str]:
        return stated_kinds(self.dataset, self.switches.kinds)

    @cached_property
    def channels_of_unstated_kind(self) -> list[int]:
        """Return the channels whose kind may be inferred."""
        if self.switches.kinds is False:
            return []
        unstated = set(range(self.channel_count)) - self.stated_kinds.keys()
        return [j for j in sorted(unstated) if not self.has_user_transform(j)]

    def put(self, kind: type[Stage], stage: Stage | None) -> None:
        """Replace the pipeline's stage of this class."""
        self.pipeline = self.pipeline.with_stage(kind, stage, self.order)
