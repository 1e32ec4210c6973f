"""Read the cells of delimited text, an xlsx workbook, Parquet or JSON, and pass other files on."""

import datetime
import io
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import openpyxl
import pandas as pd

from ..._base.errors import warn
from ..parsing.values import looks_like_value
from ..recordings.opening import OPENERS, open_recorded
from .decoding import decode
from .delimited import DelimitedText
from .formats import identify, refusal, seismic_text
from .header import MAX_SAMPLE_ROWS, Rows, filled_positions, find_header, is_comment
from .json_tables import json_text, read_json
from .notes import MAX_FOOTER_ROWS, footer_length, warn_of_footer
from .unpacking import MAX_COLUMNS, MAX_ROWS, ZIP_SIGNATURE, read_unpacked, require_within

_WorksheetRows = list[tuple[Any, ...]]


@dataclass
class Sheet:
    """A sheet holds a table's cells under their header, and the format of a text file.

    `converted` says whether some columns of a text file were converted to numbers
    while it was parsed, and `decimal` is the decimal mark that those columns showed.
    `implied_options` say how to read cells that came from data with a known layout.
    """

    cells: pd.DataFrame
    from_file: bool = True
    source: DelimitedText | None = None
    encoding: str = "utf-8"
    newline: str = "\n"
    decimal: str | None = None
    converted: bool = False
    implied_options: dict[str, Any] = field(default_factory=dict)

    def as_written(self) -> pd.DataFrame:
        """Return the cells as the file spells them, without any conversion to numbers."""
        if self.source and self.converted:
            return self.source.read_cells()
        return self.cells


def _load_worksheets(raw: bytes, formulas: bool) -> dict[str, _WorksheetRows]:
    """Return each worksheet's rows by its title, with either the formulas or their results."""
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state the dimensions wrongly.
        return {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:  # openpyxl has no common exception for a damaged workbook.
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from None


def _normalize_cell(cell: object) -> object:
    """Return a workbook's cell with text trimmed, None as "" and a duration as H:MM:SS."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    if cell is None:
        return ""
    return cell.strip() if isinstance(cell, str) else cell


def _choose_worksheet(worksheets: dict[str, _WorksheetRows], sheet: str | int | None) -> str:
    """Return the title of the requested worksheet, or by default of the first with values."""
    if sheet is None:
        non_empty = [
            title
            for title, rows in worksheets.items()
            if any(cell is not None for row in rows for cell in row)
        ]
        with_values = (
            title
            for title in non_empty
            if any(looks_like_value(cell) for row in worksheets[title] for cell in row)
        )
        sheet = next(with_values, 0)
        if len(non_empty) > 1:
            warn(f"read the sheet {sheet!r} of {non_empty}; pass sheet= for another")
    titles = dict(enumerate(worksheets)) | {title: title for title in worksheets}
    if sheet not in titles:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {list(worksheets)}")
    return titles[sheet]


def _with_uncomputed_formulas(values: _WorksheetRows, formulas: _WorksheetRows) -> _WorksheetRows:
    """Return the values, with the text of each formula that has no result, so it is reported."""
    was_computed = any(
        str(formula).startswith("=") and value is not None
        for value_row, formula_row in zip(values, formulas, strict=True)
        for value, formula in zip(value_row, formula_row, strict=True)
    )

    def value_or_formula(value: object, formula: object) -> object:
        # In a sheet that was computed, a formula may have given the empty text on purpose.
        may_be_blank = was_computed and '""' in str(formula)
        return formula if value is None and not may_be_blank else value

    return [
        tuple(value_or_formula(*pair) for pair in zip(value_row, formula_row, strict=True))
        for value_row, formula_row in zip(values, formulas, strict=True)
    ]


def _without_footer(data: Rows) -> Rows:
    """Return a worksheet's rows of data without any notes below them."""
    if not data:
        return data
    end = max(data) + 1
    numbers = range(max(min(data) + 1, end - MAX_FOOTER_ROWS), end)
    end -= footer_length([data.get(number, []) for number in numbers], data[min(data)])
    notes = [number for number in numbers if number >= end and number in data]
    if notes:
        warn_of_footer(notes[0], " ".join(map(str, data[notes[0]])).strip())
    return {number: row for number, row in data.items() if number < end}


def _read_workbook(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    """Return the cells below one worksheet's header, indexed by their row numbers."""
    worksheets = _load_worksheets(raw, formulas=False)
    title = _choose_worksheet(worksheets, sheet)
    values = worksheets[title]
    if any(None in row for row in values):
        values = _with_uncomputed_formulas(values, _load_worksheets(raw, formulas=True)[title])
    na_count = sum(row.count("#N/A") for row in values)
    if na_count:
        warn(f"the workbook has {na_count:,} cells with the error #N/A, which were read as gaps")
    width = max(map(len, values), default=0)
    rows: Rows = {}
    for number, row in enumerate(values, 1):
        cells = list(map(_normalize_cell, row))
        if filled_positions(cells):
            rows[number] = cells + [""] * (width - len(row))
    header = find_header(dict(list(rows.items())[:MAX_SAMPLE_ROWS]))
    data = {
        number: row
        for number, row in rows.items()
        if number > header.last_row and not is_comment(row) and row != header.names
    }
    data = _without_footer(data)
    return pd.DataFrame(list(data.values()), list(data), header.names, dtype=object)


def _read_parquet(raw: bytes) -> pd.DataFrame:
    """Return a Parquet file's table, with any index that it stores turned into columns."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError(
            "the file is Parquet, which needs pyarrow: pip install 'mogptk_mohsm[parquet]'"
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows <= MAX_ROWS and file.metadata.num_columns <= MAX_COLUMNS:
            frame = file.read().to_pandas()
            if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
                return frame
            repeats_columns = all(name in frame.columns for name in frame.index.names)
            return frame.reset_index(drop=repeats_columns, allow_duplicates=True)
    except Exception as error:  # pyarrow has no common exception for a damaged file.
        raise ValueError(f"the Parquet file is damaged ({error})") from None
    require_within(file.metadata.num_rows, MAX_ROWS, "rows")
    raise ValueError(f"the table has more than {MAX_COLUMNS:,} columns, which is the limit")


def read_file(
    path: str | os.PathLike[str],
    encoding: str | None,
    sheet: str | int | None,
    decimal: str | None,
    na_values: Iterable[object],
) -> Any:
    """Return a table's `Sheet`, or what `open_recorded` makes of a recording.

    The format is detected from the content, and from the name only if the content does not tell.
    """
    raw = read_unpacked(path)
    if raw.startswith(ZIP_SIGNATURE):
        return Sheet(_read_workbook(raw, sheet))
    # A table's first column may be called PAR1 too, and printable text then follows.
    if re.match(rb"PAR1[^\t -~]", raw):
        return Sheet(_read_parquet(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old xls workbook; save it as xlsx or CSV")
    file_format = identify(raw, os.fspath(path), encoding)
    if file_format in OPENERS:
        return open_recorded(raw, file_format)
    if file_format is not None:
        raise refusal(file_format)
    text, encoding = decode(raw, encoding)
    del raw  # A large file should not stay in memory twice.
    if (document := json_text(text)) is not None:
        return Sheet(read_json(document))
    newline = "\r\n" if "\r\n" in text[: 2**16] else "\n"
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (seismic := seismic_text(text)) is not None:
        return open_recorded(*seismic)
    source = DelimitedText.from_text(text)
    numeric_columns, detected_decimal = source.find_numeric_columns(decimal)
    cells = source.read_cells(numeric_columns, detected_decimal, na_values)
    if source.remark_count:
        warn(f"{source.remark_count:,} rows end in a remark, which was ignored")
    return Sheet(
        cells,
        from_file=True,
        source=source,
        encoding=encoding,
        newline=newline,
        decimal=detected_decimal,
        converted=bool(numeric_columns),
    )
