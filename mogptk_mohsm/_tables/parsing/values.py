"""Classify cells, and parse them as numbers. An ambiguous number is refused, and not guessed."""

import datetime
import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Real
from typing import NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._base.errors import warn
from ..._base.types import Array

# These cells mark a gap in any column.
_GAP_MARKS = {
    "",
    ".",
    "..",
    "-",
    "--",
    "–",
    "—",
    "?",
    "n/a",
    "n.a.",
    "na",
    "nan",
    "nat",
    "null",
    "none",
    "#n/a",
    "<na>",
}
# These cells mark a gap only in a column of numbers, since elsewhere they may be labels.
_NUMERIC_GAP_MARK = re.compile(r"(?i)mm?|missing|n/[ed]|[-.:*/_]+")
# An instrument or a laboratory writes such a cell for a reading outside its range.
_CENSORED = re.compile(
    r"(?i)[<>≤≥]=? ?(?:[-+]?[.,]?\d[\d.,e-]*|[a-z]{2,3})|lo|hi|low|high|[bl]dl|nd"
)
# These signs after a number refer to a footnote.
_FOOTNOTE = re.compile(r"(?<=\d) ?[*#†‡]+$")
# This matches a spreadsheet's error, such as #DIV/0!, or a formula that was never computed.
_SPREADSHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|#{2,})|=[\w(].*", re.DOTALL)
# Accountants put a negative number in brackets, and statisticians an uncertain one.
_BRACKETED_NUMBER = re.compile(r"\(\d[\d.,' ]*\)")
# This matches a number that is followed by its unit, such as "9.3 °C".
_NUMBER_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?(?:°|[^\W\d])[\w°/]{0,7}")
# A currency or percent symbol may stand before or after a number.
_SYMBOL = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺%‰])"
_NUMBER_WITH_SYMBOL = re.compile(rf"(\(?)([+-]?)(?:({_SYMBOL}) ?(.*?\d)|(.*?\d) ?({_SYMBOL}))\)?")
# A longer column is trimmed cell by cell only if a sample shows that it needs trimming.
_MAX_SHORT_COLUMN_CELLS = 20_000


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with these decimal and thousands marks."""
    groups = rf"(?:[{thousands} '’]\d{{3}})+"
    if thousands == ",":
        groups += r"|(?:,\d\d)+,\d{3}"  # Lakhs and crores are grouped as in 12,34,567.
    integer = rf"(?:[1-9]\d{{0,2}}(?:{groups})|\d+)"
    digits = rf"(?:{integer}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?(?:{digits}(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


# Each decimal mark has its pattern for a number.
_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
# This table translates the typographic minus, special spaces and full-width digits to ASCII.
TO_ASCII = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
TO_ASCII |= {full_width: chr(full_width - 0xFEE0) for full_width in range(0xFF0B, 0xFF1B)}
# A month's English name may be abbreviated or written in full.
MONTH_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# A date starts in one of these ways, possibly after the name of a weekday.
_DATE_STARTS = (
    r"\d{4}[./-]\d\d?[./-]\d\d?",  # 2020-01-31
    r"\d\d?([./-]) ?\d\d?\1 ?\d\d",  # 31/01/2020
    r"\d{4}[/-]\d\d?$|\d\d?/\d{4}$",  # 2020-01, 01/2020
    r"\d{4}[ :-]?(?:q[1-4]|m\d\d?|w\d\d?(?:-\d)?)$|q[1-4][ /-]?\d{4}$",  # 2020 Q1, 2020M01
    r"\d{8}[t ]\d",  # 20200131T1200
    r"(?:19|20)\d\d[01]\d[0-3]\d[:_-][0-2]\d(?::?[0-5]\d){0,2}z?$",  # 20200131:1200
    r"\d{4}:\d\d:\d\d[ :]\d\d:",  # 2020:01:31 12:00:00
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[ /-]?)?{MONTH_NAME}[ ,/'-]*\d",  # 31 Jan 2020, Jan 31, 2020
    rf"\d{{4}}[ -]{MONTH_NAME}$",  # 2020 Jan
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DATE_STARTS)})", re.IGNORECASE)
# The hours may have up to four digits, so that an elapsed time matches too.
_TIME_OF_DAY = re.compile(
    r"(?:\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?|\d\d?\.\d\d\.\d\d) ?(?:[ap]m)? ?(?:z|"
    r"utc|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def unsigned(cell: str) -> tuple[str, str]:
    """Return a number's text without its currency or percent symbol, and that symbol.

    A plus or minus sign is kept, and a footnote mark is dropped. As in accounting, ($5) is -5,
    and so is 5-.
    """
    cell = _FOOTNOTE.sub("", cell)
    if cell.endswith("-") and cell[:1].isdigit():
        cell = "-" + cell[:-1]
    match = _NUMBER_WITH_SYMBOL.fullmatch(cell)
    if match is None:
        return cell, ""
    bracket, sign, prefix, digits_after_prefix, digits_before_suffix, suffix = match.groups()
    if bracket:
        sign = "-"
    if prefix:
        return sign + digits_after_prefix, prefix
    return sign + digits_before_suffix, suffix


def is_number(cell: object) -> bool:
    """Return whether a cell is a number, or text that spells one with either decimal mark."""
    if isinstance(cell, str):
        text, _ = unsigned(cell.translate(TO_ASCII))
        return any(pattern.fullmatch(text) for pattern in _NUMBER_PATTERNS.values())
    return isinstance(cell, Real | Decimal | np.bool_)


def _is_number_or_spreadsheet_error(cell: object) -> bool:
    return is_number(cell) or bool(isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell))


def is_date(cell: object) -> bool:
    """Return whether a cell is a date, or text that starts like one."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | np.datetime64)
    if _DATE.match(cell) and not is_time_of_day(cell):
        return True
    # A cell such as 10.03.04 counts both as a date and as a time of day.
    return bool(re.fullmatch(r"\d\d?\.\d\d\.\d\d", cell))


def is_time_of_day(cell: object) -> bool:
    """Return whether a cell is a time of day, or an elapsed time that is written like one."""
    if isinstance(cell, str):
        return bool(_TIME_OF_DAY.fullmatch(cell))
    return isinstance(cell, datetime.time)


def looks_like_value(cell: object) -> bool:
    """Return whether a cell is a number, a date or a time of day, as opposed to a label."""
    return is_number(cell) or is_date(cell) or is_time_of_day(cell)


def stands_for_reading(cell: object) -> bool:
    """Return whether a cell takes the place of a number: a gap, a limit or a formula's error."""
    text = str(cell)
    patterns = (_NUMERIC_GAP_MARK, _CENSORED, _SPREADSHEET_ERROR)
    return text.lower() in _GAP_MARKS or any(pattern.fullmatch(text) for pattern in patterns)


def sample(column: pd.Series, size: int = 200) -> pd.Series:
    """Return at most `size` cells that are not missing, spread over the whole column."""
    # Thinning the column first saves a search of all its cells for gaps.
    cells = column.iloc[:: len(column) // (5 * size) + 1].dropna()
    if len(cells) < size:
        cells = column.dropna()
    return cells.iloc[:: len(cells) // size + 1]


def mostly(column: pd.Series, test: Callable[[object], bool]) -> bool:
    """Return whether at least half of a sample of the column's cells pass the test."""
    cells = sample(column)
    return len(cells) > 0 and 2 * sum(map(test, cells)) >= len(cells)


def holds_numbers(column: pd.Series) -> bool:
    """Return whether at least half of the cells are numbers, apart from gaps and censored cells."""

    def informative(cells: pd.Series) -> list[object]:
        return [
            cell
            for cell in cells
            if not (_NUMERIC_GAP_MARK.fullmatch(str(cell)) or _CENSORED.fullmatch(str(cell)))
        ]

    cells = informative(sample(column))
    if not cells:
        # A sample at a fixed stride can miss every reading of a slower instrument.
        cells = informative(sample(column.dropna().astype(str).drop_duplicates()))
    count = sum(map(_is_number_or_spreadsheet_error, cells))
    if count:
        # Such cells are reported later, where the whole column would else be taken for text.
        count += sum(bool(_BRACKETED_NUMBER.fullmatch(str(cell))) for cell in cells)
    return len(cells) > 0 and 2 * count >= len(cells)


def has_unit(cell: object) -> bool:
    return not is_number(cell) and bool(_NUMBER_WITH_UNIT.fullmatch(str(cell).strip()))


def gap_marks(na_values: Iterable[object]) -> set[str]:
    """Return the usual marks of a gap and `na_values`, also in lower, upper and title case."""
    marks = _GAP_MARKS | {"NaN", "NaT", *map(str, na_values)}
    return {case(mark) for mark in marks for case in (str, str.lower, str.upper, str.title)}


def is_arrow_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow"


def mask_missing(column: pd.Series, na_values: Iterable[object]) -> pd.Series:
    """Return the column with its text trimmed, and with NaN for every mark of a gap."""
    if column.dtype.kind in "iufbmM":
        return column
    marks = gap_marks(na_values)
    is_long = len(column) > _MAX_SHORT_COLUMN_CELLS
    if is_long and all(str(cell) == str(cell).strip() for cell in sample(column, 2000)):
        is_gap = column.isin(marks)
        if is_gap.any():
            return column.astype(object).mask(is_gap)
        if is_arrow_text(column) and not column.hasnans:
            return column  # Making a Python object of every cell would be slow.
        return column.astype(object)
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column]
    cells = [np.nan if isinstance(cell, str) and cell.lower() in marks else cell for cell in cells]
    return pd.Series(cells, column.index, object, column.name)


def raise_for_cell(column: pd.Series, is_bad: ArrayLike, reason: str) -> NoReturn:
    """Raise a ValueError that gives the row, the column and the content of the first bad cell."""
    position = np.flatnonzero(is_bad)[0]
    cell = column.iloc[position]
    if pd.isna(cell):
        description = "the empty cell"
    else:
        description = repr(cell if isinstance(cell, str) else str(cell))
    raise ValueError(
        f"row {column.index[position]}, column {column.name!r}: {description} {reason}"
    )


def _parse_cell(cell: object, decimal: str) -> float:
    """Return a cell as a float, or NaN if it is not a number with this decimal mark."""
    if not isinstance(cell, str):
        return float(cast(float, cell)) if is_number(cell) else np.nan
    text, _ = unsigned(cell.translate(TO_ASCII).strip())
    if not _NUMBER_PATTERNS[decimal].fullmatch(text):
        return np.nan
    ungrouped = re.sub(rf"[^\w{decimal}+-]", "", text)
    return float(ungrouped.replace(",", "."))


def floats_by_decimal_mark(column: pd.Series) -> dict[str, pd.Series]:
    """Return the column as floats under each decimal mark, with NaN where a cell does not parse."""
    if column.dtype.kind in "iufb":
        floats = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, copy=False)
        return dict.fromkeys(_NUMBER_PATTERNS, floats)
    codes, distinct_cells = pd.factorize(column)
    by_mark = {}
    for mark in _NUMBER_PATTERNS:
        # A missing cell has the code -1, which selects the NaN at the end.
        lookup = np.array([*(_parse_cell(cell, mark) for cell in distinct_cells), np.nan])
        by_mark[mark] = pd.Series(lookup[codes], column.index)
    return by_mark


def _check_unparsed_cells(column: pd.Series, floats: pd.Series) -> None:
    """Warn of censored cells, and raise a ValueError for other text that does not mark a gap."""
    unparsed = column[floats.isna() & column.notna()]
    is_censored = np.array([bool(_CENSORED.fullmatch(str(cell))) for cell in unparsed], bool)
    if is_censored.any():
        warn(
            f"{is_censored.sum():,} cells of {column.name!r} are censored, such as "
            f"{unparsed[is_censored].iloc[0]!r}. They are read as gaps, so fills there ignore the "
            "limit"
        )
    unparsed = unparsed[~is_censored]
    texts = [str(cell).strip() for cell in unparsed]
    invalid = unparsed[[text != "" and not _NUMERIC_GAP_MARK.fullmatch(text) for text in texts]]
    if invalid.empty:
        return
    first_invalid = str(invalid.iloc[0])
    if _BRACKETED_NUMBER.fullmatch(first_invalid):
        reason = "may be a negative number or an uncertain one. Write it without the brackets"
    elif has_unit(first_invalid):
        reason = "is not a number. Remove its unit, or list it in na_values= if it marks a gap"
    elif not _SPREADSHEET_ERROR.fullmatch(first_invalid):
        reason = "is not a number. Correct it, or list it in na_values= if it marks a gap"
    elif first_invalid.startswith("="):
        reason = "is a formula without a value. Open and save the workbook to compute it"
    else:
        reason = "is a spreadsheet's error. Correct it, or list it in na_values= to make it a gap"
    raise_for_cell(invalid, [True], reason)


def _check_single_symbol(column: pd.Series, floats: pd.Series) -> None:
    """Raise a ValueError if the non-zero numbers carry different currency or percent symbols."""

    def symbol_of(cell: object) -> str:
        return unsigned(str(cell))[1]

    if not any(map(symbol_of, sample(column))):
        return
    symbols = column[floats.fillna(0.0) != 0].map(symbol_of)
    symbols = symbols[symbols != ""]
    if symbols.nunique() > 1:
        differs = symbols != symbols.iloc[0]
        raise_for_cell(column.loc[symbols.index], differs, "has another sign than those above")


def _better_decimal_mark(by_mark: dict[str, pd.Series]) -> str | None:
    """Return the decimal mark under which more cells parse, or None if as many do under both."""
    point_count = by_mark["."].count()
    comma_count = by_mark[","].count()
    if point_count == comma_count:
        return None
    return "." if point_count > comma_count else ","


def parse_numbers(
    columns: list[pd.Series],
    decimal: str | None,
    separator: str | None,
    detected_decimal: str | None = None,
) -> tuple[list[pd.Series], str]:
    """Return the columns as floats, and the table's decimal mark.

    `decimal` is the user's choice. Without it, a column that parses under both marks, as 1,234
    does, follows the other columns and any mark that was detected while the file was parsed.
    """
    parsed = [floats_by_decimal_mark(column) for column in columns]
    column_marks = [_better_decimal_mark(by_mark) for by_mark in parsed]
    evident_marks = {mark for mark in (*column_marks, detected_decimal) if mark}
    table_mark = next(iter(evident_marks)) if len(evident_marks) == 1 else None
    results = []
    for column, by_mark, column_mark in zip(columns, parsed, column_marks, strict=True):
        mark = decimal or column_mark or table_mark
        is_ambiguous = (by_mark["."] - by_mark[","]).abs() > 0
        # A point marks decimals by default, but not among semicolons, which go with decimal commas.
        if (
            mark is None
            and is_ambiguous.any()
            and (separator == ";" or "," in column[is_ambiguous].iloc[0])
        ):
            reason = "may hold a decimal mark or a thousands mark; pass decimal='.' or decimal=','"
            raise_for_cell(column, is_ambiguous, reason)
        floats = by_mark[mark or "."].rename(column.name)
        if column.dtype.kind not in "iufb":
            _check_unparsed_cells(column, floats)
            _check_single_symbol(column, floats)
        results.append(floats)
    return results, decimal or table_mark or "."


def as_floats(column: pd.Series) -> pd.Series:
    """Return the column as floats, under whichever decimal mark parses more of its cells.

    Bad cells become NaN without an error, which suits a guess at what the column holds.
    """
    return max(floats_by_decimal_mark(column).values(), key=pd.Series.count)


def whole_numbers(column: pd.Series) -> Array | None:
    """Return the column as floats if every cell is a whole number or missing, and else None."""
    if column.dtype.kind in "mM" or not mostly(column, is_number):
        return None
    # A sample rules out most columns before all their cells are parsed.
    if (as_floats(sample(column)) % 1).any():
        return None
    floats = as_floats(column)
    if floats.count() < column.count() or (floats % 1).any():
        return None
    return floats.to_numpy()
