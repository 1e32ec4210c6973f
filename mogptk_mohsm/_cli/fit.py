"""`mohsm fit` and `mohsm inspect`."""

import argparse
from pathlib import Path

import mogptk
import numpy as np

from .._base.atomic import replacing
from .._delays.estimates import Pairs
from .._evaluation.scores import evaluate
from .._imputation.filling import fill
from .._models.baselines import PlainGP
from .._models.model import Model
from .._models.spectral import MOHSM
from .._plots.canvas import readable_unit
from .._prediction.components import learned_terms
from .._saving.files import save
from .._tables.dataset.clock import channel_label
from .._tables.options import Options
from .._tables.reading import parse_table
from .._tables.results.absent import completed
from .._tables.results.description import describe
from .._tables.results.writing import as_file
from .._tables.table import Table
from ..datasets._splits import hide_share, hide_stretch
from .arguments import reading_options, switches
from .files import protect, write

_MOST_DELAYS = 8  # channels: each takes seconds


def _held_out(dataset: mogptk.DataSet, share: float, seed: int) -> mogptk.DataSet:
    """A copy that hides a third of the share in one stretch, and the rest at random."""
    hidden, rng = dataset.copy(), np.random.default_rng(seed)
    for channel in hidden:
        if share * len(channel.Y) >= 3 and channel.get_input_dims() == 1:
            hide_stretch(channel, share / 3, rng)
        hide_share(channel, 2 * share / 3, rng)
    return hidden


def inspect(arguments: argparse.Namespace) -> Table:
    table = parse_table(arguments.data, Options(**reading_options(arguments)))
    print(describe(table), flush=True)
    return table


def _print_delays(model: Model) -> None:
    """Of the channels that the fit has lagging, those whose intervals leave zero out."""
    terms = learned_terms(model)
    lags = np.abs(terms.delay[:, :, 0] - terms.delay[:, :1, 0]).max(0)
    pairs, lines = Pairs(model, None, None), []
    for j in sorted(j for j in np.argsort(-lags)[:_MOST_DELAYS].tolist() if lags[j] > 0):
        posterior = pairs.posterior(j)
        modes = posterior.modes(0.95) if posterior is not None and posterior.has_delay else []
        if posterior is not None and modes and not any(m.lower <= 0 <= m.upper for m in modes):
            unit, name = readable_unit(model, abs(modes[0].lag))
            name = f" {name}s" * (model._clock.common[0] is not None)
            shown = [
                f"{m.lag / unit:.4g}{name} ({m.lower / unit:.4g} to {m.upper / unit:.4g})"
                for m in modes[:3]
            ]
            doubt = ", or others" * (len(modes) > 3) + ", if they are related at all" * (
                not posterior.related
            )
            lines.append(f"  {channel_label(model.dataset, j)}: {' or '.join(shown)}{doubt}")
    if lines:
        print(
            f"Delays behind {channel_label(model.dataset, 0)}, with 95% intervals:",
            *lines,
            sep="\n",
        )


def fit(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.holdout <= 0.5:
        raise ValueError(f"--holdout must be from 0 to 0.5, not {arguments.holdout}")
    folder = arguments.output or Path(f"{arguments.data.name.split('.')[0]}_mohsm")
    filled, sd, plot, saved = outputs = [
        folder / n for n in ("filled.csv", "sd.csv", "plot.png", "model.mohsm")
    ]
    protect([arguments.data], [folder, *outputs])
    table = completed(inspect(arguments), arguments.freq)
    dataset = table.dataset()
    split = _held_out(dataset, arguments.holdout, arguments.seed)
    model = MOHSM(split, arguments.P, arguments.Q)
    folder.mkdir(parents=True, exist_ok=True)  # before the fit, so that a bad place fails early
    whole = model.fit(
        arguments.seed, progress=not arguments.quiet, effort=arguments.effort, **switches(arguments)
    )
    whole = whole.condition(dataset)
    save(whole, saved)
    filling = fill(table, whole, arguments.replace_outliers)
    everywhere = {name: np.ones_like(own) for name, own in filling.filled.items()}
    write(filled, as_file(table, filling.values, filling.filled, arguments.keep_format))
    write(sd, as_file(table, filling.sd, everywhere, arguments.keep_format))
    if len(table.inputs) == 1:
        with replacing(plot) as file:
            whole.plot_prediction()[0].savefig(file, format="png", dpi=120)
    else:
        outputs.remove(plot)
    if any(split.has_test_data()):
        scores = evaluate(model, PlainGP(split).fit(progress=not arguments.quiet))
        print(f"Scores on {sum((~channel.mask).sum() for channel in split)} held-out points:")
        print(scores.drop(columns="NLL").to_string(float_format="{:.4g}".format, index_names=False))
    if len(outliers := whole.outliers()):
        kept = "replaced in" if arguments.replace_outliers else "left as they are in"
        print(f"Set aside as outliers, and {kept} {filled.name}: {len(outliers):,}")
        print(outliers.to_string(index=False, max_rows=20))
    if len(table.inputs) == 1:
        _print_delays(whole)
    print("Wrote", ", ".join(map(str, outputs)))
