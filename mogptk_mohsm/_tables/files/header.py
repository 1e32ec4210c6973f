"""Which of the first rows name the columns, and where the data begin."""

import re
from collections import Counter
from typing import Any, NamedTuple

from ..._base.errors import warn
from ..columns.across import is_row_of_times
from ..parsing.names import TIME_NAME
from ..parsing.values import is_date, is_number, is_time_of_day, looks_like_value

# Text, or from a workbook numbers and dates too.
Row = list[Any]
# A row's number in the file, and its cells.
Rows = dict[int, Row]

COMMENT = r"#(?!N/A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!)|//"
_DECORATION = re.compile(r"[(\[].*[)\]]|[-=_]+")
_UNIT = re.compile(
    r"\d+[sdn]|[^\s]{0,6}[/°%^²³µ][^\s]{0,6}|(?i:deg ?\w*|utc|gmt|avg|smp|tot|percent|string|double"
    r"|float\d*|int\d*|long|[dmy]{2,4}[-./][-./dmyhs: ]+)|[kmcuh]?(?:m|s|g|V|W|Wh|Pa|"
    r"Hz|bar)|pp[mb]|[CFK]"
)


class Header(NamedTuple):
    names: list[Any]
    last: int  # the number of the last row before the data
    row: int | None  # of the names
    skipped: list[int]  # rows of units, types and the like


def is_comment(row: Row) -> bool:
    return bool(re.match(COMMENT, str(row[0])))


def filled(row: Row) -> list[int]:
    return [place for place, cell in enumerate(row) if cell != ""]


def _cell(row: Row, place: int) -> Any:
    return row[place] if place < len(row) else ""


def _uncommented(row: Row, spaced: bool) -> Row:
    if not is_comment(row):
        return row
    first = row[0].lstrip("#/ ")
    return row[1:] if spaced and not first else [first, *row[1:]]


def _first_data(
    rows: Rows, body: list[int], values: list[int], later: list[Row]
) -> tuple[int, int]:
    """The first row that may hold names, and the first of data."""
    key = next(c for c, count in enumerate(values) if count >= 0.8 * max(values))
    dated = sum(is_date(_cell(row, key)) for row in later) > len(later) / 2
    test = is_date if dated else looks_like_value
    data = [
        n for n in body if test(_cell(rows[n], key)) and len(filled(rows[n])) >= min(2, len(values))
    ]
    top, first = 0, data[0] if data else body[-1]
    # A small table of settings may stand above the real one.
    for above, n, below in zip([0, *body], body[: len(body) // 2][:40], body[1:], strict=False):
        cells = [rows[n][c] for c in filled(rows[n])]
        words = not any(map(looks_like_value, cells)) and len(cells) >= sum(map(bool, values)) - 1
        repeated = any(rows[m] == rows[n] for m in body[: body.index(n)])
        close = n - first <= 2 and any(
            len(str(c)) > 2 and TIME_NAME.fullmatch(str(c)) for c in cells
        )
        close = close and any(map(is_number, rows.get(above, ())))
        if (
            ((n > first and n - 1 not in rows) or close)
            and below in data
            and words
            and not repeated
        ):
            top, first = n, n + 1
    return top, first


def _score(row: Row, values: list[int]) -> float | None:
    """How well a row names the columns, or None if it does not reach over them."""
    covered = sum(_cell(row, c) != "" for c, count in enumerate(values) if count)
    if covered <= sum(map(bool, values)) / 2 - (_cell(row, 0) == ""):
        return None
    cells = [row[c] for c in filled(row) if c < len(values)]
    words = [str(c) for c in cells if not (looks_like_value(c) or _DECORATION.fullmatch(str(c)))]
    units = sum(bool(_UNIT.fullmatch(word)) for word in words)
    timely = any(len(word) > 2 and TIME_NAME.fullmatch(word) for word in words)
    overhang = len(filled(row)) - len(cells)
    return (
        covered + 0.5 * (len(words) + len(set(words))) - 0.7 * units + 1.5 * timely - 0.1 * overhang
    )


def _joined(upper: Row, lower: Row, places: list[int]) -> Row:
    """`lower`, with the cells of `upper` before those at these places. A merged cell spans on."""
    names, group = list(lower), ""
    for place in range(len(lower)):
        group = _cell(upper, place) or group
        if place in places:
            names[place] = f"{group} {lower[place]}".strip()
    return names


def _names(rows: Rows, best: int, others: list[int], dated: list[bool]) -> Row:
    """The best row's cells, with what the rows beside it add where they repeat or are missing."""
    names = list(rows[best])
    for n in sorted(others, key=lambda n: abs(n - best)):
        if n > best and filled(rows[n]) == [0] and dated[0]:  # as pandas writes an index's name
            names[0] = rows[n][0]
        counts = Counter(name for name in names if name != "")
        if abs(n - best) == 1 and max(counts.values()) > 1:
            places = [c for c in range(len(names)) if not _cell(dated, c)]
            lower = [_cell(rows[n], c) if c in places else name for c, name in enumerate(names)]
            both = _joined(rows[n], names, places) if n < best else _joined(names, lower, places)
            names = both if len(set(both)) > len(set(names)) else names
        if abs(n - best) == 1:
            names = [name if name != "" else _cell(rows[n], c) for c, name in enumerate(names)]
    return names


def _fitted_to_spaces(row: Row, later: list[Row]) -> Row | None:
    """Split at spaces, a date and a time are two cells under one name, and a name may be two."""
    width = max(map(len, later))
    full = next(own for own in later if len(own) == width)
    for c in range(width - 1):
        if len(row) < width and is_date(full[c]) and is_time_of_day(full[c + 1]):
            row = [*row[: c + 1], f"{_cell(row, c)} (clock)", *row[c + 1 :]]
    # Some rows may end in a remark.
    beyond = (cell for own in later for cell in own[len(row) :])
    fits = min(map(len, later)) <= len(row) <= width and not any(map(looks_like_value, beyond))
    return row if fits else None


def find_header(rows: Rows, spaced: bool = False) -> Header:
    """`rows` are the first that are not empty. `spaced` says that spaces separate their cells."""
    if not (body := [n for n, row in rows.items() if not is_comment(row)]):
        raise ValueError("the table is empty")
    for n, below in zip(body[:40], body[1:], strict=False):
        if is_row_of_times(rows[n], [row[0] for m, row in rows.items() if m >= below][:20]):
            return Header(rows[n], n, n, [])
    later = [rows[n] for n in body[len(body) // 2 :][:200]]
    width = max(map(len, later))
    values = [sum(looks_like_value(_cell(row, c)) for row in later) for c in range(width)]
    if not any(values):
        raise ValueError("the table holds no numbers")
    top, first = _first_data(rows, body, values, later)
    plain = [n for n in body if top <= n < first]
    commented = [n for n in rows if top <= n < first and n not in plain][-2:]
    above = {n: _uncommented(rows[n], spaced) for n in (*plain, *commented)}
    if spaced:
        fitted = {n: _fitted_to_spaces(row, later) for n, row in above.items()}
        above = {n: row for n, row in fitted.items() if row}
    for group in (plain, commented):
        scored = ((n, _score(above[n], values)) for n in group if n in above)
        if scores := {n: score for n, score in scored if score is not None}:
            break
    else:
        if any(len(filled(rows[n])) > 1 for n in plain):
            raise ValueError(
                f"the header above row {first} does not match the {width} columns below it"
            )
        warn("the table has no header, so its columns are numbered")
        return Header([f"column {c + 1}" for c in range(width)], first - 1, None, [])
    best = max(scores, key=lambda n: (scores[n], n))
    # Of two rows that could both be names, the lower is rather units than the upper a title.
    while width > 2 and scores.get(best - 1) == scores[best]:
        best -= 1
    last = best
    for n in (n for n in rows if best < n < first):
        if n in plain and any(is_number(_cell(rows[n], c)) for c in range(width) if values[c]):
            break  # data with a bad time, which must be reported
        last = n
    beside = [n for n in group if n in above and n != best and best - 1 <= n <= last]
    dated = [any(is_date(_cell(row, c)) for row in later) for c in range(width)]
    return Header(_names(above, best, beside, dated), last, best, [n for n in beside if n > best])
