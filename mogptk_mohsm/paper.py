"""The three experiments of Altamirano and Tobar (2022), with their published figures.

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
from ._evaluation.trials import Build, Recipe, by_paper, compare
from ._models.baselines import LinearInterpolation, PlainGP
from ._models.spectral import HSM, HSM_LMC, MOHSM

__all__ = ["dataset", "table", "train"]

_ROWS = ("MOSM", "HSM", "HSM-LMC", "MOHSM")
# For each task and column, the paper's mean and sd in the order of _ROWS.
_PUBLISHED = {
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
_QUICK_POINTS = 16


def dataset(task: str, seed: int = 0, quick: bool = False) -> mogptk.DataSet:
    """The data of one of the paper's experiments.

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
        With the task's points hidden.
    """
    if task not in _PUBLISHED:
        raise ValueError(f"task must be one of {', '.join(_PUBLISHED)}, not {task!r}")
    if task == "synthetic" and quick:
        return datasets.synthetic(seed, 2 * _QUICK_POINTS)
    data = getattr(datasets, task)(seed)
    for channel in data if quick else ():
        keep = slice(None, None, len(channel.Y) // _QUICK_POINTS)
        channel.X, channel.Y, channel.mask = channel.X[keep], channel.Y[keep], channel.mask[keep]
    return data


def train(model: mogptk.Model, seed: int = 0, quick: bool = False) -> mogptk.Model:
    """Train by the paper's recipe: BNSE start values, then 500 Adam steps at rate 0.1.

    Parameters
    ----------
    model : mogptk.Model
        One with `init_parameters`.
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
        by_paper(model, seed)
    return model


def _distance(model: mogptk.Model) -> float:
    if not hasattr(model, "K"):
        return float("nan")
    x = model.dataset[0].X
    return correlation_matrix_distance(model.K(x), datasets.synthetic_covariance(len(x)))


def _models(task: str, quick: bool) -> dict[str, Build | Recipe]:
    P, Q = (2, 1) if task == "synthetic" else (2, 2)
    paper_structure = {
        "MOGPTK's MOSM": partial(mogptk.MOSM, Q=P * Q),
        "MOHSM windows off": partial(MOHSM, P=1, Q=P * Q, windows=False, learn_correlation=False),
        "HSM": partial(HSM, P=P, Q=Q),
        "HSM-LMC": partial(HSM_LMC, P=P, Q=Q, learn_correlation=False),
        "MOHSM": partial(MOHSM, P=P, Q=Q, learn_correlation=False),
        "MOHSM published form": partial(MOHSM, P=P, Q=Q, form="published"),
    }
    # The synthetic task states its structure. Elsewhere fit() chooses.
    given: dict[str, Any] = (
        {"P": P, "Q": Q} if task == "synthetic" else {"P": 1, "Q": 1} if quick else {}
    )
    return {
        **{
            f"{name}, recipe": (build, partial(train, quick=quick))
            for name, build in paper_structure.items()
        },
        "MOHSM windows off, fit": partial(MOHSM, windows=False, **given),
        "HSM, fit": partial(HSM, **given),
        "HSM-LMC, fit": partial(HSM_LMC, **given),
        "MOHSM, fit": partial(MOHSM, **given),
        "Plain GP": PlainGP,
        "Linear interpolation": LinearInterpolation,
    }


def table(
    task: str,
    quick: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """The paper's table for a task, with its rows above ours. It takes minutes.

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
        scores={"CMD": _distance} if task == "synthetic" else None,
        checkpoint=checkpoint,
        progress=progress,
        n_jobs=1 if quick else None,
    )
    published = _PUBLISHED[task]
    ours = result.table(
        [*(name for name in published if name in result.trials), "NLPD", "coverage"]
    )
    if task == "eeg":
        ours = (
            result.channels.groupby(["model", "channel"])["nMAE"]
            .agg(mean_and_sd)
            .unstack()
            .reindex(ours.index)
            .join(ours)
        )
    theirs = pd.DataFrame(
        {
            name: [pair.replace(" ", " ± ") for pair in text.split(", ")]
            for name, text in published.items()
        },
        index=[f"{name}, paper" for name in _ROWS],
    )
    return pd.concat([theirs, ours]).fillna("").rename_axis("model")
