"""The table of `separate`: the signal's parts by frequency, by component or by time."""

from collections.abc import Mapping
from datetime import timedelta
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._base.types import Array, Inputs, Interval, Parts
from .._inference.exact import Exact
from .._inference.predictive import band_levels
from .._pipeline.context import ModelView
from .._prediction import summaries
from .._prediction.choosing import Pieces
from .._prediction.summands import summand_summaries
from .._prediction.view import with_driver_values
from .bands import band_moments
from .grid import is_in_hertz, second

REMAINDER = "remainder"


def _is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str)


def _named(argument: str, parts: Any) -> dict[str, Any]:
    """Return the parts by name. They come as a dict, as a list, or as a single one."""
    if isinstance(parts, Mapping):
        named = list(parts.items())
    else:
        listed = list(parts) if _is_list(parts) else [parts]
        if listed and not any(map(_is_list, listed)):
            listed = [listed]
        listed = [list(part) if _is_list(part) else [part] for part in listed]
        named = [(_default_name(argument, part), part) for part in listed]
    if not named:
        raise ValueError(f"{argument} holds no part")
    names = [REMAINDER, *(name for name, _ in named)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{argument} would give two parts the name {repeated[0]!r}")
    return dict(named)


def _default_name(argument: str, part: list[Any]) -> str:
    texts = [f"{each:.12g}" if isinstance(each, float) else str(each) for each in part]
    if argument == "components":
        return "component " + " + ".join(dict.fromkeys(texts))
    return " to ".join("…" if text == "None" else text for text in texts)


def _is_duration(edge: object) -> bool:
    return isinstance(edge, str | timedelta | np.timedelta64)


def _read_band(model: ModelView, name: str, band: Any) -> Array:
    """Return a band's edges in cycles per unit of the common clock."""
    edges = list(band) if _is_list(band) else []
    given = [edge for edge in edges if edge is not None]
    if len(edges) == 2 and given and all(map(_is_duration, given)):
        return _read_periods(model, name, edges) / second(model)
    if len(edges) != 2 or not all(isinstance(e, Real) and not _is_duration(e) for e in given):
        raise ValueError(
            f"band {name!r} must be two frequencies (low, high), or two periods such as "
            f"('12h', '2D'), not {band!r}"
        )
    low, high = 0.0 if edges[0] is None else edges[0], np.inf if edges[1] is None else edges[1]
    if not 0 <= low < high:
        raise ValueError(f"band {name!r} must be (low, high) with 0 ≤ low < high, not {band!r}")
    return np.array([low, high], float) / second(model)


def _read_periods(model: ModelView, name: str, periods: list[Any]) -> Array:
    """Return the edges in hertz of a band that is given as its shortest and longest period."""
    if not is_in_hertz(model):
        raise ValueError(f"the inputs are numbers, so band {name!r} must be two frequencies")
    try:
        shortest, longest = (
            open_end if period is None else pd.Timedelta(period) / pd.Timedelta("1s")
            for period, open_end in zip(periods, (0.0, np.inf), strict=True)
        )
    except ValueError as error:
        raise ValueError(f"band {name!r} must be two periods such as '12h': {error}") from None
    if not 0 <= shortest < longest:
        raise ValueError(f"band {name!r} must give the shorter period first, not {periods!r}")
    return np.array([1 / longest, 1 / shortest if shortest else np.inf])


def _read_bands(model: ModelView, bands: dict[str, Any]) -> dict[str, Array]:
    edges = {name: _read_band(model, name, band) for name, band in bands.items()}
    for lower, higher in pairwise(sorted(edges, key=lambda name: edges[name][0])):
        if np.isclose(edges[lower][1], edges[higher][0], rtol=1e-9, atol=0.0):
            edges[higher][0] = edges[lower][1]
        elif edges[lower][1] > edges[higher][0]:
            raise ValueError(
                f"the bands {lower!r} and {higher!r} overlap, so they would not add up to the "
                "signal: ask for them in separate calls"
            )
    return edges


def separation(
    model: ModelView,
    choices: dict[str, Parts | None],
    X: Inputs | None,
    ci: Interval | None,
    sigma: float | None,
) -> pd.DataFrame:
    """Return the table for the one of the `choices` bands, components and spans that is given."""
    given = [argument for argument, parts in choices.items() if parts is not None]
    if len(given) != 1:
        raise ValueError("separate() needs exactly one of bands, components and spans")
    (argument,), band = given, band_levels(ci, sigma)
    if argument != "components" and len(model._clock.common) != 1:
        raise ValueError(f"{argument} need a model with one input dimension")
    if argument != "bands" and not isinstance(model.gpr, Exact):
        raise ValueError(f"{argument} need exact or Vecchia inference, but bands work with any")
    parts = _named(argument, choices[argument])
    if argument == "bands":
        chosen = _read_bands(model, parts)
    else:
        pieces = Pieces(with_driver_values(model, X)[0])
        choose = pieces.numbered if argument == "components" else pieces.within
        chosen = {name: choose(name, part) for name, part in parts.items()}

    model, X = with_driver_values(model, X)
    points, whole = summaries.located_marginals(model, X, ci, sigma, latent=True)
    if argument == "bands":
        mean, sd = band_moments(model, chosen, [each.inputs for each in whole])
        below, above = band[0] * sd, band[1] * sd
    else:
        mean, sd, below, above = summand_summaries(pieces, chosen, whole, band).swapaxes(0, 1)
    mean[-1] = np.concatenate([each.mean for each in whole]) - mean[:-1].sum(0)

    table = pd.concat([points.assign(part=[name] * len(points)) for name in (*parts, REMAINDER)])
    columns = {"mean": mean, "sd": sd, "lower": mean + below, "upper": mean + above}
    columns = {name: values.ravel() for name, values in columns.items()}
    return table.assign(**columns).reset_index(drop=True)
