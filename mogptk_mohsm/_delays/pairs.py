"""How one channel lags another: a stationary kernel for the two, refitted along the lag.

All its components share the one delay, and none has a phase. So the lag means what a user means.
"""

from dataclasses import replace

import numpy as np

from .._base.terms import GAUSSIAN, MATERN12, MATERN32, Terms
from .._base.types import Array
from .._parallel import threads
from .._search.candidate.candidate import Candidate, Masks
from .._search.candidate.estimate import Estimate, map_estimate
from .._search.candidate.parameters import KernelParameters
from .._search.objectives.likelihood import Likelihood, Thinned
from .._search.problem import Family, Problem
from .._search.proposers.lagged_copies import PROFILED, Lag, Scan, as_copy, lag_between, profiled
from .._search.proposers.scales import first_guesses, further_scales
from .._search.proposers.shapes import with_envelopes
from .._training.lbfgs import Stopping
from .posterior import LagPosterior
from .profile import NEGLIGIBLE, Point, traced

MOST_POINTS, _EXACT = 3000, 720
_FEWEST_POINTS = 4  # in each channel
_FULL, _BRIEF, _STILL = Stopping(40, 0.1), Stopping(8, 0.1), Stopping(1, 0.0)
_FEW_POINTS = 500  # beyond them the other parameters hardly move with the lag
_FIRST_TRIALS, _MOST_MODES = 4, 16
_UPSIDE_DOWN = 0.15  # the prior probability of a negative correlation
_SHORT_LAG = 0.1  # of the range: with no range of lags given, the prior falls as 1/lag from here
_WORTH_MORE = 2.0  # nats that more than one component must gain
_STEADY = 8.0  # radians over the range


class _Held(Likelihood):
    """The likelihood, with some values kept as they are."""

    def __init__(self, problem: Problem, near: Candidate, *names: str) -> None:
        N = len(problem.y)
        whole = Likelihood.exact(problem) if N <= _EXACT else Likelihood.in_blocks(problem, near, N)
        super().__init__(problem, whole.blocks)
        self.names = ("phase", "frequency_dev", "delay_dev", "association_dev", *names)

    def hidden(self, candidate: Candidate) -> Masks:
        return dict.fromkeys(self.names, True)


def _for_copies(fit: Candidate) -> Candidate:
    """With the priors for a copy: all its components follow alike, and are of any length."""
    fit.expect("coherence", sd=0.5)
    fit.expect("log_variance", sd=3.0)
    return fit


def _rows(problem: Problem, i: int, j: int, lag: float) -> Array:
    """The two channels' points, or in a long recording a stretch of them that overlaps at `lag`."""
    aligned = problem.x[:, 0] - lag * (problem.channel == j)
    sparse, dense = sorted((np.flatnonzero(problem.channel == c) for c in (i, j)), key=len)
    if len(sparse) + len(dense) > MOST_POINTS:
        sparse, dense = (own[np.argsort(aligned[own], kind="stable")] for own in (sparse, dense))
        if (spare := len(sparse) - MOST_POINTS // 2) > 0:
            first = np.searchsorted(aligned[sparse], np.median(aligned[dense])) - MOST_POINTS // 4
            sparse = sparse[np.clip(first, 0, spare) :][: MOST_POINTS // 2]
        inside = dense[
            (aligned[sparse[0]] <= aligned[dense]) & (aligned[dense] <= aligned[sparse[-1]])
        ]
        dense = inside if len(inside) >= len(sparse) // 2 + _FEWEST_POINTS else dense
        dense = dense[:: -(-len(dense) // (MOST_POINTS - len(sparse) + 100))]
    return np.concatenate([sparse, dense])


def _restricted(problem: Problem, terms: Terms[Array], noise: Array, pair: list[int]) -> Candidate:
    """What these terms say of the two channels, without windows, lags and correlation."""
    new, size = Candidate.empty(problem), np.abs(terms.amplitude[:, pair])
    window, log_noise = new.add_window(), 0.5 * np.log(np.maximum(noise[pair], 1e-6))
    for k in np.flatnonzero(size.max(1) > 0.02 * size.max()):
        log_size = np.log(np.maximum(size[k], 0.2 * size[k].max()))
        log_variance = np.log(terms.variance[k, pair])
        frequency = terms.frequency[k, pair].mean(0) * problem.spacing / np.pi
        new.add_component(
            window,
            terms.envelope[k],
            length=float(np.mean(np.exp(-0.5 * log_variance))),
            log_size=log_size.mean(),
            log_size_dev=log_size - log_size.mean(),
            log_variance=log_variance.mean(0),
            **({"frequency": frequency} if frequency.any() else {}),
        )
        if terms.seasonal[k]:
            cycle, detail = terms.season[k] * [problem.step, 1.0]
            new["cycle"][-1], new["log_detail"][-1] = cycle / np.pi, np.log(detail * cycle**2)
    for name in ("frequency", "log_detail"):
        new.expect(name, mean=new[name])
    new["log_noise"][...] = log_noise.mean()
    new["log_noise_dev"][:] = log_noise - log_noise.mean()
    return new


class Pair:
    """Channel j against channel i, starting from a fit of all channels: its terms and noise."""

    def __init__(
        self,
        whole: Problem,
        terms: Terms[Array],
        noise: Array,
        i: int,
        j: int,
        within: tuple[float, float] | None = None,
    ) -> None:
        main = np.abs(terms.amplitude[:, i] * terms.amplitude[:, j]).argmax()
        self.own_delay = terms.delay[main, [i, j]] - terms.delay[main, i]
        self.own_lag, self.flat_prior = float(-self.own_delay[1, 0]), within is not None
        rows = _rows(whole, i, j, float(np.clip(self.own_lag, *within or (-1.0, 1.0))))
        channel, family = (whole.channel[rows] == j).astype(np.int64), Family(windows=False)
        self.problem = Problem(
            channel, whole.x[rows], whole.y[rows], whole.known_variance[rows], family, whole.seed
        )
        self.span = float(np.ptp(self.problem.x[:, 0])) or 1.0
        reach = max(0.5 * self.span, 1.1 * abs(self.own_lag))
        self.low, self.high = within or (-reach, reach)
        self.few = len(rows) <= _FEW_POINTS
        self.usable = all(
            np.sum(own) >= _FEWEST_POINTS and np.ptp(self.problem.y[own]) > 0
            for own in (channel == 0, channel == 1)
        )
        self.given = _restricted(self.problem, terms, noise, [i, j]) if self.usable else None

    def evidence_in_space(self) -> float:
        """With several inputs: the log Bayes factor for a relation at the fit's own delay."""
        with threads.one_core():
            apart, coupled = self._apart(), []
            for sign in (1.0, -1.0):
                start = as_copy(self.problem, apart.candidate, 0, 1, Lag(0.0, sign))
                start["delay"][:] = self.own_delay / self.problem.spacing
                coupled.append(self._fitted(start, "delay").evidence + _log_chance(start))
        return max(coupled) - apart.evidence

    def posterior(self) -> LagPosterior:
        with threads.one_core():
            apart = self._apart()
            places = self._places(apart.candidate)
            best, apart = self._best(apart, places)
            modes, width = self._modes(best, places), self._width(best.fit.candidate)
            points = traced(self._at, modes, self.low, self.high, width)
            # The charge for the other parameters is taken to be the same at every lag.
            top = min(points, key=lambda point: point.loss)
            held = map_estimate(self.problem, top.likelihood, top.fit.candidate, _STILL)
        lags, losses = np.array([point[:2] for point in points]).T
        odds = held.evidence + held.loss - losses - apart.evidence
        odds += self._log_prior(lags) + self._coincidence(apart.candidate)
        models = (KernelParameters(self.problem, point.fit.candidate) for point in points)
        correlation = np.array([model.correlation_matrix[0, 1] for model in models])
        posterior = LagPosterior.through(lags, odds, correlation, self.problem.step)
        return posterior._replace(expected=self.flat_prior)

    def _log_prior(self, lags: Array | float) -> Array:
        if self.flat_prior:
            return np.zeros_like(lags) - np.log(self.high - self.low)
        scale = _SHORT_LAG * self.span
        return -np.log(2 * (scale + np.abs(lags)) * np.log1p(self.high / scale))

    def _coincidence(self, fit: Candidate) -> float:
        """Unrelated channels have no reason to share a steady wave, which is but one draw."""
        model = KernelParameters(self.problem, fit)
        drift = np.sqrt(model.terms.variance[:, :, 0]).max(1) * self.span
        shared = np.any(fit.oscillates & (drift < _STEADY) & (model.shares.min(1) > 0.3))
        return float(shared * np.log(np.pi * self.span / self.problem.step))

    def _fitted(self, start: Candidate, *held: str, stopping: Stopping = _FULL) -> Estimate:
        # The lag has a prior of its own here, so no scan is paid for.
        start = replace(_for_copies(start), searched_delays=0.0)
        return map_estimate(self.problem, _Held(self.problem, start, *held), start, stopping)

    def _apart(self, *starts: Candidate) -> Estimate:
        """The best fit without any correlation."""
        assert self.given is not None
        if not starts:
            starts = (self.given, *first_guesses(self.problem, None)[: 3 * self.few])
        fits = []
        for start in map(Candidate.copy, starts):
            start["association"][:], start["delay"][:], start.lagged = 0.0, 0.0, False
            fits.append(self._fitted(start, "association", "coherence"))
        best = max(fits, key=lambda fit: fit.evidence - _WORTH_MORE * (len(fit.candidate) > 1))
        if not np.isfinite(best.evidence):
            raise np.linalg.LinAlgError("no start value gave a covariance that can be factored")
        return best

    def _places(self, apart: Candidate) -> list[Lag]:
        """Where to look, the best first.

        The scan sees fast signals. Slow ones have too few bends for it, and need the likelihood.
        """
        problem, inside = self.problem, float(np.clip(self.own_lag, self.low, self.high))
        scan = Scan(problem, apart, _Held(problem, apart))
        scanned = scan.peaks(0, 1, self.low, self.high)
        scanned.sort(
            key=lambda peak: -(0.3 * peak.score**2 + self._log_prior(peak.lag) + (peak.score > 0))
        )
        lags = np.linspace(self.low, self.high, PROFILED)
        coarse = sorted(
            (loss - self._log_prior(dip.lag) - np.log(_chance(dip.score)), dip)
            for loss, dip in profiled(problem, apart, Thinned(problem), 1, lags)
        )
        slow = [dip for loss, dip in coarse if loss < coarse[0][0] + NEGLIGIBLE]
        own = Lag(inside, np.interp(inside, scan.lags, scan.scores(0, 1)))
        ranked = [*slow[:1], *scanned[:1], own, *slow[1:3], *scanned[1:_MOST_MODES], *slow[3:6]]
        distinct: list[Lag] = []
        for place in ranked:
            if all(abs(place.lag - other.lag) > 0.3 * self._width(apart) for other in distinct):
                distinct.append(place)
        return distinct

    def _width(self, fit: Candidate) -> float:
        """About the distance over which the signal changes, at most a few coarse steps."""
        terms = KernelParameters(self.problem, fit).terms
        power = np.square(terms.amplitude).mean(1)
        speed = power @ (terms.variance + terms.frequency**2)[:, 0, 0] / power.sum()
        return float(min(speed**-0.5, 3 * (self.high - self.low) / PROFILED))

    def _climb(self, start: Candidate, stopping: Stopping = _FULL) -> Point:
        """The mode above a start, within the range."""
        start.expect("delay", mean=start["delay"])
        free = self._fitted(start, stopping=stopping)
        lag = lag_between(self.problem, free.candidate, 0, 1)
        inside = float(np.clip(lag, self.low, self.high))
        held = (free.candidate if inside == lag else start).copy()
        held["delay"][:, 0], held.searched_delays = np.array([0.0, -inside]) / self.problem.step, 0
        likelihood = _Held(self.problem, held, "delay")
        fit = map_estimate(self.problem, likelihood, held, _STILL if inside == lag else _BRIEF)
        return Point(inside, fit.loss - _log_chance(fit.candidate), fit, likelihood)

    def _best(self, apart: Estimate, places: list[Lag]) -> tuple[Point, Estimate]:
        """The highest mode with the kernel that suits it, and the best fit without correlation."""
        problem = self.problem

        def evidence(point: Point) -> float:
            chance = _log_chance(point.fit.candidate) + float(self._log_prior(point.lag))
            return point.fit.evidence + chance

        tried = places[: _FIRST_TRIALS if self.few else 3]
        starts = [as_copy(problem, apart.candidate, 0, 1, place) for place in tried]
        first = best = max(map(self._climb, starts), key=evidence)
        if self.few and np.isfinite(best.loss):
            broad = np.flatnonzero(~best.fit.candidate.oscillates)[:1]
            changed = with_envelopes(best.fit.candidate, broad, (GAUSSIAN, MATERN12, MATERN32))
            best = max([best, *map(self._climb, changed)], key=evidence)
            # A copy that is smoother than its source lacks the source's fast part.
            faster = further_scales(problem, best.fit.candidate, 0)[-1]
            faster["log_variance"][-1] = faster["log_variance"][:-1].max() + 2.8
            more = self._climb(faster) if len(faster) < 4 else best
            best = more if evidence(more) > evidence(best) + _WORTH_MORE else best
        if best is not first:
            apart = max(apart, self._apart(best.fit.candidate), key=lambda fit: fit.evidence)
        return best, apart

    def _modes(self, best: Point, places: list[Lag]) -> list[Point]:
        """Those that matter, all with the best one's kind of kernel."""
        modes, kernel = [best], best.fit.candidate
        for place in places[: _MOST_MODES if self.few else _MOST_MODES // 2]:
            if all(abs(place.lag - mode.lag) > 0.3 * self._width(kernel) for mode in modes):
                start = as_copy(self.problem, kernel, 0, 1, place)
                target = 2 * NEGLIGIBLE - best.fit.evidence
                modes.append(self._climb(start, Stopping(20, 0.2, target)))
        return [mode for mode in modes if np.isfinite(mode.loss)]

    def _at(self, lag: float, near: Point) -> Point:
        start, likelihood = near.fit.candidate.copy(), near.likelihood
        start["delay"][1, 0] = -lag / self.problem.step
        if not self.few and abs(lag - near.lag) > 10 * self.problem.step:
            likelihood = _Held(self.problem, start, "delay")
        earlier = near.fit if np.isfinite(near.fit.loss) else None
        stopping = _BRIEF if self.few else _STILL
        fit = map_estimate(self.problem, likelihood, start, stopping, earlier)
        loss = min(fit.loss - _log_chance(fit.candidate), near.loss + 1e3)
        return Point(lag, loss, fit, likelihood)


def _chance(sign: float) -> float:
    return _UPSIDE_DOWN if sign < 0 else 1.0 - _UPSIDE_DOWN


def _log_chance(fit: Candidate) -> float:
    return float(np.log(_chance(fit["association"][0])))
