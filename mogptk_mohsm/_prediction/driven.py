"""A solver's answers, with what is uncertain about the effects that were taken off its data."""

import numpy as np
import torch
from torch import Tensor

from .._base.errors import warn
from .._base.types import Array
from .._effects.drivers import design
from .._effects.effect import Effect
from .._effects.regression import FOLDS
from .._effects.smoothing import bridged, correlation_length
from .._inference import predictive
from .._inference.solver import Solver, as_solver
from .._tables.dataset.clock import channel_label, channel_labels
from .._tables.dataset.covariates import named_covariates
from .shaping import transformer
from .view import ModelView, driving_data, effects_of

_DRAWS = 64  # of the drivers that are unknown. Each is mirrored, so that their mean is exact

# By a channel's name: the times at which it is unknown, and its draws there.
Drawn = dict[str, tuple[Array, Array]]


def solver_of(model: ModelView) -> Solver:
    return Driven(model) if effects_of(model) else as_solver(model.gpr)


class _Channel:
    """One channel's effect at the times that are asked for."""

    def __init__(self, model: ModelView, j: int, effect: Effect, rows: Array, at: Array) -> None:
        self.effect, self.rows, self.at = effect, rows, at
        self.drivers = effect.drivers(driving_data(model), model._clock, j)
        X, y = (own.cpu().double().numpy() for own in (model.gpr.X, model.gpr.y))
        self.seen, first = np.unique(X[X[:, 0] == j, 1], return_index=True)
        left = y[X[:, 0] == j, 0][first]
        self.length = correlation_length(self.seen, left) if len(left) else 1.0
        labels = channel_labels(model.dataset)
        self.modelled = [n for n, own in self.drivers.items() if n in labels and not own.is_marker]
        for name in self.drivers:
            if name not in self.modelled:
                self._check(model, j, name)

    def _check(self, model: ModelView, j: int, name: str) -> None:
        driver, label = self.drivers[name], channel_label(model.dataset, j)
        if not (lacking := self.at[driver.lacks(self.at)]).size:
            return
        ahead = lacking[lacking > max(driver.x[-1], self.seen.max(initial=-np.inf))]
        if ahead.size and name in named_covariates(model.dataset[j]):
            last, wanted = model._clock.dates(np.array([driver.x[-1], ahead.max()]))
            shown = [
                str(t.astype("M8[s]")) if t.dtype.kind == "M" else f"{t:g}" for t in (last, wanted)
            ]
            raise ValueError(
                f"the covariate {name!r} is known up to {shown[0]}, and {label!r} is asked for up "
                f"to {shown[1]}. Give its future values: in further rows of the table, beside the "
                "times to predict at, or as forecast(covariates=)"
            )
        guess = "fades to its usual value" if driver.is_marker else "is interpolated"
        warn(
            f"{name!r} drives {label!r}, and is unknown at {len(lacking):,} of the times asked "
            f"for. There it {guess}, and the band does not allow for that"
        )

    def _near(self) -> Array:
        """The training times on either side of those asked for."""
        after = np.searchsorted(self.seen, self.at)
        return self.seen[np.intersect1d(np.union1d(after - 1, after), np.arange(len(self.seen)))]

    def _unbridged(self, near: Array, errors: Array) -> Array:
        """Of errors at the training times `near` and at those asked for, what the kernel leaves:
        it has seen the former as part of the data."""
        seen, own = errors[: len(near)], errors[len(near) :]
        return own - bridged(near, seen, self.at, self.length) if len(near) else own

    def of_weights(self) -> Array:
        """(times, FOLDS): a root of the covariance, by the jackknife."""
        weights, near = self.effect.weights, self._near()
        apart = (weights[:, 1:] - weights[:, :1]) * np.sqrt(1.0 - 1.0 / FOLDS)
        columns = design(self.drivers, self.effect.features, np.append(near, self.at))
        return self._unbridged(near, columns @ apart)

    def of_drivers(self, drawn: Drawn, count: int) -> Array:
        """(times, draws): how far the effect of the drawn drivers is from that of the guessed."""
        at = np.append(near := self._near(), self.at)
        errors = np.zeros((len(at), count))
        for feature, weight in zip(self.effect.features, self.effect.weights[:, 0], strict=True):
            if feature.driver in drawn:
                driver, (unknown, values) = self.drivers[feature.driver], drawn[feature.driver]
                times = np.union1d(
                    driver.x[np.searchsorted(driver.x, unknown[0]).clip(1) - 1 :], unknown
                )
                apart = np.zeros((len(times), count))
                apart[np.searchsorted(times, unknown)] = feature.of(values) - driver.guessed(
                    feature, unknown
                )
                errors += weight * feature.filtered(times, apart, at)
        return self._unbridged(near, errors)


class Driven:
    """Adds the doubt about the weights, about steps, and about channels that drive others where
    they are themselves unknown."""

    def __init__(self, model: ModelView) -> None:
        self.model, self.solver = model, as_solver(model.gpr)
        self.likelihood, self.known_variance = self.solver.likelihood, self.solver.known_variance

    def predictive_noise(self, X: Tensor) -> Tensor:
        return self.solver.predictive_noise(X)

    def _channels(self, X: Tensor) -> list[_Channel]:
        channel, x = X.cpu().double().numpy().T
        return [
            _Channel(self.model, j, effect, rows, x[rows])
            for j, effect in effects_of(self.model).items()
            if len(rows := np.flatnonzero(channel == j))
        ]

    def _unknown(self, channels: list[_Channel], X: Tensor) -> Tensor:
        """The rows at which a channel that drives one of these is not known."""
        labels, rows = channel_labels(self.model.dataset), [np.zeros((0, 2))]
        at = np.hstack([[], *(own.at for own in channels)])
        for name, driver in {n: own.drivers[n] for own in channels for n in own.modelled}.items():
            times = driver.unknown_times(at)
            rows.append(np.column_stack([np.full(len(times), labels.index(name)), times]))
        return X.new_tensor(np.concatenate(rows))

    def _drawn(self, rows: Tensor, draws: Tensor) -> Drawn:
        (channel, x), found = rows.cpu().double().numpy().T, {}
        for i in np.unique(channel).astype(int).tolist():
            own, back = channel == i, transformer(self.model, i).backward
            inputs = self.model._clock.to_own(i, x[own, None])
            values = [back(column, inputs) for column in draws.cpu().double().numpy()[own].T]
            found[channel_label(self.model.dataset, i)] = x[own], np.column_stack(values)
        return found

    def _mirrored_draws(self, rows: Tensor) -> Drawn:
        # Its own seed makes predictions repeatable, and leaves the user's random state alone.
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            latent = self.solver.draw(rows, torch.randn(len(rows), _DRAWS).to(rows), prior=False)
            draws = predictive.observe(self.solver, rows, latent)
        return self._drawn(rows, torch.cat([draws, 2 * self.solver.predict_f(rows)[0] - draws], 1))

    def predict_f(self, X: Tensor, full: bool = False) -> tuple[Tensor, Tensor]:
        assert not full, "joint questions go through draw()"
        channels, (shift, variance) = self._channels(X), np.zeros((2, len(X), 1))
        drawn = self._mirrored_draws(rows) if len(rows := self._unknown(channels, X)) else {}
        for own in channels:
            variance[own.rows, 0] = own.effect.step_variance(own.seen, own.at)
            variance[own.rows, 0] += np.square(own.of_weights()).sum(1)
            if drawn.keys() & own.modelled:
                errors = own.of_drivers(drawn, 2 * _DRAWS)
                shift[own.rows, 0] = errors.mean(1)
                variance[own.rows, 0] += errors.var(1)
        mean, theirs = self.solver.predict_f(X)
        return mean + X.new_tensor(shift), theirs + X.new_tensor(variance)

    def draw(self, X: Tensor, white: Tensor, prior: bool) -> Tensor:
        channels, count = self._channels(X), white.shape[1]
        rows = self._unknown([] if prior else channels, X)
        more = torch.randn(len(rows), count).to(white)
        draws = self.solver.draw(torch.cat([X, rows]), torch.cat([white, more]), prior)
        draws, theirs = draws.split([len(X), len(rows)])
        drawn = (
            self._drawn(rows, predictive.observe(self.solver, rows, theirs)) if len(rows) else {}
        )
        for own in [] if prior else channels:
            gaps, gap = np.unique(np.searchsorted(own.seen, own.at), return_inverse=True)
            normal = torch.randn(FOLDS + len(gaps), count, dtype=torch.float64).numpy()
            steps = (
                np.sqrt(own.effect.step_variance(own.seen, own.at))[:, None] * normal[FOLDS + gap]
            )
            errors = own.of_weights() @ normal[:FOLDS] + steps + own.of_drivers(drawn, count)
            draws[own.rows] += X.new_tensor(errors)
        return draws
