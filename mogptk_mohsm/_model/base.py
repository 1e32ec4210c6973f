"""The methods that all our models add to MOGPTK's, or replace."""

import logging
import os
import pickle
import time
from typing import Any, Self

import numpy as np
import pandas as pd

from .._fit.fitting import Fitting
from .._fit.problem import Family
from .._fit.run import EXACT_LIMIT
from .._inference import choice
from .._inference.exact import Exact
from .._io.atomic import replacing
from .._kernels.mixtures import whole_number
from .._plots import covariances, series, spectra
from .._workers import dask_client, tqdm
from . import conditioning, reading
from .prediction import Predicting

logger = logging.getLogger("mogptk_mohsm")


class Model(Predicting):
    _tied = False
    _interrupted = False

    plot_prediction = series.plot_prediction
    plot_windows = series.plot_windows
    plot_correlation_over_time = series.plot_correlation_over_time
    plot_covariance = covariances.plot_covariance
    plot_gram = covariances.plot_gram
    plot_kernel = covariances.plot_kernel
    plot_correlation = covariances.plot_correlation
    plot_spectrogram = spectra.plot_spectrogram
    plot_spectral_density = spectra.plot_spectral_density

    def fit(
        self,
        seed: int = 0,
        *,
        average: bool = True,
        progress: bool = True,
        n_jobs: int | None = None,
        backend: str | None = None,
    ) -> Self:
        """Find start values, search for the kernel's structure, and train with regularising priors.

        P and Q are chosen unless you gave them. The model then holds the best kernel found. With
        `average`, predictions mix it with its closest rivals until a parameter changes. Ctrl-C
        keeps the best fit so far. `n_jobs` is joblib's; `backend="dask"` uses the current client.
        """
        seed, began = whole_number("seed", seed, 0), time.perf_counter()
        dask_client(backend)
        reading.learned_terms(self)  # refuses the published form and foreign kernels
        self._require_own_data()
        self._pick_inference()
        rank_one = not self._options.get("learn_correlation", True)
        family = Family(bool(self._options["windows"]), self._tied, rank_one)
        structure = self._make_kernel, self._given_P, self._given_Q, family
        with tqdm(desc="fit", unit=" trials", disable=not progress) as bar:
            fitting = Fitting(self.gpr, *structure, seed, bar, n_jobs, backend)
            found = fitting.run(average)
        self._interrupted = fitting.interrupted
        if found is not None:
            self.losses, self.errors, self.iters = found.losses, np.zeros(0), len(found.losses) - 1
            self.times = np.linspace(0.0, time.perf_counter() - began, len(self.losses))
        return self

    def _pick_inference(self) -> None:
        old = self.gpr
        if self._inference is None and len(old.X) > EXACT_LIMIT and old.input_dims == 2:
            logger.warning(
                f"{len(old.X):,} training points are more than {EXACT_LIMIT:,}, so fit() uses the "
                "Vecchia approximation. Give the model inference=mogptk.Exact() to prevent that."
            )
            self._inference = choice.Vecchia()
            X, y, known = (tensor.cpu().numpy() for tensor in (old.X, old.y, old.known_variance))
            self.gpr = choice.build(self._inference, old.kernel, X, y, known, old.mean)
            self.gpr.likelihood = old.likelihood
        if isinstance(self.gpr, Exact):
            self.gpr.require_memory()

    def condition(self, data: Any, *, append: bool = False) -> Self:
        """A new model with the same parameters and transforms, on other observations.

        `data` is a DataSet or DataFrame with some or all of the channels, matched by name. It
        replaces the model's observations, or with `append` joins them. Nothing is trained.
        """
        return conditioning.condition(self, data, append)

    def components(self) -> pd.DataFrame:
        """A row per component and channel: its window, frequency, amplitude, delay and phase."""
        return reading.components(self)

    def delays(self) -> pd.DataFrame:
        """How far each channel lags the first, per component. f(x − 2) lags f(x) by +2."""
        return reading.delays(self)

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Pickle to `filename` plus ".npy", for `mogptk.LoadModel`."""
        with replacing(f"{os.fspath(filename)}.npy") as file:
            pickle.dump(self, file)
