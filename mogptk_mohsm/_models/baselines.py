"""What a sensible user would try first, to measure the spectral models against."""

import copy
from typing import Self

import numpy as np
from mogptk import gpr

from .._base.types import Array, ByChannel, Channels, Inference, Inputs
from .._kernels.mixtures import Layout, LMCKernel
from .._parallel.workers import progress_bar
from .._prediction.summaries import list_or_single
from .._tables.dataset.clock import Clock, channel_label
from .._tables.dataset.inputs import as_dataset, require_training_points
from .._tables.dataset.points import read_inputs
from .._training.standardised import update_variational
from .._training.start import start
from .model import Model
from .precision import in_model_precision

_ENVELOPES = {0.5: ["matern12"], 1.5: ["matern32"], None: ["matern12", "matern32"]}


class PlainGP(Model):
    """A full covariance between channels times one Matérn kernel, with noise per channel.

    Parameters
    ----------
    dataset : mogptk.DataSet or Data
        The observations, which stay unchanged. Hidden points are not used.
    inference : object, optional
        MOGPTK's `Exact`, `Titsias`, `Snelson` or `Hensman`, or `Vecchia`. Left out it is exact,
        unless `fit` finds the data too long.
    mean : mogptk.gpr.Mean, optional
        Left out, each channel has a learned constant.
    name : str, default "Plain GP"
        For tables and plots.
    nu : {0.5, 1.5}, optional
        The Matérn's smoothness. Left out, `fit` takes the likelier.
    """

    def __init__(
        self,
        dataset: Channels,
        inference: Inference | None = None,
        mean: gpr.Mean | None = None,
        name: str = "Plain GP",
        *,
        nu: float | None = None,
    ) -> None:
        if nu not in _ENVELOPES:
            raise ValueError(f"nu must be 0.5, 1.5 or None, not {nu!r}")
        super().__init__(dataset, 1, 1, inference, mean, name, windows=False, nu=nu)

    def _make_kernel(self, layouts: list[Layout]) -> gpr.Kernel:
        envelope = layouts[0].envelope[0]
        envelope = _ENVELOPES[self._options["nu"]][0] if envelope == "gaussian" else envelope
        kernel = LMCKernel(
            len(self.dataset), self.dataset[0].get_input_dims(), windows=False, envelope=envelope
        )
        kernel[0].mean.train = False
        return kernel

    @in_model_precision
    def fit(self, /, seed: int = 0, *, progress: bool = True, **unused: object) -> Self:
        """Maximise the likelihood with L-BFGS. Nothing in it is random or averaged.

        Parameters
        ----------
        seed : int, default 0
            Unused.
        progress : bool, default True
            Show a progress bar, on a terminal or in a notebook.
        **unused : object
            Ignored, so that any model's options may be passed.

        Returns
        -------
        self
            Trained.
        """
        self._require_every_channel()
        self._pick_inference()
        results = []
        for envelope in progress_bar(progress, _ENVELOPES[self._options["nu"]], desc="fit"):
            self.gpr.kernel[0].envelope = envelope
            start(self.gpr, None, 0, noise=True)
            update_variational(self.gpr)
            self.losses = self.times = self.errors = np.zeros(0)
            self.train("LBFGS", 200, tolerance_change=1e-4)
            results.append((copy.deepcopy(self.gpr), self.losses, self.times, self.iters))
        self.gpr, self.losses, self.times, self.iters = min(
            results, key=lambda result: result[1][-1]
        )
        return self


class LinearInterpolation:
    """Straight lines between each channel's training points, after its transforms.

    Beyond the first and the last point it holds their value. It has no bands.

    Parameters
    ----------
    dataset : mogptk.DataSet or Data
        The observations, which stay unchanged. Hidden points are not used.
    name : str, default "Linear interpolation"
        For tables and plots.
    """

    def __init__(self, dataset: Channels, name: str = "Linear interpolation") -> None:
        self.dataset, self.name = as_dataset(dataset), name
        require_training_points(self.dataset)
        if self.dataset[0].get_input_dims() != 1:
            raise ValueError(
                f"channel {channel_label(self.dataset, 0)!r} has more than one input dimension"
            )
        self._training = [channel.get_train_data(transformed=True) for channel in self.dataset]

    def fit(self, seed: int = 0, **unused: object) -> Self:
        """There is nothing to learn. This lets it stand wherever a model does.

        Parameters
        ----------
        seed : int, default 0
            Unused.
        **unused : object
            Ignored, so that any model's options may be passed.

        Returns
        -------
        self
            As it was.
        """
        return self

    def predict(self, X: Inputs | None = None) -> tuple[ByChannel, ByChannel, ByChannel, ByChannel]:
        """Interpolate.

        Parameters
        ----------
        X : array, Series, Index, DataFrame, list or dict, optional
            As for `MOHSM.predict`.

        Returns
        -------
        X, mean, lower, upper : list of array
            As from a model, with the band all NaN.
        """
        inputs = read_inputs(self.dataset, Clock(self.dataset), X)
        means: list[Array] = []
        for channel, at, (x, y) in zip(self.dataset, inputs, self._training, strict=True):
            distinct, slot = np.unique(x[:, 0], return_inverse=True)
            line = np.interp(at[:, 0], distinct, np.bincount(slot, y) / np.bincount(slot))
            means.append(channel.Y_transformer.backward(line, at))
        band = [np.full_like(mean, np.nan) for mean in means]
        return (
            list_or_single(inputs),
            list_or_single(means),
            list_or_single(band),
            list_or_single(band),
        )
