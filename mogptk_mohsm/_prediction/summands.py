"""The posteriors of chosen pieces of the kernel, in the data's units."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch

from .._base.types import Array
from .._pipeline.context import Context
from .._pipeline.predictive import Marginals, by_channel
from .._stages import Bounds, Unwrapping
from .choosing import Pieces


@torch.no_grad()
def summand_summaries(
    pieces: Pieces, chosen: dict[str, Array], whole: list[Marginals], band: tuple[float, float]
) -> Array:
    """Return the mean, the sd and the band's ends about the mean, as (parts + 1, 4, points).

    The last part is the remainder. `whole` is each channel's prediction without noise.
    """
    for first, second in combinations(chosen, 2):
        if (chosen[first] & chosen[second]).any():
            raise ValueError(
                f"the parts {first!r} and {second!r} overlap, so they would not add up to the "
                "signal: ask for them in separate calls"
            )
    context = Context.of(pieces.model)
    solver, inputs = context.exact_solver, [each.inputs for each in whole]
    X = context.solver_rows(inputs)
    rest = pieces.active & ~np.any(list(chosen.values()), axis=0)
    summands = [pieces.summand(mask) for mask in (*chosen.values(), rest, pieces.active)]
    level, posterior = solver.best_posterior(X)
    means, variances = posterior.marginals_of(summands, X).cpu().double().numpy()
    variances = variances * solver._variance_factors(X).cpu().numpy()
    # The remainder holds the effects and the rival kernels' corrections, and so their doubt too.
    whole_variance = np.concatenate([each.gaussian[1] for each in whole]) ** 2
    variances[-2] += np.maximum(whole_variance - variances[-1], 0.0)
    total = level.cpu().numpy() + means[-1]
    return np.array(list(_in_data_units(context, inputs, total, means[:-1], variances[:-1], band)))


def _in_data_units(
    context: Context,
    inputs: list[Array],
    total: Array,
    means: Array,
    variances: Array,
    band: tuple[float, float],
) -> Iterator[Array]:
    """Yield each part's summary. Under a transform, a part is what the signal loses without it."""
    # Clipping and wrapping would put jumps into a part, so they are left to the remainder.
    pipeline = context.pipeline.without(Bounds).without(Unwrapping)
    transformers = [pipeline.transformer(j, context, parts=False) for j in range(len(inputs))]

    def backward(values: Array) -> Array:
        channels = zip(transformers, by_channel(values, inputs), inputs, strict=True)
        return np.concatenate([t.backward(y, x) if len(x) else y for t, y, x in channels])

    signal = backward(total)
    for mean, sd in zip(means, np.sqrt(variances), strict=True):
        below, above, *ends = (backward(total + z * sd) for z in (-1.0, 1.0, *band))
        offsets = np.sort(np.array(ends) - signal, axis=0)
        yield np.array([signal - backward(total - mean), np.abs(above - below) / 2, *offsets])
