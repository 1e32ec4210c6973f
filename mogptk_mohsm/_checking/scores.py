"""From hidden points and their predictions to each channel's scores, and to a verdict."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.types import Array
from . import simple
from .trials import GAP, Known, Trial

RIVALS = {"lines": "straight lines", "regression": "a ridge regression"}
# A channel loses if its error is so many times a rival's, and by so many standard errors, which
# chance gives once in twenty.
_BEHIND, _CLEARLY = 1.2, 1.645


class Loss(NamedTuple):
    channel: str
    error: float
    rival: str
    theirs: float


def located(cells: pd.DataFrame, known: Known, trials: list[Trial]) -> pd.DataFrame:
    """With each point's channel and value, and the number of the gap that it lies in."""
    point, trial = cells["point"].to_numpy(), cells["trial"].to_numpy()
    order = np.lexsort((known.x, known.channel))
    place, gap = np.argsort(order)[point], np.zeros(len(cells), int)
    for number in np.unique(trial):
        gap[trial == number] = np.cumsum(~trials[number].hidden[order])[place[trial == number]]
    key = (trial * known.M + known.channel[point]) * len(order) + gap
    return cells.assign(
        channel=known.channel[point],
        value=known.y[point],
        gap=np.unique(key, return_inverse=True)[1],
    )


def with_rivals(
    cells: pd.DataFrame, known: Known, trials: list[Trial], refit: bool
) -> pd.DataFrame:
    """The regression learns from what the model has learned from, so that neither is favoured."""
    found = np.full((2, len(cells)), np.nan)
    if known.problem.D == 1:
        whole = None if refit else simple.Regression(known, np.ones(len(known.y), bool))
        for number, own in cells.groupby("trial").indices.items():
            hidden, points = trials[number].hidden, cells["point"].to_numpy()[own]
            regression = whole or simple.Regression(known, ~hidden)
            found[:, own] = simple.lines(known, hidden, points), regression(hidden, points)
    return cells.assign(lines=found[0], regression=found[1])


def like_the_real(cells: pd.DataFrame, known: Known) -> pd.DataFrame:
    """Without the points that are further from the data than any real one, as happens where a cut
    meets a real gap or the table's end."""
    reach, begins_late = np.full(known.M, np.inf), np.ones(known.M, bool)
    for j in np.flatnonzero(known.has_gaps):
        if len(times := np.unique(known.x[known.channel == j])) > 1:
            lead = times[0] - known.x.min()
            reach[j] = max(np.diff(times).max() / 2, lead) + known.problem.step / 4
            begins_late[j] = lead > known.problem.step / 2
    channel = cells["channel"].to_numpy()
    alike = (cells["distance"] <= reach[channel]) & (begins_late[channel] | ~cells["beyond"])
    alike |= cells["kind"] != GAP
    return cells[alike | ~alike.groupby([channel, cells["kind"]]).transform("any")]


def weighed(cells: pd.DataFrame, wanted: Array) -> pd.DataFrame:
    """Each kind of cut counts as the real points of that kind do. A channel that has none counts
    the gaps that were made up for it."""
    kind, channel = cells["kind"].to_numpy(), cells["channel"].to_numpy()
    share = cells["weight"] / cells.groupby(["kind", "channel"])["weight"].transform("sum")
    made_up = (kind == GAP) & (wanted.sum(0) == 0)[channel]
    cells = cells.assign(weight=share * (wanted[kind, channel] + made_up))
    return cells[cells["weight"] > 0]


def misses(cells: pd.DataFrame) -> pd.DataFrame:
    """Each point's absolute errors, and whether it is inside the band."""
    errors = cells[["median", *RIVALS]].sub(cells["value"], axis=0).abs()
    # A value that was cut on a bound comes back on it but for rounding.
    slack = 1e-9 * cells["value"].abs()
    inside = cells["value"].between(cells["lower"] - slack, cells["upper"] + slack)
    return errors.assign(coverage=inside.astype(float))


def means_by(values: pd.DataFrame, weight: pd.Series, key: pd.Series | Array) -> pd.DataFrame:
    totals = values.mul(weight, axis=0).groupby(key).sum(min_count=1)
    return totals.div(weight.groupby(key).sum(), axis=0)


def by_channel(cells: pd.DataFrame, labels: list[str]) -> pd.DataFrame:
    own = misses(cells)
    means = means_by(
        own.assign(squared=(cells["mean"] - cells["value"]) ** 2), cells["weight"], cells["channel"]
    )
    table = pd.DataFrame(
        {"MAE": means["median"], "RMSE": means["squared"] ** 0.5, "coverage": means["coverage"]}
        | {f"MAE {name}": means[name] for name in RIVALS}
    ).reindex(range(len(labels)))
    table["points"] = np.bincount(cells["channel"], minlength=len(labels))
    return table.set_axis(pd.Index(labels, name="channel"))


def losses(cells: pd.DataFrame, labels: list[str], wanted: Array) -> list[Loss]:
    """Among the channels that have something to predict, the worst first."""
    errors = misses(cells)[["median", *RIVALS]].mul(cells["weight"], axis=0)
    by_gap = errors.assign(weight=cells["weight"]).groupby([cells["channel"], cells["gap"]]).sum()
    sizes, found = cells["value"].abs().groupby(cells["channel"]).max(), []
    for j, own in by_gap.groupby("channel"):
        ours, *theirs, weight = own.to_numpy().T
        best = int(np.argmin(np.sum(theirs, axis=1)))
        lead = ours - theirs[best]
        doubt = np.sqrt(np.square(lead - weight * lead.sum() / weight.sum()).sum())
        clear = len(lead) > 2 and lead.sum() > _CLEARLY * doubt + 1e-6 * sizes[j] * weight.sum()
        if clear and wanted[:, j].any() and ours.sum() > _BEHIND * theirs[best].sum():
            error, other = ours.sum() / weight.sum(), theirs[best].sum() / weight.sum()
            found.append(Loss(labels[j], error, list(RIVALS.values())[best], other))
    return sorted(found, key=lambda own: own.theirs / own.error)


def verdict(lost: list[Loss]) -> str:
    worst, others = lost[0], [repr(own.channel) for own in lost[1:]]
    named = ", ".join(others[:3]) + f" and {len(others) - 3:,} more" * (len(others) > 3)
    return (
        f"on known points of {worst.channel!r} that were hidden as a test, the model's mean "
        f"absolute error is {worst.error:.3g}, and that of {worst.rival} {worst.theirs:.3g}. "
        + f"It also loses to a simple method on {named}. "
        * bool(others)
        + "The predictions are still the model's. See its backtest(), and try effort='thorough', "
        "covariates= for a known driver, or the simple method"
    )
