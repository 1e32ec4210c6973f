"""How each channel takes part in an event: by a matched filter for the strongest one's shape."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from ..._base.terms import Terms
from ..._base.types import Array
from ..._native.correlation import association_of
from ..candidate.candidate import Candidate
from ..proposers.delays import PLACES_PER_STEP
from .site import Site

_LONGEST = 0.25  # of a site, either way
_COPY = 0.985  # the correlation with the event that is expected of a channel which shows it
_PICKING = 2.0
_SHOWN = 1.0  # nats, after paying for the lag
_NOTICED = 9.0  # the squared signal-to-noise ratio at which a copy could not be missed
_FAINT = 0.05  # of the source's size


class Tie(NamedTuple):
    """A channel beside the event's source, in the whole problem's units."""

    lag: float
    size: float  # signed
    closeness: float  # its correlation with the event
    evidence: float = 0.0  # negative if it is taken from other events
    doubt: float = 0.0  # the standard deviation of the lag


def _charge(lags: Array, candidate: Candidate) -> Array:
    """Nats for picking a lag and a sign. A lag within the bursts' length is the likelier."""
    return np.asarray(
        _PICKING + 2.0 * np.log1p(np.abs(lags) * np.abs(candidate["sharpness"]).min())
    )


def scan_ties(site: Site, candidate: Candidate, source: int) -> list[list[Tie]]:
    """For each channel the ways in which it may follow, the best first. One that was not watching
    has none."""
    terms, step = site.terms(candidate), site.step / PLACES_PER_STEP
    terms.coupling[:] = np.eye(site.problem.M)
    shape = site.shape(terms, source, fine := np.arange(-1.0, 1.0, step))
    alpha = site.precision @ (site.y - np.interp(site.x, fine, shape) * (site.channel == source))
    lags, found = step * np.arange(-(count := int(_LONGEST / step)), count + 1), []
    for j in range(site.problem.M):
        at = np.flatnonzero(site.channel == j)
        copies = np.interp(site.x[at] - lags[:, None], fine, shape)
        slope = copies @ alpha[at]
        information = (copies @ site.precision[np.ix_(at, at)] * copies).sum(1)
        # The size is expected to be about that of the source.
        evidence = 0.5 * (slope**2 / (information + 1.0) - np.log1p(information))
        evidence -= _charge(lags, candidate)
        peaks = sorted(find_peaks(evidence, _SHOWN)[0], key=lambda peak: -evidence[peak])
        sizes, extent = slope / (information + 0.1), site.units.extent[0]
        doubts = step * extent / np.sqrt(np.abs(np.diff(evidence, 2)) + 1e-3)
        ties = [Tie(lags[n] * extent, sizes[n], _COPY, evidence[n], doubts[n - 1]) for n in peaks]
        silent = [Tie(0.0, _FAINT, 0.0)] * bool(
            information[_charge(lags, candidate) < 2 * _PICKING].min() > _NOTICED
        )
        found.append([Tie(0.0, 1.0, _COPY)] if j == source else ties or silent)
    return found


def tied(site: Site, old: Candidate, source: int, ties: list[Tie]) -> Candidate:
    """The same bursts in the source, and in the other channels as these ties say."""
    new, (lag, size, closeness, evidence, _) = old.copy(), np.array(ties).T
    lag, loading = lag / site.units.extent[0], np.copysign(closeness, size)
    shift = old["delay"][source, 0] * site.problem.step
    for table in (new.values, new.mean):
        table["center"] -= shift
        table["log_size"] += old["log_size_dev"][:, source]
        table["log_size_dev"][:] = np.log(np.maximum(np.abs(size), _FAINT))
        table["delay"][:, 0] = -lag / site.problem.step
        table["association"][:] = association_of(_correlation(loading))
    new.expect("delay", evidence > 0, sd=1.0)
    new.expect("delay", evidence <= 0, sd=0.0)
    new.expect("association", sd=1.0 / site.problem.M)
    new.searched_delays = float(np.sum(_charge(lag, old), where=evidence > 0))
    new.lagged = True
    return new


def _correlation(loading: Array) -> Array:
    return np.asarray(np.outer(loading, loading) + np.diag(1.0 - loading**2))


def blurred(terms: Terms[Array], ties: list[Tie]) -> Terms[Array]:
    """Averaged over what is unknown of each lag, which loosens the quick bursts' ties most."""
    speed = (terms.frequency**2 + terms.variance)[:, :, 0]
    kept = np.exp(-0.5 * speed * np.array([tie.doubt for tie in ties]) ** 2)
    return terms._replace(coupling=terms.coupling * np.array(list(map(_correlation, kept))))
