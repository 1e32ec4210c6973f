"""Predictions as they pass back through the pipeline, from the GP to the data's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import mogptk
import numpy as np
import torch
from torch import Tensor

from .._base.types import Array
from .._inference import predictive
from .._inference.solver import Solver

# Under a non-Gaussian likelihood, a band rests on so many draws.
BAND_DRAWS = 10000


class Query(NamedTuple):
    """What is to be predicted."""

    inputs: list[Array]  # each channel's points (n, D), in that channel's units
    band: tuple[float, float] = (-2.0, 2.0)  # its ends, in standard deviations from the mean
    latent: bool = False  # whether the noise is left out
    transformed: bool = False  # whether the values stay as the GP sees them
    prior: bool = False  # whether draws ignore the observations
    draw_count: int = BAND_DRAWS
    known_variance: Array | None = None  # of the readings that the predictions are to be held to


@dataclass(frozen=True)
class Marginals:
    """One channel's predictive distributions, point by point.

    The first fields describe them in the units reached so far. The others keep the GP's Gaussian
    and the way from it, so that a later stage can still widen or shift it.
    """

    inputs: Array
    mean: Array
    sd: Array  # half the width of the one-sigma band
    lower: Array
    upper: Array
    median: Array
    gaussian: Array  # rows of the mean, sd, lower and upper end as the GP sees values
    # The sd without any allowance for faults. It sets how far a skewed mean lies from the median.
    nominal_sd: Array
    # The transforms from the present units to the GP's, or None if no monotonic map leads there.
    link: tuple[mogptk.TransformBase, ...] | None = ()

    @classmethod
    def of_gaussian(cls, inputs: Array, gaussian: Array) -> "Marginals":
        mean, sd, lower, upper = gaussian
        return cls(inputs, mean, sd, lower, upper, mean, gaussian, sd)

    @property
    def summary(self) -> Array:
        """Return rows of the mean, sd, lower end, upper end and median."""
        return np.stack([self.mean, self.sd, self.lower, self.upper, self.median])

    def first(self, count: int) -> "Marginals":
        """Return the marginals at the first `count` points."""
        columns = self.summary[:, :count]
        gaussian, nominal_sd = self.gaussian[:, :count], self.nominal_sd[:count]
        return Marginals(self.inputs[:count], *columns, gaussian, nominal_sd, self.link)  # type: ignore[call-arg]

    def through(self, *transforms: mogptk.TransformBase) -> "Marginals":
        """Return the marginals with these monotonic transforms undone as well.

        Quantiles pass through exactly. The mean is set to the median, which a stage that skews the
        distribution must correct.
        """
        assert self.link is not None
        link = (*transforms, *self.link)
        if not len(self.inputs):
            return replace(self, link=link)
        backward = mogptk.Transformer(list(link)).backward
        centre, sd, *band = self.gaussian
        median, below, above, *ends = (
            backward(values, self.inputs) for values in (centre, centre - sd, centre + sd, *band)
        )
        return replace(
            self,
            mean=median,
            sd=np.abs(above - below) / 2,
            lower=np.minimum(*ends),
            upper=np.maximum(*ends),
            median=median,
            link=link,
        )

    def with_band(self, band: tuple[float, float]) -> "Marginals":
        """Return the marginals with another band of their Gaussian. The link must be affine."""
        centre, sd = self.gaussian[:2]
        gaussian = np.stack([centre, sd, centre + band[0] * sd, centre + band[1] * sd])
        return replace(self, gaussian=gaussian).through()

    def reaching(
        self, values: Array | float, where: Array, band: tuple[float, float]
    ) -> "Marginals":
        """Return the marginals widened on one side, so that these values lie within two sd."""
        offset = np.where(where, values - self.median, 0.0)
        sd = np.abs(offset) / 2
        lower = np.where(offset < 0, np.minimum(self.lower, self.median + band[0] * sd), self.lower)
        upper = np.where(offset > 0, np.maximum(self.upper, self.median + band[1] * sd), self.upper)
        return replace(self, sd=np.maximum(self.sd, sd), lower=lower, upper=upper)

    def corrected(self, correction: "Correction", band: tuple[float, float]) -> "Marginals":
        """Return the marginals with the Gaussian shifted and widened. The link must be affine."""
        centre = self.gaussian[0] + correction.shift
        nominal_variance = self.nominal_sd**2 + correction.variance
        sd = np.sqrt(self.gaussian[1] ** 2 + correction.variance + correction.fault_variance)
        moments = np.stack([centre, sd])
        return replace(self, gaussian=moments, nominal_sd=np.sqrt(nominal_variance)).with_band(band)


class Correction(NamedTuple):
    """What a stage adds to the GP's prediction of one channel."""

    shift: Array | float = 0.0
    variance: Array | float = 0.0
    # This variance allows for a sensor's fault. It widens the band, but skews no mean.
    fault_variance: Array | float = 0.0

    def applied_to(self, draws: Array) -> Array:
        """Return the draws (n, draws) shifted, each with one further error at all its points."""
        sd = np.sqrt(self.variance + self.fault_variance)
        errors = np.reshape(sd, (-1, 1)) * standard_normal(1, draws.shape[1])
        return np.asarray(draws + np.reshape(self.shift, (-1, 1)) + errors)


def standard_normal(*shape: int) -> Array:
    """Return standard normal numbers from torch's generator, which is the one that users seed."""
    return np.asarray(torch.randn(*shape, dtype=torch.float64).numpy())


class Predictor(Protocol):
    """The GP, together with the stages that have been inverted so far."""

    def marginals(self, query: Query) -> list[Marginals]:
        """Return each channel's marginal distributions."""

    def draws(self, query: Query) -> list[Array]:
        """Return joint draws, as an array (points, draws) for each channel."""


def by_channel(values: Array, inputs: list[Array], axis: int = 0) -> list[Array]:
    """Return values that run channel after channel, split into an array for each."""
    return np.split(values, np.cumsum([len(x) for x in inputs])[:-1], axis)


class GaussianProcess(NamedTuple):
    """The innermost predictor, which asks a solver."""

    solver: Solver
    to_rows: Callable[[list[Array]], Tensor]  # from each channel's inputs to the solver's rows

    def marginals(self, query: Query) -> list[Marginals]:
        rows = self.to_rows(query.inputs)
        summary = predictive.predict(self.solver, rows, query.band, query.draw_count, query.latent)
        gaussian = summary.cpu().numpy()
        if query.known_variance is not None and query.known_variance.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                ratio = query.known_variance / gaussian[1] ** 2
            factor = np.sqrt(1.0 + np.where(query.known_variance > 0, ratio, 0.0))
            gaussian[1] *= factor
            gaussian[2:] = gaussian[0] + (gaussian[2:] - gaussian[0]) * factor
        parts = by_channel(gaussian, query.inputs, axis=1)
        return list(map(Marginals.of_gaussian, query.inputs, parts))

    @torch.no_grad()
    def draws(self, query: Query) -> list[Array]:
        rows = self.to_rows(query.inputs)
        white = torch.randn(len(rows), query.draw_count).to(rows)
        draws = self.solver.draw(rows, white, query.prior)
        if not query.latent:
            draws = predictive.observe(self.solver, rows, draws)
        return by_channel(draws.cpu().numpy(), query.inputs)
