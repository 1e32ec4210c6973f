"""The points around one place, given their neighbours under the background."""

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
from ..background import Background
from ..candidate.candidate import PRIORS, Candidate
from ..candidate.parameters import KernelParameters
from ..objectives.likelihood import BLOCK, Likelihood, factored
from .scan import FEWEST_POINTS, MOST_POINTS, REACH, WIDTHS, Place


class Tile(NamedTuple):
    """In a site's units."""

    power: float
    center: float
    width: float
    frequency: float  # in radians
    channel: int  # that has most of the power
    size: float


class Site:
    """A problem of its own, with x in a unit box. Its likelihood has the background's covariance
    added, so a candidate holds the bursts alone."""

    def __init__(self, background: Background, timeline: Timeline, place: Place) -> None:
        whole, M = background.problem, background.problem.M
        distance = np.abs(timeline.time - place.x)
        seen = np.bincount(timeline.channel[distance < REACH * place.width * whole.step], None, M)
        # If a channel missed a part of it, its lag must come from the faint parts further out.
        fewest = FEWEST_POINTS if seen.min() > 0.9 * seen.max() else MOST_POINTS
        count = min(int(np.clip(seen.sum(), fewest, MOST_POINTS)), len(distance))
        near = np.argpartition(distance, count - 1)[:count]
        own = timeline.order[(first := near.min()) : (last := near.max() + 1)]
        given = timeline.around(first, last, BLOCK // 2)
        given = timeline.with_cycles(given, whole.channel[own], whole.x[own, 0], 1)
        block = Block.of(whole.channel, whole.x, own, np.setdiff1d(given, own))
        factor = factored(background, block)[1]
        white = lapack.solve(factor, background.residual[block.rows])[block.given :]
        root, self.rows = np.triu(factor[block.given :, block.given :]), block.rows[block.given :]
        self.covariance, self.y = root.T @ root, white @ root
        extent = 2.0 * max(distance[near].max(), whole.step)
        self.units = Units(np.array([place.x]), np.array([extent]), np.ones(M))
        self.channel, x = whole.channel[self.rows], self.units.standardise(whole.x[self.rows])
        self.x, self.step = x[:, 0], whole.step / extent
        # A channel without a point here gets one that is in no block.
        absent = np.setdiff1d(np.arange(M), self.channel)
        self.problem = replace(
            whole,
            channel=np.append(self.channel, absent),
            x=np.pad(x, ((0, len(absent)), (0, 0))),
            y=np.pad(self.y, (0, len(absent))),
            known_variance=np.zeros(len(x) + len(absent)),
        )
        self.block = Block.of(self.channel, x, np.arange(len(x)))
        self.block = self.block._replace(background=np.triu(self.covariance))
        self.likelihood = Likelihood(self.problem, [self.block])
        self.loss, self.precision = self.loss_under(self.covariance), self.precision_with(None)

    def loss_under(self, covariance: Array) -> float:
        factor = cho_factor(covariance, check_finite=False)
        fit = self.y @ cho_solve(factor, self.y) + len(self.y) * np.log(2 * np.pi)
        return float(0.5 * fit + np.log(factor[0].diagonal()).sum())

    def precision_with(self, terms: Terms[Array] | None) -> Array:
        points = self.block.points
        added = 0.0 if terms is None else Covariance(terms, points, points).matrix()
        return np.linalg.inv(self.covariance + added)

    def swelling(self, tile: Tile) -> float:
        """The nats that are gained if the background is only louder around this tile."""
        gains = [0.0]
        for width, louder in ((0.7, 1.0), (0.7, 4.0), (2.0, 0.5), (2.0, 1.5), (6.0, 0.7)):
            gain = 1.0 + louder * np.exp(-0.5 * ((self.x - tile.center) / tile.width / width) ** 2)
            gains.append(self.loss - self.loss_under(self.covariance * np.outer(gain, gain)))
        return max(gains)

    def strongest_tile(self, precision: Array, reach: float) -> Tile:
        """The Gabor atom, centred within this reach, that explains most of what is left."""
        alpha, tiles, M = precision @ self.y, [], self.problem.M
        for width in (own * self.step for own in WIDTHS if own * self.step < 1 / REACH):
            centers = np.arange(-(count := int(reach / width)), count + 1) * width
            frequencies = np.arange(0.0, np.pi / self.step, 1.0 / width)
            slope, information = np.zeros((2, M, len(centers), len(frequencies)))
            for j, c in np.ndindex(M, len(centers)):
                at = np.flatnonzero((self.channel == j) & (np.abs(self.x - centers[c]) < 4 * width))
                lag = self.x[at] - centers[c]
                atoms = np.exp(-0.5 * (lag / width) ** 2 + 1j * frequencies[:, None] * lag)
                slope[j, c] = np.abs(atoms @ alpha[at])
                information[j, c] = (atoms @ precision[np.ix_(at, at)] * atoms.conj()).sum(1).real
            power = slope**2 / (information + 1e-300) * np.where(frequencies > 0, 1.0, 0.5)
            c, f = divmod(int(power.sum(0).argmax()), power.shape[2])
            j = int(power[:, c, f].argmax())
            size = slope[j, c, f] / (information[j, c, f] + 1e-300) + 1e-6
            tiles.append(
                Tile(power[:, c, f].sum(), float(centers[c]), width, frequencies[f], j, size)
            )
        return max(tiles)

    def empty(self) -> Candidate:
        new = Candidate.empty(self.problem)
        for name in PRIORS:
            new.expect(name, sd=0.0)
        new["log_noise"][...] = -20.0  # the background has the noise
        return new

    def with_burst(self, old: Candidate, tile: Tile) -> Candidate:
        """And with the old ones' sizes and delays in the channels."""
        new, sharpness = old.copy(), 2**0.5 / tile.width
        sizes = old["log_size_dev"].mean(0) if len(old) else np.zeros(self.problem.M)
        center = tile.center + old["delay"][tile.channel, 0] * self.problem.step
        new.add_component(
            window := new.add_window(center, sharpness),
            GAUSSIAN,
            length=1.5 * tile.width,
            log_size=np.log(tile.size) - sizes[tile.channel],
            log_size_dev=sizes,
            frequency=tile.frequency * self.problem.step / np.pi,
        )
        free = {"log_size": 1.0, "log_size_dev": 0.2, "log_variance": 2.0, "center": tile.width}
        free |= {"frequency": 2.0 * self.problem.step / tile.width / np.pi}
        for name in (name for name, prior in PRIORS.items() if prior.axes[:1] in ("K", "P")):
            sd = 0.4 * sharpness if name == "sharpness" else free.get(name, 0.0)
            place = -1 if PRIORS[name].axes[0] == "K" else window
            new.expect(name, place, mean=new[name][place], sd=sd)
        return new

    def terms(self, candidate: Candidate) -> Terms[Array]:
        terms = KernelParameters(self.problem, candidate).terms
        return terms._replace(hold=terms.hold * np.inf)

    def shape(self, terms: Terms[Array], channel: int, x: Array) -> Array:
        """The posterior mean of these bursts in one channel."""
        at = Points.of(np.full(len(x), channel), x[:, None])
        alpha = self.precision_with(terms) @ self.y
        return np.asarray(Covariance(terms, at, self.block.points).matrix() @ alpha)
