"""Putting a model's time on the data's local clock, so that its seasons follow daylight saving.

All channels share the clock, so the delays between them keep their meaning.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._base.sampling import sampling_step
from .._inference.exact import Exact
from .._pipeline.context import Context
from .._pipeline.observations import Observations
from .._tables.dataset.clock import Clock, convert
from .._tables.dataset.sampling import follows_local_time
from .._tables.dataset.zones import zone_of
from .._validation.daily_cycles import keeps_local_time
from .parts import ModelParts

# A zone has given up daylight saving if its clocks last changed so long before the data.
_YEAR = np.timedelta64(366, "D")
# Samples that are further apart than these many hours show no daily cycle, and no weekly one.
_MAX_STEP_FOR_DAYS = 12.0
_MAX_STEP_FOR_WEEKS = 84.0
# No stage has this number in the second place of its signature.
_SIGNATURE_CODE = -24
# A kernel hardly notices that its points have moved by less than this share of a step.
_NEGLIGIBLE_MOVE = 0.1


def chosen_offset(model: ModelParts) -> int | None:
    """Return the `base_offset` of the clock that suits the training points, or None for UTC."""
    zone, clock = zone_of(model.dataset), model._clock
    is_dated_series = len(clock.common) == 1 and clock.common[0] is not None
    if zone is None or not is_dated_series or not isinstance(model.gpr, Exact):
        return None
    data = Context.of(model).observations
    dates = np.unique(clock.dates(data.time))
    # A table of offsets may show its first change in later rows, while a named zone's are known.
    are_changes_known = "zone" in model.dataset[0].reading or len(zone.changes) > 0
    if are_changes_known and not (zone.ramps()[0].astype("M8[s]") > dates[0] - _YEAR).any():
        return None
    base_offset = int(zone.offset_at(dates[0]))
    counts = clock.to_utc(data.time + clock.origin)
    local_counts = Clock(model.dataset, base_offset=base_offset).to_local(counts)
    utc, local = (convert(each, clock.common[0], "h") for each in (counts, local_counts))
    step = sampling_step(utc)
    if step <= _MAX_STEP_FOR_DAYS:
        is_local = keeps_local_time(data.channel, utc, local, data.y)
    else:
        # Such samples cannot show a shift by an hour, so they get the clock on which they are even.
        is_local = step <= _MAX_STEP_FOR_WEEKS and follows_local_time(dates, zone.to_local(dates))
    return base_offset if is_local else None


def set_clock(model: ModelParts, base_offset: int | None) -> None:
    """Put the model's training points on the clock with this `base_offset`, or on UTC for None."""
    old, solver = model._clock, model.gpr
    if base_offset == old.base_offset or not isinstance(solver, Exact):
        return
    new = Clock(model.dataset, old.origin, base_offset)

    def moved(data: Observations) -> Observations:
        time = new.to_local(old.to_utc(data.time + old.origin)) - old.origin
        return data._replace(X=np.column_stack([data.X[:, 0], time]))

    held, original = moved(Observations.held_by(solver)), model._pipeline.original
    solver.observe(held.X, held.y, held.known_variance)
    model._clock, model._base_offset = new, base_offset
    model._pipeline = replace(model._pipeline, original=original and moved(original))


@contextmanager
def on_chosen_clock(model: ModelParts) -> Iterator[None]:
    """Put the model on the clock that suits its data for a fit, and back if that is refused."""
    earlier_offset = model._base_offset
    set_clock(model, chosen_offset(model))
    unfitted = model._pipeline
    try:
        yield
    finally:
        if model._pipeline is unfitted:
            set_clock(model, earlier_offset)


def clock_signature(model: ModelParts) -> list[list[float]]:
    """Return a row like those of `Stage.signature` if the local clock has moved training points.

    It keeps a `state_dict` from being loaded into a model that has those points in UTC.
    """
    if model._base_offset is None:
        return []
    times = model.gpr.X[:, 1].cpu().double().numpy() + model._clock.origin
    is_moved = np.abs(model._clock.to_utc(times) - times).max() > _NEGLIGIBLE_MOVE * sampling_step(
        times
    )
    return [[0, _SIGNATURE_CODE, model._base_offset, 0, 0]] if is_moved else []
