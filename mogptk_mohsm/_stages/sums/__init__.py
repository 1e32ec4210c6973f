"""Channels that add up to a constant or to a total, and predictions that do so too.

The GP models every channel as usual. Its predictions are then reconciled (`reconciliation.py`), so
that they add up with each other and with the accepted readings at the same time.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._base.types import Array
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.predictive import Marginals, Predictor, Query
from ..._pipeline.stage import Stage
from ..._pipeline.wording import log_inferred, short
from .finding import Constraints, find_constraints, stated_constraint
from .reconciliation import Reconciliation

_MAX_NAMED_PARTS = 6


@dataclass(frozen=True, eq=False)
class Sums(Stage):
    key = "sums"
    topic = "Kinds"

    signs: Array  # (sums, M): each row, times the channels' values, gives its constant
    constants: Array
    slack: float  # how far the readings miss the constants, by rounding

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        if not data.is_time_series:
            return None
        if "part" in context.stated_kinds.values():
            return cls(*stated_constraint(data, context.stated_kinds, context.channel_count))
        found = find_constraints(data, context.channels_of_unstated_kind, context.channel_count)
        if found is None:
            return None
        stage = cls(*found)
        log_inferred(stage._equations([repr(label) for label in context.labels]))
        return stage

    @property
    def _constraints(self) -> Constraints:
        return Constraints(self.signs, self.constants, self.slack)

    @property
    def roles(self) -> dict[int, str]:
        return dict.fromkeys(self._constraints.members, "sum")

    def _is_needed(self, query: Query) -> bool:
        return any(len(query.inputs[j]) for j in self._constraints.members)

    def inverse_transform(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Marginals]:
        if not self._is_needed(query):
            return inner.marginals(query)
        reconciliation = Reconciliation(self._constraints, query, context)
        return reconciliation.marginals(inner.marginals(reconciliation.query))

    def inverse_transform_draws(
        self, inner: Predictor, query: Query, context: Context
    ) -> list[Array]:
        if query.prior or not self._is_needed(query):
            return inner.draws(query)
        reconciliation = Reconciliation(self._constraints, query, context)
        draws = inner.draws(reconciliation.query)
        sds = [marginals.gaussian[1] for marginals in inner.marginals(reconciliation.query)]
        return reconciliation.values(draws, sds)

    def prediction_signature(self) -> list[float]:
        return [*np.ravel(self.signs), *np.ravel(self.constants)]

    def describe(self, context: Context) -> list[str]:
        return self._equations([short(label) for label in context.labels])

    def _equations(self, names: list[str]) -> list[str]:
        equations = []
        for signs, constant in zip(self.signs, self.constants, strict=True):
            parts = [names[j] for j in np.flatnonzero(signs > 0)]
            totals = [names[j] for j in np.flatnonzero(signs < 0)]
            if len(parts) > _MAX_NAMED_PARTS:
                named = _MAX_NAMED_PARTS - 1
                parts = [*parts[:named], f"{len(parts) - named} more"]
            if constant or not totals:
                totals.append(f"{constant:.6g}")
            equations.append(f"{' + '.join(parts)} = {' + '.join(totals)}")
        return equations
