"""Following a spectrum that changes, with a bank of many windows.

`trigger.py` tests cheaply whether to try the bank, and `selection.py` compares it with the
stationary kernel by cross-validation. `_windows/` estimates it. The kernel then holds, inverts and
saves the bank.
"""

from dataclasses import dataclass, replace
from typing import Self

from ..._kernels.mixtures import bank_of
from ..._pipeline.context import Context, FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.stage import Stage, State
from ..._pipeline.wording import duration
from ..._search.problem import Family
from ..._windows.estimation import Settings
from ..._windows.solver import estimator_of, remove_bank, set_bank, table_of
from ..._windows.table import Table
from . import trigger
from .selection import selected_bank

# The search has room for so many components. More, if the user asks for them, make a bank.
_MAX_SEARCHED_COMPONENTS = 16
# Given counts must leave so many rows for each window, and for each regressor of its filter.
_MIN_ROWS_PER_UNKNOWN = 4


@dataclass(frozen=True, eq=False)
class ChangingSpectrum(Stage):
    key = "changing spectrum"
    topic = "Kernel"

    settings: Settings | None = None  # None until the stage is refined

    @classmethod
    def fit(cls, data: Observations, context: FitContext) -> Self | None:
        search = context.search
        remove_bank(context.solver)
        trigger.forget(context)
        family = context.shared.setdefault("given family", search.family)
        table = table_of(context.solver, data.X, data.y)
        if table is None or not (family.windows and search.is_unconstrained) or family.rank_one:
            return None
        search.family = replace(family, tiles=False)
        if family.counted:
            if not _counts_suit_a_bank(family, table):
                return None
            # The search then only has to find the stationary kernel that the windows shrink to.
            search.family = replace(family, P=None, Q=None, windows=False)
        return cls()

    def refine(self, context: FitContext) -> Self | None:
        search = context.search
        search.show("windows")
        selected = search.attempt_optional(lambda: selected_bank(context))
        if selected is None:
            return None
        set_bank(context.exact_solver, selected.bank)
        context.shared["bank errors"] = selected.errors
        return type(self)(selected.settings)

    def review(self, context: Context) -> Self | None:
        """Estimate the windows again from the new observations, with the same settings."""
        assert self.settings is not None
        if bank_of(context.solver.kernel) is None:
            return None
        remove_bank(context.solver)
        estimator = estimator_of(context.exact_solver)
        if estimator is None:
            return None
        with context.exact_solver._factoring():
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
        spacing = duration(context.clock, bank.numeric.placement.hop * bank.numeric.placement.step)
        return [f"each window has its own spectrum, and their centres lie {spacing} apart"]


def _counts_suit_a_bank(family: Family, table: Table) -> bool:
    """Return whether the given P and Q are too many for the search, and the data can bear them."""
    if isinstance(family.Q, list):
        return False
    window_count, resonance_count = family.P or 1, family.Q or 1
    unknowns = max(window_count, 2 * resonance_count * table.values.shape[1])
    is_large = window_count * resonance_count > _MAX_SEARCHED_COMPONENTS
    return is_large and len(table.values) >= _MIN_ROWS_PER_UNKNOWN * unknowns
