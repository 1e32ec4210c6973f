"""Hiding known points from a model, and scoring what it predicts for them."""

import copy
from collections.abc import Callable
from typing import Protocol, Self

import mogptk
import numpy as np
import pandas as pd

from .._base.errors import holding_warnings
from .._base.types import Array, Duration
from .._inference.calibration import variance_factors
from .._inference.exact import Exact
from .._kernels.mixtures import bank_of, has_terms
from .._parallel import threads
from .._pipeline.context import ModelView
from .._pipeline.observations import Observations
from .._pipeline.predictive import Marginals, Query, by_channel
from .._prediction.view import predicted_marginals
from .._stages import SeasonalScatter
from .._tables.dataset.ahead import times_ahead
from .._tables.dataset.clock import channel_labels
from .._validation import experiment, splitters
from .._validation.splitters import AHEAD, FOLD_COUNT, GAP, KINDS, TAIL, UNSCORED, Fold
from . import scores
from .known import KnownReadings

# There are only so many folds where each costs a whole prediction, or a fit.
_COSTLY_FOLD_COUNT = 3
_PREDICTED = ["mean", "median", "lower", "upper"]


class Testable(ModelView, Protocol):
    @property
    def fit(self) -> Callable[..., object]: ...

    def condition(self, data: mogptk.DataSet) -> Self: ...


class TooFewPointsError(ValueError):
    """The data have too few points to hide any."""


def _comparable(known: KnownReadings, j: int, marginals: Marginals) -> Array:
    """Return the `_PREDICTED` columns for channel j, unwrapped as the known values are."""
    shift = known.context.unwrapped(j, marginals.median, marginals.inputs) - marginals.median
    return np.column_stack([getattr(marginals, name) + shift for name in _PREDICTED])


def _refit(model: Testable) -> None:
    """Fit the model with the options of its last fit."""
    options = dict(model._last_fit["options"]) if model._last_fit else {}
    if isinstance(options.get("bounds"), list):
        options["bounds"] = {j: (lower, upper) for j, lower, upper in options["bounds"]}
    if isinstance(options.get("kinds"), list):
        options["kinds"] = dict(options["kinds"])
    model.fit(progress=False, **options)


def _predicted_by_conditioning(
    model: Testable, known: KnownReadings, fold: Fold, number: int, refit: bool
) -> pd.DataFrame:
    """Return a fold's scored points, as predicted by the model conditioned on the others."""
    channels, inputs = [copy.copy(channel) for channel in model.dataset], []
    is_hidden = by_channel(fold.hidden, known.inputs)
    is_scored = by_channel(fold.kind != UNSCORED, known.inputs)
    for j, channel in enumerate(channels):
        channel.mask = np.isin(np.arange(len(channel.mask)), known.indices[j][~is_hidden[j]])
        inputs.append(known.inputs[j][is_scored[j]])
    with holding_warnings():
        conditioned = model.condition(mogptk.DataSet(channels))
        if refit:
            _refit(conditioned)
        marginals = predicted_marginals(conditioned, Query(inputs))
    table = experiment.hidden_point_table(known.design, fold, number, fold.scored)
    table[_PREDICTED] = np.vstack([_comparable(known, *each) for each in enumerate(marginals)])
    return table.assign(weight=1.0)


def _predicted_from_neighbours(known: KnownReadings) -> tuple[pd.DataFrame | None, list[Fold]]:
    """Return held-out predictions of a sample of points like the wanted ones, and their folds."""
    context, design, solver = known.context, known.design, known.context.exact_solver
    batches = experiment.gap_batches(design)
    if known.wanted()[[TAIL, AHEAD]].any():
        batches.append(experiment.forecast_batch(design, known.horizon))
    folds = [fold for batch in batches for fold in batch.folds]
    if further_folds := _short_gaps_for_the_unscored(known, folds):
        batches.append(experiment.Batch(further_folds, 1.0))
        folds += further_folds
    table = experiment.held_out_errors(solver, design, batches)
    if table is None:
        return None, folds
    point, channel, variance = (table[name].to_numpy() for name in ("point", "channel", "variance"))
    if solver.calibration is not None:
        distance, beyond = table["distance"].to_numpy(), table["beyond"].to_numpy()
        variance = variance * variance_factors(solver.calibration, channel, distance, beyond)
    mean, sd = Observations.held_by(solver).y[point] - table["error"].to_numpy(), np.sqrt(variance)
    gaussian = np.array([mean, sd, mean - 2 * sd, mean + 2 * sd])
    predicted, pipeline = np.empty((len(table), len(_PREDICTED))), context.pipeline.held_out()
    for j in np.unique(channel).tolist():
        rows = channel == j
        inputs = context.clock.to_channel(j, design.x[point[rows]])
        marginals = Marginals.of_gaussian(inputs, gaussian[:, rows])
        if (scatter := pipeline.get(SeasonalScatter)) is not None:
            marginals = scatter.adjusted(j, marginals, Query([inputs]), context)
        predicted[rows] = _comparable(known, j, pipeline.inverse_channel(j, marginals, context))
    table[_PREDICTED] = predicted
    return table, folds


def _suits_held_out_predictor(known: KnownReadings) -> bool:
    solver = known.context.solver
    is_supported = isinstance(solver, Exact) and has_terms(solver.kernel)
    # A window bank fits the hidden points too well, unless it is estimated again without them.
    is_supported = is_supported and bank_of(solver.kernel) is None
    return is_supported and len(solver.X) == len(known.design)


def _length(known: KnownReadings, name: str, value: int | Duration) -> float:
    """Return the argument `name` as a length on the common clock."""
    design, context = known.design, known.context
    if not design.is_time_series:
        raise ValueError(f"{name} needs a model with one input dimension")
    times = times_ahead(context.dataset, context.clock, value, name)
    length = len(times) * design.step
    if times.dtype.kind == "M" and not isinstance(value, int | np.integer):
        # A duration includes the closed hours between its steps, as a week does its weekend.
        duration = context.times(0, context.clock.read(0, 0, times[[0, -1]]))
        length = max(length, (round(np.ptp(duration) / design.step) + 1) * design.step)
    if length > 0.5 * design.extent + design.step:
        raise ValueError(f"a {name} of {value!r} is more than half of the data's range")
    return length


def _folds_like_the_wanted(known: KnownReadings, origin_count: int) -> list[Fold]:
    design, wanted, folds = known.design, known.wanted(), []
    if wanted[GAP].any() or not wanted.any(0).all():
        folds += splitters.shifted_gaps(design, _COSTLY_FOLD_COUNT)
        folds += splitters.blocks_in_complete_channels(design)
    if wanted[[TAIL, AHEAD]].any():
        folds += splitters.rolling_origin(design, known.horizon, origin_count)
    return folds + _short_gaps_for_the_unscored(known, folds)


def _short_gaps_for_the_unscored(known: KnownReadings, folds: list[Fold]) -> list[Fold]:
    """Return folds for the channels that have nothing to predict, and that no fold scores.

    They get runs as long as the others' gaps, and those may be too long to hide.
    """
    design = known.design
    is_unscored = known.wanted().sum(0) == 0
    for fold in folds:
        is_unscored[design.channel[fold.kind == GAP]] = False
    length = splitters.usual_horizon(design)
    return splitters.staggered_blocks(design, length, _COSTLY_FOLD_COUNT, is_unscored)


def hidden_points(
    model: Testable, gap: int | Duration | None, horizon: int | Duration | None, refit: bool
) -> pd.DataFrame:
    """Return a row for each point that was hidden, with its weight and all predictions of it."""
    if gap is not None and horizon is not None:
        raise ValueError("give either gap or horizon, not both")
    known, origin_count = KnownReadings(model), _COSTLY_FOLD_COUNT if refit else FOLD_COUNT
    design, table = known.design, None
    is_default = gap is None and horizon is None and design.is_time_series
    if is_default and not refit and _suits_held_out_predictor(known):
        table, folds = _predicted_from_neighbours(known)
    else:
        if gap is not None:
            length = _length(known, "gap", gap)
            folds = splitters.staggered_blocks(design, length, _COSTLY_FOLD_COUNT)
        elif horizon is not None:
            length = _length(known, "horizon", horizon)
            folds = splitters.rolling_origin(design, length, origin_count, ragged=False)
        elif is_default:
            folds = _folds_like_the_wanted(known, origin_count)
        else:
            folds = splitters.random_points(design, _COSTLY_FOLD_COUNT)
        tables = [
            _predicted_by_conditioning(model, known, fold, number, refit)
            for number, fold in enumerate(folds)
        ]
        table = pd.concat(tables, ignore_index=True) if tables else None
    if table is not None:
        table = scores.like_the_real_gaps(table, design) if is_default else table
        wanted = known.wanted() if is_default else np.ones((len(KINDS), design.channel_count))
        table = scores.weighted_as_wanted(table, wanted)
    if table is None or table.empty:
        has_gaps = is_default and known.wanted()[[GAP, TAIL]].any()
        if has_gaps and len(design) >= experiment.MIN_POINTS:
            raise TooFewPointsError(
                "the gaps are too long for a backtest, which must hide as much of what is known"
            )
        raise TooFewPointsError("the data have too few points for a backtest")
    with threads.serial_blas():
        return scores.with_rivals(table, known, folds, refit)


def backtest(
    model: Testable,
    gap: int | Duration | None = None,
    horizon: int | Duration | None = None,
    refit: bool = False,
) -> pd.DataFrame:
    """Hide known points, predict them from the rest, and score that beside two simple methods.

    By default the hidden runs are shaped like the data's own gaps. Data without any are
    scored on forecasts of a twentieth of their range. The model stays as it is.

    Parameters
    ----------
    gap : int or duration, optional
        Hide runs of so many steps or, with dates, of a duration such as "6h".
    horizon : int or duration, optional
        Forecast this far from several origins, with all that follows each hidden.
    refit : bool, default False
        Fit again without the hidden points, with the last fit's options. Otherwise the parameters
        have seen them, and the errors are a little too small.

    Returns
    -------
    DataFrame
        By channel, in the data's units: MAE (of the median), RMSE (of the mean), coverage (of the
        two-sigma band), "MAE lines", "MAE regression", and the number of points scored.

    Examples
    --------
    >>> scores = model.backtest(gap="6h")
    >>> (scores["MAE"] < scores["MAE lines"]).to_dict()
    {'upstream': True, 'downstream': True}
    """
    return scores.by_channel(
        hidden_points(model, gap, horizon, refit), channel_labels(model.dataset)
    )
