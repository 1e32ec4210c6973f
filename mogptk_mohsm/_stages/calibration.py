"""Widening the bands where cross-validation finds them too narrow.

Known points are hidden as the table's gaps are, and as forecasts. The ratio of their squared errors
to their predicted variances gives a factor for each channel and each distance from the data. The
solver then holds, applies and saves those factors, until a hyperparameter changes.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._base.errors import warn
from .._base.types import Array
from .._kernels.mixtures import bank_of
from .._pipeline.context import FitContext
from .._pipeline.observations import Observations
from .._pipeline.stage import Stage
from .._validation.experiment import forecast_batch, gap_batches, held_out_errors
from .._validation.splitters import usual_horizon

# Each knot of the factors lies so many times as far from the data as the one before.
_KNOT_RATIO = 4.0
# The factor common to all channels is shrunk towards one, with the weight of so many hidden runs.
_COMMON_PRIOR_RUNS = 8.0
# Each channel's factor is shrunk towards the common one, with the weight of so many hidden runs.
_CHANNEL_PRIOR_RUNS = 12.0
# Errors are cut to so many calibrated standard deviations, so that a single one cannot decide.
_MAX_ERROR = 4.0
# A quick fit spends at least this share of the usual time on the calibration.
_MIN_EFFORT = 0.4


@dataclass(frozen=True, eq=False)
class Calibration(Stage):
    key = "calibration"
    topic = "Solver"

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        context.shared.pop("held-out errors", None)  # A new kernel is about to be fitted.
        return cls() if context.switches.calibrate and data.is_time_series else None

    def refine(self, context: FitContext) -> Self | None:
        context.search.show("calibrating")
        calibration = context.search.attempt(lambda: _cross_validated(context))
        context.exact_solver.calibration = calibration
        return None if calibration is None else self

    def if_interrupted(self) -> None:
        return None


def _cross_validated(context: FitContext) -> Array | None:
    table = cross_validated_errors(context)
    if table is None:
        return None
    design = Observations.held_by(context.solver).design(context.channel_count)
    return calibration_from(table, design.channel_count, design.step)


def cross_validated_errors(context: FitContext) -> pd.DataFrame | None:
    """Return the `held_out_errors` of the fitted solver, which the stages work out only once.

    They come from the training points alone. Not even the hidden times count.
    """
    if "held-out errors" not in context.shared:
        context.shared["held-out errors"] = _held_out_errors(context)
    return context.shared["held-out errors"]


def _held_out_errors(context: FitContext) -> pd.DataFrame | None:
    if bank_of(context.solver.kernel) is not None:
        # Only a bank that was estimated without the hidden points has honest errors there.
        return context.shared["bank errors"]
    design = Observations.held_by(context.solver).design(context.channel_count)
    batches = [*gap_batches(design), forecast_batch(design, usual_horizon(design))]
    effort = float(np.clip(context.search.effort, _MIN_EFFORT, 1.0))
    try:
        return held_out_errors(context.exact_solver, design, batches, effort)
    except np.linalg.LinAlgError as error:
        warn(f"the fit could not calibrate itself, so its bands may be off: {error}")
        return None


def _shrunk_mean_squares(
    squares: Array, weights: Array, run: Array, prior: Array, prior_runs: float
) -> Array:
    """Return each knot's mean square under `weights` (points, knots), shrunk towards `prior`."""
    by_run = np.array([np.bincount(run, column) for column in weights.T]).T
    total = by_run.sum(0) + 1e-300
    run_count = total**2 / (np.square(by_run).sum(0) + 1e-300)  # Kish's effective sample size
    factor = prior
    for _ in range(4):
        mean = (np.minimum(squares[:, None], _MAX_ERROR**2 * factor) * weights).sum(0) / total
        factor = (run_count * mean + prior_runs * prior) / (run_count + prior_runs)
    return factor


def calibration_from(table: pd.DataFrame, channel_count: int, step: float) -> Array:
    """Return the calibration for a table of `held_out_errors`, as the solver holds it."""
    channel, distance, beyond = (
        table[name].to_numpy() for name in ("channel", "distance", "beyond")
    )
    run = np.unique(table["run"], return_inverse=True)[1]
    squares = (table["error"] ** 2 / table["variance"]).to_numpy()
    knot_count = int(np.log(max(distance.max() / step, 1.0)) / np.log(_KNOT_RATIO) + 1.5)
    # The first and the last knot only hold the factors level at either end.
    knots = np.append(0.0, step * _KNOT_RATIO ** np.arange(knot_count + 1))
    knot_numbers = np.arange(knot_count)
    position = np.interp(np.log1p(distance / step), np.log1p(knots[1:-1] / step), knot_numbers)
    weights = np.maximum(1.0 - np.abs(position[:, None] - knot_numbers), 0.0)
    weights *= table["weight"].to_numpy()[:, None]

    def estimate(rows: Array, prior: Array, prior_runs: float) -> Array:
        return _shrunk_mean_squares(squares[rows], weights[rows], run[rows], prior, prior_runs)

    factors = np.ones((channel_count, 2, len(knots)))
    for side in np.unique(beyond).astype(int):
        on_side = beyond == side
        common = estimate(on_side, np.ones(knot_count), _COMMON_PRIOR_RUNS)
        factors[:, side, 1:-1] = common
        for j in np.unique(channel[on_side]):
            factors[j, side, 1:-1] = estimate(on_side & (channel == j), common, _CHANNEL_PRIOR_RUNS)
        # Further out than any hidden point, the last factor holds.
        last_reached = int(np.round(position[on_side].max())) + 1
        factors[:, side, last_reached + 1 :] = factors[:, side, last_reached, None]
    # The kernel has learned from the hidden points, so small errors there prove nothing.
    return np.vstack([knots, np.log(factors.clip(1.0)).reshape(-1, len(knots))])
