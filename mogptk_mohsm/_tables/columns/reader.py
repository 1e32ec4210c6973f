"""Giving each column of a sheet its part: time, key, channel, error bar or none."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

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
from . import across, keys, markers, roles, time_column
from .gap_codes import without_codes
from .time_column import TimeColumns

Columns: TypeAlias = dict[str, pd.Series]

_CLOSING = 6  # rows
_SUMS = "totals?|totaal|totale|sum|summe|gesamt|mean|average|avg|min|max"
_TOTAL = rf"(?i)(grand |overall )?({_SUMS})\b.{{0,20}}"


def _columns(cells: pd.DataFrame, na_values: list[Hashable]) -> tuple[Columns, dict[str, int]]:
    """The columns by their trimmed names, and their places. Nameless empty ones are left out."""
    columns, places = {}, {}
    counts = Counter(map(trimmed, cells.columns))
    for place, label in enumerate(cells.columns):
        name, column = trimmed(label), values.without_missing(cells.iloc[:, place], na_values)
        if not name or re.fullmatch(r"Unnamed: \d+", name):
            if column.isna().all():
                continue
            # A nameless first column that counts up, as pandas writes it, is no channel.
            counts_up = place == 0 and (values.as_floats(column).dropna().diff()[1:] == 1).all()
            name = (
                ROW_NUMBER if counts_up and values.holds_numbers(column) else f"column {place + 1}"
            )
        elif counts[name] > 1:
            name = f"{name} (column {place + 1})"
        if isinstance(column.dtype, pd.PeriodDtype) or values.mostly(
            column, lambda cell: isinstance(cell, pd.Period)
        ):
            column = column.map(lambda period: period.to_timestamp(), na_action="ignore")
        columns[name], places[name] = column.rename(name), place
    return columns, places


def _named(wanted: Sequence[Hashable], known: Collection[str], argument: str) -> list[str]:
    for name in (names := [trimmed(name) for name in wanted]):
        if name not in known:
            raise ValueError(
                f"{argument}: there is no {name!r} to read; the choices are {list(known)}"
            )
    return names


class Reader:
    """Each stage narrows `others`, the columns that have no part yet."""

    def __init__(self, sheet: Sheet, options: Options, trusted: Collection[str]) -> None:
        self.trusted = trusted
        self.sheet, self.options, self.marks = sheet, options, listed(options.na_values)
        self.left_out: dict[str, str] = {}
        self.index: str | None = None
        cells, given = sheet.cells, options.x is not None or options.key is not None
        self.unfolded = None if given else across.unfolded(cells, sheet.from_file)
        if self.unfolded is not None:
            self.columns = {
                n: values.without_missing(c, self.marks) for n, c in self.unfolded.columns.items()
            }
            self.places, self.rows = (
                dict.fromkeys(self.columns, 0),
                np.arange(len(self.unfolded.rows)),
            )
            used = [self.unfolded.time[0], *self.unfolded.key]
            self._keep(
                np.all(
                    [self.columns[name].notna() & (self.columns[name] != "") for name in used],
                    axis=0,
                )
            )
            return
        self.columns, self.places = _columns(cells, self.marks)
        self.rows = np.arange(len(cells))
        if sheet.from_file:  # a row with nothing in it says nothing
            self._keep(np.any([column.notna() for column in self.columns.values()], axis=0))
            return
        levels = cells.index.to_frame().set_axis([n or "index" for n in cells.index.names], axis=1)
        found, places = _columns(levels, [])
        found = {name: level for name, level in found.items() if name not in self.columns}
        self.columns, self.index = found | self.columns, next(iter(found), None)
        self.places |= {name: -1 - places[name] for name in found}

    def _keep(self, rows: Array) -> None:
        if not np.any(rows):
            raise ValueError("the table has no rows of data")
        if not rows.all():
            self.rows = self.rows[rows]
            self.columns = {name: column[rows] for name, column in self.columns.items()}

    def _leave_out(self, rows: Array, reason: str) -> None:
        if rows.any():
            labels = next(iter(self.columns.values())).index[rows]
            more = f" and {len(labels) - 1} more" * (len(labels) > 1)
            warn(f"left out row {labels[0]}{more}, {reason}")
            self._keep(~rows)

    def _without_totals(self) -> None:
        totals = np.zeros(len(self.rows), bool)
        for column in (own for own in self.columns.values() if own.dtype.kind == "O"):
            named = (
                column[-_CLOSING - 1 :].astype(str).str.fullmatch(_TOTAL, na=False).to_numpy(bool)
            )
            closing = np.logical_and.accumulate(named[::-1]).sum()
            # A series of that name would have more rows.
            if (
                0 < closing < len(named)
                and column.isin(column[-closing:].tolist()).sum() == closing
            ):
                totals[-closing:] = True
        self._leave_out(totals, "which sums the table up")

    def _without_settings(self, found: TimeColumns) -> None:
        timed = np.any([self.columns[name].notna() for name in found.names], axis=0)
        before, after = np.cumsum(timed) == 0, np.cumsum(timed[::-1])[::-1] == 0
        if np.mean(before | after) < 0.25:
            self._leave_out(before | after, "without a time before or after the data")

    def time_columns(self) -> TimeColumns:
        if self.unfolded is not None:
            return time_column.chosen(self.columns, self.unfolded.time)
        if wanted := listed(self.options.x):
            names = _named(wanted, [*self.columns, ROW_NUMBER], "x")
            self._count_rows(names)
            return time_column.chosen(self.columns, names)
        found = time_column.find(self.columns, self.index, self.sheet.from_file)
        self._count_rows(found.names)
        return found

    def _count_rows(self, names: list[str]) -> None:
        if ROW_NUMBER in names and ROW_NUMBER not in self.columns:
            index = next(iter(self.columns.values())).index
            self.columns[ROW_NUMBER] = pd.Series(
                np.arange(len(index), dtype=float), index, name=ROW_NUMBER
            )

    def _numbers(self, names: list[str], beside: Iterable[str] = ()) -> tuple[Columns, str]:
        """`beside` are columns that may show which decimal mark the table has."""
        source, seen = self.sheet.source, self.sheet.decimal
        separator = None if source is None else source.separator
        hints = [values.sample(self.columns[name]) for name in beside]
        hints = [own for own in hints if len(own) and all(map(values.is_number, own))]
        own = [self.columns[name] for name in names]
        try:
            read, mark = values.numbers(own, self.options.decimal, separator, seen)
        except ValueError:
            if not hints:
                raise
            read, mark = values.numbers(own + hints, self.options.decimal, separator, seen)
        return dict(zip(names, read, strict=False)), mark

    def inputs(self, found: TimeColumns) -> list[pd.Series]:
        options = self.options
        plain = not (found.parts or options.date_format)
        numeric = [
            name for name in found.names if plain and time_column.is_numeric(self.columns[name])
        ]
        read = self._numbers(numeric, self.columns.keys() - numeric if numeric else ())[0]
        how = DateOptions(options.dayfirst, options.date_format)
        return time_column.read(found, self.columns, read, how, options.unix_time)

    def _others(self, found: TimeColumns) -> Columns:
        # Named levels of an index may hold the channel's name, but never its values.
        taken = {*found.names, ROW_NUMBER, "index" if self.places.get("index", 0) < 0 else ""}
        return {name: column for name, column in self.columns.items() if name not in taken}

    def _keys(self, others: Columns, time: Array, first: pd.Series) -> list[str]:
        if self.unfolded is not None:
            return self.unfolded.key
        if self.options.key is not None:
            return _named(listed(self.options.key), others, "key")
        return [
            name
            for name in keys.find_keys(others, time, keys.is_one_clock(first))
            if name not in (*self._wanted(), *self.trusted)
        ]

    def _wanted(self) -> list[str]:
        """The channels that were asked for. A covariate among them is none."""
        known = [trimmed(name) for name in listed(self.options.covariates)]
        return [name for name in map(trimmed, listed(self.options.channels)) if name not in known]

    def _covariates(self, named: list[str]) -> dict[str, Array]:
        found: dict[str, Array | None] = {}
        spare = [
            n
            for n, role in self.left_out.items()
            if n in self.columns and markers.is_marker(self.columns[n], role)
        ]
        for name in named + spare:
            if markers.is_switch(column := self.columns[name]) or not values.holds_numbers(column):
                found[name] = markers.categories(column, name in named)
            elif name not in named:
                found[name] = values.as_floats(column).replace([-np.inf, np.inf], np.nan).to_numpy()
            else:
                own = {name: self._with_gaps(self._numbers([name])[0][name])}
                found |= own if self.options.na_values is False else without_codes(own)
            if name in named and column.isna().all():
                raise ValueError(f"the covariate {name!r} has no values")
        return {name: own for name, own in found.items() if own is not None}

    def _measured(
        self, others: Columns, found: TimeColumns, time: pd.Series, groups: list[Array]
    ) -> list[str]:
        start = min(self.places.get(name, 0) for name in found.names)
        repeated = re.compile(r".* \(column \d+\)")
        for name, column in others.items():
            if not values.holds_numbers(column):
                self.left_out[name] = "text" if column.notna().any() else "empty"
                if values.mostly(column, values.looks_like_value):
                    self.left_out[name] = "another time"
            elif self.unfolded is None and name not in self.trusted:
                leads = self.places[name] < start or bool(repeated.fullmatch(name))
                if role := roles.role(
                    column, time, groups, leads=leads, from_file=self.sheet.from_file
                ):
                    self.left_out[name] = role
        if not (measured := [name for name in others if name not in self.left_out]):
            # Whatever the only numbers look like, they are what the user came with.
            measured = [
                n for n in others if self.left_out[n] in ("a flag", "a counter", "an identifier")
            ][-1:]
            self.left_out = {n: role for n, role in self.left_out.items() if n not in measured}
        return measured

    def _error_bars(self, others: Columns, measured: list[str], pick: bool) -> dict[str, str]:
        if isinstance(given := self.options.error_bars, Mapping):
            owners, bars = (
                _named(list(own), others, "error_bars") for own in (given, given.values())
            )
            return dict(zip(owners, bars, strict=True))
        numeric = [name for name in others if name not in self.left_out]
        found = roles.error_bar_columns(numeric, others) if given else {}
        found = {
            owner: bar
            for owner, bar in found.items()
            if owner in measured and not (pick and bar in measured)
        }
        for owner, bar in found.items():
            warn(
                f"read {bar!r} as the error bars of {owner!r}; error_bars=False makes it a channel"
            )
        return found

    def _with_gaps(self, numbers: pd.Series) -> Array:
        """The numbers with NaN for those listed as gaps, however the file spells them."""
        marks = values.readings(pd.Series(list(map(str, self.marks)), dtype=object))["."].to_numpy()
        y = numbers.to_numpy()
        y = np.where(np.isin(y, marks), np.nan, y) if len(marks) else y
        if np.isinf(y).any():
            reason = "is infinite. Correct it, or list it in na_values="
            values.refuse(self.columns[str(numbers.name)], np.isinf(y), reason)
        return y

    def _channels(
        self, measured: list[str], bars: dict[str, str], groups: dict[str, Array]
    ) -> tuple[dict[str, Channel], str]:
        read, decimal = self._numbers([*measured, *bars.values()])
        found = {}
        for name in measured:
            y, bar = self._with_gaps(read[name]), None
            if name in bars:
                bar = np.where(np.isnan(y), 0.0, np.nan_to_num(self._with_gaps(read[bars[name]])))
            for label, own in groups.items():
                title = label if label and len(measured) == 1 else f"{label} {name}".strip()
                found[title] = Channel(
                    own, self.places[name], y[own], None if bar is None else bar[own]
                )
        if wanted := self._wanted():
            found = {name: found[name] for name in _named(wanted, found, "channels")}
        if self.options.na_values is not False:
            clean = without_codes({name: channel.values for name, channel in found.items()})
            found = {name: channel._replace(values=clean[name]) for name, channel in found.items()}
        for name, (own, _, y, bar) in found.items():
            if bar is not None and (wrong := (bar < 0) & ~np.isnan(y)).any():
                row = next(iter(self.columns.values())).index[own[wrong][0]]
                raise ValueError(
                    f"row {row}: the error bar of {name!r} is negative. Correct it, or "
                    "list it in na_values="
                )
        if empty := [name for name, channel in found.items() if np.isnan(channel.values).all()]:
            if wanted:
                raise ValueError(f"channel {empty[0]!r} has no values")
            warn(f"left out the channels {empty}, which have no values")
        self.left_out |= dict.fromkeys(empty, "empty")
        return {name: channel for name, channel in found.items() if name not in empty}, decimal

    def _warn_of_left_out(self) -> None:
        if text := [n for n, role in self.left_out.items() if role in ("text", "empty")]:
            warn(f"left out the columns {text}, which are empty or not numbers")
        if rest := [f"{n!r} as {role}" for n, role in self.left_out.items() if n not in text]:
            marks = ". A flag may still mark a lift" * ("a flag" in self.left_out.values())
            warn(f"left out {', '.join(rest)}; pass channels= to choose{marks}")

    def table(self) -> Table:
        if self.unfolded is None:
            self._without_totals()
        found = self.time_columns()
        if self.sheet.from_file and self.unfolded is None:
            self._without_settings(found)
        elif self.unfolded is None:
            own = [n for n in self.columns if n in found.names or self.places.get(n, -1) >= 0]
            self._keep(np.any([self.columns[name].notna() for name in own], axis=0))
        inputs, others = self.inputs(found), self._others(found)
        named = _named(listed(self.options.covariates), others, "covariates")
        if named and (len(inputs) > 1 or self.unfolded is not None):
            raise ValueError("covariates need a table with one time, which runs down its rows")
        others = {name: column for name, column in others.items() if name not in named}
        time = keys.time_codes(inputs)
        key = self._keys(others, time, inputs[0])
        groups = keys.groups([others[name] for name in key], len(time))
        first = self.columns[found.names[0]]
        if inputs[0].dtype.kind == "f" and len(found.names) == 1 and time_column.is_clock(first):
            inputs = [time_column.across_midnight(inputs[0], list(groups.values()))]
        elif found.guessed and not key and time_column.starts_again(inputs[0]):
            warn(
                f"{first.name!r} starts again and again, so took the row number as the "
                "time; pass x= to choose"
            )
            self.left_out[found.names[0]] = "another time"
            self.columns.pop(ROW_NUMBER, None)
            self._count_rows([ROW_NUMBER])
            found, inputs = TimeColumns([ROW_NUMBER]), [self.columns[ROW_NUMBER]]
        elif self.options.key is None and len(inputs) == 1:
            keys.warn_of_repeats(time, groups)
        others = {n: c for n, c in others.items() if self.places[n] >= 0 and n not in key}
        pick = bool(wanted := self._wanted()) and not key
        measured = (
            _named(wanted, others, "channels")
            if pick
            else self._measured(others, found, inputs[0], list(groups.values()))
        )
        bars = self._error_bars(others, measured, pick)
        measured = [name for name in [*measured, *bars] if name not in bars.values()]
        self.left_out = {
            n: role for n, role in self.left_out.items() if n not in (*bars, *bars.values())
        }
        self._warn_of_left_out()
        channels, decimal = self._channels(list(dict.fromkeys(measured)), bars, groups)
        if not channels:
            raise ValueError(f"the table has no column of numbers beside the time in {found.names}")
        unfolded = self.unfolded
        table = Table(
            sheet=self.sheet,
            inputs=inputs,
            rows=self.rows if unfolded is None else unfolded.rows[self.rows],
            across=None if unfolded is None else unfolded.places[self.rows],
            channels=channels,
            groups=list(groups.values()),
            time_columns={name: self.places[name] for name in found.names if name in self.places},
            key_columns={name: self.places[name] for name in key},
            decimal=decimal,
            left_out=self.left_out,
            covariates=self._covariates(named) if len(inputs) == 1 and not unfolded else {},
        )
        own = [self.columns[name] for name in found.names]
        table.reading = {"options": self._lasting(found, key, bars), **time_style(own, inputs[0])}
        return table

    def _lasting(self, found: TimeColumns, key: list[str], bars: dict[str, str]) -> dict[str, Any]:
        """As plain data: the options that hold for further tables of the kind."""
        given = {
            n: v
            for n, v in asdict(self.options).items()
            if n in ("dayfirst", "date_format", "unix_time", "decimal")
        }
        marks = False if self.options.na_values is False else list(map(str, self.marks))
        layout: dict[str, Any] = (
            {} if self.unfolded else {"x": found.names, "key": key, "error_bars": bars}
        )
        if named := listed(self.options.covariates):
            layout["covariates"] = [trimmed(name) for name in named]
        return {**given, "na_values": marks, **layout}
