"""The cheap test that says whether a window bank is worth trying."""

from dataclasses import replace
from typing import NamedTuple

from ..._pipeline.context import FitContext
from ..._pipeline.wording import logger
from ..._windows.estimation import Estimator
from ..._windows.solver import estimator_of

# The spectrum changes if local spectra gain so many nats per reading, and so many in all.
_MIN_CHANGE = 0.01
_MIN_TOTAL_CHANGE = 15.0
# The components lack detail if one free spectrum for all rows gains so many nats per reading.
_MIN_DETAIL = 0.06
# Below this share of the change within the channels, it is mostly their relations that change.
_MIN_SHARE_WITHIN_CHANNELS = 0.3


class Trigger(NamedTuple):
    change: float  # what local spectra gain in nats per reading, or zero if that is too little
    is_within_channels: bool  # whether the channels' own spectra change
    lacks_detail: bool  # whether the kernel's components are too few for the spectrum


def least_change(reading_count: int) -> float:
    """Return the gain in nats per reading from which a spectrum counts as changing."""
    return max(_MIN_CHANGE, _MIN_TOTAL_CHANGE / reading_count)


def estimator_for(context: FitContext) -> Estimator | None:
    """Return the estimator for the solver's points, with the fit's workers, if they suit a bank."""
    search, estimator = context.search, estimator_of(context.exact_solver)
    return estimator and replace(estimator, backend=search.backend, n_jobs=search.n_jobs)


def tested(context: FitContext) -> Trigger:
    """Return the result of the test, which one search works out only once."""
    if "trigger" not in context.shared:
        estimator = estimator_for(context)
        context.shared["trigger"] = _test(estimator) if estimator else Trigger(0.0, False, False)
    result: Trigger = context.shared["trigger"]
    return result


def found_lack_of_detail(context: FitContext) -> bool:
    """Return whether the test has been run, and found too few components for the spectrum."""
    return "trigger" in context.shared and tested(context).lacks_detail


def forget(context: FitContext) -> None:
    context.shared.pop("trigger", None)


def _test(estimator: Estimator) -> Trigger:
    change, detail = estimator.evidence()
    logger.info("local spectra gain %.3f nats per reading, and more detail %.3f", change, detail)
    if change < least_change(len(estimator.table.row)):
        return Trigger(0.0, False, detail > _MIN_DETAIL)
    is_within_channels = estimator.change_within_channels() > _MIN_SHARE_WITHIN_CHANNELS * change
    return Trigger(change, is_within_channels, detail > _MIN_DETAIL)
