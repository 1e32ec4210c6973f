"""The window bank on long made-up recordings: its time, its memory, and Vecchia's error.

Each length runs in a process of its own, so that the memory is that of one fit.
"""

import logging
import resource
import time
import warnings

import mogptk
import numpy as np
import pandas as pd
import signals
from field_data import as_dataset
from report import publish
from scipy.signal import lfilter
from timing import in_fresh_process

import mogptk_mohsm as mm

CHANNELS, SOURCES, PIECE_ROWS = 8, 3, 250


def wandering_resonances(rows, rng):
    """Return mixtures of three resonances, whose frequencies wander from piece to piece."""
    pieces = -(-rows // PIECE_ROWS)
    angles = 1.2 + np.sin(rng.normal(scale=0.15, size=(SOURCES, pieces)).cumsum(1))
    sources = np.empty((SOURCES, pieces, PIECE_ROWS))
    for source, source_angles in zip(sources, angles, strict=True):
        state = np.zeros(2)
        for piece, angle in zip(source, source_angles, strict=True):
            feedback = [1, -2 * 0.98 * np.cos(angle), 0.98**2]
            noise = rng.normal(size=PIECE_ROWS)
            piece[:], state = lfilter([np.sin(angle)], feedback, noise, zi=state)
    mixed = sources.reshape(SOURCES, -1).T[:rows] @ rng.normal(size=(SOURCES, CHANNELS))
    return mixed + rng.normal(size=mixed.shape)


def long_fit(points):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    mm.MOHSM(as_dataset(wandering_resonances(600, rng))).fit(progress=False)  # loads compiled code
    truth = wandering_resonances(points // CHANNELS, rng)
    hidden = np.zeros(truth.shape, bool)
    hidden[np.arange(len(truth)) % 500 >= 492] = True
    dataset, began = as_dataset(np.where(hidden, np.nan, truth)), time.perf_counter()
    model = mm.MOHSM(dataset).fit(progress=False)
    fit_seconds = time.perf_counter() - began
    predicted = model.predict_frame([np.flatnonzero(column).astype(float) for column in hidden.T])
    seconds, values = time.perf_counter() - began, truth.T[hidden.T]
    error = np.abs(predicted["mean"] - values).mean() / np.abs(values).mean()
    is_covered = (predicted["lower"] <= values) & (values <= predicted["upper"])
    return {
        "P": str(model.P),
        "Fit": f"{fit_seconds:.0f} s",
        "Fit and fill": f"{seconds:.0f} s",
        "Memory": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GiB",
        "MAE over that of zeros": f"{error:.2f}",
        "Coverage": f"{is_covered.mean():.2f}",
    }


def against_dense(name, kind):
    """Return how far Vecchia's predictions in the gaps lie from the dense solver's."""
    logging.disable(logging.WARNING)
    truth, hidden = signals.case(name, kind, seed=0)
    dataset = as_dataset(np.where(hidden, np.nan, truth))
    local = mm.MOHSM(dataset, inference=mm.Vecchia()).fit(progress=False)
    times = [np.flatnonzero(column).astype(float) for column in hidden.T]
    approximate = local.predict_frame(times)
    local._inference = mogptk.Exact()
    dense = local.condition(dataset).predict_frame(times)
    shift = np.abs(approximate["mean"] - dense["mean"]) / dense["sd"]
    return {
        "P": str(local.P),
        "Mean shift, in sd": f"{shift.mean():.3f}",
        "Largest shift": f"{shift.max():.2f}",
        "Ratio of the sd": f"{(approximate['sd'] / dense['sd']).mean():.3f}",
    }


if __name__ == "__main__":
    rows = {f"{points:,}": in_fresh_process(long_fit, points) for points in (100_000, 1_000_000)}
    publish("long spectra", pd.DataFrame(rows).T.rename_axis("Points"))
    cases = [("speech", "dropouts"), ("distant quake", "dropouts"), ("local quake", "channel")]
    errors = pd.DataFrame({", ".join(case): against_dense(*case) for case in cases})
    publish("bank against dense", errors.T.rename_axis("Recording"))
