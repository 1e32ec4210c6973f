"""The time to fit and predict 100,000 tide points, beside that under an earlier commit.

For example: python benchmarks/against_commit.py 2a5fa6d
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
ROUNDS = 2
# The first, short recording loads or compiles the tuned loops.
TIMED = """
import logging, time, scaling, mogptk_mohsm as mm
logging.disable(logging.WARNING)
for dataset in (scaling.tide(10_000), scaling.tide(100_000)):
    began = time.perf_counter()
    mm.MOHSM(dataset).fit(progress=False).predict()
print(time.perf_counter() - began)
"""


def seconds_with(package_folder):
    """Return the time in a fresh process that imports the package from this folder."""
    result = subprocess.run(
        [sys.executable, "-c", TIMED],
        cwd=ROOT / "benchmarks",
        env=os.environ | {"PYTHONPATH": str(package_folder)},
        check=True,
        stdout=subprocess.PIPE,
    )
    return float(result.stdout)


if __name__ == "__main__":
    (commit,) = sys.argv[1:]
    archive = subprocess.check_output(["git", "archive", commit, "mogptk_mohsm"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        # The two take turns, so that a change in the machine's load hits both alike.
        times = [(seconds_with(folder), seconds_with(ROOT)) for _ in range(ROUNDS)]
    earlier, present = np.mean(times, axis=0)
    print(f"{commit}: {earlier:.1f} s; this checkout: {present:.1f} s; {present / earlier:.2f}×")
