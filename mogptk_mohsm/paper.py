"""This module reruns the three experiments of Altamirano and Tobar (2022) beside their figures.

The paper leaves much of each protocol unstated, so the tasks are reconstructions.
"""

import os
from functools import partial
from typing import Any

import mogptk
import pandas as pd

from . import datasets
from ._evaluation.comparison import mean_and_sd
from ._evaluation.metrics import correlation_matrix_distance
from ._evaluation.trials import Build, BuildAndTrain, compare, train_as_in_paper
from ._models.baselines import LinearInterpolation, PlainGP
from ._models.spectral import HSM, HSM_LMC, MOHSM
from ._plots.paper_posterior import plot_posterior

__all__ = ["dataset", "plot_posterior", "table", "train"]

# These models are the rows of the paper's tables.
_PUBLISHED_MODELS = ("MOSM", "HSM", "HSM-LMC", "MOHSM")
# Each task and column has the paper's mean and sd for each of those models, in their order.
_PUBLISHED_SCORES = {
    "synthetic": {"CMD": "0.85 0.01, 0.86 0.00, 0.80 0.00, 0.48 0.12"},
    "gonu": {
        "MAPE": "3.05 0.27, 3.20 0.37, 2.49 0.40, 1.67 0.16",
        "RMSE": "49.55 5.79, 43.54 2.67, 64.20 12.11, 40.44 4.74",
        "NLL": "-155.15 9.09, -99.97 3.58, -111.43 20.84, -164.83 10.15",
    },
    "eeg": {
        "Fp1": "0.16 0.01, 0.16 0.01, 0.16 0.01, 0.14 0.01",
        "Fp2": "0.12 0.01, 0.17 0.01, 0.11 0.01, 0.13 0.02",
        "Fz": "0.16 0.01, 0.17 0.00, 0.14 0.01, 0.13 0.01",
        "Cz": "0.12 0.00, 0.12 0.01, 0.13 0.01, 0.12 0.00",
        "T3": "0.13 0.02, 0.38 0.01, 0.16 0.02, 0.14 0.01",
        "T4": "0.16 0.02, 0.24 0.01, 0.15 0.01, 0.13 0.00",
        "O1": "0.17 0.00, 0.27 0.00, 0.33 0.06, 0.18 0.02",
        "O2": "0.12 0.02, 0.29 0.01, 0.17 0.03, 0.09 0.01",
        "nMAE": "0.14 0.01, 0.22 0.01, 0.17 0.02, 0.13 0.01",
    },
}
# A quick run thins each recorded channel to about this many points.
_QUICK_POINTS = 16


def dataset(task: str, seed: int = 0, quick: bool = False) -> mogptk.DataSet:
    """Return the data of one of the paper's experiments.

    Parameters
    ----------
    task : {"synthetic", "gonu", "eeg"}
        The experiment.
    seed : int, default 0
        Seeds the choice of hidden points.
    quick : bool, default False
        Use a few points and steps only, as a check.

    Returns
    -------
    mogptk.DataSet
        The task's test points are hidden.
    """
    if task not in _PUBLISHED_SCORES:
        raise ValueError(f"task must be one of {', '.join(_PUBLISHED_SCORES)}, not {task!r}")
    if task == "synthetic" and quick:
        return datasets.synthetic(seed, 2 * _QUICK_POINTS)
    data = getattr(datasets, task)(seed)
    if quick:
        for channel in data:
            keep = slice(None, None, len(channel.Y) // _QUICK_POINTS)
            channel.X = channel.X[keep]
            channel.Y = channel.Y[keep]
            channel.mask = channel.mask[keep]
    return data


def train(model: mogptk.Model, seed: int = 0, quick: bool = False) -> mogptk.Model:
    """Return the model, trained as in the paper: from BNSE, by 500 Adam steps at rate 0.1.

    Parameters
    ----------
    model : mogptk.Model
        The model must have `init_parameters`.
    seed : int, default 0
        Unused: `compare` passes it, and seeds torch itself.
    quick : bool, default False
        Use a few points and steps only, as a check.

    Returns
    -------
    mogptk.Model
        The same model.
    """
    if quick:
        model.init_parameters("LS")
        model.train(iters=5, lr=0.1)
    else:
        train_as_in_paper(model, seed)
    return model


def _distance_to_truth(model: mogptk.Model) -> float:
    """Return the CMD from the model's kernel to the true synthetic one, or NaN if it has none."""
    if not hasattr(model, "K"):
        return float("nan")
    x = model.dataset[0].X
    return correlation_matrix_distance(model.K(x), datasets.synthetic_covariance(len(x)))


def _models(task: str, quick: bool) -> dict[str, Build | BuildAndTrain]:
    """Return the models that are compared on a task, by the name of their row in the table."""
    P = 2
    Q = 1 if task == "synthetic" else 2
    paper_structure = {
        "MOGPTK's MOSM": partial(mogptk.MOSM, Q=P * Q),
        "MOHSM windows off": partial(MOHSM, P=1, Q=P * Q, windows=False, learn_correlation=False),
        "HSM": partial(HSM, P=P, Q=Q),
        "HSM-LMC": partial(HSM_LMC, P=P, Q=Q, learn_correlation=False),
        "MOHSM": partial(MOHSM, P=P, Q=Q, learn_correlation=False),
        "MOHSM published form": partial(MOHSM, P=P, Q=Q, form="published"),
    }
    # The synthetic task states its structure. Elsewhere fit() chooses.
    structure: dict[str, Any]
    if task == "synthetic":
        structure = {"P": P, "Q": Q}
    elif quick:
        structure = {"P": 1, "Q": 1}
    else:
        structure = {}
    trained_as_in_paper = {
        f"{name}, recipe": (build, partial(train, quick=quick))
        for name, build in paper_structure.items()
    }
    return {
        **trained_as_in_paper,
        "MOHSM windows off, fit": partial(MOHSM, windows=False, **structure),
        "HSM, fit": partial(HSM, **structure),
        "HSM-LMC, fit": partial(HSM_LMC, **structure),
        "MOHSM, fit": partial(MOHSM, **structure),
        "Plain GP": PlainGP,
        "Linear interpolation": LinearInterpolation,
    }


def table(
    task: str,
    quick: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Return the paper's table for a task, with the published rows above the measured ones.

    The run takes minutes.

    Parameters
    ----------
    task : {"synthetic", "gonu", "eeg"}
        The experiment.
    quick : bool, default False
        Use a few points and steps only, as a check.
    checkpoint : path, optional
        A folder that keeps each finished trial, so that it is not run again.
    progress : bool, default True
        Show a progress bar, on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        Mean ± sd over five trials, as text. "recipe" rows have the paper's structure and are
        trained by `train`, and "fit" rows use `fit`.
    """
    result = compare(
        _models(task, quick),
        partial(dataset, task, quick=quick),
        seeds=1 if quick else 5,
        scores={"CMD": _distance_to_truth} if task == "synthetic" else None,
        checkpoint=checkpoint,
        progress=progress,
        n_jobs=1 if quick else None,
    )
    published_scores = _PUBLISHED_SCORES[task]
    shared_columns = [name for name in published_scores if name in result.trials]
    measured = result.table([*shared_columns, "NLPD", "coverage"])
    if task == "eeg":
        # The paper's EEG table has a column of nMAE for each electrode.
        errors = result.channels.groupby(["model", "channel"])["nMAE"]
        by_electrode = errors.agg(mean_and_sd).unstack()
        measured = by_electrode.reindex(measured.index).join(measured)
    published = pd.DataFrame(
        {
            name: [pair.replace(" ", " ± ") for pair in text.split(", ")]
            for name, text in published_scores.items()
        },
        index=[f"{name}, paper" for name in _PUBLISHED_MODELS],
    )
    return pd.concat([published, measured]).fillna("").rename_axis("model")
