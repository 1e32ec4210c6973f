"""Inferring from a channel's name and readings that it is an angle or a meter."""

import re
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from ..._base.errors import warn
from ..._base.types import Array
from ..._tables.parsing.names import words
from .paths import TURNS, glitches, resets

_MIN_READINGS = 20
_ANGLE_WORDS = re.compile(r"(wind|w|mw)?dir(ection)?|m?wd|heading|azimuth|yaw")
# These words have other meanings too, so the readings must also look like an angle's.
_AMBIGUOUS_ANGLE_WORDS = re.compile(r"bearing|course")
_METER_WORDS = re.compile(r"[kmg]?wh|(odo)?meter|counter|total(i[sz]er)?|(ac)?cum(ulat\w+)?")
# A series with such uneven rises would have fallen so often, if it could fall at all.
_FALLS_FOR_CERTAINTY = 20.0
_FALLS_FOR_DOUBT = 5.0
# A meter falls at no more than this share of its readings, besides its glitches at the ends.
_MAX_FALL_SHARE = 0.05


class _Guess(NamedTuple):
    kind: str
    is_certain: bool


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words(name) + name.lower().split("_"))


def _is_named_as_angle(name: str, turns: Array) -> bool:
    """Return whether the name says that these readings, as shares of a turn, are angles."""
    if np.ptp(turns) <= 0.25 or len(np.unique(turns)) < 8:
        return False
    lower_quartile, upper_quartile = np.quantile(turns, [0.25, 0.75])
    goes_round = np.ptp(turns) > 0.9 or upper_quartile - lower_quartile > 0.25
    if _has_word(name, _AMBIGUOUS_ANGLE_WORDS):
        return bool(goes_round and turns.max() > 0.9)
    return _has_word(name, _ANGLE_WORDS)


def _guess_angle(name: str, y: Array) -> _Guess | None:
    for kind, turn in reversed(TURNS.items()):
        turns = y / turn + (0.5 if y.min() < 0 else 0.0)
        if turns.min() < -1e-3 or turns.max() > 1.001:
            continue
        if _is_named_as_angle(name, turns):
            # Whole numbers up to six are codes for directions, and not radians.
            return _Guess(kind, True) if kind == "degrees" or (y % 1).any() else None
        # In other quantities, the larger a jump, the rarer it is.
        jumps = np.abs(np.diff(turns))
        wraps, large_jumps = np.sum(jumps > 5 / 6), np.sum((jumps > 0.5) & (jumps <= 5 / 6))
        # A switch jumps from end to end too, but is seldom found between them.
        is_often_between = np.mean((turns > 0.03) & (turns < 0.97)) > 0.3
        if wraps > large_jumps and np.ptp(turns) > 0.97 and is_often_between:
            return _Guess(kind, bool(wraps >= 3))
    return None


def _guess_meter(name: str, y: Array) -> _Guess | None:
    if np.sum(np.diff(y) < 0) <= _MAX_FALL_SHARE * len(y):
        y = y[~glitches(y)]
    is_reset = resets(y)
    rises = np.diff(y)[~is_reset]
    if y.min() < 0 or (rises < 0).any():
        return None
    if np.sum(rises > 0) < max(_MIN_READINGS, 5 * is_reset.sum()):
        return None
    # Neither a gap's long rise nor steady growth says how uneven the rises are.
    usual = rises[rises <= np.quantile(rises[rises > 0], 0.9)]
    unevenness = np.diff(usual).std() / np.sqrt(2) + 1e-300
    expected_falls = len(rises) * norm.cdf(-usual.mean() / unevenness)
    # Noise would turn half of its rests into falls.
    expected_falls = max(expected_falls, np.sum(rises == 0) / 2)
    is_certain = bool(expected_falls >= _FALLS_FOR_CERTAINTY or _has_word(name, _METER_WORDS))
    return _Guess("meter", is_certain) if is_certain or expected_falls >= _FALLS_FOR_DOUBT else None


def inferred_kind(name: str, y: Array) -> str | None:
    """Return the kind of readings in order of time, if it is certain. A doubt gives a warning."""
    if len(y) < _MIN_READINGS:
        return None
    guess = _guess_angle(name, y) or _guess_meter(name, y)
    if guess is None:
        return None
    if guess.is_certain:
        return guess.kind
    sign = "never falls, as a meter" if guess.kind == "meter" else "wraps round, as an angle"
    warn(
        f"{name!r} {sign} does, and is modelled as a plain number. Pass "
        f"kinds={{{name!r}: {guess.kind!r}}} if it is one, or 'plain' if not"
    )
    return None
