"""`impute` fits a model to a table and fills its gaps in one call."""

import inspect
from dataclasses import fields
from typing import Any

from .._base.options import require_known
from .._base.types import Duration
from .._models.spectral import MOHSM
from .._parallel.workers import dask_client
from .._search.budget import checked_effort
from .._tables.options import Options
from .._tables.reading import parse_table
from .._tables.results.absent import add_absent_rows
from .._tables.results.writing import into_frame, into_mask
from .containers import as_container
from .fills import FillOptions, fill, mark_gaps
from .groups import GroupSettings, fit_in_groups, needs_groups

# These arguments of `fit` say how it adapts to the data.
SWITCHES = ("transform", "bounds", "robust", "volatility", "trend", "effects", "calibrate", "kinds")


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

    A table of more than 256 channels is filled in groups of related ones.

    Parameters
    ----------
    df : DataFrame, Series or array
        Of pandas, polars, Arrow, xarray or NumPy. A frame is read as by `read_table`. A NumPy array
        is (times,) or (times, channels), at even steps, and may be masked.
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
        `transform`, `bounds`, `robust`, `volatility`, `trend`, `effects`, `calibrate` and `kinds`
        go to `fit`, and the others, such as `covariates`, to `read_table`.

    Returns
    -------
    filled : like `df`, or a list of those
        Nullable integers are rounded, and keep their type.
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
    require_known("impute", options, [*parameters, *SWITCHES, *reading_options])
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
    frame, implied_options, restore = as_container(df, options.get("x"))
    fit_options = {name: options.pop(name) for name in SWITCHES if name in options}
    fit_options |= {"seed": seed, "effort": effort}
    table = parse_table(frame, Options(**(implied_options | options)))
    table = add_absent_rows(table, freq)

    fills = mark_gaps(table, fill_options)
    if replace_outliers or any(gaps.any() for gaps in fills.mask.values()):
        if needs_groups(table):
            settings = GroupSettings(fit_options, fill_options)
            fills, _ = fit_in_groups(table, settings, progress, n_jobs, backend)
        else:
            model = MOHSM(table.dataset())
            model.fit(progress=progress, n_jobs=n_jobs, backend=backend, **fit_options)
            fills = fill(table, model, fill_options)

    if draws:
        filled = []
        for k in range(draws):
            draw = {name: samples[:, k] for name, samples in fills.draws.items()}
            filled.append(restore(into_frame(table, draw, fills.mask), True))
    else:
        filled = restore(into_frame(table, fills.values, fills.mask), True)
    results = [filled]
    if uncertainty:
        results.append(restore(into_frame(table, fills.sd, fills.mask, as_floats=True), False))
    if return_mask:
        results.append(restore(into_mask(table, fills.mask), False))
    return tuple(results) if len(results) > 1 else results[0]
