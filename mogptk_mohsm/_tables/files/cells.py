"""From a file of any kind to its cells."""

import datetime
import io
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import openpyxl
import pandas as pd

from ..._base.errors import warn
from ..parsing.values import looks_like_value
from .decoding import decode
from .delimited import Delimited
from .header import Rows, filled, find_header, is_comment
from .unpacking import MOST_COLUMNS, MOST_ROWS, ZIP, require_within, unpacked


@dataclass
class Sheet:
    """Cells under their header, and how a text file spelled them."""

    cells: pd.DataFrame
    from_file: bool = True
    source: Delimited | None = None
    encoding: str = "utf-8"
    newline: str = "\n"
    decimal: str | None = None  # if columns were converted with it while parsing
    converted: bool = False

    def as_written(self) -> pd.DataFrame:
        return self.source.cells() if self.source and self.converted else self.cells


def _workbook_rows(raw: bytes, formulas: bool) -> dict[str, list[tuple[Any, ...]]]:
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=not formulas)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        return {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:  # openpyxl has no common class for a damaged workbook
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from None


def _plain(cell: object) -> object:
    if isinstance(cell, datetime.timedelta):  # a time that has passed, as a text file has it
        minutes, seconds = divmod(round(cell.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell


def _workbook(raw: bytes, sheet: str | int | None) -> pd.DataFrame:
    sheets = _workbook_rows(raw, formulas=False)
    used = [
        name for name, rows in sheets.items() if any(c is not None for row in rows for c in row)
    ]
    if sheet is None:
        numeric = (n for n in used if any(map(looks_like_value, (c for r in sheets[n] for c in r))))
        sheet = next(numeric, 0)
        if len(used) > 1:
            warn(f"read the sheet {sheet!r} of {used}; pass sheet= for another")
    if (name := (dict(enumerate(sheets)) | {name: name for name in sheets}).get(sheet)) is None:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {list(sheets)}")
    values = sheets[name]
    if any(None in row for row in values):
        # A formula that was never computed has no value. Its text is kept, to be reported.
        formulas = _workbook_rows(raw, formulas=True)[name]
        computed = any(
            str(f).startswith("=") and v is not None
            for pair in zip(values, formulas, strict=True)
            for v, f in zip(*pair, strict=True)
        )
        values = [
            tuple(
                f if v is None and not (computed and '""' in str(f)) else v
                for v, f in zip(*pair, strict=True)
            )
            for pair in zip(values, formulas, strict=True)
        ]
    if count := sum(row.count("#N/A") for row in values):
        warn(f"the workbook has {count:,} cells with the error #N/A, which were read as gaps")
    width = max(map(len, values), default=0)
    rows: Rows = {}
    for n, row in enumerate(values, 1):
        cells = list(map(_plain, row))
        if filled(cells):
            rows[n] = cells + [""] * (width - len(row))
    header = find_header(dict(list(rows.items())[:1500]))
    body = {
        n: row
        for n, row in rows.items()
        if n > header.last and not is_comment(row) and row != header.names
    }
    return pd.DataFrame(list(body.values()), list(body), header.names, dtype=object)


def _parquet(raw: bytes) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError(
            "the file is Parquet, which needs pyarrow: pip install 'mogptk_mohsm[parquet]'"
        ) from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        if file.metadata.num_rows <= MOST_ROWS and file.metadata.num_columns <= MOST_COLUMNS:
            frame = file.read().to_pandas()
            unnamed = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
            kept = [name for name in frame.index.names if name not in frame.columns]
            return frame if unnamed else frame.reset_index(drop=not kept, allow_duplicates=True)
    except Exception as error:  # pyarrow has no common class either
        raise ValueError(f"the Parquet file is damaged ({error})") from None
    require_within(file.metadata.num_rows, MOST_ROWS, "rows")
    raise ValueError(f"the table has more than {MOST_COLUMNS:,} columns, which is the limit")


def _tables_in(document: object) -> list[pd.DataFrame]:
    """Lists of records, and objects of equally long lists, at any depth."""
    if isinstance(document, list) and document and all(isinstance(r, dict) for r in document):
        return [pd.json_normalize(document)]
    if not isinstance(document, dict):
        return []
    lists = {
        k: v
        for k, v in document.items()
        if isinstance(v, list) and v and not isinstance(v[0], dict | list)
    }
    own = (
        [pd.DataFrame(lists)] if len(lists) > 1 and len(set(map(len, lists.values()))) == 1 else []
    )
    return own + [table for value in document.values() for table in _tables_in(value)]


def _json(text: str) -> pd.DataFrame:
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        tables = _tables_in(document)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the JSON is damaged ({error})") from None
    if not tables:
        raise ValueError('the JSON holds no list of records, such as [{"time": 1, "a": 2.5}]')
    table = max(tables, key=lambda table: table.size)
    table.index += 1
    return table.map(lambda cell: json.dumps(cell) if isinstance(cell, list | dict) else cell)


def read_cells(
    path: str | os.PathLike[str],
    encoding: str | None,
    sheet: str | int | None,
    decimal: str | None,
    na_values: Iterable[object],
) -> Sheet:
    raw = unpacked(path)
    if raw.startswith(ZIP):
        return Sheet(_workbook(raw, sheet))
    if raw.startswith(b"PAR1"):
        return Sheet(_parquet(raw))
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is an old xls workbook; save it as xlsx or CSV")
    text, encoding = decode(raw, encoding)
    del raw
    if re.match(r'\s*(?:\[\s*[\[{\]]|\{\s*")', text):
        return Sheet(_json(text))
    newline = "\r\n" if "\r\n" in text[: 2**16] else "\n"
    source = Delimited.of(text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text)
    numeric, mark = source.plain_columns(decimal)
    cells = source.cells(numeric, mark, na_values)
    if source.remarks:
        warn(f"{source.remarks:,} rows end in a remark, which was ignored")
    return Sheet(cells, True, source, encoding, newline, mark, bool(numeric))
