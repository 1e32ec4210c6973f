"""The one class behind all our models: MOGPTK's, with the methods that we add or replace."""

import copy
import logging
import os
import pickle
import time
from collections.abc import Callable, Iterable
from datetime import tzinfo
from functools import partial
from types import SimpleNamespace
from typing import Any, Self

import mogptk
import numpy as np
import pandas as pd
import torch
from mogptk import gpr

from .._base.atomic import replacing
from .._base.errors import holding_warnings, warn
from .._base.types import (
    Array,
    ByChannel,
    Channels,
    Duration,
    Inference,
    Inputs,
    Interval,
    Parts,
    Span,
)
from .._checking import backtest, residuals
from .._delays import estimates
from .._evaluation.scores import point_error
from .._inference import choice
from .._inference.choice import EXACT_LIMIT
from .._inference.exact import Exact
from .._inference.likelihoods import Level
from .._kernels.mixtures import Counts, Layout, component_counts, whole_number
from .._parallel.workers import dask_client, progress_bar
from .._pipeline.context import Context, Switches, kernel_rows
from .._pipeline.pipeline import Pipeline
from .._pipeline.statements import StatedBounds, StatedKinds
from .._plots import checks, covariances, lags, mean_spectra, parts, series, spectra
from .._plots.coherence import plot_coherence
from .._prediction import components, summaries
from .._prediction.decomposition import decomposition
from .._prediction.events import event_table
from .._prediction.outliers import outlier_table
from .._prediction.view import with_driver_values
from .._reporting import report, summary
from .._search.budget import checked_effort
from .._search.candidate.kernel_prior import KernelPrior
from .._search.kernel_search import KernelSearch
from .._search.problem import Family
from .._spectra import tables
from .._spectra.separation import separation
from .._stages.loaded import with_loaded_stages
from .._tables.dataset.ahead import times_ahead
from .._tables.dataset.clock import Clock
from .._tables.dataset.covariates import Covariates, named_covariates
from .._tables.dataset.inputs import as_dataset, error_variance, require_training_points
from .._tables.dataset.zones import zone_of
from .._training import regularisation
from .._training.descent import Step, Training
from .._training.spectral_start import METHODS
from .._training.start import start
from . import conditioning, updating
from .covariates import take_covariates
from .fitting import adopt_transforms, can_exchange_points, fit, fit_record
from .local_time import clock_signature, on_chosen_clock, set_clock
from .parts import UNFITTED
from .precision import in_model_precision, origin_for, resolves
from .seasons import StatedSeasons, stated_seasons

logger = logging.getLogger("mogptk_mohsm")
# The correlations between channels grow with the square of their number, and a step with its cube.
MAX_CHANNELS = 256


class Model(mogptk.Model):
    """The base class of `MOHSM`, `HSM`, `HSM_LMC` and `PlainGP`.

    Each plot returns its figure and axes, and needs one input dimension. MOGPTK's own `plot_losses`
    shows the loss at each step of `train`. After `fit`, it shows the lowest loss so far at each
    trial of the search's last objective.

    Attributes
    ----------
    dataset : mogptk.DataSet
        The caller's own object, unchanged. `fit(covariates=)` makes another.
    gpr : mogptk.gpr.Model
        The kernel, the noise and the solver. It sees all channels on one clock.
    """

    gpr: gpr.Model
    iters: int
    times: Array
    losses: Array
    errors: Array
    _tied = False
    _interrupted = False
    _base_offset: int | None = None  # that of its `Clock`, if it runs on the data's local time
    _trial_count = 1  # how many recordings like this model's own the kernel was fitted to
    _stands_for_all_trials = False  # whether it answers for a `SharedKernelModel`
    _last_fit: dict[str, Any] | None = None  # its options, and how its search ended

    def __init__(
        self,
        dataset: Channels,
        P: int | None,
        Q: Counts | None,
        inference: Inference | None,
        mean: gpr.Mean | None,
        name: str,
        **options: object,
    ) -> None:
        dataset, counts = as_dataset(dataset), component_counts(P, Q)
        require_training_points(dataset)
        self._options: dict[str, Any] = options
        # What fit() must keep; None leaves the choice to it.
        listed = hasattr(Q, "__len__")
        self._given_P = len(counts) if listed or P is not None else None
        self._given_Q = None if Q is None else counts if listed else counts[0]
        layout = Layout(
            counts, [bool(options["windows"])] * len(counts), ["gaussian"] * sum(counts)
        )
        self.dataset = dataset
        self._assemble(
            dataset,
            self._make_kernel([layout] * len(dataset)),
            inference,
            mean,
            name,
            origin_for(dataset),
        )
        if inference is not None and isinstance(self.gpr, Exact):
            self.gpr.require_memory()
        start(self.gpr, None, 0, noise=not choice.sets_noise(inference))

    @property
    def P(self) -> int:
        """Return the number of windows. For `HSM`, that of the channel with the most components."""
        return len(components.window_counts(self))

    @property
    def Q(self) -> int | list[int]:
        """Return the number of components in a window, or a list if the windows differ."""
        counts = components.window_counts(self)
        return counts[0] if len(set(counts)) == 1 else counts

    # Learning

    @in_model_precision
    def fit(
        self,
        seed: int = 0,
        *,
        average: bool = True,
        progress: bool = True,
        n_jobs: int | None = None,
        backend: str | None = None,
        transform: bool = True,
        bounds: StatedBounds | bool = True,
        robust: bool = True,
        volatility: bool = True,
        trend: bool = True,
        periods: Span | None = None,
        effort: str = "normal",
        effects: bool = True,
        covariates: Covariates | None = None,
        calibrate: bool = True,
        kinds: StatedKinds | bool = True,
        seasons: StatedSeasons | bool = True,
    ) -> Self:
        """Prepare the data, search for the kernel's structure, and train it under priors.

        P and Q are chosen unless you gave them. Where the spectrum changes, the kernel gets as many
        windows as the data need. Ctrl-C keeps the best fit so far.

        Parameters
        ----------
        seed : int, default 0
            Seeds the random draws.
        average : bool, default True
            Mix the best kernel's predictions with its closest rivals', until a parameter changes.
        progress : bool, default True
            Show a progress bar, on a terminal or in a notebook.
        n_jobs : int, optional
            As in joblib. Left out, the cores that the process may use.
        backend : {"dask"}, optional
            Send the work to the current Dask client.
        transform : bool, default True
            Allow a root or a logarithm where variation grows with the level.
        bounds : dict or bool, default True
            (lower, upper) by channel, with None for no bound. True keeps predictions from going
            negative where the data never are, and False does not.
        robust : bool, default True
            Set wild, stuck and misdated readings aside; see `outliers`.
        volatility : bool, default True
            Let the amplitude follow calm and rough spells, and the phase of a season.
        trend : bool, default True
            Let a forecast carry on a slope.
        periods : pair of numbers or durations, optional
            The shortest and the longest period to look for oscillations and seasons at.
        effort : {"quick", "normal", "thorough"}, default "normal"
            How much work the search may spend.
        effects : bool, default True
            Look for steps, for markers of a lift, and for slow responses to complete channels.
        covariates : str, list of str or DataFrame, optional
            Known drivers, which get no model of their own: names of channels or of the table's
            flags, or further columns by time. A named channel leaves the model's `dataset`.
        calibrate : bool, default True
            Widen the bands where cross-validation finds them too narrow, by distance from the data.
        kinds : dict or bool, default True
            By channel: "degrees", "radians", "meter", "part" of a sum, its "total", or "plain".
            Those of the others are inferred, as are ceilings and stuck sensors. False infers none.
        seasons : number, duration, list of them or bool, default True
            Periods that the kernel is to have, such as ["1D", "7D", "1Y"]. With dates a number
            counts the data's steps. Further seasons are looked for unless P or Q was given, on top
            of which these come. False looks for none.

        Returns
        -------
        self
            Holding the best kernel found.

        Examples
        --------
        >>> model = mogptk.MOHSM(dataset).fit(effort="quick", bounds={"upstream": (None, 5)})
        >>> bool(model.predict_frame({"upstream": ["2025-01-01"]}, sigma=9)["upper"].max() <= 5)
        True
        """
        seed, began = whole_number("seed", seed, 0), time.perf_counter()
        scale = checked_effort(effort)
        dask_client(backend)
        components.learned_terms(self)  # refuses the published form and foreign kernels
        if covariates is not None:
            take_covariates(self, covariates)
        self._require_every_channel()
        if (M := len(self.dataset)) > MAX_CHANNELS:
            raise ValueError(
                f"fit() takes up to {MAX_CHANNELS} channels, and the data have {M:,}. "
                "impute() fills such a table in groups; if these are times, transpose it."
            )
        searched = None if periods is None else self._clock.span("periods", periods)
        if searched is not None and searched[0] < 0:
            raise ValueError(f"periods must not be negative: {periods!r}")
        stated_periods = stated_seasons(self, seasons)
        self._pick_inference()
        family = Family(
            windows=bool(self._options["windows"]),
            tied=self._tied,
            rank_one=not self._options.get("learn_correlation", True),
            trend=trend,
            finds_seasons=seasons is not False,
            P=self._given_P,
            Q=self._given_Q,
        )
        with on_chosen_clock(self), progress_bar(progress, desc="fit", unit=" trials") as bar:
            search = KernelSearch(
                solver=self.gpr,
                make_kernel=self._make_kernel,
                family=family,
                effort=scale,
                seed=seed,
                average=average,
                bar=bar,
                n_jobs=n_jobs,
                backend=backend,
                can_exchange_points=can_exchange_points(self),
                noise_is_given=choice.sets_noise(self._inference),
                periods=searched,
                calendar=self._clock.calendar(),
                seasons=stated_periods,
            )
            switches = Switches(
                transform=transform,
                bounds=bounds,
                robust=robust,
                volatility=volatility and family.windows,
                effects=effects,
                kinds=kinds,
                calibrate=calibrate,
            )
            fit(self, search, switches)
            search.show("done")
        self._interrupted = search.interrupted
        if search.outcome is not None:
            self._last_fit = fit_record(self, search, switches, effort)
            self.times, self.losses = (search.outcome.history - [began, 0.0]).T.copy()
            self.errors, self.iters = np.zeros(0), len(self.losses) - 1
        return self

    @in_model_precision
    def init_parameters(self, method: str = "BNSE", iters: int = 100) -> None:
        """Spread the windows evenly over the data, and start each at the peaks of its spectrum.

        Peaks are pooled over channels. Frozen parameters keep their values.

        Parameters
        ----------
        method : {"BNSE", "LS", "SM"}, default "BNSE"
            MOGPTK's estimator.
        iters : int, default 100
            The estimator's own training steps, if it trains.
        """
        if str(method).upper() not in METHODS:
            raise ValueError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
        self._require_every_channel()
        self._trial_count = 1
        start(self.gpr, method.upper(), whole_number("iters", iters, 0), noise=True)

    @in_model_precision
    def train(
        self,
        method: str = "Adam",
        iters: int = 500,
        verbose: bool = False,
        error: str | Callable[..., float] | None = None,
        plot: bool = False,
        jit: bool | None = None,
        *,
        regularise: bool | None = None,
        **kwargs: object,
    ) -> tuple[Array, Array]:
        """Maximise the likelihood, times any priors you set, from the current values.

        Parameters
        ----------
        method : {"Adam", "LBFGS", "SGD", "AdaGrad"}, default "Adam"
            The optimiser.
        iters : int, default 500
            The number of steps.
        verbose : bool, default False
            Print the progress.
        error : str or function, optional
            A score to record at each step, as for the method `error`.
        plot : bool, default False
            Plot the losses afterwards.
        jit : bool, optional
            Has no effect.
        regularise : bool, optional
            True adds the priors of `fit`, and makes the windows hold their value beyond the data.
            False drops those priors. Left out, it is as in the last `train` since
            `init_parameters` or `fit`, and at first False.
        **kwargs : object
            For torch's optimiser, such as `lr`.

        Returns
        -------
        losses, errors : array
            Of all steps so far.

        Raises
        ------
        TrainingError
            If a step fails. The model keeps its last good values.
        """
        if named_covariates(self.dataset[0]) and not self._pipeline.driver_names(0):
            warn("train() leaves the covariates out: only fit() learns what they do")
        iters = whole_number("iters", iters, 0)
        regularised = regularisation.chosen_regularisation(self.gpr.kernel, regularise)
        if regularised:
            self._require_every_channel()
        self._trial_count = 1
        score = None if error is None else partial(self._error_while_training, error)
        run = Training(self.gpr, score, verbose, KernelPrior(self.gpr) if regularised else None)
        optimiser = run.optimiser(method, iters, kwargs)
        if regularised:
            regularisation.hold_windows(self.gpr)
        if iters or regularise is not None:
            regularisation.record_training(self.gpr.kernel, regularised)
        try:
            run.run(optimiser, iters)
        finally:
            self._record(run.records)
        if plot:
            self.plot_losses()
        return self.losses, self.errors if len(self.errors) else np.zeros_like(self.losses)

    @in_model_precision
    def load_kernel_parameters(self, other: mogptk.Model) -> None:
        """Copy another model's kernel, with its bounds, priors and noise.

        Parameters
        ----------
        other : model
            Of the same class, with as many channels and input dimensions.
        """
        theirs: gpr.Kernel = getattr(getattr(other, "gpr", None), "kernel", None)
        ours = self.gpr.kernel
        if type(other) is not type(self) or (theirs.output_dims, theirs.input_dims) != (
            ours.output_dims,
            ours.input_dims,
        ):
            raise ValueError(
                f"other must be a {type(self).__name__} with as many channels and input dimensions"
            )
        if other._clock.common != self._clock.common:
            raise ValueError("other counts its dates in another unit: use other.condition(dataset)")
        if other.gpr.X.dtype != self.gpr.X.dtype or np.any(
            other._clock.origin != self._clock.origin
        ):
            raise ValueError(
                "other has another precision or origin of time: use other.condition(dataset)"
            )
        if other._pipeline.reshapes and not can_exchange_points(self):
            raise ValueError(
                "fit() gave other a transform, which needs exact or Vecchia inference "
                "here: use other.fit(transform=False, effects=False, kinds=False)"
            )
        set_clock(self, other._base_offset if zone_of(self.dataset) else None)
        adopt_transforms(self, other._pipeline)
        self.gpr.kernel, self._trial_count = copy.deepcopy(theirs), other._trial_count
        if type(self.gpr.likelihood) is type(other.gpr.likelihood):
            self.gpr.likelihood = copy.deepcopy(other.gpr.likelihood)

    @in_model_precision
    def condition(self, data: Channels | pd.DataFrame, *, append: bool = False) -> Self:
        """Apply the same parameters and transforms to other observations. Nothing is trained.

        The volatility and the spectra of a window bank are estimated again from the new data.

        Parameters
        ----------
        data : mogptk.DataSet or DataFrame
            Some or all of the channels, matched by name. A frame is read as the model's own table
            was.
        append : bool, default False
            Join the data to the model's own, and do not replace those.

        Returns
        -------
        model
            A new one.

        Examples
        --------
        >>> news = pd.DataFrame({"time": ["2024-05-05 00:00"], "upstream": [2.1]})
        >>> print(model.condition(news, append=True).forecast(1)["time"].iloc[0])
        2024-05-05 01:00:00
        """
        return conditioning.condition(self, data, append)

    update = in_model_precision(updating.update)

    # Predicting

    @in_model_precision
    def predict(
        self,
        X: Inputs | None = None,
        ci: Interval | None = None,
        sigma: float | None = 2,
        n: int = 10000,
        transformed: bool = False,
        *,
        latent: bool = False,
    ) -> tuple[ByChannel, ByChannel, ByChannel, ByChannel]:
        """Return the posterior mean, and a band that holds the GP's variance and the noise.

        Parameters
        ----------
        X : array, Series, Index, DataFrame, list or dict, optional
            Numbers or dates for all channels, a list by channel, or a dict by channel name, which
            leaves the others empty. A frame's columns are matched by name, and may hold the
            covariates' values. Left out, the data set's prediction points.
        ci : float or pair of float, optional
            The band's share, such as 0.95, or its two quantiles. It overrides `sigma`.
        sigma : float, default 2
            The band's reach either way, in standard deviations.
        n : int, default 10000
            The number of draws behind the band, under a non-Gaussian likelihood.
        transformed : bool, default False
            Give the values as the kernel sees them, and not in the data's units.
        latent : bool, default False
            Leave the noise out.

        Returns
        -------
        X, mean, lower, upper : list of array
            By channel, or the arrays themselves if there is one channel.
        """
        marginals = summaries.marginals_at(
            self, X, ci, sigma, n=n, transformed=transformed, latent=latent
        )
        by_channel = [(each.inputs, each.mean, each.lower, each.upper) for each in marginals]
        inputs, mean, lower, upper = map(summaries.list_or_single, zip(*by_channel, strict=True))
        return inputs, mean, lower, upper

    @in_model_precision
    def predict_frame(
        self,
        X: Inputs | None = None,
        ci: Interval | None = None,
        sigma: float | None = 2,
        *,
        latent: bool = False,
        quantiles: float | Iterable[float] | None = None,
        tz: str | tzinfo | None = None,
    ) -> pd.DataFrame:
        """Return the results of `predict` as a table.

        Parameters
        ----------
        X : array, Series, Index, DataFrame, list or dict, optional
            The points, as for `predict`.
        ci : float or pair of float, optional
            The band's share, such as 0.95, or its two quantiles. It overrides `sigma`.
        sigma : float, default 2
            The band's reach either way, in standard deviations.
        latent : bool, default False
            Leave the noise out.
        quantiles : float or list of float, optional
            Levels between 0 and 1. Each adds a column such as "q0.1".
        tz : str or tzinfo, optional
            The zone of the dates returned: "data" for the data's own, or one such as "Asia/Tokyo".

        Returns
        -------
        DataFrame
            time (or x0, x1, …), channel, mean, sd, lower, upper, median and any quantiles. Add up
            means for a total; the median has the least absolute error. Without `tz`, dates, periods
            and durations come back as they were given, and text comes back as dates in UTC.

        Examples
        --------
        >>> table = model.predict_frame({"downstream": ["2024-05-02 12:30"]})
        >>> list(table), len(table)
        (['time', 'channel', 'mean', 'sd', 'lower', 'upper', 'median'], 1)
        """
        return summaries.frame(self, X, ci, sigma, latent, quantiles, tz)

    @in_model_precision
    def forecast(
        self,
        horizon: int | Duration,
        ci: Interval | None = None,
        sigma: float | None = 2,
        *,
        latent: bool = False,
        covariates: pd.DataFrame | None = None,
        quantiles: float | Iterable[float] | None = None,
        tz: str | tzinfo | None = None,
    ) -> pd.DataFrame:
        """Return `predict_frame` at the times that follow the data's last row, on their calendar.

        With covariates it starts after the last row that has a channel's value.

        Parameters
        ----------
        horizon : int or duration
            A number of steps, or with dates a duration such as "36h", "7D", "2W", "1M" or "1Y".
        ci : float or pair of float, optional
            The band's share, such as 0.95, or its two quantiles. It overrides `sigma`.
        sigma : float, default 2
            The band's reach either way, in standard deviations.
        latent : bool, default False
            Leave the noise out.
        covariates : DataFrame, optional
            Their future values by time, if the model's own table did not hold them.
        quantiles : float or list of float, optional
            Levels between 0 and 1. Each adds a column such as "q0.1".
        tz : str or tzinfo, optional
            The zone of the dates returned: "data" for the data's own, or one such as "Asia/Tokyo".

        Returns
        -------
        DataFrame
            time, channel, mean, sd, lower, upper, median and any quantiles. Without `tz`, dates are
            in UTC.

        Examples
        --------
        >>> ahead = model.forecast("6h").pivot(index="time", columns="channel", values="mean")
        >>> print(ahead.index[0], ahead.shape)
        2024-05-05 00:00:00 (6, 2)
        >>> list(model.forecast("1W", quantiles=[0.1, 0.9]))[-3:]
        ['median', 'q0.1', 'q0.9']
        """
        given = covariates.to_frame() if isinstance(covariates, pd.Series) else covariates
        if (model := with_driver_values(self, given)[0]) is self and given is not None:
            raise ValueError(
                "covariates must be a DataFrame with a column for one of the model's drivers. "
                "components() lists them"
            )
        times = times_ahead(self.dataset, self._clock, horizon)
        return summaries.frame(model, times, ci, sigma, latent, quantiles, tz)

    @in_model_precision
    def sample(
        self,
        X: Inputs | None = None,
        n: int | None = None,
        prior: bool = False,
        transformed: bool = False,
        *,
        latent: bool = False,
    ) -> ByChannel:
        """Draw jointly from the posterior or the prior. `torch.manual_seed` seeds it.

        Parameters
        ----------
        X : array, Series, Index, DataFrame, list or dict, optional
            The points, as for `predict`.
        n : int, optional
            The number of draws.
        prior : bool, default False
            Ignore the observations.
        transformed : bool, default False
            Give the values as the kernel sees them, and not in the data's units.
        latent : bool, default False
            Leave the noise out.

        Returns
        -------
        list of array
            By channel, as for `predict`. Each is (points, n), or (points,) without n.
        """
        return summaries.sample(self, X, n, prior=prior, transformed=transformed, latent=latent)

    @in_model_precision
    def error(
        self, method: str | Callable[..., float] = "MAE", use_all_data: bool = False
    ) -> float:
        """Return a score over the hidden points, or over all if none is hidden.

        Parameters
        ----------
        method : str or function, default "MAE"
            "MAE", "MAPE", "sMAPE", "MSE" or "RMSE", or a function of the model, or of the true and
            the predicted values.
        use_all_data : bool, default False
            Score the training points too.

        Returns
        -------
        float
            In the data's units. Squared errors are the mean's, and the others the median's.
        """
        return point_error(self, method, use_all_data)

    # What was learned

    @in_model_precision
    def K(self, X1: Inputs | None, X2: Inputs | None = None) -> Array:
        """Return the prior covariance of the transformed data, without noise.

        Parameters
        ----------
        X1 : array, Series, Index, DataFrame, list or dict
            The points, as for `predict`.
        X2 : like X1, optional
            The columns' points. Left out, X1.

        Returns
        -------
        array
            Channel after channel, in rows and columns.
        """
        return summaries.prior_covariance(self, X1, X2)

    @in_model_precision
    def components(self) -> pd.DataFrame:
        """Return a table of what the kernel consists of.

        Returns
        -------
        DataFrame
            A row for each component and channel, and then one for each step and each response to a
            driver. The columns are listed below.

        Notes
        -----
        - `component`, `channel`: the component's number, which `separate` takes, and the channel.
          With several inputs, each `dimension` has a row of its own.
        - `window`, `center`, `width`: the window's number, its centre c − θ and its width 1/l. A
          stationary component has no centre and no finite width. The number is −1 for steps and
          responses, and for all components beside a window bank.
        - `frequency`, `period`, `bandwidth`: frequencies are in cycles per unit of time, and the
          table's `attrs["frequency_unit"]` names that unit. The bandwidth is √S/2π. For a season,
          it says how fast the pattern drifts.
        - `amplitude`: the standard deviation A, in the data's units.
        - `delay`, `phase`, `correlation`: relative to the first channel, with the phase in radians.
          A negative correlation marks an inverted copy, and any other half turn is in the phase.
          In a narrow band, delay and phase are hard to tell apart. For a steady wave, `fit` reports
          the lag as a delay, which is known only up to a period.
        - `envelope`: "gaussian", "matern12" or "matern32".
        - `kind`: "broad" (centred on frequency zero), "wave", "season" or "event". One period can
          have two seasons: a lasting pattern, and passing departures from it. Steps and responses
          have kinds of their own. A window bank adds up to 24 groups of windows of the kind
          "window", each read where its power per octave peaks. The components that the bank
          replaces have the kind "prior".
        - `driver`, `gain`, `time_constant`: those of a response. A step's size is its gain.
        """
        return components.components(self)

    @in_model_precision
    def decompose(self, X: Inputs | None = None) -> pd.DataFrame:
        """Split each channel into a trend, seasons, responses and a remainder, in the data's units.

        Parameters
        ----------
        X : array, Series, Index, DataFrame, list or dict, optional
            The points, as for `predict`.

        Returns
        -------
        DataFrame
            time, channel and value: the training point there, or else the prediction. Then trend,
            a column such as "season 7D" for each period, one such as "response rain" for each
            driver, events if there are any, and remainder, which add up to the value.
        """
        return decomposition(self, X)

    @in_model_precision
    def separate(
        self,
        bands: Parts | None = None,
        *,
        components: Parts | None = None,
        spans: Parts | None = None,
        X: Inputs | None = None,
        ci: Interval | None = None,
        sigma: float | None = 2,
    ) -> pd.DataFrame:
        """Return the posterior of parts of the signal, without noise and in the data's units.

        Give one of `bands`, `components` and `spans`: as a dict by the parts' names, as a list of
        parts, or as a single part. The parts must not overlap.

        Parameters
        ----------
        bands : dict, list or pair, optional
            A part is a lowest and a highest frequency, in cycles per unit of x, or in hertz for
            dates and durations. It may also be a shortest and a longest period, as ("12h", "2D").
            None leaves an end open. A band from zero holds the channel's level.
        components : dict, list or int, optional
            A part is a list of numbers from the column "component" of `components`.
        spans : dict, list or pair, optional
            A part is a start and an end in time, and consists of the kernel's windows that are
            centred there. None leaves an end open.
        X : array, Series, Index, DataFrame, list or dict, optional
            The points, as for `predict`.
        ci : float or pair of float, optional
            The interval's share, such as 0.95, or its two quantiles. It overrides `sigma`.
        sigma : float, default 2
            The interval's reach either way, in standard deviations.

        Returns
        -------
        DataFrame
            time, channel, part, mean, sd, lower and upper. The last part is "remainder", and with
            it the means add up to those of `predict_frame(X, latent=True)`.

        Examples
        --------
        >>> parts = model.separate({"tide": ("10h", "15h"), "slow": ("2D", None)})
        >>> parts["part"].unique().tolist()
        ['tide', 'slow', 'remainder']
        """
        choices = {"bands": bands, "components": components, "spans": spans}
        return separation(self, choices, X, ci, sigma)

    @in_model_precision
    def events(self) -> pd.DataFrame:
        """Return the short bursts that `fit` found several channels to share.

        Returns
        -------
        DataFrame
            A row per event: its time, length and mean frequency in the first of its channels; those
            channels, with each one's delay behind the first and its signed size; and the gain in
            evidence, in nats.
        """
        return event_table(self)

    @in_model_precision
    def outliers(self) -> pd.DataFrame:
        """Return the training points that `fit`, `update` or `condition` set aside.

        Returns
        -------
        DataFrame
            time, channel, value, expected, score and reason. The score says how far off the value
            is, in predictive standard deviations. The reason is text, such as "wild reading",
            "stray time", "stuck sensor", "dead sensor" or "rescaled by about 10".
        """
        return outlier_table(self)

    @in_model_precision
    def delays(self) -> pd.DataFrame:
        """Return how far each channel lags the first in the kernel. f(x − 2) lags f(x) by +2.

        Returns
        -------
        DataFrame
            A row per component and a column per channel. It holds the likeliest lag of
            `estimate_delays`, or NaN for a channel that the data show no relation to. A component
            with a clearly different lag keeps its own.
        """
        return estimates.delays(self)

    @in_model_precision
    def estimate_delays(
        self, within: Span | None = None, ci: float = 0.95, *, reference: str | int | None = None
    ) -> pd.DataFrame:
        """Return each channel's delay behind a reference, from a posterior over the lag.

        Parameters
        ----------
        within : pair of numbers or durations, optional
            The lags that are possible, all equally likely. Left out, half the range either way,
            with long lags less likely.
        ci : float, default 0.95
            The share of the posterior that the intervals hold.
        reference : str or int, optional
            The channel that the others are measured against. Left out, the first.

        Returns
        -------
        DataFrame
            By channel, with a row for each mode: delay, lower, upper, the mode's probability, the
            correlation there, the evidence of any relation in nats, and a phase in radians, which
            is zero unless the data rule out a plain shift. An unrelated channel's delay is NaN.

        Examples
        --------
        >>> found = model.estimate_delays(within=("-6h", "6h"))
        >>> print(found.loc[["downstream"], "delay"].iloc[0].round("h"))
        0 days 03:00:00
        """
        pairs = estimates.over_time(self, within, reference)
        return estimates.estimates(pairs, ci, range(len(self.dataset)))

    @in_model_precision
    def log_marginal_likelihood(self) -> float:
        """Return log p(y) of the transformed training data, or a sparse bound on it.

        Returns
        -------
        float
            Without any prior.
        """
        with torch.no_grad():
            return float(self.gpr.log_marginal_likelihood())

    @in_model_precision
    def loss(self) -> float:
        """Return what `train` minimises.

        Returns
        -------
        float
            The negative log marginal likelihood, less the log of any priors you set, and of
            those that `train(regularise=True)` has added.
        """
        loss = self.gpr.loss().detach()
        if regularisation.is_regularised(self.gpr.kernel):
            self._require_every_channel()
            penalty = KernelPrior(self.gpr)()
            if penalty.requires_grad:
                penalty.backward()  # As in MOGPTK, the parameters are left with the gradient.
            loss = loss + penalty.detach()
        return float(loss)

    backtest = in_model_precision(backtest.backtest)
    residuals = in_model_precision(residuals.residuals)
    summary = in_model_precision(summary.summary)
    report = in_model_precision(report.report)
    spectrogram = in_model_precision(tables.spectrogram)
    coherence = in_model_precision(tables.coherence)

    plot_backtest = in_model_precision(checks.plot_backtest)
    plot_diagnostics = in_model_precision(checks.plot_diagnostics)
    plot_prediction = in_model_precision(series.plot_prediction)
    plot_decomposition = in_model_precision(parts.plot_decomposition)
    plot_delays = in_model_precision(lags.plot_delays)
    plot_windows = in_model_precision(series.plot_windows)
    plot_correlation_over_time = in_model_precision(series.plot_correlation_over_time)
    plot_covariance = in_model_precision(covariances.plot_covariance)
    plot_gram = in_model_precision(covariances.plot_gram)
    plot_kernel = in_model_precision(covariances.plot_kernel)
    plot_correlation = in_model_precision(covariances.plot_correlation)
    plot_spectrum = in_model_precision(mean_spectra.plot_spectrum)
    plot_cross_spectrum = in_model_precision(mean_spectra.plot_cross_spectrum)
    plot_spectrogram = in_model_precision(spectra.plot_spectrogram)
    plot_coherence = in_model_precision(plot_coherence)
    plot_spectral_density = in_model_precision(spectra.plot_spectral_density)

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Pickle the model, for `mogptk.LoadModel`.

        Parameters
        ----------
        filename : path
            Where, without the ending ".npy".
        """
        with replacing(f"{os.fspath(filename)}.npy") as file:
            pickle.dump(self, file)

    # Internals, and MOGPTK's hooks

    @property
    def _pipeline(self) -> Pipeline:
        pipeline: Pipeline = vars(self).get("_pipeline", UNFITTED)
        if getattr(vars(self).get("gpr"), "loaded_stages", ()):
            pipeline = with_loaded_stages(Context(self.dataset, self.gpr, self._clock, pipeline))
            self.__dict__["_pipeline"] = pipeline
        return pipeline

    @_pipeline.setter
    def _pipeline(self, pipeline: Pipeline) -> None:
        self.__dict__["_pipeline"] = pipeline
        if hasattr(self, "gpr"):
            self.gpr.adapted = np.vstack([*clock_signature(self), pipeline.signature()])
            self.gpr.outer_stages = pipeline.prediction_signatures()
            self.gpr.loaded_stages = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickled subclass. Formats 2 and 3 held an adaptation in place of a pipeline."""
        self.__dict__.update(state)
        if "_adaptation" in state:
            self.__dict__["_pipeline"] = self.__dict__.pop("_adaptation").to_pipeline()

    def _make_kernel(self, layouts: list[Layout]) -> gpr.Kernel:
        """Return a kernel with these layouts, one for each of its mixtures."""
        raise NotImplementedError

    def _assemble(
        self,
        dataset: mogptk.DataSet,
        kernel: gpr.Kernel,
        inference: Inference | None,
        mean: gpr.Mean | None,
        name: str,
        origin: Array | float,
        training: tuple[Array, Array, Array] | None = None,
    ) -> None:
        """Build the solver. `training` holds X, y and known variances that replace `dataset`'s."""
        if not resolves(dataset, origin):
            raise ValueError(
                f"the times cannot be told apart in {gpr.config.dtype}: "
                "call mogptk.use_double_precision() before making the model"
            )
        self._clock, self._inference = Clock(dataset, origin, self._base_offset), inference
        mean = Level(len(dataset)) if mean is None else mean
        self.gpr = None  # MOGPTK transforms the data, through the pipeline, before it sets this.

        def build(kernel: gpr.Kernel, X: Array, y: Array, _: object, mean: gpr.Mean) -> gpr.Model:
            X, y, known = training or (
                X,
                y,
                error_variance(dataset, Context.of(self).transformers()),
            )
            return choice.build(
                inference or mogptk.Exact(), kernel, X, y, known if known.any() else None, mean
            )

        with np.errstate(invalid="ignore"):  # MOGPTK transforms the error bars too
            super().__init__(dataset, kernel, SimpleNamespace(_build=build), mean, name)
        self._pipeline = self._pipeline  # This gives the new solver its signature.

    def _to_kernel_format(
        self, X: list[Array], Y: list[Array] | None = None
    ) -> Array | tuple[Array, Array]:
        rows = kernel_rows(self._clock, X)
        if Y is None:
            return rows
        y = [
            transformer.forward(y, x)
            for transformer, x, y in zip(Context.of(self).transformers(), X, Y, strict=True)
        ]
        return rows, np.concatenate(y)[:, None]

    def _require_every_channel(self) -> None:
        """Refuse a conditioned model that lacks a channel, as there is nothing to scale it by."""
        if len(self.gpr.X[:, 0].unique()) < len(self.dataset):
            require_training_points(self.dataset)

    def _pick_inference(self) -> None:
        old = self.gpr
        if self._inference is None and len(old.X) > EXACT_LIMIT and old.input_dims == 2:
            logger.warning(
                f"{len(old.X):,} training points are more than {EXACT_LIMIT:,}, so fit() uses the "
                "Vecchia approximation. Give the model inference=mogptk.Exact() to prevent that."
            )
            self._inference = choice.vecchia_for(len(self.dataset))
            X, y, known = (tensor.cpu().numpy() for tensor in (old.X, old.y, old.known_variance))
            self.gpr = choice.build(self._inference, old.kernel, X, y, known, old.mean)
            self.gpr.likelihood = old.likelihood
        if isinstance(self.gpr, Exact):
            self.gpr.require_memory()

    def _error_while_training(self, method: str | Callable[..., float]) -> float:
        """Return `error`, without warnings about values that training is about to change."""
        with holding_warnings():
            return float(self.error(method))

    def _record(self, records: list[Step]) -> None:
        if not records:
            return
        times, losses, errors = np.array(records).T
        # A run's first record repeats the last of the run before.
        earlier = self.errors[:-1] if len(self.errors) else np.full(len(self.losses[:-1]), np.nan)
        errors = np.concatenate([earlier, errors])
        self.errors = errors if np.isfinite(errors).any() else np.zeros(0)
        self.times = np.concatenate([self.times[:-1], times + self.times[-1:].sum()])
        self.losses = np.concatenate([self.losses[:-1], losses])
        self.iters = len(self.losses) - 1
