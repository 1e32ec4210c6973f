"""The paper's three models."""

from mogptk import gpr

from .._base.types import Channels, Inference
from .._kernels.mixtures import Counts, HSMKernel, IndependentKernel, Layout, LMCKernel, MOHSMKernel
from .repeated.shared import AcceptsTrials


class MOHSM(AcceptsTrials):
    """The multi-output harmonizable spectral mixture: P windows with Q components each.

    Parameters
    ----------
    dataset : mogptk.DataSet, Data or RepeatedTrials
        The observations, which stay unchanged. Hidden points are not used. Repeated trials give a
        `SharedKernelModel`.
    P : int, optional
        The number of windows. Left out, it is 1 for `train`, and `fit` chooses it.
    Q : int or list of int, optional
        The components in each window, or a count per window. Left out, as for `P`.
    inference : object, optional
        MOGPTK's `Exact`, `Titsias`, `Snelson` or `Hensman`, or `Vecchia`. Left out it is exact,
        unless `fit` finds the data too long.
    mean : mogptk.gpr.Mean, optional
        Left out, each channel has a learned constant.
    name : str, default "MOHSM"
        For tables and plots.
    windows : bool, default True
        False gives the stationary limit, with l held at zero.
    learn_correlation : bool, default True
        False holds ρ at all ones, so that each component has rank one, as in the paper.
    form : {"valid", "published"}, default "valid"
        The latter is the paper's formula, which is not a valid covariance.

    Examples
    --------
    >>> import mogptk, mogptk_mohsm
    >>> dataset = mogptk_mohsm.read_table("data/sensors.csv")
    >>> model = mogptk.MOHSM(dataset, Q=2, P=1).fit()
    >>> model.P, model.Q
    (1, 2)
    """

    def __init__(
        self,
        dataset: Channels,
        P: int | None = None,
        Q: Counts | None = None,
        inference: Inference | None = None,
        mean: gpr.Mean | None = None,
        name: str = "MOHSM",
        *,
        windows: bool = True,
        learn_correlation: bool = True,
        form: str = "valid",
    ) -> None:
        options = {"windows": windows, "learn_correlation": learn_correlation, "form": form}
        super().__init__(dataset, P, Q, inference, mean, name, **options)

    def _make_kernel(self, layouts: list[Layout]) -> gpr.Kernel:
        options = self._options | layouts[0]._asdict()
        return MOHSMKernel(len(self.dataset), self.dataset[0].get_input_dims(), **options)


class HSM(AcceptsTrials):
    """An independent harmonizable spectral mixture for each channel.

    `model.gpr.kernel[j]` is channel j's `HSMKernel`.

    Parameters
    ----------
    dataset : mogptk.DataSet, Data or RepeatedTrials
        The observations, which stay unchanged. Hidden points are not used. Repeated trials give a
        `SharedKernelModel`.
    P : int, optional
        The number of windows. Left out, it is 1 for `train`, and `fit` chooses it.
    Q : int or list of int, optional
        The components in each window, or a count per window. Left out, as for `P`.
    inference : object, optional
        MOGPTK's `Exact`, `Titsias`, `Snelson` or `Hensman`, or `Vecchia`. Left out it is exact,
        unless `fit` finds the data too long.
    mean : mogptk.gpr.Mean, optional
        Left out, each channel has a learned constant.
    name : str, default "HSM"
        For tables and plots.
    windows : bool, default True
        False gives the stationary limit, with l held at zero.
    """

    def __init__(
        self,
        dataset: Channels,
        P: int | None = None,
        Q: Counts | None = None,
        inference: Inference | None = None,
        mean: gpr.Mean | None = None,
        name: str = "HSM",
        *,
        windows: bool = True,
    ) -> None:
        super().__init__(dataset, P, Q, inference, mean, name, windows=windows)

    def _make_kernel(self, layouts: list[Layout]) -> gpr.Kernel:
        D = self.dataset[0].get_input_dims()
        return IndependentKernel([HSMKernel(D, **layout._asdict()) for layout in layouts])


class HSM_LMC(AcceptsTrials):
    """A linear model of coregionalisation: channels mix the same HSM components.

    Parameters
    ----------
    dataset : mogptk.DataSet, Data or RepeatedTrials
        The observations, which stay unchanged. Hidden points are not used. Repeated trials give a
        `SharedKernelModel`.
    P : int, optional
        The number of windows. Left out, it is 1 for `train`, and `fit` chooses it.
    Q : int or list of int, optional
        The components in each window, or a count per window. Left out, as for `P`.
    inference : object, optional
        MOGPTK's `Exact`, `Titsias`, `Snelson` or `Hensman`, or `Vecchia`. Left out it is exact,
        unless `fit` finds the data too long.
    mean : mogptk.gpr.Mean, optional
        Left out, each channel has a learned constant.
    name : str, default "HSM-LMC"
        For tables and plots.
    windows : bool, default True
        False gives the stationary limit, with l held at zero.
    learn_correlation : bool, default True
        False holds ρ at all ones, so that each component has rank one, as in the paper.
    """

    _tied = True

    def __init__(
        self,
        dataset: Channels,
        P: int | None = None,
        Q: Counts | None = None,
        inference: Inference | None = None,
        mean: gpr.Mean | None = None,
        name: str = "HSM-LMC",
        *,
        windows: bool = True,
        learn_correlation: bool = True,
    ) -> None:
        super().__init__(
            dataset,
            P,
            Q,
            inference,
            mean,
            name,
            windows=windows,
            learn_correlation=learn_correlation,
        )

    def _make_kernel(self, layouts: list[Layout]) -> gpr.Kernel:
        options = self._options | layouts[0]._asdict()
        return LMCKernel(len(self.dataset), self.dataset[0].get_input_dims(), **options)
