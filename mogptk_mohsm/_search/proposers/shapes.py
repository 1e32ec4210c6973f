"""These proposers change the existing components' envelopes, and free their frequencies."""

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal

# Rougher envelopes need a longer lengthscale for a similar correlation at short lags.
_LOG_VARIANCE_OFFSETS = {GAUSSIAN: 0.0, MATERN12: -2.0, MATERN32: -0.7}
# Only a component with a shorter lengthscale, as a share of the range, may gain a frequency. A slow
# wave that the data barely show would be extrapolated recklessly.
_MAX_WAVE_LENGTHSCALE = 0.08


def with_envelopes(
    old: Candidate, components: Array, envelopes: tuple[int, ...]
) -> list[Candidate]:
    """Return a copy for each of these envelopes that would change any of these components."""
    starts = []
    for envelope in envelopes:
        if (old.envelope[components] != envelope).any():
            new = old.copy()
            for k in components:
                shift = _LOG_VARIANCE_OFFSETS[envelope] - _LOG_VARIANCE_OFFSETS[old.envelope[k]]
                for table in (new.values, new.mean):
                    table["log_variance"][k] += shift
                    table["log_detail"][k] += shift
            new.envelope[components] = envelope
            starts.append(new)
    return starts


def _coloured(fit: Fit) -> Array:
    """Return whether each component's prior lengthscale is at least one sampling step.

    A shorter component is almost white noise, whatever its envelope.
    """
    return np.asarray(np.exp(-0.5 * fit.candidate.mean["log_variance"][:, 0]) >= fit.problem.step)


def change_broad_envelopes(fit: Fit) -> Proposal:
    """Return a proposal to give the broadband components a smoother or a rougher envelope."""
    broad = np.flatnonzero(_coloured(fit) & fit.candidate.broad & ~fit.candidate.lasting)
    return Proposal("envelopes", with_envelopes(fit.candidate, broad, (GAUSSIAN, MATERN12)))


def change_wave_envelopes(fit: Fit) -> Proposal:
    """Return a proposal to give the oscillating components a Gaussian envelope."""
    waves = np.flatnonzero(fit.candidate.oscillates)
    return Proposal("waves' envelopes", with_envelopes(fit.candidate, waves, (GAUSSIAN,)))


def free_frequencies(fit: Fit) -> Proposal:
    """Return a proposal to give broadband components a frequency, and with it free phases."""
    old, new = fit.candidate, fit.candidate.copy()
    chosen = _coloured(fit) & old.broad & ~old.lasting & (old.lengths < _MAX_WAVE_LENGTHSCALE)
    user_gave_periods = fit.problem.band != Problem.band
    if not chosen.any() or user_gave_periods:
        return NOTHING
    bandwidth = np.exp(0.5 * old["log_variance"][chosen]) * fit.problem.spacing / np.pi
    new["frequency"][chosen] = np.minimum(0.6 * bandwidth, 0.5)
    new["log_variance"][chosen] -= 0.3
    new.expect_oscillation(chosen)
    return Proposal("frequencies", [new])
