"""Fills must come from a finished fit, while `fit()` itself keeps what it has after Ctrl-C."""

from typing import Any

from .._base.interrupts import stopping_at_ctrl_c
from .._models.spectral import MOHSM


def fit_completely(model: MOHSM, **options: Any) -> MOHSM:
    """Return the fitted model, or raise KeyboardInterrupt if the fit is interrupted."""
    with stopping_at_ctrl_c():
        model.fit(**options)
    # A program with its own signal handler raises a plain KeyboardInterrupt, which `fit` catches.
    if model._interrupted:
        raise KeyboardInterrupt
    return model
