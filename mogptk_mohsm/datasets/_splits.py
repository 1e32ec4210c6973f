"""The ways in which the tasks hide points."""

import mogptk
import numpy as np


def hide_share(channel: mogptk.Data, share: float, rng: np.random.Generator) -> None:
    n = len(channel.Y)
    channel.remove_indices(rng.permutation(n)[: int(share * n)])


def hide_stretch(channel: mogptk.Data, share: float, rng: np.random.Generator) -> None:
    n = len(channel.Y)
    length = int(share * n)
    first = rng.integers(n - length)
    channel.remove_range(channel.X[first, 0], channel.X[first + length - 1, 0])
