"""Trying each place that the scan found, on the true likelihood of the points around it."""

import logging
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..._base.terms import Terms, joined
from ..._base.types import Array
from ..._inference.neighbours import Timeline
from ..._training.lbfgs import Stopping
from ..background import Background
from ..budget import TRIAL
from ..candidate.candidate import Candidate
from ..candidate.estimate import Estimate, map_estimate
from ..proposal import STRONG
from .scan import AROUND, Place, with_floor
from .site import Site, Tile
from .ties import Tie, blurred, scan_ties, tied

logger = logging.getLogger("mogptk_mohsm")

_MOST_REFUSED, _MOST_BURSTS = 3, 4
_WORTH_A_BURST = 10.0  # a tile's power, beyond one for each channel
_WHOLE_EVENT = 2.0  # times the power of its strongest tile, at most
# The bursts were shaped under the first lag, and favour it. So the odds count as their root.
_TEMPER = 0.5
_LIKELY = 0.1  # the weight from which another lag is averaged in
_OPEN = 0.5  # of a window's height
_STOPPING = Stopping(TRIAL, 0.3)


class Event(NamedTuple):
    """In the problem's units."""

    versions: list[Terms[Array]]  # with each lag that the data allow, the likeliest first
    weights: Array
    evidence: float
    ties: list[Tie]
    rows: Array  # of the points around it
    mean: Array  # at those


def _merit(estimate: Estimate) -> float:
    """Among fits of one structure, where the evidence would only add the error of its estimate."""
    return -estimate.loss - estimate.candidate.searched_delays


class _Trial:
    def __init__(self, site: Site, background: Background, earlier: list[Event]) -> None:
        self.site, self.background, self.earlier = site, background, earlier
        self.tile = site.strongest_tile(site.precision, 0.2)
        self.source = self.tile.channel

    def _expected(self, j: int) -> Tie:
        """Of a channel that was not watching: as in most other events, or as in the background."""
        pairs = ((own.ties[self.source], own.ties[j]) for own in self.earlier)
        seen = [(b.lag - a.lag, b.size / a.size, b.closeness) for a, b in pairs if a.closeness]
        if seen:
            lag, size, closeness = np.array(seen).T
            alike = np.abs(lag[:, None] - lag) < self.background.problem.step
            alike &= size[:, None] * size > 0
            most = alike[alike.sum(1).argmax()]
            share = closeness[most].sum() / (len(seen) + 0.5)
            spread = np.copysign(np.sqrt(np.mean(size**2)), size[most][0])
            return Tie(lag[most].mean(), spread, share, -1.0)
        terms, pair = self.background.terms, [self.source, j]
        here = terms.windows(np.array(pair), self.site.units.middle.repeat(2))
        quick = np.minimum(np.sqrt(terms.variance[:, :1, 0]) * self.background.problem.step, 1.0)
        size = terms.amplitude[:, pair] * here * np.sqrt(quick)
        shared = size.prod(1) * terms.coupling[:, pair[0], pair[1]]
        norm = np.linalg.norm(size, axis=0) + 1e-300
        lag = -np.diff(terms.delay[np.abs(shared).argmax(), pair, 0])[0]
        ratio = np.copysign(norm[1] / norm[0], shared.sum())
        return Tie(lag, ratio, abs(shared.sum()) / norm.prod())

    def scanned(self, candidate: Candidate) -> tuple[list[Tie], list[list[Tie]]]:
        options = scan_ties(self.site, candidate, self.source)
        return [own[0] if own else self._expected(j) for j, own in enumerate(options)], options

    def trained(self, candidate: Candidate, ties: list[Tie]) -> Estimate:
        start = tied(self.site, candidate, self.source, ties)
        return map_estimate(self.site.problem, self.site.likelihood, start, _STOPPING)

    def with_burst(self, old: Candidate, tile: Tile) -> Estimate | None:
        start = self.site.with_burst(old, tile)
        new = self.trained(start, self.scanned(start)[0])
        return new if self.is_burst(new) else None

    def is_burst(self, estimate: Estimate) -> bool:
        """Whether each window is as short as the scan's tiles, shut at the site's ends, beyond
        which it has not been tried, and seen near its full size at some point. One inside a gap
        could grow to any size to fit the gap's edges."""
        site, terms = self.site, self.site.terms(estimate.candidate)
        ends = terms.windows(np.full(2, self.source), np.array([-0.5, 0.5]))
        short = np.abs(estimate.candidate["sharpness"]).min() > AROUND * site.units.extent[0]
        open_, sizes = terms.windows(site.channel, site.x), terms.amplitude
        seen = (open_ * sizes[:, site.channel]).max(1) > _OPEN**2 * sizes.max(1)
        return bool(short and seen.all() and ends.max() < _OPEN < open_.max(1).min())

    def grown(self, best: Estimate) -> Estimate:
        """With further bursts while they pay, which makes a chirp."""
        site = self.site
        while len(best.candidate) < _MOST_BURSTS:
            tile = site.strongest_tile(site.precision_with(site.terms(best.candidate)), 0.4)
            if tile.power < _WORTH_A_BURST + site.problem.M:
                break
            if not (new := self.with_burst(best.candidate, tile)) or new.evidence <= best.evidence:
                break
            best = new
        return best

    def rivals(self, best: Estimate) -> list[tuple[Estimate, list[Tie]]]:
        """Trained on ties from the whole shape. A channel that missed part of the event may have
        several lags, and which one it is decides its fill."""
        site, (ties, options) = self.site, self.scanned(best.candidate)
        open_ = site.terms(best.candidate).windows(site.channel, site.x).max(0)
        seen = np.bincount(site.channel, open_, len(ties))
        others = [
            (own[0].evidence - tie.evidence, [*ties[:j], tie, *ties[j + 1 :]])
            for j, own in enumerate(options)
            for tie in own[1:]
            if seen.min() < 0.9 * seen.max()
        ]
        tried = [ties, *(own for _, own in sorted(others)[:2])]
        found = [(self.trained(best.candidate, own), own) for own in tried]
        return sorted(
            (own for own in found if self.is_burst(own[0])), key=lambda own: -_merit(own[0])
        )

    def run(self, chance: float) -> Event | None:
        """An event must explain more than chance does, and than a background that is louder."""
        site, needed = self.site, self.site.swelling(self.tile) + chance
        if _WHOLE_EVENT * self.tile.power < needed:
            return None
        best = self.with_burst(site.empty(), self.tile)
        if best is None or best.evidence + site.loss < needed / 2:
            return None
        if not (rivals := self.rivals(self.grown(best))):
            return None
        (best, ties), evidence = rivals[0], _TEMPER * np.array([_merit(own) for own, _ in rivals])
        gain = best.evidence + site.loss
        logger.info("event: %+.1f nats, needed %+.1f", gain, needed)
        # A channel shows it too, or one is missing that other events reach.
        shared = any(tie.evidence > STRONG or (tie.evidence < 0 < tie.closeness) for tie in ties)
        if not (gain > needed and shared):
            return None
        likely = softmax(evidence) > _LIKELY
        versions = [blurred(site.units.restore(site.terms(e.candidate)), own) for e, own in rivals]
        weights = softmax(evidence[likely])
        mean = site.y - site.covariance @ site.precision_with(site.terms(best.candidate)) @ site.y
        return Event(versions[: len(weights)], weights, gain, ties, site.rows, mean)


def find_events(background: Background, found: list[Place]) -> list[Event]:
    """At these places, in order of time."""
    problem, background = background.problem, with_floor(background)
    channel, x, step = problem.channel, problem.x[:, 0], problem.step
    # Those that every channel saw come sooner, as they say what to expect of the others.
    near = (np.abs(x - own.x) <= own.width * step for own in found)
    counts = np.array([np.bincount(channel[rows], minlength=problem.M) for rows in near])
    watched = [bool(own.min() >= 0.5 * own.max()) for own in counts]
    timeline, events, refused = Timeline(channel, x, background.terms.periods), list[Event](), 0
    urgency = np.where(watched, 1.0, 0.25) * [own.excess for own in found]
    for number in np.argsort(-urgency):
        site = Site(background, timeline, found[number])
        if event := _Trial(site, background, events).run(np.log(len(x)) + STRONG):
            events.append(event)
            background = background._replace(terms=joined([background.terms, event.versions[0]]))
        else:
            refused += 1
        if refused >= _MOST_REFUSED + len(events):
            break
    return sorted(events, key=lambda event: event.versions[0].center.mean())
