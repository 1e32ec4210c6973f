"""`mohsm fit` and `mohsm inspect`."""

import argparse
from pathlib import Path

import mogptk
import numpy as np

from .._base.atomic import replacing
from .._evaluation.scores import evaluate
from .._imputation.fills import Filling, Wishes, fill, unfilled
from .._imputation.groups import Recipe, in_groups, is_wide
from .._models.baselines import PlainGP
from .._models.model import MOST_CHANNELS
from .._models.spectral import MOHSM
from .._saving.files import save
from .._tables.options import Options
from .._tables.reading import parse_table
from .._tables.results.absent import completed
from .._tables.results.description import describe
from .._tables.results.writing import as_file
from .._tables.table import Table
from ..datasets._splits import hide_share, hide_stretch
from .arguments import reading_options, switches
from .files import protect, write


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


def _write_fills(table: Table, filling: Filling, filled: Path, sd: Path, own_format: bool) -> None:
    everywhere = {name: np.ones_like(own) for name, own in filling.filled.items()}
    write(filled, as_file(table, filling.values, filling.filled, own_format))
    write(sd, as_file(table, filling.sd, everywhere, own_format))


def fit(arguments: argparse.Namespace) -> None:
    if not 0 <= arguments.holdout <= 0.5:
        raise ValueError(f"--holdout must be from 0 to 0.5, not {arguments.holdout}")
    folder = arguments.output or Path(f"{arguments.data.name.split('.')[0]}_mohsm")
    filled, sd, plot, saved = outputs = [
        folder / n for n in ("filled.csv", "sd.csv", "plot.png", "model.mohsm")
    ]
    report = folder / "report.html" if arguments.report is True else arguments.report
    protect([arguments.data], [folder, *outputs, report])
    if report is not None and report.parent != folder and not report.parent.is_dir():
        raise ValueError(f"--report: there is no folder {report.parent}")
    table = completed(inspect(arguments), arguments.freq)
    options = switches(arguments) | {"seed": arguments.seed, "effort": arguments.effort}
    wishes = Wishes(
        replace_outliers=arguments.replace_outliers,
        statistic=arguments.statistic,
        max_gap=arguments.max_gap,
    )
    unfilled(table, wishes)  # before the fit, so that a bad length fails early
    if is_wide(table):
        if report is not None:
            raise ValueError(
                f"--report needs one model, which takes up to {MOST_CHANNELS} channels"
            )
        folder.mkdir(parents=True, exist_ok=True)
        recipe = Recipe(options, wishes, arguments.P, arguments.Q)
        filling = in_groups(table, recipe, not arguments.quiet, None)[0]
        _write_fills(table, filling, filled, sd, arguments.keep_format)
        print(f"Wrote {filled}, {sd}. Groups leave no one model to score, plot or save.")
        return
    dataset = table.dataset()
    split = _held_out(dataset, arguments.holdout, arguments.seed)
    model = MOHSM(split, arguments.P, arguments.Q)
    folder.mkdir(parents=True, exist_ok=True)  # before the fit, so that a bad place fails early
    whole = model.fit(progress=not arguments.quiet, **options).condition(dataset)
    save(whole, saved)
    filling = fill(table, whole, wishes)
    _write_fills(table, filling, filled, sd, arguments.keep_format)
    if len(table.inputs) == 1:
        with replacing(plot) as file:
            whole.plot_prediction()[0].savefig(file, format="png", dpi=120)
    else:
        outputs.remove(plot)
    print(f"\n{whole.summary()}\n")
    if any(split.has_test_data()):
        scores = evaluate(model, PlainGP(split).fit(progress=not arguments.quiet))
        print(f"Scores on {sum((~channel.mask).sum() for channel in split)} held-out points:")
        print(scores.drop(columns="NLL").to_string(float_format="{:.4g}".format, index_names=False))
    if len(outliers := whole.outliers()):
        kept = "replaced in" if arguments.replace_outliers else "left as they are in"
        print(f"Set aside as outliers, and {kept} {filled.name}: {len(outliers):,}")
        print(outliers.to_string(index=False, max_rows=20))
    if report is not None:
        whole.report(report)
        outputs.append(report)
    print("Wrote", ", ".join(map(str, outputs)))
