"""What a model holds, in plain words and the data's units. Each function gives a list of items."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._adapting import summing
from .._adapting.kinds import described
from .._base.types import Array
from .._checking.trials import AHEAD, GAP, TAIL, Known
from .._delays.estimates import Pairs
from .._inference.exact import BlockVecchia, Exact
from .._inference.sparse import Hensman, Snelson, Titsias
from .._kernels.mixtures import IndependentKernel
from .._plots.canvas import readable_unit
from .._prediction import components
from .._prediction.decomposition import cycles_in
from .._prediction.events import event_table
from .._prediction.shaping import path_of, transformer
from .._prediction.view import ModelView
from .._tables.dataset.clock import channel_label
from .._tables.dataset.covariates import named_covariates
from .._tables.parsing.spelling import shown_in_zone
from .described import Described

_MOST_DELAYS = 8  # channels: each takes up to seconds
_LONGEST_NAME = 30
_NOTABLE = 0.02  # of some channel's variance
_SLOPED = 0.7  # the correlation with time of what the kernel sees


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"


def short(name: object) -> str:
    """On one line, and without what would steer a terminal."""
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 9]}…{text[-8:]}"


def _name(model: ModelView, j: int) -> str:
    return short(channel_label(model.dataset, j))


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def _lengths(model: ModelView, *values: float) -> tuple[list[str], str]:
    """In the unit that suits the first, and that unit's name."""
    unit, name = readable_unit(model, abs(values[0]))
    return [_number(value / unit) for value in values], f" {name}s" * bool(model._clock.common[0])


def _length(model: ModelView, value: float | pd.Timedelta) -> str:
    (number,), unit = _lengths(model, model._clock._length(value))
    whole = {"60 minutes": "1 hour", "24 hours": "1 day", "60 seconds": "1 minute"}
    return whole.get(number + unit, number + unit)


def _times(model: ModelView, times: Iterable[object]) -> list[str]:
    own = pd.Series(list(times))
    if own.dtype.kind != "M":
        return [f"{time:.10g}" for time in own]
    own = own.dt.round("s") if own.dt.round("s").is_unique else own
    return list(shown_in_zone(own, getattr(model.dataset[0], "reading", {})).astype(str))


def data(model: ModelView, known: Known) -> list[str]:
    points = sum(int(channel.mask.sum()) for channel in model.dataset)
    size = f"{counted(known.M, 'channel')} with {counted(points, 'training point')}"
    if known.problem.D > 1:
        return [f"{size}, over {known.problem.D} inputs"]
    first, last = _times(model, model._clock.dates(np.array([known.x.min(), known.x.max()])))
    return [f"{size}, from {first} to {last}", f"a step of {_length(model, known.problem.step)}"]


def gaps(model: ModelView, known: Known) -> list[str]:
    wanted, found = known.wanted(), []
    if missing := wanted[[GAP, TAIL]].sum():
        share = missing / known.M / (known.row.max() + 1)
        longest = max(
            np.diff(np.unique(known.x[own])).max(initial=0) for own in known.problem.by_channel
        )
        longest = max(longest - known.problem.step, wanted[TAIL].max() * known.problem.step)
        found += [
            f"{100 * share:.2g}% of the table",
            f"the longest takes {_length(model, longest)}",
        ]
    if known.ahead:
        found.append(
            f"all channels lack the last {_length(model, wanted[AHEAD, 0] * known.problem.step)}"
        )
    return found or ["none"]


def kernel(model: Described) -> list[str]:
    terms, found = components.learned_terms(model), [f"P = {model.P}, Q = {model.Q}"]
    if stretches := len(np.unique(terms.span[np.flatnonzero(terms.confined)], axis=0)):
        found.append(f"the channels' ties differ between {stretches} stretches")
    if model._adaptation.smoothing is not None:
        found.append("its size follows calm and rough spells")
    if average := getattr(model.gpr, "average", None):
        found += [f"predictions average {len(average.fits)} kernels"] * (len(average.fits) > 1)
    return found


def periods(model: ModelView, known: Known) -> list[str]:
    """The largest first."""
    terms = components.learned_terms(model)
    share = terms.amplitude**2 / (np.square(terms.amplitude).sum(0) + 1e-300)
    cycles = cycles_in(terms, float(np.ptp(known.x)) or 1.0, [])
    return [
        f"{'a season' if terms.seasonal[own].any() else 'a wave'} of {_length(model, period)}"
        for period, own in sorted(cycles.items(), key=lambda item: -share[item[1]].sum())
        if share[own].sum(0).max() > _NOTABLE
    ]


def delays(model: ModelView, known: Known) -> list[str]:
    """Of the channels that the kernel has lagging, those whose 95% intervals leave zero out."""
    if isinstance(model.gpr.kernel, IndependentKernel) or not all(map(len, known.places)):
        return []
    terms, found = components.learned_terms(model), []
    lags = np.abs(terms.delay[:, :, 0] - terms.delay[:, :1, 0]).max(0)
    lagging = sorted(j for j in np.argsort(-lags)[:_MOST_DELAYS].tolist() if lags[j] > 0)
    pairs = Pairs(model, None, None)
    for j in lagging:
        posterior = pairs.posterior(j)
        modes = posterior.modes(0.95) if posterior is not None and posterior.has_delay else []
        if posterior is None or not modes or any(m.lower <= 0 <= m.upper for m in modes):
            continue
        lag, *ends = np.sign(modes[0].lag) * np.array(modes[0][:3])
        (size, low, high), unit = _lengths(model, lag, *sorted(ends))
        found.append(
            f"{_name(model, j)} {'follows' if modes[0].lag > 0 else 'leads'} {_name(model, 0)} by "
            f"{size}{unit} ({low} to {high})"
            + ", or by another lag" * (len(modes) > 1)
            + ", if they are related at all" * (not posterior.related)
        )
    return found


def events(model: ModelView) -> list[str]:
    """The clearest first."""
    table = event_table(model).sort_values("evidence", ascending=False)
    return [
        f"a burst at {time} in {counted(len(own.channels), 'channel')}, lasting "
        f"{_length(model, own.length)}"
        for time, own in zip(_times(model, table["time"]), table.itertuples(), strict=True)
    ]


def _slope(x: Array, y: Array) -> float:
    return float(np.polyfit(x - x.mean(), y, 1)[0])


def trends(model: ModelView, known: Known) -> list[str]:
    """Channels that rise or fall through the range, after their steps and responses."""
    X, y = (own.cpu().double().numpy() for own in (model.gpr.X, model.gpr.y[:, 0]))
    year, found = (model._clock.calendar() or [np.inf])[-1], []
    for j in range(known.M):
        x, own = X[X[:, 0] == j, 1], y[X[:, 0] == j]
        if (
            path_of(model, j) is None
            and len(x) > 9
            and np.ptp(x)
            and np.ptp(own)
            and abs(np.corrcoef(x, own)[0, 1]) > _SLOPED
        ):
            back = transformer(model, j, effects=False, bounds=False).backward
            slope = _slope(x, back(own, model._clock.to_own(j, x[:, None])))
            unit, name = (year, "year") if np.ptp(x) > 2 * year else readable_unit(model, np.ptp(x))
            found.append(
                f"{_name(model, j)} {'rises' if slope > 0 else 'falls'} by about "
                f"{_number(float(f'{abs(slope) * unit:.2g}'))} per {name}"
            )
    return found


def effects(model: ModelView) -> list[str]:
    table = components.components(model).query("window < 0")
    found = [f"{short(name)} is a known driver" for name in named_covariates(model.dataset[0])]
    for own in table.itertuples():
        if own.kind == "step":
            when = _times(model, [own.center])[0]
            found.append(f"{short(own.channel)} steps by {own.gain:+.3g} at {when}")
        else:
            slow = pd.notna(own.time_constant) and bool(own.time_constant)
            found.append(
                f"{short(own.channel)} responds to {short(own.driver)} by {own.gain:+.3g}"
                + (f" over {_length(model, own.time_constant)}" if slow else "")
            )
    return found


def _grouped(model: ModelView, by_channel: dict[int, str]) -> list[str]:
    found = []
    for text in dict.fromkeys(by_channel.values()):
        names = [_name(model, j) for j, own in by_channel.items() if own == text]
        found.append(
            f"{text} for {', '.join(names[:4])}" + f" and {len(names) - 4} more" * (len(names) > 4)
        )
    return found


def kinds(model: Described) -> list[str]:
    paths, sums = model._adaptation.paths, model._adaptation.sums
    names = [_name(model, j) for j in range(len(model.dataset))]
    found = [f"{names[j]} is {described(path)}" for j, path in paths.items()]
    return found + (summing.described(sums, names) if sums else [])


def transforms(model: Described) -> list[str]:
    words = {0.0: "the logarithm", 0.5: "the square root"}
    chosen = {
        j: words.get(law.power, f"the power {law.power:g}")
        for j, law in model._adaptation.laws.items()
        if law.power != 1.0
    }
    own = {j: "your own" for j, c in enumerate(model.dataset) if c.Y_transformer.transformers}
    return _grouped(model, chosen | own) or ["none"]


def bounds(model: Described) -> list[str]:
    def words(lower: float, upper: float) -> str:
        ends = (
            [f"at least {lower:g}"] * (lower > -np.inf),
            [f"at most {upper:g}"] * (upper < np.inf),
        )
        return " and ".join(ends[0] + ends[1]) or "none"

    found = {j: words(own.lower, own.upper) for j, own in model._adaptation.bounds.items()}
    return _grouped(model, found) or ["none"]


def set_aside(model: Described) -> list[str]:
    outliers, original = model._adaptation.outliers, model._adaptation.original
    if outliers is None or original is None:
        return ["none"]
    stuck = np.zeros(len(outliers.places), bool) if outliers.stuck is None else outliers.stuck
    counts = Counter(zip(original.channel[outliers.places].tolist(), stuck.tolist(), strict=True))
    return [
        f"{counted(count, 'stuck reading' if repeats else 'outlier')} in {_name(model, j)}"
        for (j, repeats), count in counts.most_common()
    ]


def solver(model: ModelView) -> list[str]:
    own = model.gpr
    kinds: dict[type, str] = {
        BlockVecchia: "Vecchia's approximation",
        Exact: "exact",
        **{kind: f"{kind.__name__}'s approximation" for kind in (Titsias, Snelson, Hensman)},
    }
    average = getattr(own, "average", None)
    calibrated = average is not None and average.widening is not None
    return [
        kinds.get(type(own), type(own).__name__),
        "bands are calibrated on hidden known points" if calibrated else "bands are not calibrated",
    ]


def search(model: Described) -> list[str]:
    if (last := model._last_fit) is None:
        return ["no record of one" if len(model.losses) else "the model has not been fitted"]
    if last["interrupted"]:
        return ["interrupted"]
    if not last["untried"]:
        return ["finished within its budget"]
    more = ["effort='thorough' goes further"] * (last["options"]["effort"] != "thorough")
    return [f"its budget ran out, with {counted(last['untried'], 'kind')} of change untried", *more]
