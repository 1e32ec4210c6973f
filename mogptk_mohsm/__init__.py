"""The multi-output harmonizable spectral mixture for MOGPTK.

Importing this package puts `MOHSM`, `HSM` and `HSM_LMC` on `mogptk`. MOGPTK's own class stays at
`mogptk.models.mohsm.MOHSM`.

The examples in the docstrings take `pd`, `mogptk` and `mogptk_mohsm` as imported, `dataset` as
`read_table("data/sensors.csv")`, and `model` as `mogptk.MOHSM(dataset).fit()`.
"""

import sys
from typing import TYPE_CHECKING

# This comes first, so that Ctrl-C can end the command during the slow imports below.
from ._base import starting as _starting  # noqa: F401

# isort: split
import mogptk

# This comes next, to import tqdm quietly before pooch does.
from ._parallel import workers as _workers  # noqa: F401

# isort: split
from . import datasets, paper, pickled  # noqa: F401
from ._base.errors import TrainingError
from ._evaluation.metrics import correlation_matrix_distance
from ._evaluation.scores import evaluate
from ._evaluation.trials import compare
from ._imputation.filling import impute
from ._inference.choice import Vecchia
from ._kernels.mixtures import HSMKernel, MOHSMKernel
from ._models.baselines import LinearInterpolation, PlainGP
from ._models.spectral import HSM, HSM_LMC, MOHSM
from ._saving.files import load, save
from ._saving.state import _unpickle as _unpickle  # users' pickles name it here, for good
from ._tables.dataset.repeated import RepeatedTrials
from ._tables.reading import read_table

if TYPE_CHECKING:
    from ._imputation.imputer import Imputer

__version__ = "0.5.0"

__all__ = [
    "HSM",
    "HSM_LMC",
    "MOHSM",
    "HSMKernel",
    "Imputer",
    "LinearInterpolation",
    "MOHSMKernel",
    "PlainGP",
    "RepeatedTrials",
    "TrainingError",
    "Vecchia",
    "compare",
    "correlation_matrix_distance",
    "datasets",
    "evaluate",
    "impute",
    "load",
    "paper",
    "read_table",
    "save",
]


def __getattr__(name: str) -> object:
    if name != "Imputer":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._imputation.imputer import Imputer

    return Imputer


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


mogptk.MOHSM, mogptk.HSM, mogptk.HSM_LMC = MOHSM, HSM, HSM_LMC
pickled._settle_names(sys.modules[__name__])
