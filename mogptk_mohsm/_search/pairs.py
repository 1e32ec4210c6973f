"""How one channel lags another: a stationary kernel for the two, refitted along the lag.

All its components share the one delay, and none has a phase. So the lag means what a user means.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import find_peaks

from .._native import threads
from .._terms import GAUSSIAN, MATERN12, MATERN32, Terms
from .._types import Array
from . import moves
from .candidate import ECHO_ASSOCIATION, Candidate, Masks
from .echoes import PLAIN, Echo, Scan, lag_between, with_echo
from .lag_posterior import LagPosterior
from .lbfgs import Effort
from .likelihood import Likelihood, SlowLikelihood
from .optimise import optimise
from .problem import Family, Problem
from .profile import NEGLIGIBLE, Point, traced
from .realise import Realised

MOST_POINTS = 3000
_FEWEST_POINTS = 4  # in each channel
_EFFORT, _BRIEF, _STILL = Effort(40, 0.1), Effort(8, 0.1), Effort(1, 0.0)
_FEW_POINTS = 500  # beyond them the other parameters hardly move with the lag
_COARSE_LAGS, _FIRST_TRIALS, _MOST_MODES = 41, 4, 16
_UPSIDE_DOWN = 0.15  # the prior probability of a negative correlation
_SHORT_LAG = 0.1  # of the range: with no range of lags given, the prior falls as 1/lag from here
_WORTH_MORE = 2.0  # nats that more than one component must gain
_STEADY = 8.0  # radians over the range
_FEW_BENDS = 40.0  # lengths over the range: with more, the scan sees an echo
_TRACES_A_CURVE = 15  # points in each channel


class _Held(Likelihood):
    """The likelihood, with some values kept as they are."""

    def __init__(self, problem: Problem, near: Candidate, *names: str) -> None:
        super().__init__(problem, Likelihood.of(problem, 2 * MOST_POINTS, near=near).blocks)
        self.names = ("phase", "frequency_dev", "delay_dev", "association_dev", *names)

    def hidden(self, candidate: Candidate) -> Masks:
        return dict.fromkeys(self.names, True)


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
            rung=float(np.mean(np.exp(-0.5 * log_variance) / problem.spacing)),
            log_size=log_size.mean(),
            log_size_dev=log_size - log_size.mean(),
            log_variance=log_variance.mean(0),
            **({"frequency": frequency} if frequency.any() else {}),
        )
    new.periodic[:] = new.oscillates
    new.values["log_noise"] = np.array(log_noise.mean())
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
        channel, family = (whole.channel[rows] == j).astype(np.int64), Family(False, echo=True)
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
                start = with_echo(self.problem, apart, 0, 1, Echo(0.0, sign))
                start["delay"][:], start.scanned = self.own_delay / self.problem.spacing, False
                coupled.append(self._fitted(start, "delay").cost - np.log(_chance(start)))
        return apart.cost - min(coupled)

    def is_slow(self) -> bool:
        """Whether these are well-sampled curves with few bends, and not waves."""
        if self.given is None or np.bincount(self.problem.channel).min() < _TRACES_A_CURVE:
            return False
        model = Realised(self.problem, self.given)
        bends = self.span * np.sqrt(model.terms.variance + model.terms.frequency**2)[:, :, 0]
        typical = np.exp((model.shares * np.log(bends)).sum(0))
        waves = model.shares[self.given.oscillates].sum(0).min() > 0.5
        # Error bars mark light curves, whose few bends can pass for a wave.
        return bool(typical.min() < _FEW_BENDS and (self.problem.known_variance.any() or not waves))

    def is_plainly_related(self) -> bool:
        """Whether a scan alone leaves no doubt, and peaks at the fit's own lag."""
        assert self.given is not None
        with threads.one_core():
            scan = Scan(self.problem, self.given, _Held(self.problem, self.given))
        near = scan.near(0, 1, self.own_lag)
        return bool(near > max(PLAIN, 0.95 * np.abs(scan.scores(0, 1)).max()))

    def posterior(self) -> LagPosterior:
        with threads.one_core():
            apart = self._apart()
            echoes = self._echoes(apart)
            best, apart = self._best(apart, echoes)
            modes, width = self._modes(best, echoes), self._width(best.fit)
            points = traced(self._at, modes, self.low, self.high, width)
        # The charge for the other parameters is taken to be the same at every lag.
        top = min(points, key=lambda point: point.loss)
        held = optimise(self.problem, top.likelihood, top.fit.copy(), _STILL)
        lags, losses = np.array([point[:2] for point in points]).T
        odds = apart.cost + self._coincidence(apart) - (held.cost - held.loss) - losses
        correlation = np.array([_correlation(self.problem, point.fit) for point in points])
        step = float(self.problem.spacing[0])
        promise = self._promise(apart, top)
        return LagPosterior.through(lags, odds + self._log_prior(lags), correlation, step, promise)

    def _promise(self, apart: Candidate, top: Point) -> float:
        """The mutual information of the channels, were they a typical echo at this lag."""
        echo = with_echo(self.problem, apart, 0, 1, Echo(top.lag, 1.0))
        echo["association"][:], echo["level"][:] = ECHO_ASSOCIATION, 0.0
        silent = replace(self.problem, y=np.zeros_like(self.problem.y))
        coupled = Realised(silent, echo)
        return top.likelihood.value(coupled.uncoupled()) - top.likelihood.value(coupled)

    def _log_prior(self, lags: Array | float) -> Array:
        if self.flat_prior:
            return np.zeros_like(lags) - np.log(self.high - self.low)
        scale = _SHORT_LAG * self.span
        return -np.log(2 * (scale + np.abs(lags)) * np.log1p(self.high / scale))

    def _coincidence(self, fit: Candidate) -> float:
        """Unrelated channels have no reason to share a steady wave, which is but one draw."""
        model = Realised(self.problem, fit)
        drift = np.sqrt(model.terms.variance[:, :, 0]).max(1) * self.span
        shared = np.any(fit.oscillates & (drift < _STEADY) & (model.shares.min(1) > 0.3))
        return float(shared * np.log(np.pi * self.span / self.problem.spacing[0]))

    def _fitted(self, start: Candidate, *held: str, effort: Effort = _EFFORT) -> Candidate:
        return optimise(self.problem, _Held(self.problem, start, *held), start, effort)

    def _apart(self, *starts: Candidate) -> Candidate:
        """The best fit without any correlation."""
        assert self.given is not None
        if not starts:
            starts = (self.given, *moves.first_components(self.problem)[: 3 * self.few])
        fits = []
        for start in map(Candidate.copy, starts):
            start["association"][:], start["delay"][:] = 0.0, 0.0
            start.lagged = start.scanned = False
            fits.append(self._fitted(start, "association", "coherence"))
        best = min(fits, key=lambda fit: fit.cost + _WORTH_MORE * (len(fit) > 1))
        if not np.isfinite(best.cost):
            raise np.linalg.LinAlgError("no start value gave a covariance that can be factored")
        return best

    def _echoes(self, apart: Candidate) -> list[Echo]:
        """Where to look, the best first.

        The scan sees fast signals. Slow ones have too few bends for it, and need the likelihood.
        """
        problem, inside = self.problem, float(np.clip(self.own_lag, self.low, self.high))
        scan = Scan(problem, apart, _Held(problem, apart))
        scanned = scan.echoes(0, 1, self.low, self.high)
        scanned.sort(
            key=lambda echo: -(0.3 * echo.score**2 + self._log_prior(echo.lag) + (echo.score > 0))
        )
        thinned, lags = SlowLikelihood(problem), np.linspace(self.low, self.high, _COARSE_LAGS)
        coarse = []
        for sign in (1.0, -1.0):
            fits = [with_echo(problem, apart, 0, 1, Echo(lag, sign)) for lag in lags]
            losses = np.array([thinned.value(Realised(problem, fit)) for fit in fits])
            losses -= self._log_prior(lags) + np.log(_chance(fits[0]))
            peaks = find_peaks(np.pad(-losses, 1, constant_values=-np.inf))[0] - 1
            coarse += [(losses[peak], Echo(lags[peak], sign)) for peak in peaks]
        coarse.sort()
        slow = [echo for loss, echo in coarse if loss < coarse[0][0] + NEGLIGIBLE]
        own = Echo(inside, np.interp(inside, scan.lags, scan.scores(0, 1)))
        ranked = [*slow[:1], *scanned[:1], own, *slow[1:3], *scanned[1:_MOST_MODES], *slow[3:6]]
        distinct: list[Echo] = []
        for echo in ranked:
            if all(abs(echo.lag - other.lag) > 0.3 * self._width(apart) for other in distinct):
                distinct.append(echo)
        return distinct

    def _width(self, fit: Candidate) -> float:
        """About the distance over which the signal changes, at most a few coarse steps."""
        terms = Realised(self.problem, fit).terms
        power = np.square(terms.amplitude).mean(1)
        speed = power @ (terms.variance + terms.frequency**2)[:, 0, 0] / power.sum()
        return float(min(speed**-0.5, 3 * (self.high - self.low) / _COARSE_LAGS))

    def _climb(self, start: Candidate, effort: Effort = _EFFORT) -> Point:
        """The mode above a start, within the range."""
        fit = self._fitted(start, effort=effort)
        lag = lag_between(self.problem, fit, 0, 1)
        inside = float(np.clip(lag, self.low, self.high))
        if inside != lag or not np.isfinite(fit.cost):
            fit = start
        fit = replace(fit.copy(), scanned=False)
        fit["delay"][:, 0] = np.array([0.0, -inside]) / self.problem.spacing[0]
        likelihood = _Held(self.problem, fit, "delay")
        fit = optimise(self.problem, likelihood, fit, _BRIEF if inside != lag else _STILL)
        return Point(inside, fit.loss - np.log(_chance(fit)), fit, likelihood)

    def _best(self, apart: Candidate, echoes: list[Echo]) -> tuple[Point, Candidate]:
        """The highest mode with the kernel that suits it, and the best fit without correlation."""
        problem = self.problem

        def cost(point: Point) -> float:
            return point.fit.cost + point.loss - point.fit.loss - float(self._log_prior(point.lag))

        starts = [with_echo(problem, apart, 0, 1, echo) for echo in echoes]
        first = best = min(map(self._climb, starts[: _FIRST_TRIALS if self.few else 3]), key=cost)
        if self.few and np.isfinite(best.loss):
            free = replace(best.fit, scanned=True)
            kinds, broad = (GAUSSIAN, MATERN12, MATERN32), np.flatnonzero(~free.oscillates)
            changed = moves.change_envelopes(free, broad[[0] * (len(broad) > 0)], kinds)
            best = min([best, *map(self._climb, changed)], key=cost)
            # An echo that is smoother than its source lacks the source's fast part.
            faster = moves.add_scales(problem, replace(best.fit, scanned=True))[1]
            faster["log_variance"][-1] = faster["log_variance"][:-1].max() + 2.8
            if len(faster) < 4 and cost(more := self._climb(faster)) < cost(best) - _WORTH_MORE:
                best = more
        if best is not first:
            apart = min(apart, self._apart(best.fit), key=lambda fit: fit.cost)
        return best, apart

    def _modes(self, best: Point, echoes: list[Echo]) -> list[Point]:
        """Those that matter, all with the best one's kind of kernel."""
        modes = [best]
        for echo in echoes[: _MOST_MODES if self.few else _MOST_MODES // 2]:
            if all(abs(echo.lag - mode.lag) > 0.3 * self._width(best.fit) for mode in modes):
                start = with_echo(self.problem, best.fit, 0, 1, echo)
                target = best.fit.cost + 2 * NEGLIGIBLE
                modes.append(self._climb(start, Effort(20, 0.2, target)))
        return [mode for mode in modes if np.isfinite(mode.loss)]

    def _at(self, lag: float, near: Point) -> Point:
        fit = replace(near.fit, values={name: v.copy() for name, v in near.fit.values.items()})
        fit["delay"][1, 0] = -lag / self.problem.spacing[0]
        likelihood = near.likelihood
        if not self.few and abs(lag - near.lag) > 10 * self.problem.spacing[0]:
            likelihood = _Held(self.problem, fit, "delay")
        fit = optimise(self.problem, likelihood, fit, _BRIEF if self.few else _STILL, weigh=False)
        return Point(lag, min(fit.loss - np.log(_chance(fit)), near.loss + 1e3), fit, likelihood)


def _chance(fit: Candidate) -> float:
    return _UPSIDE_DOWN if fit["association"][0] < 0 else 1.0 - _UPSIDE_DOWN


def _correlation(problem: Problem, fit: Candidate) -> float:
    """Of the two signals once they are aligned, without noise."""
    terms = Realised(problem, fit).terms
    size = terms.amplitude / np.linalg.norm(terms.amplitude, axis=0)
    return float(size.prod(1) @ terms.coupling[:, 0, 1])
