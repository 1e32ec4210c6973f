"""The paper's three models."""

from mogptk import gpr

from .._kernels.mixtures import Counts, HSMKernel, IndependentKernel, Layout, LMCKernel, MOHSMKernel
from .._types import Channels, Inference
from .model import Model


class MOHSM(Model):
    """The multi-output harmonizable spectral mixture: P windows with Q spectral components each.

    `Q` may list a count per window. Left out, P and Q are 1 for `train`, and chosen by `fit`.
    `inference` is MOGPTK's Exact, Titsias, Snelson or Hensman, or our Vecchia; left out it is
    exact, unless `fit` finds the data too long. Without `mean`, each channel has a constant one.

    `windows=False` is the stationary limit. `learn_correlation=False` holds ρ at all ones, the
    paper's structure. `form="published"` is the paper's formula, which is not a valid covariance.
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


class HSM(Model):
    """An independent harmonizable spectral mixture for each channel. See `MOHSM` for the arguments.

    `model.gpr.kernel[j]` is channel j's `HSMKernel`.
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


class HSM_LMC(Model):
    """A linear model of coregionalisation: channels mix the same HSM components.

    `learn_correlation=False` gives each component rank one. See `MOHSM` for the other arguments.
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
