"""Testing whether the cross-correlations change at all, and placing the changepoints."""

import numpy as np
from scipy import fft

from ..._base.types import Array
from ..._inference.embedding import Embedding
from ..._search.candidate.parameters import KernelParameters
from ..._search.objectives.grid import Grid
from ..._search.objectives.spectrum import delay_turns, steps_of_delay, whole_spectrum
from ..._search.objectives.whittle import Imputed
from ..._search.proposal import MIN_GAIN_PER_POINT, STRONG_EVIDENCE

# Innovations are clipped to so many standard deviations, so that one wild row is no change.
_MAX_INNOVATION = 3.0


def _innovations(model: KernelParameters, grid: Grid, transform: Array) -> Array:
    """Return a filled table's innovations (rows, M) under a model, with its delays taken out."""
    whitened = np.linalg.solve(np.linalg.cholesky(whole_spectrum(model, grid)), transform)
    whitened *= delay_turns(-steps_of_delay(model, grid), grid.omega)
    return np.asarray(fft.irfft(whitened[:, :, 0], len(grid.table), 0, "ortho")[: len(grid.x)])


def row_losses(model: KernelParameters, grid: Grid) -> Array:
    """Return about each row's negative log likelihood, to which a missing cell adds nothing."""
    filled = Imputed.under(model, grid, Embedding(grid.table, 0)).transform[:, :, :1]
    spectrum = whole_spectrum(model, grid)[1:]
    log_variance = -np.log(np.einsum("fii->fi", np.linalg.inv(spectrum)).real).mean(0)
    log_determinant = np.linalg.slogdet(spectrum)[1].mean() - np.isnan(grid.table) @ log_variance
    log_determinant *= ~np.isnan(grid.table).all(1)
    squares = np.square(_innovations(model, grid, filled)).sum(1)
    return np.asarray(squares + log_determinant[: len(grid.x)]) / 2


def _correlation_gain(innovations: Array) -> float:
    """Return the nats that a correlation matrix gains on these rows over independent channels."""
    scaled = (innovations / (innovations.std(0) + 1e-300)).clip(-_MAX_INNOVATION, _MAX_INNOVATION)
    centred = scaled - scaled.mean(0)
    unit = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    correlation = unit.T @ unit
    np.fill_diagonal(correlation, 1.0 + 1e-9)
    return float(-0.5 * len(unit) * np.linalg.slogdet(correlation)[1])


def correlations_seem_to_change(
    model: KernelParameters, imputed: Imputed, count: int, effort: float
) -> bool:
    """Return whether the innovations' correlations differ between so many equal segments.

    This score test is cheap, and spares steady data the training of any regime. With less `effort`,
    it takes a clearer change.
    """
    # A draw of the gaps has the right variance, where their mean would have too little.
    mean, *deviations = np.moveaxis(imputed.transform, -1, 0)
    drawn = np.asarray(mean + np.sum(deviations, axis=0))[:, :, None]
    innovations = _innovations(model, imputed.grid, drawn)
    M = innovations.shape[1]
    by_chance = (count - 1) * M * (M - 1) / 4
    by_segment = sum(map(_correlation_gain, np.array_split(innovations, count)))
    gain = by_segment - _correlation_gain(innovations)
    margin = by_chance + STRONG_EVIDENCE + MIN_GAIN_PER_POINT * innovations.size
    return bool(gain > by_chance + margin / effort**0.5)


def best_segmentation(losses: Array, penalties: list[float]) -> list[tuple[int, int, int]]:
    """Return rows of a model, its first row and its end, for the cheapest way through the models.

    The models come in order, and some may be left out. `losses` is (models, rows), and `penalties`
    holds what it costs to use each. The way is found by dynamic programming.
    """
    cumulative = np.pad(losses.cumsum(1), ((0, 0), (1, 0)))
    lowest = np.append(0.0, np.full(losses.shape[1], np.inf))
    choices = []
    for total, penalty in zip(cumulative, penalties, strict=True):
        entry_cost = lowest - total
        with_model = total + np.minimum.accumulate(entry_cost) + penalty
        choices.append((entry_cost, with_model < lowest))
        lowest = np.minimum(lowest, with_model)
    segments, end = [], losses.shape[1]
    for model, (entry_cost, is_used) in reversed(list(enumerate(choices))):
        if end and is_used[end]:
            first = int(entry_cost[:end].argmin())
            segments.append((model, first, end))
            end = first
    return segments[::-1]
