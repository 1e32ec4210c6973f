"""`compare` runs a trial for each model and seed, so that all models see the same splits."""

import contextlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import mogptk
import numpy as np
import torch

from .._base.atomic import replacing
from .._base.errors import holding_warnings, warn
from .._base.types import Channels
from .._parallel.workers import Workers, progress_bar
from .._tables.dataset.inputs import as_dataset
from ..datasets._splits import hide_share
from .checkpoints import trial_key
from .comparison import Comparison, Trial
from .scores import Scorable, channel_scores

Build: TypeAlias = Callable[[mogptk.DataSet], Scorable]
Train: TypeAlias = Callable[[Scorable, int], object]
Score: TypeAlias = Callable[[Scorable], float]
BuildAndTrain: TypeAlias = tuple[Build, Train]
Models: TypeAlias = Mapping[str, Build | BuildAndTrain] | Iterable[Build | BuildAndTrain]
Splits: TypeAlias = Channels | Callable[[int], Channels]
# A job names one trial by its model and its seed.
Job: TypeAlias = tuple[str, int]

# Each seed hides this share of a data set that has no hidden points.
_DEFAULT_TEST_SHARE = 0.2

# MOGPTK's models draw from torch's global generator, so a process runs one trial at a time.
_generator_lock = threading.RLock()


class _Experiment(NamedTuple):
    """An experiment holds what all trials share, and is sent to the workers."""

    splits: dict[int, mogptk.DataSet]
    methods: dict[str, BuildAndTrain]
    extra_scores: dict[str, Score]


def train_as_in_paper(model: Scorable, seed: int = 0, iters: int = 500) -> None:
    """Initialise the hyperparameters by BNSE, and then train them by Adam at rate 0.1."""
    if hasattr(model, "init_parameters"):
        model.init_parameters("BNSE")
    model.train(method="Adam", iters=iters, lr=0.1)


def train_by_default(model: Scorable, seed: int) -> None:
    """Train a model by its `fit`, or as in the paper if it has no such method."""
    if hasattr(model, "fit"):
        model.fit(seed=seed, progress=False)
    else:
        train_as_in_paper(model)


def _run_seeded_trial(experiment: _Experiment, job: Job) -> tuple[Trial, list[str]]:
    """Run a trial with torch's generator seeded, and return its record and its warnings."""
    name, seed = job
    with _generator_lock, torch.random.fork_rng(devices=[]), holding_warnings() as warnings:
        torch.manual_seed(seed)
        return _run_trial(experiment, name, seed), warnings


def _run_trial(experiment: _Experiment, name: str, seed: int) -> Trial:
    """Build, train and score one model, and return a record of its scores or of its error."""
    record: Trial = {
        "model": name,
        "seed": seed,
        "error": None,
        "seconds": 0.0,
        "scores": {},
        "channels": {},
    }
    build, train = experiment.methods[name]
    start = time.perf_counter()
    try:
        model = build(experiment.splits[seed].copy())
        train(model, seed)
        if getattr(model, "_interrupted", False):
            # An interrupted fit() keeps its best model so far, but that is not a finished trial.
            raise KeyboardInterrupt
        record["seconds"] = time.perf_counter() - start
        table = channel_scores(model)
        if not np.isfinite(table["MAE"].mean()):
            raise FloatingPointError("the predictions are not finite")
        scores = table.mean().to_dict()
        for title, score in experiment.extra_scores.items():
            scores[title] = float(score(model))
        channels = table.to_dict("index")
        record["scores"] = scores
        record["channels"] = channels
    except Exception as error:  # Any failure of a model is a result of the comparison.
        record["seconds"] = time.perf_counter() - start
        record["error"] = f"{type(error).__name__}: {error}"
    return record


def _split(data: Splits, seed: int) -> mogptk.DataSet:
    """Return the data set for a seed, with points hidden at random if none are hidden yet."""
    dataset = as_dataset(data(seed) if callable(data) else data)
    if not any(dataset.has_test_data()):
        dataset = dataset.copy()
        rng = np.random.default_rng(seed)
        for channel in dataset:
            hide_share(channel, _DEFAULT_TEST_SHARE, rng)
    return dataset


def _methods_by_name(models: Models, train: Train | None) -> dict[str, BuildAndTrain]:
    """Return the functions that build and train each model, by the model's name."""
    if not isinstance(models, Mapping):
        listed = list(models)
        models = {
            getattr(model, "__name__", str(index)): model for index, model in enumerate(listed)
        }
        if len(models) < len(listed):
            raise ValueError("two models have the same name: pass a dict of names to models")
    methods = {
        str(name): model if isinstance(model, tuple) else (model, train or train_by_default)
        for name, model in models.items()
    }
    for name, functions in methods.items():
        if len(functions) != 2 or not all(map(callable, functions)):
            raise TypeError(f"model {name!r} must be a class or function that takes a data set")
    return methods


def compare(
    models: Models,
    data: Splits,
    seeds: int | Iterable[int] = 5,
    *,
    train: Train | None = None,
    scores: Mapping[str, Score] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    n_jobs: int | None = None,
    backend: str | None = None,
) -> Comparison:
    """Train and score every model for every seed, all on that seed's split.

    A process runs one trial at a time, since MOGPTK's models share torch's random generator.
    If a model's trials give warnings, the first of them is passed on.

    Parameters
    ----------
    models : dict or list
        Names and classes, or functions that build a model from a data set, or pairs of such a
        function and its own `train`.
    data : mogptk.DataSet or function
        A function takes the seed. If the data set hides no points, each seed hides 20%.
    seeds : int or list of int, default 5
        How many seeds, or which.
    train : function, optional
        It is called with the model and the seed. The default is `fit`, or the paper's recipe for
        models without it.
    scores : dict, optional
        Further columns: names, and functions of the trained model.
    checkpoint : path, optional
        A folder that keeps each finished trial, so that an interrupted run can go on. A trial is
        reused only if the model's name, the seed, the data, the code that builds, trains and scores
        the model, MOGPTK's settings and the installed software all match.
    progress : bool, default True
        Show a progress bar, on a terminal or in a notebook.
    n_jobs : int, optional
        As in joblib. The default is the number of cores that the process may use.
    backend : {"dask"}, optional
        Send the work to the current Dask client.

    Returns
    -------
    Comparison
        A model that fails is recorded there with its error.
    """
    methods = _methods_by_name(models, train)
    extra_scores = dict(scores or {})
    if isinstance(seeds, int):
        seeds = range(seeds)
    splits = {seed: _split(data, seed) for seed in map(int, seeds)}
    jobs = [(name, seed) for seed in splits for name in methods]
    if not jobs:
        raise ValueError("compare needs at least one model and one seed")

    files: dict[Job, Path] = {}
    records: dict[Job, Trial] = {}
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
        for name, seed in jobs:
            key = trial_key(name, seed, splits[seed], [methods[name], extra_scores])
            files[name, seed] = Path(checkpoint) / f"{key}.json"
            # A trial whose file is missing or damaged is run again.
            with contextlib.suppress(FileNotFoundError, ValueError):
                records[name, seed] = json.loads(files[name, seed].read_text())

    first_warnings: dict[Job, str] = {}
    remaining = [job for job in jobs if job not in records]
    if remaining:
        experiment = _Experiment(splits, methods, extra_scores)
        workers = Workers(experiment, backend, n_jobs, prefer="processes")
        finished = workers.map(_run_seeded_trial, remaining, ordered=False)
        for record, warnings in progress_bar(
            progress, finished, "compare", len(jobs), initial=len(records), unit="trial"
        ):
            job = (record["model"], record["seed"])
            records[job] = record
            if warnings:
                first_warnings[job] = warnings[0]
            if files:
                with replacing(files[job]) as file:
                    file.write(json.dumps(record).encode())

    for name in methods:
        messages = [first_warnings[name, seed] for seed in splits if (name, seed) in first_warnings]
        if messages:
            warn(
                f"{name!r} gave a warning in {len(messages)} of its trials. "
                f"The first: {messages[0]}"
            )
    return Comparison([records[name, seed] for name in methods for seed in splits])
