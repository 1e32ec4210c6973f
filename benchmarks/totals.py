"""Whether the fills of skewed channels add up to what was hidden, by the mean and by the median."""

import logging
import warnings

import field_data as data
import joblib
import numpy as np
import pandas as pd
import recordings
from report import publish
from scipy.signal import lfilter

import mogptk_mohsm as mm

RECORDS = 24


def _wandering(seed, shape):
    return lfilter([0.6], [1, -0.8], np.random.default_rng([seed, 1]).normal(size=shape), axis=0)


def rain(seed):
    amounts = np.random.default_rng([seed, 2]).gamma(0.8, 11, (730, 1))
    return ((_wandering(seed, (730, 1)) > 0.4) * amounts).round(1)


def concentrations(seed):
    return np.exp(0.6 * _wandering(seed, (500, 1)) + 0.6 * _wandering(seed + RECORDS, (500, 2)))


SERIES = {
    "Made-up rain, two thirds dry": rain,
    "Made-up log-normal concentrations": concentrations,
    "Seattle's rain, beside its weather": lambda seed: data.weather(30 * seed).to_numpy(),
    "Carbon monoxide, alone": lambda seed: data.gases(360 * seed).to_numpy(float)[:, :1],
}


def totals(name, seed):
    """Of the first column: what was hidden, and both fills."""
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    truth = SERIES[name](seed)
    kinds = (recordings.hidden_cells(truth.shape, kind, seed) for kind in ("outages", "long"))
    hidden = np.logical_or(*kinds) & ~np.isnan(truth)
    model = mm.MOHSM(data.as_dataset(np.where(hidden, np.nan, truth))).fit(progress=False)
    table = model.predict_frame({"0": np.flatnonzero(hidden[:, 0])})
    return truth[hidden[:, 0], 0].sum(), table["mean"].sum(), table["median"].sum()


if __name__ == "__main__":
    found = joblib.Parallel(-1)(
        joblib.delayed(totals)(n, s) for n in SERIES for s in range(RECORDS)
    )
    found = np.reshape(found, (len(SERIES), RECORDS, 3)).sum(1)
    table = pd.DataFrame(found[:, 1:] / found[:, :1], list(SERIES), ["Mean", "Median"])
    publish("totals", table.map("{:.2f}".format).rename_axis("Filled over true total"))
