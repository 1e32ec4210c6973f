"""What a model makes of its observations, from the user's switches to what was decided."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._inference.exact import Exact
from .._prediction.shaping import Bounds, PowerLaw
from .._types import Array
from . import spikes
from .power_laws import choose_power_laws
from .swell import Smoothing, add_swell, remove_swell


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

    def through(self, laws: Mapping[int, PowerLaw]) -> "Observations":
        y, known = self.y.copy(), self.known_variance.copy()
        for j, law in laws.items():
            own = self.channel == j
            y[own], known[own] = law.forward(y[own]), known[own] * law.slope(y[own]) ** 2
        return Observations(self.X, y, known)

    def suspects(self) -> Array:
        return spikes.suspects(self.channel, self.X[:, 1:], self.y, self.known_variance)


class Outliers(NamedTuple):
    places: Array  # among all the training points
    expected: Array  # as the solver sees values
    score: Array


@dataclass(frozen=True)
class Adaptation:
    bounds: Mapping[int, Bounds] = field(default_factory=dict)  # by channel number
    laws: Mapping[int, PowerLaw] = field(default_factory=dict)
    robust: bool = False
    outliers: Outliers | None = None
    smoothing: Smoothing | None = None
    # Kept where the solver holds other points: undoing a power law would not give exact zeros back.
    original: Observations | None = None

    def summary(self) -> Array:
        """Rows of a channel and its power law's three numbers, and one that counts outliers."""
        rows = [[j, law.power, law.typical, law.knee, 0] for j, law in sorted(self.laws.items())]
        rows += [[0, 1, 1, 1, len(self.outliers.places)]] if self.outliers else []
        return np.array(rows, float).reshape(-1, 5)

    def observations(self, solver: Exact) -> Observations:
        """All the solver's training points, as they were before this adaptation."""
        tensors = solver.X, solver.y[:, 0], solver.known_variance
        return self.original or Observations(*(t.cpu().double().numpy() for t in tensors))

    def show(self, solver: Exact, data: Observations) -> Array:
        """Give the solver the data under the power laws, without the suspects, which it returns."""
        shaped = data.through(self.laws)
        suspect = shaped.suspects() if self.robust else np.zeros(len(data.y), bool)
        remove_swell(solver)
        solver.observe(*shaped.take(~suspect))
        return suspect

    def judged(self, solver: Exact, data: Observations, suspect: Array) -> "Adaptation":
        """Give the fitted solver back the suspects that it can explain, and keep the others."""
        outliers = None
        if suspect.any():
            shaped = data.through(self.laws)
            wild, expected, score = spikes.judge(solver, *shaped.take(suspect))
            places = np.flatnonzero(suspect)[wild]
            solver.observe(*shaped.take(np.delete(np.arange(len(data.y)), places)))
            outliers = Outliers(places, expected[wild], score[wild]) if len(places) else None
        return replace(self, outliers=outliers, original=data if outliers or self.laws else None)

    def applied(self, solver: Exact, data: Observations) -> "Adaptation":
        """The same decisions on other observations, whose own outliers and swell are found."""
        suspect = self.show(solver, data)
        if self.smoothing is not None:
            add_swell(solver, self.smoothing)
        return self.judged(solver, data, suspect)


def power_laws(data: Observations, free: list[bool], robust: bool) -> dict[int, PowerLaw]:
    """One negative spike would rule every power law out, so the suspects have no say."""
    clean = data.take(~data.suspects()) if robust else data
    return choose_power_laws(clean.channel, clean.X[:, 1:], clean.y, free)
