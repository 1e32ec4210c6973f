"""A file or a frame is read into a `Sheet` of cells, parsed into a `Table`, and made a data set."""

import os
from collections.abc import Collection, Hashable, Mapping
from typing import TypeAlias

import mogptk
import pandas as pd

from .._base.frames import as_pandas
from .._base.options import naming_options
from .columns.reader import Reader
from .files.cells import Sheet, read_cells
from .files.unpacking import MAX_COLUMNS, require_within
from .options import OneOrMore, Options, listed
from .table import Table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


def read_sheet(source: Source, options: Options) -> Sheet:
    """Return the cells of a file or a frame, before their columns are interpreted."""
    source = as_pandas(source)
    if isinstance(source, pd.DataFrame):
        sheet = Sheet(source, from_file=False)
    elif isinstance(source, str | os.PathLike):
        sheet = read_cells(
            source, options.encoding, options.sheet, options.decimal, listed(options.na_values)
        )
    else:
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}")
    require_within(sheet.cells.shape[1], MAX_COLUMNS, "columns")
    if sheet.cells.empty:
        raise ValueError("the table has no rows of data")
    return sheet


def parse_sheet(sheet: Sheet, options: Options, trusted: Collection[str] = ()) -> Table:
    """Return the table that the cells hold.

    The names in `trusted` are known to be channels, whatever their columns look like here.
    """
    return Reader(sheet, options, trusted).table()


def frame_times(frame: pd.DataFrame, options: Options) -> list[pd.Series]:
    """Return only the inputs of a frame, as a series of all its rows for each input dimension."""
    reader = Reader(read_sheet(frame, options), options, ())
    return reader.inputs(reader.time_columns())


def parse_table(source: Source, options: Options) -> Table:
    """Return the table that a file or a frame holds."""
    return parse_sheet(read_sheet(source, options), options)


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
) -> mogptk.DataSet:
    """Read a file or a DataFrame as a data set, with a channel for each column of measurements.

    Empty cells are gaps, and the table's times become the default points to predict at. The options
    state what cannot be inferred. A warning names each guess, and each column that is left out.

    Parameters
    ----------
    source : path or DataFrame
        Delimited or aligned text, xlsx, JSON records or Parquet; also in gzip, bzip2, xz or zip.
        A frame may be pandas', polars' or Arrow's.
    x : str or list of str, optional
        The time column, the columns that make up one date, or several inputs. "row number" counts
        the rows.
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
    unix_time : {"s", "ms", "us", "ns"}, optional
        Read the time as a count of these since 1970. Without it, Unix times stay numbers.
    covariates : str or list of str, optional
        Columns of numbers or categories that are known, and that `fit` uses as drivers of the
        channels. Without it, flags and categories are kept for `fit` to try.

    Returns
    -------
    mogptk.DataSet
        The channels are sorted by time. Times with a zone are converted to UTC.

    Raises
    ------
    ValueError
        If anything is ambiguous or unreadable. The message names the row and the column.

    Examples
    --------
    >>> mogptk_mohsm.read_table("data/sensors.csv").get_names()
    ['upstream', 'downstream']
    """
    arguments = {name: value for name, value in locals().items() if name != "source"}
    return parse_table(source, Options(**arguments)).dataset()
