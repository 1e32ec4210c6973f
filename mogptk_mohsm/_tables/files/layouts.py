"""Refuse text that looks like one table, but whose columns are not its channels."""

import re

from ..parsing.values import is_number, looks_like_value
from .header import Row, Rows, filled_positions, is_comment

# A title states the length of a record as in "95 samples" or "NPTS= 95".
_STATED_COUNT = re.compile(
    r"(?i)\b(\d+) (?:samples|points|values)\b|(?:npts|samples|points|values)\W{1,12}(\d+)\b"
)


def reject_wrapped_samples(rows: Rows, text: str) -> None:
    """Raise a ValueError if the title counts every number as a sample, with several to a line."""
    start = next((number for number, row in rows.items() if all(map(is_number, row))), None)
    if start is None:
        return
    titles = [row for number, row in rows.items() if number < start]
    stated = _STATED_COUNT.findall("\n".join(" ".join(row) for row in titles))
    width = len(rows[start])
    if not stated or width < 2:
        return
    if len(titles[-1]) == width and not any(map(looks_like_value, titles[-1])):
        return  # The columns have names.
    body = text.split("\n", start - 1)[-1]
    count = sum(1 for _ in re.finditer(r"[^\s,;]+", body))
    if any(int(before or after) == count for before, after in stated):
        raise ValueError(
            f"the title says that the {count:,} numbers are the samples of one series, written "
            f"{width} to a line. Put one on each line and pass sampling_rate=, or name the "
            "columns in a header if they are channels"
        )


def _first_word(row: Row) -> str:
    return next(iter(re.findall(r"\w+", " ".join(row))), "")


def reject_blocks(rows: Rows) -> None:
    """Raise a ValueError if a second title, like one above the data, starts another series."""
    data_rows = [number for number, row in rows.items() if looks_like_value(row[0])]
    if not data_rows:
        return
    titles = [row for number, row in rows.items() if number < data_rows[0]]
    first = rows[data_rows[0]]
    # Under a comment, a wider table may well go on, with a column that names the series.
    may_have_key = len(first) > 2
    openings = {_first_word(row) for row in titles} - {""}
    for number, row in rows.items():
        if not data_rows[0] < number < data_rows[-1] or looks_like_value(row[0]) or row in titles:
            continue
        if is_comment(row):
            next_row = rows[next(later for later in data_rows if later > number)]
            if may_have_key or next_row[0] != first[0]:
                continue
        if _first_word(row) in openings:
            raise ValueError(
                f"the file holds several blocks, and row {number} is the title of another. Put "
                "each in a file of its own, or make one table with a column that names the series"
            )


def reject_record_types(rows: Rows) -> None:
    """Raise a ValueError if each row starts with a record type, such as 100, 200 or 300."""
    # Records of one type count as two kinds if some are long and others are short.
    kinds = {(row[0], len(filled_positions(row)) > 20) for row in rows.values()}
    if (
        2 < len(kinds) < 9
        and max(map(len, rows.values())) > 18
        and all(re.fullmatch(r"\d[05]0", record_type) for record_type, _ in kinds)
    ):
        raise ValueError(
            "the first cell of each row is a record type, and each type has other columns, as in a "
            "meter's interval file. Make one table of the readings, with a row for each time"
        )
