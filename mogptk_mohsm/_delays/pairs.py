"""This module profiles the lag between two channels, by refitting a stationary kernel along it.

All components of that kernel share one delay and have no phase, so the lag is a plain shift in
time.
"""

import math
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
from .profile import MAX_EXCESS_LOSS, ProfilePoint, trace_profile

# A longer record is cut down to about this many points.
MAX_POINTS = 3000
# Up to this many points the likelihood is exact, and beyond it is computed in blocks.
MAX_EXACT_POINTS = 720
# Each channel needs this many points.
MIN_POINTS = 4
# With more points than this, the other hyperparameters hardly move with the lag.
MAX_POINTS_TO_REFIT = 500
# A small problem is first optimised from this many candidate lags.
N_FIRST_STARTS = 4
# At most this many candidate lags are optimised as further modes.
MAX_MODES = 16
# This is the prior probability of a negative cross-correlation.
NEGATIVE_CORRELATION_PRIOR = 0.15
# With no range of lags given, the prior falls as 1/lag beyond this fraction of the record.
LAG_PRIOR_SCALE = 0.1
# A kernel with more components must gain this many nats of evidence.
MIN_EVIDENCE_GAIN = 2.0
# An oscillation is a spectral line if its phase drifts by fewer radians over the record.
MAX_PHASE_DRIFT = 8.0

# These are the optimiser's budgets: a whole fit, a short refit, and an evaluation without a step.
FULL_FIT = Stopping(40, 0.1)
BRIEF_FIT = Stopping(8, 0.1)
EVALUATE_ONLY = Stopping(1, 0.0)


class _PartlyFixedLikelihood(Likelihood):
    """This likelihood holds the named hyperparameters fixed, as well as the phases.

    It also fixes the deviations from the shared frequency, delay and cross-correlation.
    """

    def __init__(self, problem: Problem, near: Candidate, *names: str) -> None:
        N = len(problem.y)
        whole = (
            Likelihood.exact(problem)
            if N <= MAX_EXACT_POINTS
            else Likelihood.in_blocks(problem, near, N)
        )
        super().__init__(problem, whole.blocks)
        self.names = ("phase", "frequency_dev", "delay_dev", "association_dev", *names)

    def hidden(self, candidate: Candidate) -> Masks:
        return dict.fromkeys(self.names, True)


def _with_copy_priors(fit: Candidate) -> Candidate:
    """Return the candidate, with its priors set in place to those for a lagged copy.

    All components of a copy are about equally correlated, and may have any lengthscale.
    """
    fit.expect("coherence", sd=0.5)
    fit.expect("log_variance", sd=3.0)
    return fit


def _overlapping_rows(problem: Problem, i: int, j: int, lag: float) -> Array:
    """Return the two channels' rows, or in a long record a part where they overlap at `lag`."""
    aligned = problem.x[:, 0] - lag * (problem.channel == j)
    sparse, dense = sorted((np.flatnonzero(problem.channel == c) for c in (i, j)), key=len)
    if len(sparse) + len(dense) > MAX_POINTS:
        sparse = sparse[np.argsort(aligned[sparse], kind="stable")]
        dense = dense[np.argsort(aligned[dense], kind="stable")]
        excess = len(sparse) - MAX_POINTS // 2
        if excess > 0:
            first = np.searchsorted(aligned[sparse], np.median(aligned[dense])) - MAX_POINTS // 4
            sparse = sparse[np.clip(first, 0, excess) :][: MAX_POINTS // 2]
        overlaps = (aligned[sparse[0]] <= aligned[dense]) & (aligned[dense] <= aligned[sparse[-1]])
        if overlaps.sum() >= len(sparse) // 2 + MIN_POINTS:
            dense = dense[overlaps]
        stride = math.ceil(len(dense) / (MAX_POINTS - len(sparse) + 100))
        dense = dense[::stride]
    return np.concatenate([sparse, dense])


def _pair_candidate(
    problem: Problem, terms: Terms[Array], noise: Array, pair: list[int]
) -> Candidate:
    """Return the terms' kernel for two of the channels, without windows, lags or correlation."""
    candidate = Candidate.empty(problem)
    size = np.abs(terms.amplitude[:, pair])
    window = candidate.add_window()
    log_noise = 0.5 * np.log(np.maximum(noise[pair], 1e-6))
    for k in np.flatnonzero(size.max(1) > 0.02 * size.max()):
        log_size = np.log(np.maximum(size[k], 0.2 * size[k].max()))
        log_variance = np.log(terms.variance[k, pair])
        frequency = terms.frequency[k, pair].mean(0) * problem.spacing / np.pi
        candidate.add_component(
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
            candidate["cycle"][-1] = cycle / np.pi
            candidate["log_detail"][-1] = np.log(detail * cycle**2)
    for name in ("frequency", "log_detail"):
        candidate.expect(name, mean=candidate[name])
    candidate["log_noise"][...] = log_noise.mean()
    candidate["log_noise_dev"][:] = log_noise - log_noise.mean()
    return candidate


class Pair:
    """This estimates channel j's lag behind channel i, starting from a fit of all channels.

    `terms` and `noise` come from that fit. `within` is the range of lags with a flat prior.
    """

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
        self.kernel_delay = terms.delay[main, [i, j]] - terms.delay[main, i]
        self.kernel_lag = float(-self.kernel_delay[1, 0])
        self.flat_prior = within is not None
        lowest, highest = (-1.0, 1.0) if within is None else within
        rows = _overlapping_rows(whole, i, j, float(np.clip(self.kernel_lag, lowest, highest)))
        channel = (whole.channel[rows] == j).astype(np.int64)
        family = Family(windows=False)
        self.problem = Problem(
            channel, whole.x[rows], whole.y[rows], whole.known_variance[rows], family, whole.seed
        )
        self.span = float(np.ptp(self.problem.x[:, 0])) or 1.0
        max_lag = max(0.5 * self.span, 1.1 * abs(self.kernel_lag))
        self.low, self.high = (-max_lag, max_lag) if within is None else within
        self.is_small = len(rows) <= MAX_POINTS_TO_REFIT
        self.usable = all(
            np.sum(in_channel) >= MIN_POINTS and np.ptp(self.problem.y[in_channel]) > 0
            for in_channel in (channel == 0, channel == 1)
        )
        self.initial = _pair_candidate(self.problem, terms, noise, [i, j]) if self.usable else None

    def evidence_at_kernel_delay(self) -> float:
        """Return the log Bayes factor for a relation at the kernel's delay, for several inputs."""
        with threads.one_core():
            independent = self._fit_independent()
            coupled = []
            for sign in (1.0, -1.0):
                start = as_copy(self.problem, independent.candidate, 0, 1, Lag(0.0, sign))
                start["delay"][:] = self.kernel_delay / self.problem.spacing
                coupled.append(self._fit(start, "delay").evidence + _log_sign_prior(start))
        return max(coupled) - independent.evidence

    def posterior(self) -> LagPosterior:
        """Return the posterior over the lag, from the profile of the loss."""
        with threads.one_core():
            independent = self._fit_independent()
            guesses = self._candidate_lags(independent.candidate)
            best, independent = self._best_mode(independent, guesses)
            modes = self._modes(best, guesses)
            width = self._lengthscale(best.fit.candidate)
            points = trace_profile(self._refit_at, modes, self.low, self.high, width)
            # The Occam factor of the other hyperparameters is taken to be the same at every lag.
            top = min(points, key=lambda point: point.loss)
            at_top = map_estimate(self.problem, top.likelihood, top.fit.candidate, EVALUATE_ONLY)
        lags, losses = np.array([point[:2] for point in points]).T
        log_odds = at_top.evidence + at_top.loss - losses - independent.evidence
        log_odds += self._log_prior(lags) + self._shared_line_bonus(independent.candidate)
        models = (KernelParameters(self.problem, point.fit.candidate) for point in points)
        correlation = np.array([model.correlation_matrix[0, 1] for model in models])
        posterior = LagPosterior.from_profile(lags, log_odds, correlation, self.problem.step)
        return posterior._replace(expected=self.flat_prior)

    def _log_prior(self, lags: Array | float) -> Array:
        """Return the log prior density of the lags."""
        if self.flat_prior:
            return np.zeros_like(lags) - np.log(self.high - self.low)
        scale = LAG_PRIOR_SCALE * self.span
        return -np.log(2 * (scale + np.abs(lags)) * np.log1p(self.high / scale))

    def _shared_line_bonus(self, fit: Candidate) -> float:
        """Return the extra log Bayes factor if the channels share a spectral line, or zero.

        A line is a single random draw, so it gives little evidence of correlation. But unrelated
        channels have no reason to share its frequency.
        """
        model = KernelParameters(self.problem, fit)
        drift = np.sqrt(model.terms.variance[:, :, 0]).max(1) * self.span
        is_shared_line = fit.oscillates & (drift < MAX_PHASE_DRIFT) & (model.shares.min(1) > 0.3)
        if not is_shared_line.any():
            return 0.0
        return float(np.log(np.pi * self.span / self.problem.step))

    def _fit(self, start: Candidate, *held: str, stopping: Stopping = FULL_FIT) -> Estimate:
        """Return the MAP estimate from `start`, with the hyperparameters in `held` fixed."""
        # The lag has an explicit prior here, so the penalty for scanning lags does not apply.
        start = replace(_with_copy_priors(start), searched_delays=0.0)
        return map_estimate(
            self.problem, _PartlyFixedLikelihood(self.problem, start, *held), start, stopping
        )

    def _fit_independent(self, *starts: Candidate) -> Estimate:
        """Return the best fit in which the two channels are independent."""
        assert self.initial is not None
        if not starts:
            defaults = first_guesses(self.problem, None)
            starts = (self.initial, *defaults[:3]) if self.is_small else (self.initial,)
        fits = []
        for start in map(Candidate.copy, starts):
            start["association"][:] = 0.0
            start["delay"][:] = 0.0
            start.lagged = False
            fits.append(self._fit(start, "association", "coherence"))

        def penalised_evidence(fit: Estimate) -> float:
            return fit.evidence - MIN_EVIDENCE_GAIN if len(fit.candidate) > 1 else fit.evidence

        best = max(fits, key=penalised_evidence)
        if not np.isfinite(best.evidence):
            raise np.linalg.LinAlgError("no start value gave a covariance that can be factored")
        return best

    def _candidate_lags(self, independent: Candidate) -> list[Lag]:
        """Return the distinct lags from which to look for modes, the most promising first.

        The cross-correlation scan finds the lag of fast signals. Slow signals have too few turning
        points for it, and need a coarse profile of the likelihood.
        """
        problem = self.problem
        inside = float(np.clip(self.kernel_lag, self.low, self.high))
        scan = Scan(problem, independent, _PartlyFixedLikelihood(problem, independent))
        scanned = scan.peaks(0, 1, self.low, self.high)
        scanned.sort(
            key=lambda peak: -(0.3 * peak.score**2 + self._log_prior(peak.lag) + (peak.score > 0))
        )
        lags = np.linspace(self.low, self.high, PROFILED)
        coarse = sorted(
            (loss - self._log_prior(dip.lag) - np.log(_sign_prior(dip.score)), dip)
            for loss, dip in profiled(problem, independent, Thinned(problem), 1, lags)
        )
        from_profile = [dip for loss, dip in coarse if loss < coarse[0][0] + MAX_EXCESS_LOSS]
        from_kernel = Lag(inside, np.interp(inside, scan.lags, scan.scores(0, 1)))
        ranked = [
            *from_profile[:1],
            *scanned[:1],
            from_kernel,
            *from_profile[1:3],
            *scanned[1:MAX_MODES],
            *from_profile[3:6],
        ]
        distinct: list[Lag] = []
        for guess in ranked:
            if all(
                abs(guess.lag - other.lag) > 0.3 * self._lengthscale(independent)
                for other in distinct
            ):
                distinct.append(guess)
        return distinct

    def _lengthscale(self, fit: Candidate) -> float:
        """Return roughly the signal's lengthscale, capped at three steps of the coarse profile."""
        terms = KernelParameters(self.problem, fit).terms
        power = np.square(terms.amplitude).mean(1)
        mean_square_frequency = power @ (terms.variance + terms.frequency**2)[:, 0, 0] / power.sum()
        return float(min(mean_square_frequency**-0.5, 3 * (self.high - self.low) / PROFILED))

    def _optimise_mode(self, start: Candidate, stopping: Stopping = FULL_FIT) -> ProfilePoint:
        """Return the mode that is reached from `start`, with its lag clipped to the range."""
        start.expect("delay", mean=start["delay"])
        free = self._fit(start, stopping=stopping)
        lag = lag_between(self.problem, free.candidate, 0, 1)
        inside = float(np.clip(lag, self.low, self.high))
        held = (free.candidate if inside == lag else start).copy()
        held["delay"][:, 0] = np.array([0.0, -inside]) / self.problem.step
        held.searched_delays = 0
        likelihood = _PartlyFixedLikelihood(self.problem, held, "delay")
        fit = map_estimate(
            self.problem, likelihood, held, EVALUATE_ONLY if inside == lag else BRIEF_FIT
        )
        return ProfilePoint(inside, fit.loss - _log_sign_prior(fit.candidate), fit, likelihood)

    def _best_mode(
        self, independent: Estimate, guesses: list[Lag]
    ) -> tuple[ProfilePoint, Estimate]:
        """Return the highest mode with the kernel that suits it, and the best independent fit."""
        problem = self.problem

        def evidence(point: ProfilePoint) -> float:
            log_prior = _log_sign_prior(point.fit.candidate) + float(self._log_prior(point.lag))
            return point.fit.evidence + log_prior

        tried = guesses[: N_FIRST_STARTS if self.is_small else 3]
        starts = [as_copy(problem, independent.candidate, 0, 1, guess) for guess in tried]
        first = best = max(map(self._optimise_mode, starts), key=evidence)
        if self.is_small and np.isfinite(best.loss):
            broad = np.flatnonzero(~best.fit.candidate.oscillates)[:1]
            changed = with_envelopes(best.fit.candidate, broad, (GAUSSIAN, MATERN12, MATERN32))
            best = max([best, *map(self._optimise_mode, changed)], key=evidence)
            # A copy that is smoother than its source lacks the source's fast part.
            faster = further_scales(problem, best.fit.candidate, 0)[-1]
            faster["log_variance"][-1] = faster["log_variance"][:-1].max() + 2.8
            extended = self._optimise_mode(faster) if len(faster) < 4 else best
            if evidence(extended) > evidence(best) + MIN_EVIDENCE_GAIN:
                best = extended
        if best is not first:
            independent = max(
                independent, self._fit_independent(best.fit.candidate), key=lambda fit: fit.evidence
            )
        return best, independent

    def _modes(self, best: ProfilePoint, guesses: list[Lag]) -> list[ProfilePoint]:
        """Return the best mode and those near the other candidate lags, all with its kernel."""
        modes = [best]
        kernel = best.fit.candidate
        for guess in guesses[: MAX_MODES if self.is_small else MAX_MODES // 2]:
            if all(abs(guess.lag - mode.lag) > 0.3 * self._lengthscale(kernel) for mode in modes):
                start = as_copy(self.problem, kernel, 0, 1, guess)
                target = 2 * MAX_EXCESS_LOSS - best.fit.evidence
                modes.append(self._optimise_mode(start, Stopping(20, 0.2, target)))
        return [mode for mode in modes if np.isfinite(mode.loss)]

    def _refit_at(self, lag: float, near: ProfilePoint) -> ProfilePoint:
        """Return the profile's point at `lag`, starting from the fit at a point nearby."""
        start = near.fit.candidate.copy()
        likelihood = near.likelihood
        start["delay"][1, 0] = -lag / self.problem.step
        if not self.is_small and abs(lag - near.lag) > 10 * self.problem.step:
            likelihood = _PartlyFixedLikelihood(self.problem, start, "delay")
        earlier = near.fit if np.isfinite(near.fit.loss) else None
        stopping = BRIEF_FIT if self.is_small else EVALUATE_ONLY
        fit = map_estimate(self.problem, likelihood, start, stopping, earlier)
        loss = min(fit.loss - _log_sign_prior(fit.candidate), near.loss + 1e3)
        return ProfilePoint(lag, loss, fit, likelihood)


def _sign_prior(sign: float) -> float:
    """Return the prior probability of a cross-correlation with this sign."""
    return NEGATIVE_CORRELATION_PRIOR if sign < 0 else 1.0 - NEGATIVE_CORRELATION_PRIOR


def _log_sign_prior(fit: Candidate) -> float:
    """Return the log prior probability of the sign of the fit's cross-correlation."""
    return float(np.log(_sign_prior(fit["association"][0])))
