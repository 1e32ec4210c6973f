"""The check that every fit ends with: it calibrates the bands, and looks for a better method."""

from functools import cached_property

import pandas as pd

from .._parallel import threads
from .._prediction.view import ModelView
from .._search.cuts import SLIDES
from .._tables.dataset.clock import channel_labels
from . import calibration, scores
from .quick import Quick
from .trials import AHEAD, TAIL, Known, Trial

# Nominal seconds for the gaps, and more for each training point, so about a tenth of a fit.
_LEAST, _PER_POINT = 0.1, 2e-5
_ASIDE = 0.25  # of that, for each kind of cut that the data do not ask for
_FEWEST_POINTS = 10


class Check:
    """Nothing in it is random, so it can be repeated at any time."""

    def __init__(self, model: ModelView, known: Known) -> None:
        self.model, self.known, self.quick = model, known, Quick(model, known)
        self.labels, self.wanted = channel_labels(model.dataset), known.wanted()
        self.trials: list[Trial] = []

    def _cut(self, trials: list[Trial], share: float) -> list[pd.DataFrame]:
        if not trials or len(self.known.y) < _FEWEST_POINTS:
            return []
        cells = self.quick(trials, share * (_LEAST + _PER_POINT * len(self.known.y)))
        cells["trial"] += len(self.trials)
        self.trials += trials
        return [cells]

    @cached_property
    def _inside(self) -> list[pd.DataFrame]:
        known = self.known
        return self._cut(known.like_the_gaps(SLIDES), 1.0) + self._cut(
            known.where_none_are(2), _ASIDE
        )

    def _ends(self, horizon: float) -> list[pd.DataFrame]:
        share = 1.0 if self.wanted[TAIL].any() or not self.known.has_gaps.any() else _ASIDE
        return self._cut(self.known.ends(horizon, SLIDES), share)

    @cached_property
    def _usual_ends(self) -> list[pd.DataFrame]:
        return self._ends(self.known.usual_horizon)

    def _joined(self, parts: list[pd.DataFrame]) -> pd.DataFrame | None:
        if not parts:
            return None
        return scores.located(pd.concat(parts, ignore_index=True), self.known, self.trials)

    def calibrate(self) -> None:
        """By the training points alone: not even the times of the hidden ones count."""
        solver, known = self.model.gpr, self.known
        if solver.average and (cells := self._joined(self._inside + self._usual_ends)) is not None:
            widening = calibration.widening(cells, known.M, known.problem.step)
            solver.average = solver.average._replace(widening=widening)

    @cached_property
    def cells(self) -> pd.DataFrame | None:
        """The points that stand for those to be predicted. None if too few are known."""
        known, parts = self.known, self._inside
        if known.ahead:
            parts = parts + self._ends(known.horizon)
        elif self.wanted[[TAIL, AHEAD]].any():
            parts = parts + self._usual_ends
        if (cells := self._joined(parts)) is None:
            return None
        if (cells := scores.weighed(scores.like_the_real(cells, known), self.wanted)).empty:
            return None
        with threads.serial_blas():
            return scores.with_rivals(self.quick.in_units(cells), known, self.trials, refit=False)

    def losses(self) -> list[scores.Loss]:
        return [] if self.cells is None else scores.losses(self.cells, self.labels, self.wanted)
