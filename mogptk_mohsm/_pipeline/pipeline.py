"""A model's fitted stages, and the loops that pass data and predictions through them."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import mogptk
import numpy as np

from .._base.types import Array
from .observations import Observations, places_in
from .predictive import Marginals, Predictor, Query
from .stage import Part, Stage

if TYPE_CHECKING:
    from .context import Context

AnyStage = TypeVar("AnyStage", bound=Stage)


class _Inverted(NamedTuple):
    """A predictor with one more stage undone."""

    stage: Stage
    inner: Predictor
    context: "Context"

    def marginals(self, query: Query) -> list[Marginals]:
        return self.stage.inverse_transform(self.inner, query, self.context)

    def draws(self, query: Query) -> list[Array]:
        return self.stage.inverse_transform_draws(self.inner, query, self.context)


@dataclass(frozen=True, eq=False)
class Pipeline:
    # The stages run from the outermost, which sees the data as they are, to the GP.
    stages: tuple[Stage, ...] = ()
    # All training points are kept if the solver holds others, as an inverse would lose exact zeros.
    original: Observations | None = None
    # For each rejected reading, the value that the GP expects there and the standardised error.
    rejection_scores: Array | None = None

    def get(self, kind: type[AnyStage]) -> AnyStage | None:
        """Return the stage of this class, if the pipeline has one."""
        return next((stage for stage in self.stages if type(stage) is kind), None)

    def with_stage(
        self, kind: type[Stage], stage: Stage | None, order: tuple[type[Stage], ...]
    ) -> "Pipeline":
        """Return the pipeline with `stage` in the place that `order` gives to its class."""
        stages = [other for other in self.stages if type(other) is not kind]
        if stage is not None:
            stages.append(stage)
        return replace(self, stages=tuple(sorted(stages, key=lambda s: order.index(type(s)))))

    def without(self, kind: type[Stage]) -> "Pipeline":
        return replace(self, stages=tuple(s for s in self.stages if type(s) is not kind))

    def held_out(self) -> "Pipeline":
        """Return the pipeline for predicting its own readings. See `Stage.held_out`."""
        return replace(self, stages=tuple(stage.held_out() for stage in self.stages))

    @property
    def reshapes(self) -> bool:
        """Return whether the GP sees other values than the user's transforms give."""
        return any(stage.signature() for stage in self.stages)

    @property
    def limits(self) -> dict[int, tuple[float, float]]:
        return {j: ends for stage in self.stages for j, ends in stage.limits.items()}

    @property
    def rejected(self) -> Array:
        """Return the sorted places of the readings that some stage rejects and none vouches for."""
        places = places_in(stage.rejected for stage in self.stages)
        return places[~np.isin(places, places_in(stage.vouched_for for stage in self.stages))]

    def reasons(self, context: "Context") -> list[str]:
        """Return why each of the `rejected` readings is, in the outermost stage's words."""
        by_place: dict[int, str] = {}
        for stage in reversed(self.stages):
            by_place.update(zip(stage.rejected.tolist(), stage.reasons(context), strict=True))
        return [by_place[place] for place in self.rejected.tolist()]

    @property
    def roles(self) -> dict[int, str]:
        return {j: role for stage in self.stages for j, role in stage.roles.items()}

    def driver_names(self, j: int) -> list[str]:
        return [name for stage in self.stages for name in stage.driver_names(j)]

    def parts(self, j: int, times: Array, context: "Context") -> list[Part]:
        return [part for stage in self.stages for part in stage.parts(j, times, context)]

    def transform(self, data: Observations, context: "Context") -> Observations:
        """Return the points as the GP sees them."""
        for stage in self.stages:
            data = stage.transform(data, context)
        return data

    def predictor(self, process: Predictor, context: "Context", transformed: bool) -> Predictor:
        """Return a predictor in the data's units or, if `transformed`, in the GP's."""
        predictor = process
        for stage in reversed(self.stages):
            if stage.corrects_gaussian or not transformed:
                predictor = _Inverted(stage, predictor, context)
        return predictor

    def inverse_channel(self, j: int, marginals: Marginals, context: "Context") -> Marginals:
        """Return the GP's marginals of channel j in the data's units, by its transforms alone."""
        for stage in reversed(self.stages):
            if transforms := stage.channel_transforms(j, context):
                marginals = stage.inverse_channel(j, marginals, transforms)
        return marginals

    def transformer(self, j: int, context: "Context", parts: bool = True) -> mogptk.Transformer:
        """Return the whole map from channel j's values to those that the GP sees.

        Without `parts`, the map leaves in what the stages subtract from the GP's Gaussian.
        """
        stages = [stage for stage in self.stages if parts or not stage.corrects_gaussian]
        return mogptk.Transformer(
            [step for stage in stages for step in stage.channel_transforms(j, context)]
        )

    def unwrap(self, j: int, values: Array, times: Array, near: Array | None = None) -> Array:
        """Return channel j's values without any wraps or resets. See `Stage.unwrap`."""
        for stage in self.stages:
            values = stage.unwrap(j, values, times, near)
        return values

    def prediction_signatures(self) -> dict[str, Array]:
        """Return the `Stage.prediction_signature` of each stage that has one, by its key."""
        by_key = {stage.key: stage.prediction_signature() for stage in self.stages}
        return {key: np.array(each, float) for key, each in by_key.items() if each is not None}

    def signature(self) -> Array:
        """Return rows that identify the transforms, and a last one that counts rejected readings.

        A `state_dict` holds them, so that it is not loaded under other transforms.
        """
        rows = [row for stage in self.stages for row in stage.signature()]
        if len(self.rejected):
            rows.append([0, 1, 1, 1, len(self.rejected)])
        return np.array(rows, float).reshape(-1, 5)
