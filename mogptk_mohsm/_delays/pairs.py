"""This module profiles the lag between two channels, by refitting a stationary kernel along it.

All components of that kernel share one delay. They have no phase unless the data call for one, so
the lag is a plain shift in time, or else a group delay.
"""

from dataclasses import replace

import numpy as np

from .._base.terms import GAUSSIAN, MATERN12, MATERN32, Terms
from .._base.types import Array
from .._native.blocks import Block
from .._parallel import threads
from .._search.candidate.candidate import PRIORS, Candidate, Masks
from .._search.candidate.estimate import Estimate, map_estimate
from .._search.candidate.parameters import KernelParameters
from .._search.objectives.likelihood import Likelihood, Thinned
from .._search.problem import Family, Problem
from .._search.proposal import STRONG_EVIDENCE
from .._search.proposers.lagged_copies import PROFILED, Lag, Scan, as_copy, lag_between, profiled
from .._search.proposers.scales import first_guesses, further_scales
from .._search.proposers.shapes import with_envelopes
from .._training.lbfgs import Stopping
from . import copies
from .overlap import MAX_POINTS, MIN_POINTS, overlapping_rows, scanned_lag
from .posterior import LagPosterior
from .profile import MAX_EXCESS_LOSS, ProfilePoint, repeat_profile, trace_profile

# Up to this many points the likelihood is exact, and beyond it is computed in blocks.
MAX_EXACT_POINTS = 720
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

# These are the optimiser's budgets: a whole fit, a short refit, and an evaluation without a step.
FULL_FIT = Stopping(40, 0.1)
BRIEF_FIT = Stopping(8, 0.1)
EVALUATE_ONLY = Stopping(1, 0.0)


class _PartlyFixedLikelihood(Likelihood):
    """This likelihood holds the named hyperparameters fixed, as well as phases of zero.

    It also fixes the deviations from the shared frequency, delay and cross-correlation.
    """

    def __init__(self, problem: Problem, blocks: list[Block], *names: str) -> None:
        super().__init__(problem, blocks)
        self.names = ("frequency_dev", "delay_dev", "association_dev", *names)

    def hidden(self, candidate: Candidate) -> Masks:
        return {"phase": candidate["phase"] == 0.0, **dict.fromkeys(self.names, True)}


def _blocks_for(problem: Problem, near: Candidate) -> list[Block]:
    """Return one block of all points, or for many points blocks that suit this candidate's lag."""
    N = len(problem.y)
    if N <= MAX_EXACT_POINTS:
        return Likelihood.exact(problem).blocks
    return Likelihood.in_blocks(problem, near, N).blocks


def _with_copy_priors(fit: Candidate) -> Candidate:
    """Return the candidate, with its priors set in place to those for a lagged copy.

    All components of a copy are about equally correlated, and may have any lengthscale.
    """
    fit.expect("coherence", sd=0.5)
    fit.expect("log_variance", sd=3.0)
    return fit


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
        all_rows = np.concatenate([whole.by_channel[i], whole.by_channel[j]])
        self.extent = float(np.ptp(whole.x[all_rows, 0])) or 1.0
        self.max_lag = max(0.5 * self.extent, 1.1 * abs(self.kernel_lag))
        self.prior_range = within or (-self.max_lag, self.max_lag)
        is_cut = len(all_rows) > MAX_POINTS and whole.D == 1
        self.scanned = scanned_lag(whole, i, j, *self.prior_range) if is_cut else None
        aligned_at = float(np.clip(self.kernel_lag, *self.prior_range))
        centre = 0.0
        if self.scanned is not None:
            aligned_at = centre = self.scanned.lag
        rows = overlapping_rows(whole, i, j, aligned_at)
        channel = (whole.channel[rows] == j).astype(np.int64)
        family = Family(windows=False)
        self.problem = Problem(
            channel, whole.x[rows], whole.y[rows], whole.known_variance[rows], family, whole.seed
        )
        self.span = float(np.ptp(self.problem.x[:, 0] - centre * channel)) or 1.0
        # Further from the centre than this, the chosen points hardly overlap.
        reach = max(0.5 * self.span, 1.1 * abs(self.kernel_lag) * (self.scanned is None))
        self.visible_range = centre - reach, centre + reach
        self.low, self.high = within or self.visible_range
        if self.scanned is not None:
            self.low, self.high = np.clip(self.visible_range, *self.prior_range).tolist()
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
            best, independent, guesses = self._best_mode_in_range(independent)
            points = self._profile(best, guesses)
            # The Occam factor of the other hyperparameters is taken to be the same at every lag.
            top = min(points, key=lambda point: point.loss)
            at_top = map_estimate(self.problem, top.likelihood, top.fit.candidate, EVALUATE_ONLY)
        lags, losses = np.array([point[:2] for point in points]).T
        log_odds = at_top.evidence + at_top.loss - losses - independent.evidence
        log_odds += self._log_prior(lags) + self._shared_line_bonus(independent.candidate)
        models = (KernelParameters(self.problem, point.fit.candidate) for point in points)
        correlation = np.array([model.correlation_matrix[0, 1] for model in models])
        phase = np.array([copies.main_phase(self.problem, point.fit.candidate) for point in points])
        posterior = LagPosterior.from_profile(lags, log_odds, correlation, phase, self.problem.step)
        return posterior._replace(expected=self.flat_prior)

    def _log_prior(self, lags: Array | float) -> Array:
        """Return the log prior density of the lags."""
        if self.flat_prior:
            return np.zeros_like(lags) - np.log(np.ptp(self.prior_range))
        return self._default_log_prior(lags)

    def _default_log_prior(self, lags: Array | float) -> Array:
        """Return the log prior density of the lags if no range is given.

        It also ranks the starts under any range, so that the range does not decide their order.
        """
        scale = LAG_PRIOR_SCALE * self.extent
        return -np.log(2 * (scale + np.abs(lags)) * np.log1p(self.max_lag / scale))

    def _shared_line_bonus(self, fit: Candidate) -> float:
        """Return the extra log Bayes factor if the channels share a spectral line, or zero.

        A line is a single random draw, so it gives little evidence of correlation. But unrelated
        channels have no reason to share its frequency.
        """
        model = KernelParameters(self.problem, fit)
        is_line = fit.oscillates & copies.is_steady(model, self.span)
        is_shared_line = is_line & (model.shares.min(1) > 0.3)
        if not is_shared_line.any():
            return 0.0
        return float(np.log(np.pi * self.span / self.problem.step))

    def _fit(
        self,
        start: Candidate,
        *held: str,
        stopping: Stopping = FULL_FIT,
        blocks: list[Block] | None = None,
    ) -> Estimate:
        """Return the MAP estimate from `start`, with the hyperparameters in `held` fixed."""
        # The lag has an explicit prior here, so the penalty for scanning lags does not apply.
        start = replace(_with_copy_priors(start), searched_delays=0.0)
        blocks = blocks or _blocks_for(self.problem, start)
        likelihood = _PartlyFixedLikelihood(self.problem, blocks, *held)
        return map_estimate(self.problem, likelihood, start, stopping)

    def _fit_independent(self, *starts: Candidate) -> Estimate:
        """Return the best fit in which the two channels are independent."""
        assert self.initial is not None
        if not starts:
            defaults = first_guesses(self.problem, None)
            starts = (self.initial, *defaults[:3]) if self.is_small else (self.initial,)
        fits = []
        for start in map(Candidate.copy, starts):
            for name in ("association", "delay", "phase"):
                start[name][:] = 0.0
            start.lagged = False
            fits.append(self._fit(start, "association", "coherence"))

        def penalised_evidence(fit: Estimate) -> float:
            return fit.evidence - MIN_EVIDENCE_GAIN if len(fit.candidate) > 1 else fit.evidence

        best = max(fits, key=penalised_evidence)
        if not np.isfinite(best.evidence):
            raise np.linalg.LinAlgError("no start value gave a covariance that can be factored")
        return best

    def _candidate_lags(self, independent: Candidate, low: float, high: float) -> list[Lag]:
        """Return the distinct lags in this range at which to look for modes, the likeliest first.

        The cross-correlation scan finds the lag of fast signals. Slow signals have too few turning
        points for it, and need a coarse profile of the likelihood.
        """
        problem = self.problem
        inside = float(np.clip(self.kernel_lag, low, high))
        scan = Scan(problem, independent, Likelihood(problem, _blocks_for(problem, independent)))
        scanned = scan.peaks(0, 1, low, high)

        def promise(peak: Lag) -> float:
            return float(0.3 * peak.score**2 + self._default_log_prior(peak.lag) + (peak.score > 0))

        scanned.sort(key=promise, reverse=True)
        lags = np.linspace(low, high, PROFILED)
        coarse = sorted(
            (loss - self._default_log_prior(dip.lag) - np.log(_sign_prior(dip.score)), dip)
            for loss, dip in profiled(problem, independent, Thinned(problem), 1, lags)
        )
        from_profile = [dip for loss, dip in coarse if loss < coarse[0][0] + MAX_EXCESS_LOSS]
        from_kernel = Lag(inside, np.interp(inside, scan.lags, scan.scores(0, 1)))
        from_record = [self.scanned] if self.scanned else []
        ranked = [
            *from_record,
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
        return float(min(mean_square_frequency**-0.5, 3 * self.span / PROFILED))

    def _optimise_mode(
        self,
        start: Candidate,
        limits: tuple[float, float],
        *fixed: str,
        stopping: Stopping = FULL_FIT,
        blocks: list[Block] | None = None,
    ) -> ProfilePoint:
        """Return the mode that is reached from `start`, with its lag clipped to the limits.

        Losses differ by some nats between one set of blocks and another, so modes that are to be
        compared more closely than that must be given the same `blocks`.
        """
        start.expect("delay", mean=start["delay"])
        free = self._fit(start, *fixed, stopping=stopping, blocks=blocks)
        lag = lag_between(self.problem, free.candidate, 0, 1)
        inside = float(np.clip(lag, *limits))
        held = copies.at_lag(self.problem, free.candidate if inside == lag else start, inside)
        held.searched_delays = 0
        blocks = blocks or _blocks_for(self.problem, held)
        likelihood = _PartlyFixedLikelihood(self.problem, blocks, "delay")
        fit = map_estimate(
            self.problem, likelihood, held, EVALUATE_ONLY if inside == lag else BRIEF_FIT
        )
        return ProfilePoint(inside, fit.loss - _log_sign_prior(fit.candidate), fit, likelihood)

    def _best_mode_in_range(
        self, independent: Estimate
    ) -> tuple[ProfilePoint, Estimate, list[Lag]]:
        """Return the highest mode in the range, the best independent fit, and further lags to try.

        The range is ignored at first. So all ranges that hold the highest mode get the same kernel,
        and with it the same interval.
        """
        limits = self.low, self.high
        guesses = self._candidate_lags(independent.candidate, *self.visible_range)
        if limits == self.visible_range:
            return *self._best_mode(independent, guesses, limits), guesses
        guesses_in_range = self._candidate_lags(independent.candidate, *limits)
        if self.low < self.visible_range[1] and self.visible_range[0] < self.high:
            best, refitted = self._best_mode(independent, guesses, self.visible_range)
            is_at_an_end = best.lag in self.visible_range
            if self.low < best.lag < self.high and not is_at_an_end:
                return best, refitted, guesses_in_range
        return *self._best_mode(independent, guesses_in_range, limits), guesses_in_range

    def _best_mode(
        self, independent: Estimate, guesses: list[Lag], limits: tuple[float, float]
    ) -> tuple[ProfilePoint, Estimate]:
        """Return the highest mode with the kernel that suits it, and the best independent fit."""
        problem = self.problem

        def optimised(start: Candidate) -> ProfilePoint:
            return self._optimise_mode(start, limits)

        tried = guesses[: N_FIRST_STARTS if self.is_small else 3]
        starts = [as_copy(problem, independent.candidate, 0, 1, guess) for guess in tried]
        first = best = max(map(optimised, starts), key=self._evidence)
        if self.is_small and np.isfinite(best.loss):
            broad = np.flatnonzero(~best.fit.candidate.oscillates)[:1]
            changed = with_envelopes(best.fit.candidate, broad, (GAUSSIAN, MATERN12, MATERN32))
            best = max([best, *map(optimised, changed)], key=self._evidence)
            # A copy that is smoother than its source lacks the source's fast part.
            faster = further_scales(problem, best.fit.candidate, 0)[-1]
            faster["log_variance"][-1] = faster["log_variance"][:-1].max() + 2.8
            extended = optimised(faster) if len(faster) < 4 else best
            if self._evidence(extended) > self._evidence(best) + MIN_EVIDENCE_GAIN:
                best = extended
        phased = self._with_phases(best, limits) if np.isfinite(best.loss) else None
        best = phased or best
        if best is not first:
            independent = max(
                independent, self._fit_independent(best.fit.candidate), key=lambda fit: fit.evidence
            )
        if np.isfinite(best.loss) and not phased:
            best = self._as_steady_wave(best, limits) or best
        return best, independent

    def _evidence(self, point: ProfilePoint) -> float:
        """Return a mode's log evidence, with the priors of its lag and its sign."""
        log_prior = _log_sign_prior(point.fit.candidate) + self._default_log_prior(point.lag)
        return point.fit.evidence + float(log_prior)

    def _as_steady_wave(
        self, plain: ProfilePoint, limits: tuple[float, float]
    ) -> ProfilePoint | None:
        """Return the mode with fully correlated lines, if those are most of what is shared.

        That is the simpler account of a steady wave, so it stands unless the data rule it out.
        """
        coherent = copies.with_coherent_lines(self.problem, plain.fit.candidate, self.span)
        if coherent is None:
            return None
        for start in (copies.with_only_lines_shared(coherent), coherent):
            mode = self._optimise_mode(start, limits, blocks=plain.likelihood.blocks)
            is_plausible = self._evidence(mode) > self._evidence(plain) - STRONG_EVIDENCE
            if is_plausible and copies.coherent_share(self.problem, mode.fit.candidate) > 0.5:
                return mode
        return None

    def _with_phases(self, plain: ProfilePoint, limits: tuple[float, float]) -> ProfilePoint | None:
        """Return the mode with free phases, if the data rule out a plain shift in time."""
        start = copies.with_free_phases(self.problem, plain.fit.candidate, self.span)
        if start is None:
            return None
        blocks = plain.likelihood.blocks
        mode = self._optimise_mode(start, limits, blocks=blocks)
        if self._evidence(mode) < self._evidence(plain) + STRONG_EVIDENCE:
            return None
        # Each band's crests hold it near the plain lag, which may be a quarter period out.
        quarter_period = np.pi / 2 * self._lengthscale(mode.fit.candidate)
        starts = [
            copies.in_quadrature(
                self.problem, mode.fit.candidate, plain.lag + turn * quarter_period, turn
            )
            for turn in (1.0, -1.0)
        ]
        turned = [self._optimise_mode(start, limits, blocks=blocks) for start in starts]
        mode = max([mode, *turned], key=self._evidence)
        # The gain must be due to the phases, and not to the frequencies that came with them.
        start = copies.without_phases(self.problem, mode.fit.candidate, plain.lag)
        rival = self._optimise_mode(start, limits, blocks=blocks)
        return mode if self._evidence(mode) > self._evidence(rival) + STRONG_EVIDENCE else None

    def _profile(self, best: ProfilePoint, guesses: list[Lag]) -> list[ProfilePoint]:
        """Return the profile of the loss over the range, around the best mode and its rivals."""
        kernel = best.fit.candidate
        modes, width = self._modes(best, guesses), self._lengthscale(kernel)
        if copies.shares_only_lines(kernel):
            width = copies.half_period(self.problem, kernel) / np.pi
            if points := repeat_profile(self._refit_at, modes, self.low, self.high, width):
                return points
        return trace_profile(self._refit_at, modes, self.low, self.high, width)

    def _modes(self, best: ProfilePoint, guesses: list[Lag]) -> list[ProfilePoint]:
        """Return the best mode and those near the other candidate lags, all with its kernel."""
        modes = [best]
        kernel, limits = best.fit.candidate, (self.low, self.high)
        guesses = guesses[: MAX_MODES if self.is_small else MAX_MODES // 2]
        stopping = Stopping(20, 0.2, target=2 * MAX_EXCESS_LOSS - best.fit.evidence)
        fixed, blocks, aliases = [], None, []
        if copies.shares_only_lines(kernel):
            # A wave's aliases fit equally well, so nothing but the lag may differ between them.
            fixed, blocks = [name for name in PRIORS if name != "delay"], best.likelihood.blocks
            guesses, aliases = (
                guesses[:N_FIRST_STARTS],
                copies.aliases(self.problem, kernel, *limits),
            )
        resolution = 0.3 * self._lengthscale(kernel)

        def is_new(lag: float) -> bool:
            return all(abs(lag - mode.lag) > resolution for mode in modes)

        for guess in guesses:
            if is_new(guess.lag):
                start = copies.at_mode(self.problem, kernel, guess)
                mode = self._optimise_mode(start, limits, *fixed, stopping=stopping, blocks=blocks)
                if is_new(mode.lag) or not aliases:
                    modes.append(mode)
        for alias in aliases[:MAX_MODES]:
            if is_new(alias.lag):
                start = copies.at_mode(self.problem, kernel, alias)
                fit = map_estimate(self.problem, best.likelihood, start, EVALUATE_ONLY, best.fit)
                loss = fit.loss - _log_sign_prior(start)
                modes.append(ProfilePoint(alias.lag, loss, fit, best.likelihood))
        return [mode for mode in modes if np.isfinite(mode.loss)]

    def _refit_at(self, lag: float, near: ProfilePoint) -> ProfilePoint:
        """Return the profile's point at `lag`, starting from the fit at a point nearby."""
        start = copies.at_lag(self.problem, near.fit.candidate, lag)
        likelihood = near.likelihood
        has_moved_far = abs(lag - near.lag) > 10 * self.problem.step
        if has_moved_far and not (self.is_small or copies.shares_only_lines(start)):
            blocks = _blocks_for(self.problem, start)
            likelihood = _PartlyFixedLikelihood(self.problem, blocks, "delay")
        earlier = near.fit if np.isfinite(near.fit.loss) else None
        # However many points there are, a free phase trades off against the lag, and so does the
        # noise of a rough signal.
        must_refit = start["phase"].any() or copies.is_rough(self.problem, start)
        stopping = BRIEF_FIT if self.is_small or must_refit else EVALUATE_ONLY
        fit = map_estimate(self.problem, likelihood, start, stopping, earlier)
        loss = min(fit.loss - _log_sign_prior(fit.candidate), near.loss + 1e3)
        return ProfilePoint(lag, loss, fit, likelihood)


def _sign_prior(sign: float) -> float:
    """Return the prior probability of a cross-correlation with this sign."""
    return NEGATIVE_CORRELATION_PRIOR if sign < 0 else 1.0 - NEGATIVE_CORRELATION_PRIOR


def _log_sign_prior(fit: Candidate) -> float:
    """Return the log prior probability of the sign of the fit's cross-correlation."""
    return float(np.log(_sign_prior(fit["association"][0] + fit["association_dev"].sum())))
