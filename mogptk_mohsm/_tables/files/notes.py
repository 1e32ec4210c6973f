"""Tell the notes around a table, such as a station's position or a legend, from its data."""

import re
from collections.abc import Sequence
from typing import Any

from ..._base.errors import warn
from ..parsing.values import is_date, looks_like_value, stands_for_reading

# Notes are sought among this many rows at the end of a table.
MAX_FOOTER_ROWS = 200
# A line such as "Sampling Rate (Hz):= 50" or "fs = 2 kHz" states the rows per second.
_STATED_RATE = re.compile(
    r"(?i)\b(?:sampl\w*[ _]?(?:rate|freq\w*)|fs|rate)[ _(\[]*(?P<before>k?hz)?[)\]\s:=,;\"]*"
    r"(?P<number>\d+(?:[.,]\d+)?)(?![\d.])[ \t,;]*(?P<after>[^\W\d]*)"
)


def _is_word(cell: Any) -> bool:
    # "M" marks a missing reading, but "m" follows a station's height.
    return cell == "m" or not (looks_like_value(cell) or stands_for_reading(cell))


def _filled(row: Sequence[Any]) -> list[Any]:
    return [cell for cell in row if cell != ""]


def last_station_row(rows: dict[int, list[Any]], value_counts: list[int]) -> int:
    """Return the last row above the table that starts like data without being any, or else 0.

    Such a row, as "41.2 101.5 1210 m" is, has another width than the data. It also stands above
    the header, has words where the data have values, or is at most half as wide. `value_counts`
    says how many values each column has in a sample of the data.
    """
    width = len(value_counts)
    last_certain = last_possible = 0
    for number, row in rows.items():
        cells = _filled(row)
        if not looks_like_value(cells[0]):
            if len(cells) == width > 1 and all(map(_is_word, cells)):
                return last_possible
            if len(cells) >= max(width - 1, 2):
                break  # This may be the header, below which a bad row must be reported.
            continue
        if len(row) == width:
            break
        has_words = any(
            _is_word(cell) for cell, count in zip(row, value_counts, strict=False) if count
        )
        is_stub = 2 * len(row) <= width and not is_date(cells[0])
        if last_certain == last_possible and (has_words or is_stub):
            last_certain = number
        last_possible = number
    return last_certain


def footer_length(last_rows: list[list[Any]], data_row: list[Any]) -> int:
    """Return how many of a table's last rows, blank ones included, are notes below its data.

    `data_row` is an example of the data. A row that is as full as that one may be data with a
    mistake, which must be reported, unless it has only words and a blank row sets it apart.
    """
    width = len(_filled(data_row))
    starts_with_value = bool(data_row) and looks_like_value(data_row[0])
    length = 0
    needs_blank_row = False
    for count, row in enumerate(reversed(last_rows), 1):
        cells = _filled(row)
        if not cells:
            length, needs_blank_row = count, False
            continue
        has_values = any(map(looks_like_value, cells))
        # A legend may hold numbers, as in "T2m: temperature at 2 m", but its words prevail.
        is_legend = starts_with_value and _is_word(row[0])
        is_legend = is_legend and 2 * sum(map(_is_word, cells)) >= len(cells)
        if not any(map(_is_word, cells)) or (has_values and not is_legend):
            break
        needs_blank_row |= len(cells) == width or (has_values and len(cells) < width)
        if not needs_blank_row:
            length = count
    if not starts_with_value and length > len(last_rows) / 2:
        return 0  # These "data" may be the settings above a header that has no rows.
    return length if any(map(_filled, last_rows[len(last_rows) - length :])) else 0


def warn_of_footer(row_number: int, text: str) -> None:
    warn(f"left out the notes below the data, from row {row_number} on: {text[:40]!r}")


def stated_rate(preamble: str) -> float | None:
    """Return the sampling rate in hertz that the text above a table states, if it states one."""
    for match in _STATED_RATE.finditer(preamble):
        unit = (match["before"] or match["after"]).lower()
        is_named_in_full = not match[0].lower().startswith("rate")
        if unit in ("hz", "khz", "sps") or (not unit and is_named_in_full):
            # A comma before three digits marks thousands, as in 44,100.
            number = re.sub(r",(?=\d{3}$)", "", match["number"]).replace(",", ".")
            return float(number) * (1000 if unit == "khz" else 1) or None
    return None
