"""Which features a channel gets: at once, through a curve, as a period's mean, or fading."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from .drivers import Driver, Feature, design_matrix
from .regression import FOLDS, Regression, Solution
from .smoothing import high_pass

# A bank's time constants are so far apart, and then span any response that lies among them.
_TIME_CONSTANT_RATIO = 3.0
# A response slower than this share of the range could not be told from a trend.
_MAX_TIME_CONSTANT_SHARE = 0.1
# These are the nats that richer features must gain, and a driver that nobody named.
_FEATURES_COST = 3.0
_DRIVER_COST = 6.0
# Sets of features are averaged if their errors exceed the best one's by less than this share.
_MAX_EXCESS_ERROR = 0.15
# A delay must save this share of the squared error, since one of many always saves a little.
_DELAY_COST = 0.1
_READINGS_PER_FEATURE = 4
_MAX_FEATURES = 200
# With more linear features than this, all of them act at once.
_MAX_DYNAMIC_FEATURES = 16


class Fit(NamedTuple):
    features: list[Feature]
    solution: Solution


def _fit(regression: Regression, drivers: dict[str, Driver], features: list[Feature]) -> Fit:
    return Fit(features, regression.solve(design_matrix(drivers, features, regression.times)))


def static_features(drivers: dict[str, Driver], curved: bool = False) -> list[Feature]:
    return [feature for driver in drivers.values() for feature in driver.features(curved)]


def filter_bank(
    regression: Regression, drivers: dict[str, Driver], static: list[Feature]
) -> list[Feature]:
    """Return each static feature through every time constant, and averaged over a sampling step."""
    bank, slowest = [], _MAX_TIME_CONSTANT_SHARE * np.ptp(regression.times)
    for feature in static:
        if feature.is_calendar:
            continue
        step = drivers[feature.driver].step
        exponents = np.arange(np.log(slowest / step) / np.log(_TIME_CONSTANT_RATIO))
        bank += [feature._replace(decay=float(step * _TIME_CONSTANT_RATIO**n)) for n in exponents]
        if regression.step > 1.9 * step:
            bank += [feature._replace(span=side * regression.step) for side in (-1, 1)]
    return bank


def static_fit(regression: Regression, drivers: dict[str, Driver]) -> Fit:
    """Return the fit in which every driver acts at once, and linearly."""
    return _fit(regression, drivers, static_features(drivers))


def dynamic_fit(regression: Regression, drivers: dict[str, Driver]) -> Fit:
    """Return the fit in which every driver also acts through a bank of filters."""
    static = static_features(drivers)
    return _fit(regression, drivers, static + filter_bank(regression, drivers, static))


def _first_order_responses(
    regression: Regression, drivers: dict[str, Driver], static: list[Feature], filter_scale: float
) -> list[Feature]:
    """Return each static feature with the one delay and time constant, or period, that suits it."""
    times, chosen = regression.times, list(static)

    def filtered(columns: Array) -> Array:
        return high_pass(times, regression.anomalies(columns), filter_scale)

    y, columns = filtered(regression.y[:, None]), filtered(design_matrix(drivers, chosen, times))

    def improve(place: int, alternatives: list[Feature]) -> Feature:
        """Put the best of the alternatives in this place, given the other features."""
        options = [chosen[place], *alternatives]
        others = np.linalg.qr(np.delete(columns, place, axis=1))[0]
        tried = filtered(design_matrix(drivers, options, times))
        residual, novel = (values - others @ (others.T @ values) for values in (y, tried))
        explained = (residual.T @ novel)[0] ** 2 / (np.square(novel).sum(0) + 1e-300)
        penalties = [1.0 + _DELAY_COST if option.delay else 1.0 for option in options]
        best = int(np.argmin((np.square(residual).sum() - explained) * penalties))
        chosen[place], columns[:, place] = options[best], tried[:, best]
        return options[best]

    longest_delay = _MAX_TIME_CONSTANT_SHARE * np.ptp(times) / 2
    for ratio, (place, feature) in product((1.5, 1.1), enumerate(static)):
        if feature.is_calendar:
            continue
        step, delay = drivers[feature.driver].step, chosen[place].delay
        bank = filter_bank(regression, drivers, [feature])
        best = improve(place, [f if f.span else f._replace(delay=delay) for f in bank])
        if not best.span:
            lags = np.union1d(np.round(1.4 ** np.arange(-3, 20)), delay / step + np.arange(-2, 3))
            delays = step * lags[(lags >= 0) & (step * lags < longest_delay)]
            best = improve(place, [best._replace(delay=float(each)) for each in delays])
            improve(place, [best._replace(decay=best.decay * ratio**n) for n in (-2, -1, 1, 2)])
    return chosen


def _averaged(fits: list[Fit]) -> Fit:
    """Return the mean of the fits about as good as the best, which the errors cannot tell apart."""
    lowest = min(fit.solution.log_error for fit in fits)
    fits = [fit for fit in fits if fit.solution.log_error <= lowest + _MAX_EXCESS_ERROR]
    features = list(dict.fromkeys(feature for fit in fits for feature in fit.features))
    weights = np.zeros((len(features), 1 + FOLDS))
    for fit in fits:
        rows = [features.index(feature) for feature in fit.features]
        np.add.at(weights, rows, np.column_stack(fit.solution[:2]) / len(fits))
    errors = np.mean([fit.solution.errors for fit in fits], axis=0)
    solution = Solution(weights[:, 0], weights[:, 1:], errors, fits[0].solution.filter_scale)
    return Fit(features, solution)


def best_fit(regression: Regression, drivers: dict[str, Driver]) -> Fit:
    """Return straight lines, unless curves are clearly better, unless responses in time are."""
    lines, curves = static_features(drivers), static_features(drivers, curved=True)
    regression.winsorise(design_matrix(drivers, lines, regression.times))
    best, richer_families = _fit(regression, drivers, lines), [[curves]]
    if 0 < sum(not line.is_calendar for line in lines) <= _MAX_DYNAMIC_FEATURES:
        dynamic = dynamic_fit(regression, drivers)
        single = _first_order_responses(regression, drivers, lines, dynamic.solution.filter_scale)
        dynamic_curves = curves + filter_bank(regression, drivers, curves)
        lines_and_single = list(dict.fromkeys(lines + single))
        richer_families.append([single, lines_and_single, dynamic.features, dynamic_curves])
    room = min(len(regression.times) / _READINGS_PER_FEATURE, _MAX_FEATURES)
    for family in richer_families:
        fits = [_fit(regression, drivers, features) for features in family if len(features) <= room]
        if fits:
            rival = _averaged(fits)
            if regression.prefers(rival.solution, best.solution, _FEATURES_COST):
                best = rival
    return best


def forward_selection(
    regression: Regression,
    given: dict[str, Driver],
    candidates: dict[str, Driver],
    fit: Callable[[Regression, dict[str, Driver]], Fit],
) -> dict[str, Driver]:
    """Return the given drivers, and one by one those candidates that clearly lower the error."""
    selected, remaining = dict(given), dict(candidates)
    best = fit(regression, selected).solution
    while remaining:
        tried = {
            name: fit(regression, selected | {name: driver}).solution
            for name, driver in remaining.items()
        }
        winner = min(tried, key=lambda name: tried[name].log_error)
        if not regression.prefers(tried[winner], best, _DRIVER_COST):
            break
        best, selected[winner] = tried[winner], remaining.pop(winner)
    return selected


def with_simplest_that_helps(
    regression: Regression, given: dict[str, Driver], alternatives: dict[str, Driver]
) -> dict[str, Driver]:
    """Return the given drivers and at most one alternative. A later one must be clearly better."""
    selected, best = given, static_fit(regression, given).solution
    for name, driver in alternatives.items():
        rival = static_fit(regression, given | {name: driver}).solution
        if regression.prefers(rival, best, _DRIVER_COST):
            selected, best = given | {name: driver}, rival
    return selected
