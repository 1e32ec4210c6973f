"""A model on one screen."""

import html
import textwrap
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.errors import holding_warnings
from .._checking import scores
from .._checking.backtest import TooFewPointsError, hidden_points
from .._checking.known import KnownReadings
from .._kernels.mixtures import has_terms
from .._pipeline.wording import short
from .._prediction.view import has_learned
from .._tables.dataset.clock import channel_labels
from .._validation.splitters import GAP, TAIL
from . import findings
from .described import Described

_WIDTH = 100
_INDENT = 12
# A topic's items get two lines, less the room to say how many more there are.
_TOPIC_LENGTH = 2 * (_WIDTH - _INDENT) - 25
_MAX_CHANNELS = 8


class Summary(str):
    """A summary is text, which a notebook shows as tables."""

    page: str

    def __new__(cls, text: str, page: str = "") -> Self:
        self = super().__new__(cls, text)
        self.page = page
        return self

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)

    def _repr_html_(self) -> str:
        return self.page


def _listed(items: list[str]) -> str:
    count = max(int(np.sum(np.cumsum([len(item) + 2 for item in items]) < _TOPIC_LENGTH)), 1)
    shown = "; ".join(items[:count])
    return f"{shown}; and {len(items) - count:,} more" if len(items) > count else shown


def _topics(model: Described, known: KnownReadings) -> dict[str, list[str]]:
    """Return the items of each line of the summary, in order."""
    design, context = known.design, known.context
    topics = {"Data": findings.data(known)}
    if design.is_time_series:
        topics["Gaps"] = findings.gaps(known)
    if has_terms(model.gpr.kernel):
        topics["Kernel"] = findings.kernel(model)
        if design.is_time_series and has_learned(model):
            none_between_channels = ["none found"] if design.channel_count > 1 else []
            topics["Periods"] = findings.periods(model, known) or ["none in the kernel"]
            topics["Delays"] = findings.delays(model, known) or none_between_channels
            topics["Events"] = findings.events(model) or none_between_channels
            topics["Trends"] = findings.trends(known) or ["none found"]
    topics |= {name: [] for name in ("Effects", "Kinds", "Transforms", "Bounds", "Set aside")}
    topics |= {"Solver": findings.solver(model), "Search": findings.search(model)}
    for stage in context.pipeline.stages:
        topics.setdefault(stage.topic, []).extend(stage.describe(context))
    return topics | {
        name: topics[name] or ["none"] for name in ("Transforms", "Bounds", "Set aside")
    }


def _backtest(model: Described, known: KnownReadings) -> tuple[list[str], pd.DataFrame | None]:
    """Return phrases that say how the model was tested, and the table of its scores."""
    try:
        points = hidden_points(model, None, None, False)
    except TooFewPointsError as error:
        return [str(error)], None
    table = scores.by_channel(points, channel_labels(model.dataset)).rename(index=short)
    if not known.design.is_time_series:
        about, table = ["on known points, hidden at random"], table.dropna(axis=1, how="all")
    elif known.lead_time or known.wanted()[[GAP, TAIL]].any():
        about = ["on known points, hidden as the gaps are"]
    else:
        about = ["on rolling forecasts"]
    if len(table) > _MAX_CHANNELS:
        behind = table["MAE"] / table.filter(like="MAE ").min(axis=1)
        about += [
            f"the mean coverage is {table['coverage'].mean():.2f}",
            f"these {_MAX_CHANNELS} of {len(table):,} channels do worst beside the simple methods",
        ]
        table = table.iloc[np.argsort(-behind.to_numpy(), kind="stable")[:_MAX_CHANNELS]]
    return about, table.rename_axis(None)


def summary(model: Described) -> Summary:
    """Return what the fit found and decided, and its backtest, on one screen.

    Returns
    -------
    str
        A notebook shows it as tables. The wording may change between releases.
    """
    with holding_warnings():
        known = KnownReadings(model)
        about_backtest, table = _backtest(model, known)
        topics = _topics(model, known) | {"Backtest": about_backtest}
        rows = {name: _listed(items) for name, items in topics.items() if items}
    lines = [short(model.name)] + [
        textwrap.fill(
            text, _WIDTH, initial_indent=f"{name:{_INDENT}}", subsequent_indent=" " * _INDENT
        )
        for name, text in rows.items()
    ]
    left = 'style="text-align: left"'
    page = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows.items()
    )
    page = f"<table><caption>{html.escape(str(model.name))}</caption>{page}</table>"
    if table is not None:
        style = {
            "float_format": "{:.3g}".format,
            "na_rep": "",
            "formatters": {"coverage": "{:.2f}".format},
        }
        lines.append(table.to_string(**style))
        page += table.to_html(border=0, **style)
    return Summary("\n".join(lines), page)
