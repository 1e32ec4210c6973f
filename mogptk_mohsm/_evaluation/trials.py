"""Running models over seeds on the same splits."""

import contextlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TypeAlias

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
Recipe: TypeAlias = tuple[Build, Train]
Models: TypeAlias = Mapping[str, Build | Recipe] | Iterable[Build | Recipe]
Splits: TypeAlias = Channels | Callable[[int], Channels]
Shared: TypeAlias = tuple[dict[int, mogptk.DataSet], dict[str, Recipe], dict[str, Score]]

_generator = threading.RLock()


def by_paper(model: Scorable, seed: int = 0, iters: int = 500) -> None:
    """The paper's recipe: BNSE start values, then Adam at rate 0.1."""
    if hasattr(model, "init_parameters"):
        model.init_parameters("BNSE")
    model.train(method="Adam", iters=iters, lr=0.1)


def by_default(model: Scorable, seed: int) -> None:
    if hasattr(model, "fit"):
        model.fit(seed=seed, progress=False)
    else:
        by_paper(model)


def _seeded_trial(shared: Shared, job: tuple[str, int]) -> tuple[Trial, list[str]]:
    """With its warnings. MOGPTK's models draw from torch's one generator, so a process
    runs one trial at a time."""
    with _generator, torch.random.fork_rng(devices=[]), holding_warnings() as held:
        torch.manual_seed(job[1])
        return _trial(shared, job), held


def _trial(shared: Shared, job: tuple[str, int]) -> Trial:
    (splits, recipes, extra), (name, seed) = shared, job
    record: Trial = {
        "model": name,
        "seed": seed,
        "error": None,
        "seconds": 0.0,
        "scores": {},
        "channels": {},
    }
    began, (build, train) = time.perf_counter(), recipes[name]
    try:
        model = build(splits[seed].copy())
        train(model, seed)
        if getattr(model, "_interrupted", False):
            raise KeyboardInterrupt  # fit() kept its best so far, but that is no finished trial
        record["seconds"], table = time.perf_counter() - began, channel_scores(model)
        if not np.isfinite(table["MAE"].mean()):
            raise FloatingPointError("the predictions are not finite")
        scores = table.mean().to_dict() | {
            title: float(score(model)) for title, score in extra.items()
        }
        record["scores"], record["channels"] = scores, table.to_dict("index")
    except Exception as error:  # any failure of a model is a result
        record["seconds"] = time.perf_counter() - began
        record["error"] = f"{type(error).__name__}: {error}"
    return record


def _split(data: Splits, seed: int) -> mogptk.DataSet:
    dataset = as_dataset(data(seed) if callable(data) else data)
    if not any(dataset.has_test_data()):
        dataset, rng = dataset.copy(), np.random.default_rng(seed)
        for channel in dataset:
            hide_share(channel, 0.2, rng)
    return dataset


def _recipes(models: Models, train: Train | None) -> dict[str, Recipe]:
    if not isinstance(models, Mapping):
        listed = list(models)
        models = {
            getattr(model, "__name__", str(place)): model for place, model in enumerate(listed)
        }
        if len(models) < len(listed):
            raise ValueError("two models have the same name: pass a dict of names to models")
    recipes = {
        str(n): m if isinstance(m, tuple) else (m, train or by_default) for n, m in models.items()
    }
    for name, recipe in recipes.items():
        if len(recipe) != 2 or not all(map(callable, recipe)):
            raise TypeError(f"model {name!r} must be a class or function that takes a data set")
    return recipes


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
        Called with the model and the seed. Left out, `fit`, or the paper's recipe for models
        without it.
    scores : dict, optional
        Further columns: names, and functions of the trained model.
    checkpoint : path, optional
        A folder that keeps each finished trial, so that it is not run again.
    progress : bool, default True
        Show a progress bar, on a terminal or in a notebook.
    n_jobs : int, optional
        As in joblib. Left out, the cores that the process may use.
    backend : {"dask"}, optional
        Send the work to the current Dask client.

    Returns
    -------
    Comparison
        A model that fails is recorded there with its error.
    """
    recipes, extra = _recipes(models, train), dict(scores or {})
    splits = {
        int(seed): _split(data, int(seed))
        for seed in (range(seeds) if isinstance(seeds, int) else seeds)
    }
    if not (jobs := [(name, seed) for seed in splits for name in recipes]):
        raise ValueError("compare needs at least one model and one seed")
    files: dict[tuple[str, int], Path] = {}
    records, said = {}, {}
    if checkpoint is not None:
        Path(checkpoint).mkdir(parents=True, exist_ok=True)
        for name, seed in jobs:
            key = trial_key(name, seed, splits[seed], [recipes[name], extra])
            files[name, seed] = file = Path(checkpoint) / f"{key}.json"
            with contextlib.suppress(FileNotFoundError, ValueError):  # then it runs again
                records[name, seed] = json.loads(file.read_text())
    if left := [job for job in jobs if job not in records]:
        workers = Workers((splits, recipes, extra), backend, n_jobs, prefer="processes")
        finished = workers.map(_seeded_trial, left, ordered=False)
        for record, held in progress_bar(
            progress, finished, "compare", len(jobs), initial=len(records), unit="trial"
        ):
            records[job := (record["model"], record["seed"])] = record
            said[job] = held
            if files:
                with replacing(files[job]) as out:
                    out.write(json.dumps(record).encode())
    for name in recipes:
        if own := [held[0] for seed in splits if (held := said.get((name, seed)))]:
            warn(f"{name!r} gave a warning in {len(own)} of its trials. The first: {own[0]}")
    return Comparison([records[name, seed] for name in recipes for seed in splits])
