"""The multi-output harmonizable spectral mixture for MOGPTK.

Importing this package puts `MOHSM`, `HSM` and `HSM_LMC` on `mogptk`. MOGPTK's own class stays at
`mogptk.models.mohsm.MOHSM`.
"""

import mogptk

# _workers comes first, to import tqdm quietly before pooch does.
from . import _workers, datasets, paper  # noqa: F401
from ._compare import compare
from ._errors import TrainingError
from ._impute import impute
from ._inference.choice import Vecchia
from ._io.files import load, save
from ._io.state import _unpickle as _unpickle  # users' pickles name it here, for good
from ._io.table import read_table
from ._kernels.mixtures import HSMKernel, MOHSMKernel
from ._metrics import correlation_matrix_distance
from ._model.baselines import LinearInterpolation, PlainGP
from ._model.models import HSM, HSM_LMC, MOHSM
from ._scores import evaluate

__version__ = "0.1.0"

__all__ = [
    "HSM",
    "HSM_LMC",
    "MOHSM",
    "HSMKernel",
    "LinearInterpolation",
    "MOHSMKernel",
    "PlainGP",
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

mogptk.MOHSM, mogptk.HSM, mogptk.HSM_LMC = MOHSM, HSM, HSM_LMC
