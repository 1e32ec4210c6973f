"""Names, numbers, durations and times as the summary and the log write them."""

import logging
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._base.types import Array
from .._tables.dataset.clock import Clock, convert
from .._tables.parsing.spelling import shown_in_zone
from .context import Context

logger = logging.getLogger("mogptk_mohsm")

_MAX_NAME_LENGTH = 30
_MAX_LISTED_CHANNELS = 4
_MAX_LOGGED_FINDINGS = 5


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def short(name: object) -> str:
    """Return a name on one short line, without characters that would steer a terminal."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return text if len(text) <= _MAX_NAME_LENGTH else f"{text[: _MAX_NAME_LENGTH - 9]}…{text[-8:]}"


def listed(items: list[str], most: int = _MAX_LISTED_CHANNELS, separator: str = ", ") -> str:
    """Return the first items, and how many more there are."""
    shown = separator.join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def readable_unit(clock: Clock, duration: float) -> tuple[float, str]:
    """Return a unit that suits a duration on the common clock: its length there, and its name."""
    unit = clock.common[0]
    if unit is None:
        return 1.0, "unit of x"
    codes = {"day": "D", "hour": "h", "minute": "m", "second": "s", "millisecond": "ms"}
    units = [(float(convert(np.array(1.0), code, unit)), name) for name, code in codes.items()]
    return next(((length, name) for length, name in units if duration >= 2 * length), units[-1])


def durations(clock: Clock, *values: float) -> tuple[list[str], str]:
    """Return durations as numbers in the unit that suits the first, and that unit's suffix."""
    length, name = readable_unit(clock, abs(values[0]))
    return [number(value / length) for value in values], f" {name}s" if clock.common[0] else ""


def duration(clock: Clock, value: float | pd.Timedelta) -> str:
    (count,), suffix = durations(clock, clock._length(value))
    whole = {"60 minutes": "1 hour", "24 hours": "1 day", "60 seconds": "1 minute"}
    whole |= {"365.2 days": "1 year", "365.3 days": "1 year"}
    return whole.get(count + suffix, count + suffix)


def moments(context: Context, times: Iterable[object]) -> list[str]:
    """Return numbers or dates as text, the latter in the data's time zone."""
    series = pd.Series(list(times))
    if series.dtype.kind != "M":
        return [f"{time:.10g}" for time in series]
    if series.dt.round("s").is_unique:
        series = series.dt.round("s")
    return list(shown_in_zone(series, getattr(context.dataset[0], "reading", {})).astype(str))


def channel_in_words(context: Context, j: int) -> str:
    """Return a channel's name, with a noun if a reader could take it for a number."""
    name = short(context.labels[j])
    return f"channel {name}" if name.isdigit() else name


def grouped_by_text(context: Context, text_by_channel: dict[int, str]) -> list[str]:
    """Return a phrase such as "the logarithm for a, b" for each distinct text."""
    phrases = []
    for text in dict.fromkeys(text_by_channel.values()):
        names = [
            channel_in_words(context, j) for j, other in text_by_channel.items() if other == text
        ]
        phrases.append(f"{text} for {listed(names)}")
    return phrases


def counted_by_channel(context: Context, places: Array, noun: str) -> list[str]:
    """Return a phrase such as "3 outliers in a" for each channel with readings at these places."""
    # Another stage may vouch for some of the readings.
    places = np.intersect1d(places, context.pipeline.rejected)
    counts = Counter(context.observations.channel[places].tolist())
    return [
        f"{counted(n, noun)} in {channel_in_words(context, j)}" for j, n in counts.most_common()
    ]


def span_in_words(context: Context, times: Array) -> str:
    """Return "at …" or "from … to …" for times on the common clock."""
    ends = moments(context, context.clock.dates(np.unique([times.min(), times.max()])))
    return f"from {ends[0]} to {ends[1]}" if len(ends) > 1 else f"at {ends[0]}"


def flagged_in_words(context: Context, places: Array, reasons: list[str]) -> list[str]:
    """Return a sentence for each channel that has newly rejected readings at these places."""
    readings, sentences = context.observations.take(places), []
    for j in np.unique(readings.channel).tolist():
        rows = readings.channel == j
        causes = listed(list(dict.fromkeys(np.array(reasons)[rows].tolist())))
        sentences.append(
            f"{context.labels[j]!r} has {counted(rows.sum(), 'flagged reading')} "
            f"{span_in_words(context, readings.time[rows])} ({causes}). Forecasts leave out what "
            "is flagged, and model.outliers() lists it."
        )
    return sentences


def log_inferred(findings: list[str]) -> None:
    """Tell the user which constraints on the channels' values `fit` has inferred."""
    if findings:
        logger.warning(
            f"fit() found that {listed(findings, _MAX_LOGGED_FINDINGS, '; ')}. "
            "Predictions keep to that, unless you state other kinds."
        )
