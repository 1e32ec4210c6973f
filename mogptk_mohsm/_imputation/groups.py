"""Filling a table that has too many channels for one fit."""

import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from .._adapting.bounds import stated_bounds
from .._adapting.kinds import stated_kinds
from .._base.errors import holding_warnings, warn
from .._kernels.mixtures import Counts
from .._models.model import MOST_CHANNELS, Model
from .._models.spectral import MOHSM
from .._parallel.workers import Workers, progress_bar
from .._prediction.outliers import outlier_places
from .._tables.files.cells import Sheet
from .._tables.table import Table
from .fills import Filling, Wishes, fill, unfilled
from .related import Group, related_groups

logger = logging.getLogger("mogptk_mohsm")


@dataclass(frozen=True)
class Recipe:
    """How each group is fitted."""

    options: dict[str, Any]  # for `fit`
    wishes: Wishes | None  # without them the models are kept, and nothing is filled
    P: int | None = None
    Q: Counts | None = None


class _Result(NamedTuple):
    model: Model | None
    filling: Filling | None
    outliers: int
    warnings: list[str]


def is_wide(table: Table) -> bool:
    return len(table.channels) > MOST_CHANNELS


def part_of(table: Table, names: list[str]) -> Table:
    """Without the cells, which a worker has no use for."""
    channels = {name: table.channels[name] for name in names}
    return replace(table, sheet=Sheet(pd.DataFrame()), channels=channels)


def _fit_group(recipe: Recipe, job: tuple[Group, Table]) -> _Result:
    (group, table), options = job, dict(recipe.options)
    for option, stated in recipe.options.items():
        if isinstance(stated, Mapping):
            options[option] = {name: stated[name] for name in group.names if name in stated}
    with holding_warnings() as held:
        model = MOHSM(table.dataset(), recipe.P, recipe.Q).fit(progress=False, **options)
        filling = None
        if (wishes := recipe.wishes) is not None:
            # Groups that drew the same numbers would be tied to each other.
            seed = wishes.seed + zlib.crc32(group.members[0].encode())
            filling = fill(part_of(table, group.members), model, replace(wishes, seed=seed))
    outliers = sum(map(len, outlier_places(model)[: len(group.members)]))
    return _Result(None if filling else model, filling, outliers, held)


def _by_name(table: Table, recipe: Recipe) -> Recipe:
    """A channel's number in the table is not its number in its group."""
    names, dataset, options = list(table.channels), table.dataset(), dict(recipe.options)
    if bounds := stated_bounds(dataset, options.get("bounds", True)):
        options["bounds"] = {names[j]: (own.lower, own.upper) for j, own in bounds.items()}
    if kinds := stated_kinds(dataset, options.get("kinds", True)):
        if "part" in kinds.values():
            raise ValueError(f"kinds: a sum needs one fit, which takes {MOST_CHANNELS} channels")
        options["kinds"] = {names[j]: kind for j, kind in kinds.items()}
    return replace(recipe, options=options)


def in_groups(
    table: Table, recipe: Recipe, progress: bool, n_jobs: int | None, backend: str | None = None
) -> tuple[Filling, list[tuple[Group, Model]]]:
    """The filled table or, without wishes, each group's model."""
    groups, whole = related_groups(table), unfilled(table, recipe.wishes or Wishes())
    logger.warning(
        f"The table has {len(table.channels):,} channels, and one fit takes {MOST_CHANNELS}. So it "
        f"is filled in {len(groups):,} groups of related channels."
    )
    if recipe.wishes and not recipe.wishes.replace_outliers:
        groups = [own for own in groups if any(whole.filled[n].any() for n in own.members)]
    workers = Workers(_by_name(table, recipe), backend, n_jobs, prefer="processes")
    results = workers.map(_fit_group, [(own, part_of(table, own.names)) for own in groups])
    done = list(progress_bar(progress, results, desc="fit", total=len(groups), unit=" groups"))
    for result in done:
        for ours, theirs in zip(whole, result.filling or (), strict=False):
            ours.update(theirs)
    if outliers := sum(result.outliers for result in done):
        logger.warning(
            f"The fits set aside {outliers:,} points as outliers; robust=False keeps them."
        )
    if said := [result.warnings[0] for result in done if result.warnings]:
        warn(f"{len(said):,} of {len(done):,} groups gave a warning. The first: {said[0]}")
    return whole, [(g, own.model) for g, own in zip(groups, done, strict=True) if own.model]
