"""What a model's data and kernel hold, in plain words and the data's units.

Each function returns the items of one line of the summary. The stages describe themselves.
"""

import numpy as np

from .._checking.known import KnownReadings
from .._delays.estimates import Pairs
from .._inference.exact import BlockVecchia, Exact
from .._inference.sparse import Hensman, Snelson, Titsias
from .._kernels.mixtures import IndependentKernel
from .._native.blocks import Block, serial_loss
from .._pipeline.context import Context, ModelView
from .._pipeline.observations import Observations
from .._pipeline.wording import counted, duration, durations, moments, number, readable_unit, short
from .._prediction.components import learned_terms
from .._prediction.decomposition import cycles_in
from .._prediction.events import event_table
from .._search.periods import FEW_POINTS
from .._search.proposal import STRONG_EVIDENCE
from .._validation.held_out import FixedProcess
from .._validation.splitters import GAP, TAIL
from .described import Described

# Delays are estimated for so many channels, since each takes up to seconds.
_MAX_DELAYS = 8
# A period is mentioned if it holds this share of some channel's variance.
_MIN_VARIANCE_SHARE = 0.02
# A trend is mentioned from this correlation with time, of at least so many readings.
_MIN_TREND_CORRELATION = 0.7
_MIN_TREND_READINGS = 10


def data(known: KnownReadings) -> list[str]:
    design, context = known.design, known.context
    point_count = sum(int(channel.mask.sum()) for channel in context.dataset)
    size = (
        f"{counted(design.channel_count, 'channel')} with {counted(point_count, 'training point')}"
    )
    if not design.is_time_series:
        return [f"{size}, over {design.x.shape[1]} inputs"]
    ends = context.clock.dates(np.array([design.time.min(), design.time.max()]))
    first, last = moments(context, ends)
    on_clock = "" if context.clock.base_offset is None else " on the local clock"
    step = f"a step of {duration(context.clock, design.step)}{on_clock}"
    return [f"{size}, from {first} to {last}", step]


def gaps(known: KnownReadings) -> list[str]:
    design, clock, items = known.design, known.context.clock, []
    if missing := known.wanted()[[GAP, TAIL]].sum():
        intervals = [np.diff(np.unique(design.time[points])) for points in design.by_channel]
        longest_inside = np.hstack(intervals).max(initial=0) - design.step
        longest = max(longest_inside, design.tail_lengths.max() * design.step)
        items.append(f"{100 * missing / design.gaps.size:.2g}% of the table")
        items.append(f"the longest takes {duration(clock, longest)}")
    if known.lead_time:
        items.append(f"all channels lack the last {duration(clock, known.lead_time)}")
    return items or ["none"]


def kernel(model: Described) -> list[str]:
    items = [f"P = {model.P}, Q = {model.Q}"]
    average = model.gpr.average if isinstance(model.gpr, Exact) else None
    if average and len(average.fits) > 1:
        items.append(f"predictions average {len(average.fits)} kernels")
    return items


def periods(model: ModelView, known: KnownReadings) -> list[str]:
    """Return the kernel's seasons and waves, the largest first."""
    terms = learned_terms(model)
    share = terms.amplitude**2 / (np.square(terms.amplitude).sum(0) + 1e-300)
    cycles, items = cycles_in(terms, known.design.extent or 1.0, []), []
    for period in sorted(cycles, key=lambda period: -share[cycles[period]].sum()):
        if share[cycles[period]].sum(0).max() > _MIN_VARIANCE_SHARE:
            length = duration(model._clock, period)
            if not terms.seasonal[cycles[period]].any():
                items.append(f"a wave of {length}")
            elif _is_evident(model, cycles[period]):
                items.append(f"a season of {length}")
            else:
                items.append(f"no clear season at {length}, so little of one is forecast")
    return items


def _is_evident(model: ModelView, components: list[int]) -> bool:
    """Return whether the data prefer these components to as much noise.

    Short data keep the calendar's seasons without evidence, and that is no finding.
    """
    solver = model.gpr
    if len(solver.X) >= FEW_POINTS or not isinstance(solver, Exact):
        return True
    terms, noise, residual, bank = FixedProcess.of(solver)
    others = np.delete(np.arange(len(learned_terms(model).envelope)), components)
    if bank is not None or not len(others):
        return True
    data = Observations.held_by(solver)
    blocks = [Block.of(data.channel, data.X[:, 1:], np.arange(len(noise)))]
    as_noise = np.square(terms.amplitude[components]).sum(0)[data.channel]
    with_them, without_them = (
        serial_loss(blocks, kept, variance, residual, solver.jitter, gradient=False).value
        for kept, variance in ((terms, noise), (terms.select(others), noise + as_noise))
    )
    return without_them - with_them > STRONG_EVIDENCE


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
    for j in sorted(j for j in np.argsort(-lags)[:_MAX_DELAYS].tolist() if lags[j] > 0):
        posterior = pairs.posterior(j)
        modes = posterior.modes(0.95) if posterior is not None and posterior.has_delay else []
        if posterior is None or not modes or any(mode.lower <= 0 <= mode.upper for mode in modes):
            continue
        lag, *ends = np.sign(modes[0].lag) * np.array(modes[0][:3])
        (size, low, high), unit = durations(model._clock, lag, *sorted(ends))
        verb = "follows" if modes[0].lag > 0 else "leads"
        item = f"{names[j]} {verb} {names[0]} by {size}{unit} ({low} to {high})"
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


def trends(known: KnownReadings) -> list[str]:
    """Return the channels that rise or fall through the range, apart from steps and responses."""
    context, items = known.context, []
    seen, year = Observations.held_by(context.solver), (context.clock.calendar() or [np.inf])[-1]
    for j, label in enumerate(context.labels):
        times, y = seen.series(j)
        if context.pipeline.roles.get(j) in ("angle", "meter") or len(y) < _MIN_TREND_READINGS:
            continue
        extent = np.ptp(times)
        if (
            not extent
            or not np.ptp(y)
            or abs(np.corrcoef(times, y)[0, 1]) <= _MIN_TREND_CORRELATION
        ):
            continue
        transformer = context.pipeline.transformer(j, context, parts=False)
        values = transformer.backward(y, context.clock.to_channel(j, times[:, None]))
        slope = np.polyfit(times - times.mean(), values, 1)[0]
        unit, name = (year, "year") if extent > 2 * year else readable_unit(context.clock, extent)
        size, verb = number(float(f"{abs(slope) * unit:.2g}")), "rises" if slope > 0 else "falls"
        items.append(f"{short(label)} {verb} by about {size} per {name}")
    return items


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


def search(model: Described) -> list[str]:
    record = model._last_fit
    if record is None:
        return ["no record of one" if len(model.losses) else "the model has not been fitted"]
    if record["interrupted"]:
        return ["interrupted"]
    if not record["untried"]:
        return ["finished within its budget"]
    items = [f"its budget ran out, with {counted(record['untried'], 'kind')} of change untried"]
    if record["options"]["effort"] != "thorough":
        items.append("effort='thorough' goes further")
    return items
