"""The posterior mean as a sum of a trend, seasons, responses, events and a remainder."""

import numpy as np
import pandas as pd
import torch

from .._base.sampling import spacing
from .._base.terms import Terms
from .._base.types import Array, Inputs
from .._inference.exact import Exact, Posterior
from .._pipeline.context import Context, ModelView, kernel_rows
from .._pipeline.predictive import by_channel
from .._tables.dataset.clock import convert
from .._tables.dataset.points import read_inputs
from . import summaries
from .components import active_terms
from .view import with_driver_values

# Components that last for this share of the range make the trend, as do those of half a season.
_MIN_TREND_SHARE = 0.05
# A wave may miss a harmonic by this share, and still belong to the season.
_HARMONIC_TOLERANCE = 0.02
# A season's mean over a cycle is taken at no more than so many times.
_MAX_ANCHORS = 200


def cycles_in(terms: Terms[Array], extent: float, known: list[float]) -> dict[float, list[int]]:
    """Return the components by period, for each season and each lasting wave with its harmonics."""
    cycles: dict[float, list[int]] = {period: [] for period in known + terms.periods.tolist()}
    for k in np.flatnonzero(terms.seasonal).tolist():
        cycles[2 * np.pi / terms.season[k, 0]].append(k)
    frequency = np.abs(terms.frequency[:, :, 0].mean(1))
    bandwidth = np.sqrt(terms.variance[:, :, 0].mean(1))
    is_lasting = frequency > np.maximum(3.0 * bandwidth, 4 * np.pi / extent)
    waves = np.flatnonzero(is_lasting & ~terms.seasonal & ~terms.bursts).tolist()
    for k in sorted(waves, key=lambda k: frequency[k]):
        period = 2 * np.pi / frequency[k]
        fundamentals = (
            longer
            for longer in sorted(cycles)
            if abs(round(longer / period) * period / longer - 1.0) < _HARMONIC_TOLERANCE
        )
        cycles.setdefault(next(fundamentals, period), []).append(k)
    return dict(sorted(cycles.items()))


def _season_name(model: ModelView, period: float) -> str:
    if (unit := model._clock.common[0]) is None:
        return f"season {period:.4g}"
    lengths = {name: convert(np.array(period), unit, name[0]) for name in ("D", "h", "min", "s")}
    name = next((name for name, length in lengths.items() if length > 0.999), "s")
    return f"season {lengths[name]:.4g}{name}"


def _cycle_means(solver: Exact, posterior: Posterior, terms: Terms[Array], rows: Array) -> Array:
    """Return a season's mean over the cycle around each row, which is its part of the level."""
    (period,), X = terms.periods[-1:], solver.X.cpu().double().numpy()
    first, step = X[:, 1].min(), spacing(X[:, 0], X[:, 1:])[0]
    count = min(int(4 * np.ptp(rows[:, 1]) / period) + 2, _MAX_ANCHORS)
    anchors = np.linspace(rows[:, 1].min(), rows[:, 1].max(), count)
    anchors = np.unique(first + step * np.round((anchors - first) / step))
    places = round(period / step)
    x = (anchors[:, None] + (np.arange(places) - places // 2) * period / places).ravel()
    channels = np.unique(rows[:, 0])
    around = np.column_stack([channels.repeat(len(x)), np.tile(x, len(channels))])
    values = posterior.mean_of(terms, solver.X.new_tensor(around)).cpu().numpy()
    means = np.zeros(len(rows))
    for j, at_anchors in zip(
        channels, values.reshape(len(channels), -1, places).mean(2), strict=True
    ):
        means[rows[:, 0] == j] = np.interp(rows[rows[:, 0] == j, 1], anchors, at_anchors)
    return means


@torch.no_grad()
def _parts(model: ModelView, rows: Array) -> dict[str, Array]:
    """Return the trend with the level, the seasons, responses and events, as the GP sees values."""
    solver, terms = model.gpr, active_terms(model)
    X, extent = solver._check_input(rows), float(np.ptp(solver.X[:, 1].cpu().numpy())) or 1.0
    level, posterior = solver.best_posterior(X)

    def mean_of(components: Array | list[int]) -> Array:
        if not len(components):
            return np.zeros(len(rows))
        return np.asarray(posterior.mean_of(terms.select(components), X).cpu().numpy())

    context = Context.of(model)
    of_stages = [
        (rows[:, 0] == j, part)
        for j in range(context.channel_count)
        for part in context.pipeline.parts(j, rows[rows[:, 0] == j, 1], context)
    ]
    seasons = cycles_in(
        terms, extent, [part.label for _, part in of_stages if part.kind == "season"]
    )
    shortest = min(_MIN_TREND_SHARE * extent, max(seasons, default=np.inf) / 2)
    is_slow = (terms.variance + terms.frequency**2)[:, :, 0].mean(1) < shortest**-2.0
    is_slow &= ~terms.bursts
    is_slow[[k for components in seasons.values() for k in components]] = False
    parts = {"trend": level.cpu().numpy() + mean_of(np.flatnonzero(is_slow))}
    for period, components in seasons.items():
        pattern = mean_of(components)
        if terms.seasonal[components].any():
            shift = _cycle_means(solver, posterior, terms.select(components), rows)
            pattern, parts["trend"] = pattern - shift, parts["trend"] + shift
        name = _season_name(model, period)
        parts[name] = parts.get(name, 0.0) + pattern
    for in_channel, (kind, label, values) in of_stages:
        name = "trend" if kind == "level" else f"response {label}"
        if kind == "season":
            name = _season_name(model, label)
        parts.setdefault(name, np.zeros(len(rows)))[in_channel] += values
    if terms.bursts.any():
        parts["events"] = mean_of(np.flatnonzero(terms.bursts))
    return parts


def decomposition(model: ModelView, X: Inputs | None) -> pd.DataFrame:
    if not isinstance(model.gpr, Exact) or len(model._clock.common) != 1:
        raise ValueError("decompose() needs one input dimension, and exact or Vecchia inference")
    model, X = with_driver_values(model, X)
    table = summaries.frame(model, X, None, 2, latent=False)
    inputs = read_inputs(model.dataset, model._clock, X)
    values = by_channel(table["mean"].to_numpy(copy=True), inputs)
    for channel, x, predicted in zip(model.dataset, inputs, values, strict=True):
        seen, y = channel.get_train_data()
        observed = pd.Series(y).groupby(seen[:, 0]).mean().reindex(x[:, 0]).to_numpy()
        np.copyto(predicted, observed, where=~np.isnan(observed))
    table = table[["time", "channel"]].assign(value=np.concatenate(values))
    # Under a transform the parts do not add up, so each is what it adds to those before it.
    total, before = np.zeros((2, len(table)))
    context = Context.of(model)
    transformers = [
        context.pipeline.transformer(j, context, parts=False) for j in range(len(inputs))
    ]
    for name, part in _parts(model, kernel_rows(model._clock, inputs)).items():
        total = total + part
        pieces = zip(transformers, by_channel(total, inputs), inputs, strict=True)
        so_far = np.concatenate([t.backward(y, x) if len(x) else y for t, y, x in pieces])
        table[name], before = so_far - before, so_far
    return table.assign(remainder=table["value"] - before)
