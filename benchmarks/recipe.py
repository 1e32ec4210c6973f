"""The paper's recipe on the default MOHSM, for every task and seed, with and without priors."""

from functools import partial

import matplotlib.pyplot as plt
import mogptk
import pandas as pd
from report import publish

import mogptk_mohsm as mm


def five_lines(model, seed, regularise):
    model.init_parameters("BNSE")
    model.train(method="Adam", iters=500, lr=0.1, regularise=regularise)
    model.predict()
    plt.close(model.plot_prediction()[0])


if __name__ == "__main__":
    tables = []
    for task, name in {"synthetic": "synthetic", "gonu": "GONU", "eeg": "EEG"}.items():
        build = partial(mogptk.MOHSM, Q=2, P=2)
        models = {
            name: (build, partial(five_lines, regularise=False)),
            f"{name}, `regularise=True`": (build, partial(five_lines, regularise=True)),
        }
        result = mm.compare(models, getattr(mm.datasets, task))
        print(result.trials.to_string())
        table = result.table(["nMAE", "MAPE", "coverage"])
        if task != "gonu":
            table["MAPE"] = ""  # These values cross zero.
        tables.append(table)
    publish("recipe", pd.concat(tables).rename_axis("Task"))
