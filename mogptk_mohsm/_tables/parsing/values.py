"""From cells to numbers. What could be read in two ways is refused, not guessed."""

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

_MISSING = {
    "",
    *[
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
    ],
}
# These are gaps among numbers alone: elsewhere they may be names.
_NO_NUMBER = re.compile(r"(?i)mm?|missing|n/[ed]|[-.:*/_]+")
# What an instrument or a laboratory writes for a reading outside its range.
_CENSORED = re.compile(
    r"(?i)[<>≤≥]=? ?(?:[-+]?[.,]?\d[\d.,e-]*|[a-z]{2,3})|lo|hi|low|high|[bl]dl|nd"
)
_FOOTNOTE = re.compile(r"(?<=\d) ?[*#†‡]+$")
_SPREADSHEET_FAULT = re.compile(r"#(?:[A-Z/0]+[!?]|#{2,})|=[\w(].*", re.DOTALL)
_SIGN = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺%‰])"
_SIGNED = re.compile(rf"(\(?)([+-]?)(?:({_SIGN}) ?(.*?\d)|(.*?\d) ?({_SIGN}))\)?")
_MANY = 20_000  # cells, from which a column is not gone through one by one


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    groups = rf"(?:[{thousands} '’]\d{{3}})+"
    if thousands == ",":
        groups += r"|(?:,\d\d)+,\d{3}"  # lakhs and crores
    whole = rf"(?:[1-9]\d{{0,2}}(?:{groups})|\d+)"
    digits = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?(?:{digits}(?:e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
SPELLING = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
SPELLING |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1B)}  # full-width digits
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_STARTS = (
    r"\d{4}[./-]\d\d?[./-]\d\d?",  # 2020-01-31
    r"\d\d?([./-]) ?\d\d?\1 ?\d\d",  # 31/01/2020
    r"\d{4}[/-]\d\d?$|\d\d?/\d{4}$",  # 2020-01, 01/2020
    r"\d{4}[ :-]?(?:q[1-4]|m\d\d?|w\d\d?(?:-\d)?)$|q[1-4][ /-]?\d{4}$",  # 2020 Q1, 2020M01
    r"\d{8}[t ]\d",  # 20200131T1200
    rf"(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[ /-]?)?{MONTH}[ ,/'-]*\d",  # 31 Jan 2020, Jan 31, 2020
    rf"\d{{4}}[ -]{MONTH}$",  # 2020 Jan
)
_DATE = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{'|'.join(_DATE_STARTS)})", re.IGNORECASE)
_TIME_OF_DAY = re.compile(
    r"(?:\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?|\d\d?\.\d\d\.\d\d) ?(?:[ap]m)? ?(?:z|"
    r"utc|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def unsigned(cell: str) -> tuple[str, str]:
    """A number's text without its currency or percent sign, and that sign. ($5) is negative."""
    if found := _SIGNED.fullmatch(cell := _FOOTNOTE.sub("", cell)):
        return ("-" if found[1] else found[2]) + (found[4] or found[5]), found[3] or found[6]
    return cell, ""


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        text = unsigned(cell.translate(SPELLING))[0]
        return any(pattern.fullmatch(text) for pattern in _NUMBER.values())
    return isinstance(cell, Real | Decimal | np.bool_)


def stands_for_number(cell: object) -> bool:
    """A number, or what a spreadsheet or a logger writes in its place."""
    return is_number(cell) or bool(isinstance(cell, str) and _SPREADSHEET_FAULT.fullmatch(cell))


def is_date(cell: object) -> bool:
    if isinstance(cell, str):
        return (
            bool(_DATE.match(cell))
            and not is_time_of_day(cell)
            or bool(re.fullmatch(r"\d\d?\.\d\d\.\d\d", cell))
        )
    return isinstance(cell, datetime.date | np.datetime64)


def is_time_of_day(cell: object) -> bool:
    return (
        bool(_TIME_OF_DAY.fullmatch(cell))
        if isinstance(cell, str)
        else isinstance(cell, datetime.time)
    )


def looks_like_value(cell: object) -> bool:
    return is_number(cell) or is_date(cell) or is_time_of_day(cell)


def sample(column: pd.Series, size: int = 200) -> pd.Series:
    """Cells that are not missing, from all over the column."""
    cells = column.iloc[:: len(column) // (5 * size) + 1].dropna()
    cells = cells if len(cells) >= size else column.dropna()
    return cells.iloc[:: len(cells) // size + 1]


def mostly(column: pd.Series, test: Callable[[object], bool]) -> bool:
    """Whether at least half of a sample of the cells that are not missing pass the test."""
    cells = sample(column)
    return len(cells) > 0 and 2 * sum(map(test, cells)) >= len(cells)


def holds_numbers(column: pd.Series) -> bool:
    def telling(cells: pd.Series) -> list[object]:
        return [
            c for c in cells if not (_NO_NUMBER.fullmatch(str(c)) or _CENSORED.fullmatch(str(c)))
        ]

    # A sample at a fixed stride can miss every reading of a slower instrument.
    cells = telling(sample(column)) or telling(
        sample(column.dropna().astype(str).drop_duplicates())
    )
    return len(cells) > 0 and 2 * sum(map(stands_for_number, cells)) >= len(cells)


def gap_marks(na_values: Iterable[object]) -> set[str]:
    """The marks of a missing value, in their usual cases."""
    marks = _MISSING | {"NaN", "NaT", *map(str, na_values)}
    return {case(mark) for mark in marks for case in (str, str.lower, str.upper, str.title)}


def is_arrow_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow"


def without_missing(column: pd.Series, na_values: Iterable[object]) -> pd.Series:
    """The column with its text trimmed, and NaN for every mark of a missing value."""
    if column.dtype.kind in "iufbmM":
        return column
    marks = gap_marks(na_values)
    if len(column) > _MANY and not any(
        str(cell) != str(cell).strip() for cell in sample(column, 2000)
    ):
        gaps = column.isin(marks)
        if is_arrow_text(column) and not gaps.any() and not column.hasnans:
            return column  # as it is, since making an object of every cell is slow
        return column.astype(object).mask(gaps) if gaps.any() else column.astype(object)
    cells = [cell.strip() if isinstance(cell, str) else cell for cell in column]
    kept = [np.nan if isinstance(cell, str) and cell.lower() in marks else cell for cell in cells]
    return pd.Series(kept, column.index, object, column.name)


def refuse(column: pd.Series, bad: ArrayLike, reason: str) -> NoReturn:
    place = np.flatnonzero(bad)[0]
    cell = column.iloc[place]
    shown = (
        "the empty cell" if pd.isna(cell) else repr(cell if isinstance(cell, str) else str(cell))
    )
    raise ValueError(f"row {column.index[place]}, column {column.name!r}: {shown} {reason}")


def readings(column: pd.Series) -> dict[str, pd.Series]:
    """The column as numbers under each decimal mark, with NaN for what does not read that way."""
    if column.dtype.kind in "iufb":
        return dict.fromkeys(
            _NUMBER, pd.Series(column.to_numpy(float, na_value=np.nan), column.index, copy=False)
        )

    def read(cell: object, decimal: str) -> float:
        if not isinstance(cell, str):
            return float(cast(float, cell)) if is_number(cell) else np.nan
        if not _NUMBER[decimal].fullmatch(cell := unsigned(cell.translate(SPELLING).strip())[0]):
            return np.nan
        return float(re.sub(rf"[^\w{decimal}+-]", "", cell).replace(",", "."))

    codes, distinct = pd.factorize(column)
    return {
        mark: pd.Series(
            np.array([*(read(cell, mark) for cell in distinct), np.nan])[codes], column.index
        )
        for mark in _NUMBER
    }


def _refuse_strays(column: pd.Series, values: pd.Series) -> None:
    if column.dtype.kind in "iufb":
        return
    cells = column[values.isna() & column.notna()]
    limits = np.array([bool(_CENSORED.fullmatch(str(cell))) for cell in cells], bool)
    if limits.any():
        warn(
            f"{limits.sum():,} cells of {column.name!r} are censored, such as "
            f"{cells[limits].iloc[0]!r}. They are read as gaps, so fills there ignore the limit"
        )
    cells = cells[~limits]
    if len(cells := cells[[not _NO_NUMBER.fullmatch(str(cell).strip() or "-") for cell in cells]]):
        reason = "is not a number. Correct it, or list it in na_values= if it marks a gap"
        if _SPREADSHEET_FAULT.fullmatch(cell := str(cells.iloc[0])):
            reason = (
                "is a spreadsheet's error. Correct it, or list it in na_values= to make it a gap"
            )
            if cell.startswith("="):
                reason = "is a formula without a value. Open and save the workbook to compute it"
        refuse(cells, [True], reason)
    if any(unsigned(str(cell))[1] for cell in sample(column)):
        signs = column[values.fillna(0.0) != 0].map(lambda cell: unsigned(str(cell))[1])
        if (named := signs[signs != ""]).nunique() > 1:
            refuse(
                column.loc[named.index], named != named.iloc[0], "has another sign than those above"
            )


def numbers(
    columns: list[pd.Series], decimal: str | None, separator: str | None, seen: str | None = None
) -> tuple[list[pd.Series], str]:
    """The columns as floats, and their decimal mark.

    One that reads both ways, as 1,234 does, follows the others and the mark `seen` in the table.
    """
    both = [readings(column) for column in columns]
    leads = [int(read["."].count() - read[","].count()) for read in both]
    evident = {"." if lead > 0 else "," for lead in leads if lead} | ({seen} if seen else set())
    results = []
    for column, read, lead in zip(columns, both, leads, strict=True):
        own = {"." if lead > 0 else ","} if lead else evident
        mark = decimal or (next(iter(own)) if len(own) == 1 else None)
        differs = (read["."] - read[","]).abs() > 0
        # A point marks decimals unless semicolons, which go with decimal commas, cast doubt.
        if mark is None and differs.any() and (separator == ";" or "," in column[differs].iloc[0]):
            doubt = "may hold a decimal mark or a thousands mark"
            refuse(column, differs, f"{doubt}; pass decimal='.' or decimal=','")
        results.append(read[mark or "."].rename(column.name))
        _refuse_strays(column, results[-1])
    return results, decimal or ("," if evident == {","} else ".")


def as_floats(column: pd.Series) -> pd.Series:
    """Under whichever decimal mark reads more of it: for guessing what a column is."""
    return max(readings(column).values(), key=pd.Series.count)


def whole_numbers(column: pd.Series) -> Array | None:
    """The column as floats, if all its cells that are not missing are whole numbers."""
    if (
        column.dtype.kind in "mM"
        or not mostly(column, is_number)
        or (as_floats(sample(column)) % 1).any()
    ):
        return None
    found = as_floats(column)
    return None if found.count() < column.count() or (found % 1).any() else found.to_numpy()
