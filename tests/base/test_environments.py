"""Test running in containers, batch jobs and read-only installs, and without a terminal."""

import io
import os
import subprocess
import sys

import pytest
from helpers import ROOT, waves

import mogptk_mohsm as mm
from mogptk_mohsm._base import errors as _errors
from mogptk_mohsm._base import limits as _limits
from mogptk_mohsm._parallel import threads

MB = 2**20


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def lay_out(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")
        monkeypatch.setattr(_limits, "_ROOT", tmp_path)
        monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "membership")
        threads._quota.cache_clear()

    yield lay_out
    threads._quota.cache_clear()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": 40 * MB, "memory.current": 35 * MB}),
        (
            "0::/",
            {
                "memory.max": 9 * MB,
                "memory.current": 9 * MB,
                "memory.stat": f"anon 1\ninactive_file {5 * MB}",
            },
        ),
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": 7 * MB, "job/memory.current": 2 * MB},
        ),
        (
            "4:memory:/docker/a",
            {"memory/memory.limit_in_bytes": 6 * MB, "memory/memory.usage_in_bytes": MB},
        ),
        ("5:cpu:/\n4:memory:/slurm/job", {"memory/slurm/job/memory.limit_in_bytes": 5 * MB}),
    ],
)
def test_free_memory_is_the_tightest_limit_less_its_use(cgroups, membership, files):
    cgroups(membership, files)
    assert _errors.available_memory() == 5 * MB


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job", {"cpu.max": "max 100000", "job/cpu.max": "50000 100000"}),
        ("3:cpu,cpuacct:/job", {"cpu/job/cpu.cfs_quota_us": 100, "cpu/job/cpu.cfs_period_us": 100}),
    ],
)
def test_jobs_respect_a_quota_of_cores(cgroups, membership, files):
    cgroups(membership, files)
    assert _limits.cpu_quota() == threads.available() == 1


@pytest.mark.long
def test_import_without_a_place_for_numbas_cache():
    # Permissions do not bind root, so Numba is left with a locator that finds nothing.
    script = (
        "import numba.core.caching as c; c.CacheImpl._locator_classes = [];"
        "import mogptk_mohsm._native.features as f; print(type(f._overlap._cache).__name__)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=ROOT, env=os.environ, capture_output=True, text=True
    )
    assert result.stdout.split() == ["NullCache"], result.stderr


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := type("Stream", (io.StringIO,), {})())
    stream.isatty = lambda: terminal
    mm.MOHSM(waves(), 1, 1).fit()
    mm.compare([mm.PlainGP], waves(), 1, n_jobs=1)
    assert ["trials" in stream.getvalue(), "compare" in stream.getvalue()] == [terminal] * 2
