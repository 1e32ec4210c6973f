"""This module estimates how each channel is coupled to an event: its lag, amplitude and sign.

The source is the channel in which the event is strongest. Its waveform is the template of a matched
filter for the other channels.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from ..._base.terms import Terms
from ..._base.types import Array
from ..._native.correlation import association_of
from ..._search.candidate.candidate import Candidate
from ..._search.proposers.delays import LAGS_PER_STEP
from .site import Site

# The scan tries lags up to this share of the site's length, in either direction.
_MAX_LAG = 0.25
# A channel that shows the event is expected to have this correlation with it.
_COPY_CORRELATION = 0.985
# Choosing a lag and a sign costs at least this many nats.
_MIN_LAG_PENALTY = 2.0
# A channel shows the event if it gains this many nats after the penalty for its lag.
_MIN_EVIDENCE = 1.0
# A copy of the event with this squared signal-to-noise ratio could not have been missed.
_DETECTABLE_SQUARED_SNR = 9.0
# A channel's amplitude is at least this share of the source's.
_MIN_RELATIVE_SIZE = 0.05


class Coupling(NamedTuple):
    """A coupling relates one channel to the event's source, in the full problem's units."""

    lag: float
    size: float  # its signed amplitude, relative to the source's
    correlation: float  # its correlation with the event
    evidence: float = 0.0  # negative if it is taken from other events
    lag_sd: float = 0.0  # the standard deviation of the lag


def _lag_penalty(lags: Array, candidate: Candidate) -> Array:
    """Return the penalty in nats for choosing each lag and a sign.

    A lag within the length of the bursts is likelier, and so costs less.
    """
    sharpness = np.abs(candidate["sharpness"]).min()
    return np.asarray(_MIN_LAG_PENALTY + 2.0 * np.log1p(np.abs(lags) * sharpness))


def scan_couplings(site: Site, candidate: Candidate, source: int) -> list[list[Coupling]]:
    """Return each channel's possible couplings to the source, the best first.

    The list is empty for a channel that has too few points here to show or rule out the event.
    """
    terms = site.terms(candidate)
    terms.coupling[:] = np.eye(site.problem.M)
    step = site.step / LAGS_PER_STEP
    times = np.arange(-1.0, 1.0, step)
    template = site.shape(terms, source, times)
    in_source = np.interp(site.x, times, template) * (site.channel == source)
    alpha = site.precision @ (site.y - in_source)
    count = int(_MAX_LAG / step)
    lags = step * np.arange(-count, count + 1)
    penalty = _lag_penalty(lags, candidate)
    extent = site.units.extent[0]
    options = []
    for channel in range(site.problem.M):
        if channel == source:
            options.append([Coupling(0.0, 1.0, _COPY_CORRELATION)])
            continue
        rows = np.flatnonzero(site.channel == channel)
        copies = np.interp(site.x[rows] - lags[:, None], times, template)
        projection = copies @ alpha[rows]
        information = (copies @ site.precision[np.ix_(rows, rows)] * copies).sum(1)
        # The prior expects an amplitude about as large as the source's.
        evidence = 0.5 * (projection**2 / (information + 1.0) - np.log1p(information))
        evidence -= penalty
        peaks = sorted(find_peaks(evidence, _MIN_EVIDENCE)[0], key=lambda peak: -evidence[peak])
        sizes = projection / (information + 0.1)
        lag_sds = step * extent / np.sqrt(np.abs(np.diff(evidence, 2)) + 1e-3)
        couplings = [
            Coupling(
                lags[peak] * extent,
                sizes[peak],
                _COPY_CORRELATION,
                evidence[peak],
                lag_sds[peak - 1],
            )
            for peak in peaks
        ]
        detectable = information[penalty < 2 * _MIN_LAG_PENALTY].min() > _DETECTABLE_SQUARED_SNR
        if detectable and not couplings:
            # A copy at any likely lag would have shown, so the channel takes no part in the event.
            couplings = [Coupling(0.0, _MIN_RELATIVE_SIZE, 0.0)]
        options.append(couplings)
    return options


def with_couplings(site: Site, old: Candidate, source: int, couplings: list[Coupling]) -> Candidate:
    """Return a copy with the same bursts in the source, and these couplings to the others."""
    new = old.copy()
    lag, size, correlation, evidence, _ = np.array(couplings).T
    lag = lag / site.units.extent[0]
    loading = np.copysign(correlation, size)
    shift = old["delay"][source, 0] * site.problem.step
    for table in (new.values, new.mean):
        table["center"] -= shift
        table["log_size"] += old["log_size_dev"][:, source]
        table["log_size_dev"][:] = np.log(np.maximum(np.abs(size), _MIN_RELATIVE_SIZE))
        table["delay"][:, 0] = -lag / site.problem.step
        table["association"][:] = association_of(_one_factor_correlation(loading))
    new.expect("delay", evidence > 0, sd=1.0)
    new.expect("delay", evidence <= 0, sd=0.0)
    new.expect("association", sd=1.0 / site.problem.M)
    new.searched_delays = float(np.sum(_lag_penalty(lag, old), where=evidence > 0))
    new.lagged = True
    return new


def _one_factor_correlation(loading: Array) -> Array:
    """Return the correlation matrix of channels with these loadings on one common factor."""
    return np.asarray(np.outer(loading, loading) + np.diag(1.0 - loading**2))


def averaged_over_lags(terms: Terms[Array], couplings: list[Coupling]) -> Terms[Array]:
    """Return the terms averaged over the uncertainty of each lag.

    This lowers the cross-correlations, most of all those of high-frequency bursts.
    """
    mean_square_frequency = (terms.frequency**2 + terms.variance)[:, :, 0]
    attenuation = np.exp(
        -0.5 * mean_square_frequency * np.array([coupling.lag_sd for coupling in couplings]) ** 2
    )
    correlations = np.array([_one_factor_correlation(loading) for loading in attenuation])
    return terms._replace(coupling=terms.coupling * correlations)
