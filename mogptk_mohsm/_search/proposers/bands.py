"""This module reads a component's initial hyperparameters off a band of a Fourier transform."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._native.correlation import association_of
from ..candidate.candidate import Candidate
from ..problem import Problem


class Band(NamedTuple):
    """A band is a range of frequencies, with the channels' covariance within it."""

    frequency: float  # radians per unit of x
    width: float
    covariance: Array  # (M, M), complex


def covariance_in(transform: Array, rows: int) -> Array:
    """Return the channels' covariance in these Fourier coefficients of a table of `rows` rows."""
    return np.tensordot(transform, transform.conj(), ([0, 2], [0, 2])) * (2.0 / rows)


def values_for_covariance(
    problem: Problem, candidate: Candidate, covariance: Array, trust: float
) -> dict[str, Array | float]:
    """Return the hyperparameters that give a new component this covariance between the channels.

    The cross-correlations are shrunk towards zero by the factor `trust`.
    """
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


def add_band(
    problem: Problem, candidate: Candidate, window: int, envelope: int, band: Band
) -> None:
    """Add an oscillation with the amplitudes, correlations and phases of the data in a band."""
    delay_phase = band.frequency * problem.step * candidate["delay"][:, 0]
    leading_vector = np.linalg.eigh(band.covariance)[1][:, -1]
    observed_phase = np.angle(leading_vector) * (not problem.family.tied)
    # A phase of π is left to the sign of ρ, and a phase that all channels share has no effect.
    doubled = np.exp(2j * (observed_phase - delay_phase))
    phase = 0.5 * np.angle(doubled * doubled.sum().conj())
    phase_factor = np.exp(-1j * (phase + delay_phase))
    aligned_covariance = (phase_factor[:, None] * band.covariance * phase_factor.conj()).real
    candidate.add_component(
        window,
        envelope,
        length=problem.step**0.5,  # This is the geometric mean of a step and the range.
        frequency=band.frequency * problem.step / np.pi,
        log_variance=2.0 * np.log(band.width),
        phase=phase,
        **values_for_covariance(problem, candidate, aligned_covariance, 0.8),
    )
