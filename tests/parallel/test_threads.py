"""A fit leaves the process as it found it, and works wherever Python's own threads do."""

import subprocess
import sys
import threading
import warnings

import joblib
import numpy as np
import pytest
import torch
from helpers import means, waves
from threadpoolctl import threadpool_info, threadpool_limits

import mogptk_mohsm as mm
from mogptk_mohsm._base.errors import ignoring_warnings
from mogptk_mohsm._parallel import threads
from mogptk_mohsm._parallel.workers import Workers

SCRIPT = """
import multiprocessing, threading
import numpy as np, torch, mogptk_mohsm as mm
from mogptk_mohsm._parallel import threads

def work():
    mm.MOHSM(mm.datasets.synthetic(n=30)).predict(np.linspace(0, 1, 2000))
    return torch.ones(10**6).exp().sum(), threads.in_parts(lambda part, parts: part, 2)

def late():
    threading.main_thread().join()
    print("late", work()[1])

torch.set_num_threads(2)
work()
child = multiprocessing.get_context("fork").Process(target=work)
child.start()
child.join(60)
print("child", child.exitcode)
child.kill()
threading.Thread(target=late).start()
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_child_and_a_thread_that_outlives_the_main_one_finish():
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=200
    )
    assert run.stdout.splitlines() == ["child 0", "late [0, 1]"], run.stderr


def test_another_library_s_limit_on_blas_may_end_during_ours():
    with threadpool_limits(2, "blas"):
        theirs = threadpool_limits(1, "blas")
        with threads.serial_blas():
            theirs.restore_original_limits()
        blas_pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
        assert {pool["num_threads"] for pool in blas_pools} == {2}


def test_ignoring_warnings_touches_one_thread_and_leaves_the_filters():
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        before, first, second = list(warnings.filters), ignoring_warnings(), ignoring_warnings()
        first.__enter__(), second.__enter__()
        warnings.warn("ours", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=["theirs"])
        other.start()
        other.join()
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert warnings.filters == before
        assert [str(warning.message) for warning in said] == ["theirs"]


def test_joblib_s_multiprocessing_backend_works():
    with joblib.parallel_config(backend="multiprocessing"):
        assert list(Workers(2, n_jobs=2).map(pow, [1, 2, 3])) == [2, 4, 8]


def test_a_state_dict_reloads_exactly_inside_the_user_s_module():
    fitted, fresh = (mm.MOHSM(waves(), 1, 2) for _ in range(2))
    fitted.fit(progress=False)
    state = torch.nn.ModuleDict({"gp": fitted.gpr}).state_dict()
    torch.nn.ModuleDict({"gp": fresh.gpr}).load_state_dict(state)
    assert np.array_equal(means(fresh), means(fitted))
    assert np.array_equal(fresh.predict()[3], fitted.predict()[3])
