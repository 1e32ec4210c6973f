"""One loss and gradient at P=2, Q=2: its time beside MOGPTK and bare algebra, and its memory."""

import mogptk
import numpy as np
import pandas as pd
import torch
from report import publish
from timing import in_fresh_process, mogptk_mohsm_that_runs, original, peak_memory, side_by_side

import mogptk_mohsm as mm


def started(dataset):
    """After a few steps, so that the channels differ and no shortcut for equal ones applies."""
    model = mm.MOHSM(dataset, P=2, Q=2)
    model.train(iters=3, lr=0.1)
    return model


def arrays_at(N):
    x = np.linspace(0, 100, N // 4)
    dataset = mogptk.DataSet(x, [np.sin(x + j) for j in range(4)])
    before, peak, _ = peak_memory(lambda: started(dataset))
    return (peak - before) / (8 * N * N)


def main():
    rows = {}
    for name, dataset in {"GONU": mm.datasets.gonu(), "EEG": mm.datasets.eeg()}.items():
        ours, theirs = started(dataset), mogptk_mohsm_that_runs(original(dataset))
        fast, slow = side_by_side(ours.loss, theirs.gpr.loss)
        label = f"MOGPTK's MOHSM, {name}, N = {len(ours.gpr.X)}"
        rows[label] = f"{1e3 * fast:.1f} ms", f"{1e3 * slow:.0f} ms", f"{slow / fast:.0f}× faster"

    ours = started(mm.datasets.eeg(step=0.2))
    N = len(ours.gpr.X)
    K = torch.tensor(ours.gpr.K(ours.gpr.X).numpy() + np.eye(N))
    fast, bare = side_by_side(ours.loss, lambda: torch.cholesky_inverse(torch.linalg.cholesky(K)))
    label = f"torch's Cholesky and inverse, EEG at 5 Hz, N = {N:,}"
    rows[label] = f"{1e3 * fast:.0f} ms", f"{1e3 * bare:.0f} ms", f"{fast / bare:.2f}× its time"

    arrays = in_fresh_process(arrays_at, 5000)
    rows["Peak memory above the imports, N = 5,000"] = "", "", f"{arrays:.1f} N × N arrays"
    table = pd.DataFrame.from_dict(rows, "index", columns=["Ours", "Theirs", "Result"])
    publish("speed", table.rename_axis("Against"))


if __name__ == "__main__":
    main()
