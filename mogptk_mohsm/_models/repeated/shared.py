"""The model of repeated trials."""

import copy
import os
import pickle
import time
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import Any, Self

import mogptk
import numpy as np
import torch

from ..._base.atomic import replacing
from ..._base.options import require_known
from ..._base.types import Array, Span
from ..._inference import choice
from ..._inference.repeated import TrialPoints
from ..._kernels.mixtures import whole_number
from ..._kernels.parameter import precision
from ..._parallel.workers import dask_client, progress_bar
from ..._pipeline.context import Switches
from ..._pipeline.wording import counted, logger
from ..._prediction.components import learned_terms
from ..._search.budget import checked_effort
from ..._search.kernel_search import KernelSearch
from ..._search.problem import Family
from ..._tables.dataset.repeated import (
    Recording,
    RepeatedTrials,
    read_trial,
    require_usable_trial,
)
from ..._training.descent import Training
from ..conditioning import condition, matched_channels
from ..fitting import can_exchange_points
from ..model import Model
from .fitting import fit_trials
from .points import origin_of, points_of, summed

# These attributes of a model describe its kernel, and so hold for every trial.
_OF_THE_KERNEL = frozenset(
    (
        *("name", "gpr", "P", "Q", "K", "components", "spectrogram", "coherence"),
        *("parameters", "print_parameters", "num_parameters"),
        *("iters", "times", "losses", "errors", "plot_losses"),
        *("plot_spectrogram", "plot_spectral_density", "plot_coherence", "plot_spectrum"),
        *("plot_cross_spectrum", "plot_windows", "plot_correlation_over_time"),
        *("plot_covariance", "plot_gram", "plot_kernel", "plot_correlation"),
    )
)
_FIT_OPTIONS = ("seed", "progress", "n_jobs", "backend", "periods", "effort")
# These options of a single recording's `fit` are always off.
_UNUSED_OPTIONS = (*(field.name for field in fields(Switches)), "average", "trend", "covariates")


class SharedKernelModel:
    """One kernel for repeated trials, which `MOHSM`, `HSM` or `HSM_LMC` makes of `RepeatedTrials`.

    It has a model's methods that describe the kernel, such as `components` and `plot_spectrogram`.
    Those that need a recording, such as `predict`, belong to `trial(k)`.

    Attributes
    ----------
    trials : RepeatedTrials
        A copy of the data, as they were when the model was made.
    """

    def __init__(self, trials: RepeatedTrials, longest: Model) -> None:
        """`longest` is a model of the longest trial, and holds the shared hyperparameters."""
        self.trials, self._longest = trials, longest
        longest._stands_for_all_trials = True

    @classmethod
    def of(cls, trials: RepeatedTrials, make: Callable[[mogptk.DataSet], Model]) -> Self:
        """Return the unfitted model, with the kernel that `make` gives to one recording."""
        trials = copy.deepcopy(trials)
        for trial in trials:  # They may have been changed since they were checked.
            require_usable_trial(trial)
        channel_count = max(map(len, trials))
        complete = [
            trial
            for trial in trials
            if sum(channel.mask.any() for channel in trial) == channel_count
        ]
        if not complete:
            raise ValueError("at least one trial must have training points in every channel")
        longest = make(max(complete, key=lambda trial: sum(each.mask.sum() for each in trial)))
        if not can_exchange_points(longest):
            raise ValueError(
                "repeated trials need exact or Vecchia inference, without data_variance"
            )
        model = cls(trials, longest)
        model._set_trial_count(longest)
        return model

    @cached_property
    def _points(self) -> list[TrialPoints]:
        return [points_of(self._longest, trial) for trial in self.trials]

    def _set_trial_count(self, model: Model) -> None:
        """Tell a model how many recordings like its own the kernel rests on, for its intervals.

        That is the number of trials, or less if on average they have fewer points than it has.
        """
        total = sum(len(trial.y) for trial in self._points)
        count = np.clip(round(total / len(model.gpr.X)), 1, len(self.trials))
        model._trial_count = int(count)

    @property
    def _trial_count(self) -> int:
        return self._longest._trial_count

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_KERNEL:
            return getattr(self._longest, name)
        if not name.startswith("_") and (name == "dataset" or hasattr(Model, name)):
            raise AttributeError(
                f"{name} belongs to one recording, and this model has "
                f"{counted(len(self.trials), 'trial')}: use model.trial(k).{name}"
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_OF_THE_KERNEL.intersection(dir(self._longest))})

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_points"}

    def __repr__(self) -> str:
        return f"{self._longest.name} of {self.trials!r}"

    def fit(
        self,
        seed: int = 0,
        *,
        progress: bool = True,
        n_jobs: int | None = None,
        backend: str | None = None,
        periods: Span | None = None,
        effort: str = "normal",
        **switches: bool,
    ) -> Self:
        """Search for the kernel of all trials, and for a change of spectrum that they share.

        The readings are taken as they are: none is transformed or set aside.

        Parameters
        ----------
        seed : int, default 0
            Seeds the random draws.
        progress : bool, default True
            Show a progress bar, on a terminal or in a notebook.
        n_jobs : int, optional
            As in joblib. Left out, the cores that the process may use.
        backend : {"dask"}, optional
            Send the work to the current Dask client.
        periods : pair of numbers or durations, optional
            The shortest and the longest period to look for oscillations at.
        effort : {"quick", "normal", "thorough"}, default "normal"
            How much work the search may spend.
        **switches : bool
            The other options of a single recording's `fit`, which can only be False here.

        Returns
        -------
        self
            Holding the best kernel found.
        """
        model, began = self._longest, time.perf_counter()
        require_known("fit", switches, [*_FIT_OPTIONS, *_UNUSED_OPTIONS])
        for name, value in switches.items():
            if value is not False and value is not None:
                raise ValueError(f"fit() has no {name} for repeated trials: leave the option out")
        seed, scale = whole_number("seed", seed, 0), checked_effort(effort)
        dask_client(backend)
        searched = None if periods is None else model._clock.span("periods", periods)
        if searched is not None and searched[0] < 0:
            raise ValueError(f"periods must not be negative: {periods!r}")
        learned_terms(model)  # refuses the published form and foreign kernels
        with precision(model.gpr.X.dtype), progress_bar(progress, desc="fit") as bar:
            model._pick_inference()
            search = KernelSearch(
                solver=model.gpr,
                make_kernel=model._make_kernel,
                family=_family(model),
                effort=scale,
                seed=seed,
                average=False,
                bar=bar,
                n_jobs=n_jobs,
                backend=backend,
                can_exchange_points=True,
                noise_is_given=choice.sets_noise(model._inference),
                periods=searched,
            )
            untried = fit_trials(search, self._points)
        if search.interrupted:
            logger.warning("fit() was interrupted: the model keeps the best fit so far.")
        options = {"seed": seed, "effort": effort}
        model._last_fit = {
            "options": options,
            "untried": untried,
            "interrupted": search.interrupted,
        }
        model.losses, model.errors, model.iters = np.array([self.loss()]), np.zeros(0), 0
        model.times = np.array([time.perf_counter() - began])
        return self

    def init_parameters(self, method: str = "BNSE", iters: int = 100) -> None:
        """Spread the windows evenly over the longest trial, and start each at its spectrum's peaks.

        Parameters
        ----------
        method : {"BNSE", "LS", "SM"}, default "BNSE"
            MOGPTK's estimator.
        iters : int, default 100
            The estimator's own training steps, if it trains.
        """
        self._longest.init_parameters(method, iters)
        self._set_trial_count(self._longest)

    def train(
        self, method: str = "Adam", iters: int = 500, verbose: bool = False, **kwargs: object
    ) -> tuple[Array, Array]:
        """Maximise the product of the trials' likelihoods and any priors, from the current values.

        Parameters
        ----------
        method : {"Adam", "LBFGS", "SGD", "AdaGrad"}, default "Adam"
            The optimiser.
        iters : int, default 500
            The number of steps.
        verbose : bool, default False
            Print the progress.
        **kwargs : object
            For torch's optimiser, such as `lr`.

        Returns
        -------
        losses, errors : array
            Of all steps so far. The errors are zeros.
        """
        if unsupported := kwargs.keys() & {"error", "plot", "jit", "regularise"}:
            raise TypeError(f"train() has no option {min(unsupported)!r} for repeated trials")
        model = self._longest
        with precision(model.gpr.X.dtype):
            run = Training(summed(model, self._points), None, verbose)
            iters = whole_number("iters", iters, 0)
            try:
                run.run(run.optimiser(method, iters, kwargs), iters)
            finally:
                model._record(run.records)
        return model.losses, np.zeros_like(model.losses)

    def trial(self, k: int | Recording) -> Model:
        """Return an ordinary model that holds a copy of the shared kernel, and one trial's data.

        Parameters
        ----------
        k : int, mogptk.DataSet or DataFrame
            The trial's number, from zero, or a new recording.

        Returns
        -------
        MOHSM, HSM or HSM_LMC
            It predicts, samples, plots and saves as any other. Its `fit` would forget the other
            trials.
        """
        if isinstance(k, int | np.integer) and not isinstance(k, bool):
            if not -len(self.trials) <= k < len(self.trials):
                raise IndexError(f"there is no trial {k}: they are 0 to {len(self.trials) - 1}")
            recording = self.trials[int(k)]
        elif isinstance(k, bool | float | slice):
            raise TypeError(f"k must be a trial's number or a recording, not {k!r}")
        else:
            recording = read_trial(k, self._longest.dataset)
        shared = self._longest
        with precision(shared.gpr.X.dtype):
            model = condition(shared, recording, False, origin_of(shared, recording))
        for j in set(range(len(model.dataset))) - matched_channels(shared, recording).keys():
            # Otherwise the longest trial's readings would pass for this one's hidden points.
            channel = model.dataset[j]
            channel.X, channel.Y, channel.mask = channel.X[:0], channel.Y[:0], channel.mask[:0]
            channel.Y_err = None
        self._set_trial_count(model)
        model._stands_for_all_trials = False
        return model

    def score(self, recording: Recording | RepeatedTrials) -> float | Array:
        """Return the log marginal likelihood of a recording, from which nothing is learned.

        Parameters
        ----------
        recording : mogptk.DataSet, DataFrame or RepeatedTrials
            Some or all of the channels, with times that count as the trials' do. Hidden points and
            gaps are left out.

        Returns
        -------
        float or array
            The log density in the data's units, in nats, or an array with one for each of several
            trials. It is a sum over readings, so compare only scores of the same readings.
        """
        if isinstance(recording, RepeatedTrials):
            datasets = [read_trial(trial, None) for trial in recording]
        else:
            datasets = [read_trial(recording, self._longest.dataset)]
        scores = self._log_likelihoods([points_of(self._longest, each) for each in datasets])
        return scores if isinstance(recording, RepeatedTrials) else float(scores[0])

    def _log_likelihoods(self, trials: list[TrialPoints]) -> Array:
        with precision(self._longest.gpr.X.dtype):
            return summed(self._longest, trials).log_likelihoods()

    def log_marginal_likelihood(self) -> float:
        """Return the sum of the trials' log marginal likelihoods.

        Returns
        -------
        float
            Without any prior.
        """
        return float(self._log_likelihoods(self._points).sum())

    def loss(self) -> float:
        """Return what `train` minimises.

        Returns
        -------
        float
            The negative log marginal likelihood of all trials, less the log of any priors you set.
        """
        with torch.no_grad():
            log_prior = float(self._longest.gpr.log_prior())
        return -self.log_marginal_likelihood() - log_prior

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Pickle the model, for `mogptk.LoadModel`.

        Parameters
        ----------
        filename : path
            Where, without the ending ".npy".
        """
        with replacing(f"{os.fspath(filename)}.npy") as file:
            pickle.dump(self, file)


def _family(model: Model) -> Family:
    """Return the kernels that the model's options allow, with no trend from trial to trial."""
    return Family(
        windows=bool(model._options["windows"]),
        tied=model._tied,
        rank_one=not model._options.get("learn_correlation", True),
        trend=False,
        P=model._given_P,
        Q=model._given_Q,
    )


class AcceptsTrials(Model):
    """A model class whose constructor answers `RepeatedTrials` with a `SharedKernelModel`."""

    def __new__(cls, dataset: object = None, *args: Any, **options: Any) -> Any:
        if not isinstance(dataset, RepeatedTrials):
            return super().__new__(cls)
        return SharedKernelModel.of(dataset, lambda trial: cls(trial, *args, **options))
