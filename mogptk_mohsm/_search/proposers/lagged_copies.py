"""A channel as a lagged copy of another, found at the true times, which a grid would blur.

With the channels apart, let α = K⁻¹y. The likelihood's slope towards coupling two of them at a lag
is the cross-correlation of their α, smoothed by their covariance. Draws from the model show what
chance makes of it, whatever the gaps and the overlap.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from ..._base.types import Array
from ..._native.correlation import channel_pairs
from ..._native.covariance import Covariance
from ..._native.features import Points
from ..candidate.candidate import PRIORS, Candidate
from ..candidate.parameters import KernelParameters
from ..objectives.likelihood import Likelihood
from ..problem import Problem
from ..proposal import NOTHING, STRONG, Fit, Proposal
from .delays import PLACES_PER_STEP

_DRAWS = 32  # that show what chance gives, to an eighth
_NOTABLE = 2.5  # standard deviations from which a peak is worth a trial
_COPY = 2.0  # the association that is expected of a copy: a correlation of 0.96
_COUPLED = 40.0  # nats: channels that gain this much from each other have shown their lag
PROFILED = 41  # lags in a profile: curves with more bends than this are the scan's


class Lag(NamedTuple):
    lag: float  # in units of x: how much later the second channel is
    score: float  # in standard deviations, and negative if it is upside down


class Scan:
    """Scores for all lags at which the channels overlap."""

    def __init__(self, problem: Problem, candidate: Candidate, likelihood: Likelihood) -> None:
        model, x = KernelParameters(problem, candidate), problem.x[:, 0]
        model.terms.coupling[:] = np.eye(problem.M)
        alpha = likelihood.weighted_residuals(model, _DRAWS)
        self.step = max(problem.step / PLACES_PER_STEP, np.ptp(x) / 2**15)
        place = np.round((x - x.min()) / self.step).astype(int)
        self.size = fft.next_fast_len(2 * place.max() + 3, real=True)
        self.lags = fft.fftshift(fft.fftfreq(self.size)) * self.size * self.step
        self.transforms = [
            fft.rfft([np.bincount(place[own], row[own], self.size) for row in alpha])
            for own in problem.by_channel
        ]
        self.problem, self.terms = problem, model.terms
        self.terms.coupling[:], self.terms.delay[:] = 1.0, 0.0
        self.terms.phase[:], self.terms.sharpness[:] = 0.0, 0.0

    def scores(self, i: int, j: int) -> Array:
        """For channel j following channel i by each of `lags`."""
        along = Points.of(np.full(self.size, j), fft.ifftshift(self.lags)[:, None])
        covariance = Covariance(self.terms, Points.of(np.array([i]), np.zeros((1, 1))), along)
        source = self.transforms[i][0].conj() * fft.rfft(covariance.matrix()[0])
        slopes = fft.fftshift(fft.irfft(source * self.transforms[j], self.size), axes=1)
        chance = np.sqrt(
            np.abs(uniform_filter1d(np.square(slopes[1:]).mean(0), self.size // 30 + 1))
        )
        # Where the curves hardly overlap, the slope and its chance are both next to nothing.
        return slopes[0] / (chance + 0.05 * chance.max() + 1e-300)

    def peaks(self, i: int, j: int, low: float, high: float) -> list[Lag]:
        """The peaks in this range of lags, ends included, from the highest down."""
        inner = self.lags[(low < self.lags) & (self.lags < high)]
        lags = np.concatenate([[low], inner, [high]])
        scores = np.interp(lags, self.lags, self.scores(i, j), 0.0, 0.0)
        peaks = find_peaks(np.pad(np.abs(scores), 1, constant_values=-1.0))[0] - 1
        peaks = peaks[np.argsort(-np.abs(scores[peaks]), kind="stable")]
        rivals = peaks[np.abs(scores[peaks]) >= 0.6 * np.abs(scores).max()]
        return [Lag(float(lags[peak]), float(scores[peak])) for peak in rivals]


def lag_between(problem: Problem, candidate: Candidate, i: int, j: int) -> float:
    return float((candidate["delay"][i, 0] - candidate["delay"][j, 0]) * problem.step)


def as_copy(
    problem: Problem, old: Candidate, i: int, j: int, found: Lag, expected: bool = True
) -> Candidate:
    """Channel j as a copy of channel i. If one is `expected`, the prior favours a close one."""
    new, (first, second) = old.copy(), channel_pairs(problem.M)
    pair = (first == min(i, j)) & (second == max(i, j))
    new["delay"][j] = new["delay"][i] - found.lag / problem.step
    new["delay_dev"][:, j], new["phase"][:, j] = new["delay_dev"][:, i], new["phase"][:, i]
    new["association"][pair] = np.copysign(0.6 * _COPY, found.score)
    new["association_dev"][:, pair], new["coherence"][:] = 0.0, 1.0
    new["loading"][:, j] = np.copysign(new["loading"][:, j], new["loading"][:, i] * found.score)
    # The scan is paid for, in place of a prior around zero: the further it looks, the likelier it
    # is to line up two large events by chance, and those are commoner than a Gaussian believes.
    # Only two series that are brought together are as likely as not to be copies.
    new.expect("delay", mean=new["delay"], sd=PRIORS["delay"].sd)
    reach = float(np.log1p(np.abs(new["delay"] - np.median(new["delay"]))).sum())
    new.searched_delays = reach if expected and problem.M == 2 else 3.0 * reach
    if expected:
        new.expect("association", pair, mean=np.copysign(_COPY, found.score), sd=0.9)
    new.lagged = True
    return new


def profiled(
    problem: Problem, old: Candidate, likelihood: Likelihood, j: int, lags: Array
) -> list[tuple[float, Lag]]:
    """The dips of the loss along these lags of channel j behind the first, the lowest first."""
    dips = []
    for sign in (1.0, -1.0):
        starts = (as_copy(problem, old, 0, j, Lag(lag, sign)) for lag in lags)
        losses = np.array([likelihood.value(KernelParameters(problem, own)) for own in starts])
        places = find_peaks(np.pad(-losses, 1, constant_values=-np.inf))[0] - 1
        dips += [(losses[place], Lag(lags[place], sign)) for place in places]
    return sorted(dips)


def _may_copy(fit: Fit) -> bool:
    return fit.problem.may_lag and fit.problem.D == 1 and bool(fit.candidate.sd["delay"].any())


def scan_copies(fit: Fit) -> Proposal:
    """The channel that follows another most clearly at a lag that the fit does not have."""
    problem, old = fit.problem, fit.candidate
    if not _may_copy(fit):
        return NOTHING
    scan, news = Scan(problem, old, fit.seen_by(Likelihood)), []
    for j in range(1, problem.M):
        found = {i: scan.peaks(i, j, -0.5, 0.5) for i in range(j)}
        i = max(found, key=lambda i: abs(found[i][0].score))
        if abs(found[i][0].lag - lag_between(problem, old, i, j)) > problem.step:
            news += [(i, j, peak) for peak in found[i] if abs(peak.score) > _NOTABLE]
    news.sort(key=lambda own: -abs(own[2].score))
    starts = [as_copy(problem, old, *own, expected=False) for own in news[:2]]
    return Proposal("lagged copy", starts, STRONG + fit.worthwhile, again=True)


def profile_copies(fit: Fit) -> Proposal:
    """The channel that is least like the first, as its copy, along the loss itself. Curves with a
    few bends each are too slow for the scan, and gain too little for priors that expect no copy."""
    problem, old, model, likelihood = fit.problem, fit.candidate, fit.model, fit.seen_by(Likelihood)
    if not _may_copy(fit):
        return NOTHING
    j = 1 + int(np.abs(model.correlation_matrix[0, 1:]).argmin())
    bends = np.sqrt(model.terms.variance + model.terms.frequency**2)[:, :, 0]
    if np.exp((model.shares * np.log(bends)).sum(0))[[0, j]].min() > PROFILED:
        return NOTHING
    if likelihood.value(model.uncoupled()) - likelihood.value(model) > _COUPLED:
        return NOTHING
    dips = profiled(problem, old, likelihood, j, np.linspace(-0.5, 0.5, PROFILED))
    starts = [as_copy(problem, old, 0, j, lag) for _, lag in dips[:3]]
    return Proposal("slow lagged copy", starts, margin=0.0, again=problem.M > 2)
