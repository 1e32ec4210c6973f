"""Make a table of a recording.

Nothing is guessed here, as it is for a sheet's columns. A square wave is no flag, a ramp is no
counter, and a sample that is clipped at −32768 is no gap code.
"""

import numpy as np
import pandas as pd

from ..._base.errors import require_memory, warn
from ..._base.types import Array
from ..files.cells import Sheet
from ..files.unpacking import MAX_ROWS
from ..options import SECONDS, OneOrMore, Options, listed, trimmed
from ..table import Channel, Table
from .recording import MARKED_BAD, Recording, Signal

# With this as `x`, the times are dates in UTC.
DATES = "date"
# These options of `read_table` mean something for a recording.
_APPLICABLE_OPTIONS = ("x", "channels", "covariates", "na_values", "sampling_rate")


def _check_options(recording: Recording, options: Options) -> None:
    """Raise a ValueError for an option that does not suit the recording."""
    for name, value in options.given().items():
        if name not in _APPLICABLE_OPTIONS and value is not False:
            raise ValueError(f"{name}= is for tables, and does not apply to a recording")
    if listed(options.x) not in ([], [SECONDS], [DATES]):
        raise ValueError(
            f"x must be {SECONDS!r} for a recording's seconds or {DATES!r} for its dates, "
            f"not {options.x!r}"
        )
    if listed(options.x) == [DATES] and recording.origin is None:
        raise ValueError("the recording does not say when it began, so it has no dates")
    rates = sorted({signal.rate for signal in recording.signals})
    if options.sampling_rate is not None and not np.allclose(rates, options.sampling_rate):
        raise ValueError(
            f"the recording says that it was sampled at {rates} Hz; leave sampling_rate= out"
        )


def _named(recording: Recording, labels: OneOrMore, option: str) -> list[Signal]:
    """Return the signals that an option names, or raise a ValueError if one cannot be read."""
    by_name = {trimmed(signal.name): signal for signal in recording.signals}
    signals = []
    for name in dict.fromkeys(map(trimmed, listed(labels))):
        if name not in by_name:
            raise ValueError(
                f"{option}: there is no {name!r} to read; the choices are {list(by_name)}"
            )
        if by_name[name].role == MARKED_BAD:
            raise ValueError(f"{option}: {name!r} is marked bad; take it out of info['bads']")
        signals.append(by_name[name])
    return signals


def _without_na_values(signal: Signal, na_values: OneOrMore) -> Signal:
    """Return the signal with gaps at the user's marks. An infinite sample raises a ValueError."""
    marks = pd.to_numeric(pd.Series(listed(na_values), dtype=object), errors="coerce")
    values = np.where(np.isin(signal.values, marks), np.nan, signal.values)
    if np.isinf(values).any():
        raise ValueError(
            f"sample {np.isinf(values).argmax()} of {signal.name!r} is infinite. Correct it, or "
            "list it in na_values="
        )
    return signal._replace(values=values)


def choose_signals(recording: Recording, options: Options) -> tuple[list[Signal], dict[str, str]]:
    """Return the signals that become channels, and why each one that was skipped is left out."""
    _check_options(recording, options)
    covariates = [signal.name for signal in _named(recording, options.covariates, "covariates")]
    requested = _named(recording, options.channels, "channels")
    chosen = []
    left_out = {}
    for signal in requested or recording.signals:
        if signal.name in covariates:
            continue
        if signal.role is not None and not requested:
            left_out[signal.name] = signal.role
            continue
        signal = _without_na_values(signal, options.na_values)
        if np.isnan(signal.values).all():
            left_out[signal.name] = "empty"
        else:
            chosen.append(signal)
    return chosen, left_out


def warn_of_left_out(left_out: dict[str, str]) -> None:
    """Warn of the signals that are not read as channels, and say why."""
    explanations = {
        MARKED_BAD: "which are marked bad. A channel without a good sample can be neither "
        "modelled nor filled; MNE's interpolate_bads() estimates it from the sensors' positions",
        "empty": "which have no values",
    }
    for role in dict.fromkeys(left_out.values()):
        names = [name for name in left_out if left_out[name] == role]
        default = f"each of which is {role}; pass channels= to choose"
        warn(f"left out the channels {names}, {explanations.get(role, default)}")


def _shared_times(signals: list[Signal]) -> tuple[Array, list[Array]]:
    """Return the times at which any signal has a sample, and where each signal's samples lie."""
    grids = [(signal.start, signal.rate, len(signal.values)) for signal in signals]
    examples = dict(zip(grids, signals, strict=True))
    times_by_grid = [signal.times() for signal in examples.values()]
    times = np.concatenate(times_by_grid)
    # Two rates may give the same time with different rounding errors.
    resolution = 1e-6 / max(signal.rate for signal in signals)
    _, firsts, rows = np.unique(np.rint(times / resolution), return_index=True, return_inverse=True)
    ends = np.cumsum([len(grid_times) for grid_times in times_by_grid])
    rows_by_grid = dict(zip(examples, np.split(rows, ends[:-1]), strict=True))
    return times[firsts], [rows_by_grid[grid] for grid in grids]


def _as_dates(seconds: Array, origin: pd.Timestamp) -> Array:
    """Return seconds from the origin as dates, in microseconds unless that would round them."""
    offsets = np.rint(seconds * 1e9).astype("m8[ns]")
    dates = origin.round("us").to_datetime64() + offsets
    in_microseconds = dates.astype("M8[us]")
    return np.asarray(in_microseconds if (in_microseconds == dates).all() else dates)


def tabulate(
    recording: Recording, signals: list[Signal], left_out: dict[str, str], options: Options
) -> Table:
    """Return a table of the chosen signals, with a row for each time at which any has a sample."""
    covariates = _named(recording, options.covariates, "covariates")
    columns = signals + [_without_na_values(signal, options.na_values) for signal in covariates]
    times, rows_by_column = _shared_times(columns)
    advice = "Pass a part of it, or fewer channels."
    if len(times) > MAX_ROWS:
        raise ValueError(f"the recording has more than {MAX_ROWS:,} times, the limit. {advice}")
    require_memory(4 * len(times) * len(columns), "reading the recording", advice)
    samples = np.full((len(times), len(columns)), np.nan)
    for position, (signal, rows) in enumerate(zip(columns, rows_by_column, strict=True)):
        samples[rows, position] = signal.values

    if listed(options.x) == [DATES]:
        time = pd.Series(_as_dates(times, recording.origin), name=DATES)
    else:
        time = pd.Series(times, name=SECONDS)
    cells = pd.DataFrame(samples, columns=[signal.name for signal in columns], copy=False)
    cells.insert(0, time.name, time, allow_duplicates=True)
    channels = {
        signal.name: Channel(rows_by_column[j], j + 1, signal.values)
        for j, signal in enumerate(signals)
    }
    known = {signal.name: samples[:, j] for j, signal in enumerate(covariates, len(signals))}
    na_values = options.na_values is not False and list(map(str, listed(options.na_values)))
    reusable = {"x": [time.name], "na_values": na_values, "covariates": list(known)}
    return Table(
        sheet=Sheet(cells, from_file=False),
        inputs=[time],
        rows=np.arange(len(times)),
        across=None,
        channels=channels,
        groups=list({id(rows): rows for rows in rows_by_column[: len(signals)]}.values()),
        time_columns={str(time.name): 0},
        key_columns={},
        left_out=left_out,
        covariates=known,
        reading={"options": reusable, "sampled": True, "elapsed": time.name == SECONDS},
    )


def recording_table(recording: Recording, options: Options) -> Table:
    """Return the table of a recording, and warn of the signals that it leaves out."""
    signals, left_out = choose_signals(recording, options)
    empty = [name for name, role in left_out.items() if role == "empty"]
    if empty and options.channels is not None:
        raise ValueError(f"channel {empty[0]!r} has no values")
    warn_of_left_out(left_out)
    if not signals:
        raise ValueError("the recording has no channel with any values")
    return tabulate(recording, signals, left_out, options)
