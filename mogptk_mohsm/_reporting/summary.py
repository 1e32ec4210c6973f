"""A model on one screen."""

import html
import textwrap
from typing import Any, Self

import numpy as np
import pandas as pd

from .._base.errors import holding_warnings
from .._checking import scores
from .._checking.backtest import TooFewPointsError, hidden_points
from .._checking.trials import Known
from .._kernels.mixtures import has_terms
from .._prediction.view import has_learned
from .._tables.dataset.clock import channel_labels
from . import findings
from .described import Described

_WIDTH, _INDENT = 100, 12
_ROOM = 2 * (_WIDTH - _INDENT) - 25  # for a topic's items: two lines, and how many more there are
_MOST_CHANNELS = 8


class Summary(str):
    """Text, which a notebook shows as tables."""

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
    count = max(int(np.sum(np.cumsum([len(item) + 2 for item in items]) < _ROOM)), 1)
    return "; ".join(items[:count]) + f"; and {len(items) - count:,} more" * (len(items) > count)


def _topics(model: Described, known: Known) -> dict[str, list[str]]:
    topics, in_time = {"Data": findings.data(model, known)}, known.problem.D == 1
    if in_time:
        topics["Gaps"] = findings.gaps(model, known)
    if has_terms(model.gpr.kernel):
        topics["Kernel"] = findings.kernel(model)
        if in_time and has_learned(model):
            topics |= {
                "Periods": findings.periods(model, known) or ["none in the kernel"],
                "Delays": findings.delays(model, known) or ["none found"] * (known.M > 1),
                "Events": findings.events(model) or ["none found"] * (known.M > 1),
                "Trends": findings.trends(model, known) or ["none found"],
                "Effects": findings.effects(model),
            }
    return topics | {
        "Kinds": findings.kinds(model),
        "Transforms": findings.transforms(model),
        "Bounds": findings.bounds(model),
        "Set aside": findings.set_aside(model),
        "Solver": findings.solver(model),
        "Search": findings.search(model),
    }


def _backtest(model: Described, known: Known) -> tuple[dict[str, list[str]], pd.DataFrame | None]:
    try:
        cells = hidden_points(model, None, None, False)
    except TooFewPointsError as error:
        return {"Backtest": [str(error)]}, None
    labels, topics = channel_labels(model.dataset), {}
    table = scores.by_channel(cells, labels).rename(index=findings.short)
    if known.problem.D > 1:
        about, table = ["on known points, hidden at random"], table.dropna(axis=1, how="all")
    else:
        gappy = known.ahead or known.wanted()[:2].any()
        about = ["on known points, hidden as the gaps are" if gappy else "on rolling forecasts"]
        topics["Warning"] = [
            f"{findings.short(own.channel)} loses to {own.rival}, "
            f"{own.error:.3g} against {own.theirs:.3g}"
            for own in scores.losses(cells, labels, known.wanted())
        ]
    if len(table) > _MOST_CHANNELS:
        behind = table["MAE"] / table.filter(like="MAE ").min(axis=1)
        about += [
            f"the mean coverage is {table['coverage'].mean():.2f}",
            f"these {_MOST_CHANNELS} of {len(table):,} channels do worst beside the simple methods",
        ]
        table = table.iloc[np.argsort(-behind.to_numpy(), kind="stable")[:_MOST_CHANNELS]]
    return topics | {"Backtest": about}, table.rename_axis(None)


def summary(model: Described) -> Summary:
    """What the fit found and decided, and its backtest, on one screen.

    Returns
    -------
    str
        A notebook shows it as tables. The wording may change between releases.
    """
    with holding_warnings():
        known = Known(model)
        verdict, table = _backtest(model, known)
        rows = {
            name: _listed(own) for name, own in (_topics(model, known) | verdict).items() if own
        }
    lines = [findings.short(model.name)] + [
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
