"""Cross-validating a fitted solver on a sample of hidden points, within a budget of time.

The calibration and the default `backtest` hide the same points, and both read them as a table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base.types import Array
from .._inference.calibration import distances_to_data
from .._inference.exact import Exact
from .design import Design
from .held_out import FixedProcess, HeldOutBlock, HeldOutErrors, Neighbourhoods, cross_validate
from .splitters import (
    Fold,
    blocks_in_complete_channels,
    rolling_origin,
    run_numbers,
    shifted_gaps,
)

MIN_POINTS = 10
# These are the nominal seconds for one kind of fold, and further ones per training point.
_BASE_SECONDS = 0.05
_SECONDS_PER_POINT = 1.2e-5
# A kind of fold that the data do not call for gets this share of that time.
_MINOR_SHARE = 0.25
# Whatever that time, the blocks of one kind of fold have room for so many hidden points.
_MIN_HIDDEN_POINTS = 960


class Batch(NamedTuple):
    """Folds of one kind, and their share of the budget."""

    folds: list[Fold]
    share: float


def gap_batches(design: Design) -> list[Batch]:
    """Return folds like the table's gaps, and made-up gaps in the channels without any."""
    return [
        Batch(shifted_gaps(design), 1.0),
        Batch(blocks_in_complete_channels(design), _MINOR_SHARE),
    ]


def forecast_batch(design: Design, horizon: float) -> Batch:
    is_called_for = design.tail_lengths.any() or not design.has_gaps.any()
    return Batch(rolling_origin(design, horizon), 1.0 if is_called_for else _MINOR_SHARE)


def hidden_point_table(design: Design, fold: Fold, number: int, points: Array) -> pd.DataFrame:
    """Return a row for each of these hidden points of the fold with this number.

    The columns are fold, point, channel, kind, run (a number for the unbroken run of hidden
    points), and the `distances_to_data` that the fold leaves: distance and beyond.
    """
    rows = np.column_stack([design.channel, design.x])
    distance, beyond = distances_to_data(rows[~fold.hidden], rows[points])
    run = number * (len(design) + 1) + run_numbers(design, fold)[points]
    columns = {"point": points, "channel": design.channel[points], "kind": fold.kind[points]}
    return pd.DataFrame(
        {"fold": number, **columns, "run": run, "distance": distance, "beyond": beyond}
    )


def held_out_errors(
    solver: Exact, design: Design, batches: Sequence[Batch], effort: float = 1.0
) -> pd.DataFrame | None:
    """Return a `hidden_point_table` with each point's weight, error and uncalibrated variance.

    The predictions are those of the best kernel alone. The folds are numbered on through the
    batches. The result is None if there is nothing to hide.
    """
    if len(design) < MIN_POINTS:
        return None
    process = FixedProcess.of(solver)
    neighbourhoods = Neighbourhoods(design, process.terms)
    seconds = effort * (_BASE_SECONDS + _SECONDS_PER_POINT * len(design))
    inflation = solver.average.inflation if solver.average else 1.0
    min_blocks = max(round(effort * _MIN_HIDDEN_POINTS / neighbourhoods.group_size), 2)
    tables, first_number = [], 0
    for folds, share in batches:
        affordable = int(share * seconds / neighbourhoods.seconds_per_block)
        blocks = neighbourhoods.sample(folds, max(affordable, min_blocks))
        if blocks:
            table = error_table(
                design, folds, blocks, cross_validate(process, blocks), first_number
            )
            tables.append(table.assign(variance=inflation * table["variance"]))
        first_number += len(folds)
    return pd.concat(tables, ignore_index=True) if tables else None


def error_table(
    design: Design,
    folds: Sequence[Fold],
    blocks: Sequence[HeldOutBlock],
    held_out: HeldOutErrors,
    first_number: int = 0,
) -> pd.DataFrame:
    """Return the `hidden_point_table` of these blocks, with weights, errors and variances."""
    tables = []
    for number, fold in enumerate(folds):
        in_fold = [k for k, block in enumerate(blocks) if block.fold == number]
        if in_fold:
            points = np.concatenate([blocks[k].points for k in in_fold])
            table = hidden_point_table(design, fold, first_number + number, points)
            weights = [np.full(len(blocks[k].points), blocks[k].weight) for k in in_fold]
            table["weight"] = np.concatenate(weights)
            table["error"] = np.concatenate([held_out.errors[k] for k in in_fold])
            table["variance"] = np.concatenate([held_out.variances[k] for k in in_fold])
            tables.append(table)
    return pd.concat(tables, ignore_index=True)
