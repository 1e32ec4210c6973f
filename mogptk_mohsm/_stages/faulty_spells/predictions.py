"""The joint prediction of some readings, by a model that has not seen them."""

from typing import NamedTuple

import mogptk
import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular

from ..._base.types import Array
from ..._pipeline.context import Context
from ..._pipeline.observations import Observations
from ..._pipeline.running import local_posterior

# This share of each variance is added, since a smooth kernel leaves the covariance nearly singular.
_JITTER = 1e-6


class ChannelPrediction(NamedTuple):
    """Readings of one channel in order of time, with their Gaussian as the GP sees values."""

    places: Array
    values: Array  # in the data's units
    inputs: Array
    transformer: mogptk.Transformer  # from the data's units to the GP's
    errors: Array
    covariance: Array

    @property
    def scores(self) -> Array:
        """Return the errors in predictive standard deviations."""
        return np.asarray(self.errors / np.sqrt(self.covariance.diagonal()))

    @property
    def step_sd(self) -> float:
        """Return the usual standard deviation of a reading, given all those before it."""
        return float(np.median(cholesky(self.covariance).diagonal()))

    def scores_from(self, first: int) -> Array:
        """Return the errors from this reading on, in standard deviations given those before it."""
        root = cholesky(self.covariance, lower=True)
        innovations = solve_triangular(root, self.errors, lower=True)
        later = root[first:, first:]
        return np.asarray(later @ innovations[first:] / np.linalg.norm(later, axis=1))

    @property
    def expected(self) -> Array:
        """Return the predictive medians in the data's units."""
        mean = self.seen(self.values) - self.errors
        return np.asarray(self.transformer.backward(mean, self.inputs))

    def seen(self, values: Array) -> Array:
        """Return values (..., n) at these readings' times as the GP would see them."""
        inputs = np.tile(self.inputs, (values.size // len(self.inputs), 1))
        with np.errstate(all="ignore"):  # A user's logarithm may not take every value.
            return np.reshape(self.transformer.forward(values.ravel(), inputs), values.shape)


class JointPrediction:
    """The readings at the places `asked`, predicted from those at the places `known`.

    This conditions the context's solver on the known readings.
    """

    def __init__(
        self, context: Context, data: Observations, values: Array, known: Array, asked: Array
    ) -> None:
        self.context, self.values, self.asked = context, values, asked
        self.readings = context.transformed(data.take(asked))
        solver, evidence = context.exact_solver, context.transformed(data.take(known))
        solver.observe(evidence.X, evidence.y, evidence.known_variance)
        rows = solver._check_input(self.readings.X)
        with torch.no_grad(), solver._factoring():
            mean, covariance = local_posterior(solver).joint(rows)
            widening = solver._variance_factors(rows).sqrt()
            covariance = covariance * widening * widening[:, None]
            noise = solver.predictive_noise(rows).cpu().double().numpy()
            self.errors = self.readings.y - (mean + solver.mean_at(rows)).cpu().double().numpy()
        self.covariance = covariance.cpu().double().numpy()
        jitter = max(_JITTER, 1e3 * torch.finfo(rows.dtype).eps) * self.covariance.diagonal()
        self.covariance += np.diag(noise + self.readings.known_variance + np.abs(jitter))

    def by_channel(self, is_used: Array, given_neighbours: bool) -> dict[int, ChannelPrediction]:
        """Return each channel's prediction, for the readings that are in use at their places.

        With `given_neighbours`, it is conditioned on the other channels' readings among those.
        """
        used = np.flatnonzero(is_used[self.asked])
        used = used[np.argsort(self.readings.time[used], kind="stable")]
        errors, covariance = self.errors[used], self.covariance[np.ix_(used, used)]
        if given_neighbours and len(used):
            precision = _inverse(covariance)
            weights = precision @ errors
        predictions, channel = {}, self.readings.channel[used]
        for j in np.unique(channel).tolist():
            rows = np.flatnonzero(channel == j)
            if given_neighbours:
                spread = _inverse(precision[np.ix_(rows, rows)])
                gaussian = spread @ weights[rows], spread
            else:
                gaussian = errors[rows], covariance[np.ix_(rows, rows)]
            places = self.asked[used[rows]]
            inputs = self.context.clock.to_channel(j, self.readings.X[used[rows], 1:])
            transformer = self.context.transformer(j)
            predictions[j] = ChannelPrediction(
                places, self.values[places], inputs, transformer, *gaussian
            )
        return predictions


def _inverse(covariance: Array) -> Array:
    return np.asarray(cho_solve(cho_factor(covariance), np.eye(len(covariance))))
