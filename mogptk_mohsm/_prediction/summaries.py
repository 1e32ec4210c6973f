"""Means, bands and draws in the data's own units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch

from .._base.errors import require_memory
from .._base.types import Array, ByChannel, Inputs, Interval
from .._inference import predictive
from .._kernels.mixtures import whole_number
from .._tables.dataset.clock import channel_labels
from .._tables.dataset.points import as_given, input_names, read_inputs, read_points
from .driven import solver_of
from .shaping import transformers, untransformed
from .sums import Balance, sums_of
from .view import ModelView, kernel_rows, knowing, solver_rows


def by_channel(values: Array, inputs: list[Array], axis: int = 0) -> list[Array]:
    return np.split(values, np.cumsum([len(x) for x in inputs])[:-1], axis)


DRAWS = 10000  # behind a band, under a non-Gaussian likelihood


def summaries(
    model: ModelView,
    X: Inputs | None,
    ci: Interval | None = None,
    sigma: float | None = 2,
    *,
    n: int = DRAWS,
    transformed: bool = False,
    latent: bool = False,
) -> tuple[list[Array], list[Array]]:
    """For each channel its points, and rows of mean, sd, lower, upper and median at them."""
    model, X = knowing(model, X)
    band, asked = predictive.band_levels(ci, sigma), read_inputs(model.dataset, model._clock, X)
    balance = None if transformed else _balance(model, asked)
    inputs = balance.inputs if balance else asked
    summary = predictive.predict(
        solver_of(model), solver_rows(model, inputs), band, whole_number("n", n), latent
    )
    parts = by_channel(summary.cpu().numpy(), inputs, axis=1)
    if transformed:
        return inputs, [np.vstack([part, part[0]]) for part in parts]
    parts = list(map(untransformed, transformers(model), inputs, parts))
    return asked, balance.summaries(parts) if balance else parts


def _balance(model: ModelView, asked: list[Array]) -> Balance | None:
    sums = sums_of(model)
    return (
        Balance(model, sums, asked) if sums and any(len(asked[j]) for j in sums.members) else None
    )


def unwrapped(channels: Sequence[Array]) -> ByChannel:
    """MOGPTK's convention: one channel's array comes without a list around it."""
    return list(channels) if len(channels) > 1 else channels[0]


def located(model: ModelView, rows: Array) -> pd.DataFrame:
    """The solver's rows as a table of time, or of x0, x1, …, and channel."""
    names = input_names(rows.shape[1] - 1)
    table = pd.DataFrame(
        {name: model._clock.dates(rows[:, 1 + d], d) for d, name in enumerate(names)}
    )
    table["channel"] = np.array(channel_labels(model.dataset))[rows[:, 0].astype(int)]
    return table


def frame(
    model: ModelView, X: Inputs | None, ci: Interval | None, sigma: float | None, latent: bool
) -> pd.DataFrame:
    model, X = knowing(model, X)
    points = read_points(model.dataset, model._clock, X)
    inputs, parts = summaries(model, [own.numbers for own in points], ci, sigma, latent=latent)
    table = located(model, kernel_rows(model._clock, inputs))
    for d, unit in enumerate(model._clock.common):
        if (times := as_given(points, d, unit is not None)) is not None:
            table[table.columns[d]] = times
    table[["mean", "sd", "lower", "upper", "median"]] = np.concatenate(parts, axis=1).T
    return table


@torch.no_grad()
def sample(
    model: ModelView,
    X: Inputs | None,
    n: int | None,
    *,
    prior: bool,
    transformed: bool,
    latent: bool,
) -> ByChannel:
    model, X = knowing(model, X)
    inputs = read_inputs(model.dataset, model._clock, X)
    balance = None if transformed or prior else _balance(model, inputs)
    inputs = balance.inputs if balance else inputs
    rows = solver_rows(model, inputs)
    white = torch.randn(len(rows), 1 if n is None else whole_number("n", n)).to(rows)
    solver = solver_of(model)
    draws = solver.draw(rows, white, prior)
    draws = draws if latent else predictive.observe(solver, rows, draws)
    samples = by_channel(draws.cpu().numpy(), inputs)
    for transformer, x, own_draws in zip(transformers(model), inputs, samples, strict=True):
        for column in own_draws.T if not transformed and len(x) else ():
            column[:] = transformer.backward(column, x)
    if balance:
        sd = predictive.predict(solver, rows, (0.0, 0.0), latent=latent)[1].cpu().numpy()
        samples = balance.balanced(samples, by_channel(sd, inputs))
    samples = [own_draws[:, 0] if n is None else own_draws for own_draws in samples]
    return unwrapped(samples)


def prior_covariance(model: ModelView, X1: Inputs | None, X2: Inputs | None = None) -> Array:
    rows = [
        solver_rows(model, read_inputs(model.dataset, model._clock, X))
        for X in ([X1] if X2 is None else [X1, X2])
    ]
    size = len(rows[0]), len(rows[-1])
    require_memory(
        3 * size[0] * size[1],
        f"a covariance of {size[0]:,} × {size[1]:,}",
        "Ask for fewer points.",
    )
    with torch.no_grad():
        return model.gpr.kernel(*rows).cpu().numpy()
