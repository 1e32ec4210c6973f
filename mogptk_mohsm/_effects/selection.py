"""Which features a channel gets: at once, through a curve, as a period's mean, or fading."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .drivers import Driver, Feature, design
from .regression import FOLDS, Regression, Solution
from .smoothing import high_pass

_RATIO = 3.0  # between the time constants of a bank, which then spans any that lies among them
_LONGEST = 0.1  # of the range: a slower response could not be told from a trend
# Nats that a design must gain over a simpler one, and a driver that nobody named over none.
CLEAR, _FOUND = 3.0, 6.0
_AS_GOOD = 0.15  # the share by which a design's error may exceed the best one's
_DELAY_MUST_GAIN = 0.1  # of the squared error: among many delays, one always gains a little
_POINTS_PER_FEATURE, _MOST_FEATURES, _MOST_RESPONSES = 4, 200, 16


class Choice(NamedTuple):
    features: list[Feature]
    solution: Solution


def solved(regression: Regression, drivers: dict[str, Driver], features: list[Feature]) -> Choice:
    return Choice(features, regression.solve(design(drivers, features, regression.x)))


def bank(regression: Regression, drivers: dict[str, Driver], lines: list[Feature]) -> list[Feature]:
    """Each of these through every time constant, and as a mean over the channel's own period."""
    found, longest = [], _LONGEST * np.ptp(regression.x)
    for feature in lines:
        step = drivers[feature.driver].step
        decays = step * _RATIO ** np.arange(np.log(longest / step) / np.log(_RATIO))
        found += [feature._replace(decay=float(decay)) for decay in decays]
        if regression.step > 1.9 * step:
            found += [feature._replace(span=side * regression.step) for side in (-1, 1)]
    return found


def _single(
    regression: Regression, drivers: dict[str, Driver], lines: list[Feature], scale: float
) -> list[Feature]:
    """Each of these with the one delay and time constant, or period, that suits it best."""
    x, chosen = regression.x, list(lines)

    def seen(columns: Array) -> Array:
        return high_pass(x, regression.anomalies(columns), scale)

    y, columns = seen(regression.y[:, None]), seen(design(drivers, chosen, x))

    def improve(place: int, options: list[Feature]) -> Feature:
        others = np.linalg.qr(np.delete(columns, place, axis=1))[0]
        tried = seen(design(drivers, options := [chosen[place], *options], x))
        rest, apart = (own - others @ (others.T @ own) for own in (y, tried))
        left = np.square(rest).sum() - (rest.T @ apart)[0] ** 2 / (np.square(apart).sum(0) + 1e-300)
        best = int(np.argmin(left * [1.0 + _DELAY_MUST_GAIN * bool(f.delay) for f in options]))
        chosen[place], columns[:, place] = options[best], tried[:, best]
        return options[best]

    for ratio, (place, line) in product((1.5, 1.1), enumerate(lines)):
        step, delay = drivers[line.driver].step, chosen[place].delay
        fading = bank(regression, drivers, [line])
        now = improve(place, [f if f.span else f._replace(delay=delay) for f in fading])
        if not now.span:
            delays = np.union1d(np.round(1.4 ** np.arange(-3, 20)), delay / step + np.arange(-2, 3))
            delays = step * delays[(delays >= 0) & (step * delays < _LONGEST * np.ptp(x) / 2)]
            now = improve(place, [now._replace(delay=float(own)) for own in delays])
            improve(place, [now._replace(decay=now.decay * ratio**n) for n in (-2, -1, 1, 2)])
    return chosen


def _averaged(choices: list[Choice]) -> Choice:
    """Of those that are about as good as the best, since the errors cannot tell them apart."""
    lowest = min(solution.log_error for _, solution in choices)
    choices = [own for own in choices if own.solution.log_error <= lowest + _AS_GOOD]
    features = list(dict.fromkeys(f for choice in choices for f in choice.features))
    weights = np.zeros((len(features), 1 + FOLDS))
    for own, solution in choices:
        np.add.at(weights, [features.index(f) for f in own], np.column_stack(solution[:2]))
    errors = np.mean([solution.errors for _, solution in choices], axis=0)
    weights /= len(choices)
    return Choice(features, Solution(weights[:, 0], weights[:, 1:], errors, choices[0][1].scale))


def lines_of(drivers: dict[str, Driver], curved: bool = False) -> list[Feature]:
    return [feature for driver in drivers.values() for feature in driver.features(curved)]


def with_bank(regression: Regression, drivers: dict[str, Driver]) -> Choice:
    lines = lines_of(drivers)
    return solved(regression, drivers, lines + bank(regression, drivers, lines))


def best_design(regression: Regression, drivers: dict[str, Driver]) -> Choice:
    """Straight lines, unless curves are clearly better, unless responses in time are."""
    lines, curves = lines_of(drivers), lines_of(drivers, curved=True)
    regression.tame(design(drivers, lines, regression.x))
    best = solved(regression, drivers, lines)
    richer = [[curves]]
    if len(lines) <= _MOST_RESPONSES:
        fading = with_bank(regression, drivers)
        single = _single(regression, drivers, lines, fading.solution.scale)
        all_fading = curves + bank(regression, drivers, curves)
        richer.append([single, list(dict.fromkeys(lines + single)), fading.features, all_fading])
    for designs in richer:
        room = min(len(regression.x) / _POINTS_PER_FEATURE, _MOST_FEATURES)
        if choices := [solved(regression, drivers, own) for own in designs if len(own) <= room]:
            rival = _averaged(choices)
            best = rival if regression.gain(rival.solution, best.solution) > CLEAR else best
    return best


def helpful(
    regression: Regression,
    drivers: dict[str, Driver],
    solve: Callable[[Regression, dict[str, Driver]], Choice],
    given: dict[str, Driver],
) -> dict[str, Driver]:
    """The `given` drivers, and one by one those others that clearly lower the error."""
    best, rest = solve(regression, given).solution, dict(drivers)
    while rest:
        tried = {name: solve(regression, given | {name: rest[name]}).solution for name in rest}
        name = min(tried, key=lambda own: tried[own].log_error)
        if regression.gain(tried[name], best) < _FOUND:
            break
        best, given = tried[name], given | {name: rest.pop(name)}
    return given
