"""Wild readings, which are rejected in two steps.

Before the search, `screening.py` picks suspects from each channel's readings alone, and the kernel
is fitted without them. The fitted GP then predicts each suspect, and takes back those that it can
explain.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from ..._base.types import Array
from ..._inference.exact import Exact
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.running import expected_readings, local_posterior
from ..._pipeline.stage import Stage
from ..._pipeline.wording import counted_by_channel
from .screening import suspects

# An outlier lies so many predictive standard deviations from what the GP expects.
_MIN_OUTLIER_SCORE = 6.0


@dataclass(frozen=True, eq=False)
class Outliers(Stage):
    key = "outliers"
    topic = "Outliers"

    places: Array  # of the suspects at first, and of the outliers after `review`

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        return cls(data.places[suspects(data)]) if context.switches.robust else None

    def update(self, data: Observations, context: Context) -> Self:
        return type(self)(data.places[suspects(data)])

    def review(self, context: Context) -> Self:
        if not len(self.places):
            return self
        readings = context.observations.take(self.places)
        # The warpings were chosen without the suspects, and hugely magnify a negative reading.
        warped = [j for j, role in context.pipeline.roles.items() if role == "warped"]
        is_impossible = np.isin(readings.channel, warped) & (readings.y < 0)
        solver = context.exact_solver
        with solver._factoring():
            is_outlier = are_outliers(solver, context.transformed(readings), is_impossible)
        return type(self)(self.places[is_outlier])

    def if_interrupted(self) -> Self:
        """Return the stage without its suspects, since nothing has judged them."""
        return type(self)(self.places[:0])

    @property
    def rejected(self) -> Array:
        return self.places

    def describe(self, context: Context) -> list[str]:
        return counted_by_channel(context, self.places, "outlier")


@torch.no_grad()
def are_outliers(solver: Exact, readings: Observations, is_impossible: Array) -> Array:
    """Return which readings are too far from the predictions of a solver that has not seen them.

    `is_impossible` marks the readings that stay outliers even if other channels spike with them.
    """
    expected, variance = expected_readings(solver, readings)
    errors = readings.y - expected
    scores = np.abs(errors) / np.sqrt(variance)
    is_outlier = scores > _MIN_OUTLIER_SCORE
    # Suspects at one time in several channels may explain each other, and then the peak is real.
    input_number = np.unique(readings.X[:, 1:], axis=0, return_inverse=True)[1].ravel()
    shared_inputs = np.intersect1d(
        np.flatnonzero(np.bincount(input_number) > 1), input_number[is_outlier]
    )
    if not len(shared_inputs):
        return is_outlier
    posterior, rows = local_posterior(solver), solver._check_input(readings.X)
    noise = solver.predictive_noise(rows).cpu().numpy() + readings.known_variance
    for shared in shared_inputs:
        group = np.flatnonzero(input_number == shared)
        covariance = posterior.joint(rows[group])[1].cpu().numpy() + np.diag(noise[group])
        is_outlier[group] &= ~_explain_each_other(errors[group], covariance, is_impossible[group])
    return is_outlier


def _explain_each_other(errors: Array, covariance: Array, is_impossible: Array) -> Array:
    """Return which of the suspects at one input are explained by the other suspects there.

    A suspect is explained if conditioning on the others halves its z-score, or brings it within
    the limit for outliers. A suspect that stays an outlier is hidden from the GP, so it cannot
    explain another.
    """
    limits = np.maximum(_MIN_OUTLIER_SCORE, np.abs(errors) / np.sqrt(covariance.diagonal()) / 2)
    kept = np.flatnonzero(~is_impossible)
    while len(kept):
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        leave_one_out_scores = np.abs(precision @ errors[kept]) / np.sqrt(precision.diagonal())
        is_unexplained = leave_one_out_scores > limits[kept]
        if not is_unexplained.any():
            break
        # The worst goes first, since it also distorts the scores of the others.
        worst = np.argmax(np.where(is_unexplained, leave_one_out_scores, 0.0))
        kept = np.delete(kept, worst)
    return np.isin(np.arange(len(errors)), kept)
