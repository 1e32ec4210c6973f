"""How a fit ends: it checks itself, and keeps what a summary and a refit need."""

from typing import Any

import numpy as np
import pandas as pd

from .._adapting.kinds import stated_kinds
from .._base.errors import warn
from .._checking.check import Check
from .._checking.quick import can_be_quick
from .._checking.scores import verdict
from .._checking.trials import Known
from .._search.outcome import Outcome
from .fitting import Switches
from .parts import ModelParts
from .searching import Fitting


def check(model: ModelParts, fitting: Fitting, calibrate: bool) -> None:
    def work() -> None:
        if not can_be_quick(model, known := Known(model)):
            return
        fitting.bar.set_postfix_str("checking")
        own = Check(model, known)
        try:
            if calibrate:
                own.calibrate()
            if lost := own.losses():
                warn(verdict(lost))
        except np.linalg.LinAlgError as error:
            warn(f"the fit could not check itself, so its bands may be off: {error}")
        fitting.bar.set_postfix_str("done")

    fitting.attempt(work)


def record(
    model: ModelParts,
    fitting: Fitting,
    switches: Switches,
    found: Outcome,
    others: dict[str, Any],
    effort: str,
) -> dict[str, Any]:
    """As plain data, for the saved state."""
    given = others | vars(switches)
    options: dict[str, Any] = {name: bool(value) for name, value in given.items()}
    options |= {"seed": others["seed"], "effort": effort}
    if not isinstance(switches.bounds, bool):
        bounds = model._adaptation.bounds.items()
        options["bounds"] = [[j, own.lower, own.upper] for j, own in bounds if own.stated]
    if not isinstance(switches.kinds, bool):
        options["kinds"] = list(map(list, stated_kinds(model.dataset, switches.kinds).items()))
    if fitting.periods is not None:
        unit = model._clock.common[0]
        options["periods"] = [
            str(pd.Timedelta(end, unit)) if unit and end < np.inf else end
            for end in fitting.periods
        ]
    return {"options": options, "untried": found.untried, "interrupted": fitting.interrupted}
