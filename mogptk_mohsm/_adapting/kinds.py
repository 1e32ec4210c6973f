"""Which channels are angles, meters or parts of a sum: as stated, or where there is no doubt."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import mogptk
import numpy as np
from scipy.stats import norm

from .._base.errors import warn
from .._base.types import Array
from .._prediction.paths import Angle, Meter, Path, resets, without_glitches
from .._tables.dataset.clock import channel_label
from .._tables.dataset.inputs import channel_index
from .._tables.parsing.names import words

StatedKinds: TypeAlias = Mapping[str, str] | Mapping[int, str]

KINDS = ("degrees", "radians", "meter", "part", "total", "plain")
_TURNS = {"degrees": 360.0, "radians": 2 * np.pi}
_FEWEST_POINTS = 20
_ANGLE_WORDS = re.compile(r"(wind|w|mw)?dir(ection)?|m?wd|heading|bearing|azimuth|course|yaw")
_METER_WORDS = re.compile(r"[kmg]?wh|(odo)?meter|counter|total(i[sz]er)?|(ac)?cum(ulat\w+)?")
# The falls that a series with such uneven rises would have had, if it could fall.
_NO_DOUBT, _SOME_DOUBT = 20.0, 5.0


def stated_kinds(dataset: mogptk.DataSet, stated: StatedKinds | bool) -> dict[int, str]:
    if isinstance(stated, bool):
        return {}
    if not isinstance(stated, Mapping):
        raise ValueError(f"kinds must be True, False or a dict by channel, not {stated!r}")
    found = {channel_index(dataset, key): kind for key, kind in stated.items()}
    for j, kind in found.items():
        label = channel_label(dataset, j)
        if kind not in KINDS:
            raise ValueError(
                f"the kind of {label!r} must be one of {', '.join(KINDS)}, not {kind!r}"
            )
        if kind != "plain" and dataset[j].Y_transformer.transformers:
            raise ValueError(f"{label!r} has a transform of your own, so its kind must be plain")
    parts, totals = (list(found.values()).count(kind) for kind in ("part", "total"))
    if (parts or totals) and (parts < 2 or totals > 1):
        raise ValueError("kinds: a sum needs two or more parts, and at most one total")
    return found


def _is_named(name: str, pattern: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(word) for word in words(name) + name.lower().split("_"))


def _as_angle(name: str, y: Array) -> tuple[str, bool] | None:
    """The unit, and whether that is certain. In other quantities, the larger a jump the rarer."""
    for kind, turn in reversed(_TURNS.items()):
        share = y / turn + 0.5 * (y.min() < 0)
        if share.min() < -1e-3 or share.max() > 1.001:
            continue
        if _is_named(name, _ANGLE_WORDS) and np.ptp(share) > 0.25 and len(np.unique(y)) > 7:
            return (kind, True) if kind == "degrees" or (y % 1).any() else None
        jumps = np.abs(np.diff(share))
        round_the_back, across = np.sum(jumps > 5 / 6), np.sum((jumps > 0.5) & (jumps <= 5 / 6))
        # A switch jumps from end to end too, but is seldom found between them.
        between = np.mean((share > 0.03) & (share < 0.97)) > 0.3
        if round_the_back > across and np.ptp(share) > 0.97 and between:
            return kind, bool(round_the_back >= 3)
    return None


def _as_meter(name: str, y: Array) -> tuple[str, bool] | None:
    y = y[without_glitches(y)] if np.sum(np.diff(y) < 0) <= 0.02 * len(y) else y
    rises, reset = np.diff(y), resets(y)
    rises, count = rises[~reset], np.sum(rises > 0)
    if y.min() < 0 or (rises < 0).any() or count < max(_FEWEST_POINTS, 5 * reset.sum()):
        return None
    # Neither a gap's long rise nor steady growth says how uneven the rises are.
    usual = rises[rises <= np.quantile(rises[rises > 0], 0.9)]
    falls = len(rises) * norm.cdf(-usual.mean() / (np.diff(usual).std() / 2**0.5 + 1e-300))
    falls = max(falls, np.sum(rises == 0) / 2)  # noise would turn half of its rests into falls
    certain = falls >= _NO_DOUBT or _is_named(name, _METER_WORDS)
    return ("meter", bool(certain)) if certain or falls >= _SOME_DOUBT else None


def inferred_kind(name: str, y: Array) -> str | None:
    """Of values in order of time. Where there is doubt it warns."""
    if len(y) < _FEWEST_POINTS or not (found := _as_angle(name, y) or _as_meter(name, y)):
        return None
    kind, certain = found
    if not certain:
        looks = (
            "never falls, as a meter does" if kind == "meter" else "wraps round, as an angle does"
        )
        warn(
            f"{name!r} {looks}, and is modelled as a plain number. Pass "
            f"kinds={{{name!r}: {kind!r}}} if it is one, or 'plain' if not"
        )
    return kind if certain else None


def path_for(kind: str | None, name: str, x: Array, y: Array) -> Path | None:
    if kind == "meter":
        if np.sum(np.diff(y) < 0) > np.sum(np.diff(y) > 0) / 2:
            raise ValueError(f"{name!r} falls too often to be a meter's running total")
        return Meter.of(x, y)
    return Angle.of(_TURNS[kind], x, y) if kind in _TURNS else None


def described(path: Path) -> str:
    if isinstance(path, Angle):
        return f"an angle in {'degrees' if path.turn == 360 else 'radians'}"
    count = len(path.switches)
    return "a meter" + f" with {count:,} reset{'s' * (count > 1)}" * bool(count)
