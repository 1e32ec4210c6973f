"""Other shapes for the components that there are: envelopes, and frequencies for the broad ones."""

from itertools import product

import numpy as np

from ..._base.terms import GAUSSIAN, MATERN12, MATERN32
from ..._base.types import Array
from ..candidate.candidate import Candidate
from ..problem import Problem
from ..proposal import NOTHING, Fit, Proposal

# Rougher envelopes need a longer scale for a like correlation at short lags.
_LOG_VARIANCE = {GAUSSIAN: 0.0, MATERN12: -2.0, MATERN32: -0.7}
# The longest that a component may be to gain a frequency, as a share of the range. A slow wave that
# the data barely show would be carried on recklessly.
_WELL_SEEN = 0.08


def with_envelopes(old: Candidate, components: Array, kinds: tuple[int, ...]) -> list[Candidate]:
    """These components with each of these envelopes, where that is a change."""
    starts = []
    for kind in kinds:
        if (old.envelope[components] != kind).any():
            new = old.copy()
            for k in components:
                shift = _LOG_VARIANCE[kind] - _LOG_VARIANCE[old.envelope[k]]
                for table, name in product((new.values, new.mean), ("log_variance", "log_detail")):
                    table[name][k] += shift
            new.envelope[components] = kind
            starts.append(new)
    return starts


def _coloured(fit: Fit) -> Array:
    """A component that is meant to be shorter than a step is all but white, whatever its shape."""
    return np.asarray(np.exp(-0.5 * fit.candidate.mean["log_variance"][:, 0]) >= fit.problem.step)


def change_broad_envelopes(fit: Fit) -> Proposal:
    broad = np.flatnonzero(_coloured(fit) & fit.candidate.broad)
    return Proposal("envelopes", with_envelopes(fit.candidate, broad, (GAUSSIAN, MATERN12)))


def change_wave_envelopes(fit: Fit) -> Proposal:
    waves = np.flatnonzero(fit.candidate.oscillates)
    return Proposal("waves' envelopes", with_envelopes(fit.candidate, waves, (GAUSSIAN,)))


def free_frequencies(fit: Fit) -> Proposal:
    """Broad components moved off zero frequency, which also frees their phases."""
    old, new = fit.candidate, fit.candidate.copy()
    chosen = _coloured(fit) & old.broad & (old.lengths < _WELL_SEEN)
    if not chosen.any() or fit.problem.band != Problem.band:  # the user has said where periods are
        return NOTHING
    bandwidth = np.exp(0.5 * old["log_variance"][chosen]) * fit.problem.spacing / np.pi
    new["frequency"][chosen] = np.minimum(0.6 * bandwidth, 0.5)
    new["log_variance"][chosen] -= 0.3
    new.expect_oscillation(chosen)
    return Proposal("frequencies", [new])
