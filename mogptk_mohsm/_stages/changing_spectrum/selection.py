"""Comparing a window bank with the stationary kernel, in gaps like the table's own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import t as student_t

from ..._base.types import Array
from ..._kernels.bank import WindowBank
from ..._pipeline.context import FitContext
from ..._pipeline.observations import Observations
from ..._pipeline.wording import logger
from ..._validation import splitters
from ..._validation.design import Design
from ..._validation.experiment import error_table
from ..._validation.held_out import FixedProcess, HeldOutErrors, Neighbourhoods, cross_validate
from ..._validation.paired_test import improves, log_absolute_errors
from ..._validation.splitters import GAP, UNSCORED, Fold
from ..._windows.estimation import Settings
from . import trigger

# The kernels are compared on so many blocks of hidden points, and on more of a long recording.
_HELD_OUT_BLOCKS = 20
_USUAL_READINGS = 12_000
# A block needs so many times the usual neighbours, to hold what a filter reaches.
_NEIGHBOUR_REACH = 2.2
# The fold repeats the table's gaps at up to so many shifts, until it hides this share.
_MAX_SHIFTS = 4
_MIN_HIDDEN_SHARE = 0.08
# Channels without gaps get made-up ones of this share of the rows, within these numbers of rows.
_MADE_UP_SHARE = 0.005
_MADE_UP_ROWS = 4, 32
# Held-out errors are scored under Student's density, so that one wild error cannot decide.
_DEGREES_OF_FREEDOM = 4


class Selected(NamedTuple):
    settings: Settings
    bank: WindowBank
    errors: pd.DataFrame  # an `error_table` of a bank that has not seen the hidden points


def selected_bank(context: FitContext) -> Selected | None:
    """Return the best bank, or None if the kernel is as good without one."""
    family, estimator = context.shared["given family"], trigger.estimator_for(context)
    test = trigger.tested(context)
    if estimator is None or not (family.counted or test.change or test.lacks_detail):
        return None
    design = Observations.held_by(context.solver).design(context.channel_count)
    fold, stationary = _fold(design), FixedProcess.of(context.exact_solver)
    if not fold.hidden.any():
        return None
    count = int(_HELD_OUT_BLOCKS * np.sqrt(max(len(design) / _USUAL_READINGS, 1.0)))
    blocks = Neighbourhoods(design, stationary.terms, _NEIGHBOUR_REACH).sample([fold], count)
    weights = [block.weight * len(block.points) for block in blocks]
    scales = [estimator.table.scales[design.channel[block.points]] for block in blocks]

    # A resonance takes two lags of a filter.
    settings = estimator.best_settings(family.Q and 2 * family.Q, family.P)
    # A bank has so many hyperparameters that it must be estimated without the hidden points.
    blind = replace(estimator, table=estimator.table.without(design.channel, fold.hidden))
    held_out = cross_validate(stationary.with_bank(blind.bank(settings), design), blocks)
    losses = _losses(held_out, scales)
    stationary_losses = _losses(cross_validate(stationary, blocks), scales)
    gain = np.average(stationary_losses - losses, weights=weights)
    logger.info("windows with %s gain %.3f in held-out gaps", settings, gain)

    # One fold's gaps are noisy evidence, so the test on all rows counts beside them. Regimes have
    # taken that change up already.
    change = 0.0 if stationary.terms.confined.any() else test.change
    is_better = gain + change > 0
    # Nothing else in the kernel can show that a channel's own spectrum changes.
    is_needed = test.is_within_channels and not improves(stationary_losses, losses - change)
    if not (family.counted or is_better or is_needed):
        return None
    errors = error_table(design, [fold], blocks, held_out)
    return Selected(settings, estimator.bank(settings), errors)


def _losses(held_out: HeldOutErrors, scales: list[Array]) -> Array:
    """Return each block's log absolute error, plus its negative log density per point."""
    log_densities = [
        student_t.logpdf(errors, _DEGREES_OF_FREEDOM, scale=np.sqrt(variances)).mean()
        for errors, variances in zip(*held_out, strict=True)
    ]
    scaled = [errors / scale for errors, scale in zip(held_out.errors, scales, strict=True)]
    return np.asarray(log_absolute_errors(scaled) - log_densities)


def _fold(design: Design) -> Fold:
    """Return a fold with the table's own gaps at other rows, and short ones where it has none."""
    folds = splitters.shifted_gaps(design, _MAX_SHIFTS)
    shares = np.cumsum([fold.hidden.mean() for fold in folds])
    folds = folds[: shares.searchsorted(_MIN_HIDDEN_SHARE) + 1]
    rows = np.clip(_MADE_UP_SHARE * design.extent / design.step, *_MADE_UP_ROWS)
    folds += splitters.staggered_blocks(design, rows * design.step, 1, ~design.has_gaps)
    if not design.has_gaps.any():  # Such data are mostly there to be forecast.
        folds += splitters.rolling_origin(design, splitters.usual_horizon(design), 1)
    hidden = np.any([np.zeros(len(design), bool), *(fold.hidden for fold in folds)], axis=0)
    return Fold(hidden, np.where(hidden, GAP, UNSCORED))
