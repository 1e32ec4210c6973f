"""Text as cells: the layout is worked out on the first lines, and pandas parses the rest."""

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
from .header import COMMENT, Header, Rows, filled, find_header
from .unpacking import MOST_COLUMNS, MOST_ROWS, require_within

_FIRST_LINES, _MOST_FIRST_BYTES = 1500, 2**22
# In a longer file, columns that begin as plain numbers are converted by the parser itself.
_LONG = 5000
# Before 3.1, pandas rounds the last digit wrongly unless it is asked not to.
_EXACT = {"float_precision": "round_trip"} if Version(pd.__version__) < Version("3.1") else {}


def _split(text: str, separator: str) -> Rows:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return dict((reader.line_num, [cell.strip() for cell in row]) for row in reader)  # noqa: C402
    except csv.Error as error:
        raise ValueError(
            f"row {reader.line_num} cannot be read ({error}); is a quote left open?"
        ) from None


def _separator(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip() and not line.lstrip().startswith("#")]
    sample = "\n".join(lines[len(lines) // 2 :][:100])
    # Commas come late, since they also mark decimals and thousands.
    for separator in "\t;|, ":
        widths = [len(row) for row in _split(sample, separator).values()]
        # A bar or a semicolon may be part of a label, under a header that has only commas.
        commas = lines and max(widths, default=0) <= lines[0].count(",") == lines[-1].count(",")
        in_label = separator in ";|" and commas and separator not in lines[0]
        if sum(width > 1 for width in widths) > len(widths) / 2 and not in_label:
            return separator
    return ","


def _is_stacked(upper: str, lower: str) -> bool:
    """Whether two comment lines hold names written over each other, whose words are no columns."""
    first, second = ([m.span() for m in re.finditer(r"[^\s#]+", line)] for line in (upper, lower))
    indented = bool(first and second) and min(first[0][0], second[0][0]) > 3
    return indented and len(first) > len(second) and "  " in upper.strip("# ")


def _over_columns(header: str, data: str) -> list[str]:
    """Each word of a comment goes to the column that it stands over."""
    middles = np.array([sum(cell.span()) for cell in re.finditer(r"\S+", data)])
    names = [""] * len(middles)
    for word in re.finditer(r"[^\s#]+", header):
        place = np.abs(middles - sum(word.span())).argmin()
        names[place] = f"{names[place]} {word[0]}".strip()
    return names


def _refuse_records(rows: Rows) -> None:
    kinds = {(row[0], len(filled(row)) > 20) for row in rows.values()}
    if 2 < len(kinds) < 9 < max(map(len, rows.values())) / 2 and all(
        re.fullmatch(r"\d[05]0", k) for k, _ in kinds
    ):
        raise ValueError(
            "the first cell of each row is a record type, and each type has other columns, as in a "
            "meter's interval file. Make one table of the readings, with a row for each time"
        )


def _first_rows(lines: list[str], separator: str) -> Rows:
    rows = {n: row for n, row in _split("\n".join(lines), separator).items() if filled(row)}
    if separator == " ":
        width = max(map(len, list(rows.values())[len(rows) // 2 :]), default=0)
        for n in list(rows)[:200]:
            line, upper = lines[n - 1], lines[max(n - 2, 0)]
            if line.startswith("#") and upper.startswith("#") and _is_stacked(upper, line):
                rows[n - 1] = ["#", *_over_columns(upper, lines[max(rows) - 1])]
                del rows[n]
            elif len(rows[n]) > width == len(names := re.split(r" {2,}", line.strip())):
                rows[n] = names  # single spaces are inside the names
    return rows


class _Pieces(io.TextIOBase):
    """Two texts as one stream. Joining a long one whole takes about as long as parsing it."""

    def __init__(self, head: str, body: str) -> None:
        self.head, self.body, self.place = head, body, 0

    def read(self, size: int | None = -1) -> str:
        size = len(self.body) if size is None or size < 0 else size
        piece = self.head + self.body[self.place : self.place + size]
        self.head, self.place = "", self.place + size
        return piece


@dataclass
class Delimited:
    text: str  # with plain line feeds
    separator: str
    header: Header
    rows: Rows  # the first ones
    start: int  # where the data begin in the text
    lines: int
    remarks: int = 0  # rows that end in words beyond the last column

    @classmethod
    def of(cls, text: str) -> "Delimited":
        require_within(count := text.count("\n"), MOST_ROWS, "rows")
        lines = text[:_MOST_FIRST_BYTES].split("\n", _FIRST_LINES)
        if len(lines) > _FIRST_LINES or (len(text) > _MOST_FIRST_BYTES and len(lines) > 1):
            lines.pop()
        cells = max(line.count(mark) for line in lines for mark in "\t;|,")
        require_within(
            max(cells, *(len(line.split()) // 4 for line in lines)), MOST_COLUMNS, "columns"
        )
        rows = _first_rows(lines, separator := _separator(lines))
        _refuse_records(rows)
        header = find_header(rows, spaced=separator == " ")
        return cls(
            text,
            separator,
            header,
            rows,
            sum(len(line) + 1 for line in lines[: header.last]),
            count,
        )

    def _body(self) -> str:
        """The data. Comments and repeats of the header are blanked, so rows keep their numbers."""
        body = self.text[self.start :]
        if "#" in body or ("/" in body and "//" in body):  # one character is found quicker
            # A quoted cell may go on over lines, which are then no comments.
            quoted = rf'(?:^|(?<={re.escape(self.separator)})) *"[^"]*(?:""[^"]*)*"'
            comments = rf"(?m)^ *(?:{COMMENT}).*" + f"|({quoted})" * ('"' in body)
            body = re.sub(comments, r"\1" if '"' in body else "", body)
        above = self.text[: self.start].split("\n")
        for n in (self.header.row, *self.header.skipped) if self.header.row else ():
            if all(mark in body for mark in above[n - 1][:8]) and above[n - 1] in body:
                body = re.sub(rf"(?m)^{re.escape(above[n - 1])}$", "", body)
        return body

    def plain_columns(self, decimal: str | None) -> tuple[list[int], str | None]:
        """The columns of a long file that begin as plain numbers, and the mark that they show."""
        if self.lines <= _LONG:
            return [], None
        data = [row for n, row in self.rows.items() if n > self.header.last]
        marks = gap_marks([])
        columns = [
            [row[c] for row in data if c < len(row) and row[c] not in marks]
            for c in range(len(self.header.names))
        ]
        for mark in [decimal] if decimal else ".,":
            number = re.compile(rf"[+-]?(?:0|[1-9]\d*)(?:[{mark}]\d+)?(?:[eE][+-]?\d+)?")
            plain = [c for c, cells in enumerate(columns) if all(map(number.fullmatch, cells))]
            # 1.234 may be a thousand and more, but 1.5 and 0.234 may not.
            telling = re.compile(rf"[{mark}](?!\d{{3}}$)|^[+-]?(?:0|\d{{4,}})[{mark}]")
            if mark != self.separator and any(telling.search(x) for c in plain for x in columns[c]):
                return plain, mark
        return [
            c
            for c, own in enumerate(columns)
            if all(re.fullmatch(r"-?(0|[1-9]\d*)", x) for x in own)
        ], None

    def cells(
        self, numeric: Iterable[int] = (), mark: str | None = None, na_values: Iterable[object] = ()
    ) -> pd.DataFrame:
        """By row of the file, with NaN for empty cells. Outside `numeric` columns they are text."""
        body, names = self._body(), self.header.names
        width = max(
            [
                len(names),
                *(
                    len(row)
                    for n, row in self.rows.items()
                    if n > self.header.last and self.separator != " "
                ),
            ]
        )
        require_memory(len(body) / 2 + 2 * width * self.lines, "reading the table", "Split it.")
        frame = self._parse(body, width, set(numeric), mark, gap_marks(na_values))
        frame.index += self.header.last + 1
        if self.separator == " " and frame[len(names) - 1].isna().gt(frame[0].isna()).any():
            frame = self._aligned(body, frame)
        extra = frame.iloc[:, len(names) :].map(lambda cell: str(cell).strip(), na_action="ignore")
        long = extra.index[(extra.notna() & (extra != "")).any(axis=1)]
        if self.separator == " " and not any(map(looks_like_value, extra.stack().dropna())):
            self.remarks = len(long)
        elif len(long):
            raise ValueError(
                f"row {long[0]} has more cells than the header's {len(names)}. If a number holds "
                "the separator, as 1,234 does, it must be in quotes"
            )
        return frame.iloc[:, : len(names)].set_axis(names, axis=1)

    def _date_columns(self) -> set[int]:
        first = next((row for n, row in self.rows.items() if n > self.header.last), [])
        return {c for c, cell in enumerate(first) if re.match(r"\d+[-/.:]\d+[-/.:]\d", cell)}

    def _parse(
        self, body: str, width: int, numeric: set[int], mark: str | None, gaps: set[str]
    ) -> pd.DataFrame:
        # An empty first row sets the width, or pandas would take a long one's cells for an index.
        first = " ".join(['""'] * width) if self.separator == " " else self.separator * (width - 1)
        # Stating a type slows pandas down, and it leaves dates as text anyway.
        stated = set(range(width)) - numeric - (self._date_columns() if numeric else set())
        try:
            frame = pd.read_csv(
                _Pieces(first + "\n", body),
                sep=r"\s+" if self.separator == " " else self.separator,
                header=None,
                names=range(width),
                dtype=dict.fromkeys(stated, object) or None,
                na_values={c: gaps if c in numeric else [""] for c in range(width)},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=self.separator != " ",
                decimal=mark or ".",
                low_memory=False,
                **_EXACT,
            )
        except pd.errors.ParserError as error:
            if wider := re.search(r"Expected \d+ fields in line \d+, saw (\d+)", str(error)):
                require_within(int(wider[1]), MOST_COLUMNS, "columns")
                return self._parse(
                    body, max(int(wider[1]), width + width // 4), numeric, mark, gaps
                )
            place = re.search(r"row (\d+)", str(error))
            where = f"row {int(place[1]) + self.header.last}" if place else "the table"
            raise ValueError(f"{where} cannot be read; is a quote left open?") from None
        return frame.iloc[1:].reset_index(drop=True)

    def _aligned(self, body: str, split: pd.DataFrame) -> pd.DataFrame:
        """Rows that are short of cells, between spaces: their places on the line say which."""
        lines, width = body.split("\n")[: len(split)], len(self.header.names)
        short = np.flatnonzero(split[width - 1].isna() & split[0].notna())
        whole = np.flatnonzero(split[width - 1].notna())
        spans = [
            [m.span() for m in re.finditer(r"\S+", lines[n])]
            for n in whole[:: len(whole) // 500 + 1]
        ]
        spans = [own for own in spans if len(own) == width]
        left, right = (np.array(spans, int).reshape(-1, width, 2)[:, :, end] for end in (0, 1))
        left, right = left.min(0, initial=2**30), right.max(0, initial=0)
        padded = bool(spans) and "  " in body and (right[:-1] <= left[1:]).all()
        cells = split.to_numpy(object, copy=True)
        for n in short:
            cells[n] = np.nan
            for found in re.finditer(r"\S+", lines[n]):
                (under,) = np.nonzero((found.start() < right) & (left < found.end()))
                if not padded or len(under) != 1 or isinstance(cells[n, under[0]], str):
                    raise ValueError(
                        f"row {split.index[n]} has fewer than {width} cells, and "
                        "spaces do not show "
                        "which are missing. Write NaN in its gaps"
                    )
                cells[n, under[0]] = found[0]
        return pd.DataFrame(cells, split.index, dtype=object)
