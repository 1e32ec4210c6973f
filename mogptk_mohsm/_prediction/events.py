"""A model's events, as a table in the data's units."""

import math

import numpy as np
import pandas as pd

from .._base.terms import Terms
from .._base.types import Array
from .._tables.dataset.clock import channel_labels
from .components import data_scale, learned_terms
from .view import ModelView

_TAKES_PART = 0.5  # the correlation with the event's strongest channel
_REACH = 2.0  # over l: there a burst has a third of its size, and 95% of its power lies within


def each_event(terms: Terms[Array]) -> list[Terms[Array]]:
    numbers = terms.event[:, 0]
    return [terms.select(np.flatnonzero(numbers == n)) for n in np.unique(numbers[numbers > 0])]


def extent_of(event: Terms[Array], j: int) -> tuple[float, float]:
    """Where it begins and ends in channel j, on the common clock."""
    center, reach = event.center[:, 0] - event.delay[:, j, 0], _REACH / event.sharpness[:, j, 0]
    return float((center - reach).min()), float((center + reach).max())


def taking_part(event: Terms[Array]) -> Array:
    ties = np.abs(event.coupling).max(0)
    return np.flatnonzero(ties[ties.sum(1).argmax()] > _TAKES_PART)


def event_table(model: ModelView) -> pd.DataFrame:
    clock, labels, scale, rows = model._clock, channel_labels(model.dataset), data_scale(model), []
    for event in each_event(learned_terms(model)):
        first, *_ = part = taking_part(event)
        energy = event.amplitude[:, first] ** 2 / event.sharpness[:, first, 0]
        lags = event.delay[k := energy.argmax(), first, 0] - event.delay[k, part, 0]
        sizes = np.copysign(event.amplitude[k] * scale, event.coupling[k, first])
        rows.append(
            (
                event.center[k, 0] - event.delay[k, first, 0],
                np.ptp(extent_of(event, first)),
                np.average(np.abs(event.frequency[:, first, 0]), weights=energy) / math.tau,
                tuple(labels[j] for j in part),
                tuple(pd.Index(clock.durations(lags))),
                tuple(sizes[part].tolist()),
                event.event[0, 1],
            )
        )
    columns = ["time", "length", "frequency", "channels", "delays", "sizes", "evidence"]
    table = pd.DataFrame(rows, columns=columns).astype({"frequency": float, "evidence": float})
    table["time"] = clock.dates(table["time"].to_numpy(float))
    table["length"] = clock.durations(table["length"].to_numpy(float))
    return table.rename_axis("event")
