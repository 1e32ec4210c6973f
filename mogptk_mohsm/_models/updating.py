"""Taking new rows into a fitted model: merge them, screen them, and drop the oldest history."""

from typing import TypeVar

import numpy as np
import pandas as pd

from .._base.errors import holding_warnings, warn
from .._base.types import Channels
from .._pipeline.context import Context
from .._pipeline.observations import without_points
from .._pipeline.wording import flagged_in_words, listed, logger, moments
from .._stages import Effects, FaultySpells
from .._stages.effects.steps import FIRST_AFTER
from .conditioning import screened, with_dataset
from .fitting import can_exchange_points, carry_over
from .merging import Merger
from .parts import ModelParts
from .retention import Retention, trimmed

M = TypeVar("M", bound=ModelParts)


def update(model: M, rows: Channels | pd.DataFrame) -> M:
    """Take new rows into the model, in place. Nothing is trained.

    Each new reading is first scored against its prediction. The spells of a dead, stuck or rescaled
    sensor are left out of forecasts, and `outliers` lists them. A change of level that lasts is
    taken up. From time to time the oldest readings are dropped, so that the cost does not grow. The
    logger "mogptk_mohsm" tells of all three.

    Parameters
    ----------
    rows : mogptk.DataSet or DataFrame
        Some or all of the channels, matched by name. A frame is read as the model's own table was.
        A reading replaces any that the model has at its time, and an empty cell changes nothing.

    Returns
    -------
    self
        Holding the rows. After an error it is as it was.

    Examples
    --------
    >>> import copy
    >>> nightly = copy.deepcopy(model)
    >>> news = pd.DataFrame({"time": ["2024-05-05 00:00"], "upstream": [2.1]})
    >>> len(nightly.update(news).update(news).dataset[0].Y) - len(model.dataset[0].Y)
    1
    """
    if not (can_exchange_points(model) and model.gpr.input_dims == 2):
        raise ValueError(
            "update() needs one input dimension, and exact or Vecchia inference without "
            "data_variance. condition(rows, append=True) adds rows without screening them"
        )
    saved = vars(model).get("_retention")
    retention = Retention(*saved) if saved else Retention.starting_from(model.dataset)
    merger = Merger(model, rows, retention.dropped_until)
    notes = merger.notes
    if merger.has_news:
        new, further_notes = _updated(model, merger, retention)
        notes += further_notes
        vars(model).update(vars(new))
    for note in notes:
        logger.warning(note)
    return model


def _updated(model: M, merger: Merger, retention: Retention) -> tuple[M, list[str]]:
    """Return a new model on the merged data, and what the user must know."""
    new, pipeline = with_dataset(model, merger.dataset), model._pipeline
    notes: list[str] = []
    if (model._last_fit or {}).get("options", {}).get("robust", True):
        pipeline, notes = screened(new, model, doubts_shifts=True)
    spells = pipeline.get(FaultySpells)
    accepted = without_points(new.dataset, spells.rejected) if spells else new.dataset
    drivers = [pipeline.driver_names(j) for j in range(len(accepted))]
    if shorter := trimmed(Context.of(new), accepted, drivers, retention):
        dataset, retention, note = shorter
        new = with_dataset(model, dataset)
        notes.append(note)
    vars(new)["_retention"] = list(retention)
    # The stages would log all their old rejections again, every night.
    with holding_warnings() as warnings:
        carry_over(new, pipeline)
    for message in warnings:
        warn(message)
    before, after = Context.of(model), Context.of(new)
    notes += _new_rejections(before, after) + _new_steps(before, after)
    return new, notes


def _new_rejections(before: Context, after: Context) -> list[str]:
    """Return sentences on the readings that the fitted stages reject for the first time."""
    places, spells = after.pipeline.rejected, after.pipeline.get(FaultySpells)
    earlier = before.observations.take(before.pipeline.rejected).readings
    is_new = after.observations.take(places).positions_in(earlier) < 0
    is_new &= ~np.isin(places, spells.rejected if spells else [])
    reasons = np.array(after.pipeline.reasons(after))
    return flagged_in_words(after, places[is_new], reasons[is_new].tolist())


def _new_steps(before: Context, after: Context) -> list[str]:
    """Return a sentence for each channel in which `Effects` has found a later step than before."""
    old, new = (context.pipeline.get(Effects) for context in (before, after))
    sentences = []
    for j, effect in new.effects.items() if old and new else ():
        known = old.effects[j].steps[:, FIRST_AFTER] if old and j in old.effects else np.zeros(0)
        times = effect.steps[:, FIRST_AFTER]
        if len(times := times[times > known.max(initial=-np.inf)]):
            sentences.append(
                f"{after.labels[j]!r} steps at {listed(moments(after, after.clock.dates(times)))}. "
                "The model takes that up as a change of level, and forecasts follow it."
            )
    return sentences
