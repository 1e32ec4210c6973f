"""A scikit-learn transformer. It is imported on first use, since scikit-learn loads slowly."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from .._adapting.bounds import StatedBounds
from .._base.types import Array
from .._models.spectral import MOHSM
from .._tables.columns import time_column
from .._tables.options import OneOrMore, Options, listed, trimmed
from .._tables.parsing import values
from .._tables.parsing.names import ROW_NUMBER
from .._tables.reading import parse_table
from .._tables.results.writing import into_frame
from .._tables.table import Channel, Table
from .filling import as_frame
from .fills import fill
from .groups import Recipe, in_groups, is_wide, part_of


class Imputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill gaps in a scikit-learn pipeline. `fit` learns the kernel, and `transform` conditions it.

    Every column of numbers is a channel. The time is the column `x`, else a frame's dates, else its
    index; an array's rows are even steps. Rows must not be shuffled without their time.

    Parameters
    ----------
    P, Q : int, optional
        As for `MOHSM`. Left out, the fit chooses them.
    x : str or list of str, optional
        A frame's time column. It is passed on as it is.
    random_state : int, default 0
        The seed of the fit.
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

    Attributes
    ----------
    model_ : MOHSM or list of MOHSM
        The fitted model. Above 256 channels there is one for each group of related ones.
    """

    __module__ = "mogptk_mohsm"
    # For pickles that were made without them.
    effort, effects, calibrate = "normal", True, True
    covariates: OneOrMore = None

    def __init__(
        self,
        P: int | None = None,
        Q: int | None = None,
        *,
        x: Hashable | list[Hashable] = None,
        random_state: int | None = 0,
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
    ) -> None:
        self.P, self.Q, self.x, self.random_state, self.n_jobs = P, Q, x, random_state, n_jobs
        self.bounds, self.power_transform, self.robust = bounds, power_transform, robust
        self.volatility, self.trend, self.effort = volatility, trend, effort
        self.effects, self.covariates, self.calibrate = effects, covariates, calibrate

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "model_" in state and "_names" not in state:  # format 2
            self._names = self.model_.dataset.get_names()
            self._members = [self._names]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _frame(self, X: ArrayLike | pd.DataFrame, reset: bool) -> pd.DataFrame:
        if isinstance(X, pd.DataFrame):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        floats = [np.float64, np.float32]
        return as_frame(
            validate_data(self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan")
        )[0]

    def _time_of(self, frame: pd.DataFrame) -> list[str]:
        if self.x is not None:
            return [trimmed(name) for name in (self.x if isinstance(self.x, list) else [self.x])]
        index = frame.index.to_series()
        if frame.index.dtype.kind not in "mM" and not isinstance(frame.index, pd.PeriodIndex):
            if dated := [trimmed(n) for n, c in frame.items() if values.mostly(c, values.is_date)]:
                return dated[:1]
            if not (values.holds_numbers(index) or time_column.has_dates(index)):
                return [ROW_NUMBER]
        return [trimmed(frame.index.name or "index")]

    def _table(self, frame: pd.DataFrame, time: list[str], channels: list[str]) -> Table:
        layout = Options(
            x=time, channels=channels, covariates=self.covariates, key=False, error_bars=False
        )
        return parse_table(frame, layout)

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
        frame = self._frame(X, reset=True)
        time = self._time_of(frame)
        self._places = [
            place
            for place, (name, column) in enumerate(frame.items())
            if trimmed(name) not in (*time, *map(trimmed, listed(self.covariates)))
            and column.dtype.kind != "b"
            and (column.dtype.kind in "iuf" or values.holds_numbers(column))
        ]
        if not self._places:
            raise ValueError("X has no column of numbers")
        table = self._table(frame, time, [trimmed(frame.columns[p]) for p in self._places])
        switches: dict[str, Any] = {
            n: getattr(self, n)
            for n in ("bounds", "robust", "volatility", "trend", "effects", "effort", "calibrate")
        }
        switches |= {"seed": self.random_state or 0, "transform": self.power_transform}
        self._names = list(table.channels)
        if is_wide(table):
            recipe = Recipe(switches, self.P, self.Q, keep_models=True)
            fitted = in_groups(table, recipe, False, self.n_jobs)[1]
            self._members = [group.members for group, _ in fitted]
            self.model_: Any = [model for _, model in fitted]
        else:
            self._members = [self._names]
            self.model_ = MOHSM(table.dataset(), self.P, self.Q)
            self.model_.fit(progress=False, n_jobs=self.n_jobs, **switches)
        return self

    def transform(self, X: ArrayLike | pd.DataFrame) -> Array | pd.DataFrame:
        """Fill the gaps of X from its own observations, under the learned kernel.

        Parameters
        ----------
        X : DataFrame or array of (times, channels)
            With the columns that `fit` saw. A column may be empty.

        Returns
        -------
        DataFrame or array
            A copy like X, without gaps in its channels.
        """
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        names = dict(zip(self._places, self._names, strict=True))
        seen = {trimmed(frame.columns[p]): p for p in names if frame.iloc[:, p].notna().any()}
        if not seen:
            raise ValueError("X has no values to fill its gaps from")
        table = self._table(frame, self._time_of(frame), list(seen))
        table.channels = {names[seen[label]]: channel for label, channel in table.channels.items()}
        observed, points = set(table.channels), np.arange(len(table.rows))
        for place, name in names.items():
            table.channels.setdefault(name, Channel(points, place, np.full(len(points), np.nan)))
        numbers, _, filled = fill(table, None)
        models = self.model_ if isinstance(self.model_, list) else [self.model_]
        for members, model in zip(self._members, models, strict=True):
            if any(filled[name].any() for name in members):
                if not (known := [n for n in model.dataset.get_names() if n in observed]):
                    raise ValueError(f"X has no values in {members[0]!r} or any related column")
                given = model.condition(part_of(table, known).dataset())
                numbers |= fill(part_of(table, members), given).values
        result = into_frame(table, numbers, filled)
        return result if isinstance(X, pd.DataFrame) else np.array(result)
