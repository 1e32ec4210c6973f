"""The errors of four simple methods in a table's hidden cells, cached between runs."""

import joblib
import numpy as np
import regressions
import rivals
from report import DOCS
from scipy.stats import norm

RIVALS = {
    "Lines": rivals.lines,
    "Ridge": regressions.ridge,
    "Trees": regressions.boosted,
    "Factor model": rivals.factor_model,
}


# The rivals take as long as the fits, and do not change with them. Delete the folder if they do.
@joblib.Memory(DOCS.parent / "output" / "rivals", verbose=0).cache
def rival_scores(truth, hidden):
    """Return each rival's mean absolute error and the factor model's NLPD, in columns' sd."""
    scored = hidden & ~np.isnan(truth)
    spread = np.nanstd(truth, axis=0)
    fills = {name: method(np.where(hidden, np.nan, truth)) for name, method in RIVALS.items()}
    errors = {name: (np.abs(fill.mean - truth) / spread)[scored] for name, fill in fills.items()}
    factor = fills["Factor model"]
    factor_sd = ((factor.upper - factor.lower) / 4 / spread)[scored]
    factor_nlpd = -norm.logpdf(errors["Factor model"], scale=factor_sd).mean()
    return {name: error.mean() for name, error in errors.items()}, factor_nlpd
