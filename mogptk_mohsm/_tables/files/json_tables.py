"""Find the table in a JSON document, and refuse readings that are nested inside its records."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from ..._base.errors import warn
from ..parsing.names import TIME_NAME
from ..parsing.values import is_date, looks_like_value

# The layout is judged from this many records.
_MAX_SAMPLE_RECORDS = 50
# These are the keys that lead from an object to one of its parts.
_Path = tuple[str, ...]


class _Found(NamedTuple):
    """This is a table in the document, with the keys that lead to it and any records it has."""

    path: _Path
    table: pd.DataFrame
    records: list[dict[str, Any]]


def _is_list_of(value: object, kind: type) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, kind) for item in value)


def _find_tables(document: Any, path: _Path = ()) -> list[_Found]:
    """Return a table for each list of records or object of equally long lists, at any depth."""
    if _is_list_of(document, dict):
        found = [_Found(path, pd.json_normalize(document), document)]
        # A single record may only wrap the table.
        wrapped = _find_tables(document[0], path) if len(document) == 1 else []
        return [inner for inner in wrapped if _has_times(inner.table)] or found
    if not isinstance(document, dict):
        return []
    columns = {
        name: value
        for name, value in document.items()
        if isinstance(value, list) and value and not isinstance(value[0], dict | list)
    }
    tables = []
    if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
        tables.append(_Found(path, pd.DataFrame(columns), []))
    for name, value in document.items():
        tables.extend(_find_tables(value, (*path, name)))
    return tables


def _is_time(name: str, cell: object) -> bool:
    return is_date(cell) or bool(TIME_NAME.fullmatch(name.rpartition(".")[2]))


def _has_times(table: pd.DataFrame) -> bool:
    return any(_is_time(str(name), cell) for name, cell in table.iloc[0].items())


def _inner_lists(value: Any, path: _Path = ()) -> Iterator[tuple[_Path, list[Any]]]:
    """Yield each list of several items inside a record, at any depth, with its path."""
    if isinstance(value, dict):
        # An object may list its readings under their dates.
        if len(value) > 1 and all(map(is_date, value)):
            yield path, [[date, reading] for date, reading in value.items()]
            return
        for name, part in value.items():
            yield from _inner_lists(part, (*path, name))
    elif isinstance(value, list):
        if len(value) > 1:
            yield path, value
        if value and isinstance(value[0], dict):
            yield from _inner_lists(value[0], path)


def _is_series(items: list[Any], found: _Found) -> bool:
    """Return whether a list inside a record holds readings over time, and not mere attributes."""
    first = items[0]
    cells = pd.json_normalize(first).to_dict("records") if isinstance(first, dict) else []
    if any(_is_time(name, cell) for record in cells for name, cell in record.items()):
        return True
    if is_date(first) or (isinstance(first, list) and any(map(is_date, first))):
        return True
    parts = first.values() if isinstance(first, dict) else items
    if not (isinstance(first, list) or any(map(looks_like_value, parts))):
        return False
    # Records with times of their own may carry short lists, such as a position.
    return len(items) > max(len(found.records), 3) or not _has_times(found.table)


def _flattening_call(found: _Found, path: _Path) -> str:
    """Return the call that makes one table of the inner records, and labels their series."""
    labels = [
        name.split(".")
        for name, column in found.table.items()
        if column.map(lambda cell: isinstance(cell, str)).all() and column.is_unique
    ]
    label = next((parts[0] for parts in labels if len(parts) == 1), None)
    records = "document" + "".join(f"[{key!r}]" for key in found.path)
    meta = "" if label is None else f", {label!r}, meta_prefix='series '"
    return f"pandas.json_normalize({records}, {list(path)}{meta})"


def _reject_nested_series(found: _Found) -> None:
    """Raise a ValueError if the records only describe series, whose readings lie inside them."""
    for record in found.records[:_MAX_SAMPLE_RECORDS]:
        for path, items in _inner_lists(record):
            if not _is_series(items, found):
                continue
            call = f", as {_flattening_call(found, path)} does" * isinstance(items[0], dict)
            raise ValueError(
                f"the JSON's readings are nested in lists inside each record, under "
                f"{'.'.join(path)!r}. Make one table with a row for each reading{call}, and pass "
                "that DataFrame or save it as CSV"
            )


def _check_other_tables(chosen: _Found, tables: list[_Found]) -> None:
    """Raise a ValueError if the series are in separate lists, and warn of other timed tables."""
    others = [found for found in tables if found is not chosen and _has_times(found.table)]
    alike = [found for found in others if set(found.table) == set(chosen.table)]
    if alike:
        raise ValueError(
            f"the JSON has several tables with the same columns, such as {'.'.join(chosen.path)!r} "
            f"and {'.'.join(alike[0].path)!r}. Stack them, with a column that names each series, "
            "and pass that DataFrame or save it as CSV"
        )
    if left_out := [".".join(found.path) for found in others if len(found.table) > 1]:
        warn(f"read the JSON's largest table, {'.'.join(chosen.path)!r}, and left out {left_out}")


def json_text(text: str) -> str | None:
    """Return JSON without any comments above it or code fence around it, or None for other text."""
    start = re.match(r'(?:\s*+(?://|```).*+)*+\s*(?=\[\s*[\[{\]]|\{\s*")', text)
    return None if start is None else text[start.end() :].rstrip().removesuffix("```")


def read_json(text: str) -> pd.DataFrame:
    """Return the largest table in a JSON document, or the records of a JSON Lines file."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = [json.loads(line) for line in text.splitlines() if line.strip()]
        tables = _find_tables(document)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the JSON is damaged ({error})") from None
    if not tables:
        raise ValueError('the JSON holds no list of records, such as [{"time": 1, "a": 2.5}]')
    chosen = max(tables, key=lambda found: found.table.size)
    _reject_nested_series(chosen)
    _check_other_tables(chosen, tables)
    table = chosen.table
    table.index += 1
    return table.map(lambda cell: json.dumps(cell) if isinstance(cell, list | dict) else cell)
