"""Regimes: spans of time between which the channels' cross-correlations differ.

This stage gives the kernel a copy of its short-range components for each regime. The kernel then
holds, inverts and saves them like any other component. `fitting.py` finds the changepoints.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._kernels.mixtures import Layout, bank_of, has_terms
from ..._pipeline.context import Context, FitContext
from ..._pipeline.stage import Stage
from ..._search.outcome import envelope_names, in_data_units
from ..changing_spectrum import ChangingSpectrum, trigger
from .fitting import find_regimes


@dataclass(frozen=True, eq=False)
class Regimes(Stage):
    key = "regimes"
    topic = "Kernel"
    exchanges_points = False

    def refine(self, context: FitContext) -> Self | None:
        search, joint = context.search, context.search.joint
        if joint is None or not search.is_unconstrained:
            return None
        if context.channel_count > 1 and context.pipeline.get(ChangingSpectrum):
            test = search.attempt_optional(lambda: trigger.tested(context))
            # Regimes are for steady channels whose relations change. The window bank has the rest.
            if test is not None and test.is_within_channels:
                return None
        regimes = search.attempt_optional(lambda: find_regimes(joint.trials, joint.best))
        if regimes is None:
            return None
        units, counts = joint.data.units, regimes.component_counts
        knots = units.middle + regimes.noise[:1] * units.extent
        outcome = joint.outcome._replace(
            fits=[in_data_units(regimes.fit, joint.data)],
            weights=np.ones(1),
            layout=Layout(counts, [False] * len(counts), envelope_names(regimes.fit.terms)),
            learned=joint.outcome.learned + regimes.effective_parameters,
            regime_noise=np.vstack([knots, regimes.noise[1:]]),
        )
        search.adopt([joint.data], [outcome])
        return self

    def describe(self, context: Context) -> list[str]:
        if not has_terms(context.solver.kernel) or bank_of(context.solver.kernel) is not None:
            return []
        terms = context.solver.kernel.terms().numpy()
        count = len(np.unique(terms.span[np.flatnonzero(terms.confined)], axis=0))
        return [f"the channels' cross-correlations differ between {count} regimes"] if count else []
