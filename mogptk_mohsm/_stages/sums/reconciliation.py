"""Making predictions add up, by weighted least squares at each time.

Members with an accepted reading keep it. The others share what the sum lacks, in proportion to
their predictive variances.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._base.types import Array
from ..._pipeline.context import Context
from ..._pipeline.predictive import Marginals, Query, by_channel
from .finding import Constraints

# What the bounds cut off is shared out again, up to so many times.
_MAX_ROUNDS = 200


class Reconciliation:
    """The members of the sums, as a table (times, members) at the times that a query asks for."""

    def __init__(self, constraints: Constraints, query: Query, context: Context) -> None:
        self.constraints, self.members = constraints, constraints.members
        self.signs = constraints.signs[:, self.members]
        self.asked_counts = [len(inputs) for inputs in query.inputs]
        asked_times = {j: context.times(j, query.inputs[j]) for j in self.members}
        times = np.unique(np.concatenate(list(asked_times.values())))
        accepted, inputs = context.accepted(), list(query.inputs)
        self.table_rows, readings = {}, []
        for j in self.members:
            known_times, values = accepted.series(j)
            reading = pd.Series(values).groupby(known_times).mean().reindex(times).to_numpy()
            # A member is also predicted wherever another is asked for and it has no reading.
            further = np.setdiff1d(times[np.isnan(reading)], asked_times[j])
            inputs[j] = np.vstack([inputs[j], context.clock.to_channel(j, further[:, None])])
            self.table_rows[j] = np.searchsorted(times, np.append(asked_times[j], further))
            readings.append(reading)
        self.readings = np.column_stack(readings)
        self.query = _with_inputs(query, inputs)
        limits = [context.pipeline.limits.get(j, (-np.inf, np.inf)) for j in self.members]
        self.lower, self.upper = np.array(limits).T[:, :, None]

    def _gain(self, sds: list[Array]) -> Array:
        """Return each member's share (times, members, sums) of what each sum lacks."""
        variance = np.zeros(self.readings.shape)
        for column, j in enumerate(self.members):
            variance[self.table_rows[j], column] = sds[j] ** 2 + self.constraints.slack**2
        weighted = (variance * np.isnan(self.readings))[:, :, None] * self.signs.T
        return np.asarray(weighted @ np.linalg.pinv(self.signs @ weighted, hermitian=True))

    def values(self, predicted: list[Array], sds: list[Array]) -> list[Array]:
        """Return each channel's values (points, draws) reconciled, at the points asked for."""
        table = self.readings[:, :, None].repeat(predicted[0].shape[1], 2)
        is_free, gain = np.isnan(table), self._gain(sds)
        for column, j in enumerate(self.members):
            cells = self.table_rows[j], column
            table[cells] = np.where(is_free[cells], predicted[j], table[cells])
        for _ in range(_MAX_ROUNDS):
            moved = table + gain @ (self.constraints.constants[:, None] - self.signs @ table)
            table = np.where(is_free, moved.clip(self.lower, self.upper), moved)
            if np.abs(table - moved).max(initial=0.0) <= 1e-3 * self.constraints.slack:
                break
        reconciled = list(predicted)
        for column, j in enumerate(self.members):
            reconciled[j] = table[self.table_rows[j][: self.asked_counts[j]], column]
        return reconciled

    def marginals(self, predicted: list[Marginals]) -> list[Marginals]:
        """Return the marginals reconciled, at the points asked for.

        Where the other members leave a value no freedom, its band shrinks to the data's rounding.
        """
        sds, slack = [marginals.sd for marginals in predicted], self.constraints.slack
        centres = self.values([np.column_stack([m.mean, m.median]) for m in predicted], sds)
        share_taken = np.einsum("tms,sm->tm", self._gain(sds), self.signs)
        reconciled = list(predicted)
        for column, j in enumerate(self.members):
            before = predicted[j].first(self.asked_counts[j])
            mean, median = centres[j].T
            rows = self.table_rows[j][: self.asked_counts[j]]
            is_determined = share_taken[rows, column] > 1.0 - 1e-9
            scale = np.where(is_determined, slack / np.maximum(before.sd, slack), 1.0)
            band = median + scale * (np.array([before.lower, before.upper]) - before.median)
            lower, upper = band.clip(self.lower[column], self.upper[column])
            reconciled[j] = replace(
                before, mean=mean, sd=scale * before.sd, lower=lower, upper=upper, median=median
            )
        return reconciled


def _with_inputs(query: Query, inputs: list[Array]) -> Query:
    """Return the query for longer inputs, whose further points have no error bars."""
    if query.known_variance is None:
        return query._replace(inputs=inputs)
    variances = by_channel(query.known_variance, query.inputs)
    padded = [np.pad(v, (0, len(x) - len(v))) for v, x in zip(variances, inputs, strict=True)]
    return query._replace(inputs=inputs, known_variance=np.concatenate(padded))
