"""Timing side by side, and peak memory in a fresh process."""

import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import mogptk
import numpy as np
import psutil


def seconds(action) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def side_by_side(*actions, rounds=5, repeats=5) -> list[float]:
    """The median time of each action. They take turns, so that drift hits all alike."""
    times = [[] for _ in actions]
    for _ in range(rounds):
        for action, durations in zip(actions, times, strict=True):
            time.sleep(0.3)  # lets the other library's threads stop spinning
            action()
            durations += [seconds(action) for _ in range(repeats)]
    return [float(np.median(durations)) for durations in times]


def mogptk_mohsm_that_runs(model):
    """MOGPTK's MOHSM with windows so wide that it can be factored, which timing needs."""
    M = len(model.dataset)
    for component in model.gpr.kernel.kernels:
        component.lengthscale.assign(np.full(M, 1e-4))
        component.center.assign([model.gpr.X[:, 1].mean().item()])
    model.gpr.likelihood.scale.assign(np.full(M, 3.0))
    return model


def original(dataset):
    return mogptk.models.mohsm.MOHSM(dataset, P=2, Q=2)


def peak_memory(action) -> tuple[float, float, object]:
    """The resident bytes before the action and at their peak, and its result."""
    process, done = psutil.Process(), threading.Event()
    before = peak = process.memory_info().rss

    def watch():
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = action()
    finally:
        done.set()
        watcher.join()
    return before, peak, result


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()
