"""A model with the same parameters on other observations."""

import copy
from typing import TypeVar

import mogptk
import numpy as np
import pandas as pd
import torch

from .._base.errors import warn
from .._base.frames import as_pandas
from .._base.types import Array, Channels
from .._inference.choice import EXACT_LIMIT, has_data_variance, vecchia_for
from .._inference.exact import Exact
from .._pipeline.context import Context, ModelView
from .._pipeline.pipeline import Pipeline
from .._pipeline.wording import counted, logger
from .._stages import STAGES, FaultySpells, LevelChanges, Outliers
from .._stages.faulty_spells.screening import Screening
from .._tables.dataset.clock import Clock, channel_label, convert
from .._tables.dataset.further import further_table
from .._tables.dataset.inputs import as_dataset, channel_index
from .._training.standardised import update_variational
from .covariates import carried, split_off
from .fitting import carry_over
from .parts import UNFITTED, ModelParts

M = TypeVar("M", bound=ModelParts)

# The mean of a short batch may lie so many of the fitted data's standard deviations off by chance.
_MAX_CHANCE_SHIFT = 1.5


def matched_channels(model: ModelView, data: mogptk.DataSet) -> dict[int, mogptk.Data]:
    """Return the new channels by the model's numbers, with inputs in those channels' units."""
    names, clock, old = data.get_names(), Clock(data), model._clock
    if None in names and len(data) != len(model.dataset):
        raise ValueError(
            f"name the new channels, or give all {len(model.dataset)} in the model's order"
        )
    if len(clock.common) != len(old.common):
        raise ValueError(
            f"the new data have {len(clock.common)} input dimensions, the model {len(old.common)}"
        )
    if [unit is None for unit in clock.common] != [unit is None for unit in old.common]:
        raise ValueError(
            "the new data and the model's must both have dates as inputs, or both numbers"
        )
    matched = {}
    for place, channel in enumerate(data):
        j = place if None in names else channel_index(model.dataset, channel.name)
        if j in matched:
            raise ValueError(f"channel {channel_label(data, place)!r} is given twice")
        matched[j] = new = copy.copy(channel)
        for field in ("X", "X_pred"):
            if (X := getattr(channel, field)) is not None:
                columns = map(convert, X.T, clock.channel_units[place], old.channel_units[j])
                setattr(new, field, np.column_stack(list(columns)))
    return matched


def _merged(old: mogptk.Data, new: mogptk.Data | None, append: bool) -> mogptk.Data:
    """Return a copy of a channel with the new readings in place of its old ones, or after them."""
    channel = old.copy()
    if new is None:
        channel.mask &= append
        return channel
    sources = [old, new] if append else [new]
    channel.X, channel.Y, channel.mask = (
        np.concatenate([getattr(s, f) for s in sources]) for f in ("X", "Y", "mask")
    )
    bars = [np.zeros(len(s.Y)) if s.Y_err is None else s.Y_err for s in sources]
    channel.Y_err = np.concatenate(bars) if any(s.Y_err is not None for s in sources) else None
    if not append:
        channel.X_pred, channel.removed_ranges = new.X_pred, [[] for _ in old.removed_ranges]
    elif old.X_pred is not None:
        channel.X_pred = np.unique(np.concatenate([old.X_pred, new.get_prediction_data()]), axis=0)
    return channel


def condition(
    model: M, data: Channels | pd.DataFrame, append: bool, origin: Array | float | None = None
) -> M:
    """Return the model on other data, whose clock starts at `origin` or else at the model's."""
    if isinstance(data := as_pandas(data), pd.DataFrame):
        data = further_table(data, model.dataset, {}).dataset()
    matched = matched_channels(model, split_off(model, as_dataset(data)))
    dataset = as_dataset(
        [_merged(old, matched.get(j), append) for j, old in enumerate(model.dataset)]
    )
    dataset = carried(model, dataset, matched, append)
    for j in set(range(len(dataset))) - set(matched) if not append else ():
        # A channel that was not observed is predicted where the others were.
        rows = [model._clock.to_common(i, dataset[i].get_prediction_data()) for i in matched]
        dataset[j].X_pred = model._clock.to_channel(j, np.unique(np.concatenate(rows), axis=0))
    new, pipeline = with_dataset(model, dataset, origin), model._pipeline
    vars(new).pop("_retention", None)  # It was about the old readings.
    if append:
        _warn_of_repeated_times(model, matched)
        if pipeline.get(Outliers) and new.gpr.input_dims == 2:
            pipeline, notes = screened(new, model, doubts_shifts=False)
            for note in notes:
                logger.warning(note)
    elif pipeline.get(LevelChanges) and _is_another_recording(new, model):
        pipeline = pipeline.without(LevelChanges)
    carry_over(new, pipeline)
    return new


def with_dataset(model: M, dataset: mogptk.DataSet, origin: Array | float | None = None) -> M:
    """Return a model with copies of the parameters on this data set, and no fitted stages yet."""
    if not (points := sum(int(channel.mask.sum()) for channel in dataset)):
        raise ValueError("the new data have no training points")
    old, inference = model.gpr, copy.copy(model._inference)
    if inference is None and points > EXACT_LIMIT and old.input_dims == 2:
        inference = vecchia_for(len(dataset))
    if has_data_variance(inference):
        raise ValueError(
            "data_variance belongs to the old points: give error bars as Y_err instead"
        )
    new = object.__new__(type(model))
    new.__dict__.update(model.__dict__, _pipeline=UNFITTED)
    kernel, mean, likelihood = copy.deepcopy((old.kernel, old.mean, old.likelihood))
    origin = model._clock.origin if origin is None else origin
    new._assemble(dataset, kernel, inference, mean, model.name, origin)
    new.gpr.likelihood = likelihood
    update_variational(new.gpr)
    if isinstance(old, Exact):
        new.gpr.tuned, new.gpr.average = old.tuned, old.average
        new.gpr.calibration = old.calibration
    return new


def screened(new: M, fitted: M, doubts_shifts: bool) -> tuple[Pipeline, list[str]]:
    """Return the fitted pipeline with the faults of `new`'s further readings, and what to say."""
    screening = Screening(Context.of(new), Context.of(fitted), doubts_shifts)
    screening.run()
    spells, changes = screening.stages()
    pipeline = fitted._pipeline.with_stage(FaultySpells, spells, STAGES)
    return pipeline.with_stage(LevelChanges, changes, STAGES), screening.notes


def _warn_of_repeated_times(model: ModelView, matched: dict[int, mogptk.Data]) -> None:
    count = 0
    for j, channel in matched.items():
        known = set(map(tuple, model.dataset[j].get_train_data()[0].tolist()))
        count += sum(tuple(x) in known for x in channel.get_train_data()[0].tolist())
    if count:
        warn(
            f"the new data repeat the times of {counted(count, 'reading')} that the model holds, "
            "and append=True keeps both. update() replaces the old readings instead"
        )


def _is_another_recording(new: ModelView, fitted: ModelView) -> bool:
    """Return whether the new readings neither include any fitted ones nor follow them."""
    readings, old = Context.of(new).observations, Context.of(fitted).observations
    shares_readings = (readings.positions_in(old.readings) >= 0).any()
    return not (shares_readings or readings.time.min() > old.time.max())


@torch.no_grad()
def follow_levels(model: M, fitted: ModelView) -> M:
    """Return a conditioned model with its level moved to its new data.

    A channel's level moves only as far as the fitted data's spread cannot explain the difference.
    """
    solver, channels = model.gpr, range(len(model.dataset))
    new, old = (
        [each.residual()[each.X[:, 0] == j].cpu().numpy() for j in channels]
        for each in (solver, fitted.gpr)
    )
    difference = np.array([residuals.mean() if len(residuals) else 0.0 for residuals in new])
    by_chance = np.array([_MAX_CHANCE_SHIFT**2 * np.mean(residuals**2) for residuals in old])
    # The shift sets in gently, so that two batches that are alike are filled alike.
    shift = difference * np.maximum(1.0 - by_chance / (difference**2 + 1e-300), 0.0)
    if shift.any():
        with solver.changing_every_fit(lambda fit: fit._replace(mean=fit.mean + shift)):
            solver.mean.level.assign(solver.mean.level().cpu().numpy() + shift)
        carry_over(model, model._pipeline)  # The stages were reviewed at the old level.
    return model
