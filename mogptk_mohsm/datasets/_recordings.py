"""The tasks on real recordings. `data/README.md` credits their sources."""

import mogptk
import numpy as np
import pandas as pd

from .._base.types import Array
from ._files import fetch
from ._splits import hide_share, hide_stretch

# name: file, column, hidden range, hidden share
_GONU = {
    "Gold": ("lmba-gold-usd-am-daily.csv", "Price", ("2016-11-15", "2017-01-01"), 0.6),
    "Oil": ("brent-daily.csv", "Price", ("2018-10-05", "2018-12-31"), 0.3),
    "NASDAQ": ("nasdaq.csv", "Adj Close", None, 0.6),
    "USD": ("TWEXB.csv", "Price", ("2016-03-15", "2016-06-01"), 0.6),
}
_ELECTRODES = ("Fp1", "Fp2", "Fz", "Cz", "T3", "T4", "O1", "O2")
_SENSORS = ("CO(GT)", "C6H6(GT)", "NOx(GT)", "T", "RH")
_REDSHIFTS = {"Mrk335": 0.0258, "Mrk6": 0.0188, "3C120": 0.0330}
GAUGES = ("bramblemet", "cambermet", "chimet", "sotonmet")


def gonu(seed: int = 0) -> mogptk.DataSet:
    """Weekly gold, oil, NASDAQ and US dollar index, 2015 to 2018, detrended and normalised.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.

    Returns
    -------
    mogptk.DataSet
        With the task's points hidden.
    """
    rng, dataset = np.random.default_rng(seed), mogptk.DataSet()
    for name, (file, column, hidden, share) in _GONU.items():
        table = pd.read_csv(fetch(f"gonu/{file}"), parse_dates=["Date"], na_values=".")
        table = table.dropna(subset=column)
        channel = mogptk.Data(table["Date"], table[column], name=name, x_labels="Date")
        channel.filter("2015-01-01", "2018-12-31")
        channel.aggregate("7D")
        channel.transform(mogptk.TransformDetrend)
        channel.transform(mogptk.TransformNormalize)
        if hidden is not None:
            channel.remove_range(*hidden)
        hide_share(channel, share, rng)
        dataset.append(channel)
    return dataset


def eeg(seed: int = 0, step: float = 0.5) -> mogptk.DataSet:
    """Eight electrodes for 60 s, scaled to [−1, 1], with 30% hidden.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.
    step : float, default 0.5
        The seconds that each mean spans. The recording itself has a step of 0.2.

    Returns
    -------
    mogptk.DataSet
        With the task's points hidden.
    """
    table = pd.read_csv(fetch("eeg.csv"))
    means = table.groupby(np.floor(table["time"] / step + 1e-9)).mean()
    x = (means.index.to_numpy() + 0.5) * step
    rng, dataset = np.random.default_rng(seed), mogptk.DataSet()
    for name in _ELECTRODES:
        y = means[f"EEG {name}-Ref"].to_numpy()
        y = 2.0 * (y - y.min()) / np.ptp(y) - 1.0
        channel = mogptk.Data(x, y, name=name, x_labels="Seconds")
        hide_share(channel, 0.3, rng)
        dataset.append(channel)
    return dataset


def with_gaps(series: dict[str, tuple[Array, Array]], seed: int) -> mogptk.DataSet:
    """The series standardised, each with 15% hidden in a row and then 30% at random."""
    rng, dataset = np.random.default_rng(seed), mogptk.DataSet()
    for name, (hours, y) in series.items():
        hours, y = hours[~np.isnan(y)], y[~np.isnan(y)]
        channel = mogptk.Data(hours, (y - y.mean()) / y.std(), name=name, x_labels="Hours")
        hide_stretch(channel, 0.15, rng)
        hide_share(channel, 0.3, rng)
        dataset.append(channel)
    return dataset


def gauge_readings(gauge: str, column: str = "DEPTH") -> "pd.Series[float]":
    """One of a gauge's columns by time: by default the water's depth in metres."""
    table = pd.read_csv(fetch(f"bramblemet/{gauge}.csv.gz"), usecols=["Date", "Time", column])
    time = pd.to_datetime(table["Date"] + " " + table["Time"], format="%d/%m/%Y %H:%M")
    return table[column].set_axis(pd.DatetimeIndex(time)).dropna().sort_index()


def tide(seed: int = 0) -> mogptk.DataSet:
    """Four Solent tide gauges, hourly for ten days, standardised, each with a 15% gap.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.

    Returns
    -------
    mogptk.DataSet
        With the task's points hidden.
    """
    series = {}
    for gauge in GAUGES:
        depth = gauge_readings(gauge)
        hours = ((depth.index - pd.Timestamp("2020-06-01")) / pd.Timedelta("1h")).to_numpy()
        keep = (hours % 1 == 0) & (hours >= 0) & (hours < 240)
        series[gauge] = hours[keep], depth.to_numpy()[keep]
    return with_gaps(series, seed)


def air(seed: int = 0, hours: int = 240) -> mogptk.DataSet:
    """Three gases, temperature and humidity, hourly, standardised, each with a 15% gap.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.
    hours : int, default 240
        How many to take from the start.

    Returns
    -------
    mogptk.DataSet
        With the task's points hidden.
    """
    table = pd.read_csv(fetch("AirQualityUCI.csv"), sep=";", na_values=[-200], nrows=hours)
    x = np.arange(len(table), dtype=float)
    return with_gaps({name: (x, table[name].to_numpy()) for name in _SENSORS}, seed)


def quasar(name: str = "Mrk335") -> mogptk.DataSet:
    """A quasar's continuum and its echo in Hβ, with error bars, in days of its own frame.

    Parameters
    ----------
    name : {"Mrk335", "Mrk6", "3C120"}, default "Mrk335"
        The quasar.

    Returns
    -------
    mogptk.DataSet
        With nothing hidden.
    """
    if name not in _REDSHIFTS:
        raise ValueError(f"name must be one of {', '.join(_REDSHIFTS)}, not {name!r}")
    dataset = mogptk.DataSet()
    for channel, file in (("continuum", "Conti"), ("Hbeta", "Hbeta")):
        day, flux, error = np.loadtxt(fetch(f"agn/{name}{file}.txt"), unpack=True)
        day /= 1.0 + _REDSHIFTS[name]
        dataset.append(mogptk.Data(day, flux, error, name=channel, x_labels="Days"))
    return dataset
