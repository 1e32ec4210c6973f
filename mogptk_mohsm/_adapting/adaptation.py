"""What a model makes of its observations, from the user's switches to what was decided."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._inference.exact import Exact
from .._prediction.shaping import Bounds, BoxCox
from . import spikes
from .box_cox import choose_transforms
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

    def through(self, laws: Mapping[int, BoxCox]) -> "Observations":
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
    laws: Mapping[int, BoxCox] = field(default_factory=dict)  # pickles hold this name
    robust: bool = False
    outliers: Outliers | None = None
    smoothing: Smoothing | None = None
    # Kept where the solver holds other points: undoing a transform would lose exact zeros.
    original: Observations | None = None

    def summary(self) -> Array:
        """Rows of a channel and its transform's three numbers, and one that counts outliers."""
        rows = [[j, law.power, law.typical, law.knee, 0] for j, law in sorted(self.laws.items())]
        rows += [[0, 1, 1, 1, len(self.outliers.places)]] if self.outliers else []
        return np.array(rows, float).reshape(-1, 5)

    def observations(self, solver: Exact) -> Observations:
        """All the solver's training points, as they were before this adaptation."""
        tensors = solver.X, solver.y[:, 0], solver.known_variance
        return self.original or Observations(*(t.cpu().double().numpy() for t in tensors))

    def show(self, solver: Exact, data: Observations) -> Array:
        """Give the solver the transformed data without the suspects, which it returns."""
        shaped = data.through(self.laws)
        suspect = shaped.suspects() if self.robust else np.zeros(len(data.y), bool)
        remove_volatility(solver)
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
        """The same decisions on other observations, with their own outliers and volatility."""
        suspect = self.show(solver, data)
        if self.smoothing is not None:
            add_volatility(solver, self.smoothing)
        return self.judged(solver, data, suspect)


def box_cox_transforms(data: Observations, free: list[bool], robust: bool) -> dict[int, BoxCox]:
    """One negative spike would rule every Box–Cox transform out, so the suspects have no say."""
    clean = data.take(~data.suspects()) if robust else data
    return choose_transforms(clean.channel, clean.X[:, 1:], clean.y, free)
