"""What `fit` puts around a channel's own transforms, and the way back through them."""

from dataclasses import dataclass, replace

import mogptk
import numpy as np
from scipy.special import boxcox, inv_boxcox

from .._base.types import Array
from .._effects.effect import EffectTransform
from .paths import Angle, Path, PathTransform
from .view import driving_data

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WIDEST_LOG = 2.0  # the standard deviation at which the mean lies one of them above the median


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

    def expected(self, median: Array, sd: Array) -> Array:
        """The mean, from the median and the transformed value's standard deviation."""
        size, spread = np.maximum(median, 0.0) / self.typical, sd / self.typical
        if self.power == 0.0:
            # A wider spread is ignorance, and would rest the mean on a tail that no data show.
            return median + self.typical * size * np.expm1(np.minimum(spread, _WIDEST_LOG) ** 2 / 2)
        # A square's mean needs no normal distribution, so it also holds among many zeros. But a
        # root that is never negative cannot vary much around a mean that is nearly zero.
        return median + self.typical * np.minimum(spread**2 / 4, 2.0 * np.sqrt(size))


def transformer(
    model: mogptk.Model, j: int, effects: bool = True, bounds: bool = True
) -> mogptk.Transformer:
    """All that lies between channel j's values and what the solver sees, for any MOGPTK model.
    Without `bounds`, a meter's readings do not fence it in either."""
    steps = model.dataset[j].Y_transformer.transformers
    if (adaptation := getattr(model, "_adaptation", None)) is not None:
        path = adaptation.paths.get(j)
        path = path and PathTransform(path, model._clock, j, fenced=bounds)
        steps = [adaptation.bounds.get(j) if bounds else None, path, *steps, adaptation.laws.get(j)]
        if effects and j in adaptation.effects:
            steps.append(
                EffectTransform(adaptation.effects[j], driving_data(model), model._clock, j)
            )
    return mogptk.Transformer([step for step in steps if step is not None])


def transformers(model: mogptk.Model) -> list[mogptk.Transformer]:
    return [transformer(model, j) for j in range(len(model.dataset))]


def path_of(model: mogptk.Model, j: int) -> Path | None:
    return getattr(getattr(model, "_adaptation", None), "paths", {}).get(j)


def unwrapped_values(model: mogptk.Model, j: int, y: Array, x: Array) -> Array:
    """Readings or predictions of an angle or a meter without its jumps, so that they compare."""
    return (
        y
        if (path := path_of(model, j)) is None
        else PathTransform(path, model._clock, j).unwrap(y, x)
    )


def _on_a_path(steps: list[mogptk.TransformBase], x: Array, summary: Array) -> Array:
    """The band stays in one piece around its middle, also where the readings jump."""
    (along,) = (step for step in steps if isinstance(step, PathTransform))
    inner = mogptk.Transformer(
        [replace(along, wrapped=False), *steps[1 + isinstance(steps[0], Bounds) :]]
    )
    mean, sd, *band = summary
    middle = inner.backward(mean, x)
    shift = inner.forward(middle, x) - mean
    above, below, *band = (inner.backward(v + shift, x) for v in (mean + sd, mean - sd, *band))
    reach = along.path.turn / 2 if isinstance(along.path, Angle) else np.inf
    reading = along.path.wrap(middle)
    lower, upper = reading + np.clip(np.array(band) - middle, -reach, reach)
    if not isinstance(along.path, Angle) and along.path.path[0] >= 0:
        lower = np.maximum(lower, 0.0)
    if isinstance(steps[0], Bounds):
        reading, lower, upper = map(steps[0].backward, (reading, lower, upper))
    return np.stack([reading, (above - below) / 2, lower, upper, reading])


def untransformed(transformer: mogptk.Transformer, x: Array, summary: Array) -> Array:
    """From rows of mean, sd, lower and upper to the same in the data's units, and the median."""
    if not len(x) or not (steps := transformer.transformers):
        return np.vstack([summary, summary[0]])
    if any(isinstance(step, PathTransform) for step in steps):
        return _on_a_path(steps, x, summary)
    (mean, sd, *band), bounds = summary, steps[0] if isinstance(steps[0], Bounds) else Bounds()
    free = mogptk.Transformer([step for step in steps if step is not bounds])
    median = expected = free.backward(mean, x)
    if laws := [step for step in steps if isinstance(step, BoxCox) and step.power != 1.0]:
        expected = laws[0].expected(median, sd)
    elif not all(isinstance(step, Bounds | EffectTransform) for step in steps):
        values = np.array([free.backward(mean + node * sd, x) for node in _NODES])
        expected = _WEIGHTS @ values / _WEIGHTS.sum()
        expected = np.where(np.isfinite(expected), expected, median)
    inside, outside = bounds.backward(median), np.zeros(len(x))
    if (clipped := inside != median).any():
        outside[clipped] = (mean - free.forward(inside, x))[clipped]

    def within(low: Array, high: Array) -> list[Array]:
        """A band far outside the bounds would be clipped to nothing, so a quarter stays inside."""
        shift = np.sign(outside) * np.maximum(np.abs(outside) - (high - low) / 4, 0.0)
        return [transformer.backward(end - shift, x) for end in (low, high)]

    (below, above), band = within(mean - sd, mean + sd), within(*band)
    spread = np.abs(above - below) / 2
    return np.stack(
        [bounds.backward(expected), spread, np.minimum(*band), np.maximum(*band), inside]
    )
