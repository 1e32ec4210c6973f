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
from .._kernels.mixtures import bank_of, has_terms
from .._pipeline.wording import channel_in_words, listed, short
from .._prediction.view import has_learned
from .._tables.dataset.clock import channel_labels
from .._validation.splitters import GAP
from . import findings
from .cycles import cycles, cycles_in_words
from .described import Described
from .timeline import Timeline
from .trends import trends

_WIDTH = 100
_INDENT = 12
# A topic's items get three lines, less some room for the breaks between words.
_TOPIC_LENGTH = 3 * (_WIDTH - _INDENT) - 25
_POINTER_TO_REPORT = "report() lists {:,} more"
_ALWAYS_SHOWN = ("Transforms", "Bounds", "Outliers")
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


def _shortened(items: list[str]) -> str:
    """Return as many items as fit on the screen, and say where the others are."""
    ends = np.cumsum([len(item) + 2 for item in items])
    count = max(int(np.sum(ends < _TOPIC_LENGTH - len(_POINTER_TO_REPORT))), 1)
    if ends[-1] < _TOPIC_LENGTH or count == len(items):
        return "; ".join(items)
    return "; ".join([*items[:count], _POINTER_TO_REPORT.format(len(items) - count)])


def _patterns(model: Described, known: KnownReadings) -> dict[str, list[str]]:
    """Return the lines on what a trained kernel and its time series show."""
    found = cycles(model, known)
    none_between_channels = ["none found"] if known.design.channel_count > 1 else []
    has_bank = bank_of(model.gpr.kernel) is not None
    no_period = "no season found; the spectrum changes with time" if has_bank else "none found"
    periods = [cycle.period for cycle in found if cycle.is_evident]
    return {
        "Periods": cycles_in_words(model, found) or [no_period],
        "Delays": findings.delays(model, known) or none_between_channels,
        "Events": findings.events(model) or none_between_channels,
        "Trends": trends(known, periods) or ["none found"],
    }


def _topics(model: Described, known: KnownReadings) -> dict[str, list[str]]:
    """Return the items of each line of the summary, in order."""
    design, context = known.design, known.context
    if design.is_time_series:
        timeline = Timeline(known)
        topics = {"Data": findings.data(known, timeline), "Gaps": findings.gaps(known, timeline)}
    else:
        topics = {"Data": [f"{findings.size(known)}, over {design.x.shape[1]} inputs"]}
    if has_terms(model.gpr.kernel):
        topics["Kernel"] = findings.kernel(model)
        if design.is_time_series and has_learned(model):
            topics |= _patterns(model, known)
    topics |= {name: [] for name in ("Variance", "Effects", "Kinds", *_ALWAYS_SHOWN)}
    topics["Solver"] = findings.solver(model)
    topics["Search"] = findings.search(model) + findings.updates(model)
    for stage in context.pipeline.stages:
        topics.setdefault(stage.topic, []).extend(stage.describe(context))
    return topics | {name: topics[name] or ["none"] for name in _ALWAYS_SHOWN}


def _how_tested(known: KnownReadings, points: pd.DataFrame) -> str:
    """Return what the backtest asked of the model, going by the points that it scored."""
    if not known.design.is_time_series:
        return "on known readings, hidden at random"
    fills = points["kind"] == GAP
    tests = ["hidden runs of known readings"] if fills.any() else []
    if not fills.all():
        tests.append("rolling forecasts")
    return f"on {' and on '.join(tests)}"


def _backtest(model: Described, known: KnownReadings) -> tuple[list[str], pd.DataFrame | None]:
    """Return phrases that say how the model was tested, and the table of its scores."""
    try:
        points = hidden_points(model, None, None, False)
    except TooFewPointsError as error:
        return [str(error)], None
    table = scores.by_channel(points, channel_labels(model.dataset)).rename(index=short)
    about = [f"{_how_tested(known, points)}, in each channel's own units"]
    if unscored := np.flatnonzero(table["points"] == 0).tolist():
        names = listed([channel_in_words(known.context, j) for j in unscored])
        about.append(f"{names} cannot be tested, for lack of readings to hide")
    table = table[table["points"] > 0].dropna(axis=1, how="all")
    if len(table) > _MAX_CHANNELS:
        about.append(f"the mean coverage is {table['coverage'].mean():.2f}")
        some = f"{_MAX_CHANNELS} of {len(table):,} channels"
        if known.design.is_time_series:
            behind = table["MAE"] / table.filter(like="MAE ").min(axis=1)
            table = table.iloc[np.argsort(-behind.to_numpy(), kind="stable")]
            about.append(f"these {some} gain least over the simple methods")
        else:
            about.append(f"these are the first {some}")
        table = table[:_MAX_CHANNELS]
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
        rows = {name: items for name, items in topics.items() if items}
    lines = [short(model.name)] + [
        textwrap.fill(
            _shortened(items),
            _WIDTH,
            initial_indent=f"{name:{_INDENT}}",
            subsequent_indent=" " * _INDENT,
        )
        for name, items in rows.items()
    ]
    left = 'style="text-align: left"'
    page = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{html.escape('; '.join(items))}</td></tr>"
        for name, items in rows.items()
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
