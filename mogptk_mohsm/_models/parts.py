"""What fitting and conditioning need of a model, so that they need not import its class."""

from typing import Protocol

import mogptk
from mogptk import gpr as engine

from .._base.types import Array, Inference
from .._kernels.mixtures import Layout
from .._pipeline.context import ModelView
from .._pipeline.pipeline import Pipeline
from .._stages import UserTransforms

# This is the pipeline of a model that has not been fitted.
UNFITTED = Pipeline((UserTransforms(),))


class ModelParts(ModelView, Protocol):
    name: str
    _inference: Inference | None
    _base_offset: int | None
    _pipeline: Pipeline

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
