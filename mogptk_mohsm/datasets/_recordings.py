"""These tasks use real recordings. `data/README.md` credits their sources."""

import mogptk
import numpy as np
import pandas as pd

from .._base.dataset import DataSet
from .._base.types import Array
from ._files import fetch
from ._splits import hide_block, hide_share

# Each GONU channel has a file, a column, a hidden range of dates and a share hidden at random.
_GONU_CHANNELS = {
    "Gold": ("lmba-gold-usd-am-daily.csv", "Price", ("2016-11-15", "2017-01-01"), 0.6),
    "Oil": ("brent-daily.csv", "Price", ("2018-10-05", "2018-12-31"), 0.3),
    "NASDAQ": ("nasdaq.csv", "Adj Close", None, 0.6),
    "USD": ("TWEXB.csv", "Price", ("2016-03-15", "2016-06-01"), 0.6),
}
# These electrodes are the channels of the EEG task.
_ELECTRODES = ("Fp1", "Fp2", "Fz", "Cz", "T3", "T4", "O1", "O2")
# These columns are the channels of the air quality task.
_AIR_SENSORS = ("CO(GT)", "C6H6(GT)", "NOx(GT)", "T", "RH")
# A quasar's redshift converts observed days to days in its rest frame.
_REDSHIFTS = {"Mrk335": 0.0258, "Mrk6": 0.0188, "3C120": 0.0330}
# These gauges in the Solent are the channels of the tide task.
GAUGES = ("bramblemet", "cambermet", "chimet", "sotonmet")


def gonu(seed: int = 0) -> mogptk.DataSet:
    """Return the weekly gold and oil prices and the NASDAQ and US dollar indices, 2015 to 2018.

    Each channel is detrended and normalised.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.

    Returns
    -------
    mogptk.DataSet
        The task's test points are hidden.
    """
    rng = np.random.default_rng(seed)
    dataset = DataSet()
    for name, (file, column, hidden_range, share) in _GONU_CHANNELS.items():
        table = pd.read_csv(fetch(f"gonu/{file}"), parse_dates=["Date"], na_values=".")
        table = table.dropna(subset=column)
        channel = mogptk.Data(table["Date"], table[column], name=name, x_labels="Date")
        channel.filter("2015-01-01", "2018-12-31")
        channel.aggregate("7D")
        channel.transform(mogptk.TransformDetrend)
        channel.transform(mogptk.TransformNormalize)
        if hidden_range is not None:
            channel.remove_range(*hidden_range)
        hide_share(channel, share, rng)
        dataset.append(channel)
    return dataset


def eeg(seed: int = 0, step: float = 0.5) -> mogptk.DataSet:
    """Return 60 s of EEG from eight electrodes, scaled to [−1, 1], with 30% of it hidden.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.
    step : float, default 0.5
        The seconds that each mean spans. The recording itself has a step of 0.2.

    Returns
    -------
    mogptk.DataSet
        The task's test points are hidden.
    """
    table = pd.read_csv(fetch("eeg.csv"))
    means = table.groupby(np.floor(table["time"] / step + 1e-9)).mean()
    x = (means.index.to_numpy() + 0.5) * step
    rng = np.random.default_rng(seed)
    dataset = DataSet()
    for name in _ELECTRODES:
        y = means[f"EEG {name}-Ref"].to_numpy()
        y = 2.0 * (y - y.min()) / np.ptp(y) - 1.0
        channel = mogptk.Data(x, y, name=name, x_labels="Seconds")
        hide_share(channel, 0.3, rng)
        dataset.append(channel)
    return dataset


def with_gaps(series: dict[str, tuple[Array, Array]], seed: int) -> mogptk.DataSet:
    """Return the series as standardised channels, with 15% hidden in a block and 30% at random."""
    rng = np.random.default_rng(seed)
    dataset = DataSet()
    for name, (hours, y) in series.items():
        observed = ~np.isnan(y)
        hours = hours[observed]
        y = y[observed]
        channel = mogptk.Data(hours, (y - y.mean()) / y.std(), name=name, x_labels="Hours")
        hide_block(channel, 0.15, rng)
        hide_share(channel, 0.3, rng)
        dataset.append(channel)
    return dataset


def gauge_readings(gauge: str, column: str = "DEPTH") -> "pd.Series[float]":
    """Return one of a gauge's columns, indexed by time. The default is the depth in metres."""
    table = pd.read_csv(fetch(f"bramblemet/{gauge}.csv.gz"), usecols=["Date", "Time", column])
    time = pd.to_datetime(table["Date"] + " " + table["Time"], format="%d/%m/%Y %H:%M")
    return table[column].set_axis(pd.DatetimeIndex(time)).dropna().sort_index()


def tide(seed: int = 0) -> mogptk.DataSet:
    """Return ten days of hourly depths at four Solent tide gauges.

    Each channel is standardised, and has a gap of 15% of its points.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.

    Returns
    -------
    mogptk.DataSet
        The task's test points are hidden.
    """
    series = {}
    for gauge in GAUGES:
        depth = gauge_readings(gauge)
        hours = ((depth.index - pd.Timestamp("2020-06-01")) / pd.Timedelta("1h")).to_numpy()
        keep = (hours % 1 == 0) & (hours >= 0) & (hours < 240)
        series[gauge] = hours[keep], depth.to_numpy()[keep]
    return with_gaps(series, seed)


def air(seed: int = 0, hours: int = 240) -> mogptk.DataSet:
    """Return hourly readings of three gases, the temperature and the humidity.

    Each channel is standardised, and has a gap of 15% of its points.

    Parameters
    ----------
    seed : int, default 0
        Seeds the choice of hidden points.
    hours : int, default 240
        The number of hours to take from the start of the recording.

    Returns
    -------
    mogptk.DataSet
        The task's test points are hidden.
    """
    table = pd.read_csv(fetch("AirQualityUCI.csv"), sep=";", na_values=[-200], nrows=hours)
    x = np.arange(len(table), dtype=float)
    return with_gaps({name: (x, table[name].to_numpy()) for name in _AIR_SENSORS}, seed)


def quasar(name: str = "Mrk335") -> mogptk.DataSet:
    """Return a quasar's continuum and its echo in Hβ, with error bars, over rest-frame days.

    Parameters
    ----------
    name : {"Mrk335", "Mrk6", "3C120"}, default "Mrk335"
        The quasar.

    Returns
    -------
    mogptk.DataSet
        No points are hidden.
    """
    if name not in _REDSHIFTS:
        raise ValueError(f"name must be one of {', '.join(_REDSHIFTS)}, not {name!r}")
    dataset = DataSet()
    for channel, file in (("continuum", "Conti"), ("Hbeta", "Hbeta")):
        day, flux, error = np.loadtxt(fetch(f"agn/{name}{file}.txt"), unpack=True)
        day /= 1.0 + _REDSHIFTS[name]
        dataset.append(mogptk.Data(day, flux, error, name=channel, x_labels="Days"))
    return dataset
