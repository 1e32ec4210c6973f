"""The lasting names of the parts that models are made of. Pickles use them; programs need not.

A pickle names every class in it by module. So each class that can end up in one is given a public
module here, and the private modules that format 1 named are kept findable.
"""

import sys
from types import ModuleType

from ._base.dataset import DataSet
from ._base.terms import Terms
from ._evaluation.comparison import Comparison
from ._inference.exact import Average, BlockVecchia, Exact
from ._inference.likelihoods import Level, Noise
from ._inference.shared_loss import Setting
from ._inference.sparse import Hensman, Snelson, Titsias
from ._kernels.bank import WindowBank
from ._kernels.component import Component, LMCComponent, MOHSMComponent, _Product, _Sum
from ._kernels.mixtures import IndependentKernel, Layout, LMCKernel
from ._kernels.parameter import Correlation, Parameter, _blank
from ._kernels.published import PublishedComponent
from ._models.repeated.shared import SharedKernelModel
from ._saving.migration import Adaptation, Observations, Outliers
from ._saving.pipelines import pipeline_from_state
from ._stages.bounds import Clip
from ._stages.effects.drivers import Feature
from ._stages.effects.effect import Effect
from ._stages.sums.finding import Constraints
from ._stages.unwrapping.paths import Angle, Meter
from ._stages.volatility import Smoothing
from ._stages.warping.box_cox import BoxCox
from ._tables.dataset.channel import TableChannel
from ._tables.dataset.clock import Clock

# Formats 2 and 3 pickled the stages' parts as objects, some of them under other names.
Bounds, PowerLaw, Sums = Clip, BoxCox, Constraints
_OLD_PARTS = (Adaptation, Observations, Outliers, Smoothing, Effect, Feature, Angle, Meter)

_PARTS = (
    SharedKernelModel,
    *(Comparison, Clock, Terms, Layout, Parameter, Correlation, _blank),
    *(Average, BlockVecchia, Exact, Hensman, Snelson, Titsias, Level, Noise, Setting),
    *(Component, LMCComponent, MOHSMComponent, PublishedComponent, _Product, _Sum),
    *(IndependentKernel, LMCKernel, WindowBank, DataSet, TableChannel, pipeline_from_state),
)

# Where format 1 had each name.
_FORMAT_1 = {
    "_compare": "compare",
    "_comparison": "Comparison",
    "_errors": "TrainingError",
    "_impute": "impute",
    "_inference.choice": "Vecchia",
    "_inference.exact": "Average BlockVecchia Exact",
    "_inference.likelihoods": "Level Noise",
    "_inference.shared_loss": "Setting",
    "_inference.sparse": "Hensman Snelson Titsias",
    "_io": "",
    "_io.files": "load save",
    "_io.table": "read_table",
    "_kernels.component": "Component LMCComponent MOHSMComponent _Product _Sum",
    "_kernels.mixtures": "HSMKernel IndependentKernel Layout LMCKernel MOHSMKernel",
    "_kernels.published": "PublishedComponent",
    "_metrics": "correlation_matrix_distance",
    "_model": "",
    "_model.baselines": "LinearInterpolation PlainGP",
    "_model.clock": "Clock",
    "_model.models": "HSM HSM_LMC MOHSM",
    "_parameter": "Correlation Parameter _blank",
    "_scores": "evaluate",
    "_terms": "Terms",
}


def _settle_names(package: ModuleType) -> None:
    """Give the parts their lasting names. This runs once the package has all its public names."""
    for module in (package, package.datasets):
        for value in filter(callable, map(vars(module).get, module.__all__)):
            value.__module__ = module.__name__
    for part in _PARTS:
        part.__module__ = __name__
    known = vars(package) | globals()
    for old, names in _FORMAT_1.items():
        path = f"{package.__name__}.{old}"
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update({name: known[name] for name in names.split()})
