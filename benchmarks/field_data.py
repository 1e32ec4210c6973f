"""The outside tasks: ordinary tables with gaps, TSI-Bench, and published multi-output GP tasks."""

import tarfile

import matplotlib.cbook
import mogptk
import numpy as np
import pandas as pd
import statsmodels.datasets
from vega_datasets import local_data

from mogptk_mohsm.datasets import fetch
from mogptk_mohsm.datasets._recordings import GAUGES, gauge_readings, with_gaps

WINDOW, WINDOWS = 48, 72  # TSI-Bench's hours in a window, and windows in its test part


def transformer():
    return pd.read_csv(fetch("ett/ETTh1.csv"), index_col="date", parse_dates=True)


def load(first=12000, rows=720):
    return transformer().iloc[first : first + rows]


def gases(first=6000, rows=500):
    table = pd.read_csv(fetch("AirQualityUCI.csv"), sep=";", na_values=[-200])
    return table.loc[first : first + rows - 1, "CO(GT)":"AH"].drop(columns="NMHC(GT)")


def wind(first="2020-06-01", rows=1000, column="WSPD"):
    times = pd.date_range(first, periods=rows, freq="15min")
    readings = {gauge: gauge_readings(gauge, column) for gauge in GAUGES}
    return pd.DataFrame(
        {g: series[~series.index.duplicated()].reindex(times) for g, series in readings.items()}
    )


def weather(first=0, rows=730):
    columns = ["precipitation", "temp_max", "temp_min", "wind"]
    return local_data.seattle_weather()[columns].iloc[first : first + rows]


def economy():
    columns = ["realgdp", "realcons", "realinv", "realdpi", "cpi", "m1", "tbilrate", "unemp"]
    return statsmodels.datasets.macrodata.load_pandas().data[columns]


def jobs():
    goods = ["construction", "manufacturing", "retail_trade", "information"]
    others = ["financial_activities", "leisure_and_hospitality", "government", "mining_and_logging"]
    return local_data.us_employment()[goods + others]


def shares():
    with matplotlib.cbook.get_sample_data("Stocks.csv") as file:
        table = pd.read_csv(file, comment="#").dropna(subset="IBM")
    return table[["IBM", "AAPL", "MSFT", "XRX", "ADBE", "^GSPC", "^IXIC"]]


TABLES = {table.__name__: table for table in (load, gases, wind, weather, economy, jobs, shares)}


def field_gaps(truth, seed):
    """The cells hidden in outages, and those hidden one by one, less any that were empty."""
    rng, (n, m) = np.random.default_rng(seed), truth.shape
    length, outages = int(0.04 * n), np.zeros((n, m), bool)
    for column in range(m):
        for _ in range(3):
            first = rng.integers(1, n - length - 1)
            outages[first : first + length, column] = True
    scattered = (rng.random((n, m)) < 0.1) & ~outages
    return outages & ~np.isnan(truth), scattered & ~np.isnan(truth)


def as_dataset(gappy, x=None):
    """A channel for each column, without its NaNs. x is the row number unless given."""
    x = np.arange(len(gappy), dtype=float) if x is None else x
    return mogptk.DataSet(
        [mogptk.Data(x[~np.isnan(y)], y[~np.isnan(y)], name=str(j)) for j, y in enumerate(gappy.T)]
    )


def tsi_bench():
    """The training months and the test part of ETTh1, standardised by the former."""
    table = transformer()
    earlier = table.loc[:"2017-08-31"]
    table = (table - earlier.mean()) / earlier.std(ddof=0)
    return table.loc[:"2017-08-31"].to_numpy(), table.loc["2018-02-01":].to_numpy()[
        : WINDOW * WINDOWS
    ]


def tsi_gaps(mask, seed, channels=7):
    """A share of the cells, or for "runs" 36 hours in two thirds of the windows' channels."""
    rng = np.random.default_rng(seed)
    if mask != "runs":
        return rng.random((WINDOW * WINDOWS, channels)) < mask
    hidden = np.zeros((WINDOWS, WINDOW, channels), bool)
    for pair in rng.choice(WINDOWS * channels, 2 * WINDOWS * channels // 3, replace=False):
        first = rng.integers(12)
        hidden[pair // channels, first : first + 36, pair % channels] = True
    return hidden.reshape(-1, channels)


def electrodes(trial=0):
    """One trial of UCI's EEG database: 256 samples of 64 electrodes."""
    with tarfile.open(fetch("smni_eeg/c_1_co2c0000337.tar.gz")) as archive:
        member = archive.extractfile(f"c_1_co2c0000337/co2c0000337.rd.{trial:03d}.gz")
        columns = ["trial", "electrode", "sample", "value"]
        table = pd.read_csv(member, compression="gzip", sep=" ", comment="#", names=columns)
    return table.pivot(index="sample", columns="electrode", values="value")


def gpar_eeg(trial=0):
    table = electrodes(trial)[["F3", "F4", "F5", "F6", "FZ", "F1", "F2"]]
    dataset = as_dataset(table.to_numpy())
    for j in (4, 5, 6):
        dataset[j].remove_range(156, 255)
    return dataset


def jura():
    table = pd.read_csv(fetch("jura.csv"))
    sites, metals = table[["X", "Y"]].to_numpy(), ["Cd", "Ni", "Zn"]
    dataset = mogptk.DataSet([mogptk.Data(sites, table[m].to_numpy(), name=m) for m in metals])
    dataset["Cd"].remove_indices(np.arange(259, len(table)))
    return dataset


def walking(seed):
    table = pd.read_csv(fetch("HAR/Smartphone_Dataset/S02/walking1.csv"), header=None)
    x = np.arange(200.0)
    return with_gaps({str(j): (x, table[j].to_numpy()[:200]) for j in range(6)}, seed)
