"""Generated data of many kinds, for checking that `fit` holds up beyond the paper's tasks."""

from collections.abc import Callable
from functools import partial

import mogptk
import numpy as np
import pandas as pd

import mogptk_mohsm as mm

N = 160
X = np.arange(N, dtype=float)


def _walk(rng):
    return np.cumsum(rng.standard_normal(N)) / np.sqrt(N / 4)


def _smooth(rng, length, lags=(0.0,)):
    frequency, phase = rng.normal(size=(200, 1)) / length, rng.uniform(0, 2 * np.pi, (200, 1))
    return [np.cos(frequency * (X - lag) + phase).sum(0) / 10 for lag in lags]


def rough(rng):
    common = _walk(rng)
    return [share * common + 0.5 * _walk(rng) for share in (1.0, -0.8, 0.5)]


def periodic(rng):
    period = rng.uniform(12, 25)
    angles = (2 * np.pi * (X - lag) / period for lag in (0.0, 2.0, 3.0))
    return [np.sin(angle) + 0.4 * np.sin(2 * angle + 1) for angle in angles]


def chirping(rng):
    rate = rng.uniform(0.6, 1.0)
    return [np.sin(0.1 * (X - lag) + rate * (X - lag) ** 2 / (2 * N)) for lag in (0.0, 1.0)]


def switching(rng):
    """Slow and shared in the first half; fast, and opposed in sign, in the second."""
    late = 1 / (1 + np.exp(-(X - N / 2) / 3))
    (slow,), (fast,) = _smooth(rng, 12.0), _smooth(rng, 1.5)
    return [(1 - late) * slow + sign * late * fast for sign in (1.0, -1.0)]


def delayed(rng):
    return _smooth(rng, 3.0, (0.0, 7.0, -3.0))


def unrelated(rng):
    return [_walk(rng), np.sin(2 * np.pi * X / rng.uniform(8, 15)), *_smooth(rng, 5.0)]


def trending(rng):
    (slow,), (fast,) = _smooth(rng, 50.0), _smooth(rng, 3.0)
    return [slope * X / N + slow + 0.1 * fast for slope in (4.0, -2.0, 1.0)]


def noise(rng):
    return list(rng.standard_normal((3, N)))


KINDS: dict[str, Callable] = {
    kind.__name__: kind
    for kind in (rough, periodic, chirping, switching, delayed, unrelated, trending, noise)
}


def generate(kind: str, seed: int) -> mogptk.DataSet:
    """The channels with noise of sd 0.1, each with a gap of 12 points and 30% more hidden."""
    rng = np.random.default_rng(seed)
    channels = [y + 0.1 * rng.standard_normal(N) for y in KINDS[kind](rng)]
    dataset = mogptk.DataSet(X, channels, names=list("abc"[: len(channels)]))
    for channel in dataset:
        start = rng.integers(N - 12)
        channel.remove_range(start, start + 11)
        channel.remove_indices(rng.permutation(N)[: int(0.3 * N)])
    return dataset


def stormy_walk(seed):
    """Three correlated random walks with 30% hidden, and the rows that are five times rougher."""
    rng, rough = np.random.default_rng(seed), np.arange(900) // 25 % 4 == 3
    steps = rng.normal(size=(900, 3)) @ np.linalg.cholesky(0.6 + 0.4 * np.eye(3)).T
    ys = np.cumsum(steps * np.where(rough, 5, 1)[:, None], axis=0).T
    dataset = mogptk.DataSet(np.arange(900.0), list(ys))
    for channel in dataset:
        channel.remove_indices(np.flatnonzero(rng.random(900) < 0.3))
    return dataset, rough


if __name__ == "__main__":
    models = {
        "MOHSM": mm.MOHSM,
        "Windows off": partial(mm.MOHSM, windows=False),
        "Separate fits (HSM)": mm.HSM,
        "Plain GP": mm.PlainGP,
    }
    rows = {}
    for kind in KINDS:
        table = mm.compare(models, partial(generate, kind)).table()
        if not table["failed"].str.startswith("0 ").all():
            raise RuntimeError(f"a trial failed on {kind} data")
        rows[kind] = {**table["MAE"], "MOHSM's coverage": table.loc["MOHSM", "coverage"]}
    print(pd.DataFrame(rows).T.rename_axis("MAE").to_string())
