"""The training points as they pass through the pipeline."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import mogptk
import numpy as np
from mogptk import gpr

from .._base.types import Array
from .._inference.solver import as_solver
from .._validation.design import Design


class Observations(NamedTuple):
    """Training points after the user's transforms, channel after channel."""

    X: Array  # rows of a channel's number and then x on the common clock
    y: Array
    known_variance: Array  # from error bars
    places: Array  # each point's index among all the model's training points

    @classmethod
    def whole(cls, X: Array, y: Array, known_variance: Array) -> "Observations":
        """Return all of a model's training points, numbered in their order."""
        return cls(X, y, known_variance, np.arange(len(y)))

    @classmethod
    def held_by(cls, solver: gpr.Model) -> "Observations":
        """Return the points that a solver is conditioned on."""
        tensors = solver.X, solver.y[:, 0], as_solver(solver).known_variance
        return cls.whole(*(tensor.cpu().double().numpy() for tensor in tensors))

    @property
    def channel(self) -> Array:
        return self.X[:, 0].astype(int)

    @property
    def time(self) -> Array:
        return self.X[:, 1]

    @property
    def is_time_series(self) -> bool:
        return bool(self.X.shape[1] == 2)

    @property
    def readings(self) -> Array:
        """Return rows of the channel, x and the value. Unlike places, these outlast new data."""
        return np.column_stack([self.X, self.y])

    def positions_in(self, readings: Array) -> Array:
        """Return each point's index among these `readings`, or −1 if it is not one of them."""
        position = {reading: k for k, reading in enumerate(map(tuple, readings.tolist()))}
        return np.array([position.get(tuple(row), -1) for row in self.readings.tolist()], int)

    def design(self, channel_count: int) -> Design:
        return Design(self.channel, self.X[:, 1:], channel_count)

    def take(self, rows: Array) -> "Observations":
        return Observations(*(column[rows] for column in self))

    def without(self, places: Array) -> "Observations":
        """Return the points that are not at these places."""
        return self.take(~np.isin(self.places, places)) if len(places) else self

    def rows_in_order(self, j: int) -> Array:
        """Return the rows of channel j in order of time."""
        rows = np.flatnonzero(self.X[:, 0] == j)
        return rows[np.argsort(self.X[rows, 1], kind="stable")]

    def series(self, j: int) -> tuple[Array, Array]:
        """Return the rising times of channel j, and its values at them."""
        rows = self.rows_in_order(j)
        return self.X[rows, 1], self.y[rows]


def places_in(arrays: Iterable[Array]) -> Array:
    """Return the sorted union of several arrays of places."""
    return np.unique(np.concatenate([np.zeros(0, int), *arrays])).astype(int)


def without_points(dataset: mogptk.DataSet, places: Array) -> mogptk.DataSet:
    """Return a view of a data set in which the training points at these places are hidden."""
    if not len(places):
        return dataset
    channels, first_place = [copy.copy(channel) for channel in dataset], 0
    for channel in channels:
        training = np.flatnonzero(channel.mask)
        channel.mask = channel.mask.copy()
        channel.mask[training] = ~np.isin(first_place + np.arange(len(training)), places)
        first_place += len(training)
    return mogptk.DataSet(channels)
