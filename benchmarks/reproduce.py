"""Run the paper's experiments afresh: its three tables in the docs, and every notebook.

With --notebooks, only the notebooks are run.
"""

import os
import re
import shutil
import sys
from pathlib import Path

import nbclient
import nbformat
from report import publish

from mogptk_mohsm import paper

ROOT = Path(__file__).parent.parent
# Finished trials are kept here for --resume.
TRIALS = ROOT / "output" / "trials"


def execute(path: Path, folder: Path, quick: bool = False) -> nbformat.NotebookNode:
    """The notebook with its outputs, run in `folder`."""
    notebook = nbformat.read(path, as_version=4)
    environment = {**os.environ, "MOHSM_QUICK": "1" if quick else ""}
    environment.pop("MPLBACKEND", None)
    resources = {"metadata": {"path": str(folder)}}
    client = nbclient.NotebookClient(
        notebook, timeout=3600, record_timing=False, resources=resources
    )
    client.execute(env=environment)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":  # A warning names the cell's temporary file.
                output.text = re.sub(r"\S*ipykernel_\d+\S*: ", "", output.text)
    return notebook


if __name__ == "__main__":
    if "--notebooks" not in sys.argv:
        if "--resume" not in sys.argv:
            shutil.rmtree(TRIALS, ignore_errors=True)
        for task in ("synthetic", "gonu", "eeg"):
            publish(task, paper.table(task, checkpoint=TRIALS))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        nbformat.write(execute(path, path.parent), path)
        print(f"Ran {path.name}", flush=True)
