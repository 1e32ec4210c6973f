"""Classes that stand for a user's own. Saved samples name this module, so it stays where it is."""

from mogptk import gpr

import mogptk_mohsm as mm


class Ramp(gpr.Mean):
    def __init__(self):
        super().__init__()
        self.slope = gpr.Parameter(0.1)

    def mean(self, X):
        return self.slope() * X[:, 1:]


class Mine(mm.MOHSM):
    pass
