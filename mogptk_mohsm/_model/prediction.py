"""Means, bands and draws in the data's own units."""

import inspect
from collections.abc import Callable
from typing import Any

import mogptk
import numpy as np
import pandas as pd
import torch

from .._errors import require_memory
from .._inference import predictive
from .._inference.solver import draw_jointly
from .._kernels.mixtures import whole_number
from .._metrics import POINT_ERRORS
from .._terms import Array
from .clock import channel_labels
from .core import Core
from .inputs import read_inputs


def by_channel(values: Array, inputs: list[Array], axis: int = 0) -> list[Array]:
    return np.split(values, np.cumsum([len(x) for x in inputs])[:-1], axis)


def untransformed(channel: mogptk.Data, x: Array, summary: Array) -> Array:
    """Rows of mean, sd, lower and upper, taken back through the channel's transforms."""
    if not len(x) or not channel.Y_transformer.transformers:
        return summary
    mean, sd, *band = summary
    middle, above, below, *band = (
        channel.Y_transformer.backward(v, x) for v in (mean, mean + sd, mean - sd, *band)
    )
    return np.stack([middle, np.abs(above - below) / 2, np.minimum(*band), np.maximum(*band)])


class Predicting(Core):
    def _rows(self, inputs: list[Array]) -> torch.Tensor:
        if not any(len(x) for x in inputs):
            raise ValueError("X holds no points")
        return self.gpr._check_input(self._to_kernel_format(inputs))

    def _summaries(
        self, X: Any, ci: Any, sigma: float | None, n: int, transformed: bool, latent: bool
    ) -> tuple[list[Array], list[Array]]:
        band, inputs = predictive.band_levels(ci, sigma), read_inputs(self.dataset, self._clock, X)
        summary = predictive.predict(
            self.gpr, self._rows(inputs), band, whole_number("n", n), latent
        )
        parts = by_channel(summary.cpu().numpy(), inputs, axis=1)
        return inputs, parts if transformed else list(
            map(untransformed, self.dataset, inputs, parts)
        )

    def predict(
        self,
        X: Any = None,
        ci: Any = None,
        sigma: float | None = 2,
        n: int = 10000,
        transformed: bool = False,
        *,
        latent: bool = False,
    ) -> tuple[Any, Any, Any, Any]:
        """X, mean, lower and upper: each a list by channel, or an array if there is one channel.

        X is numbers or dates for all channels, a list by channel, or a dict by channel name, in
        which case the others come back empty. The band holds the GP's variance and the noise, or
        with `latent` the former alone. It spans `sigma` standard deviations either way, or the
        share or pair of quantiles `ci`. `n` is the number of draws under a non-Gaussian likelihood.
        """
        inputs, parts = self._summaries(X, ci, sigma, n, transformed, latent)
        mean, _, lower, upper = (list(row) for row in zip(*parts, strict=True))
        return (
            (inputs, mean, lower, upper)
            if len(inputs) > 1
            else (inputs[0], mean[0], lower[0], upper[0])
        )

    def predict_frame(
        self, X: Any = None, ci: Any = None, sigma: float | None = 2, *, latent: bool = False
    ) -> pd.DataFrame:
        """`predict` as a table with the columns time, channel, mean, sd, lower and upper.

        With several input dimensions, x0, x1, … take the place of time.
        """
        inputs, parts = self._summaries(X, ci, sigma, 10000, False, latent)
        rows = self._to_kernel_format(inputs)
        names = ["time"] if rows.shape[1] == 2 else [f"x{d}" for d in range(rows.shape[1] - 1)]
        frame = pd.DataFrame(
            {name: self._clock.dates(rows[:, 1 + d], d) for d, name in enumerate(names)}
        )
        if (zone := getattr(getattr(X, "dtype", None), "tz", None)) is not None:
            frame["time"] = frame["time"].dt.tz_localize("UTC").dt.tz_convert(zone)
        frame["channel"] = np.array(channel_labels(self.dataset))[rows[:, 0].astype(int)]
        frame[["mean", "sd", "lower", "upper"]] = np.concatenate(parts, axis=1).T
        return frame

    @torch.no_grad()
    def sample(
        self,
        X: Any = None,
        n: int | None = None,
        prior: bool = False,
        transformed: bool = False,
        *,
        latent: bool = False,
    ) -> Any:
        """Joint draws from the posterior or the prior, with noise unless `latent`.

        Each channel's array is (points, n), or (points,) without n. `torch.manual_seed` seeds it.
        """
        inputs = read_inputs(self.dataset, self._clock, X)
        rows = self._rows(inputs)
        white = torch.randn(len(rows), 1 if n is None else whole_number("n", n)).to(rows)
        own = getattr(self.gpr, "draw", None)
        draws = own(rows, white, prior) if own else draw_jointly(self.gpr, rows, white, prior)
        draws = draws if latent else predictive.observe(self.gpr, rows, draws)
        samples = by_channel(draws.cpu().numpy(), inputs)
        for channel, x, own_draws in zip(self.dataset, inputs, samples, strict=True):
            for column in own_draws.T if not transformed and len(x) else ():
                column[:] = channel.Y_transformer.backward(column, x)
        samples = [own_draws[:, 0] if n is None else own_draws for own_draws in samples]
        return samples if len(samples) > 1 else samples[0]

    def K(self, X1: Any, X2: Any = None) -> Array:
        """The prior covariance of the transformed data, without noise, channel after channel."""
        rows = [
            self._rows(read_inputs(self.dataset, self._clock, X))
            for X in ([X1] if X2 is None else [X1, X2])
        ]
        size = len(rows[0]), len(rows[-1])
        require_memory(
            3 * size[0] * size[1],
            f"a covariance of {size[0]:,} × {size[1]:,}",
            "Ask for fewer points.",
        )
        with torch.no_grad():
            return self.gpr.kernel(*rows).cpu().numpy()

    def error(
        self, method: str | Callable[..., float] = "MAE", use_all_data: bool = False
    ) -> float:
        """MAE, MAPE, sMAPE, MSE or RMSE over the hidden points, or over all if none is hidden.

        `method` may also be a function of the model, or of the true and the predicted values.
        """
        if callable(method) and len(inspect.signature(method).parameters) == 1:
            return method(self)
        known = {name.lower(): function for name, function in POINT_ERRORS.items()}
        measure = method if callable(method) else known.get(method.lower())
        if measure is None:
            raise ValueError(
                f"the error must be a function or one of {', '.join(POINT_ERRORS)}, not {method!r}"
            )
        hidden = any(self.dataset.has_test_data()) and not use_all_data
        X, Y = self.dataset.get_test_data() if hidden else self.dataset.get_data()
        parts = self._summaries(X, None, 2, 2, False, False)[1]
        return measure(np.concatenate(Y), np.concatenate([part[0] for part in parts]))
