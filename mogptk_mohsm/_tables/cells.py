"""From a file to its cells: compression, encoding, separator and the header's place."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import unicodedata
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from .values import looks_like_value

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]

# Text, or from a workbook numbers and dates too.
Row = list[Any]
# A row's number in the file, and its cells.
Rows = dict[int, Row]


def _code_page(raw: bytes) -> str:
    """Western names have a few letters beyond ASCII; those in other scripts have runs of them."""
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        sample = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:200])
        if best := charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best():
            return best.encoding
    return "cp1252"


def _decode(raw: bytes, encoding: str | None) -> str:
    encoding = encoding or next(
        (name for mark, name in _MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding is not None:
                raise
            text = raw.decode(encoding := _code_page(raw))
            warnings.warn(
                f"the file is not UTF-8: read it as {encoding}; pass encoding= if names look wrong",
                stacklevel=2,
            )
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"the file is not text in {encoding} ({error}); pass encoding=") from None
    if "\0" in text.rstrip("\0"):
        raise ValueError("the file is neither a text table nor an xlsx workbook")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a\0")


def _split(text: str, separator: str) -> Rows:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        return dict((reader.line_num, [cell.strip() for cell in row]) for row in reader)  # noqa: C402
    except csv.Error as error:
        raise ValueError(
            f"row {reader.line_num} cannot be read ({error}); is a quote left open?"
        ) from None


def _separator(text: str) -> str:
    lines = [
        line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")
    ]
    sample = "\n".join(lines[len(lines) // 2 :][:100])
    # Commas come late, since they also mark decimals and thousands.
    for separator in "\t;|, ":
        widths = [len(row) for row in _split(sample, separator).values()]
        if sum(width > 1 for width in widths) > len(widths) / 2:
            return separator
    return ","


def _sheet_rows(raw: bytes, sheet: str | int | None) -> Rows:
    try:
        sheets = pd.read_excel(
            io.BytesIO(raw), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except Exception as error:  # openpyxl has no common class for a damaged workbook
        raise ValueError(f"the file is not a readable xlsx workbook ({error})") from None
    filled = [name for name, cells in sheets.items() if not cells.empty]
    if sheet is None:
        sheet = max(
            filled, key=lambda name: sheets[name].map(looks_like_value).any(axis=None), default=0
        )
        if len(filled) > 1:
            warnings.warn(
                f"read the sheet {sheet!r} of {filled}; pass sheet= for another", stacklevel=2
            )
    by_key = {**dict(enumerate(sheets.values())), **sheets}
    if sheet not in by_key:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {list(sheets)}")
    rows = by_key[sheet].fillna("").to_numpy().tolist()
    return {
        n: [c.strip() if isinstance(c, str) else c for c in row] for n, row in enumerate(rows, 1)
    }


def _is_comment(row: Row) -> bool:
    return str(row[0]).startswith(("#", "//")) and row[0] != "#N/A"


def _filled(row: Row) -> list[int]:
    return [place for place, cell in enumerate(row) if cell != ""]


def _header(rows: Rows, body: list[int]) -> tuple[int, Row]:
    """The header's number and cells: the last row above the data that best names its columns."""
    later = [rows[n] for n in body[len(body) // 2 :][:200]]
    width = max(map(len, later))
    values = [sum(looks_like_value(row[c]) for row in later if c < len(row)) for c in range(width)]
    if not any(values):
        raise ValueError("the table holds no numbers")
    key = next(c for c, count in enumerate(values) if count >= 0.8 * max(values))
    is_data = (
        n
        for n in body
        if len(rows[n]) > key
        and looks_like_value(rows[n][key])
        and len(_filled(rows[n])) >= min(2, width)
    )
    first, best, most = next(is_data, body[-1]), None, 0
    above = [n for n in rows if n < first]
    for candidates in (
        [n for n in above if n in body[: len(above)]],
        above[-1:],
    ):  # else a commented one
        for n in candidates:
            row = rows[n]
            covered = sum(c < len(row) and row[c] != "" for c, count in enumerate(values) if count)
            words = sum(
                not looks_like_value(row[c])
                and not re.fullmatch(r"[(\[].*[)\]]|[-=_]+", str(row[c]))
                for c in _filled(row)
                if c < width
            )
            if covered > sum(map(bool, values)) / 2 - (row[0] == "") and covered + words >= most:
                best, most = n, covered + words
        if best is not None:
            break
    if best is None and any(n in body[: len(above)] and len(_filled(rows[n])) > 1 for n in above):
        raise ValueError(
            f"the header above row {first} does not match the {width} columns below it"
        )
    if best is None:
        warnings.warn("the table has no header, so its columns are numbered", stacklevel=2)
        return first - 1, [f"column {c + 1}" for c in range(width)]
    header = rows[best]
    if best not in body[: len(above)]:
        header = [header[0].lstrip("#/ "), *header[1:]]
    return best, header


def read_cells(
    path: str | os.PathLike[str], encoding: str | None, sheet: str | int | None
) -> tuple[pd.DataFrame, str | None]:
    """The cells below the header, indexed by their row in the file, and the separator if any."""
    raw = Path(path).expanduser().read_bytes()
    try:
        raw = next(
            (undo(raw) for magic, undo in _COMPRESSIONS.items() if raw.startswith(magic)), raw
        )
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"the compressed file is damaged ({error})") from None
    separator = None
    if raw.startswith(b"PK\x03\x04"):
        rows = _sheet_rows(raw, sheet)
    else:
        text = _decode(raw, encoding)
        rows = _split(text, separator := _separator(text))
    rows = {n: row for n, row in rows.items() if _filled(row)}
    if not (body := [n for n, row in rows.items() if not _is_comment(row)]):
        raise ValueError("the table is empty")
    above, header = _header(rows, body)
    body = [n for n in body if n > above and rows[n] != header]
    for n in body:
        if _filled(rows[n])[-1] >= len(header):
            raise ValueError(
                f"row {n} has more cells than the header's {len(header)}. If a number holds the "
                "separator, as 1,234 does, it must be in quotes"
            )
    cells = [(rows[n] + [""] * len(header))[: len(header)] for n in body]
    return pd.DataFrame(cells, index=body, columns=header, dtype=object), separator
