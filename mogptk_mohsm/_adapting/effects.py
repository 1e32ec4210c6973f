"""Deciding on each channel's effect: covariates and markers first, then steps, then responses."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from .._base.errors import warn
from .._base.types import Array
from .._effects import selection
from .._effects.drivers import Driver, Feature, design, driver_of
from .._effects.effect import Effect
from .._effects.regression import FOLDS, Regression
from .._effects.selection import Choice
from .._effects.shared_steps import find_steps
from .._effects.smoothing import bridged, correlation_length, usual_step
from .._inference.posteriors import LocalPosterior
from .._prediction.shaping import BoxCox
from .._prediction.view import ModelView
from .._search.periods import repeating_periods
from .._search.problem import Family, Problem
from .._tables.dataset.clock import channel_label, channel_labels
from .._tables.dataset.covariates import covariates_of, named_covariates
from .adaptation import Adaptation, Observations

Effects = dict[int, Effect]

_FEWEST_POINTS = 20
_KNOWN = 0.95  # the share of a channel's points, and of its gaps, at which a driver must be known
_LONG = 8  # steps of a gap, which its own edges no longer bridge
_MOST_DRIVERS = 6  # among the other channels
# Shares of the error that a response must save: of a regression at once, and of the kernel's.
_WORTH_TRYING, _WORTH_HAVING = 0.2, 0.1
_MOST_HARMONICS = 100
_FAMILIAR = 0.25  # of a driver's range, on either side of it


def _cycles_of(data: Observations, calendar: tuple[float, ...]) -> dict[float, bool]:
    """The periods that repeat, on the common clock, with whether each is a season."""
    x, y = data.X[:, 1:], np.zeros(len(data.y))
    if x.shape[1] > 1 or not (extent := np.ptp(x)):
        return {}
    channel = np.unique(data.channel, return_inverse=True)[1]
    for j in range(channel.max() + 1):
        own = data.y[channel == j]
        y[channel == j] = (own - own.mean()) / (own.std() or 1.0)
    problem = Problem(channel, (x - x.min()) / extent - 0.5, y, 0.0 * y, Family(), seed=0)
    found = repeating_periods(replace(problem, calendar=tuple(np.divide(calendar, extent))))
    return {period * problem.step * extent: is_season for period, is_season in found.items()}


def check_covariates(model: ModelView, data: Observations) -> None:
    """Those that were named must be known at most of the training times."""
    unknown: dict[str, float] = {}
    for j, channel in enumerate(model.dataset):
        for name in named_covariates(channel) if len(x := data.series(j)[0]) else ():
            share = driver_of(model.dataset, model._clock, j, name).lacks(x).mean()
            unknown[name] = max(unknown.get(name, 0.0), share)
    for name, share in unknown.items():
        found = f"the covariate {name!r} is unknown at {share:.0%} of a channel's training times"
        if share > 0.5:
            raise ValueError(f"{found}. Give its values there, or model it as a channel")
        if share > 1 - _KNOWN:
            warn(f"{found}, and is interpolated there")


def _as_effect(drivers: dict[str, Driver], regression: Regression, choice: Choice) -> Effect:
    effect = Effect(choice.features, np.column_stack(choice.solution[:2]))
    if all(driver.is_marker for driver in drivers.values()):
        return effect
    left = regression.y - effect.driven(drivers, regression.x)
    return replace(effect, waves=regression.steady_waves(left))


def _at_once(regression: Regression, drivers: dict[str, Driver]) -> Choice:
    return selection.solved(regression, drivers, selection.lines_of(drivers))


class Finder:
    """The effects in a model's training points, which have one input dimension."""

    def __init__(self, model: ModelView, adaptation: Adaptation, data: Observations) -> None:
        self.model, self.driving = model, adaptation.driving_data(model, data)
        self.data, self.clean = adaptation.to_learn_from(data)
        self.cycles = _cycles_of(self.clean, model._clock.calendar())
        self.labels = channel_labels(model.dataset)

    def _driver(self, j: int, name: str) -> Driver:
        return driver_of(self.driving, self.model._clock, j, name)

    @cached_property
    def channels(self) -> dict[str, Driver]:
        distinct = len(set(self.labels)) == len(self.labels) > 1
        return {name: self._driver(j, name) for j, name in enumerate(self.labels) if distinct}

    def _gaps(self, j: int) -> tuple[Array, float]:
        """Times at which channel j is wanted and not known, and the usual length of such a gap."""
        dataset, clock, x = self.model.dataset, self.model._clock, self.data.series(j)[0]
        own = (
            clock.to_common(j, X)[:, 0] for X in (dataset[j].X, dataset[j].get_prediction_data())
        )
        wanted = np.unique(np.hstack([*own, self.data.X[:, 1]]))
        missing = wanted[Driver("", np.unique(x), x).lacks(wanted)]
        lengths = np.diff(np.hstack([wanted[0], x, wanted[-1]]))
        lengths = lengths[np.searchsorted(x, missing)]
        return missing, float(np.median(lengths)) if len(missing) else 0.0

    def _regression(self, j: int, law: BoxCox | None, effect: Effect | None = None) -> Regression:
        x, y = self.data.series(j)
        y, step = (law or BoxCox()).forward(y), usual_step(x)
        calendar = (own for own in self.model._clock.calendar() if 2 * own < np.ptp(x))
        periods = dict.fromkeys(calendar, False) | self.cycles
        most = min(len(x) // 8 // max(len(periods), 1), _MOST_HARMONICS)
        harmonics = {
            period: min(int(period / step / 2 + 0.01), most if is_season else min(2, most))
            for period, is_season in periods.items()
        }
        return Regression(x, y, self._gaps(j)[1], harmonics, (effect or Effect()).steps[:, 1])

    def _known(self, j: int, drivers: Mapping[str, Driver]) -> dict[str, Driver]:
        """Those that vary, and are there wherever channel j is or is wanted."""
        if not (others := {n: own for n, own in drivers.items() if n != self.labels[j]}):
            return {}
        places = [own for own in (self.data.series(j)[0], self._gaps(j)[0]) if len(own)]
        return {
            name: own
            for name, own in others.items()
            if len(own.distinct[0]) > 1 and all(own.lacks(at).mean() <= 1 - _KNOWN for at in places)
        }

    def _best(
        self, j: int, drivers: dict[str, Driver], laws: dict[int, BoxCox], steps: Effect | None
    ) -> tuple[Regression, Choice]:
        """Drops channel j's law if the effect is likelier in the values as they are: a driver's
        lift would pass for variation that grows with the level."""
        found = []
        for law in [laws.get(j)] + [None] * (j in laws):
            choice = selection.best_design(regression := self._regression(j, law, steps), drivers)
            slope = np.log((law or BoxCox()).slope(self.data.series(j)[1])).mean()
            found.append((choice.solution.log_error - slope, law, regression, choice))
        _, law, regression, choice = min(found, key=lambda own: own[0])
        if law is None:
            laws.pop(j, None)
        return regression, choice

    def at_first(self, laws: dict[int, BoxCox], looking: bool, tied: bool) -> Effects:
        """All that needs no fitted kernel. `laws` loses those that an effect makes needless."""
        effects = self._of_covariates(laws, looking, tied, {})
        if not looking:
            return effects
        effects = self.with_steps(effects, laws)
        if stepped := {j: own for j, own in effects.items() if len(own.steps)}:
            for j in stepped.keys() & laws.keys():
                if not stepped[j].features and not self._steadies(j, laws[j], stepped[j]):
                    del laws[j]
            effects = self.with_steps(self._of_covariates(laws, looking, tied, stepped), laws)
        return effects

    def _steadies(self, j: int, law: BoxCox, effect: Effect) -> bool:
        """Whether a law makes the changes between the steps likelier."""
        x, y = self.data.series(j)
        between = np.diff(effect.stepped(x)) == 0.0
        plain, shaped = (np.square(np.diff(own)[between]).sum() for own in (y, law.forward(y)))
        return bool(shaped < plain * np.exp(2.0 * np.log(law.slope(y)).mean()))

    def _of_covariates(
        self, laws: dict[int, BoxCox], markers: bool, tied: bool, stepped: Effects
    ) -> Effects:
        """Those that were named, and the `markers` that help: columns, and if `tied` channels."""
        found, switches = {}, {n: d for n, d in self.channels.items() if tied and d.is_marker}
        for j, channel in enumerate(self.model.dataset):
            columns = {
                n: self._driver(j, n) for n, own in covariates_of(channel).items() if len(own)
            }
            drivers = {n: columns[n] for n in named_covariates(channel) if n in columns}
            x = self.data.series(j)[0]
            if len(np.unique(x)) < 2 * FOLDS and drivers:
                raise ValueError(
                    f"channel {channel_label(self.model.dataset, j)!r} needs {2 * FOLDS} training "
                    "times or more to learn what the covariates do"
                )
            if markers and len(np.unique(x)) >= _FEWEST_POINTS and self.labels[j] not in switches:
                others = {n: d for n, d in (columns | switches).items() if n not in drivers}
                if known := self._known(j, {n: d for n, d in others.items() if d.is_marker}):
                    regression = self._regression(j, laws.get(j), stepped.get(j))
                    drivers = selection.helpful(regression, known, _at_once, drivers)
            if selection.lines_of(drivers):
                found[j] = _as_effect(drivers, *self._best(j, drivers, laws, stepped.get(j)))
        return found

    def with_steps(self, effects: Mapping[int, Effect], laws: Mapping[int, BoxCox]) -> Effects:
        """The effects with the steps of these points. What is left keeps the mean that it had."""
        shaped, series, found = self.data.through(laws), [], dict(effects)
        for j in range(len(self.labels)):
            (x, y), own = shaped.series(j), effects.get(j, Effect())
            drivers = {name: self._driver(j, name) for name in own.names}
            series.append((x, y - own.total(drivers, x) + own.stepped(x)))
        for j, steps in enumerate(find_steps(series, max(self.cycles, default=0.0))):
            own = effects.get(j, Effect())
            if len(series[j][0]) and (len(steps) or len(own.steps)):
                own = replace(own, steps=steps, offset=0.0)
                found[j] = replace(own, offset=-float(own.stepped(series[j][0]).mean()))
        return found

    @torch.no_grad()
    def _kernel_errors(self, j: int, regression: Regression) -> Array:
        """The fitted kernel's, in the regression's folds of channel j."""
        evidence, errors = self.model.gpr.evidence(), []
        channel, x = evidence.X.cpu().double().numpy().T
        fold = regression.fold[np.searchsorted(regression.x, x).clip(0, len(regression.x) - 1)]
        for k in range(FOLDS):
            cut = (channel == j) & (fold == k)
            posterior = LocalPosterior(evidence.take(np.flatnonzero(~cut)), 256, 256)
            rows = torch.as_tensor(np.flatnonzero(cut))
            errors.append(evidence.residual[rows] - posterior.marginals(evidence.X[rows])[0])
        return np.asarray(torch.cat(errors).cpu().numpy())

    def _beats_kernel(
        self, j: int, regression: Regression, drivers: dict[str, Driver], choice: Choice
    ) -> bool:
        x, errors = regression.x, np.zeros(len(regression.x))
        fits = design(drivers, choice.features, x) @ choice.solution.by_fold
        for k, left in enumerate(regression.anomalies(regression.y[:, None] - fits).T):
            cut, length = regression.fold == k, correlation_length(x, left)
            errors[cut] = left[cut] - bridged(x[~cut], left[~cut, None], x[cut], length)[:, 0]
        theirs = np.abs(self._kernel_errors(j, regression)).mean()
        return bool(np.abs(errors).mean() < (1.0 - _WORTH_HAVING) * theirs)

    def _likely_drivers(
        self, regression: Regression, known: dict[str, Driver]
    ) -> dict[str, Driver]:
        def likeness(name: str) -> float:
            own, lines = {name: known[name]}, known[name].features()[:1]
            columns = design(own, lines + selection.bank(regression, own, lines), regression.x)
            both = regression.anomalies(np.column_stack([columns, regression.y]))
            return float(
                np.abs(both[:, -1] @ (both / (np.linalg.norm(both, axis=0) + 1e-300)))[:-1].max()
            )

        names = sorted(known, key=likeness, reverse=True) if len(known) > _MOST_DRIVERS else known
        return {name: known[name] for name in list(names)[:_MOST_DRIVERS]}

    def with_responses(self, effects: Mapping[int, Effect], laws: dict[int, BoxCox]) -> Effects:
        """With complete channels as drivers, where that fills long gaps better than the fitted
        kernel does. Only the channels that changed are returned."""
        found: Effects = {}
        for j, label in enumerate(self.labels):
            (x, _), old = self.data.series(j), effects.get(j, Effect())
            taken = {n for own in found.values() for n in own.names}
            free = {n: d for i, (n, d) in enumerate(self.channels.items()) if i not in found}
            if label in taken or len(np.unique(x)) < _FEWEST_POINTS or not free:
                continue
            step, (wanted, gap) = usual_step(x), self._gaps(j)
            if gap < 2 * step:
                continue
            slow = {n: d for n, d in free.items() if gap > _LONG * d.step and not d.is_marker}
            known = {n: d for n, d in self._known(j, slow).items() if _stays_familiar(d, x, wanted)}
            if not known:
                continue
            regression = self._regression(j, laws.get(j), old)
            given = {name: self._driver(j, name) for name in old.names}
            known = self._likely_drivers(regression, known)
            simple, fading = (
                solve(regression, given | known).solution
                for solve in (_at_once, selection.with_bank)
            )
            if fading.log_error > simple.log_error + np.log1p(-_WORTH_TRYING):
                continue
            drivers = selection.helpful(regression, known, selection.with_bank, given)
            if len(drivers) > len(given):
                choice = selection.best_design(regression, drivers)
                if self._beats_kernel(j, regression, drivers, choice):
                    best = self._best(j, drivers, laws, old) if j in laws else None
                    new = _as_effect(drivers, *(best or (regression, choice)))
                    features = _limited(new, drivers, given, x)
                    found[j] = replace(new, features=features)
        return found


def _stays_familiar(driver: Driver, learned: Array, wanted: Array) -> bool:
    """Whether it keeps near the values that a response to it is learned from. Beyond them a curve
    or a transform runs away, with a band that knows nothing of it."""
    seen, needed = (np.interp(at, driver.x, driver.values) for at in (learned, wanted))
    beyond = np.maximum(needed - seen.max(), seen.min() - needed)
    return bool(np.mean(beyond <= _FAMILIAR * np.ptp(seen)) >= _KNOWN)


def _limited(
    effect: Effect, drivers: dict[str, Driver], given: dict[str, Driver], x: Array
) -> list[Feature]:
    """A channel's features reach twice as far as they did while their weights were learned."""
    features = []
    for feature in effect.features:
        own = drivers[feature.driver]
        if feature.driver not in given:
            seen = own.values[~Driver("", np.unique(x), x).lacks(own.x)]
            feature = feature._replace(limit=2.0 * float(np.abs(feature.of(seen)).max(initial=0.0)))
        features.append(feature)
    return features
