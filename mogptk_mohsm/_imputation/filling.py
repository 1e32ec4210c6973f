"""`impute` fits a model to a table and fills its gaps in one call."""

import inspect
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.errors import holding_warnings, warn
from .._base.options import require_known
from .._base.types import Duration
from .._models.spectral import MOHSM
from .._parallel.workers import dask_client, progress_bar
from .._search.budget import checked_effort
from .._tables.columns.roles import left_out_message
from .._tables.options import Options
from .._tables.reading import parse_table
from .._tables.recordings.arrays import warn_of_channels_in_rows
from .._tables.results.absent import add_absent_rows
from .._tables.results.writing import ByChannel
from .._tables.table import Table
from .complete_fit import fit_completely
from .containers import as_container
from .fills import FillOptions, Fills, fill, mark_gaps
from .groups import GroupSettings, fit_in_groups, needs_groups
from .on_off import add_states, with_on_off_channels
from .recordings import Recorded, Samples, as_recorded
from .results import filled_result, mask_result, sd_result

# These arguments of `fit` say how it adapts to the data.
SWITCHES = ("transform", "bounds", "robust", "volatility", "trend", "effects", "calibrate", "kinds")


class _Job(NamedTuple):
    """A job holds the arguments of `impute` that say how to fit and to fill."""

    fit_options: dict[str, Any]
    fill_options: FillOptions
    freq: Duration | None
    progress: bool
    n_jobs: int | None
    backend: str | None


class _Results(NamedTuple):
    """Each function makes one of the results of `impute`, in the type of the user's data."""

    filled: Callable[[int | None], Any]  # This takes the number of a draw, or None for no draw.
    sd: Callable[[], Any]
    mask: Callable[[], Any]


def _fit_and_fill(table: Table, job: _Job) -> Fills:
    """Return the fills of a table, from a fit to it if there is anything to fill."""
    fills = mark_gaps(table, job.fill_options)
    if not (job.fill_options.replace_outliers or any(gaps.any() for gaps in fills.mask.values())):
        return fills
    if needs_groups(table):
        settings = GroupSettings(job.fit_options, job.fill_options)
        return fit_in_groups(table, settings, job.progress, job.n_jobs, job.backend)[0]
    model = MOHSM(table.dataset())
    fit_completely(
        model, progress=job.progress, n_jobs=job.n_jobs, backend=job.backend, **job.fit_options
    )
    return fill(table, model, job.fill_options)


def _filled_values(fills: Fills, draw: int | None) -> ByChannel:
    """Return the values with one of the draws in their gaps, or with the statistic for None."""
    if draw is None:
        return fills.values
    return {name: samples[:, draw] for name, samples in fills.draws.items()}


def _read_quietly(frame: pd.DataFrame, options: Options) -> tuple[Table, list[str]]:
    """Return the table, and the reader's warnings except the one of flags and the like."""
    with holding_warnings() as warnings:
        table = parse_table(frame, options)
    return table, [text for text in warnings if text != left_out_message(table.left_out)]


def _fill_with_states(table: Table, with_states: Table, job: _Job) -> Fills:
    """Return the fills of a table's channels, and of the on/off ones that `with_states` adds."""
    fills = _fit_and_fill(table, job)
    if len(with_states.channels) > len(table.channels):
        # A shared seed would tie the draws of the two fits together by accident.
        fill_options = replace(
            job.fill_options, replace_outliers=False, seed=job.fill_options.seed + 1
        )
        # The first fit has given the warnings about the channels.
        with holding_warnings():
            add_states(fills, _fit_and_fill(with_states, job._replace(fill_options=fill_options)))
    return fills


def _fill_container(data: Any, options: dict[str, Any], job: _Job) -> _Results:
    """Fill a frame, a series or an array as one table."""
    warn_of_channels_in_rows(data)
    frame, implied_options, restore = as_container(data, Options(**options))
    if options.get("sampling_rate") is not None:
        implied_options.pop("x", None)
    if "channels" in implied_options and options.get("channels") is None:
        empty = [name for name, column in frame.items() if column.isna().all()]
        if empty and not set(empty) <= set(implied_options["channels"]):
            warn(f"the series {empty} have no values, and are not filled")
    given, warnings = _read_quietly(frame, Options(**(implied_options | options)))
    for text in warnings:
        warn(text)
    extended = add_absent_rows(given, job.freq)
    is_added = np.zeros(len(extended.sheet.cells), bool)
    is_added[extended.rows[len(given.rows) :]] = True
    table = with_on_off_channels(extended)
    if message := left_out_message(table.left_out):
        warn(message)
    fills = _fill_with_states(extended, table, job)
    return _Results(
        lambda draw: restore(
            filled_result(table, _filled_values(fills, draw), fills.mask, is_added)
        ),
        lambda: restore(sd_result(table, fills.sd, fills.mask, is_added)),
        lambda: restore(mask_result(table, fills.mask, is_added)),
    )


def _fit_each_trial(tables: list[Table | None], job: _Job) -> list[Fills]:
    """Return the fills of each trial from its own fit, with one progress bar and one warning."""
    fills = []
    first_warnings = []
    for number, table in enumerate(progress_bar(job.progress, tables, desc="fit", unit=" epochs")):
        # Each trial has a different seed, since a shared one would correlate their draws.
        fill_options = replace(job.fill_options, seed=job.fill_options.seed + number)
        trial_job = job._replace(fill_options=fill_options, progress=False)
        with holding_warnings() as warnings:
            fills.append(
                Fills({}, {}, {}, {}) if table is None else _fit_and_fill(table, trial_job)
            )
        first_warnings += warnings[:1]
    if first_warnings:
        warn(
            f"{len(first_warnings):,} of {len(tables):,} epochs gave a warning. "
            f"The first: {first_warnings[0]}"
        )
    return fills


def _fill_trials(recorded: Recorded, job: _Job) -> _Results:
    """Fill a continuous recording, or each of several epochs on its own."""
    tables = [table and add_absent_rows(table, job.freq) for table in recorded.tables]
    if len(tables) == 1 and tables[0] is not None:
        fills = [_fit_and_fill(tables[0], job)]
    else:
        fills = _fit_each_trial(tables, job)

    def by_signal(numbers: list[ByChannel], otherwise: Callable[[Any], Any]) -> Samples:
        """Return the numbers of each signal. One that is no channel gets them from its samples."""
        return [
            [trial.get(signal.name, otherwise(signal.values)) for signal in recording.signals]
            for recording, trial in zip(recorded.recordings, numbers, strict=True)
        ]

    changed = by_signal([trial.mask for trial in fills], lambda y: np.zeros(len(y), bool))

    def filled(draw: int | None) -> Any:
        values = by_signal([_filled_values(trial, draw) for trial in fills], np.asarray)
        return recorded.restore(values, changed)

    def sd() -> Any:
        values = by_signal([trial.sd for trial in fills], lambda y: np.where(np.isnan(y), y, 0.0))
        return recorded.restore(values, None)

    return _Results(filled, sd, lambda: recorded.restore(changed, None))


def impute(
    df: Any,
    *,
    uncertainty: bool = False,
    seed: int = 0,
    progress: bool = True,
    replace_outliers: bool = False,
    freq: Duration | None = None,
    n_jobs: int | None = None,
    effort: str = "normal",
    backend: str | None = None,
    statistic: str = "mean",
    max_gap: int | Duration | None = None,
    draws: int | None = None,
    return_mask: bool = False,
    **options: Any,
) -> Any:
    """Fit a MOHSM to a table, and return a copy with its gaps filled and all else as it was.

    A table of more than 256 channels is filled in groups of related ones. Each of MNE's epochs that
    has gaps is fitted and filled on its own. Ctrl-C raises KeyboardInterrupt, also during the fit.

    The gaps of an on/off column, of 0 and 1 or of truth values, get the likelier state from a
    second fit. Those of a quality flag, such as "qc" or "valid", stay open.

    Parameters
    ----------
    df : DataFrame, Series, array or recording
        Of pandas, polars, Arrow, xarray or NumPy. A frame is read as by `read_table`. A NumPy array
        is (times,) or (times, channels), at even steps, and may be masked. A recording is MNE's
        `Raw` or `Epochs`, or ObsPy's `Stream` or `Trace`.
    uncertainty : bool, default False
        Also return the predictive standard deviations.
    seed : int, default 0
        For `fit`, and for the draws.
    progress : bool, default True
        Show a progress bar, on a terminal or in a notebook.
    replace_outliers : bool, default False
        Treat the readings that the fit set aside as gaps.
    freq : "auto", str or number, optional
        Add and fill the rows that are absent at this frequency, such as "15min". Without it the
        shape stays, and a warning says how many rows are absent.
    n_jobs : int, optional
        For `fit`, or the number of groups that are fitted at once.
    effort : {"quick", "normal", "thorough"}, default "normal"
        For `fit`.
    backend : {"dask"}, optional
        Send the work to the current Dask client.
    statistic : {"mean", "median"}, default "mean"
        What fills a gap. The mean keeps totals right, and the median has the least absolute error.
    max_gap : int or duration, optional
        Leave a gap wholly unfilled if it has more rows than this, or lasts longer, such as "6h".
    draws : int, optional
        Return a list of this many tables, each filled with a joint draw from the posterior.
    return_mask : bool, default False
        Also return which cells were filled.
    **options
        `transform`, `bounds`, `robust`, `volatility`, `trend`, `effects`, `calibrate`, `kinds` and
        `seasons` go to `fit`, and the others, such as `covariates`, to `read_table`.

    Returns
    -------
    filled : like `df`, or a list of those
        Nullable integers are rounded, and keep their type, and so do a trace's counts. A stream
        has one trace for each id. MNE's annotations and bad channels stay as they were.
    sd : like `df`
        Only with `uncertainty`. Its channels are zero where a value was observed.
    mask : like `df`
        Only with `return_mask`. It is true in the cells that were filled.

    Examples
    --------
    >>> table = pd.read_csv("data/sensors.csv")
    >>> int(table.isna().sum().sum()), int(mogptk_mohsm.impute(table).isna().sum().sum())
    (28, 0)
    """
    parameters = [name for name in inspect.signature(impute).parameters if name != "options"]
    reading_options = [field.name for field in fields(Options)]
    forwarded = [*SWITCHES, "seasons"]
    require_known("impute", options, [*parameters, *forwarded, *reading_options])
    # These two are checked here, since a table without gaps never reaches `fit`.
    checked_effort(effort)
    dask_client(backend)
    fill_options = FillOptions(
        replace_outliers=replace_outliers,
        statistic=statistic,
        max_gap=max_gap,
        draws=draws,
        seed=seed,
    )
    fit_options = {name: options.pop(name) for name in forwarded if name in options}
    fit_options |= {"seed": seed, "effort": effort}
    job = _Job(fit_options, fill_options, freq, progress, n_jobs, backend)
    recorded = as_recorded(df, Options(**options))
    results = _fill_container(df, options, job) if recorded is None else _fill_trials(recorded, job)

    filled = [results.filled(k) for k in range(draws)] if draws else results.filled(None)
    wanted = [filled]
    if uncertainty:
        wanted.append(results.sd())
    if return_mask:
        wanted.append(results.mask())
    return tuple(wanted) if len(wanted) > 1 else filled
