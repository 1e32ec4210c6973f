"""What fitting and conditioning need of a model, so that they need not import its class."""

from typing import Protocol

import mogptk
from mogptk import gpr as engine

from .._adapting.adaptation import Adaptation
from .._base.types import Array, Inference
from .._kernels.mixtures import Layout
from .._prediction.view import ModelView


class ModelParts(ModelView, Protocol):
    name: str
    _inference: Inference | None
    _adaptation: Adaptation

    def _make_kernel(self, layouts: list[Layout]) -> engine.Kernel: ...

    def _assemble(
        self,
        dataset: mogptk.DataSet,
        kernel: engine.Kernel,
        inference: Inference | None,
        mean: engine.Mean | None,
        name: str,
        origin: Array | float,
    ) -> None: ...
