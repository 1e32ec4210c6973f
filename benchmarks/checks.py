"""What a fit says of itself, held against what then happens. `gaps.py` runs it on all its cases."""

import time

import numpy as np
import pandas as pd
from field_data import as_dataset
from scipy.stats import norm

import mogptk_mohsm as mm
from mogptk_mohsm._checking.check import Check
from mogptk_mohsm._checking.trials import Known
from mogptk_mohsm._prediction.shaping import transformers, untransformed
from mogptk_mohsm._prediction.summaries import summaries

SMOOTH, TRENDING = ["chlorine"], ["economy", "jobs", "shares", "markets", "CO₂", "Google"]


def at_hidden(model, truth, scored):
    """Rows of the median's error, being inside the band, and the NLPD, in each column's sd."""
    X, found = [np.flatnonzero(own).astype(float)[:, None] for own in scored.T], []
    parts = summaries(model, X, transformed=True)[1]
    for x, column, part, own in zip(X, truth.T, parts, transformers(model), strict=True):
        if len(x):
            y, spread = column[x[:, 0].astype(int)], np.nanstd(column)
            *_, lower, upper, median = untransformed(own, x, part[:4])
            slope = (own.forward(y + 1e-6 * spread, x) - own.forward(y, x)) / 1e-6
            density = norm.logpdf(own.forward(y, x), *part[:2]) + np.log(np.abs(slope))
            found.append([np.abs(median - y) / spread, (lower <= y) & (y <= upper), -density])
    return np.hstack(found)


def scores(truth, hidden, theirs):
    """Of the whole case, and for each channel with gaps."""
    scored, began = hidden & ~np.isnan(truth), time.perf_counter()
    model = mm.MOHSM(as_dataset(np.where(hidden, np.nan, truth))).fit(progress=False)
    fitted = time.perf_counter()
    (check := Check(model, Known(model))).calibrate()
    warned, checking = [int(own.channel) for own in check.losses()], time.perf_counter() - fitted
    foretold = model.backtest()["MAE"] / np.nanstd(truth, axis=0)
    error, inside, nlpd = at_hidden(model, truth, scored)
    model.gpr.average = model.gpr.average._replace(widening=None)
    plain, channel = at_hidden(model, truth, scored), np.nonzero(scored.T)[0]
    errors = pd.DataFrame({"ours": error, **theirs}).groupby(channel).mean()
    behind = errors["ours"] / errors[["Lines", "Ridge"]].min(axis=1)
    return {
        "MOHSM": error.mean(),
        "foretold": foretold.iloc[channel].mean(),
        "coverage": inside.mean(),
        "NLPD": nlpd.mean(),
        "plain coverage": plain[1].mean(),
        "plain NLPD": plain[2].mean(),
        "added time": checking / (fitted - began - checking),
    }, pd.DataFrame({"behind": behind, "warned": behind.index.isin(warned)})


def _column(cases, channels):
    def both(form, measure, rows=cases):
        own = (form.format(measure(rows[name])) for name in ("coverage", "plain coverage"))
        return "{} ({})".format(*own) if len(rows) else ""

    def warned(own):
        return f"{own['warned'].sum()} of {len(own)}"

    inside = cases[cases["kind"].isin(["long", "outages"])]
    return {
        "Cases": str(len(cases)),
        "Foretold MAE within a factor of 1.5": format(
            (cases["foretold"] / cases["MOHSM"]).between(1 / 1.5, 1.5).mean(), ".0%"
        ),
        "Mean coverage": both("{:.2f}", np.mean),
        "Cases with a coverage under 0.85": both("{}", lambda own: (own < 0.85).sum()),
        "Coverage, smooth signal": both(
            "{:.2f}", np.mean, inside[inside["Recording"].isin(SMOOTH)]
        ),
        "Coverage, trending series": both(
            "{:.2f}", np.mean, inside[inside["Recording"].isin(TRENDING)]
        ),
        "Mean NLPD": "{:.2f} ({:.2f})".format(*cases[["NLPD", "plain NLPD"]].mean()),
        "Cases with a lower NLPD than the factor model": format(
            (cases["NLPD"] < cases["factor NLPD"]).mean(), ".0%"
        ),
        "Warned, of channels that lose by 30%": warned(channels[channels["behind"] > 1.3]),
        "Those that lose by 20% at the other seeds too": warned(
            channels[(channels["behind"] > 1.3) & (channels["otherwise"] > 1.2)]
        ),
        "Warned, of channels that win": warned(channels[channels["behind"] < 1]),
        "Time added to a fit, median": f"{cases['added time'].median():.0%}",
    }


def tables(cases, channels):
    case, channel = (channels.index.get_level_values(level) for level in (0, 1))
    alike = [*(cases[name][case].to_numpy() for name in ("Recording", "kind")), channel]
    seeds = (logs := np.log(channels["behind"])).groupby(alike)
    others = (seeds.transform("sum") - logs) / (seeds.transform("size") - 1)
    channels = channels.assign(otherwise=np.exp(others))
    groups = dict(list(cases.groupby("kind", sort=False))) | {"All": cases}
    columns = {name: _column(own, channels.loc[own.index]) for name, own in groups.items()}
    return {"checks": pd.DataFrame(columns).rename_axis("Kind of gap")}
