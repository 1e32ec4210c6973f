"""`Imputer` is a scikit-learn transformer, imported on first use as scikit-learn loads slowly."""

from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base.frames import foreign
from .._base.options import naming_options
from .._base.types import Duration
from .._models.conditioning import follow_levels
from .._models.spectral import MOHSM
from .._pipeline.statements import StatedBounds, StatedKinds
from .._tables.options import OneOrMore, Options
from .._tables.parsing.names import ROW_NUMBER
from .._tables.recordings.arrays import warn_of_channels_in_rows
from .._tables.recordings.labelled import has_time, is_xarray
from .._tables.recordings.mne_objects import is_epochs, is_raw
from .._tables.recordings.streams import is_stream
from .._tables.table import Table
from . import layout
from .complete_fit import fit_completely
from .containers import Container, as_container
from .filling import SWITCHES
from .fills import FillOptions, fill, mark_gaps
from .groups import GroupSettings, fit_in_groups, needs_groups, select_channels
from .results import filled_result


def _observed_channels(table: Table) -> list[str]:
    """Return the names of the channels that have at least one value."""
    return [name for name, channel in table.channels.items() if not np.isnan(channel.values).all()]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill gaps in a scikit-learn pipeline. `fit` learns the kernel, and `transform` conditions it.

    Every column of numbers is a channel. In a table of stacked sites, a column gives one channel
    for each site. The time is the column `x`, else a frame's dates, else its index; an array's
    rows are even steps. Rows must not be shuffled without their time.

    Parameters
    ----------
    P, Q : int, optional
        As for `MOHSM`. If they are left out, the fit chooses them.
    x : str or list of str, optional
        A frame's time column. It is passed on as it is.
    random_state : int, RandomState or None, default 0
        The seed of the fit, or the generator that draws it. None is NumPy's global state.
    n_jobs : int, optional
        As for `MOHSM.fit`.
    bounds : dict or bool, default True
        As for `MOHSM.fit`.
    power_transform, robust, volatility, trend, effects, calibrate : bool, default True
        As for `MOHSM.fit`, where the first is called `transform`.
    effort : {"quick", "normal", "thorough"}, default "normal"
        As for `MOHSM.fit`.
    covariates : str or list of str, optional
        Columns that are known drivers of the others. They are passed on as they are. An array's
        columns go by their numbers.
    kinds : dict or bool, default True
        As for `MOHSM.fit`.
    key : str, list of str or False, optional
        The columns or index levels that name the site of each row. By default they are the ones
        that explain why times repeat.
    statistic : {"mean", "median"}, default "mean"
        As for `impute`.
    max_gap : int or duration, optional
        As for `impute`.
    seasons : list of numbers or durations, optional
        As for `MOHSM.fit`.

    Attributes
    ----------
    model_ : MOHSM or list of MOHSM
        The fitted model. Above 256 channels there is one for each group of related ones.

    Examples
    --------
    >>> table = pd.read_csv("data/sensors.csv", index_col="time", parse_dates=True)
    >>> imputer = mogptk_mohsm.Imputer().fit(table[:72])
    >>> int(imputer.transform(table).isna().sum().sum())
    0
    """

    __module__ = "mogptk_mohsm"
    # Older pickles lack these attributes, and fall back on these defaults.
    effort = "normal"
    effects = True
    calibrate = True
    statistic = "mean"
    covariates: OneOrMore = None
    kinds: StatedKinds | bool = True
    key: OneOrMore = None
    max_gap: int | Duration | None = None
    seasons: Sequence[float | Duration] | None = None

    @naming_options
    def __init__(
        self,
        P: int | None = None,
        Q: int | None = None,
        *,
        x: Hashable | list[Hashable] = None,
        random_state: int | np.random.RandomState | None = 0,
        n_jobs: int | None = None,
        bounds: StatedBounds | bool = True,
        power_transform: bool = True,
        robust: bool = True,
        volatility: bool = True,
        trend: bool = True,
        effort: str = "normal",
        effects: bool = True,
        covariates: OneOrMore = None,
        calibrate: bool = True,
        kinds: StatedKinds | bool = True,
        key: OneOrMore = None,
        statistic: str = "mean",
        max_gap: int | Duration | None = None,
        seasons: Sequence[float | Duration] | None = None,
    ) -> None:
        self.P = P
        self.Q = Q
        self.x = x
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.bounds = bounds
        self.power_transform = power_transform
        self.robust = robust
        self.volatility = volatility
        self.trend = trend
        self.effort = effort
        self.effects = effects
        self.covariates = covariates
        self.calibrate = calibrate
        self.kinds = kinds
        self.key = key
        self.statistic = statistic
        self.max_gap = max_gap
        self.seasons = seasons

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, and migrate one of format 2, which has `_places` but no layout."""
        super().__setstate__(state)
        if "_places" in state:
            dataset = self.model_.dataset
            names = dataset.get_names()
            positions = self.__dict__.pop("_places")
            self._members = [names]
            self._layout = {
                "time": dataset[0].reading["options"]["x"],
                "keys": [],
                "places": positions,
                "ranges": {},
            }
            name_at = dict(zip(positions, names, strict=True))
            self._labels = [name_at.get(position) for position in range(self.n_features_in_)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validate(self, X: ArrayLike | pd.DataFrame, reset: bool) -> Container:
        """Return X as a container, after scikit-learn's checks. `reset` records its columns."""
        # An xarray without a time is a plain matrix of (times, channels).
        is_labelled = is_xarray(X) and (self.x is not None or has_time(X))
        if isinstance(X, pd.DataFrame) or foreign(X) is not None or is_labelled:
            container = as_container(X, Options(x=self.x))
            validate_data(self, container.frame, reset=reset, skip_check_array=True)
            return container
        if is_raw(X) or is_epochs(X) or is_stream(X):
            raise TypeError("an Imputer takes a frame or an array; impute() fills a recording")
        if isinstance(X, np.ma.MaskedArray):
            # scikit-learn would ignore the mask, and read the values under it.
            X = np.ma.filled(X if X.dtype.kind == "f" else X.astype(float), np.nan)
        array = validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan"
        )
        return as_container(array)

    def _match_layout(
        self, frame: pd.DataFrame, is_array: bool
    ) -> tuple[layout.Layout, list[Hashable]]:
        """Return the fitted layout adapted to this frame, and each column's label in the fit."""
        fitted = self._layout
        has_dates = self._models[0]._clock.common[0] is not None
        if is_array and (has_dates or fitted["keys"]):
            raise ValueError("the fit had dates or sites, which an array lacks: pass a DataFrame")
        time = fitted["time"] if self.x is not None else layout.find_time_columns(frame, None)
        if not has_dates and self.x is None and frame.index.dtype.kind == "M":
            time = [ROW_NUMBER]
        # scikit-learn checks the order of labels only if they are text, so others may have moved.
        labels = list(frame.columns)
        if not is_array and set(labels) == set(self._labels) and len(set(labels)) == len(labels):
            new_positions = {old: labels.index(self._labels[old]) for old in fitted["places"]}
            ranges = {new_positions[old]: extremes for old, extremes in fitted["ranges"].items()}
            changes = {"time": time, "places": list(new_positions.values()), "ranges": ranges}
            return fitted | changes, labels
        return fitted | {"time": time}, self._labels

    def _fit_options(self) -> dict[str, Any]:
        """Return the arguments for `MOHSM.fit`, with a seed drawn from `random_state` if needed."""
        options = {name: getattr(self, name) for name in (*SWITCHES, "effort")}
        # `transform` is a method here, so the parameter has another name.
        options["transform"] = self.power_transform
        if self.seasons is not None:
            options["seasons"] = self.seasons
        if isinstance(self.random_state, Integral):
            options["seed"] = self.random_state
        else:
            options["seed"] = check_random_state(self.random_state).randint(2**31 - 1)
        return options

    @property
    def _models(self) -> list[MOHSM]:
        """Return the fitted model of each group, as a list even if there is only one."""
        return self.model_ if isinstance(self.model_, list) else [self.model_]

    def fit(self, X: ArrayLike | pd.DataFrame, y: object = None) -> Self:
        """Learn the kernel. An error or Ctrl-C leaves the imputer as it was.

        Parameters
        ----------
        X : DataFrame or array of (times, channels)
            With NaN in the gaps.
        y : ignored
            It is here for pipelines.

        Returns
        -------
        self
        """
        earlier_state = dict(vars(self))
        try:
            self._fit(X)
        except BaseException:
            # scikit-learn would take the attributes that are already set for a finished fit.
            self.__dict__ = earlier_state
            raise
        return self

    def _fit(self, X: ArrayLike | pd.DataFrame) -> None:
        frame = self._validate(X, reset=True).frame
        warn_of_channels_in_rows(X)
        self._labels = list(frame.columns)
        self._layout = layout.infer_layout(frame, self.x, self.key, self.covariates)
        table = layout.read(frame, self._layout, self._labels, self.covariates)
        # This raises now for a bad `statistic` or `max_gap`, which only `transform` uses.
        mark_gaps(table, FillOptions(statistic=self.statistic, max_gap=self.max_gap))
        observed = _observed_channels(table)
        empty = [name for name in table.channels if name not in observed]
        if empty:
            raise ValueError(f"channel {empty[0]!r} has no values")
        fit_options = self._fit_options()
        if needs_groups(table):
            settings = GroupSettings(fit_options, fill_options=None, P=self.P, Q=self.Q)
            _, fitted = fit_in_groups(table, settings, progress=False, n_jobs=self.n_jobs)
            self._members = [group.members for group, _ in fitted]
            self.model_: Any = [model for _, model in fitted]
        else:
            self._members = [list(table.channels)]
            self.model_ = MOHSM(table.dataset(), self.P, self.Q)
            fit_completely(self.model_, progress=False, n_jobs=self.n_jobs, **fit_options)

    def transform(self, X: ArrayLike | pd.DataFrame) -> Any:
        """Fill the gaps of X from its own observations, under the learned kernel.

        Parameters
        ----------
        X : DataFrame or array of (times, channels)
            With the columns that `fit` saw. A column may be empty, and a site may be absent.

        Returns
        -------
        DataFrame or array
            A copy like X, without gaps in its channels but those beyond `max_gap`.
        """
        check_is_fitted(self)
        frame, implied_options, restore = self._validate(X, reset=False)
        is_array = implied_options.get("x") == ROW_NUMBER
        frame_layout, labels = self._match_layout(frame, is_array)
        layout.warn_of_open_truth_values(frame, frame_layout, self.covariates)
        table = layout.read(frame, frame_layout, labels, self.covariates)
        unseen = sorted(set(table.channels).difference(*self._members))
        if unseen:
            raise ValueError(f"the fit did not see {unseen[0]!r}; fit on a table with every site")
        fill_options = FillOptions(statistic=self.statistic, max_gap=self.max_gap)
        observed = _observed_channels(table)
        fills = mark_gaps(table, fill_options)
        for members, model in zip(self._members, self._models, strict=True):
            to_fill = [name for name in members if name in fills.mask and fills.mask[name].any()]
            if not to_fill:
                continue
            with_values = [name for name in model.dataset.get_names() if name in observed]
            if not with_values:
                raise ValueError(f"X has no values in {to_fill[0]!r} or any related column")
            conditioned = model.condition(select_channels(table, with_values).dataset())
            conditioned = follow_levels(conditioned, model)
            group_fills = fill(select_channels(table, to_fill), conditioned, fill_options)
            fills.values.update(group_fills.values)
        is_added = np.zeros(len(frame), bool)
        return restore(filled_result(table, fills.values, fills.mask, is_added))
