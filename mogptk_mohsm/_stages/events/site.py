"""A site holds the points around one trigger, conditioned on their neighbours by the background."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._base.terms import GAUSSIAN, Terms
from ..._base.types import Array
from ..._base.units import Units
from ..._inference.neighbours import Timeline
from ..._native import lapack
from ..._native.blocks import Block
from ..._native.covariance import Covariance
from ..._native.features import Points
from ..._search.background import Background
from ..._search.candidate.candidate import PRIORS, Candidate
from ..._search.candidate.parameters import KernelParameters
from ..._search.objectives.likelihood import BLOCK, Likelihood, factored
from .scan import MAX_SITE_POINTS, MIN_SITE_POINTS, SITE_RADIUS_IN_WIDTHS, TILE_WIDTHS, Trigger

# A site takes no point from beyond a long void, since its scans would then have to cover that too.
_MAX_RADIUS_IN_STEPS = 2 * MAX_SITE_POINTS


class Tile(NamedTuple):
    """A tile is a Gabor atom (a sinusoid under a Gaussian window), in a site's units."""

    power: float
    center: float
    width: float
    frequency: float  # in radians
    channel: int  # that has most of the power
    size: float


class Site:
    """A site is a small separate problem, with x in a unit box.

    Its likelihood includes the background's covariance, so a candidate holds only the bursts.
    """

    def __init__(self, background: Background, timeline: Timeline, trigger: Trigger) -> None:
        full_problem = background.problem
        M = full_problem.M
        distance = np.abs(timeline.time - trigger.x)
        in_reach = distance < SITE_RADIUS_IN_WIDTHS * trigger.width * full_problem.step
        seen = np.bincount(timeline.channel[in_reach], None, M)
        # If a channel missed part of the event, its lag must come from the faint parts further out.
        min_points = MIN_SITE_POINTS if seen.min() > 0.9 * seen.max() else MAX_SITE_POINTS
        available = np.sum(distance < _MAX_RADIUS_IN_STEPS * full_problem.step)
        count = int(min(np.clip(seen.sum(), min_points, MAX_SITE_POINTS), available))
        near = np.argpartition(distance, count - 1)[:count]
        first, last = near.min(), near.max() + 1
        site_rows = timeline.order[first:last]
        neighbours = timeline.around(first, last, BLOCK // 2)
        neighbours = timeline.with_cycles(
            neighbours, full_problem.channel[site_rows], full_problem.x[site_rows, 0], 1
        )
        block = Block.of(
            full_problem.channel, full_problem.x, site_rows, np.setdiff1d(neighbours, site_rows)
        )
        factor = factored(background, block)[1]
        white = lapack.solve(factor, background.residual[block.rows])[block.given :]
        # The factor's last block gives the site's covariance and residuals, given the neighbours.
        conditional_factor = np.triu(factor[block.given :, block.given :])
        self.rows = block.rows[block.given :]
        self.covariance = conditional_factor.T @ conditional_factor
        self.y = white @ conditional_factor
        extent = 2.0 * max(distance[near].max(), full_problem.step)
        self.units = Units(np.array([trigger.x]), np.array([extent]), np.ones(M))
        self.channel = full_problem.channel[self.rows]
        x = self.units.standardise(full_problem.x[self.rows])
        self.x = x[:, 0]
        self.step = full_problem.step / extent
        # A channel without a point here gets an unscored one, so that the problem keeps M channels.
        absent = np.setdiff1d(np.arange(M), self.channel)
        self.problem = replace(
            full_problem,
            channel=np.append(self.channel, absent),
            x=np.pad(x, ((0, len(absent)), (0, 0))),
            y=np.pad(self.y, (0, len(absent))),
            known_variance=np.zeros(len(x) + len(absent)),
        )
        self.block = Block.of(self.channel, x, np.arange(len(x)))
        self.block = self.block._replace(background=np.triu(self.covariance))
        self.likelihood = Likelihood(self.problem, [self.block])
        self.loss = self.loss_under(self.covariance)
        self.precision = self.precision_with(None)

    def loss_under(self, covariance: Array) -> float:
        """Return the negative log marginal likelihood of the site under this covariance."""
        factor = cho_factor(covariance, check_finite=False)
        misfit = self.y @ cho_solve(factor, self.y) + len(self.y) * np.log(2 * np.pi)
        return float(0.5 * misfit + np.log(factor[0].diagonal()).sum())

    def precision_with(self, terms: Terms[Array] | None) -> Array:
        """Return the inverse of the background's covariance plus that of these bursts, if any."""
        points = self.block.points
        added = 0.0 if terms is None else Covariance(terms, points, points).matrix()
        precision = np.triu(self.covariance + added)
        lapack.factorise(precision)
        lapack.invert(precision)
        return precision + np.triu(precision, 1).T

    def gain_from_louder_background(self, tile: Tile) -> float:
        """Return the nats that are gained by merely scaling up the background around this tile."""
        gains = [0.0]
        for width, louder in ((0.7, 1.0), (0.7, 4.0), (2.0, 0.5), (2.0, 1.5), (6.0, 0.7)):
            scale = 1.0 + louder * np.exp(-0.5 * ((self.x - tile.center) / tile.width / width) ** 2)
            gains.append(self.loss - self.loss_under(self.covariance * np.outer(scale, scale)))
        return max(gains)

    def strongest_tile(self, precision: Array, reach: float) -> Tile:
        """Return the Gabor atom, centred within ±`reach`, that best explains the residual."""
        alpha = precision @ self.y
        M = self.problem.M
        widths = [
            steps * self.step
            for steps in TILE_WIDTHS
            if steps * self.step < 1 / SITE_RADIUS_IN_WIDTHS
        ]
        tiles = []
        for width in widths:
            count = int(reach / width)
            centers = np.arange(-count, count + 1) * width
            frequencies = np.arange(0.0, np.pi / self.step, 1.0 / width)
            projection, information = np.zeros((2, M, len(centers), len(frequencies)))
            for channel, c in np.ndindex(M, len(centers)):
                rows = np.flatnonzero(
                    (self.channel == channel) & (np.abs(self.x - centers[c]) < 4 * width)
                )
                lag = self.x[rows] - centers[c]
                atoms = np.exp(-0.5 * (lag / width) ** 2 + 1j * frequencies[:, None] * lag)
                projection[channel, c] = np.abs(atoms @ alpha[rows])
                information[channel, c] = (
                    (atoms @ precision[np.ix_(rows, rows)] * atoms.conj()).sum(1).real
                )
            power = projection**2 / (information + 1e-300) * np.where(frequencies > 0, 1.0, 0.5)
            c, f = divmod(int(power.sum(0).argmax()), power.shape[2])
            channel = int(power[:, c, f].argmax())
            size = projection[channel, c, f] / (information[channel, c, f] + 1e-300) + 1e-6
            tiles.append(
                Tile(power[:, c, f].sum(), float(centers[c]), width, frequencies[f], channel, size)
            )
        return max(tiles)

    def empty(self) -> Candidate:
        """Return a candidate without bursts, in which every hyperparameter is fixed."""
        new = Candidate.empty(self.problem)
        for name in PRIORS:
            new.expect(name, sd=0.0)
        new["log_noise"][...] = -20.0  # The background already includes the noise.
        return new

    def with_burst(self, old: Candidate, tile: Tile) -> Candidate:
        """Return a copy with a burst at this tile that has the others' delays and size ratios."""
        new = old.copy()
        sharpness = 2**0.5 / tile.width
        log_size_dev = old["log_size_dev"].mean(0) if len(old) else np.zeros(self.problem.M)
        center = tile.center + old["delay"][tile.channel, 0] * self.problem.step
        window = new.add_window(center, sharpness)
        new.add_component(
            window,
            GAUSSIAN,
            length=1.5 * tile.width,
            log_size=np.log(tile.size) - log_size_dev[tile.channel],
            log_size_dev=log_size_dev,
            frequency=tile.frequency * self.problem.step / np.pi,
        )
        # The burst's priors are centred on its initial values, and those not listed are fixed.
        prior_sds = {
            "log_size": 1.0,
            "log_size_dev": 0.2,
            "log_variance": 2.0,
            "frequency": 2.0 * self.problem.step / tile.width / np.pi,
            "center": tile.width,
            "sharpness": 0.4 * sharpness,
        }
        for name, prior in PRIORS.items():
            if prior.axes.startswith(("K", "P")):
                index = -1 if prior.axes[0] == "K" else window
                new.expect(name, index, mean=new[name][index], sd=prior_sds.get(name, 0.0))
        return new

    def terms(self, candidate: Candidate) -> Terms[Array]:
        """Return the candidate's terms, with windows that go on decaying beyond the site."""
        terms = KernelParameters(self.problem, candidate).terms
        return terms._replace(hold=terms.hold * np.inf)

    def shape(self, terms: Terms[Array], channel: int, x: Array) -> Array:
        """Return the posterior mean of these bursts in one channel, at the times `x`."""
        at = Points.of(np.full(len(x), channel), x[:, None])
        alpha = self.precision_with(terms) @ self.y
        return np.asarray(Covariance(terms, at, self.block.points).matrix() @ alpha)
