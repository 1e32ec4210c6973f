"""From a table of hidden points and their predictions to each channel's scores."""

import numpy as np
import pandas as pd

from .._base.types import Array
from .._validation.design import Design
from .._validation.splitters import GAP, Fold
from . import simple
from .known import KnownReadings

RIVALS = {"lines": "straight lines", "regression": "a ridge regression"}


def with_rivals(
    table: pd.DataFrame, known: KnownReadings, folds: list[Fold], refit: bool
) -> pd.DataFrame:
    """Return the table with each point's true value, and the simple methods' predictions.

    The regression learns from the points that the model has learned from, so neither is favoured.
    """
    design, all_points = known.design, table["point"].to_numpy()
    lines, regressed = np.full((2, len(table)), np.nan)
    if design.is_time_series:
        on_all = None if refit else simple.Regression(design, known.y, np.ones(len(design), bool))
        for number, rows in table.groupby("fold").indices.items():
            hidden, points = folds[number].hidden, all_points[rows]
            regression = on_all or simple.Regression(design, known.y, ~hidden)
            lines[rows] = simple.lines(design, known.y, hidden, points)
            regressed[rows] = regression.predict(hidden, points)
    return table.assign(value=known.y[all_points], lines=lines, regression=regressed)


def like_the_real_gaps(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Return the table without the points further from the data than any point of a real gap.

    Those arise where a hidden run meets a real gap, or the table's end.
    """
    depth, begins_late = np.full(design.channel_count, np.inf), np.ones(design.channel_count, bool)
    for j in np.flatnonzero(design.has_gaps):
        times = np.unique(design.time[design.by_channel[j]])
        if len(times) > 1:
            late_start = times[0] - design.time.min()
            depth[j] = max(np.diff(times).max() / 2, late_start) + design.step / 4
            begins_late[j] = late_start > design.step / 2
    channel = table["channel"].to_numpy()
    is_alike = (table["distance"] <= depth[channel]) & (begins_late[channel] | ~table["beyond"])
    is_alike |= table["kind"] != GAP
    has_any_alike = is_alike.groupby([channel, table["kind"]]).transform("any")
    return table[is_alike | ~has_any_alike]


def weighted_as_wanted(table: pd.DataFrame, wanted: Array) -> pd.DataFrame:
    """Return the table with each kind of point weighted as the `wanted` rows of that kind are.

    A channel that has nothing to predict counts the gaps that were made up for it.
    """
    kind, channel = table["kind"].to_numpy(), table["channel"].to_numpy()
    share = table["weight"] / table.groupby(["kind", "channel"])["weight"].transform("sum")
    is_made_up = (kind == GAP) & (wanted.sum(0) == 0)[channel]
    table = table.assign(weight=share * (wanted[kind, channel] + is_made_up))
    return table[table["weight"] > 0]


def point_scores(table: pd.DataFrame) -> pd.DataFrame:
    """Return each point's absolute errors, and whether it lies inside the band."""
    errors = table[["median", *RIVALS]].sub(table["value"], axis=0).abs()
    # A value on a bound is predicted on it, but for rounding.
    slack = 1e-9 * table["value"].abs()
    is_inside = table["value"].between(table["lower"] - slack, table["upper"] + slack)
    return errors.assign(coverage=is_inside.astype(float))


def weighted_means(values: pd.DataFrame, weight: pd.Series, key: pd.Series | Array) -> pd.DataFrame:
    totals = values.mul(weight, axis=0).groupby(key).sum(min_count=1)
    return totals.div(weight.groupby(key).sum(), axis=0)


def by_channel(table: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    """Return the table that `backtest` gives."""
    per_point = point_scores(table).assign(squared=(table["mean"] - table["value"]) ** 2)
    means = weighted_means(per_point, table["weight"], table["channel"])
    columns = {
        "MAE": means["median"],
        "RMSE": means["squared"] ** 0.5,
        "coverage": means["coverage"],
    }
    columns |= {f"MAE {name}": means[name] for name in RIVALS}
    scores = pd.DataFrame(columns).reindex(range(len(labels)))
    scores["points"] = np.bincount(table["channel"], minlength=len(labels))
    return scores.set_axis(pd.Index(labels, name="channel"))
