"""A model's events, as a table in the data's units."""

import math

import numpy as np
import pandas as pd

from .._base.terms import Terms
from .._base.types import Array
from .._pipeline.context import Context, ModelView
from .._tables.dataset.clock import channel_labels
from .components import learned_terms

# A channel takes part in an event from this correlation with its strongest channel.
_MIN_CORRELATION = 0.5
# At so many lengthscales from its centre a burst has a third of its size, and 95% of its power.
_HALF_WIDTH = 2.0


def each_event(terms: Terms[Array]) -> list[Terms[Array]]:
    numbers = terms.event[:, 0]
    return [terms.select(np.flatnonzero(numbers == n)) for n in np.unique(numbers[numbers > 0])]


def extent_of(event: Terms[Array], j: int) -> tuple[float, float]:
    """Return where an event begins and ends in channel j, on the common clock."""
    center, reach = (
        event.center[:, 0] - event.delay[:, j, 0],
        _HALF_WIDTH / event.sharpness[:, j, 0],
    )
    return float((center - reach).min()), float((center + reach).max())


def taking_part(event: Terms[Array]) -> Array:
    """Return the channels in which an event shows."""
    correlations = np.abs(event.coupling).max(0)
    return np.flatnonzero(correlations[correlations.sum(1).argmax()] > _MIN_CORRELATION)


def event_table(model: ModelView) -> pd.DataFrame:
    clock, labels, rows = model._clock, channel_labels(model.dataset), []
    scale = Context.of(model).data_scales()
    for event in each_event(learned_terms(model)):
        channels = taking_part(event)
        first = channels[0]
        energy = event.amplitude[:, first] ** 2 / event.sharpness[:, first, 0]
        k = energy.argmax()
        lags = event.delay[k, first, 0] - event.delay[k, channels, 0]
        sizes = np.copysign(event.amplitude[k] * scale, event.coupling[k, first])
        rows.append(
            (
                event.center[k, 0] - event.delay[k, first, 0],
                np.ptp(extent_of(event, first)),
                np.average(np.abs(event.frequency[:, first, 0]), weights=energy) / math.tau,
                tuple(labels[j] for j in channels),
                tuple(pd.Index(clock.durations(lags))),
                tuple(sizes[channels].tolist()),
                event.event[0, 1],
            )
        )
    columns = ["time", "length", "frequency", "channels", "delays", "sizes", "evidence"]
    table = pd.DataFrame(rows, columns=columns).astype({"frequency": float, "evidence": float})
    table["time"] = clock.dates(table["time"].to_numpy(float))
    table["length"] = clock.durations(table["length"].to_numpy(float))
    return table.rename_axis("event")
