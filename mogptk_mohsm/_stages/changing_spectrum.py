"""Following a spectrum that changes, with a bank of many windows.

A cheap test on the rows' short memory says whether to try the bank. Cross-validation chooses its
smoothing, and then compares it with the stationary kernel on gaps like the table's own. The kernel
holds, inverts and saves the bank. `_windows/` estimates it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.stats import t as student_t

from .._base.types import Array
from .._kernels.bank import WindowBank
from .._kernels.mixtures import bank_of
from .._pipeline.context import Context, FitContext
from .._pipeline.observations import Observations
from .._pipeline.stage import Stage, State
from .._pipeline.wording import duration, logger
from .._validation.design import Design
from .._validation.experiment import error_table
from .._validation.held_out import FixedProcess, HeldOutBlock, Neighbourhoods, cross_validate
from .._validation.splitters import (
    GAP,
    UNSCORED,
    Fold,
    rolling_origin,
    shifted_gaps,
    staggered_blocks,
    usual_horizon,
)
from .._windows.estimation import Estimator, Settings
from .._windows.solver import estimator_of, remove_bank, set_bank, table_of

# The search has room for so many components. More, if the user asks for them, make a bank.
_MAX_SEARCHED_COMPONENTS = 16
# Given counts must leave so many rows for each window, and for each regressor of its filter.
_MIN_ROWS_PER_UNKNOWN = 4
# The bank is tried if, in the cheap test, local spectra gain so many nats per reading and in all,
_MIN_GAIN_FROM_CHANGE = 0.015
_MIN_TOTAL_GAIN = 15.0
# or if one spectrum for all rows gains so many, as it has more detail than the components hold.
_MIN_GAIN_FROM_DETAIL = 0.06
# It is kept if it gains so many nats per hidden reading, while the error grows by under this share.
_MIN_DENSITY_GAIN = 0.05
_MAX_ERROR_GROWTH = 0.02
# That density is Student's, so that one wild error cannot decide.
_DEGREES_OF_FREEDOM = 4
# It is compared on so many blocks of hidden points, and on more of a long recording.
_HELD_OUT_BLOCKS = 20
_USUAL_READINGS = 12_000
# A block needs so many times the usual neighbours, to hold all that a filter reaches.
_NEIGHBOUR_REACH = 2.2
# Channels without gaps get made-up ones of this share of the rows, within these numbers of rows.
_MADE_UP_SHARE = 0.005
_MADE_UP_ROWS = 4, 32


@dataclass(frozen=True, eq=False)
class ChangingSpectrum(Stage):
    key = "changing spectrum"
    topic = "Kernel"

    settings: Settings | None = None  # None until the stage is refined

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        search = context.search
        remove_bank(context.solver)
        family = context.shared.setdefault("given family", search.family)
        if not (family.windows and search.is_unconstrained) or family.rank_one:
            return None
        if not family.counted:
            return cls()
        if not _counts_suit_a_bank(context):
            return None
        # The search then only has to find the stationary kernel that the windows shrink to.
        search.family = replace(family, P=None, Q=None, windows=False)
        return cls()

    def refine(self, context: FitContext) -> Self | None:
        search, solver = context.search, context.exact_solver
        estimator = None if search.interrupted else estimator_of(solver)
        if estimator is None:
            return None
        search.show("windows")
        estimator = replace(estimator, backend=search.backend, n_jobs=search.n_jobs)
        found = search.attempt_optional(lambda: _bank_worth_having(estimator, context))
        if found is None:
            return None
        settings, bank, context.shared["bank errors"] = found
        set_bank(solver, bank)
        return type(self)(settings)

    def review(self, context: Context) -> Self | None:
        """Estimate the windows again from the new observations, with the same settings."""
        assert self.settings is not None
        if bank_of(context.solver.kernel) is None:
            return None
        remove_bank(context.solver)
        estimator = estimator_of(context.exact_solver)
        if estimator is None:
            return None
        set_bank(context.exact_solver, estimator.bank(self.settings))
        return self

    def if_interrupted(self) -> None:
        return None

    def to_state(self) -> State:
        assert self.settings is not None
        return self.settings._asdict()

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(Settings(**state))

    def describe(self, context: Context) -> list[str]:
        bank = bank_of(context.solver.kernel)
        if bank is None:
            return []
        spacing = bank.numeric.placement.hop * bank.numeric.placement.step
        return [f"the spectrum is estimated in windows {duration(context.clock, spacing)} apart"]


def _counts_suit_a_bank(context: FitContext) -> bool:
    """Return whether the given P and Q are too many for the search, and the data can bear them."""
    family, table = context.shared["given family"], table_of(context.solver)
    if table is None or isinstance(family.Q, list):
        return False
    window_count, resonance_count = family.P or 1, family.Q or 1
    unknowns = max(window_count, 2 * resonance_count * context.channel_count)
    is_large = window_count * resonance_count > _MAX_SEARCHED_COMPONENTS
    return is_large and len(table.values) >= _MIN_ROWS_PER_UNKNOWN * unknowns


def _bank_worth_having(
    estimator: Estimator, context: FitContext
) -> tuple[Settings, WindowBank, pd.DataFrame] | None:
    """Return the bank with its settings and its held-out errors, unless it is not worth having."""
    family, readings = context.shared["given family"], len(estimator.table.row)
    if not family.counted:
        from_change, from_detail = estimator.gains()
        logger.info("the test for windows: change %.3f, detail %.3f", from_change, from_detail)
        changes = from_change > max(_MIN_GAIN_FROM_CHANGE, _MIN_TOTAL_GAIN / readings)
        if not (changes or from_detail > _MIN_GAIN_FROM_DETAIL):
            return None
    # A resonance takes two lags of a filter.
    settings = estimator.best_settings(family.Q and 2 * family.Q, family.P)
    design = Observations.held_by(context.solver).design(context.channel_count)
    fold = _fold(design)
    if not fold.hidden.any():
        return None
    # The bank has so many hyperparameters that it must be estimated without the hidden points.
    blind = replace(estimator, table=estimator.table.without(design.channel, fold.hidden))
    stationary = FixedProcess.of(context.exact_solver)
    count = int(_HELD_OUT_BLOCKS * np.sqrt(max(readings / _USUAL_READINGS, 1.0)))
    blocks = Neighbourhoods(design, stationary.terms, _NEIGHBOUR_REACH).sample([fold], count)
    windowed = stationary.with_bank(blind.bank(settings), design)
    new, old = (
        error_table(design, [fold], blocks, cross_validate(process, blocks))
        for process in (windowed, stationary)
    )
    if not (family.counted or _is_better(new, old, blocks, estimator.table.scales)):
        return None
    return settings, estimator.bank(settings), new


def _is_better(
    new: pd.DataFrame, old: pd.DataFrame, blocks: list[HeldOutBlock], scales: Array
) -> bool:
    """Return whether the new held-out predictions have a higher density, and no larger errors."""
    weight, scale = new["weight"].to_numpy(), scales[new["channel"]]
    block = np.repeat(np.arange(len(blocks)), [len(each.points) for each in blocks])
    errors, densities = [], []
    for table in (new, old):
        errors.append(np.bincount(block, weight * table["error"].abs() / scale) + 1e-300)
        sd = np.sqrt(table["variance"])
        log_density = student_t.logpdf(table["error"], _DEGREES_OF_FREEDOM, scale=sd)
        densities.append(np.average(log_density, weights=weight))
    # The total is what users count, but a few loud blocks decide it. The typical block is steadier.
    in_total, typical = np.log(errors[0].sum() / errors[1].sum()), np.log(np.divide(*errors)).mean()
    growth, gain = (in_total + typical) / 2, densities[0] - densities[1]
    logger.info("the windows' held-out error grows by %.3f, and they gain %.3f", growth, gain)
    return bool(growth < _MAX_ERROR_GROWTH and gain > _MIN_DENSITY_GAIN)


def _fold(design: Design) -> Fold:
    """Return a fold with the table's own gaps at other rows, and short ones where it has none."""
    rows = np.clip(_MADE_UP_SHARE * design.extent / design.step, *_MADE_UP_ROWS)
    folds = shifted_gaps(design, 1)
    folds += staggered_blocks(design, rows * design.step, 1, ~design.has_gaps)
    if not design.has_gaps.any():  # Such data are mostly there to be forecast.
        folds += rolling_origin(design, usual_horizon(design), 1)
    hidden = np.any([np.zeros(len(design), bool), *(fold.hidden for fold in folds)], axis=0)
    return Fold(hidden, np.where(hidden, GAP, UNSCORED))
