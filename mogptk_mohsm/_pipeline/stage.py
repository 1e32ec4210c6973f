"""The interface that every stage has.

Stages lie around the GP like the layers of an onion. Training points pass inwards through
`transform`, and predictions pass outwards through `inverse_transform`.

    fit()        `fit` of each stage inwards, the kernel search, and `refine` of each outwards
    condition()  `update` of each stage inwards, and `review` of each outwards

A stage is immutable. It overrides only the methods that it needs, and a method that decides returns
the stage to keep, or None to leave the pipeline without it.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias

import mogptk
import numpy as np

from .._base.types import Array
from .observations import Observations
from .predictive import Correction, Marginals, Predictor, Query

if TYPE_CHECKING:
    from .context import Context, FitContext

# A state consists of dicts with text as keys, lists, numbers, text and arrays.
State: TypeAlias = dict[str, Any]


class Part(NamedTuple):
    """Something that a stage took off a channel, at some times and as the GP sees values."""

    kind: str  # "level", "season" or "response"
    label: Any  # a season's period, or the name of a response's driver
    values: Array


@dataclass(frozen=True, eq=False)
class Stage:
    key: ClassVar[str]  # its name in saved files
    topic: ClassVar[str]  # the line of the summary on which it describes itself
    # Whether it needs a solver whose training points can be exchanged: exact or Vecchia.
    exchanges_points: ClassVar[bool] = True
    # Whether its inverse changes the GP's Gaussian, and so also applies to transformed predictions.
    corrects_gaussian: ClassVar[bool] = False

    # Deciding

    @classmethod
    def fit(cls, data: Observations, context: "FitContext") -> Self | None:
        """Return the stage for the accepted points, as the stages outside it have left them."""
        return cls()

    def refine(self, context: "FitContext") -> Self | None:
        """Return the stage once the kernel and the stages inside it have been fitted."""
        return self.review(context)

    def update(self, data: Observations, context: "Context") -> Self | None:
        """Return the stage for other observations, keeping what it has learned."""
        return self

    def review(self, context: "Context") -> Self | None:
        """Return the stage once the solver holds those other observations."""
        return self

    def if_interrupted(self) -> Self | None:
        """Return what remains of the stage if the fit ends before it has been refined."""
        return self

    # From the data to the GP

    @property
    def rejected(self) -> Array:
        """Return the `Observations.places` of the readings that it rejects for all stages."""
        return np.zeros(0, int)

    @property
    def vouched_for(self) -> Array:
        """Return the places of the readings that it knows to be real, whatever the others say."""
        return np.zeros(0, int)

    def reasons(self, context: "Context") -> list[str]:
        """Return for each of those readings why it is rejected, in a few plain words."""
        return ["wild reading"] * len(self.rejected)

    @property
    def roles(self) -> dict[int, str]:
        """Return the channels that it treats as "angle", "meter", "sum" (a member) or "warped"."""
        return {}

    @property
    def limits(self) -> dict[int, tuple[float, float]]:
        """Return the lowest and highest value that it lets a channel's predictions take."""
        return {}

    def transform(self, data: Observations, context: "Context") -> Observations:
        """Return the points with the values that the stages inside it are to see."""
        return data

    def channel_transforms(self, j: int, context: "Context") -> list[mogptk.TransformBase]:
        """Return its map of channel j's values as MOGPTK transforms, the outermost first."""
        return []

    def signature(self) -> list[list[float]]:
        """Return a row of five numbers, the first a channel, for each channel that it transforms.

        The rows are a checksum of the transform. They tell two fits apart, and define nothing.
        """
        return []

    # From the GP to the data

    def prediction_signature(self) -> list[float] | None:
        """Return the numbers that it has learned, if it changes predictions but no training point.

        A `state_dict` warns if they differ from the model's. The list is empty if `review` can make
        the stage from the data alone, and then a model that loads the state predicts with it.
        """
        return None

    def corrections(self, query: Query, context: "Context") -> dict[int, Correction]:
        """Return what it adds to the GP's Gaussian, by channel."""
        return {}

    def inverse_transform(
        self, inner: Predictor, query: Query, context: "Context"
    ) -> list[Marginals]:
        """Return the marginals of the `inner` predictor, with this stage undone."""
        marginals = inner.marginals(query)
        for j, correction in self.corrections(query, context).items():
            marginals[j] = marginals[j].corrected(correction, query.band)
        for j in range(len(marginals)):
            is_undone = len(query.inputs[j]) and not query.transformed
            if transforms := self.channel_transforms(j, context) if is_undone else []:
                marginals[j] = self.inverse_channel(j, marginals[j], transforms)
        return marginals

    def inverse_channel(
        self, j: int, marginals: Marginals, transforms: list[mogptk.TransformBase]
    ) -> Marginals:
        """Return channel j's marginals with its `channel_transforms` undone."""
        return marginals.through(*transforms)

    def inverse_transform_draws(
        self, inner: Predictor, query: Query, context: "Context"
    ) -> list[Array]:
        """Return the draws of the `inner` predictor, with this stage undone."""
        draws = inner.draws(query)
        if not query.prior:
            for j, correction in self.corrections(query, context).items():
                draws[j] = correction.applied_to(draws[j])
        for j, inputs in enumerate(query.inputs):
            transforms = [] if query.transformed else self.channel_transforms(j, context)
            if transforms and len(inputs):
                backward = mogptk.Transformer(transforms).backward
                draws[j] = np.column_stack([backward(draw, inputs) for draw in draws[j].T])
        return draws

    def held_out(self) -> Self:
        """Return the stage for predicting its own readings, as if it had not seen them."""
        return self

    def unwrap(self, j: int, values: Array, times: Array, near: Array | None) -> Array:
        """Return channel j's values without any wraps or resets, so that they can be compared.

        Where there is a choice, they come as close as they can to the unwrapped values `near`.
        """
        return values

    # Saving and describing

    def to_state(self) -> State:
        """Return the stage as plain data."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the stage that `to_state` described."""
        return cls(**state)

    def describe(self, context: "Context") -> list[str]:
        """Return short phrases that say what it decided, for the summary."""
        return []

    def driver_names(self, j: int) -> list[str]:
        """Return the names of the series that it needs to know where channel j is predicted."""
        return []

    def parts(self, j: int, times: Array, context: "Context") -> list[Part]:
        """Return what it takes off channel j at these times, for `decompose`."""
        return []

    def component_rows(self, context: "Context") -> list[dict[str, Any]]:
        """Return its rows of `components()`, with channels by number and the GP's units."""
        return []
