"""Generated pairs of series, with a known lag or with nothing in common, and periodic stars."""

import mogptk
import numpy as np

SPAN = 100.0


def _signal(rng, rough, length):
    """A Matérn 1/2 or a Gaussian-envelope process, on a fine grid that reaches beyond the span."""
    t = np.arange(-150.0, 250.0, 0.02)
    omega = 2 * np.pi * np.fft.rfftfreq(len(t), 0.02) * length
    size = np.sqrt(1 / (1 + (3 * omega) ** 2) if rough else np.exp(-0.5 * omega**2))
    values = np.fft.irfft(size * np.fft.rfft(rng.normal(size=len(t))), len(t))
    return t, values / values.std()


def pair(seed, related=True):
    """The data set and its lag. The seed's last bits pick rough or smooth, and even or uneven.

    A third of the lagged copies are smoothed, by a box as wide as the signal's length.
    """
    rng, rough, even = np.random.default_rng([seed, related]), seed % 2, seed // 2 % 2
    length, lag, noise = rng.uniform(2, 8), rng.uniform(-15, 15), rng.uniform(0.05, 0.3)
    t, source = _signal(rng, rough, length)
    echo = source if related else _signal(rng, rough, length)[1]
    if seed % 3 == 0:
        box = 2 * int(length / 0.04) + 1
        echo = np.convolve(echo, np.full(box, 1 / box), "same")
    dataset, n = mogptk.DataSet(), int(rng.integers(50, 101))
    for name, values, late in (("source", source, 0.0), ("echo", echo, lag)):
        x = np.linspace(0, SPAN, n) if even else np.sort(rng.uniform(0, SPAN, n))
        y = np.interp(x - late, t, values) + noise * rng.normal(size=n)
        dataset.append(mogptk.Data(x, rng.uniform(0.5, 2) * y, name=name))
    return dataset, lag


def star(period, seed=0, points=70, channels=1, harmonics=(1.0,), noise=0.1):
    """Seen at random times in 300 days, which differ by channel. Also returns the true curve."""
    rng, dataset = np.random.default_rng(seed), mogptk.DataSet()

    def curve(t):
        orders = enumerate(harmonics, 1)
        return sum(size * np.sin(2 * np.pi * k * t / period + k) for k, size in orders)

    for j in range(channels):
        t = np.sort(rng.uniform(0, 300, points))
        dataset.append(mogptk.Data(t, curve(t) / (1 + 0.2 * j) + noise * rng.normal(size=points)))
    return dataset, curve
