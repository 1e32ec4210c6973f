"""The paper's recipe on the default MOHSM, for every task and seed: does it always finish?"""

from functools import partial

import matplotlib.pyplot as plt
import mogptk
import pandas as pd
from report import publish

import mogptk_mohsm as mm


def five_lines(model, seed):
    model.init_parameters("BNSE")
    model.train(method="Adam", iters=500, lr=0.1)
    model.predict()
    plt.close(model.plot_prediction()[0])


if __name__ == "__main__":
    rows = {}
    for task, name in {"synthetic": "synthetic", "gonu": "GONU", "eeg": "EEG"}.items():
        models = {name: partial(mogptk.MOHSM, Q=2, P=2)}
        result = mm.compare(models, getattr(mm.datasets, task), train=five_lines)
        print(result.trials.to_string())
        rows[name] = result.table(["nMAE", "MAPE", "coverage"]).loc[name]
    table = pd.DataFrame(rows).T.rename_axis("Task")
    table.loc[["synthetic", "EEG"], "MAPE"] = ""  # their values cross zero
    publish("recipe", table)
