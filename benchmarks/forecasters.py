"""The rivals in the forecast benchmarks."""

import functools
import warnings

import joblib
import numpy as np
from report import DOCS
from statsmodels.tsa import seasonal
from statsmodels.tsa.holtwinters import ExponentialSmoothing, SimpleExpSmoothing

# The rivals do not change with the package. Delete the folder if they do.
cached = joblib.Memory(DOCS.parent / "output" / "rivals", verbose=0).cache


@functools.cache
def _chronos_pipeline():
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


@cached
def chronos(past, steps):
    """Return Chronos-2's median forecast of all columns at once."""
    quantiles, _ = _chronos_pipeline().predict_quantiles(
        [past.T.astype(np.float32)], prediction_length=steps, quantile_levels=[0.5]
    )
    return quantiles[0][..., 0].numpy().T


@cached
def mstl(past, day):
    """Return a week of each season's last cycle, on an exponential smoothing of the rest."""
    parts = seasonal.MSTL(past, periods=(day, 7 * day)).fit()
    rest = SimpleExpSmoothing(parts.trend + parts.resid, initialization_method="estimated").fit()
    days, weeks = parts.seasonal.T
    return rest.forecast(7 * day) + np.tile(days[-day:], 7) + weeks[-7 * day :]


@cached
def holt_winters(past, steps):
    """Return the forecast of a monthly series with a damped trend, and the season of lower AIC."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on convergence
        fits = [
            ExponentialSmoothing(
                past, trend="add", damped_trend=True, seasonal=season, seasonal_periods=12
            ).fit()
            for season in (("add", "mul") if past.min() > 0 else ("add",))
        ]
    return min(fits, key=lambda fit: fit.aic).forecast(steps)
