"""This module computes the covariance matrix between two sets of points, and its gradient."""

import numpy as np

from .._base.terms import N_DIFFERENTIABLE, Terms, regime_weights
from .._base.types import Array
from .._parallel import threads
from . import loops
from .features import (
    Points,
    pair_table,
    pair_table_backward,
    point_features,
    point_features_backward,
    season_coordinates,
    zero_pairs,
)

# Below this many entries times components, waking a thread while BLAS's are still spinning costs
# more than it saves.
MIN_WORK_FOR_THREADS = 3_000_000


def zero_gradient(terms: Terms[Array]) -> Terms[Array]:
    """Return terms whose differentiable fields are zero, for accumulating a gradient."""
    trained = (*Terms._fields[:N_DIFFERENTIABLE], "season")
    return terms._replace(**{name: np.zeros_like(getattr(terms, name)) for name in trained})


class Covariance:
    """This is K(rows, columns), or without columns the upper triangle of K(rows, rows)."""

    def __init__(self, terms: Terms[Array], rows: Points, columns: Points | None = None) -> None:
        if terms.confined.any():
            # A zero amplitude lets the loops skip a component whose regime holds none of the rows.
            inside = regime_weights(terms.span, rows.x[0]).any(1, keepdims=True)
            terms = terms._replace(amplitude=terms.amplitude * inside)
        self.terms = terms
        self.pairs = pair_table(terms)
        self.upper = columns is None
        self.rows = rows
        self.columns = rows if columns is None else columns
        # Angles counted from nearby keep their precision on inputs such as Unix seconds.
        self.origin = rows.x[:, rows.size // 2].copy()
        self.left = self.right = self._features(rows)
        if columns is not None:
            self.right = self._features(columns)
        work = rows.size * self.columns.size * len(terms.envelope)
        self.parts = threads.available() if work > MIN_WORK_FOR_THREADS else 1
        circles = [
            season_coordinates(terms, points, self.origin) for points in (rows, self.columns)
        ]
        sides = rows, self.columns, self.left, self.right
        self.inputs = (terms, self.pairs, *sides, self.upper, *circles)

    def _features(self, points: Points) -> Array:
        """Return the points' features, scaled by the volatility and by the regimes' weights."""
        features = point_features(self.terms, self.pairs, points, self.origin)
        if self.terms.knots.size or self.terms.confined.any():
            start, stop, channel = points.runs.T
            gain = self.terms.gain(np.repeat(channel, stop - start), points.x[0, : points.size])
            for k in np.flatnonzero(self.terms.amplitude.any(1)):
                features[k, ..., : points.size] *= gain[k]
        return features

    def matrix(self) -> Array:
        """Return the covariance matrix as a new array."""
        out = np.zeros((self.rows.size, self.columns.size))
        threads.in_parts(lambda *part: loops.fill(*self.inputs, out, *part), self.parts)
        return out

    def gradient(self, weights: Array, grad: Terms[Array]) -> Array:
        """Add the gradient of Σ weights ∘ K to `grad`, and return its gradient for the rows' x.

        The returned gradient is meaningless for an upper triangle.
        """

        def contract(part: int, parts: int) -> list[Array]:
            d_pairs = zero_pairs(self.terms)
            d_x = np.zeros_like(self.rows.x)
            d_left = np.zeros_like(self.left)
            d_right = np.zeros_like(self.right)
            rest = d_left, d_right, d_x, np.zeros_like(self.terms.season)
            loops.contract(*self.inputs, weights, d_pairs, *rest, part, parts)
            return [*d_pairs, *rest]

        sums, *others = threads.in_parts(contract, self.parts)
        for other in others:
            for running, addend in zip(sums, other, strict=True):
                running += addend
        d_pairs = self.pairs._make(sums[:-4])
        d_left, d_right, d_x, d_season = sums[-4:]
        np.add(grad.season, d_season, out=grad.season)
        sides = [(self.rows, self.left, d_left, d_x)]
        if self.upper:
            d_left += d_right
        else:
            sides.append((self.columns, self.right, d_right, np.zeros_like(self.columns.x)))
        for points, features, d_features, d_inputs in sides:
            point_features_backward(
                self.terms,
                self.pairs,
                points,
                self.origin,
                features,
                d_features,
                d_pairs,
                grad,
                d_inputs,
            )
        pair_table_backward(self.terms, self.pairs, d_pairs, grad)
        return d_x[:, : self.rows.size].T
