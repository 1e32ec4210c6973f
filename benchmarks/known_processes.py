"""Two-channel processes whose spectra and coherence are known at every time.

A process is its transfer matrix A(u, f) from independent white sources to the two channels, where u
is the share of the recording that has passed. Its one-sided cross-spectrum is then 2 A Aᴴ.
"""

import numpy as np

LENGTH = 2048
SHARE = np.arange(LENGTH) / LENGTH


def delayed(frequency, steps):
    return np.exp(-2j * np.pi * frequency * steps)


def resonance(frequency, peak, radius):
    """Return the transfer function of an AR(2)."""
    first = 2 * radius * np.cos(2 * np.pi * peak)
    return 1 / (1 - first * delayed(frequency, 1) + radius**2 * delayed(frequency, 2))


def red(frequency, memory):
    """Return the transfer function of an AR(1)."""
    return 1 / (1 - memory * delayed(frequency, 1))


def band(frequency, low, high):
    """Return a band-pass with a flat top and steep sides, which no short autoregression has."""
    return 1 / np.sqrt(1 + ((2 * frequency - low - high) / (high - low)) ** 8)


class Follower:
    """The first channel is an AR(2). The second is a delayed multiple of it, plus an AR(1)."""

    def __init__(self, peak, radius, gain, lag):
        self.peak, self.gain = np.broadcast_to(peak, LENGTH), np.broadcast_to(gain, LENGTH)
        self.radius, self.lag = radius, lag

    def transfer(self, rows, frequency):
        leader = resonance(frequency, self.peak[rows, None], self.radius)
        follower = self.gain[rows, None] * leader * delayed(frequency, self.lag)
        return [[leader, 0], [follower, red(frequency, 0.5)]]

    def draw(self, rng):
        white = rng.normal(size=(LENGTH, 2))
        leader, own = np.zeros((2, LENGTH + self.lag + 2))  # Negative indices find zeros.
        for t in range(LENGTH):
            first = 2 * self.radius * np.cos(2 * np.pi * self.peak[t])
            leader[t] = first * leader[t - 1] - self.radius**2 * leader[t - 2] + white[t, 0]
            own[t] = 0.5 * own[t - 1] + white[t, 1]
        rows = np.arange(LENGTH)
        return np.column_stack([leader[rows], self.gain * leader[rows - self.lag] + own[rows]])


class Oscillatory:
    """A process that is summed from its frequencies, with any transfer matrix."""

    def __init__(self, matrix):
        self.matrix = matrix

    def transfer(self, rows, frequency):
        return self.matrix(SHARE[rows, None], frequency)

    def draw(self, rng):
        rows, frequency = np.arange(LENGTH), (np.arange(LENGTH) + 0.5) / (2 * LENGTH)
        waves, transfer = delayed(frequency, -rows[:, None]), self.transfer(rows, frequency)
        sources = rng.normal(size=(len(transfer[0]), LENGTH, 2)) @ [1, 1j] / np.sqrt(LENGTH)
        channels = [
            sum((gain * waves) @ source for gain, source in zip(gains, sources, strict=True))
            for gains in transfer
        ]
        return np.real(channels).T


def _two_bands(u, f):
    shared = 4 * band(f, 0.06, 0.14)
    return [[shared, 1, 0], [shared * delayed(f, 3), 0, 1 + 3 * band(f, 0.28, 0.36)]]


def _spindles(u, f):
    envelope = sum(np.exp(-0.5 * ((u - middle) / 0.035) ** 2) for middle in (0.2, 0.45, 0.8))
    spindle = 9 * envelope * band(f, 0.11, 0.16)
    return [[spindle, red(f, 0.85), 0], [0.7 * spindle * delayed(f, 1), 0, red(f, 0.85)]]


def _swell(u, f):
    size, shared = np.exp(1.2 * np.sin(3 * np.pi * u)), red(f, 0.6)
    return [[size * shared, 0.7 * size, 0], [-size * shared, 0, size * red(f, -0.3)]]


def _echo(u, f):
    source = red(f, 0.4)
    return [[source, 0.4, 0], [source * (1 + 0.8 * delayed(f, 5)), 0, 0.6]]


def _crossing(u, f):
    rising, falling = resonance(f, 0.1 + 0.25 * u, 0.93), resonance(f, 0.4 - 0.25 * u, 0.93)
    return [[rising, falling, 0], [0.8 * rising, 0, 1.5]]


def _unrelated(u, f):
    return [[resonance(f, 0.15, 0.95), 0], [0, resonance(f, 0.15, 0.9)]]


def _unrelated_glides(u, f):
    return [[resonance(f, 0.1 + 0.25 * u, 0.94), 0], [0, resonance(f, 0.12 + 0.2 * u, 0.94)]]


RELATED = {
    "glide": Follower(0.08 + 0.3 * SHARE, 0.95, 0.6, 2),
    "switch": Follower(np.where(SHARE < 0.5, 0.1, 0.3), 0.93, np.where(SHARE < 0.7, 0.8, 0.0), 3),
    "fading": Follower(0.2, 0.95, np.cos(2 * np.pi * SHARE), 1),
    "steady": Follower(0.15, 0.9, 0.5, 2),
    "two bands": Oscillatory(_two_bands),
    "spindles": Oscillatory(_spindles),
    "swell": Oscillatory(_swell),
    "echo": Oscillatory(_echo),
    "crossing": Oscillatory(_crossing),
}
UNRELATED = {
    "unrelated": Oscillatory(_unrelated),
    "unrelated glides": Oscillatory(_unrelated_glides),
}
PROCESSES = RELATED | UNRELATED


def cross_spectrum(process, rows, frequency):
    """Return the true one-sided cross-spectrum (rows, frequencies, 2, 2)."""
    shape = len(rows), len(frequency)
    transfer = process.transfer(rows, frequency)
    matrix = np.array([[np.broadcast_to(gain, shape) for gain in gains] for gains in transfer])
    return 2 * np.einsum("istf,jstf->tfij", matrix, matrix.conj())
