"""A scikit-learn transformer. It is imported on first use, since scikit-learn loads slowly."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from .._adapting.bounds import StatedBounds
from .._adapting.kinds import StatedKinds
from .._base.frames import foreign
from .._base.options import naming_options
from .._base.types import Duration
from .._models.conditioning import follow_levels
from .._models.spectral import MOHSM
from .._tables.options import OneOrMore
from .._tables.parsing.names import ROW_NUMBER
from .._tables.results.writing import into_frame
from .._tables.table import Table
from . import layout
from .containers import Container, container
from .filling import SWITCHES
from .fills import Wishes, fill, unfilled
from .groups import Recipe, in_groups, is_wide, part_of


def _observed(table: Table) -> list[str]:
    return [name for name, own in table.channels.items() if not np.isnan(own.values).all()]


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill gaps in a scikit-learn pipeline. `fit` learns the kernel, and `transform` conditions it.

    Every column of numbers is a channel, and in a table of stacked sites one for each site. The
    time is the column `x`, else a frame's dates, else its index; an array's rows are even steps.
    Rows must not be shuffled without their time.

    Parameters
    ----------
    P, Q : int, optional
        As for `MOHSM`. Left out, the fit chooses them.
    x : str or list of str, optional
        A frame's time column. It is passed on as it is.
    random_state : int, RandomState or None, default 0
        The seed of the fit, or what draws it. None is NumPy's global state.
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
        The columns or index levels that name the site of each row. Left out, those that explain
        why times repeat.
    statistic : {"mean", "median"}, default "mean"
        As for `impute`.
    max_gap : int or duration, optional
        As for `impute`.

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
    # For pickles that were made without them.
    effort, effects, calibrate, statistic = "normal", True, True, "mean"
    covariates: OneOrMore = None
    kinds: StatedKinds | bool = True
    key: OneOrMore = None
    max_gap: int | Duration | None = None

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
    ) -> None:
        self.P, self.Q, self.x, self.random_state, self.n_jobs = P, Q, x, random_state, n_jobs
        self.bounds, self.power_transform, self.robust = bounds, power_transform, robust
        self.volatility, self.trend, self.effort = volatility, trend, effort
        self.effects, self.covariates, self.calibrate = effects, covariates, calibrate
        self.kinds, self.key, self.statistic, self.max_gap = kinds, key, statistic, max_gap

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_places" in state:  # format 2
            names, first = self.model_.dataset.get_names(), self.model_.dataset[0]
            self._members, places = [names], self.__dict__.pop("_places")
            self._layout = {"time": first.reading["options"]["x"], "keys": [], "places": places}
            self._layout["ranges"] = {}
            named = dict(zip(places, names, strict=True))
            self._labels = [named.get(place) for place in range(self.n_features_in_)]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _container(self, X: ArrayLike | pd.DataFrame, reset: bool) -> Container:
        if isinstance(X, pd.DataFrame) or foreign(X) is not None:
            found = container(X)
            validate_data(self, found.frame, reset=reset, skip_check_array=True)
            return found
        if isinstance(X, np.ma.MaskedArray):  # scikit-learn would read what lies under the mask
            X = np.ma.filled(X if X.dtype.kind == "f" else X.astype(float), np.nan)
        floats = [np.float64, np.float32]
        return container(
            validate_data(self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan")
        )

    def _layout_of(
        self, frame: pd.DataFrame, is_array: bool
    ) -> tuple[layout.Layout, list[Hashable]]:
        """The fitted layout in this frame, and the label that each of its columns had then."""
        fitted, labels = self._layout, list(frame.columns)
        dated = self._models[0]._clock.common[0] is not None
        if is_array and (dated or fitted["keys"]):
            raise ValueError("the fit had dates or sites, which an array lacks: pass a DataFrame")
        time = fitted["time"] if self.x is not None else layout.time_of(frame, None)
        if not dated and self.x is None and frame.index.dtype.kind == "M":
            time = [ROW_NUMBER]
        places = fitted["places"]
        # scikit-learn compares labels only if they are text.
        if not is_array and set(labels) == set(self._labels) and len(set(labels)) == len(labels):
            moved = {p: labels.index(self._labels[p]) for p in places}
            ranges = {moved[p]: own for p, own in fitted["ranges"].items()}
            return fitted | {"time": time, "places": list(moved.values()), "ranges": ranges}, labels
        return fitted | {"time": time}, self._labels

    @property
    def _models(self) -> list[MOHSM]:
        return self.model_ if isinstance(self.model_, list) else [self.model_]

    def fit(self, X: ArrayLike | pd.DataFrame, y: object = None) -> Self:
        """Learn the kernel.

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
        frame = self._container(X, reset=True).frame
        self._labels = list(frame.columns)
        self._layout = layout.layout_of(frame, self.x, self.key, self.covariates)
        table = layout.read(frame, self._layout, self._labels, self.covariates)
        unfilled(table, Wishes(statistic=self.statistic, max_gap=self.max_gap))  # checks those
        if empty := [name for name in table.channels if name not in _observed(table)]:
            raise ValueError(f"channel {empty[0]!r} has no values")
        seed = self.random_state
        switches: dict[str, Any] = {n: getattr(self, n) for n in (*SWITCHES, "effort")} | {
            "transform": self.power_transform,
            "seed": seed
            if isinstance(seed, Integral)
            else check_random_state(seed).randint(2**31 - 1),
        }
        if is_wide(table):
            fitted = in_groups(table, Recipe(switches, None, self.P, self.Q), False, self.n_jobs)[1]
            self._members = [group.members for group, _ in fitted]
            self.model_: Any = [model for _, model in fitted]
        else:
            self._members = [list(table.channels)]
            self.model_ = MOHSM(table.dataset(), self.P, self.Q)
            self.model_.fit(progress=False, n_jobs=self.n_jobs, **switches)
        return self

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
        frame, implied, restore = self._container(X, reset=False)
        table = layout.read(frame, *self._layout_of(frame, bool(implied)), self.covariates)
        if unseen := sorted(set(table.channels).difference(*self._members)):
            raise ValueError(f"the fit did not see {unseen[0]!r}; fit on a table with every site")
        wishes, observed = Wishes(statistic=self.statistic, max_gap=self.max_gap), _observed(table)
        values, _, filled, _ = unfilled(table, wishes)
        for members, model in zip(self._members, self._models, strict=True):
            if gappy := [name for name in members if name in filled and filled[name].any()]:
                if not (known := [name for name in model.dataset.get_names() if name in observed]):
                    raise ValueError(f"X has no values in {gappy[0]!r} or any related column")
                given = follow_levels(model.condition(part_of(table, known).dataset()), model)
                values |= fill(part_of(table, gappy), given, wishes).values
        return restore(into_frame(table, values, filled), True)
