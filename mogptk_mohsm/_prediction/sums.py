"""Channels that add up to a constant or to a total, and predictions that do so too."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.types import Array
from .shaping import Bounds
from .view import ModelView

_ROUNDS = 200  # of sharing out what the bounds cut off


class Sums(NamedTuple):
    """Each row of `signs` (sums, M), times the channels' values, gives its constant."""

    signs: Array
    constants: Array
    slack: float  # the rounding that the data show

    @property
    def members(self) -> list[int]:
        return np.flatnonzero(self.signs.any(0)).tolist()


def sums_of(model: ModelView) -> Sums | None:
    return getattr(getattr(model, "_adaptation", None), "sums", None)


class Balance:
    """At the times asked for, members that were observed keep their values, and the others share
    what the sum lacks by their variances."""

    def __init__(self, model: ModelView, sums: Sums, asked: list[Array]) -> None:
        clock, self.sums, self.asked = model._clock, sums, asked
        common = {j: clock.to_common(j, asked[j])[:, 0] for j in sums.members}
        self.times = np.unique(np.concatenate(list(common.values())))
        self.inputs, self.rows, observed = list(asked), {}, []
        for j, own in common.items():
            x, y = model.dataset[j].get_train_data()
            seen = pd.Series(y).groupby(clock.to_common(j, x)[:, 0]).mean().reindex(self.times)
            more = np.setdiff1d(self.times[seen.isna()], own)
            self.inputs[j] = np.vstack([asked[j], clock.to_own(j, more[:, None])])
            self.rows[j] = np.searchsorted(self.times, np.append(own, more))
            observed.append(seen.to_numpy())
        self.observed = np.column_stack(observed)
        bounds = [getattr(model, "_adaptation").bounds.get(j, Bounds()) for j in sums.members]  # noqa: B009
        self.ends = np.array([(own.lower, own.upper) for own in bounds]).T[:, :, None]

    def _gain(self, sd: list[Array]) -> Array:
        """(times, members, sums): each one's share of what each sum lacks."""
        variance, signs = np.zeros(self.observed.shape), self.sums.signs[:, self.sums.members]
        for place, (j, rows) in enumerate(self.rows.items()):
            variance[rows, place] = sd[j] ** 2 + self.sums.slack**2
        weighted = (variance * np.isnan(self.observed))[:, :, None] * signs.T
        return np.asarray(weighted @ np.linalg.pinv(signs @ weighted, hermitian=True))

    def balanced(self, values: list[Array], sd: list[Array]) -> list[Array]:
        """From each channel's (inputs, columns) to its (points asked for, columns)."""
        table = self.observed[:, :, None].repeat(values[0].shape[1], 2)
        free, gain = np.isnan(table), self._gain(sd)
        for place, (j, rows) in enumerate(self.rows.items()):
            table[rows, place] = np.where(free[rows, place], values[j], table[rows, place])
        signs = self.sums.signs[:, self.sums.members]
        for _ in range(_ROUNDS):
            moved = table + gain @ (self.sums.constants[:, None] - signs @ table)
            table = np.where(free, moved.clip(*self.ends), moved)
            if np.abs(table - moved).max(initial=0.0) <= 1e-3 * self.sums.slack:
                break
        found = list(values)
        for place, (j, rows) in enumerate(self.rows.items()):
            found[j] = table[rows[: len(self.asked[j])], place]
        return found

    def summaries(self, parts: list[Array]) -> list[Array]:
        """Rows of mean, sd, lower, upper and median. Where the others leave a value no freedom, its
        band shrinks to the data's rounding."""
        sd, found = [part[1] for part in parts], list(parts)
        middles = self.balanced([part[[0, 4]].T for part in parts], sd)
        taken = np.einsum("tmr,rm->tm", self._gain(sd), self.sums.signs[:, self.sums.members])
        for place, (j, rows) in enumerate(self.rows.items()):
            count, (mean, median) = len(self.asked[j]), middles[j].T
            own, fixed = parts[j][:, :count], taken[rows[:count], place] > 1.0 - 1e-9
            scale = np.where(fixed, self.sums.slack / np.maximum(own[1], self.sums.slack), 1.0)
            band = (median + scale * (own[2:4] - own[4])).clip(*self.ends[:, place])
            found[j] = np.vstack([mean, scale * own[1], band, median])
        return found
