"""What `fit` puts around a channel's own transforms: bounds, and a Box–Cox transform."""

from dataclasses import dataclass

import mogptk
import numpy as np
from scipy.special import boxcox, inv_boxcox

from .._base.types import Array
from .._effects.effect import EffectTransform


@dataclass(frozen=True)
class Bounds(mogptk.TransformBase):
    """Leaves the data as they are, and clips what comes back. `stated` ones are the user's."""

    lower: float = -np.inf
    upper: float = np.inf
    stated: bool = False

    def forward(self, y: Array, x: Array | None = None) -> Array:
        return y

    def backward(self, y: Array, x: Array | None = None) -> Array:
        return np.clip(y, self.lower, self.upper)


@dataclass(frozen=True)
class BoxCox(mogptk.TransformBase):
    """Box and Cox's (1964) transform, scaled to have the data's value and slope at `typical`.

    Below `knee` it goes on as a straight line, so that it takes any number.
    """

    power: float = 1.0
    typical: float = 1.0
    knee: float = 1.0

    def slope(self, y: Array | float) -> Array:
        return (np.maximum(y, self.knee) / self.typical) ** (self.power - 1.0)

    def forward(self, y: Array, x: Array | None = None) -> Array:
        if self.power == 1.0:
            return y
        curved = self.typical * (1.0 + boxcox(np.maximum(y, self.knee) / self.typical, self.power))
        return curved + np.minimum(y - self.knee, 0.0) * self.slope(self.knee)

    def backward(self, y: Array, x: Array | None = None) -> Array:
        if self.power == 1.0:
            return y
        bend = self.forward(np.array(self.knee))
        curved = self.typical * inv_boxcox(np.maximum(y, bend) / self.typical - 1.0, self.power)
        return curved + np.minimum(y - bend, 0.0) / self.slope(self.knee)


def transformer(
    model: mogptk.Model, j: int, effects: bool = True, bounds: bool = True
) -> mogptk.Transformer:
    """All that lies between channel j's values and what the solver sees, for any MOGPTK model."""
    steps = model.dataset[j].Y_transformer.transformers
    if (adaptation := getattr(model, "_adaptation", None)) is not None:
        steps = [adaptation.bounds.get(j) if bounds else None, *steps, adaptation.laws.get(j)]
        if effects and j in adaptation.effects:
            steps.append(EffectTransform(adaptation.effects[j], model.dataset, model._clock, j))
    return mogptk.Transformer([step for step in steps if step is not None])


def transformers(model: mogptk.Model) -> list[mogptk.Transformer]:
    return [transformer(model, j) for j in range(len(model.dataset))]
