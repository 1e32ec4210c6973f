"""This module tests each trigger of the scan on the exact likelihood of the points around it."""

import logging
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._base.terms import Terms, joined
from ..._base.types import Array
from ..._inference.neighbours import Timeline
from ..._search.background import Background
from ..._search.budget import TRIAL
from ..._search.candidate.candidate import Candidate
from ..._search.candidate.estimate import Estimate, map_estimate
from ..._search.proposal import STRONG_EVIDENCE
from ..._training.lbfgs import Stopping
from .couplings import Coupling, averaged_over_lags, scan_couplings, with_couplings
from .scan import BASELINE_TILES, Trigger, with_noise_floor
from .site import Site, Tile

logger = logging.getLogger("mogptk_mohsm")

# The search ends when the rejected triggers outnumber the accepted ones by this many.
_MAX_NET_REJECTIONS = 3
# An event is the sum of at most this many bursts.
_MAX_BURSTS = 4
# A further burst is tried if a tile has this much power, beyond one unit for each channel.
_MIN_BURST_POWER = 10.0
# A whole event is taken to gain at most this multiple of the power of its strongest tile.
_MAX_GAIN_PER_TILE_POWER = 2.0
# The bursts were fitted under the first lag and favour it, so the odds are raised to this power.
_TEMPERING_EXPONENT = 0.5
# Another lag is averaged in if its weight is above this.
_MIN_LAG_WEIGHT = 0.1
# A window counts as open where it is above this share of its height.
_OPEN_HEIGHT = 0.5
# Each fit of the bursts takes at most one trial's calls, with a tolerance of 0.3 nats.
_STOPPING = Stopping(TRIAL, 0.3)


class Event(NamedTuple):
    """An event is a set of bursts that several channels share, in the full problem's units."""

    versions: list[Terms[Array]]  # with each lag that the data allow, the likeliest first
    weights: Array
    evidence: float
    couplings: list[Coupling]
    rows: Array  # of the points around it
    mean: Array  # the event's posterior mean at those points


def _log_posterior(estimate: Estimate) -> float:
    """Return the log posterior minus the penalty for the lags.

    It ranks fits of one structure, where the evidence would only add the error of its estimate.
    """
    return -estimate.loss - estimate.candidate.searched_delays


class _EventFitter:
    """This class fits bursts at one site, and decides whether they make an event."""

    def __init__(self, site: Site, background: Background, earlier: list[Event]) -> None:
        self.site = site
        self.background = background
        self.earlier = earlier
        self.tile = site.strongest_tile(site.precision, 0.2)
        self.source = self.tile.channel

    def _expected_coupling(self, channel: int) -> Coupling:
        """Return the coupling of a channel that has too few points at this site to show it.

        It is the one that most earlier events had, or failing those, the background's.
        """
        pairs = ((event.couplings[self.source], event.couplings[channel]) for event in self.earlier)
        precedents = [
            (target.lag - source.lag, target.size / source.size, target.correlation)
            for source, target in pairs
            if source.correlation
        ]
        if precedents:
            lag, size, correlation = np.array(precedents).T
            alike = np.abs(lag[:, None] - lag) < self.background.problem.step
            alike &= size[:, None] * size > 0
            majority = alike[alike.sum(1).argmax()]
            shrunk_correlation = correlation[majority].sum() / (len(precedents) + 0.5)
            rms_size = np.copysign(np.sqrt(np.mean(size**2)), size[majority][0])
            return Coupling(lag[majority].mean(), rms_size, shrunk_correlation, -1.0)
        terms = self.background.terms
        pair = [self.source, channel]
        windows = terms.windows(np.array(pair), self.site.units.middle.repeat(2))
        # An event is brief, so the components with short lengthscales are the better guide.
        bandwidth = np.minimum(
            np.sqrt(terms.variance[:, :1, 0]) * self.background.problem.step, 1.0
        )
        size = terms.amplitude[:, pair] * windows * np.sqrt(bandwidth)
        covariance = size.prod(1) * terms.coupling[:, pair[0], pair[1]]
        norm = np.linalg.norm(size, axis=0) + 1e-300
        lag = -np.diff(terms.delay[np.abs(covariance).argmax(), pair, 0])[0]
        ratio = np.copysign(norm[1] / norm[0], covariance.sum())
        return Coupling(lag, ratio, abs(covariance.sum()) / norm.prod())

    def best_couplings(self, candidate: Candidate) -> tuple[list[Coupling], list[list[Coupling]]]:
        """Return each channel's best coupling, and each channel's list of possible couplings."""
        options = scan_couplings(self.site, candidate, self.source)
        best = [
            possible[0] if possible else self._expected_coupling(channel)
            for channel, possible in enumerate(options)
        ]
        return best, options

    def train(self, candidate: Candidate, couplings: list[Coupling]) -> Estimate:
        """Return the estimate of these bursts, starting from these couplings."""
        start = with_couplings(self.site, candidate, self.source, couplings)
        return map_estimate(self.site.problem, self.site.likelihood, start, _STOPPING)

    def with_burst(self, old: Candidate, tile: Tile) -> Estimate | None:
        """Return the estimate with a burst added at this tile, or None if `is_burst` rejects it."""
        start = self.site.with_burst(old, tile)
        estimate = self.train(start, self.best_couplings(start)[0])
        return estimate if self.is_burst(estimate) else None

    def is_burst(self, estimate: Estimate) -> bool:
        """Return whether every window is short, closed at the site's ends and well observed.

        A window has not been tested beyond the site's ends. It must be observed near its full
        amplitude, since one inside a gap could grow to any size to fit the gap's edges.
        """
        site = self.site
        terms = site.terms(estimate.candidate)
        short = (
            np.abs(estimate.candidate["sharpness"]).min() > BASELINE_TILES * site.units.extent[0]
        )
        at_ends = terms.windows(np.full(2, self.source), np.array([-0.5, 0.5]))
        at_points = terms.windows(site.channel, site.x)
        largest_observed = (at_points * terms.amplitude[:, site.channel]).max(1)
        observed = largest_observed > _OPEN_HEIGHT**2 * terms.amplitude.max(1)
        return bool(
            short and observed.all() and at_ends.max() < _OPEN_HEIGHT < at_points.max(1).min()
        )

    def with_more_bursts(self, best: Estimate) -> Estimate:
        """Return the estimate with bursts added while the evidence rises, which can fit a chirp."""
        site = self.site
        while len(best.candidate) < _MAX_BURSTS:
            tile = site.strongest_tile(site.precision_with(site.terms(best.candidate)), 0.4)
            if tile.power < _MIN_BURST_POWER + site.problem.M:
                break
            extended = self.with_burst(best.candidate, tile)
            if extended is None or extended.evidence <= best.evidence:
                break
            best = extended
        return best

    def lag_alternatives(self, best: Estimate) -> list[tuple[Estimate, list[Coupling]]]:
        """Return estimates with their couplings, scanned with the whole waveform, the best first.

        A channel that missed part of the event may fit several lags, and the choice among them
        decides how its gap is filled. So up to two other lags are then trained as well.
        """
        site = self.site
        couplings, options = self.best_couplings(best.candidate)
        openness = site.terms(best.candidate).windows(site.channel, site.x).max(0)
        coverage = np.bincount(site.channel, openness, len(couplings))
        runners_up = []
        if coverage.min() < 0.9 * coverage.max():
            for channel, possible in enumerate(options):
                for coupling in possible[1:]:
                    shortfall = possible[0].evidence - coupling.evidence
                    runners_up.append(
                        (shortfall, [*couplings[:channel], coupling, *couplings[channel + 1 :]])
                    )
        choices = [couplings, *(choice for _, choice in sorted(runners_up)[:2])]
        fits = [(self.train(best.candidate, choice), choice) for choice in choices]
        valid = [(estimate, choice) for estimate, choice in fits if self.is_burst(estimate)]
        return sorted(valid, key=lambda fit: -_log_posterior(fit[0]))

    def run(self, margin: float) -> Event | None:
        """Return the event at this site, or None if there is none.

        An event must gain `margin` nats more than a locally louder background does.
        """
        site = self.site
        needed = site.gain_from_louder_background(self.tile) + margin
        if _MAX_GAIN_PER_TILE_POWER * self.tile.power < needed:
            return None
        best = self.with_burst(site.empty(), self.tile)
        if best is None or best.evidence + site.loss < needed / 2:
            return None
        fits = self.lag_alternatives(self.with_more_bursts(best))
        if not fits:
            return None
        best, couplings = fits[0]
        log_weights = _TEMPERING_EXPONENT * np.array(
            [_log_posterior(estimate) for estimate, _ in fits]
        )
        gain = best.evidence + site.loss
        logger.info("event: %+.1f nats, needed %+.1f", gain, needed)
        # A second channel must show the event, or be unobserved here and coupled in earlier events.
        shared = any(
            coupling.evidence > STRONG_EVIDENCE or (coupling.evidence < 0 < coupling.correlation)
            for coupling in couplings
        )
        if not (gain > needed and shared):
            return None
        likely = softmax(log_weights) > _MIN_LAG_WEIGHT
        versions = [
            averaged_over_lags(site.units.restore(site.terms(estimate.candidate)), choice)
            for estimate, choice in fits
        ]
        weights = softmax(log_weights[likely])
        mean = site.y - site.covariance @ site.precision_with(site.terms(best.candidate)) @ site.y
        return Event(versions[: len(weights)], weights, gain, couplings, site.rows, mean)


def find_events(background: Background, triggers: list[Trigger]) -> list[Event]:
    """Return the events that are confirmed at these triggers, in order of time."""
    problem = background.problem
    background = with_noise_floor(background)
    channel, x = problem.channel, problem.x[:, 0]
    # Triggers that every channel observed come sooner, as they show what couplings to expect.
    near = (np.abs(x - trigger.x) <= trigger.width * problem.step for trigger in triggers)
    counts = np.array([np.bincount(channel[rows], minlength=problem.M) for rows in near])
    observed_by_all = [bool(per_channel.min() >= 0.5 * per_channel.max()) for per_channel in counts]
    priority = np.where(observed_by_all, 1.0, 0.25) * [trigger.excess for trigger in triggers]
    timeline = Timeline(channel, x, background.terms.periods)
    events: list[Event] = []
    rejections = 0
    for number in np.argsort(-priority):
        site = Site(background, timeline, triggers[number])
        event = _EventFitter(site, background, events).run(np.log(len(x)) + STRONG_EVIDENCE)
        if event is not None:
            events.append(event)
            background = background._replace(terms=joined([background.terms, event.versions[0]]))
        else:
            rejections += 1
        if rejections >= _MAX_NET_REJECTIONS + len(events):
            break
    return sorted(events, key=lambda event: event.versions[0].center.mean())
