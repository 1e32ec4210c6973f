"""Ways to fill a table's NaNs."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from field_data import as_dataset
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import mogptk_mohsm as mm

ITERATIONS = 60  # of the factor model's EM


class Filled(NamedTuple):
    """Every cell, gap or not, with a two-sigma band if the method has one."""

    mean: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


def predicted(model, x):
    """The median, since the scores are absolute errors."""
    table = model.predict_frame(x)
    columns = (table[name].to_numpy() for name in ("median", "lower", "upper"))
    return Filled(*(column.reshape(len(model.dataset), -1).T for column in columns))


def mohsm(gappy, x=None, **options):
    x = np.arange(len(gappy), dtype=float) if x is None else x
    return predicted(mm.MOHSM(as_dataset(gappy, x)).fit(progress=False, **options), x)


def lines(gappy):
    return Filled(pd.DataFrame(gappy).interpolate(limit_direction="both").to_numpy())


def _factor_fit(gappy):
    factors = int(min(np.clip(gappy.shape[1] // 2, 2, 6), gappy.shape[1]))
    model = DynamicFactorMQ(
        pd.DataFrame(gappy).rename(columns=str),
        factors=factors,
        factor_orders=2,
        idiosyncratic_ar1=True,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the iterations were not enough
        return model.fit(maxiter=ITERATIONS, disp=False)


def factor_model_converges(gappy):
    return _factor_fit(gappy).mle_retvals["iter"] < ITERATIONS


def factor_model(gappy):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        smoothed = _factor_fit(gappy).get_prediction(information_set="smoothed")
        mean, sd = (np.reshape(v, gappy.shape) for v in (smoothed.predicted_mean, smoothed.se_mean))
    return Filled(mean, mean - 2 * sd, mean + 2 * sd)


def trees(gappy):
    """Each column from the others, from all columns a row earlier and later, and from the time."""
    table = pd.DataFrame(gappy)
    features = np.column_stack([table, table.shift(1), table.shift(-1), np.arange(len(table))])
    imputer = IterativeImputer(ExtraTreesRegressor(30, random_state=0), max_iter=4, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # likewise
        return Filled(imputer.fit_transform(features)[:, : gappy.shape[1]])
