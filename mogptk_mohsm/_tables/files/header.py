"""Find the row that names a table's columns, and the row at which its data begin."""

import re
from collections import Counter
from typing import Any, NamedTuple

from ..._base.errors import warn
from ..columns.across import is_row_of_times
from ..parsing.names import TIME_NAME
from ..parsing.values import is_date, is_number, is_time_of_day, looks_like_value
from .notes import last_station_row

# A row's cells are text. Those of a workbook may also be numbers and dates.
Row = list[Any]
# The keys are the rows' numbers in the file, counted from 1.
Rows = dict[int, Row]

# The layout of a file is worked out from this many of its first rows.
MAX_SAMPLE_ROWS = 1500
# A comment starts with # or //, but a spreadsheet's error such as #N/A is no comment.
COMMENT_START = r"#(?!N/A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!)|//"

# A header of times, or a header below a table of settings, is sought in this many rows.
_MAX_PREAMBLE_ROWS = 40
# A cell in brackets, or a rule of dashes, is not a column's name.
_DECORATION = re.compile(r"[(\[].*[)\]]|[-=_]+")
# Such a label may stand before the columns' names.
_NAMES_LABEL = re.compile(
    r"(?i)[#/%\s]*(?:(?:column|channel)\s)?(?:labels|columns|fields|names|channels|header|variables)"
    r"\s*(?::=|[:=])"
)
# These units, data types and date formats often fill a row below the names.
_UNIT = re.compile(
    r"\d+[sdn]|[^\s]{0,6}[/°%^²³µ][^\s]{0,6}|(?i:deg ?\w*|utc|gmt|avg|smp|tot|percent|string|double"
    r"|float\d*|int\d*|long|[dmy]{2,4}[-./][-./dmyhs: ]+)|[kmcuh]?(?:m|s|g|V|W|Wh|Pa|"
    r"Hz|bar)|pp[mb]|[CFK]"
)


class Header(NamedTuple):
    """A header holds the columns' names, and the numbers of the rows that it occupies.

    `last_row` is the last row before the data. `row` is the row of the names, or None if the file
    has none. `skipped` lists the rows of units, types and the like below the names.
    """

    names: list[Any]
    last_row: int
    row: int | None
    skipped: list[int]


def is_comment(row: Row) -> bool:
    return bool(re.match(COMMENT_START, str(row[0])))


def filled_positions(row: Row) -> list[int]:
    """Return the positions of the row's cells that are not empty."""
    return [position for position, cell in enumerate(row) if cell != ""]


def _cell(row: Row, position: int) -> Any:
    """Return the cell at a position, or an empty string if the row ends before it."""
    return row[position] if position < len(row) else ""


def _is_time_name(word: str) -> bool:
    """Return whether a word names a time. Short names such as "t" are too weak a sign here."""
    return len(word) > 2 and bool(TIME_NAME.fullmatch(word))


def _strip_comment_mark(row: Row, space_separated: bool) -> Row:
    """Return the row without the # or // that it starts with, if it is a comment."""
    if not is_comment(row):
        return row
    first_cell = row[0].lstrip("#/ ")
    if space_separated and not first_cell:
        return row[1:]
    return [first_cell, *row[1:]]


def _find_header_range(
    rows: Rows, uncommented: list[int], value_counts: list[int], data_sample: list[Row]
) -> tuple[int, int]:
    """Return the numbers of the first row that may hold names, and of the first row of data.

    `uncommented` numbers the rows that are not comments. `value_counts` gives, for each column,
    how many cells of `data_sample` are numbers, dates or times.
    """
    # The first column that is nearly full shows which rows hold data.
    anchor = next(
        column for column, count in enumerate(value_counts) if count >= 0.8 * max(value_counts)
    )
    has_dates = sum(is_date(_cell(row, anchor)) for row in data_sample) > len(data_sample) / 2
    is_data = is_date if has_dates else looks_like_value
    min_cells = min(2, len(value_counts))
    data_rows = [
        number
        for number in uncommented
        if is_data(_cell(rows[number], anchor)) and len(filled_positions(rows[number])) >= min_cells
    ]
    header_start = 0
    data_start = data_rows[0] if data_rows else uncommented[-1]

    # A small table of settings may stand above the real table, so look for a later header.
    value_columns = sum(map(bool, value_counts))
    candidates = uncommented[: len(uncommented) // 2][:_MAX_PREAMBLE_ROWS]
    for above, number, below in zip([0, *uncommented], candidates, uncommented[1:], strict=False):
        row = rows[number]
        cells = [row[position] for position in filled_positions(row)]
        is_row_of_words = not any(map(looks_like_value, cells)) and len(cells) >= value_columns - 1
        is_repeat = any(
            rows[earlier] == row for earlier in uncommented[: uncommented.index(number)]
        )
        follows_blank_row = number > data_start and number - 1 not in rows
        follows_settings = (
            number - data_start <= 2
            and any(_is_time_name(str(cell)) for cell in cells)
            and any(map(is_number, rows.get(above, ())))
        )
        starts_table = (follows_blank_row or follows_settings) and below in data_rows
        if starts_table and is_row_of_words and not is_repeat:
            header_start = number
            data_start = number + 1
    return header_start, data_start


def _score_as_header(row: Row, value_counts: list[int]) -> float | None:
    """Return how well a row would name the columns, or None if it covers too few of them."""
    covered = sum(_cell(row, column) != "" for column, count in enumerate(value_counts) if count)
    coverage_to_exceed = sum(map(bool, value_counts)) / 2
    if _cell(row, 0) == "":
        coverage_to_exceed -= 1  # The column of an index often has no name.
    if covered <= coverage_to_exceed:
        return None
    cells = [row[column] for column in filled_positions(row) if column < len(value_counts)]
    words = [
        str(cell)
        for cell in cells
        if not (looks_like_value(cell) or _DECORATION.fullmatch(str(cell)))
    ]
    word_score = 0.5 * (len(words) + len(set(words)))
    unit_count = sum(bool(_UNIT.fullmatch(word)) for word in words)
    time_bonus = 1.5 if any(map(_is_time_name, words)) else 0.0
    excess_cells = len(filled_positions(row)) - len(cells)
    return covered + word_score - 0.7 * unit_count + time_bonus - 0.1 * excess_cells


def _join_header_rows(upper: Row, lower: Row, positions: list[int]) -> Row:
    """Return `lower`, with each cell at `positions` prefixed by the cell of `upper` above it.

    An empty cell of `upper` continues the cell to its left, as a merged cell does.
    """
    names = list(lower)
    prefix = ""
    for position in range(len(lower)):
        prefix = _cell(upper, position) or prefix
        if position in positions:
            names[position] = f"{prefix} {lower[position]}".strip()
    return names


def _column_names(rows: Rows, name_row: int, neighbours: list[int], is_dated: list[bool]) -> Row:
    """Return the cells of `name_row`, with repeated or empty ones completed from nearby rows.

    `is_dated` says for each column whether it holds dates.
    """
    names = list(rows[name_row])
    for number in sorted(neighbours, key=lambda number: abs(number - name_row)):
        row = rows[number]
        # Under a header of several levels, pandas writes the index's name in a separate row.
        if number > name_row and filled_positions(row) == [0] and is_dated[0]:
            names[0] = row[0]
        if abs(number - name_row) != 1:
            continue
        counts = Counter(name for name in names if name != "")
        if max(counts.values()) > 1:
            undated = [column for column in range(len(names)) if not _cell(is_dated, column)]
            if number < name_row:
                joined = _join_header_rows(row, names, undated)
            else:
                lower = [
                    _cell(row, column) if column in undated else name
                    for column, name in enumerate(names)
                ]
                joined = _join_header_rows(names, lower, undated)
            if len(set(joined)) > len(set(names)):
                names = joined
        names = [name if name != "" else _cell(row, column) for column, name in enumerate(names)]
    return names


def _fit_to_spaced_data(row: Row, data_sample: list[Row]) -> Row | None:
    """Return a row of names matched to space-separated data, or None if its width does not fit.

    A date and its time of day are two cells under one name, so the second gets a name here.
    """
    width = max(map(len, data_sample))
    full_row = next(data_row for data_row in data_sample if len(data_row) == width)
    for column in range(width - 1):
        if len(row) < width and is_date(full_row[column]) and is_time_of_day(full_row[column + 1]):
            row = [*row[: column + 1], f"{_cell(row, column)} (clock)", *row[column + 1 :]]
    if not min(map(len, data_sample)) <= len(row) <= width:
        return None
    # Cells beyond the last name may be a remark, but they may not be values.
    unnamed_cells = (cell for data_row in data_sample for cell in data_row[len(row) :])
    return None if any(map(looks_like_value, unnamed_cells)) else row


def _labelled_names(rows: Rows, width: int) -> tuple[int, Row] | None:
    """Return the number and the names of a row such as "# Columns: t, a, b", if there is one.

    It gives way to a later row of the same width, other than a setting such as "Units: s, m, m".
    """
    for number, row in reversed(rows.items()):
        label = _NAMES_LABEL.match("\t".join(map(str, row)))
        if label is None:
            is_setting = re.search(r"[:=]", " ".join(map(str, row[:2])))
            if not (is_comment(row) or is_setting) and len(row) >= width - 1:
                return None
            continue
        listing = label.string[label.end() :].strip()
        for separator in (r"\s*[,;]\s*", r"\t", r"\s+"):
            names = [name.replace("\t", " ") for name in re.split(separator, listing)]
            if len(names) == width and not any(map(looks_like_value, names)):
                return number, names
    return None


def find_header(rows: Rows, space_separated: bool = False) -> Header:
    """Return the header of a table, given its first rows that are not empty."""
    uncommented = [number for number, row in rows.items() if not is_comment(row)]
    if not uncommented:
        raise ValueError("the table is empty")
    for number, below in zip(uncommented[:_MAX_PREAMBLE_ROWS], uncommented[1:], strict=False):
        first_cells_below = [row[0] for later, row in rows.items() if later >= below][:20]
        if is_row_of_times(rows[number], first_cells_below):
            return Header(rows[number], last_row=number, row=number, skipped=[])

    # The second half of the rows is taken to be data, which shows what each column holds.
    data_sample = [rows[number] for number in uncommented[len(uncommented) // 2 :][:200]]
    width = max(map(len, data_sample))
    value_counts = [
        sum(looks_like_value(_cell(row, column)) for row in data_sample) for column in range(width)
    ]
    if not any(value_counts):
        raise ValueError("the table holds no numbers")

    station_row = 0
    if all(len(row) == width for row in data_sample):
        above_sample = uncommented[: len(uncommented) // 2][:_MAX_PREAMBLE_ROWS]
        station_row = last_station_row({row: rows[row] for row in above_sample}, value_counts)
    if station_row:
        warn(f"left out row {station_row} and any above it, which do not fit the {width} columns")
        uncommented = [number for number in uncommented if number > station_row]

    header_start, data_start = _find_header_range(rows, uncommented, value_counts, data_sample)
    header_start = max(header_start, station_row + 1)
    plain_rows = [number for number in uncommented if header_start <= number < data_start]
    comment_rows = [
        number
        for number in rows
        if header_start <= number < data_start and number not in plain_rows
    ][-2:]
    candidates = {
        number: _strip_comment_mark(rows[number], space_separated)
        for number in (*plain_rows, *comment_rows)
    }
    if space_separated:
        fitted = {
            number: _fit_to_spaced_data(row, data_sample) for number, row in candidates.items()
        }
        candidates = {number: row for number, row in fitted.items() if row}

    above_data = {number: row for number, row in rows.items() if number < data_start}
    labelled = _labelled_names(above_data, width)
    if labelled is not None:
        return Header(labelled[1], last_row=data_start - 1, row=labelled[0], skipped=[])

    # A comment is taken for the header only if no plain row will do.
    for group in (plain_rows, comment_rows):
        all_scores = {
            number: _score_as_header(candidates[number], value_counts)
            for number in group
            if number in candidates
        }
        scores = {number: score for number, score in all_scores.items() if score is not None}
        if scores:
            break
    else:
        if any(len(filled_positions(rows[number])) > 1 for number in plain_rows):
            raise ValueError(
                f"the header above row {data_start} does not match the {width} columns below it. "
                "Correct it, or put # before each line that is only a title"
            )
        warn("the table has no header, so its columns are numbered")
        names = [f"column {column + 1}" for column in range(width)]
        return Header(names, last_row=data_start - 1, row=None, skipped=[])

    name_row = max(scores, key=lambda number: (scores[number], number))
    # If two adjacent rows tie, names above units are likelier than a title above names.
    while width > 2 and scores.get(name_row - 1) == scores[name_row]:
        name_row -= 1

    last_row = name_row
    for number, row in rows.items():
        if not name_row < number < data_start:
            continue
        value_cells = (_cell(row, column) for column in range(width) if value_counts[column])
        if number in plain_rows and any(map(is_number, value_cells)):
            break  # This row is data with a bad time, which must be reported and not skipped.
        last_row = number

    neighbours = [
        number
        for number in group
        if number in candidates and number != name_row and name_row - 1 <= number <= last_row
    ]
    is_dated = [any(is_date(_cell(row, column)) for row in data_sample) for column in range(width)]
    return Header(
        _column_names(candidates, name_row, neighbours, is_dated),
        last_row=last_row,
        row=name_row,
        skipped=[number for number in neighbours if number > name_row],
    )
