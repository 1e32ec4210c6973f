"""These proposers model a channel as a lagged copy of another.

They work at the true times, which a grid would blur. With independent channels, let α = K⁻¹y. The
likelihood's derivative with respect to coupling two channels at a lag is the cross-correlation of
their α, smoothed by their covariance. Draws from the model give its null distribution, whatever the
gaps and the overlap.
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
from ..proposal import NOTHING, STRONG_EVIDENCE, Fit, Proposal
from .delays import LAGS_PER_STEP

# This many draws estimate the null standard deviation to about an eighth.
_NULL_DRAWS = 32
# A peak with a higher z-score is worth training.
_MIN_Z_SCORE = 2.5
# A copy is expected to have this association, which is a correlation of 0.96.
_COPY_ASSOCIATION = 2.0
# Channels that gain more nats than this from being coupled already have the right lag.
_MAX_COUPLING_GAIN = 40.0
# A profile of the loss has this many lags. Curves with more bends than this are left to the scan.
PROFILED = 41


class Lag(NamedTuple):
    """This is a possible lag between two channels, with the z-score of their cross-correlation."""

    lag: float  # in units of x: how much later the second channel is
    score: float  # in standard deviations, and negative if the copy is inverted


class Scan:
    """A scan scores all the lags at which the channels overlap."""

    def __init__(self, problem: Problem, candidate: Candidate, likelihood: Likelihood) -> None:
        model = KernelParameters(problem, candidate)
        x = problem.x[:, 0]
        model.terms.coupling[:] = np.eye(problem.M)
        alpha = likelihood.weighted_residuals(model, _NULL_DRAWS)
        self.step = max(problem.step / LAGS_PER_STEP, np.ptp(x) / 2**15)
        cell = np.round((x - x.min()) / self.step).astype(int)
        self.size = fft.next_fast_len(2 * cell.max() + 3, real=True)
        self.lags = fft.fftshift(fft.fftfreq(self.size)) * self.size * self.step
        self.transforms = [
            fft.rfft([np.bincount(cell[rows], draw[rows], self.size) for draw in alpha])
            for rows in problem.by_channel
        ]
        self.problem = problem
        # The smoothing kernel is the stationary covariance of perfectly aligned copies.
        self.terms = model.terms
        self.terms.coupling[:] = 1.0
        self.terms.delay[:] = 0.0
        self.terms.phase[:] = 0.0
        self.terms.sharpness[:] = 0.0

    def scores(self, i: int, j: int) -> Array:
        """Return the z-score for channel j following channel i by each of `lags`."""
        at_lags = Points.of(np.full(self.size, j), fft.ifftshift(self.lags)[:, None])
        covariance = Covariance(self.terms, Points.of(np.array([i]), np.zeros((1, 1))), at_lags)
        source = self.transforms[i][0].conj() * fft.rfft(covariance.matrix()[0])
        correlations = fft.fftshift(fft.irfft(source * self.transforms[j], self.size), axes=1)
        null_variance = uniform_filter1d(np.square(correlations[1:]).mean(0), self.size // 30 + 1)
        null_sd = np.sqrt(np.abs(null_variance))
        # Where the channels hardly overlap, both terms of the ratio vanish, so it needs a floor.
        return correlations[0] / (null_sd + 0.05 * null_sd.max() + 1e-300)

    def peaks(self, i: int, j: int, low: float, high: float) -> list[Lag]:
        """Return the main peaks in this range of lags, ends included, from the highest down."""
        inner = self.lags[(low < self.lags) & (self.lags < high)]
        lags = np.concatenate([[low], inner, [high]])
        scores = np.interp(lags, self.lags, self.scores(i, j), 0.0, 0.0)
        peaks = find_peaks(np.pad(np.abs(scores), 1, constant_values=-1.0))[0] - 1
        peaks = peaks[np.argsort(-np.abs(scores[peaks]), kind="stable")]
        main_peaks = peaks[np.abs(scores[peaks]) >= 0.6 * np.abs(scores).max()]
        return [Lag(float(lags[peak]), float(scores[peak])) for peak in main_peaks]


def lag_between(problem: Problem, candidate: Candidate, i: int, j: int) -> float:
    """Return how much later channel j is than channel i in this candidate, in units of x."""
    return float((candidate["delay"][i, 0] - candidate["delay"][j, 0]) * problem.step)


def as_copy(
    problem: Problem, old: Candidate, i: int, j: int, peak: Lag, expected: bool = True
) -> Candidate:
    """Return a candidate in which channel j is a copy of channel i at the lag `peak`.

    If a copy is `expected`, the prior favours a high correlation.
    """
    new = old.copy()
    first, second = channel_pairs(problem.M)
    pair = (first == min(i, j)) & (second == max(i, j))
    new["delay"][j] = new["delay"][i] - peak.lag / problem.step
    new["delay_dev"][:, j] = new["delay_dev"][:, i]
    new["phase"][:, j] = new["phase"][:, i]
    new["association"][pair] = np.copysign(0.6 * _COPY_ASSOCIATION, peak.score)
    new["association_dev"][:, pair] = 0.0
    new["coherence"][:] = 1.0
    new["loading"][:, j] = np.copysign(new["loading"][:, j], new["loading"][:, i] * peak.score)
    # A look-elsewhere penalty replaces the prior around zero. A wider scan is likelier to align two
    # large events by chance, and such events are commoner than a Gaussian predicts. The penalty is
    # lighter for just two series, which a user has probably paired because they may be copies.
    new.expect("delay", mean=new["delay"], sd=PRIORS["delay"].sd)
    penalty = float(np.log1p(np.abs(new["delay"] - np.median(new["delay"]))).sum())
    new.searched_delays = penalty if expected and problem.M == 2 else 3.0 * penalty
    if expected:
        new.expect("association", pair, mean=np.copysign(_COPY_ASSOCIATION, peak.score), sd=0.9)
    new.lagged = True
    return new


def profiled(
    problem: Problem, old: Candidate, likelihood: Likelihood, j: int, lags: Array
) -> list[tuple[float, Lag]]:
    """Return the local minima of the loss over these lags of channel j behind the first channel.

    Each is a pair of the loss and the lag, and the lowest comes first.
    """
    minima = []
    for sign in (1.0, -1.0):
        starts = (as_copy(problem, old, 0, j, Lag(lag, sign)) for lag in lags)
        losses = np.array([likelihood.value(KernelParameters(problem, start)) for start in starts])
        indices = find_peaks(np.pad(-losses, 1, constant_values=-np.inf))[0] - 1
        minima += [(losses[index], Lag(lags[index], sign)) for index in indices]
    return sorted(minima)


def _may_copy(fit: Fit) -> bool:
    """Return whether the fit's delays are free to describe a lagged copy."""
    return fit.problem.may_lag and fit.problem.D == 1 and bool(fit.candidate.sd["delay"].any())


def scan_copies(fit: Fit) -> Proposal:
    """Return a proposal for the channel that follows another most clearly at a new lag."""
    problem, old = fit.problem, fit.candidate
    if not _may_copy(fit):
        return NOTHING
    scan = Scan(problem, old, fit.objective_as(Likelihood))
    new_lags = []
    for j in range(1, problem.M):
        peaks = {i: scan.peaks(i, j, -0.5, 0.5) for i in range(j)}
        i = max(peaks, key=lambda i: abs(peaks[i][0].score))
        if abs(peaks[i][0].lag - lag_between(problem, old, i, j)) > problem.step:
            new_lags += [(i, j, peak) for peak in peaks[i] if abs(peak.score) > _MIN_Z_SCORE]
    new_lags.sort(key=lambda pair_and_peak: -abs(pair_and_peak[2].score))
    starts = [as_copy(problem, old, i, j, peak, expected=False) for i, j, peak in new_lags[:2]]
    return Proposal("lagged copy", starts, STRONG_EVIDENCE + fit.worthwhile, again=True)


def profile_copies(fit: Fit) -> Proposal:
    """Return a proposal to make the channel that is least correlated with the first a copy of it.

    The lag comes from a profile of the loss itself. Curves with only a few bends are too slow for
    the scan, and gain too little under priors that expect no copy.
    """
    problem, old = fit.problem, fit.candidate
    model = fit.model
    likelihood = fit.objective_as(Likelihood)
    if not _may_copy(fit):
        return NOTHING
    j = 1 + int(np.abs(model.correlation_matrix[0, 1:]).argmin())
    bends = np.sqrt(model.terms.variance + model.terms.frequency**2)[:, :, 0]
    typical_bends = np.exp((model.shares * np.log(bends)).sum(0))
    if typical_bends[[0, j]].min() > PROFILED:
        return NOTHING
    if likelihood.value(model.uncoupled()) - likelihood.value(model) > _MAX_COUPLING_GAIN:
        return NOTHING
    minima = profiled(problem, old, likelihood, j, np.linspace(-0.5, 0.5, PROFILED))
    starts = [as_copy(problem, old, 0, j, lag) for _, lag in minima[:3]]
    return Proposal("slow lagged copy", starts, margin=0.0, again=problem.M > 2)
