"""What a model's data and kernel hold, in plain words and the data's units.

Each function returns the items of one line of the summary. The stages describe themselves.
"""

import numpy as np

from .._checking.known import KnownReadings
from .._delays.estimates import Pairs
from .._inference.exact import BlockVecchia, Exact
from .._inference.sparse import Hensman, Snelson, Titsias
from .._kernels.mixtures import IndependentKernel
from .._pipeline.context import Context, ModelView
from .._pipeline.wording import (
    channel_in_words,
    counted,
    duration,
    durations,
    grouped_by_text,
    moments,
    short,
)
from .._prediction.components import learned_terms
from .._prediction.events import event_table
from .described import Described
from .timeline import Timeline

# Delays are estimated for so many channels, since each takes up to seconds.
_MAX_DELAYS = 8
# At most this share of the models whose channels have no delays should be said to have one.
_FALSE_DELAY_RATE = 0.01


def size(known: KnownReadings) -> str:
    point_count = sum(int(channel.mask.sum()) for channel in known.context.dataset)
    channels = counted(known.design.channel_count, "channel")
    return f"{channels} with {counted(point_count, 'training point')}"


def data(known: KnownReadings, timeline: Timeline) -> list[str]:
    """Return the size, the range and the sampling of a time series."""
    context = known.context
    first, last = moments(context, context.clock.dates(timeline.all_times[[0, -1]]))
    items = [f"{size(known)}, from {first} to {last}"]
    rates = {j: rate for j in range(context.channel_count) if (rate := timeline.rate_in_words(j))}
    if len(set(rates.values())) == 1:
        items.append(f"sampled {next(iter(rates.values()))}")
    else:
        items += grouped_by_text(context, {j: f"sampled {rate}" for j, rate in rates.items()})
    if context.clock.base_offset is not None:
        items.append("modelled on the local clock")
    values = [channel.Y[channel.mask] for channel in context.dataset]
    constant = [j for j, y in enumerate(values) if len(y) > 1 and not np.ptp(y)]
    return items + grouped_by_text(context, dict.fromkeys(constant, "one constant value"))


def gaps(known: KnownReadings, timeline: Timeline) -> list[str]:
    context, items = known.context, []
    if found := timeline.gaps:
        missing = sum(gap.missing for gap in found)
        percent = 100 * missing / (missing + sum(map(len, timeline.times)))
        longest = max(found, key=lambda gap: gap.length)
        items += [
            f"{percent:.{2 if percent < 99 else 4}g}% of the readings are missing, in "
            f"{counted(len(found), 'gap')}",
            f"the longest takes {duration(context.clock, longest.length)}, in "
            f"{channel_in_words(context, longest.channel)}",
        ]
    if known.asked_times.max(initial=-np.inf) > timeline.all_times[-1]:
        overhang = known.asked_times.max() - timeline.all_times[-1]
        items.append(f"all channels lack the last {duration(context.clock, overhang)}")
    return items or ["none"]


def kernel(model: Described) -> list[str]:
    items = [f"P = {model.P}, Q = {model.Q} (the numbers of windows, and of components in each)"]
    average = model.gpr.average if isinstance(model.gpr, Exact) else None
    if average and len(average.fits) > 1:
        items.append(f"predictions average {len(average.fits)} kernels")
    return items


def delays(model: ModelView, known: KnownReadings) -> list[str]:
    """Return the delays of the channels that seem to lag, if their intervals exclude zero."""
    if isinstance(model.gpr.kernel, IndependentKernel) or not all(map(len, known.indices)):
        return []
    terms, names, items = learned_terms(model), list(map(short, known.context.labels)), []
    lags = np.abs(terms.delay[:, :, 0] - terms.delay[:, :1, 0]).max(0)
    pairs = Pairs(model, None, None)
    for j in pairs.others:
        if not pairs.may_share_one_lag(j):
            lags[j] = 0.0
        elif pairs.has_long_lag(j):
            lags[j] = np.inf
    level = 1 - _FALSE_DELAY_RATE / max(min(int(np.count_nonzero(lags)), _MAX_DELAYS), 1)
    for j in sorted(j for j in np.argsort(-lags)[:_MAX_DELAYS].tolist() if lags[j] > 0):
        posterior = pairs.posterior(j)
        if posterior is None or not posterior.has_delay:
            continue
        modes = posterior.modes(0.95)
        # The likeliest lag must be clear of zero at a stricter level than its interval shows.
        if any(mode.lower <= 0 <= mode.upper for mode in [*modes, *posterior.modes(level)[:1]]):
            continue
        lag, *ends = np.sign(modes[0].lag) * np.array(modes[0][:3])
        (length, low, high), unit = durations(model._clock, lag, *sorted(ends))
        verb = "follows" if modes[0].lag > 0 else "leads"
        item = f"{names[j]} {verb} {names[0]} by {length}{unit} (95% interval {low} to {high})"
        if len(modes) > 1:
            item += ", or by another lag"
        items.append(item if posterior.related else f"{item}, if they are related at all")
    return items


def events(model: ModelView) -> list[str]:
    """Return the events, the clearest first."""
    table = event_table(model).sort_values("evidence", ascending=False)
    return [
        f"a burst at {time} in {counted(len(event.channels), 'channel')}, lasting "
        f"{duration(model._clock, event.length)}"
        for time, event in zip(
            moments(Context.of(model), table["time"]), table.itertuples(), strict=True
        )
    ]


def solver(model: ModelView) -> list[str]:
    names: dict[type, str] = {BlockVecchia: "Vecchia's approximation", Exact: "exact"}
    names |= {kind: f"{kind.__name__}'s approximation" for kind in (Titsias, Snelson, Hensman)}
    is_calibrated = isinstance(model.gpr, Exact) and model.gpr.calibration is not None
    return [
        names.get(type(model.gpr), type(model.gpr).__name__),
        "bands are calibrated on hidden known points"
        if is_calibrated
        else "bands are not calibrated",
    ]


def updates(model: Described) -> list[str]:
    is_updated = "_retention" in vars(model)
    return ["new rows were taken in since, without training"] if is_updated else []


def search(model: Described) -> list[str]:
    record = model._last_fit
    if record is None:
        if not len(model.losses):
            return ["the model has not been fitted"]
        return ["none on record: fit() searches for a kernel, and train() does not"]
    if record["interrupted"]:
        return ["interrupted"]
    if not record["untried"]:
        return ["the search for a kernel finished within its budget"]
    items = ["the search for a kernel used up its budget, so there may be a better one"]
    if record["options"]["effort"] != "thorough":
        items.append("effort='thorough' goes further")
    return items
