"""What a model makes of its observations, from the user's switches to what was decided."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import mogptk
import numpy as np

from .._base.types import Array
from .._effects.effect import Effect
from .._inference.exact import Exact
from .._prediction.paths import Path
from .._prediction.shaping import Bounds, BoxCox
from .._prediction.sums import Sums
from .._prediction.view import ModelView, without_points
from . import spikes
from .stuck import stuck_readings
from .volatility import Smoothing, add_volatility, remove_volatility


class Observations(NamedTuple):
    """Training points after the user's own transforms, as rows of a channel and then x."""

    X: Array
    y: Array
    known_variance: Array

    @property
    def channel(self) -> Array:
        return self.X[:, 0].astype(int)

    def take(self, rows: Array) -> "Observations":
        return Observations(*(column[rows] for column in self))

    def along(self, paths: Mapping[int, Path]) -> "Observations":
        y = self.y.copy()
        for j, path in paths.items():
            at = self.X[own := self.channel == j, 1]
            y[own] = path.unwrap(y[own], at) - path.level(at)
        return self._replace(y=y)

    def through(self, laws: Mapping[int, BoxCox]) -> "Observations":
        y, known = self.y.copy(), self.known_variance.copy()
        for j, law in laws.items():
            own = self.channel == j
            y[own], known[own] = law.forward(y[own]), known[own] * law.slope(y[own]) ** 2
        return Observations(self.X, y, known)

    def series(self, j: int) -> tuple[Array, Array]:
        """A channel's rising times, and its values."""
        rows = np.flatnonzero(self.channel == j)
        rows = rows[np.argsort(self.X[rows, 1], kind="stable")]
        return self.X[rows, 1], self.y[rows]

    def suspects(self) -> Array:
        return spikes.suspects(self.channel, self.X[:, 1:], self.y, self.known_variance)


class Outliers(NamedTuple):
    places: Array  # among all the training points
    expected: Array  # as the solver sees values
    score: Array
    stuck: Array | None = None  # whether each repeats a stuck sensor's value


@dataclass(frozen=True)
class Adaptation:
    bounds: Mapping[int, Bounds] = field(default_factory=dict)  # by channel number
    laws: Mapping[int, BoxCox] = field(default_factory=dict)  # pickles hold this name
    robust: bool = False
    outliers: Outliers | None = None
    smoothing: Smoothing | None = None
    # Kept where the solver holds other points: undoing a transform would lose exact zeros.
    original: Observations | None = None
    effects: Mapping[int, Effect] = field(default_factory=dict)
    stepping: bool = False  # whether steps are looked for, also in new observations
    paths: Mapping[int, Path] = field(default_factory=dict)  # of angles and meters
    sums: Sums | None = None
    watched: tuple[int, ...] = ()  # the channels in which a stuck sensor is looked for

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"effects": {}, "paths": {}} | state)  # format 2 has neither

    @property
    def reshapes(self) -> bool:
        """Whether the solver sees other values than the user's own transforms give."""
        return bool(self.laws or self.effects or self.paths)

    def stuck(self, data: Observations) -> Array:
        return stuck_readings(data.channel, data.X[:, 1], data.y, self.watched)

    def driving_data(self, model: ModelView, data: Observations) -> mogptk.DataSet:
        return without_points(model.dataset, np.flatnonzero(self.stuck(data)))

    def to_learn_from(self, data: Observations) -> tuple[Observations, Observations]:
        """The points along their paths without stuck readings, and those without suspects too."""
        data = data.along(self.paths).take(~self.stuck(data))
        return data, data.take(~data.suspects()) if self.robust else data

    def retraced(self, data: Observations) -> "Adaptation":
        """With paths through these observations."""
        series = {j: data.series(j) for j in self.paths}
        paths = {j: self.paths[j].through(*own) for j, own in series.items() if len(own[0])}
        return replace(self, paths={**self.paths, **paths})

    def summary(self) -> Array:
        """Rows of a channel and three numbers of its transform or its effect, and one that counts
        outliers."""
        rows = [[j, law.power, law.typical, law.knee, 0] for j, law in sorted(self.laws.items())]
        for j, effect in sorted(self.effects.items()):
            rows.append([j, -1, np.abs(effect.weights).sum(), np.abs(effect.steps[:, 2]).sum(), 0])
        rows += [[j, -2, own.path[0], own.path[-1], 0] for j, own in sorted(self.paths.items())]
        rows += [[0, 1, 1, 1, len(self.outliers.places)]] if self.outliers else []
        return np.array(rows, float).reshape(-1, 5)

    def observations(self, solver: Exact) -> Observations:
        """All the solver's training points, as they were before this adaptation."""
        tensors = solver.X, solver.y[:, 0], solver.known_variance
        return self.original or Observations(*(t.cpu().double().numpy() for t in tensors))

    def shaped(self, model: ModelView, data: Observations) -> Observations:
        """As the solver is to see them."""
        shaped = data.along(self.paths).through(self.laws)
        dataset = self.driving_data(model, data) if self.effects else model.dataset
        for j, effect in self.effects.items():
            at = data.X[own := data.channel == j, 1]
            shaped.y[own] -= effect.total(effect.drivers(dataset, model._clock, j), at)
        return shaped

    def show(self, model: ModelView, data: Observations) -> Array:
        """Give the solver the transformed data without the suspects, which it returns."""
        solver, shaped = model.gpr, self.shaped(model, data)
        suspect = self.stuck(data)
        if self.robust:
            suspect[~suspect] = shaped.take(~suspect).suspects()
        remove_volatility(solver)
        solver.observe(*shaped.take(~suspect))
        return suspect

    def judged(self, model: ModelView, data: Observations, suspect: Array) -> "Adaptation":
        """Give the fitted solver back the suspects that it can explain, and keep the others."""
        solver, outliers = model.gpr, None
        if suspect.any():
            shaped = self.shaped(model, data)
            with solver._factoring():
                wild, expected, score = spikes.judge(solver, *shaped.take(suspect))
            stuck = self.stuck(data)[suspect]
            places = np.flatnonzero(suspect)[wild := wild | stuck]
            solver.observe(*shaped.take(np.delete(np.arange(len(data.y)), places)))
            if len(places):
                outliers = Outliers(places, expected[wild], score[wild], stuck[wild])
        changed = outliers or self.reshapes
        return replace(self, outliers=outliers, original=data if changed else None)

    def applied(self, model: ModelView, data: Observations) -> "Adaptation":
        """The same decisions on other observations, with their own outliers and volatility."""
        suspect = self.show(model, data)
        if self.smoothing is not None:
            add_volatility(model.gpr, self.smoothing)
        return self.judged(model, data, suspect)
