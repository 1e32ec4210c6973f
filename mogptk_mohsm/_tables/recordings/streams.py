"""Read ObsPy's `Stream` or `Trace` as a recording, with one signal for each trace id."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..files.unpacking import MAX_ROWS
from .recording import ALIGNMENT_TOLERANCE, Recording, Signal, as_samples, is_instance


def is_stream(data: object) -> bool:
    """Return whether the data are a stream or a single trace of ObsPy."""
    return is_instance(data, "obspy", "Stream", "Trace")


def traces_of(data: Any) -> list[Any]:
    """Return the traces of a stream, or a single trace in a list."""
    return list(getattr(data, "traces", [data]))


def is_waveform(trace: Any) -> bool:
    """Return whether a trace has samples at a rate. A station's log is text, and has no rate."""
    return bool(len(trace) and trace.stats.sampling_rate > 0 and trace.data.dtype.kind not in "SU")


def _check_segments(segments: list[Any]) -> None:
    """Raise a ValueError if the traces of one id cannot be joined, and warn if that moves one."""
    first = segments[0]
    for setting in ("sampling_rate", "calib"):
        found = sorted({float(segment.stats[setting]) for segment in segments})
        if len(found) > 1:
            raise ValueError(
                f"the traces of {first.id!r} differ in {setting}, which is {found}; make them "
                "agree with ObsPy, or select some of them"
            )
    rate = first.stats.sampling_rate
    span = max(segment.stats.endtime for segment in segments) - first.stats.starttime
    if span * rate > MAX_ROWS:
        raise ValueError(
            f"{first.id!r} spans {span * rate:,.0f} samples with its gaps, and the limit is "
            f"{MAX_ROWS:,}; pass a part of the stream, such as stream.slice(start, end)"
        )
    starts = rate * np.array([trace.stats.starttime - first.stats.starttime for trace in segments])
    shift = np.abs(starts - starts.round()).max()
    if shift > ALIGNMENT_TOLERANCE:
        warn(
            f"the traces of {first.id!r} are not on one sampling grid, so later ones were moved "
            f"by up to {shift:.2f} of a sample to that of the first"
        )


def _joined(segments: list[Any]) -> Any:
    """Return a copy of the traces of one id as a single trace, which is masked in its gaps."""
    if len(segments) == 1:
        return segments[0].copy()
    segments = sorted((trace.copy() for trace in segments), key=lambda trace: trace.stats.starttime)
    _check_segments(segments)
    dtype = np.result_type(*(segment.data for segment in segments))
    for segment in segments:
        segment.data = segment.data.astype(dtype)
    joined = sum(segments[1:], start=segments[0])

    # ObsPy masks an overlap in which the traces disagree.
    is_lost = np.ma.getmaskarray(joined.data)
    for segment in segments:
        first = round((segment.stats.starttime - joined.stats.starttime) / joined.stats.delta)
        was_observed = ~np.ma.getmaskarray(segment.data)
        if any(is_lost[first : first + len(segment)] & was_observed[: len(joined) - first]):
            warn(
                f"traces of {joined.id!r} overlap with different values, which were read as gaps. "
                "If they are different channels, give each its own stats.channel"
            )
            break
    return joined


def joined_traces(data: Any) -> list[Any]:
    """Return one new trace for each id that has a waveform, in the order of the stream."""
    segments_by_id = defaultdict(list)
    for trace in filter(is_waveform, traces_of(data)):
        segments_by_id[trace.id].append(trace)
    return [_joined(segments) for segments in segments_by_id.values()]


def from_traces(traces: list[Any]) -> Recording:
    """Return traces with distinct ids as a recording that starts with the earliest of them."""
    if not traces:
        raise ValueError("the stream has no trace with samples")
    origin = min(trace.stats.starttime.ns for trace in traces)
    signals = [
        Signal(
            name=trace.id,
            values=as_samples(trace.data, f"the trace {trace.id!r}"),
            rate=float(trace.stats.sampling_rate),
            start=(trace.stats.starttime.ns - origin) / 1e9,
        )
        for trace in traces
    ]
    return Recording(signals, pd.Timestamp(origin))


def from_stream(data: Any) -> Recording:
    """Return a stream or a trace as a recording."""
    skipped = sorted({trace.id for trace in traces_of(data) if not is_waveform(trace)})
    if skipped:
        warn(f"left out traces of {skipped}, which are empty or hold text")
    return from_traces(joined_traces(data))
