"""Giving a model its covariates, and carrying those and its calendar over to other observations."""

import mogptk
import numpy as np
import pandas as pd

from .._base.dataset import DataSet
from .._inference import choice
from .._inference.likelihoods import Level
from .._kernels.mixtures import mixtures_in
from .._pipeline.context import Context
from .._search.constraints import is_constrained
from .._stages.effects.drivers import driver_of
from .._tables.dataset.channel import forget_rows, predicts_at_rows
from .._tables.dataset.clock import channel_labels
from .._tables.dataset.covariates import (
    Covariates,
    by_time,
    covariates_of,
    named_covariates,
    with_columns,
    with_covariates,
)
from .._tables.dataset.zones import with_later_offsets
from .._training.start import start
from .parts import UNFITTED, ModelParts


def take_covariates(model: ModelParts, covariates: Covariates) -> None:
    """Give the model its covariates. A named channel leaves it, so the kernel is made anew."""
    dataset, old = with_covariates(model.dataset, covariates), model.gpr
    if len(dataset) == len(model.dataset):
        model.dataset = dataset
        return
    layouts = [mixture.layout for mixture in mixtures_in(old.kernel)]
    if type(old.mean) is not Level or is_constrained(old.kernel, model._make_kernel(layouts)):
        raise ValueError(
            "covariates: the mean, priors or constraints that you set are for all the channels. "
            "Name the covariates in read_table(), before you build the model"
        )
    new = object.__new__(type(model))  # so that a failure leaves the model whole
    vars(new).update(vars(model), dataset=dataset, _pipeline=UNFITTED)
    kernel = new._make_kernel(layouts[:1] * len(dataset))
    new._assemble(dataset, kernel, model._inference, None, model.name, model._clock.origin)
    start(new.gpr, None, 0, noise=not choice.sets_noise(model._inference))
    vars(model).update(vars(new))


def split_off(model: ModelParts, data: mogptk.DataSet) -> mogptk.DataSet:
    """Return new data with the model's covariates among their channels made covariates again."""
    known = covariates_of(model.dataset[0]).keys() - set(channel_labels(model.dataset))
    names = [name for name in channel_labels(data) if name in known]
    return with_covariates(data, names) if names else data


def _history(model: ModelParts, j: int, name: str, first: float, absent: bool) -> pd.Series:
    """Return what the model knows of a driver before `first`, which a slow response remembers."""
    driver = driver_of(Context.of(model).accepted_dataset(), model._clock, j, name)
    x, values = driver.times[driver.times < first], driver.values[driver.times < first]
    if absent and len(x) < 2:  # two readings at its usual value say how often it is read
        distinct, counts = driver.distinct
        usual = distinct[counts.argmax()] if driver.is_marker else driver.values.mean()
        x, values = first - driver.step * np.array([2, 1]), np.full(2, usual)
    return by_time(model._clock.dates(x), values)


def _carry_calendar(
    channel: mogptk.Data, new: dict[int, mogptk.Data], j: int, append: bool
) -> None:
    """Let channel j know what the new channels show of the zone, and whether they bring rows."""
    if hasattr(channel, "reading"):
        for data in new.values():
            channel.reading = with_later_offsets(channel.reading, getattr(data, "reading", {}))
    if j in new:
        had_rows = predicts_at_rows(channel) or not append
        forget_rows(channel, not (had_rows and predicts_at_rows(new[j])))


def carried(
    model: ModelParts, dataset: mogptk.DataSet, new: dict[int, mogptk.Data], append: bool
) -> mogptk.DataSet:
    """Return a conditioned model's data set, with the drivers that the `new` channels bring."""
    clock, labels, channels = model._clock, channel_labels(dataset), []
    first = min(clock.to_common(j, data.X)[:, 0].min(initial=np.inf) for j, data in new.items())
    for j, channel in enumerate(dataset):
        columns = covariates_of(new.get(j, next(iter(new.values()))))
        columns = {name: column for name, column in columns.items() if len(column)}
        if not append:
            named = named_covariates(channel)
            kept = {name: old for name, old in covariates_of(channel).items() if name in named}
            for name in model._pipeline.driver_names(j):
                if name in columns or name not in named:
                    seen = name in labels and dataset[labels.index(name)].mask.any()
                    kept[name] = _history(model, j, name, first, not (seen or name in columns))
            channel.covariates = kept
        _carry_calendar(channel, new, j, append)
        channels.append(with_columns(channel, columns))
    return DataSet(channels)
