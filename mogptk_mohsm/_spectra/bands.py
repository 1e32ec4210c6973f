"""The posterior of bands of frequencies.

A band is a linear filter of the signal, so its mean is the filtered posterior mean, and its
variance is wᵀΣw for the filter's weights w and the posterior covariance Σ. Both are taken in the
data's units: Σ has the standard deviations of the whole prediction, and the GP's correlations.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._base.errors import holding_warnings, require_memory
from .._base.types import Array
from .._inference.exact import BlockVecchia, Exact
from .._inference.neighbours import BLOCK, NEIGHBOURS
from .._inference.posteriors import LocalPosterior
from .._pipeline.context import Context, ModelView
from .._pipeline.observations import Observations
from .._pipeline.predictive import Query
from .._prediction.view import guessing_covariates, predicted_marginals
from .filters import BandFilters
from .grid import grid_for, is_in_hertz, second

# At uneven times, the grid has so many rows in a period of the fastest frequency that matters.
_ROWS_PER_PERIOD = 4
# An edge may lie so many times above the fastest frequency that uneven readings or the kernel have.
_MAX_EDGE_FACTOR = 16
# A time within so many rows of a row counts as on it.
_ROW_TOLERANCE = 1e-4
# A joint covariance is formed for up to about so many rows. Beyond that, draws stand in for it.
_MAX_JOINT_ROWS = 4000
# So many draws give a standard deviation to within 3%.
_DRAWS = 512
# A piece of work covers at least so many rows of one channel, or so many of all if it draws.
_JOINT_PIECE_ROWS, _DRAWN_PIECE_ROWS = 256, 16384


class _Rows(NamedTuple):
    """The even grid on which the signal is filtered."""

    origin: float
    step: float
    length: int  # of the data's range, in rows
    nyquist: float  # of the readings, and infinite at uneven times

    def positions(self, times: Array) -> Array:
        position = (times - self.origin) / self.step
        row = position.round()
        return np.where(np.abs(position - row) < _ROW_TOLERANCE, row, position)

    def times(self, positions: Array) -> Array:
        return self.origin + self.step * positions


class _Piece(NamedTuple):
    """Some of a channel's targets, which lie close together."""

    channel: int
    places: Array  # among the targets of all channels
    targets: Array  # their positions
    needed: Array  # the distinct positions at which the filters need the signal, in order


def _shown(model: ModelView, frequency: float) -> str:
    unit = "Hz" if is_in_hertz(model) else "cycles per unit of x"
    return f"{frequency * second(model):.4g} {unit}"


def _rows_for(model: ModelView, bands: Array) -> _Rows:
    """Return the readings' own grid, or at uneven times one that is fine enough for the bands."""
    grid = grid_for(model, list(range(len(model.dataset))), None, None)
    finest = max(grid.samplings, key=lambda sampling: (sampling.nyquist, -sampling.step))
    step, span = 0.5 / finest.nyquist, np.ptp(finest.times)
    if not (is_even := step > 0):
        fastest, highest_edge = grid.usual_frequencies[-1], bands[np.isfinite(bands)].max()
        if highest_edge > _MAX_EDGE_FACTOR * fastest:
            raise ValueError(
                f"a band has an edge at {_shown(model, highest_edge)}, and the data show little "
                f"above {_shown(model, fastest)}. None leaves a band's upper end open"
            )
        step = 1 / (_ROWS_PER_PERIOD * max(fastest, highest_edge))
    # Rounding in the step would add up along a long recording.
    step = span / max(round(span / step), 1)
    extent = np.ptp(Observations.held_by(model.gpr).time)
    return _Rows(finest.times[0], step, round(extent / step), 0.5 / step if is_even else np.inf)


def _filters_for(model: ModelView, bands: dict[str, Array], rows: _Rows) -> BandFilters:
    """Return the filters, or raise if the readings cannot show one of the bands."""
    edges = np.array(list(bands.values()))
    edges[edges >= (1 - 1e-6) * rows.nyquist] = np.inf
    for name, (low, high) in zip(bands, edges, strict=True):
        if low == np.inf:
            raise ValueError(
                f"band {name!r} lies above {_shown(model, rows.nyquist)}, which is "
                "half the sampling rate"
            )
        # A band from zero includes its negative frequencies, and so is twice as wide.
        narrowest = (2 if low else 1) / (rows.length * rows.step)
        if high - low < narrowest:
            raise ValueError(
                f"band {name!r} is too narrow for the recording's length: it must span "
                f"{_shown(model, narrowest)} or more"
            )
    return BandFilters(edges * rows.step, rows.length)


def _pieces(targets: list[Array], filters: BandFilters, length: int) -> Iterator[list[_Piece]]:
    """Yield the channels' pieces for each stretch of `length` rows that holds targets."""
    channel = np.repeat(np.arange(len(targets)), [len(each) for each in targets])
    position = np.concatenate(targets)
    order = np.argsort(position, kind="stable")
    stretch = (position[order] - position.min()) // length
    for in_stretch in np.split(order, np.flatnonzero(np.diff(stretch)) + 1):
        # Targets may lie much closer than the rows, and a piece's memory grows with their number.
        count = -(-np.bincount(channel[in_stretch]).max() // length)
        for places in np.array_split(in_stretch, count):
            pieces = []
            for j in np.unique(channel[places]).tolist():
                of_channel = places[channel[places] == j]
                at = position[of_channel]
                pieces.append(_Piece(j, of_channel, at, np.union1d(filters.rows_for(at), at)))
            yield pieces


def _split(filters: BandFilters, piece: _Piece, values: Array) -> Array:
    """Return the parts (parts, targets, functions) of functions at a piece's needed positions."""
    on_rows = values[piece.needed.searchsorted(filters.rows_for(piece.targets))]
    return filters.split(on_rows, values[piece.needed.searchsorted(piece.targets)], piece.targets)


def _predicted(model: ModelView, rows: _Rows, pieces: list[_Piece]) -> list[Array]:
    """Return for each channel the positions that its pieces need, and the mean and sd there."""
    context, channels = Context.of(model), range(len(model.dataset))
    positions = [
        np.unique(np.concatenate([[], *(piece.needed for piece in pieces if piece.channel == j)]))
        for j in channels
    ]
    inputs = [model._clock.to_channel(j, rows.times(positions[j])[:, None]) for j in channels]
    # The filters reach beyond the times asked for, and warnings about those would only confuse.
    with holding_warnings():
        marginals = predicted_marginals(guessing_covariates(model), Query(inputs, latent=True))
    return [
        np.array([positions[j], context.unwrapped(j, each.mean, each.inputs), each.sd])
        for j, each in enumerate(marginals)
    ]


def _solver_rows(model: ModelView, rows: _Rows, pieces: list[_Piece]) -> torch.Tensor:
    channel = np.concatenate([np.full(len(piece.needed), piece.channel) for piece in pieces])
    time = rows.times(np.concatenate([piece.needed for piece in pieces]))
    return model.gpr.X.new_tensor(np.column_stack([channel, time]))


def _joint_variances(
    model: ModelView, rows: _Rows, filters: BandFilters, piece: _Piece, sd: Array
) -> Array:
    """Return the parts' variances (parts, targets), from the joint posterior covariance."""
    X = _solver_rows(model, rows, [piece])
    covariance = model.gpr.predict_f(X, full=True)[1].cpu().double().numpy()
    scale = _ratio(sd, covariance.diagonal())
    weights = _split(filters, piece, np.diag(scale))
    return np.asarray(np.einsum("pta,pta->pt", weights @ covariance, weights))


def _ratio(sd: Array, variance: Array) -> Array:
    """Return the factors that take the GP's variances to these standard deviations."""
    return np.divide(sd, np.sqrt(np.abs(variance)), out=np.zeros(len(sd)), where=variance > 0)


def _drawn_errors(
    model: ModelView, rows: _Rows, pieces: list[_Piece], generator: torch.Generator
) -> list[Array]:
    """Return for each piece draws (needed positions, draws) of the GP about its posterior mean."""
    solver, X = model.gpr, _solver_rows(model, rows, pieces)
    require_memory(
        8 * len(X) * _DRAWS,
        f"filtering {len(X):,} points at once",
        "Narrow and low bands need long filters: widen them, or ask for fewer channels.",
    )
    evidence = solver.evidence()
    evidence = replace(evidence, residual=torch.zeros_like(evidence.residual))
    block, neighbours = getattr(solver, "block", BLOCK), getattr(solver, "neighbours", NEIGHBOURS)
    white = torch.randn(len(X), _DRAWS, generator=generator, dtype=X.dtype).to(X.device)
    with solver._factoring():
        draws = LocalPosterior(evidence, 2 * block, 2 * neighbours).sample(X, white)
    ends = np.cumsum([len(piece.needed) for piece in pieces])
    return np.split(draws.cpu().double().numpy(), ends[:-1])


@torch.no_grad()
def band_moments(
    model: ModelView, bands: dict[str, Array], inputs: list[Array]
) -> tuple[Array, Array]:
    """Return the means and the sd (bands + 1, points) of the bands and then of the remainder.

    The bands' edges are in cycles per unit of the common clock.
    """
    rows = _rows_for(model, np.array(list(bands.values())))
    filters = _filters_for(model, bands, rows)
    targets = [rows.positions(model._clock.to_common(j, x)[:, 0]) for j, x in enumerate(inputs)]
    is_long = isinstance(model.gpr, BlockVecchia) or 4 * filters.reach > _MAX_JOINT_ROWS
    draws = is_long and isinstance(model.gpr, Exact)
    least = _DRAWN_PIECE_ROWS // len(inputs) if draws else _JOINT_PIECE_ROWS
    stretches = list(_pieces(targets, filters, max(least, 2 * filters.reach)))
    predicted = _predicted(model, rows, [piece for pieces in stretches for piece in pieces])
    means, variances = np.empty((2, len(bands) + 1, sum(map(len, inputs))))
    generator = torch.Generator().manual_seed(0)
    for pieces in stretches:
        errors = _drawn_errors(model, rows, pieces, generator) if draws else []
        for number, piece in enumerate(pieces):
            positions, *moments = predicted[piece.channel]
            mean, sd = (values[positions.searchsorted(piece.needed)] for values in moments)
            means[:, piece.places] = _split(filters, piece, mean[:, None])[:, :, 0]
            if draws:
                scaled = errors[number] * _ratio(sd, np.mean(errors[number] ** 2, axis=1))[:, None]
                variances[:, piece.places] = np.mean(_split(filters, piece, scaled) ** 2, axis=2)
            else:
                variances[:, piece.places] = _joint_variances(model, rows, filters, piece, sd)
    return means, np.sqrt(variances.clip(0.0))
