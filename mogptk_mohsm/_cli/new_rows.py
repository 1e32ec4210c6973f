"""This module reads the file of `mohsm update`, which may be short, partial or empty."""

import io
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import mogptk
import numpy as np
import pandas as pd

from .._base.errors import holding_warnings, warn
from .._tables.columns.cleaning import clean_columns
from .._tables.columns.conventions import SHORT_DATE
from .._tables.columns.gap_codes import without_codes
from .._tables.dataset.covariates import covariates_of
from .._tables.dataset.further import further_table
from .._tables.files.cells import Sheet, read_file
from .._tables.files.decoding import decode
from .._tables.files.header import Header, is_comment
from .._tables.files.unpacking import ZIP_SIGNATURE, read_unpacked
from .._tables.options import Options, listed, trimmed
from .._tables.parsing import values
from .._tables.parsing.counted_dates import is_serial
from .._tables.parsing.names import ROW_NUMBER
from .._tables.table import Table

_SECONDS_PER_DAY = 86_400


def _reading_of(known: mogptk.DataSet) -> dict[str, Any]:
    return getattr(known[0], "reading", {})


def _time_names(known: mogptk.DataSet, options: Options) -> list[str]:
    """Return the names of the columns that should hold the time."""
    stored = _reading_of(known).get("options", {}).get("x", known[0].X_labels)
    return [trimmed(name) for name in listed(options.x or stored)]


def _as_text(path: Path, options: Options) -> str:
    """Return a text file's content, or a workbook's cells as CSV."""
    raw = read_unpacked(path)
    if not raw.startswith(ZIP_SIGNATURE):
        return decode(raw, options.encoding)[0]
    chosen = None if options.sheet is None else [options.sheet]
    worksheets = pd.read_excel(io.BytesIO(raw), chosen, header=None)
    return "".join(cells.to_csv(header=False, index=False) for cells in worksheets.values())


def _is_header_alone(path: Path, known: mogptk.DataSet, options: Options) -> bool:
    """Return whether a file is blank, or has no values below a header of the known table.

    The header must be recognised, or an error page in the file's place would pass for no data.
    """
    try:
        text = _as_text(path, options)
    except Exception:  # openpyxl has no common exception, and the reader has named the cause.
        return False
    if re.fullmatch(r"[\s,;\[\]]*", text):  # These are empty cells, or JSON's empty list.
        return True
    time_names = _time_names(known, options)
    has_header = False
    for line in text.splitlines():
        cells = [trimmed(cell).strip("\"'") for cell in re.split(r"[,;\t|]", line)]
        words = line.lstrip("#").split()
        if not has_header:
            if line.lstrip().startswith("{"):
                return False  # JSON may hold names and values on one line.
            has_spaced_names = set(words) <= {*time_names, *known.get_names()}
            has_header = set(time_names) <= set(words if has_spaced_names else cells)
        elif not is_comment(cells) and any(map(values.looks_like_value, cells + words)):
            return False
    return has_header


def _holds_only_gaps(sheet: Sheet, known: mogptk.DataSet, options: Options) -> bool:
    """Return whether the sheet has times, but only gaps where its readings would be."""
    stored = _reading_of(known).get("options", {})
    columns, _ = clean_columns(sheet.cells, listed(options.na_values))
    labels = {*_time_names(known, options), *stored.get("key", ())}
    if not labels <= columns.keys():
        return False
    numbers = {}
    for name in columns.keys() - labels - covariates_of(known[0]).keys():
        numbers[name] = values.as_floats(columns[name]).to_numpy()
        if np.count_nonzero(~np.isnan(numbers[name])) < columns[name].count():
            return False  # The column holds text, which the reader's error will describe.
    if options.na_values is not False:
        with holding_warnings():
            numbers = without_codes(numbers)
    return bool(numbers) and all(np.isnan(column).all() for column in numbers.values())


def _under_known_header(sheet: Sheet, time_names: list[str]) -> Sheet:
    """Return a text file's cells below the row that names the time, if another row was guessed.

    A few rows with gaps do not always show which is the header, least of all if names are numbers.
    """
    source = sheet.source
    if source is None or set(time_names) <= set(map(trimmed, source.header.names)):
        return sheet
    for number, row in source.first_rows.items():
        if set(time_names) <= set(map(trimmed, row)):
            header = Header(row, last_row=number, row=number, skipped=[])
            start = sum(len(line) + 1 for line in source.text.split("\n", number)[:number])
            source = replace(source, header=header, start=start)
            return replace(sheet, cells=source.read_cells(), source=source, converted=False)
    return sheet


def _require_numbers(column: pd.Series) -> None:
    """Raise a ValueError if a known channel has readings, but would be left out as text."""
    is_spelled_oddly = values.mostly(column, lambda cell: bool(re.match(r"\W*\d", str(cell))))
    if is_spelled_oddly and not values.holds_numbers(column):
        values.parse_numbers([column], decimal=".", separator=None)


def _as_known_sheet(sheet: Sheet, known: mogptk.DataSet, options: Options) -> Sheet:
    """Return the sheet under the known table's conventions, without columns that it did not use."""
    reading = _reading_of(known)
    stored, conventions = reading.get("options", {}), reading.get("conventions", {})
    time_names = _time_names(known, options)
    sheet = _under_known_header(sheet, time_names)
    sheet = replace(sheet, decimal=sheet.decimal or conventions.get("decimal"))
    columns, positions = clean_columns(sheet.cells, listed(options.na_values))
    if not set(time_names) <= columns.keys():
        return sheet
    for name in known.get_names():
        if name in columns:
            _require_numbers(columns[name])
    cells = sheet.cells.copy()
    if "century" in conventions and options.date_format is None:
        dates = columns[time_names[0]].map(
            lambda cell: f"{conventions['century']}{cell}" if SHORT_DATE.match(str(cell)) else cell
        )
        cells.isetitem(positions[time_names[0]], dates)
    is_long = options.key or stored.get("key")
    if is_long or options.channels or columns.keys().isdisjoint(known.get_names()):
        return replace(sheet, cells=cells)

    error_bars = options.error_bars if isinstance(options.error_bars, dict) else {}
    used = {*time_names, *known.get_names(), *covariates_of(known[0]), *listed(options.covariates)}
    used |= {*stored.get("error_bars", {}).values(), *error_bars.values()}
    unused = [name for name in columns if name not in used]
    _warn_of_unknown([name for name in unused if values.holds_numbers(columns[name])])
    kept = [name for name in columns if name in used]
    cells = cells.iloc[:, [positions[name] for name in kept]].set_axis(kept, axis=1)
    return replace(sheet, cells=cells)


def _warn_of_unknown(names: list[str]) -> None:
    if names:
        warn(f"left out {names}, for which the model has no channel")


def _known_channels(table: Table, known: mogptk.DataSet, keeps_codes: bool) -> Table:
    """Return the table with only the known channels, and with their gap codes as gaps."""
    names = known.get_names()
    if table.channels.keys().isdisjoint(names):
        raise ValueError(
            f"the file has readings of {list(table.channels)[:10]}, but of none of the model's "
            f"channels, {names[:10]}"
        )
    # A short file may show a marker as a channel, and the model tells the two apart again.
    usable = {*names, *covariates_of(known[0])}
    _warn_of_unknown([name for name in table.channels if name not in usable])
    gap_codes = (
        {} if keeps_codes else _reading_of(known).get("conventions", {}).get("gap_codes", {})
    )
    channels = {}
    for name, channel in table.channels.items():
        is_code = np.isin(channel.values, gap_codes.get(name, []))
        readings = np.where(is_code, np.nan, channel.values)
        if name in usable and not np.isnan(readings).all():
            channels[name] = channel._replace(values=readings)
    return replace(table, channels=channels)


def _is_off_utc(reading: dict[str, Any]) -> bool:
    """Return whether a table's times were converted to UTC from another zone."""
    has_offset = any(minutes for _, minutes in reading.get("offsets", ()))
    return has_offset or reading.get("zone", "UTC") != "UTC"


def _require_same_clock(table: Table, known: mogptk.DataSet) -> None:
    """Raise a ValueError if the rows would land at the wrong times, and so replace other rows."""
    old, new = _reading_of(known), table.reading
    counts_rows = ROW_NUMBER in new["options"].get("x", ()) and not table.time_columns
    if counts_rows or (new.get("sampled") and new["elapsed"]):
        raise ValueError(
            "the file's times only count its own rows or samples, so they do not say where these "
            "belong among the model's. Give both tables a time column, or fit a recording with "
            "--x date"
        )
    if not table.time_columns.keys().isdisjoint(known.get_names()):
        raise ValueError(f"the file lacks the model's time column, {known[0].X_labels[0]!r}")
    if new.get("elapsed") and table.inputs[0].min() < _SECONDS_PER_DAY:
        raise ValueError(
            "the file's times of day do not say which day it is; both tables need dates"
        )
    if known[0].X_dtypes[0].kind == "M" and table.inputs[0].dtype.kind != "M":
        raise ValueError(
            f"the model's times are dates, but the file's are numbers such as "
            f"{table.inputs[0].iloc[0]:.15g}. Write them as dates, or pass --unix-time: "
            "excel for a spreadsheet's serial dates, or s for Unix seconds"
        )
    units = [reading.get("options", {}).get("unix_time") for reading in (old, new)]
    if any(unit and not is_serial(unit) for unit in units):
        return  # Unix times are in UTC, though they name no zone.
    for zoned, plain, owner in ((old, new, "model's"), (new, old, "file's")):
        if _is_off_utc(zoned) and not plain.keys() & {"zone", "offsets", "sampled"}:
            raise ValueError(
                f"only the {owner} times have a time zone, so the rows could be hours off. Write "
                "the file's times as the model's table had them"
            )


def read_new_rows(path: Path, known: mogptk.DataSet, given: dict[str, Any]) -> Table | None:
    """Return the file's readings of the known channels, or None if the file has no readings.

    The file is read as the table of `known` was, except for the options in `given`.
    """
    if path.is_fifo() or path.is_char_device():
        # A pipe can be read only once, and would look empty the second time.
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.name)
            copy.write_bytes(read_unpacked(path))
            return read_new_rows(copy, known, given)

    reading = _reading_of(known)
    stored = reading.get("options", {})
    remembered = {name: stored.get(name) for name in ("decimal", "na_values", "date_format")}
    remembered |= {name: reading.get("conventions", {}).get(name) for name in ("encoding", "sheet")}
    options = Options(**(remembered | given))
    source = None
    try:
        source = read_file(
            path, options.encoding, options.sheet, options.decimal, listed(options.na_values)
        )
        if isinstance(source, Sheet):
            source = _as_known_sheet(source, known, options)
        table = further_table(source, known, given)
    except ValueError:
        # The reader refuses a table without readings, since nothing could be fitted to one.
        if isinstance(source, Sheet) and _holds_only_gaps(source, known, options):
            return None
        if _is_header_alone(path, known, options):
            return None
        raise
    table = _known_channels(table, known, keeps_codes=options.na_values is False)
    _require_same_clock(table, known)
    return None if table.channels.keys().isdisjoint(known.get_names()) else table
