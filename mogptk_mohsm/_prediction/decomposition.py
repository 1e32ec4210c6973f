"""The posterior mean as a sum of a trend, seasons, responses, events and a remainder."""

import numpy as np
import pandas as pd
import torch

from .._base.terms import Terms
from .._base.types import Array, Inputs
from .._base.units import spacing
from .._inference.exact import Exact, Posterior
from .._tables.dataset.clock import convert
from .._tables.dataset.points import read_inputs
from . import summaries
from .components import learned_terms
from .shaping import transformer
from .view import ModelView, driving_data, effects_of, kernel_rows, knowing

_SLOW = 0.05  # of the range: components this long make the trend, as do those of half a season
_HARMONIC = 0.02  # the share by which a wave may miss a harmonic, and still belong to the season
_MOST_ANCHORS = 200  # at which a season's mean over a cycle is taken


def cycles_in(terms: Terms[Array], extent: float, known: list[float]) -> dict[float, list[int]]:
    """The components by period: each season and each lasting wave, with its harmonics."""
    found: dict[float, list[int]] = {period: [] for period in known + terms.periods.tolist()}
    for k in np.flatnonzero(terms.seasonal).tolist():
        found[2 * np.pi / terms.season[k, 0]].append(k)
    frequency = np.abs(terms.frequency[:, :, 0].mean(1))
    lasts = frequency > np.maximum(
        3.0 * np.sqrt(terms.variance[:, :, 0].mean(1)), 4 * np.pi / extent
    )
    for k in sorted(
        np.flatnonzero(lasts & ~terms.seasonal & ~terms.bursts).tolist(), key=lambda k: frequency[k]
    ):
        own = 2 * np.pi / frequency[k]
        fitting = (p for p in sorted(found) if abs(round(p / own) * own / p - 1.0) < _HARMONIC)
        found.setdefault(next(fitting, own), []).append(k)
    return dict(sorted(found.items()))


def _name(model: ModelView, period: float) -> str:
    if (unit := model._clock.common[0]) is None:
        return f"season {period:.4g}"
    lengths = {name: convert(np.array(period), unit, name[0]) for name in ("D", "h", "min", "s")}
    name = next((name for name, length in lengths.items() if length > 0.999), "s")
    return f"season {lengths[name]:.4g}{name}"


def _cycle_means(solver: Exact, posterior: Posterior, terms: Terms[Array], rows: Array) -> Array:
    """At these rows, the mean of a season over the cycle around each: its part of the level."""
    (period,), X = terms.periods[-1:], solver.X.cpu().double().numpy()
    first, step = X[:, 1].min(), spacing(X[:, 0], X[:, 1:])[0]
    count = min(int(4 * np.ptp(rows[:, 1]) / period) + 2, _MOST_ANCHORS)
    anchors = np.linspace(rows[:, 1].min(), rows[:, 1].max(), count)
    anchors = np.unique(first + step * np.round((anchors - first) / step))
    places = round(period / step)
    x = (anchors[:, None] + (np.arange(places) - places // 2) * period / places).ravel()
    channels = np.unique(rows[:, 0])
    around = np.column_stack([channels.repeat(len(x)), np.tile(x, len(channels))])
    values = posterior.mean_of(terms, solver.X.new_tensor(around)).cpu().numpy()
    means = np.zeros(len(rows))
    for j, own in zip(channels, values.reshape(len(channels), -1, places).mean(2), strict=True):
        means[rows[:, 0] == j] = np.interp(rows[rows[:, 0] == j, 1], anchors, own)
    return means


@torch.no_grad()
def _parts(model: ModelView, rows: Array) -> dict[str, Array]:
    """As the solver sees values: the trend with the level, the seasons, responses and events."""
    solver, terms = model.gpr, learned_terms(model)
    X, extent = solver._check_input(rows), float(np.ptp(solver.X[:, 1].cpu().numpy())) or 1.0
    level, posterior = solver.best_posterior(X)

    def mean_of(components: Array | list[int]) -> Array:
        if not len(components):
            return np.zeros(len(rows))
        return np.asarray(posterior.mean_of(terms.select(components), X).cpu().numpy())

    effects = effects_of(model)
    seasons = cycles_in(terms, extent, [p for own in effects.values() for p in own.waves[:, 0]])
    shortest = min(_SLOW * extent, max(seasons, default=np.inf) / 2)
    slow = (terms.variance + terms.frequency**2)[:, :, 0].mean(1) < shortest**-2.0
    slow &= ~terms.bursts
    slow[[k for own in seasons.values() for k in own]] = False
    parts = {"trend": level.cpu().numpy() + mean_of(np.flatnonzero(slow))}
    for period, own in seasons.items():
        pattern = mean_of(own)
        if terms.seasonal[own].any():
            shift = _cycle_means(solver, posterior, terms.select(own), rows)
            pattern, parts["trend"] = pattern - shift, parts["trend"] + shift
        name = _name(model, period)
        parts[name] = parts.get(name, 0.0) + pattern
    for j, effect in effects.items():
        at = rows[mine := rows[:, 0] == j, 1]
        parts["trend"][mine] += effect.stepped(at)
        for period, pattern in effect.seasons(at).items():
            parts[_name(model, period)][mine] += pattern
        for name, driver in effect.drivers(driving_data(model), model._clock, j).items():
            part = parts.setdefault(f"response {name}", np.zeros(len(rows)))
            part[mine] = effect.driven({name: driver}, at)
    if terms.bursts.any():
        parts["events"] = mean_of(np.flatnonzero(terms.bursts))
    return parts


def decomposition(model: ModelView, X: Inputs | None) -> pd.DataFrame:
    if not isinstance(model.gpr, Exact) or len(model._clock.common) != 1:
        raise ValueError("decompose() needs one input dimension, and exact or Vecchia inference")
    model, X = knowing(model, X)
    table = summaries.frame(model, X, None, 2, latent=False)
    inputs = read_inputs(model.dataset, model._clock, X)
    values = summaries.by_channel(table["mean"].to_numpy(copy=True), inputs)
    for channel, x, own in zip(model.dataset, inputs, values, strict=True):
        seen, y = channel.get_train_data()
        observed = pd.Series(y).groupby(seen[:, 0]).mean().reindex(x[:, 0]).to_numpy()
        np.copyto(own, observed, where=~np.isnan(observed))
    table = table[["time", "channel"]].assign(value=np.concatenate(values))
    # Under a transform the parts do not add up, so each is what it adds to those before it.
    total, before = np.zeros((2, len(table)))
    shapes = [transformer(model, j, effects=False) for j in range(len(inputs))]
    for name, part in _parts(model, kernel_rows(model._clock, inputs)).items():
        total = total + part
        pieces = zip(shapes, summaries.by_channel(total, inputs), inputs, strict=True)
        so_far = np.concatenate([t.backward(y, x) if len(x) else y for t, y, x in pieces])
        table[name], before = so_far - before, so_far
    return table.assign(remainder=table["value"] - before)
