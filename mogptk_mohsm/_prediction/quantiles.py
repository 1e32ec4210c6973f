"""Any list of predictive quantiles, for the cost of one prediction.

A quantile is an end of the central band that reaches it, so every stage treats it as it treats a
band. The GP, and the stages that correct its Gaussian, are asked only once for all the bands.
"""

from collections.abc import Iterable
from numbers import Real

import numpy as np
from scipy.stats import norm

from .._base.errors import holding_warnings
from .._base.types import Array
from .._inference.predictive import is_gaussian
from .._inference.solver import as_solver
from .._pipeline.context import Context, ModelView
from .._pipeline.pipeline import Pipeline
from .._pipeline.predictive import GaussianProcess, Marginals, Predictor, Query


def quantile_levels(quantiles: float | Iterable[float] | None) -> dict[str, float]:
    """Return the levels that the argument `quantiles` asks for, by the names of their columns."""
    if quantiles is None:
        return {}
    is_list = isinstance(quantiles, Iterable) and not isinstance(quantiles, str)
    levels = list(quantiles) if is_list else [quantiles]  # type: ignore[arg-type]
    for level in levels:
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(
                f"quantiles must lie between 0 and 1, as in [0.1, 0.5, 0.9], and {level!r} does not"
            )
    # Twelve digits hide the rounding in np.arange(0.1, 1, 0.1).
    return {f"q{level:.12g}": float(level) for level in levels}  # type: ignore[arg-type]


class _Remembering:
    """A predictor of Gaussians that answers for another band without predicting again."""

    def __init__(self, inner: Predictor) -> None:
        self.inner = inner
        self.answers: dict[tuple[object, ...], list[Marginals]] = {}

    def marginals(self, query: Query) -> list[Marginals]:
        key = (query.latent, *(inputs.tobytes() for inputs in query.inputs))
        if key not in self.answers:
            self.answers[key] = self.inner.marginals(query)
            return list(self.answers[key])
        return [each.with_band(query.band) for each in self.answers[key]]

    def draws(self, query: Query) -> list[Array]:
        return self.inner.draws(query)


def marginals_and_quantiles(
    model: ModelView, query: Query, levels: Iterable[float]
) -> tuple[list[Marginals], list[Array]]:
    """Return the answer to a query, and for each level its quantiles, channel after channel."""
    context, solver = Context.of(model), as_solver(model.gpr)
    stages = context.pipeline.stages
    first_inner = next((k for k, s in enumerate(stages) if s.corrects_gaussian), len(stages))
    process = GaussianProcess(solver, context.solver_rows)
    inner = Pipeline(stages[first_inner:]).predictor(process, context, transformed=False)
    # Under another likelihood a band is made of draws, which are the same for every band.
    has_gaussians = query.latent or is_gaussian(solver)
    predictor = Pipeline(stages[:first_inner]).predictor(
        _Remembering(inner) if has_gaussians else inner, context, transformed=False
    )
    marginals, quantiles = predictor.marginals(query), []
    for level in levels:
        reach = abs(float(norm.ppf(level)))
        if not reach and has_gaussians:
            quantiles.append(np.concatenate([each.median for each in marginals]))
            continue
        with holding_warnings():  # They are those of the first pass.
            band = predictor.marginals(query._replace(band=(-reach, reach)))
        quantiles.append(np.concatenate([m.lower if level < 0.5 else m.upper for m in band]))
    return marginals, quantiles
