"""Start values for a component, read off a band of a Fourier transform."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._native.correlation import association_of
from ..candidate.candidate import Candidate
from ..problem import Problem


class Band(NamedTuple):
    frequency: float  # radians per unit of x
    width: float
    covariance: Array  # (M, M), complex


def covariance_in(transform: Array, rows: int) -> Array:
    """Between the channels, of what these frequencies of a table with so many rows hold."""
    return np.tensordot(transform, transform.conj(), ([0, 2], [0, 2])) * (2.0 / rows)


def values_for(
    problem: Problem, candidate: Candidate, covariance: Array, trust: float
) -> dict[str, Array | float]:
    """What gives a new component this covariance between channels, with ρ shrunk by `trust`."""
    size = np.sqrt(covariance.diagonal())
    size = np.maximum(size, 1e-2 * size.max() + 1e-5)
    correlation = trust * covariance / size / size[:, None]
    np.fill_diagonal(correlation, 1.0)
    log_size = np.log(size)
    if problem.signed:
        sign = np.where(np.linalg.eigh(correlation)[1][:, -1] < 0, -1.0, 1.0)
        return {"log_size": log_size.max(), "loading": sign * size / size.max()}
    return {
        "log_size": log_size.mean(),
        "log_size_dev": log_size - log_size.mean(),
        "association_dev": association_of(correlation) - candidate["association"],
    }


def add_band(problem: Problem, new: Candidate, window: int, envelope: int, band: Band) -> None:
    """An oscillation with the sizes, correlations and phases that the data have in this band."""
    delayed = band.frequency * problem.step * new["delay"][:, 0]
    lead = np.angle(np.linalg.eigh(band.covariance)[1][:, -1]) * (not problem.family.tied)
    # Half turns are left to the sign of ρ, and what all channels share means nothing.
    twice = np.exp(2j * (lead - delayed))
    phase = 0.5 * np.angle(twice * twice.sum().conj())
    turn = np.exp(-1j * (phase + delayed))
    new.add_component(
        window,
        envelope,
        length=problem.step**0.5,  # midway, on a log scale, from a step to the range
        frequency=band.frequency * problem.step / np.pi,
        log_variance=2.0 * np.log(band.width),
        phase=phase,
        **values_for(problem, new, (turn[:, None] * band.covariance * turn.conj()).real, 0.8),
    )
