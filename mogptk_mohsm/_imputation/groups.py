"""A table with too many channels for one model is fitted and filled in groups of channels."""

import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from .._base.errors import holding_warnings, warn
from .._kernels.mixtures import Counts
from .._models.model import MAX_CHANNELS, Model
from .._models.spectral import MOHSM
from .._parallel.workers import Workers, progress_bar
from .._pipeline.context import Context
from .._pipeline.statements import stated_bounds, stated_kinds
from .._tables.files.cells import Sheet
from .._tables.table import Table
from .complete_fit import fit_completely
from .fills import FillOptions, Fills, fill, mark_gaps
from .related import Group, related_groups

logger = logging.getLogger("mogptk_mohsm")


@dataclass(frozen=True)
class GroupSettings:
    """These settings say how each group is fitted and filled."""

    fit_options: dict[str, Any]
    fill_options: FillOptions | None  # If this is None, the models are kept and nothing is filled.
    P: int | None = None
    Q: Counts | None = None


class _GroupResult(NamedTuple):
    """A worker sends this back for one group. It holds either the model or the fills."""

    model: Model | None
    fills: Fills | None
    outlier_count: int
    warnings: list[str]


def needs_groups(table: Table) -> bool:
    """Return whether the table has more channels than one model can take."""
    return len(table.channels) > MAX_CHANNELS


def select_channels(table: Table, names: list[str]) -> Table:
    """Return the table with only these channels, and without its cells, which no worker needs."""
    channels = {name: table.channels[name] for name in names}
    return replace(table, sheet=Sheet(pd.DataFrame()), channels=channels)


def _fit_group(settings: GroupSettings, job: tuple[Group, Table]) -> _GroupResult:
    """Fit one group's model, and return the fills of the group's members or else the model."""
    group, table = job
    fit_options = dict(settings.fit_options)
    for option, value in settings.fit_options.items():
        if isinstance(value, Mapping):
            fit_options[option] = {name: value[name] for name in group.names if name in value}
    with holding_warnings() as warnings:
        model = MOHSM(table.dataset(), settings.P, settings.Q)
        fit_completely(model, progress=False, **fit_options)
        fills = None
        if settings.fill_options is not None:
            # Each group has a different seed, since a shared one would correlate their draws.
            seed = settings.fill_options.seed + zlib.crc32(group.members[0].encode())
            fill_options = replace(settings.fill_options, seed=seed)
            fills = fill(select_channels(table, group.members), model, fill_options)
    member_outliers = Context.of(model).rejected_by_channel()[: len(group.members)]
    outlier_count = sum(map(len, member_outliers))
    return _GroupResult(model if fills is None else None, fills, outlier_count, warnings)


def _keyed_by_name(table: Table, settings: GroupSettings) -> GroupSettings:
    """Return the settings with their bounds and kinds keyed by the channels' names.

    Numbers would not do, since a channel's number in the table is not its number in its group.
    """
    names = list(table.channels)
    dataset = table.dataset()
    options = dict(settings.fit_options)
    bounds = stated_bounds(dataset, options.get("bounds", True))
    if bounds:
        options["bounds"] = {names[j]: ends for j, ends in bounds.items()}
    kinds = stated_kinds(dataset, options.get("kinds", True))
    if kinds:
        if "part" in kinds.values():
            raise ValueError(f"kinds: a sum needs one fit, which takes {MAX_CHANNELS} channels")
        options["kinds"] = {names[j]: kind for j, kind in kinds.items()}
    return replace(settings, fit_options=options)


def fit_in_groups(
    table: Table,
    settings: GroupSettings,
    progress: bool,
    n_jobs: int | None,
    backend: str | None = None,
) -> tuple[Fills, list[tuple[Group, Model]]]:
    """Fit a model to each group of related channels, and return the fills and the models.

    With fill options in the settings, the list of models is empty. Without them nothing is filled,
    and the list pairs each group with its model.
    """
    groups = related_groups(table)
    fills = mark_gaps(table, settings.fill_options or FillOptions())
    logger.warning(
        f"The table has {len(table.channels):,} channels, and one fit takes {MAX_CHANNELS}. So it "
        f"is filled in {len(groups):,} groups of related channels."
    )
    if settings.fill_options is not None and not settings.fill_options.replace_outliers:
        # A group without gaps has nothing to fill, so it needs no fit.
        groups = [
            group for group in groups if any(fills.mask[name].any() for name in group.members)
        ]
    workers = Workers(_keyed_by_name(table, settings), backend, n_jobs, prefer="processes")
    jobs = [(group, select_channels(table, group.names)) for group in groups]
    pending = workers.map(_fit_group, jobs)
    results = list(progress_bar(progress, pending, desc="fit", total=len(groups), unit=" groups"))

    for result in results:
        if result.fills is not None:
            for table_field, group_field in zip(fills, result.fills, strict=True):
                table_field.update(group_field)
    outlier_count = sum(result.outlier_count for result in results)
    if outlier_count:
        logger.warning(
            f"The fits set aside {outlier_count:,} points as outliers; robust=False keeps them."
        )
    first_warnings = [result.warnings[0] for result in results if result.warnings]
    if first_warnings:
        warn(
            f"{len(first_warnings):,} of {len(results):,} groups gave a warning. "
            f"The first: {first_warnings[0]}"
        )
    models = [
        (group, result.model) for group, result in zip(groups, results, strict=True) if result.model
    ]
    return fills, models
