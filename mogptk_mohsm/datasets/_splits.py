"""These functions hide points of a channel, which then become its test data."""

import mogptk
import numpy as np


def hide_share(channel: mogptk.Data, share: float, rng: np.random.Generator) -> None:
    """Hide a share of the channel's points, drawn at random from all of them."""
    n = len(channel.Y)
    channel.remove_indices(rng.permutation(n)[: int(share * n)])


def hide_block(channel: mogptk.Data, share: float, rng: np.random.Generator) -> None:
    """Hide a share of the channel's points in one contiguous block at a random position."""
    n = len(channel.Y)
    length = int(share * n)
    first = rng.integers(n - length)
    channel.remove_range(channel.X[first, 0], channel.X[first + length - 1, 0])
