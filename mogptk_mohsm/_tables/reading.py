"""A source is read into a `Sheet` or a `Recording`, parsed into a `Table`, and made a data set."""

import os
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import mogptk
import numpy as np
import pandas as pd

from .._base.errors import warn
from .._base.frames import as_pandas
from .._base.options import naming_options
from .._base.types import Array
from .columns import sample_rows
from .columns.reader import Reader
from .files.cells import Sheet, read_file
from .files.notes import stated_rate
from .files.unpacking import MAX_COLUMNS, require_within
from .options import OneOrMore, Options, listed, trimmed
from .parsing import values
from .parsing.names import ROW_NUMBER
from .recordings import arrays, labelled, mne_objects, streams
from .recordings.recording import Recording
from .recordings.tabulating import recording_table
from .recordings.trials import epoch_datasets
from .table import Table

if TYPE_CHECKING:
    from .dataset.repeated import RepeatedTrials

# The frames and the recordings of other libraries are taken too, and have no common type.
Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Any
# A column that falls in a larger share of its steps is a reading, whatever its name.
_MAX_BACKWARD_SHARE = 0.1


def _checked(sheet: Sheet) -> Sheet:
    """Return the sheet, or raise a ValueError if it is empty or too wide."""
    require_within(sheet.cells.shape[1], MAX_COLUMNS, "columns")
    if sheet.cells.empty:
        raise ValueError("the table has no rows of data")
    return sheet


def read_source(source: Source, options: Options) -> Sheet | Recording:
    """Return a table's cells or a recording's signals, before any of them is given a role."""
    if isinstance(source, str | os.PathLike):
        source = read_file(
            source, options.encoding, options.sheet, options.decimal, listed(options.na_values)
        )
    if isinstance(source, Sheet):
        return _checked(source)
    if isinstance(source, Recording):
        return source
    if mne_objects.is_raw(source):
        return mne_objects.from_raw(source)
    if streams.is_stream(source):
        return streams.from_stream(source)
    if labelled.is_xarray(source):
        flattened = labelled.flatten(source, options)
        return Sheet(flattened.frame, from_file=False, implied_options=flattened.options)
    if isinstance(source, np.ndarray):
        if options.sampling_rate is None:
            raise TypeError("an array has no times: pass sampling_rate= in hertz, or a DataFrame")
        return arrays.from_array(source, options.sampling_rate)
    frame = as_pandas(source)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            "source must be a path, a DataFrame, an array, MNE's Raw or Epochs, ObsPy's Stream or "
            f"xarray's data, not {type(source).__name__}"
        )
    return _checked(Sheet(frame, from_file=False))


def _check_stated_rate(table: Table) -> None:
    """Point to sampling_rate= if a file states its rate, and has no column of times."""
    source = table.sheet.source
    rate = None if source is None else stated_rate(source.text[: source.start])
    time = table.inputs[0]
    if rate is None or time.dtype.kind != "f" or table.key_columns:
        return
    hint = f"the file states a rate of {rate:g} Hz; pass sampling_rate={rate:.15g} for seconds"
    if not table.time_columns:
        warn(hint)
    elif (time.diff() < 0).mean() > _MAX_BACKWARD_SHARE:
        raise ValueError(f"{time.name!r} does not rise like a time, and {hint}, or else pass x=")


def _warn_of_units(table: Table) -> None:
    """Say why a column of readings such as "9.3 °C" was left out as text."""
    for label, column in table.sheet.cells.items():
        name = trimmed(label)
        if table.left_out.get(name) == "text" and values.mostly(column, values.has_unit):
            warn(f"{name!r} has a unit in its cells. Remove the unit to make it a channel")


def parse_sheet(sheet: Sheet, options: Options, trusted: Collection[str] = ()) -> Table:
    """Return the table that the cells hold.

    The names in `trusted` are known to be channels, whatever their columns look like here.
    """
    options = options.with_defaults(sheet.implied_options)
    if options.sampling_rate is None:
        table = Reader(sheet, options, trusted).table()
        if options.x is None:
            _check_stated_rate(table)
        _warn_of_units(table)
        return table
    # For xarray's data, x has named the dimension that the samples run along.
    if listed(options.x) not in ([], [ROW_NUMBER], [sheet.cells.index.name]):
        raise ValueError("x= and sampling_rate= both give the time; pass one of them")
    if listed(options.key):
        raise ValueError("sampling_rate= needs a column for each channel, and so takes no key=")
    sample_rows.require_rows_as_samples(sheet, options.sampling_rate)
    table = Reader(sheet, replace(options, x=ROW_NUMBER, key=False), trusted).table()
    return sample_rows.in_seconds(table, options.sampling_rate)


def frame_times(frame: pd.DataFrame, options: Options) -> list[pd.Series]:
    """Return only the inputs of a frame, as a series of all its rows for each input dimension."""
    reader = Reader(_checked(Sheet(frame, from_file=False)), options, ())
    return reader.inputs(reader.time_columns())


def checksum(channels: Iterable[Array]) -> int:
    """Return a number that identifies these readings, whatever their order and their gaps."""
    return sum(
        int(values[~np.isnan(values)].astype(float).view(np.uint32).sum(dtype=np.uint64))
        for values in channels
    )


def parse_table(source: Source, options: Options) -> Table:
    """Return the table that a file, a frame or a recording holds."""
    content = read_source(source, options)
    if isinstance(content, Recording):
        table = recording_table(content, options)
    else:
        table = parse_sheet(content, options)
    if not isinstance(source, str | os.PathLike):
        return table
    # A report names the file, and tells by the checksum whether the model still holds its readings.
    total = checksum(channel.values for channel in table.channels.values())
    record = {"name": os.path.basename(source), "checksum": total}
    return replace(table, reading=table.reading | {"file": record})


@naming_options
def read_table(
    source: Source,
    *,
    x: OneOrMore = None,
    channels: OneOrMore = None,
    na_values: OneOrMore = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    key: OneOrMore = None,
    error_bars: Mapping[Hashable, Hashable] | bool = True,
    date_format: str | None = None,
    unix_time: str | None = None,
    covariates: OneOrMore = None,
    sampling_rate: float | None = None,
) -> "mogptk.DataSet | RepeatedTrials":
    """Read a table or a recording as a data set, with a channel for each series of measurements.

    Empty cells are gaps, and the table's times become the default points to predict at. The options
    state what cannot be inferred. A warning names each guess, and each column that is left out.

    A recording's times are seconds. Its bad spans, masked samples and the breaks between its traces
    are gaps, and its bad channels and trigger channels are left out.

    Parameters
    ----------
    source : path, DataFrame, array or recording
        Delimited or aligned text, xlsx, JSON records or Parquet; WAV, EDF, BDF, miniSEED, SAC or
        NetCDF; also in gzip, bzip2, xz or zip. A frame of pandas, polars or Arrow. MNE's `Raw` or
        `Epochs`, ObsPy's `Stream` or `Trace`, xarray's `DataArray` or `Dataset`, or a NumPy array
        of (times,) or (times, channels) with `sampling_rate`.
    x : str or list of str, optional
        The time column, the columns that make up one date, or several inputs. "row number" counts
        the rows. For xarray it is a dimension, and "date" gives a recording dates for its seconds.
    channels : str or list of str, optional
        The channels to keep, in this order.
    na_values : value, list or False, optional
        More marks of a gap. False keeps conventional codes such as −9999 as numbers.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        A text file's encoding, such as "cp1250".
    sheet : str or int, optional
        A workbook's sheet.
    key : str, list of str or False, optional
        The columns that say which series a row of a long table belongs to. False means none.
    error_bars : dict or bool, default True
        The column of standard errors for each column of values, such as `{"flux": "sd"}`. True
        goes by names such as `flux_err`, and False reads those as channels.
    date_format : str, optional
        The dates' format for `strptime`, such as "%y-%m-%d".
    unix_time : {"s", "ms", "us", "ns", "excel", "excel1904"}, optional
        Read the time as a count of these since 1970, or as a spreadsheet's serial dates, which
        count days from 1900 or from 1904. Without it, such times stay numbers.
    covariates : str or list of str, optional
        Columns of numbers or categories that are known, and that `fit` uses as drivers of the
        channels. Without it, flags and categories are kept for `fit` to try.
    sampling_rate : float, optional
        The rows per second of an array, or of a table without times. The time is then in seconds.

    Returns
    -------
    mogptk.DataSet or RepeatedTrials
        The channels are sorted by time. Times with a zone are converted to UTC. `Epochs` give
        `RepeatedTrials`, with a data set for each epoch.

    Raises
    ------
    ValueError
        If anything is ambiguous or unreadable. The message names the row and the column.

    Examples
    --------
    >>> mogptk_mohsm.read_table("data/sensors.csv").get_names()
    ['upstream', 'downstream']
    """
    options = Options(
        x=x,
        channels=channels,
        na_values=na_values,
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        key=key,
        error_bars=error_bars,
        date_format=date_format,
        unix_time=unix_time,
        covariates=covariates,
        sampling_rate=sampling_rate,
    )
    if mne_objects.is_epochs(source):
        # This is imported here because repeated trials in turn read tables.
        from .dataset.repeated import RepeatedTrials

        return RepeatedTrials(epoch_datasets(source, options))
    return parse_table(source, options).dataset()
