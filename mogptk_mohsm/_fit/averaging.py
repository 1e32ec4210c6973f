"""Choosing which of the search's candidates to average, and how far to widen their bands."""

import numpy as np

from .candidate import Candidate

# Weights fall by e for each this many nats. One nat would be Bayes's rule for a model that is
# right; real recordings never are, and on them far softer weights predict better.
TEMPERATURE = 30.0
# The least and the most that variances are multiplied by.
INFLATION = (1.05, 1.3)


def representatives(pool: list[Candidate], count: int) -> list[Candidate]:
    """`count` equally weighted picks, repeats allowed, that follow the candidates' weights."""
    ranked = sorted(pool, key=lambda candidate: candidate.cost)
    weight = np.exp((ranked[0].cost - np.array([c.cost for c in ranked])) / TEMPERATURE)
    places = np.searchsorted(np.cumsum(weight), (np.arange(count) + 0.5) / count * weight.sum())
    return [ranked[place] for place in places]


def inflation(learned: float, points: int) -> float:
    """Fitting p parameters to N points makes errors on new points about 1 + 2p/N times as large."""
    return float(np.clip(1.0 + 2.0 * learned / points, *INFLATION))
