"""Split delimited text into cells. The first lines show the layout, and pandas parses the rest."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from packaging.version import Version

from ..._base.errors import require_memory
from ..parsing.values import gap_marks, looks_like_value
from .header import (
    COMMENT_START,
    MAX_SAMPLE_ROWS,
    Header,
    Row,
    Rows,
    filled_positions,
    find_header,
    is_comment,
)
from .layouts import reject_blocks, reject_record_types, reject_wrapped_samples
from .notes import MAX_FOOTER_ROWS, footer_length, warn_of_footer
from .unpacking import MAX_COLUMNS, MAX_ROWS, require_within

# The layout is worked out from at most this many characters, however long the lines are.
_MAX_SAMPLE_CHARACTERS = 2**22
# The row with the most values among this many serves as an example of the data.
_MAX_EXAMPLE_ROWS = 100
# Notes below the data are sought among this many characters.
_MAX_FOOTER_CHARACTERS = 2**16
# In a longer file, pandas itself converts the columns that begin as plain numbers, for speed.
_MAX_SHORT_FILE_LINES = 5000
# Before version 3.1, pandas rounds the last digit wrongly unless it is given this option.
_EXACT_FLOAT_OPTIONS = (
    {"float_precision": "round_trip"} if Version(pd.__version__) < Version("3.1") else {}
)


def _split_rows(text: str, separator: str) -> Rows:
    """Return the trimmed cells of each row, under the number of the line on which it ends."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows: Rows = {}
    try:
        for row in reader:
            rows[reader.line_num] = [cell.strip() for cell in row]
    except csv.Error as error:
        raise ValueError(
            f"row {reader.line_num} cannot be read ({error}); is a quote left open?"
        ) from None
    return rows


def _above_legend(lines: list[str]) -> list[str]:
    """Return the lines without a legend of words below them, which may outweigh a short table."""
    numeric = [number for number, line in enumerate(lines) if re.match(r'[\s"+-]*\d', line)]
    if len(numeric) < 2 or numeric[-2] + 1 != numeric[-1]:
        return lines
    below = lines[numeric[-1] + 1 :]
    has_words = all(2 * len(re.findall(r"[^\W\d]", line)) >= len(line.strip()) for line in below)
    return lines[: numeric[-1] + 1] if below and not below[0].strip() and has_words else lines


def _detect_separator(lines: list[str]) -> str:
    """Return the first separator that splits most of the data's lines, or else a comma."""
    lines = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    if not lines:
        return ","
    sample = "\n".join(lines[len(lines) // 2 :][:100])
    # Commas are tried late, since they also mark decimals and thousands.
    for separator in "\t;|, ":
        widths = [len(row) for row in _split_rows(sample, separator).values()]
        # A bar or a semicolon may be part of a label, under a header that has only commas.
        commas_fit = max(widths, default=0) <= lines[0].count(",") == lines[-1].count(",")
        is_in_label = separator in ";|" and commas_fit and separator not in lines[0]
        if sum(width > 1 for width in widths) > len(widths) / 2 and not is_in_label:
            return separator
    return ","


def _is_stacked_header(upper: str, lower: str) -> bool:
    """Return whether two comment lines hold names that continue from the upper to the lower."""
    upper_starts = [word.start() for word in re.finditer(r"[^\s#]+", upper)]
    lower_starts = [word.start() for word in re.finditer(r"[^\s#]+", lower)]
    if not upper_starts or not lower_starts:
        return False
    is_indented = min(upper_starts[0], lower_starts[0]) > 3
    return is_indented and len(upper_starts) > len(lower_starts) and "  " in upper.strip("# ")


def _skips_columns(line: str, data_line: str) -> bool:
    """Return whether a comment's first word stands to the right of the data's first two cells."""
    indent = re.match(r"# {8,}", line)
    two_cells = re.match(r"\s*\S+\s+\S+", data_line)
    return bool(indent and two_cells and indent.end() >= two_cells.end())


def _names_by_alignment(header_line: str, data_line: str) -> list[str]:
    """Return a name for each cell of `data_line`, made of the header's words nearest above it."""
    # The sum of a span's ends is twice its centre, which serves as well for finding the nearest.
    centres = np.array([sum(cell.span()) for cell in re.finditer(r"\S+", data_line)])
    names = [""] * len(centres)
    for word in re.finditer(r"[^\s#]+", header_line):
        nearest = np.abs(centres - sum(word.span())).argmin()
        names[nearest] = f"{names[nearest]} {word[0]}".strip()
    return names


def _split_first_rows(lines: list[str], separator: str) -> Rows:
    """Return the rows that are not empty. Names that contain spaces are kept in one cell."""
    all_rows = _split_rows("\n".join(lines), separator)
    rows = {number: row for number, row in all_rows.items() if filled_positions(row)}
    if separator != " ":
        return rows
    width = max(map(len, list(rows.values())[len(rows) // 2 :]), default=0)
    for number in list(rows)[:200]:
        line = lines[number - 1]
        upper = lines[max(number - 2, 0)]
        if line.startswith("#") and upper.startswith("#") and _is_stacked_header(upper, line):
            rows[number - 1] = ["#", *_names_by_alignment(upper, lines[max(rows) - 1])]
            del rows[number]
        elif len(rows[number]) == width + 1 and _skips_columns(line, lines[max(rows) - 1]):
            del rows[number]  # It has a word for each column only by chance.
        elif len(rows[number]) > width:
            # If runs of spaces give the right width, the single spaces are inside the names.
            names = re.split(r" {2,}", line.strip())
            if len(names) == width:
                rows[number] = names
    return rows


def _without_footer(text: str, first_rows: Rows, separator: str) -> str:
    """Return the text without any notes below its data."""
    rows_by_number = {number: row for number, row in first_rows.items() if not is_comment(row)}
    if not rows_by_number:
        return text
    # The header is not known yet, since notes would mislead the search for it.
    data_number = max(
        list(rows_by_number)[:_MAX_EXAMPLE_ROWS],
        key=lambda number: sum(map(looks_like_value, rows_by_number[number])),
    )
    data_row = rows_by_number[data_number]
    if not any(map(looks_like_value, data_row)):
        return text
    lines_above = text[:_MAX_SAMPLE_CHARACTERS].split("\n", data_number)[: data_number - 1]
    start = sum(len(line) + 1 for line in lines_above)
    # The first line is data, or else only a part of a line.
    lines = text[max(start, len(text) - _MAX_FOOTER_CHARACTERS) :].lstrip("\n").split("\n")[1:]
    rows: list[Row] = []
    for line in reversed(lines[-MAX_FOOTER_ROWS:]):
        if line.count('"') % 2:
            break  # The line belongs to a quoted cell of several lines.
        row = _split_rows(line, separator).get(1, [])
        rows.insert(0, [] if row and is_comment(row) else row)
    length = footer_length(rows, data_row)
    if not length:
        return text
    text = text[: -len("\n".join(lines[-length:]))]
    first = next(number for number, row in enumerate(rows[-length:]) if filled_positions(row))
    warn_of_footer(text.count("\n") + 1 + first, lines[first - length].strip())
    return text


class _PrefixedStream(io.TextIOBase):
    """This stream yields a prefix and then a body, without first joining them.

    Copying a long body would take about as long as parsing it.
    """

    def __init__(self, prefix: str, body: str) -> None:
        self.prefix = prefix
        self.body = body
        self.position = 0

    def read(self, size: int | None = -1) -> str:
        if size is None or size < 0:
            size = len(self.body)
        piece = self.prefix + self.body[self.position : self.position + size]
        self.prefix = ""
        self.position += size
        return piece


@dataclass
class DelimitedText:
    """This class holds a text table and its layout, and parses its cells on demand.

    The lines of `text` end in plain line feeds, and its data begin at the character `start`.
    `read_cells` sets `remark_count` to the number of rows with words beyond the last column.
    """

    text: str
    separator: str
    header: Header
    first_rows: Rows
    start: int
    line_count: int
    remark_count: int = 0

    @classmethod
    def from_text(cls, text: str) -> "DelimitedText":
        """Return the text together with the separator and the header that its first lines show."""
        line_count = text.count("\n")
        require_within(line_count, MAX_ROWS, "rows")
        lines = text[:_MAX_SAMPLE_CHARACTERS].split("\n", MAX_SAMPLE_ROWS)
        is_cut_short = len(text) > _MAX_SAMPLE_CHARACTERS and len(lines) > 1
        if len(lines) > MAX_SAMPLE_ROWS or is_cut_short:
            lines.pop()  # The last item is the unsplit remainder, or a part of a line.
        max_separators = max(line.count(mark) for line in lines for mark in "\t;|,")
        max_words = max(len(line.split()) for line in lines)
        require_within(max(max_separators, max_words // 4), MAX_COLUMNS, "columns")
        separator = _detect_separator(_above_legend(lines))
        first_rows = _split_first_rows(lines, separator)
        reject_record_types(first_rows)
        reject_wrapped_samples(first_rows, text)
        reject_blocks(first_rows)
        text = _without_footer(text, first_rows, separator)
        last_row = text.count("\n") + (not text.endswith("\n"))
        first_rows = {number: row for number, row in first_rows.items() if number <= last_row}
        header = find_header(first_rows, space_separated=separator == " ")
        start = sum(len(line) + 1 for line in lines[: header.last_row])
        return cls(text, separator, header, first_rows, start, line_count)

    def _first_data_rows(self) -> list[Row]:
        return [row for number, row in self.first_rows.items() if number > self.header.last_row]

    def _data_text(self) -> str:
        """Return the text below the header, without comments and repeats of the header.

        Those lines are blanked and not removed, so that the rows keep their numbers.
        """
        body = self.text[self.start :]
        # A search for one character is faster than a search for two, so it comes first.
        if "#" in body or ("/" in body and "//" in body):
            comment = rf"(?m)^ *(?:{COMMENT_START}).*"
            if '"' in body:
                # Quoted cells are matched and kept, since a line inside one is not a comment.
                quoted = rf'(?:^|(?<={re.escape(self.separator)})) *"[^"]*(?:""[^"]*)*"'
                body = re.sub(f"{comment}|({quoted})", r"\1", body)
            else:
                body = re.sub(comment, "", body)
        if self.header.row:
            header_lines = self.text[: self.start].split("\n")
            for number in (self.header.row, *self.header.skipped):
                line = header_lines[number - 1]
                if all(character in body for character in line[:8]) and line in body:
                    body = re.sub(rf"(?m)^{re.escape(line)}$", "", body)
        return body

    def blank_rows(self) -> list[int]:
        """Return the numbers of the data's rows that have no cells, not even empty ones."""
        lines = enumerate(self._data_text().split("\n"), self.header.last_row + 1)
        return [number for number, line in lines if not line.strip(" ")]

    def find_numeric_columns(self, decimal: str | None) -> tuple[list[int], str | None]:
        """Return the positions of the columns that begin as plain numbers, and their decimal mark.

        No columns are returned for a short file. If no cell proves the mark, it is None, and only
        the columns of integers are returned.
        """
        if self.line_count <= _MAX_SHORT_FILE_LINES:
            return [], None
        rows = self._first_data_rows()
        gaps = gap_marks([])
        columns = [
            [row[position] for row in rows if position < len(row) and row[position] not in gaps]
            for position in range(len(self.header.names))
        ]

        def columns_matching(pattern: str) -> list[int]:
            matches = re.compile(pattern).fullmatch
            return [position for position, cells in enumerate(columns) if all(map(matches, cells))]

        for mark in [decimal] if decimal else [".", ","]:
            numeric = columns_matching(rf"[+-]?(?:0|[1-9]\d*)(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?")
            # The point in 1.234 may mark thousands, but those in 1.5 and 0.234 cannot.
            unambiguous = re.compile(rf"[{mark}](?!\d{{3}}$)|^[+-]?(?:0|\d{{4,}})[{mark}]")
            numeric_cells = (cell for position in numeric for cell in columns[position])
            if mark != self.separator and any(map(unambiguous.search, numeric_cells)):
                return numeric, mark
        return columns_matching(r"-?(0|[1-9]\d*)"), None

    def read_cells(
        self,
        numeric: Iterable[int] = (),
        decimal: str | None = None,
        na_values: Iterable[object] = (),
    ) -> pd.DataFrame:
        """Return the data's cells, indexed by their rows in the file, with NaN for empty cells.

        The columns at the positions `numeric` are converted to numbers, and the others stay text.
        """
        body = self._data_text()
        names = self.header.names
        space_separated = self.separator == " "
        width = len(names)
        if not space_separated:
            width = max([width, *map(len, self._first_data_rows())])
        doubles_needed = len(body) / 2 + 2 * width * self.line_count
        require_memory(doubles_needed, "reading the table", "Split it.")
        frame = self._parse(body, width, set(numeric), decimal, gap_marks(na_values))
        frame.index += self.header.last_row + 1
        if space_separated:
            is_short = frame[len(names) - 1].isna() & frame[0].notna()
            if is_short.any():
                frame = self._align_short_rows(body, frame)

        excess = frame.iloc[:, len(names) :].map(lambda cell: str(cell).strip(), na_action="ignore")
        long_rows = excess.index[(excess.notna() & (excess != "")).any(axis=1)]
        if space_separated and not any(map(looks_like_value, excess.stack().dropna())):
            self.remark_count = len(long_rows)
        elif len(long_rows):
            raise ValueError(
                f"row {long_rows[0]} has more cells than the header's {len(names)}. If a number "
                "holds the separator, as 1,234 does, it must be in quotes"
            )
        return frame.iloc[:, : len(names)].set_axis(names, axis=1)

    def _date_columns(self) -> set[int]:
        """Return the positions at which the first row of data has a date or a time of day."""
        first_row = next(iter(self._first_data_rows()), [])
        return {
            position
            for position, cell in enumerate(first_row)
            if re.match(r"\d+[-/.:]\d+[-/.:]\d", cell)
        }

    def _parse(
        self, body: str, width: int, numeric: set[int], decimal: str | None, gaps: set[str]
    ) -> pd.DataFrame:
        """Return the cells as pandas parses them, in `width` columns, or more if a row has more."""
        # An empty first row sets the width, or pandas would use a long row's cells as an index.
        if self.separator == " ":
            empty_row = " ".join(['""'] * width)
        else:
            empty_row = self.separator * (width - 1)
        text_columns = set(range(width)) - numeric
        if numeric:
            # Stating a type slows pandas down, and it leaves dates as text anyway.
            text_columns -= self._date_columns()
        try:
            frame = pd.read_csv(
                _PrefixedStream(empty_row + "\n", body),
                sep=r"\s+" if self.separator == " " else self.separator,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(text_columns, object) if text_columns else None,
                na_values={column: gaps if column in numeric else [""] for column in range(width)},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=self.separator != " ",
                decimal=decimal or ".",
                low_memory=False,
                **_EXACT_FLOAT_OPTIONS,
            )
        except pd.errors.ParserError as error:
            too_wide = re.search(r"Expected \d+ fields in line \d+, saw (\d+)", str(error))
            if too_wide:
                row_width = int(too_wide[1])
                require_within(row_width, MAX_COLUMNS, "columns")
                # Growing by at least a quarter keeps the number of retries small.
                new_width = max(row_width, width + width // 4)
                return self._parse(body, new_width, numeric, decimal, gaps)
            bad_row = re.search(r"row (\d+)", str(error))
            where = f"row {int(bad_row[1]) + self.header.last_row}" if bad_row else "the table"
            raise ValueError(f"{where} cannot be read; is a quote left open?") from None
        return frame.iloc[1:].reset_index(drop=True)

    def _align_short_rows(self, body: str, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame with the cells of short rows moved to the columns they stand under.

        Between spaces an empty cell leaves no trace, except in the positions of the other cells.
        """
        lines = body.split("\n")[: len(frame)]
        width = len(self.header.names)
        short_rows = np.flatnonzero(frame[width - 1].isna() & frame[0].notna())
        full_rows = np.flatnonzero(frame[width - 1].notna())
        spans = [
            [word.span() for word in re.finditer(r"\S+", lines[row])]
            for row in full_rows[:: len(full_rows) // 500 + 1]
        ]
        spans = [row_spans for row_spans in spans if len(row_spans) == width]
        edges = np.array(spans, int).reshape(-1, width, 2)
        left = edges[:, :, 0].min(0, initial=2**30)
        right = edges[:, :, 1].max(0, initial=0)
        is_aligned = bool(spans) and "  " in body and (right[:-1] <= left[1:]).all()
        cells = frame.to_numpy(object, copy=True)
        for row in short_rows:
            cells[row] = np.nan
            for word in re.finditer(r"\S+", lines[row]):
                columns = np.flatnonzero((word.start() < right) & (left < word.end()))
                if not is_aligned or len(columns) != 1 or isinstance(cells[row, columns[0]], str):
                    raise ValueError(
                        f"row {frame.index[row]} has fewer than {width} cells, and spaces do not "
                        "show which are missing. Write NaN in its gaps, or put # before a line "
                        "that is no data"
                    )
                cells[row, columns[0]] = word[0]
        return pd.DataFrame(cells, frame.index, dtype=object)
