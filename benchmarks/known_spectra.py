"""Known spectra: `spectrogram()` and `coherence()` against the best sliding multitaper estimate.

`python benchmarks/known_spectra.py` rewrites the tables in the docs. With `--tune` it prints them
for other seeds: judge a change to the defaults by that.
"""

import itertools
import logging
import sys
import time
import warnings

import joblib
import known_processes as known
import numpy as np
import pandas as pd
import spectra
from report import publish, save_cases
from scipy.signal.windows import dpss
from scipy.stats import gmean

import mogptk_mohsm as mm

SEEDS, TUNING_SEEDS = (0, 1, 2), (10, 11)
ROWS, FREQUENCIES = np.arange(128, known.LENGTH - 127, 32), np.linspace(0.02, 0.48, 47)
GAPS = ("Complete", "A fifth lost")
RUN_LENGTH = 16


def recording(name, gaps, seed):
    """Return a draw of a process, in which each channel may lack its own runs of samples."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(known.PROCESSES[name].draw(rng), columns=["a", "b"])
    if gaps != "Complete":
        run_count = known.LENGTH // RUN_LENGTH
        for column in table:
            lost = rng.choice(run_count, round(run_count / 5), replace=False)
            table.loc[np.isin(table.index // RUN_LENGTH, lost), column] = np.nan
    return table


def power_and_coherence(cross_spectrum):
    power = np.einsum("tfii->itf", cross_spectrum).real
    return power, np.abs(cross_spectrum[..., 1, 0]) ** 2 / power.prod(0)


def multitaper(values, length, taper_count):
    """Return the cross-spectrum (rows, frequencies, 2, 2) of sliding windows."""
    padded = np.pad(values, ((length // 2, length // 2), (0, 0)), "reflect")
    tapers = dpss(length, (taper_count + 1) / 2, taper_count)
    tapered = padded[ROWS[:, None] + np.arange(length)][:, None] * tapers[..., None]
    coefficients = known.delayed(FREQUENCIES[:, None], np.arange(length)) @ tapered
    return 2 * np.einsum("tkfi,tkfj->tfij", coefficients, coefficients.conj()) / taper_count


def errors(power, coherence, truth):
    """Return the RMSE of the log density, and that of the squared coherence."""
    true_power, true_coherence = power_and_coherence(truth)
    misses = np.log(power / true_power), coherence - true_coherence
    return np.sqrt([np.mean(miss**2) for miss in misses])


def best_multitaper(table, truth):
    """Return each error under the window and the tapers that are best for it, given the truth."""
    values = table.interpolate(limit_direction="both").to_numpy()
    settings = itertools.product((64, 128, 256, 512), (3, 7, 15, 31))
    estimates = (multitaper(values, *each) for each in settings if each[1] < each[0] // 4)
    return np.min([errors(*power_and_coherence(each), truth) for each in estimates], axis=0)


def scores(model, table, truth):
    """Return the model's errors over the multitaper's, and how often its intervals hold."""
    shape, (true_power, true_coherence) = truth.shape[:2], power_and_coherence(truth)
    power = model.spectrogram(ROWS, FREQUENCIES)
    coherence = model.coherence("a", "b", ROWS, FREQUENCIES)
    ours = errors(
        power["power"].to_numpy().reshape(2, *shape),
        coherence["coherence"].to_numpy().reshape(shape),
        truth,
    )
    ratios = ours / best_multitaper(table, truth)

    def coverage(frame, true_values):
        values = true_values.ravel()
        return np.mean((frame["lower"] <= values + 1e-9) & (values <= frame["upper"]))

    is_significant = coherence["lower"] > 0
    miss = np.angle(truth[..., 1, 0].ravel() * np.exp(-1j * coherence["phase"].to_numpy()))
    holds_phase = np.abs(miss) <= coherence["phase_upper"] - coherence["phase"]
    return {
        "Log density": ratios[0],
        "Coherence": ratios[1],
        "Coverage of the power": coverage(power, true_power),
        "Of the coherence": coverage(coherence, true_coherence),
        "Of the phase": holds_phase[is_significant & (true_coherence.ravel() > 0)].mean(),
        "Marked": is_significant.mean(),
    }


def run(name, gaps, seed):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    spectra.warm_up()
    table = recording(name, gaps, seed)
    began = time.process_time()
    model = mm.MOHSM(mm.read_table(table.rename_axis("x"), x="x")).fit(progress=False, n_jobs=1)
    fitted = time.process_time()
    model.spectrogram()
    model.coherence("a", "b")
    time_share = (time.process_time() - fitted) / (fitted - began)
    truth = known.cross_spectrum(known.PROCESSES[name], ROWS, FREQUENCIES)
    case = {"Data": gaps, "Process": name, "seed": seed, "P": model.P, "Time": time_share}
    return case | scores(model, table, truth)


def summary(cases):
    """Return geometric means of the errors and of the time, and plain means of the shares."""
    related = cases[cases["Process"].isin(known.RELATED)]
    unrelated = cases[cases["Process"].isin(known.UNRELATED)]
    figures = {
        "Log density": gmean(cases["Log density"]),
        "Coherence": gmean(related["Coherence"]) if len(related) else np.nan,
        "Coverage of the power": cases["Coverage of the power"].mean(),
        "Of the coherence": related["Of the coherence"].mean(),
        "Of the phase": related["Of the phase"].mean(),
        "Falsely marked": unrelated["Marked"].mean(),
        "Time": gmean(cases["Time"]),
    }
    return pd.Series({name: "" if np.isnan(x) else f"{x:.2f}" for name, x in figures.items()})


def main():
    is_tuning = "--tune" in sys.argv
    settings = itertools.product(known.PROCESSES, GAPS, TUNING_SEEDS if is_tuning else SEEDS)
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        cases = pd.DataFrame(joblib.Parallel(-1)(joblib.delayed(run)(*each) for each in settings))
    save_cases("known_spectra", cases)
    by_process = cases[cases["Data"] == "Complete"].groupby("Process", sort=False)
    tables = {
        "known spectra": cases.groupby("Data", sort=False).apply(
            lambda group: summary(cases.loc[group.index])
        ),
        "known processes": by_process.apply(lambda group: summary(cases.loc[group.index])),
    }
    for block, table in tables.items():
        if is_tuning:
            print(table.to_string())
        else:
            publish(block, table)


if __name__ == "__main__":
    # The workers must import this module by name, so that `warm_up` remembers that it has run.
    import known_spectra

    known_spectra.main()
