"""These synthetic data sets each have a known feature. Fixtures and test files share them.

The models that are fitted to them once per run are fixtures in `conftest.py`.
"""

import mogptk
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

# A smooth signal, for outliers, bounds and warping.

INPUTS = np.arange(200.0)


def smooth_pair(change=None, seed=0):
    """Return two noisy views of one smooth signal. `change` edits their values in place."""
    rng = np.random.default_rng(seed)
    ys = 3.8 * gaussian_filter1d(rng.normal(size=200), 4.0) + 0.05 * rng.normal(size=(2, 200))
    if change is not None:
        change(ys)
    dataset = mogptk.DataSet(INPUTS, list(ys), names=["a", "b"])
    dataset[0].remove_indices(np.r_[40:46, 70:76, 120:126])
    return dataset


# Ten days of hourly readings, for angles, meters, sums and stuck sensors.

N_HOURS = 240
HOURS = np.arange(N_HOURS)
TIMESTAMPS = pd.date_range("2024-01-01", periods=N_HOURS, freq="h", name="time")
IN_GAP = (HOURS % 40 >= 20) & (HOURS % 40 < 29)


def ar1_series(seed=20, size=N_HOURS):
    """Return an AR(1) series with a variance of about one."""
    return lfilter([0.44], [1, -0.9], np.random.default_rng(seed).normal(size=size), axis=0)


def hourly_with_gaps(**columns):
    """Return an hourly table of these columns, with nine hours missing in every forty."""
    return pd.DataFrame(
        {name: np.where(IN_GAP, np.nan, y) for name, y in columns.items()}, TIMESTAMPS
    )


def angles():
    """Return a direction in degrees that swings to either side of north."""
    return (50 * np.sin(HOURS / 12) + 8 * ar1_series()) % 360


def meter_readings():
    """Return the readings of a cumulative meter that rolls over once, at 10,000."""
    rng = np.random.default_rng(20)
    in_use = np.repeat(rng.random(N_HOURS // 4) < 0.5, 4)
    consumption = in_use * rng.gamma(4, 1, N_HOURS)
    return (9800 + np.cumsum(consumption)) % 10_000


def shares():
    """Return three percentages that add up to 100."""
    sizes = np.exp(0.5 * ar1_series(size=(N_HOURS, 3)))
    return pd.DataFrame(100 * sizes / sizes.sum(1, keepdims=True), TIMESTAMPS, list("abc"))


# Daily readings, for responses to covariates and for steps.

DAYS = pd.date_range("2022-01-01", periods=400)


def well(seed=20):
    """Return daily rain, and the water level (head) of a well that responds to it slowly."""
    rng = np.random.default_rng(seed)
    rain = (rng.random(400) < 0.35) * rng.gamma(0.9, 7, 400)
    head = 10 + lfilter([0.01], [1, -0.95], rain - 2.2) + rng.normal(0, 0.01, 400)
    return pd.DataFrame({"rain": rain, "head": head}, DAYS)


def pair_with_step(seed=20):
    """Return two related channels that step by 50 and -25 on day 300."""
    rng, level = np.random.default_rng(seed), 50.0 * (np.arange(400) >= 300)
    shared = lfilter([1], [1, -0.5], rng.normal(size=400))
    columns = {"a": 100 + level + shared, "b": 20 - 0.5 * (level + shared)}
    return pd.DataFrame(columns, DAYS) + rng.normal(0, 0.3, (400, 2))


# Long recordings, for events and regimes.

LONG_INPUTS = np.arange(1500.0)
BURST_TIMES = (300, 700, 1000, 1300)
BURST_LAGS = np.array([0.0, 4.0, -7.0])
BURST_SIZES = np.array([1.0, -0.8, 1.3])
MISSED_BURST = (985, 1025)


def long_table(columns):
    """Return a table of up to three channels, named a, b and c."""
    index = pd.Index(LONG_INPUTS[: len(columns[0])], name="t")
    return pd.DataFrame(dict(zip("abc", columns, strict=False)), index)


def ar1_channels(rng, channels=3, autocorrelation=0.5):
    """Return independent AR(1) series of unit variance, one in each row."""
    innovations = rng.normal(size=(channels, len(LONG_INPUTS)))
    return lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], innovations)


def bursts(seed=20):
    """Return three noisy channels that share four wave packets, each at its lag and size."""
    rng, signal = np.random.default_rng(seed), 0.0
    for time in BURST_TIMES:
        offset, frequency = LONG_INPUTS - time - BURST_LAGS[:, None], rng.uniform(0.05, 0.2)
        wave = np.cos(2 * np.pi * (frequency * offset + rng.random()))
        signal += 7 * BURST_SIZES[:, None] * np.exp(-0.5 * (offset / 8) ** 2) * wave
    return long_table(signal + ar1_channels(rng))


def leader_and_follower(gain=1.0, lag=0, seed=20, rows=900):
    """Return a table in which b follows a, with a gain and a lag that may vary by row."""
    rng = np.random.default_rng(seed)
    source = ar1_channels(rng, 1, 0.8)[0]
    follower = gain * source[100 + np.arange(rows) - lag]
    leader = source[100 : 100 + rows]
    return long_table(np.array([leader, follower]) + 0.1 * rng.normal(size=(2, rows)))


FOLLOWER_GAPS = [(60, 90), (250, 280), (480, 510), (640, 670), (820, 850)]
# These are the arguments of `leader_and_follower` for three changes in the cross-correlation.
CHANGES = {
    "sign": {"gain": np.where(LONG_INPUTS[:900] < 380, 1.0, -1.0)},
    "size": {"gain": 1.5 * np.cos(LONG_INPUTS[:900] / 900 * 2 * np.pi)},
    "lag": {"lag": np.where(LONG_INPUTS[:900] < 560, 2, 9)},
}

# A delayed pair that the model suits well, for backtests, calibration and reports.

LAGGED_ROWS = 600
LAGGED_TIMES = pd.date_range("2024-03-01", periods=LAGGED_ROWS, freq="h", name="time")
MARKUP_NAME = "<img src=x onerror=alert(1)> $\\x$"  # must not be read as HTML or as TeX


def lagged_pair(seed=20):
    """Return two channels, of which the second is 100 times the first, three hours later."""
    rng = np.random.default_rng(seed)
    source = lfilter([0.45], [1, -0.9], rng.normal(size=LAGGED_ROWS + 3))
    source += 2 * np.sin(2 * np.pi * np.arange(LAGGED_ROWS + 3) / 24)
    noise = 0.2 * rng.normal(size=(2, LAGGED_ROWS))
    return pd.DataFrame(
        {"up": source[3:] + noise[0], MARKUP_NAME: 100 * (source[:-3] + noise[1])}, LAGGED_TIMES
    )


def with_outages(frame, seed=20):
    """Return a copy of the frame with six outages of twelve rows in each column."""
    frame, rng = frame.copy(), np.random.default_rng(seed)
    for column in np.arange(frame.shape[1]).repeat(6):
        first = rng.integers(1, len(frame) - 13)
        frame.iloc[first : first + 12, column] = np.nan
    return frame


# A season of arbitrary shape.


def repeating_pattern(period, cycles, noise=0.3):
    """Return a random pattern that repeats with this period, plus white noise."""
    rng, x = np.random.default_rng(20), np.arange(int(period * cycles))
    pattern = np.interp(x, np.linspace(0, period, 41)[:-1], rng.normal(size=40), period=period)
    return pattern + noise * rng.normal(size=len(x))


# Signals whose spectrum changes.


def glide(rows=1200, seed=20, channels=2):
    """Return a resonance that glides upwards. Each later channel hears it a row after the last."""
    rng, source = np.random.default_rng(seed), np.zeros(rows + channels)
    for row, angle in enumerate(np.linspace(0.2, 1.6, len(source))):
        feedback = 2 * 0.985 * np.cos(angle) * source[row - 1] - 0.985**2 * source[row - 2]
        source[row] = feedback + np.sin(angle) * rng.normal()
    heard = [source[channels - j :][:rows] for j in range(channels)]
    noisy = np.transpose(heard) + 0.3 * rng.normal(size=(rows, channels))
    return pd.DataFrame(noisy, np.arange(float(rows)), list("abc"[:channels]))


def with_dropouts(table, every=70, length=6):
    """Return the table with short runs of rows missing in all channels."""
    table = table.copy()
    table[(np.arange(len(table)) + every // 2) % every < length] = np.nan
    return table
