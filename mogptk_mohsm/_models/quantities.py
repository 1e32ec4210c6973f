"""Giving each channel its kind, and telling the user what was inferred."""

import logging
from dataclasses import replace

import numpy as np

from .._adapting import kinds, summing
from .._adapting.adaptation import Adaptation, Observations
from .._prediction.paths import Meter
from .._prediction.sums import Sums
from .._tables.dataset.clock import channel_labels
from .parts import ModelParts

logger = logging.getLogger("mogptk_mohsm")


def with_kinds(
    model: ModelParts,
    new: Adaptation,
    data: Observations,
    given: kinds.StatedKinds | bool,
    may_reshape: bool,
) -> Adaptation:
    """`may_reshape` is false if the user's own values or priors are about the data as they are."""
    if data.X.shape[1] > 2:
        return new
    labels, stated = channel_labels(model.dataset), kinds.stated_kinds(model.dataset, given)
    free = [
        j
        for j, channel in enumerate(model.dataset)
        if given is not False and j not in stated and not channel.Y_transformer.transformers
    ]
    points, paths = (data.channel, data.X[:, 1], data.y), {}
    if "part" in stated.values():
        sums: Sums | None = summing.stated_sum(*points, stated, len(labels))
    else:
        sums = summing.find_sums(*points, free, len(labels))
    for j, name in enumerate(labels):
        x, y = data.series(j)
        inferring = may_reshape and j in free and not (sums and j in sums.members)
        kind = kinds.inferred_kind(name, y) if inferring else stated.get(j)
        if path := kinds.path_for(kind, name, x, y):
            paths[j] = path
    watched = [j for j in free if new.robust and not isinstance(paths.get(j), Meter)]
    return replace(new, paths=paths, sums=sums, watched=tuple(watched))


def report_kinds(model: ModelParts, stated: dict[int, str]) -> None:
    adaptation, labels = model._adaptation, list(map(repr, channel_labels(model.dataset)))
    found = [
        f"{labels[j]} is {kinds.described(path)}"
        for j, path in adaptation.paths.items()
        if j not in stated
    ]
    if adaptation.sums and "part" not in stated.values():
        found += summing.described(adaptation.sums, labels)
    for j, own in adaptation.bounds.items():
        ends = {"floor": own.lower or -np.inf, "ceiling": own.upper}
        found += [
            f"{labels[j]} has a {name} at {end:g}"
            for name, end in ends.items()
            if np.isfinite(end) and not own.stated
        ]
    if found:
        more = f"; and {len(found) - 5:,} more" * (len(found) > 5)
        logger.warning(
            f"fit() found that {'; '.join(found[:5])}{more}. Predictions keep to that, unless "
            "you state other kinds."
        )


def report_stuck(model: ModelParts) -> None:
    outliers, data = model._adaptation.outliers, model._adaptation.original
    if outliers and data and outliers.stuck is not None and outliers.stuck.any():
        labels = channel_labels(model.dataset)
        names = [labels[j] for j in np.unique(data.channel[outliers.places[outliers.stuck]])]
        logger.warning(
            f"{outliers.stuck.sum():,} of them repeat one value, as a stuck sensor does, in "
            f"{names}. If that is a true plateau, state the channel's kind as 'plain'."
        )
