"""What `windows=True` costs on ordinary tables, in error and in time, over `windows=False`."""

import logging
import warnings

import field_data
import joblib
import numpy as np
import pandas as pd
import recordings
import spectra
from report import publish, save_cases
from scipy.stats import gmean

SEED = 0


def run(name, kind):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    spectra.warm_up()
    truth, hidden = recordings.case(name, kind, SEED)
    hidden &= ~np.isnan(truth)
    on, off = (spectra.model_scores(truth, hidden, windows=each) for each in (True, False))
    return {
        "Recording": name,
        "Gap": kind,
        "P": on["P"],
        "error": on["MOHSM"] / off["MOHSM"],
        "time": on["seconds"] / off["seconds"],
    }


def summary(cases):
    return pd.Series(
        {
            "Error": f"{gmean(cases['error']):.3f}",
            "Worst case": f"{cases['error'].max():.2f}",
            "Best case": f"{cases['error'].min():.2f}",
            "Fits with several windows": f"{np.sum(cases['P'] > 1)} of {len(cases)}",
            "CPU time": f"{gmean(cases['time']):.2f}",
        }
    )


if __name__ == "__main__":
    jobs = [
        joblib.delayed(run)(name, kind) for name in recordings.TUNED_ON for kind in recordings.KINDS
    ]
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        cases = pd.DataFrame(joblib.Parallel(-1)(jobs))
    save_cases("cost_of_windows", cases)
    groups = dict(list(cases.groupby("Gap", sort=False)))
    groups |= {
        "All": cases,
        "The field tables among them": cases[cases["Recording"].isin(list(field_data.TABLES))],
    }
    table = pd.DataFrame({name: summary(group) for name, group in groups.items()})
    publish("cost of windows", table.T.rename_axis("Gap"))
