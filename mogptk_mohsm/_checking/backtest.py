"""Hiding known points from a model, and scoring what it predicts for them."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self

import mogptk
import numpy as np
import pandas as pd

from .._base.errors import holding_warnings
from .._base.types import Duration
from .._inference.widening import distances
from .._prediction.summaries import by_channel, summaries
from .._prediction.view import ModelView
from .._search.cuts import SLIDES
from .._tables.dataset.ahead import times_ahead
from .._tables.dataset.clock import channel_labels
from . import scores
from .check import Check
from .quick import can_be_quick
from .trials import AHEAD, GAP, KINDS, PREDICTED, TAIL, UNSCORED, Known, Trial, predicted

_TRIALS = 3  # where each costs a whole prediction or a fit


class Testable(ModelView, Protocol):
    _last_fit: dict[str, Any] | None

    @property
    def fit(self) -> Callable[..., object]: ...

    def condition(self, data: mogptk.DataSet) -> Self: ...


def _refit(model: Testable) -> None:
    options = dict(model._last_fit["options"]) if model._last_fit else {}
    if isinstance(bounds := options.get("bounds"), list):
        options["bounds"] = {j: (lower, upper) for j, lower, upper in bounds}
    if isinstance(kinds := options.get("kinds"), list):
        options["kinds"] = dict(kinds)
    model.fit(progress=False, **options)


def _predicted(model: Testable, known: Known, trial: Trial, refit: bool) -> pd.DataFrame:
    channels, scored = [copy.copy(channel) for channel in model.dataset], trial.kind != UNSCORED
    for channel, places, out in zip(
        channels, known.places, by_channel(trial.hidden, known.inputs), strict=True
    ):
        channel.mask = np.isin(np.arange(len(channel.mask)), places[~out])
    inputs = [x[own] for x, own in zip(known.inputs, by_channel(scored, known.inputs), strict=True)]
    with holding_warnings():
        other = model.condition(mogptk.DataSet(channels))
        if refit:
            _refit(other)
        parts = summaries(other, inputs)[1]
    found = np.hstack([predicted(model, j, inputs[j], own) for j, own in enumerate(parts)])
    distance, beyond = distances(known.rows[~trial.hidden], known.rows[scored])
    cells = pd.DataFrame({"point": np.flatnonzero(scored), "kind": trial.kind[scored]})
    return cells.assign(
        distance=distance, beyond=beyond, **dict(zip(PREDICTED, found, strict=True))
    )


def _length(model: Testable, known: Known, name: str, value: int | Duration) -> float:
    if known.problem.D > 1:
        raise ValueError(f"{name} needs a model with one input dimension")
    steps = len(times_ahead(model.dataset, model._clock, value, name))
    if (length := steps * known.problem.step) > 0.5 * np.ptp(known.x) + known.problem.step:
        raise ValueError(f"a {name} of {value!r} is more than half of the data's range")
    return length


def _own_trials(known: Known, origins: int) -> list[Trial]:
    wanted, trials = known.wanted(), []
    if wanted[GAP].any() or not wanted.any(0).all():
        trials += known.like_the_gaps(_TRIALS) + known.where_none_are(2)
    if wanted[[TAIL, AHEAD]].any():
        trials += known.ends(known.horizon, origins)
    return trials


def hidden_points(
    model: Testable, gap: int | Duration | None, horizon: int | Duration | None, refit: bool
) -> pd.DataFrame:
    """A row for each point that was hidden, with its weight and all predictions of it."""
    if gap is not None and horizon is not None:
        raise ValueError("give either gap or horizon, not both")
    known, origins = Known(model), _TRIALS if refit else SLIDES
    wanted, cells = np.ones((len(KINDS), known.M)), None
    if gap is not None:
        trials = known.runs(_length(model, known, "gap", gap), _TRIALS)
    elif horizon is not None:
        trials = known.ends(_length(model, known, "horizon", horizon), origins, tails=False)
    elif known.problem.D > 1:
        trials = known.at_random(_TRIALS)
    elif refit or not can_be_quick(model, known):
        trials, wanted = _own_trials(known, origins), known.wanted()
    else:
        trials, cells = [], Check(model, known).cells
    if trials:
        parts = [
            _predicted(model, known, own, refit).assign(trial=n) for n, own in enumerate(trials)
        ]
        cells = scores.located(
            pd.concat(parts, ignore_index=True).assign(weight=1.0), known, trials
        )
        if gap is None and known.problem.D == 1:
            cells = scores.like_the_real(cells, known)
        cells = scores.with_rivals(scores.weighed(cells, wanted), known, trials, refit)
    if cells is None or cells.empty:
        raise TooFewPointsError("the data have too few points for a backtest")
    return cells


class TooFewPointsError(ValueError):
    pass


def backtest(
    model: Testable,
    gap: int | Duration | None = None,
    horizon: int | Duration | None = None,
    refit: bool = False,
) -> pd.DataFrame:
    """Hide known points, predict them from the rest, and score that beside two simple methods.

    By default the hidden stretches are shaped like the data's own gaps. Data without any are
    scored on forecasts of a twentieth of their range. The model stays as it is.

    Parameters
    ----------
    gap : int or duration, optional
        Hide stretches of so many steps or, with dates, of a duration such as "6h".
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
