"""Turn a sheet into a table, by giving each column a role: time, key, channel or error bar."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ..._base.errors import warn
from ..._base.types import Array
from ..files.cells import Sheet
from ..options import Options, listed, trimmed
from ..parsing import values
from ..parsing.dates import DateOptions
from ..parsing.names import ROW_NUMBER
from ..parsing.spelling import time_style
from ..table import Channel, Table
from . import across, categorical, cleaning, keys, nested, roles, time_column, unnamed
from .cleaning import Columns
from .conventions import conventions
from .gap_codes import without_codes
from .time_column import TimeColumns

# Rows without a time around the data are dropped as notes only if they are less than this share.
_MAX_UNTIMED_SHARE = 0.25


def _require_names(labels: Sequence[Hashable], choices: Collection[str], option: str) -> list[str]:
    """Return an option's labels as trimmed names, or raise a ValueError for an unknown one."""
    names = [trimmed(label) for label in labels]
    for name in names:
        if name not in choices:
            raise ValueError(
                f"{option}: there is no {name!r} to read; the choices are {list(choices)}"
            )
    return names


class Reader:
    """A reader assigns roles to the columns of one sheet. Its method `table` runs all the steps.

    `columns` holds the cleaned columns, `positions` their positions in the sheet, and `rows` the
    positions of the rows that are kept. The levels of a frame's index count as columns at negative
    positions. `left_out` gives the role of each column that is not read as a channel.
    `known_channels` are read as channels, whatever they look like in this sheet.
    """

    def __init__(self, sheet: Sheet, options: Options, known_channels: Collection[str]) -> None:
        self.sheet = sheet
        self.options = options
        self.known_channels = known_channels
        self.na_values = listed(options.na_values)
        self.left_out: dict[str, str] = {}
        self.gap_codes: dict[str, Array] = {}
        self.index_name: str | None = None
        cells, nested_positions = nested.with_placeholders(sheet.cells)
        layout_is_given = options.x is not None or options.key is not None
        self.melted = None if layout_is_given else across.melt(cells, sheet.from_file)
        if self.melted is not None:
            self.columns = {
                name: values.mask_missing(column, self.na_values)
                for name, column in self.melted.columns.items()
            }
            self.positions = dict.fromkeys(self.columns, 0)
            self.rows = np.arange(len(self.melted.source_rows))
            label_names = [self.melted.time_names[0], *self.melted.key_names]
            labels = [self.columns[name] for name in label_names]
            self._keep_rows(np.all([label.notna() & (label != "") for label in labels], axis=0))
            return
        self.columns, self.positions = cleaning.clean_columns(cells, self.na_values)
        self._leave_out_nested(nested_positions)
        self.rows = np.arange(len(sheet.cells))
        if sheet.from_file:
            self._keep_rows(cleaning.rows_with_values(list(self.columns.values())))
        else:
            self._add_index_levels(sheet.cells.index)

    def _leave_out_nested(self, nested_positions: list[int]) -> None:
        """Drop the columns of lists and the like, or raise a ValueError if an option names one."""
        names = [name for name in self.columns if self.positions[name] in nested_positions]
        if names and len(names) == len(self.columns):
            raise ValueError(f"the columns {names} hold lists or records, and none holds numbers")
        for option in ("x", "channels", "covariates", "key"):
            for name in map(trimmed, listed(getattr(self.options, option))):
                if name in names:
                    raise ValueError(
                        f"{option}: the cells of {name!r} hold lists or records. Unpack them "
                        "into columns or rows of single values"
                    )
        for name in names:
            del self.columns[name]
            if not self._requested_channels():
                self.left_out[name] = nested.NESTED

    def _add_index_levels(self, index: pd.Index) -> None:
        """Put the levels of a frame's index before the columns, unless a column has their name."""
        level_names = [name or "index" for name in index.names]
        frame = index.to_frame().set_axis(level_names, axis=1)
        levels, level_positions = cleaning.clean_columns(frame, [])
        levels = {name: level for name, level in levels.items() if name not in self.columns}
        self.columns = levels | self.columns
        self.index_name = next(iter(levels), None)
        self.positions |= {name: -1 - level_positions[name] for name in levels}

    def _row_labels(self) -> pd.Index:
        """Return the labels by which messages refer to the rows that are kept."""
        return next(iter(self.columns.values())).index

    def _keep_rows(self, mask: Array) -> None:
        """Keep only the rows in the mask, or raise a ValueError if there are none."""
        if not np.any(mask):
            raise ValueError("the table has no rows of data")
        if not mask.all():
            self.rows = self.rows[mask]
            self.columns = {name: column[mask] for name, column in self.columns.items()}

    def _drop_rows(self, mask: Array, reason: str) -> None:
        """Drop the rows in the mask, with a warning that gives the reason."""
        if mask.any():
            labels = self._row_labels()[mask]
            more = f" and {len(labels) - 1} more" if len(labels) > 1 else ""
            warn(f"left out row {labels[0]}{more}, {reason}")
            self._keep_rows(~mask)

    def _drop_rows_without_data(self, time_names: list[str]) -> None:
        """Drop a file's notes above and below its data, or a frame's empty rows."""
        if self.sheet.from_file:
            untimed = cleaning.untimed_edge_rows([self.columns[name] for name in time_names])
            if np.mean(untimed) < _MAX_UNTIMED_SHARE:
                self._drop_rows(untimed, "without a time before or after the data")
        else:
            # A label in the index does not make a row count as data, unless it is the time.
            data_columns = [
                column
                for name, column in self.columns.items()
                if name in time_names or self.positions.get(name, -1) >= 0
            ]
            self._keep_rows(cleaning.rows_with_values(data_columns))

    def time_columns(self) -> TimeColumns:
        """Return the columns that hold the inputs, as the user named them or else as detected."""
        if self.melted is not None:
            return time_column.from_names(self.columns, self.melted.time_names)
        requested = listed(self.options.x)
        if requested:
            names = _require_names(requested, [*self.columns, ROW_NUMBER], "x")
            self._add_row_numbers_if_needed(names)
            return time_column.from_names(self.columns, names)
        detected = time_column.detect(self.columns, self.index_name, self.sheet.from_file)
        self._add_row_numbers_if_needed(detected.names)
        return detected

    def _add_row_numbers_if_needed(self, time_names: list[str]) -> None:
        """Add a column that counts the rows, if the time refers to one and none exists."""
        if ROW_NUMBER in time_names and ROW_NUMBER not in self.columns:
            index = self._row_labels()
            numbers = np.arange(len(index), dtype=float)
            self.columns[ROW_NUMBER] = pd.Series(numbers, index, name=ROW_NUMBER)

    def _parse_numbers(
        self, names: list[str], hint_names: Iterable[str] = ()
    ) -> tuple[Columns, str]:
        """Return the named columns as floats, and the decimal mark.

        If those columns leave the mark in doubt, the columns in `hint_names` may settle it.
        """
        separator = None if self.sheet.source is None else self.sheet.source.separator

        def parse(columns: list[pd.Series]) -> tuple[list[pd.Series], str]:
            return values.parse_numbers(
                columns, self.options.decimal, separator, self.sheet.decimal
            )

        samples = [values.sample(self.columns[name]) for name in hint_names]
        hints = [cells for cells in samples if len(cells) and all(map(values.is_number, cells))]
        columns = [self.columns[name] for name in names]
        try:
            floats, decimal = parse(columns)
        except ValueError:
            if not hints:
                raise
            floats, decimal = parse(columns + hints)
        return dict(zip(names, floats, strict=False)), decimal

    def inputs(self, time_columns: TimeColumns) -> list[pd.Series]:
        """Return one series of dates or floats for each input dimension."""
        options = self.options
        numeric_names = []
        if not (time_columns.parts or options.date_format):
            numeric_names = [
                name for name in time_columns.names if time_column.is_numeric(self.columns[name])
            ]
        hint_names = self.columns.keys() - numeric_names if numeric_names else ()
        numeric_inputs, _ = self._parse_numbers(numeric_names, hint_names)
        date_options = DateOptions(options.dayfirst, options.date_format)
        return time_column.parse(
            time_columns, self.columns, numeric_inputs, date_options, options.unix_time
        )

    def _columns_besides_time(self, time_columns: TimeColumns) -> Columns:
        """Return the columns that may be keys, covariates, channels or error bars."""
        excluded = {*time_columns.names, ROW_NUMBER}
        # A level of a frame's index may be a key, but only if it has a name.
        if self.positions.get("index", 0) < 0:
            excluded.add("index")
        return {name: column for name, column in self.columns.items() if name not in excluded}

    def _key_names(self, candidates: Columns, time_ranks: Array, time: pd.Series) -> list[str]:
        """Return the names of the columns that say which series a row belongs to."""
        if self.melted is not None:
            return self.melted.key_names
        if self.options.key is not None:
            return _require_names(listed(self.options.key), candidates, "key")
        detected = keys.find_keys(candidates, time_ranks, keys.is_evenly_spaced(time))
        channel_names = {*self._requested_channels(), *self.known_channels}
        return [name for name in detected if name not in channel_names]

    def _requested_channels(self) -> list[str]:
        """Return the channels that the user asked for, except any that are also covariates."""
        covariates = [trimmed(name) for name in listed(self.options.covariates)]
        channels = [trimmed(name) for name in listed(self.options.channels)]
        return [name for name in channels if name not in covariates]

    def _read_covariates(self, requested: list[str]) -> dict[str, Array]:
        """Return the requested covariates, and the flags and categories that a fit may try."""
        optional = [
            name
            for name, role in self.left_out.items()
            if name in self.columns and categorical.is_candidate_covariate(self.columns[name], role)
        ]
        covariates: dict[str, Array] = {}
        for name in requested + optional:
            column = self.columns[name]
            if categorical.is_boolean(column) or not values.holds_numbers(column):
                categories = categorical.read_categories(column, name in requested)
                if categories is not None:
                    covariates[name] = categories
            elif name in requested:
                floats, _ = self._parse_numbers([name])
                y = self._mask_na_values(floats[name])
                if self.options.na_values is not False:
                    y = without_codes({name: y})[name]
                covariates[name] = y
            else:
                finite = values.as_floats(column).replace([-np.inf, np.inf], np.nan)
                covariates[name] = finite.to_numpy()
            if name in requested and column.isna().all():
                raise ValueError(f"the covariate {name!r} has no values")
        return covariates

    def _is_known(self, name: str, labels: Iterable[str]) -> bool:
        """Return whether a column holds a known channel, alone or for one of these series."""
        titles = (name, *(f"{label} {name}" for label in labels))
        return any(title in self.known_channels for title in titles)

    def _detect_measurements(
        self,
        candidates: Columns,
        time_columns: TimeColumns,
        time: pd.Series,
        groups: dict[str, Array],
    ) -> list[str]:
        """Return the names of the columns of measurements, and record the others as left out."""
        time_position = min(self.positions.get(name, 0) for name in time_columns.names)
        unnamed_roles = unnamed.roles(candidates, time)
        for name, column in candidates.items():
            if not values.holds_numbers(column):
                if values.mostly(column, values.looks_like_value):
                    self.left_out[name] = "another time"
                else:
                    self.left_out[name] = "text" if column.notna().any() else "empty"
            elif self.melted is None and not self._is_known(name, groups):
                # A column with a repeated name is judged as strictly as one before the time.
                before_time = self.positions[name] < time_position
                role = unnamed_roles.get(name) or roles.detect_role(
                    column,
                    time,
                    list(groups.values()),
                    before_time=before_time or cleaning.had_repeated_name(name),
                    from_file=self.sheet.from_file,
                )
                if role is not None:
                    self.left_out[name] = role
        measured = [name for name in candidates if name not in self.left_out]
        if not measured:
            # The user came to model something, so the last column of numbers is kept after all.
            numeric_roles = ("a flag", "a counter", "an identifier")
            measured = [name for name in candidates if self.left_out[name] in numeric_roles][-1:]
            self._restore(measured)
        return measured

    def _restore(self, names: list[str]) -> None:
        """Remove columns from the record of those that are left out."""
        for name in names:
            self.left_out.pop(name, None)

    def _error_bar_names(
        self, candidates: Columns, measured: list[str], chosen_by_user: bool
    ) -> dict[str, str]:
        """Return, for each column of measurements with error bars, the name of their column.

        If the user chose the measured columns, none of those is taken for error bars.
        """
        option = self.options.error_bars
        if isinstance(option, Mapping):
            value_names = _require_names(list(option), candidates, "error_bars")
            bar_names = _require_names(list(option.values()), candidates, "error_bars")
            return dict(zip(value_names, bar_names, strict=True))
        if not option:
            return {}
        numeric = [name for name in candidates if name not in self.left_out]
        error_bars = {
            name: bar_name
            for name, bar_name in roles.find_error_bars(numeric, candidates).items()
            if name in measured and not (chosen_by_user and bar_name in measured)
        }
        for name, bar_name in error_bars.items():
            warn(
                f"read {bar_name!r} as the error bars of {name!r}; "
                "error_bars=False makes it a channel"
            )
        return error_bars

    def _mask_na_values(self, numbers: pd.Series) -> Array:
        """Return the numbers with NaN for those in `na_values`, however the file spells them.

        An infinite number that remains raises a ValueError.
        """
        mark_texts = pd.Series(list(map(str, self.na_values)), dtype=object)
        marks = values.floats_by_decimal_mark(mark_texts)["."].to_numpy()
        y = numbers.to_numpy()
        if len(marks):
            y = np.where(np.isin(y, marks), np.nan, y)
        if np.isinf(y).any():
            reason = "is infinite. Correct it, or list it in na_values="
            values.raise_for_cell(self.columns[str(numbers.name)], np.isinf(y), reason)
        return y

    def _read_channels(
        self, measured: list[str], error_bars: dict[str, str], groups: dict[str, Array]
    ) -> tuple[dict[str, Channel], str]:
        """Return a channel for each measured column in each series, and the decimal mark."""
        floats, decimal = self._parse_numbers([*measured, *error_bars.values()])
        channels = {}
        for name in measured:
            y = self._mask_na_values(floats[name])
            bars = None
            if name in error_bars:
                bars = np.nan_to_num(self._mask_na_values(floats[error_bars[name]]))
                bars = np.where(np.isnan(y), 0.0, bars)
            for label, rows in groups.items():
                title = f"{label} {name}".strip()
                if label and len(measured) == 1 and title not in self.known_channels:
                    title = label
                channel_bars = None if bars is None else bars[rows]
                channels[title] = Channel(rows, self.positions[name], y[rows], channel_bars)
        requested = self._requested_channels()
        if requested:
            names = _require_names(requested, channels, "channels")
            channels = {name: channels[name] for name in names}
        if self.options.na_values is not False:
            cleaned = without_codes({name: channel.values for name, channel in channels.items()})
            for name, channel in channels.items():
                is_code = np.isnan(cleaned[name]) & ~np.isnan(channel.values)
                self.gap_codes[name] = np.unique(channel.values[is_code])
            channels = {
                name: channel._replace(values=cleaned[name]) for name, channel in channels.items()
            }
        self._check_error_bars(channels)
        empty = [name for name, channel in channels.items() if np.isnan(channel.values).all()]
        if empty:
            if requested:
                raise ValueError(f"channel {empty[0]!r} has no values")
            warn(f"left out the channels {empty}, which have no values")
        self.left_out |= dict.fromkeys(empty, "empty")
        return {name: channel for name, channel in channels.items() if name not in empty}, decimal

    def _check_error_bars(self, channels: dict[str, Channel]) -> None:
        """Raise a ValueError if an observed value has a negative error bar."""
        for name, channel in channels.items():
            if channel.error_bars is None:
                continue
            is_negative = (channel.error_bars < 0) & ~np.isnan(channel.values)
            if is_negative.any():
                row = self._row_labels()[channel.points[is_negative][0]]
                raise ValueError(
                    f"row {row}: the error bar of {name!r} is negative. Correct it, or "
                    "list it in na_values="
                )

    def _warn_of_left_out(self) -> None:
        """Warn of the columns that are not read as channels, and say why."""
        non_numeric = [name for name, role in self.left_out.items() if role in roles.NON_NUMERIC]
        if non_numeric:
            warn(f"left out the columns {non_numeric}, which are empty or not numbers")
        if message := roles.left_out_message(self.left_out):
            warn(message)

    def _use_row_numbers_as_time(self, cyclic_name: str) -> TimeColumns:
        """Return the row number as the time, in place of a column that proved to be cyclic."""
        warn(
            f"{cyclic_name!r} starts again and again, so took the row number as the time; "
            "pass x= to choose"
        )
        self.left_out[cyclic_name] = "another time"
        self.columns.pop(ROW_NUMBER, None)
        self._add_row_numbers_if_needed([ROW_NUMBER])
        return TimeColumns([ROW_NUMBER])

    def table(self) -> Table:
        """Return the table, with its inputs, channels and covariates parsed."""
        # The time comes first, since every other role is judged against it.
        if self.melted is None:
            totals = cleaning.total_rows(self.columns, len(self.rows))
            self._drop_rows(totals, "which sums the table up")
        time_columns = self.time_columns()
        if self.melted is None:
            self._drop_rows_without_data(time_columns.names)
        inputs = self.inputs(time_columns)

        # Each further step narrows the columns that have no role yet.
        unassigned = self._columns_besides_time(time_columns)
        covariate_names = _require_names(listed(self.options.covariates), unassigned, "covariates")
        allows_covariates = len(inputs) == 1 and self.melted is None
        if covariate_names and not allows_covariates:
            raise ValueError("covariates need a table with one time, which runs down its rows")
        unassigned = {
            name: column for name, column in unassigned.items() if name not in covariate_names
        }
        time_ranks = keys.time_codes(inputs)
        key_names = self._key_names(unassigned, time_ranks, inputs[0])
        groups = keys.groups([unassigned[name] for name in key_names], len(time_ranks))
        group_rows = list(groups.values())

        # A time that falls back can be judged only now that the series are told apart.
        time_name = time_columns.names[0]
        is_one_float_column = inputs[0].dtype.kind == "f" and len(time_columns.names) == 1
        if is_one_float_column and time_column.has_times_of_day(self.columns[time_name]):
            inputs = [time_column.unwrap_midnight(inputs[0], group_rows)]
        elif time_columns.guessed and not key_names and time_column.is_cyclic(inputs[0]):
            time_columns = self._use_row_numbers_as_time(time_name)
            inputs = [self.columns[ROW_NUMBER]]
        elif self.options.key is None and len(inputs) == 1:
            keys.warn_of_repeats(time_ranks, groups)

        # The levels of a frame's index never hold measurements.
        unassigned = {
            name: column
            for name, column in unassigned.items()
            if self.positions[name] >= 0 and name not in key_names
        }
        # In a long table, the requested channels name series, and so do not select columns.
        requested = self._requested_channels()
        chosen_by_user = bool(requested) and not key_names
        if chosen_by_user:
            measured = _require_names(requested, unassigned, "channels")
        else:
            measured = self._detect_measurements(unassigned, time_columns, inputs[0], groups)
        error_bars = self._error_bar_names(unassigned, measured, chosen_by_user)
        measured = [
            name
            for name in dict.fromkeys([*measured, *error_bars])
            if name not in error_bars.values()
        ]
        self._restore([*error_bars, *error_bars.values()])
        self._warn_of_left_out()
        channels, decimal = self._read_channels(measured, error_bars, groups)
        if not channels:
            raise ValueError(
                f"the table has no column of numbers beside the time in {time_columns.names}"
            )

        covariates = self._read_covariates(covariate_names) if allows_covariates else {}
        reusable_options = self._reusable_options(time_columns, key_names, error_bars)
        style = time_style([self.columns[name] for name in time_columns.names], inputs[0])
        shown = conventions(
            self.options,
            self.columns[time_columns.names[0]],
            inputs[0],
            channels,
            decimal,
            self.gap_codes,
        )
        return Table(
            sheet=self.sheet,
            inputs=inputs,
            rows=self.rows if self.melted is None else self.melted.source_rows[self.rows],
            across=None if self.melted is None else self.melted.source_columns[self.rows],
            channels=channels,
            groups=group_rows,
            time_columns={
                name: self.positions[name] for name in time_columns.names if name in self.positions
            },
            key_columns={name: self.positions[name] for name in key_names},
            decimal=decimal,
            left_out=self.left_out,
            left_out_columns={
                name: self.positions[name]
                for name in self.left_out
                if self.melted is None and name in self.positions
            },
            covariates=covariates,
            reading={"options": reusable_options, "conventions": shown, **style},
        )

    def _reusable_options(
        self, time_columns: TimeColumns, key_names: list[str], error_bars: dict[str, str]
    ) -> dict[str, Any]:
        """Return, as plain data, the options that read another table of this kind the same way."""
        options = self.options
        given = asdict(options)
        reusable = {
            name: given[name] for name in ("dayfirst", "date_format", "unix_time", "decimal")
        }
        keeps_gap_codes = options.na_values is False
        reusable["na_values"] = False if keeps_gap_codes else list(map(str, self.na_values))
        if self.melted is None:
            reusable |= {"x": time_columns.names, "key": key_names, "error_bars": error_bars}
        covariates = listed(options.covariates)
        if covariates:
            reusable["covariates"] = [trimmed(name) for name in covariates]
        return reusable
