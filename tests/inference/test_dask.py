"""Test computing on a Dask cluster."""

import os
import signal
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import means, waves

import mogptk_mohsm as mm
from mogptk_mohsm._parallel import workers as _workers
from mogptk_mohsm._windows.estimation import Settings
from mogptk_mohsm._windows.solver import estimator_of


def test_asking_for_dask_without_it_says_what_to_do(monkeypatch):
    with pytest.raises(ValueError, match="needs a running client"):
        mm.MOHSM(waves()).fit(backend="dask")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install 'mogptk_mohsm\[dask\]'"):
        mm.MOHSM(waves()).fit(backend="dask")


@pytest.mark.long
def test_a_cluster_gives_the_local_results_also_when_a_worker_stops(
    fitted, glide_model, monkeypatch
):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        sent, scatter = [], client.scatter
        monkeypatch.setattr(client, "scatter", lambda *a, **k: sent.append(1) or scatter(*a, **k))

        local, remote = (
            mm.MOHSM(waves(200), 2, 1, mm.Vecchia(32, 32, backend=b)) for b in (None, "dask")
        )
        for model in (local, remote):
            model.train(iters=4, lr=0.1)
        assert np.array_equal(remote.losses, local.losses)
        assert len(sent) == 1

        monkeypatch.setattr("mogptk_mohsm._imputation.groups.MAX_CHANNELS", 24)
        wide = np.random.default_rng(20).normal(size=(30, 26)).cumsum(0)
        wide[10] = np.nan
        here, there = (mm.impute(wide, effort="quick", n_jobs=1, backend=b) for b in (None, "dask"))
        assert there == pytest.approx(here) and len(sent) == 2

        monkeypatch.setattr("mogptk_mohsm._windows.table._SEGMENT_ROWS", 400)
        estimator, settings = estimator_of(glide_model.gpr), Settings(4, 32, 6.0)
        here, there = (replace(estimator, backend=b).bank(settings) for b in (None, "dask"))
        assert there.filters.numpy() == pytest.approx(here.filters.numpy()) and len(sent) == 3

        models = [mm.PlainGP, mm.LinearInterpolation]
        here, there = (
            mm.compare(models, waves(), 2, n_jobs=1, backend=b, progress=False).trials
            for b in (None, "dask")
        )
        assert there["MAE"].tolist() == pytest.approx(here["MAE"].tolist(), rel=1e-9)

        (address, process), _ = client.run(os.getpid).items()
        submitted, submit = [], client.submit

        def submit_then_stop_a_worker(function, *args, **options):
            future = submit(function, *args, **options)
            submitted.append(function)
            if len(submitted) == 4:  # the first trials are now running on both
                os.kill(process, signal.SIGKILL)
            return future

        monkeypatch.setattr(client, "submit", submit_then_stop_a_worker)
        model = mm.MOHSM(waves()).fit(backend="dask", progress=False)
        assert len(submitted) > 10 and set(submitted) == {_workers._run}
        assert address not in client.nthreads()
        assert np.array_equal(means(model), means(fitted))


@pytest.mark.long
def test_training_goes_on_when_the_last_copy_of_the_data_is_lost():
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        local, remote = (
            mm.MOHSM(waves(100), 1, 1, mm.Vecchia(32, 32, backend=b)) for b in (None, "dask")
        )
        remote.train(iters=1)
        shared = remote.gpr._cache["loss"][1].cluster.shared
        for _ in range(100):  # until the memory manager has dropped the spare copy
            client.amm.run_once()
            if len(holders := client.who_has([shared])[shared.key]) == 1:
                break
            time.sleep(0.1)
        (holder,) = holders
        os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        remote.train(iters=2)
        local.train(iters=1)
        local.train(iters=2)
        assert np.array_equal(remote.losses, local.losses)
