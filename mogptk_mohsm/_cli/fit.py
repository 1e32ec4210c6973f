"""This module implements `mohsm fit` and `mohsm inspect`."""

import argparse
from pathlib import Path

import mogptk
import numpy as np

from .._base.atomic import replacing
from .._evaluation.scores import evaluate
from .._imputation.fills import FillOptions, Fills, fill, mark_gaps
from .._imputation.groups import GroupSettings, fit_in_groups, needs_groups
from .._models.baselines import PlainGP
from .._models.model import MAX_CHANNELS
from .._models.spectral import MOHSM
from .._saving.files import save
from .._tables.options import Options
from .._tables.reading import parse_table
from .._tables.results.absent import add_absent_rows
from .._tables.results.description import describe
from .._tables.results.writing import as_file
from .._tables.table import Table
from ..datasets._splits import hide_block, hide_share
from .arguments import adapting_options, reading_options
from .files import protect_inputs, write


def _hold_out(dataset: mogptk.DataSet, share: float, seed: int) -> mogptk.DataSet:
    """Return a copy that hides a share of each channel: a third in a block, the rest at random."""
    split = dataset.copy()
    rng = np.random.default_rng(seed)
    for channel in split:
        if share * len(channel.Y) >= 3 and channel.get_input_dims() == 1:
            hide_block(channel, share / 3, rng)
        hide_share(channel, 2 * share / 3, rng)
    return split


def inspect(arguments: argparse.Namespace) -> Table:
    """Read the table, print how it was read, and return it."""
    table = parse_table(arguments.data, Options(**reading_options(arguments)))
    print(describe(table), flush=True)
    return table


def _write_fills(
    table: Table, fills: Fills, filled_path: Path, sd_path: Path, keep_format: bool
) -> None:
    """Write the filled table, and a table of the same shape with the standard deviations."""
    every_point = {name: np.ones_like(mask) for name, mask in fills.mask.items()}
    write(filled_path, as_file(table, fills.values, fills.mask, keep_format))
    write(sd_path, as_file(table, fills.sd, every_point, keep_format))


def fit(arguments: argparse.Namespace) -> None:
    """Fit a model to a table, score it on held-out points, and write the fills and the model."""
    if not 0 <= arguments.holdout <= 0.5:
        raise ValueError(f"--holdout must be from 0 to 0.5, not {arguments.holdout}")
    folder = arguments.output or Path(f"{arguments.data.name.split('.')[0]}_mohsm")
    filled_path = folder / "filled.csv"
    sd_path = folder / "sd.csv"
    plot_path = folder / "plot.png"
    model_path = folder / "model.mohsm"
    outputs = [filled_path, sd_path, plot_path, model_path]
    report_path = folder / "report.html" if arguments.report is True else arguments.report
    protect_inputs([arguments.data], [folder, *outputs, report_path])
    if report_path is not None and report_path.parent != folder and not report_path.parent.is_dir():
        raise ValueError(f"--report: there is no folder {report_path.parent}")

    table = add_absent_rows(inspect(arguments), arguments.freq)
    fit_options = adapting_options(arguments) | {"seed": arguments.seed, "effort": arguments.effort}
    fill_options = FillOptions(
        replace_outliers=arguments.replace_outliers,
        statistic=arguments.statistic,
        max_gap=arguments.max_gap,
    )
    mark_gaps(table, fill_options)  # A bad --max-gap fails here, and not after the fit.
    progress = not arguments.quiet

    if needs_groups(table):
        if report_path is not None:
            raise ValueError(f"--report needs one model, which takes up to {MAX_CHANNELS} channels")
        folder.mkdir(parents=True, exist_ok=True)
        settings = GroupSettings(fit_options, fill_options, arguments.P, arguments.Q)
        fills, _ = fit_in_groups(table, settings, progress, n_jobs=None)
        _write_fills(table, fills, filled_path, sd_path, arguments.keep_format)
        print(f"Wrote {filled_path}, {sd_path}. Groups leave no one model to score, plot or save.")
        return

    dataset = table.dataset()
    split = _hold_out(dataset, arguments.holdout, arguments.seed)
    split_model = MOHSM(split, arguments.P, arguments.Q)
    folder.mkdir(parents=True, exist_ok=True)  # A bad folder fails here, and not after the fit.
    # The hyperparameters are learned without the held-out points, but the fills use all the data.
    full_model = split_model.fit(progress=progress, **fit_options).condition(dataset)
    save(full_model, model_path)
    fills = fill(table, full_model, fill_options)
    _write_fills(table, fills, filled_path, sd_path, arguments.keep_format)
    if len(table.inputs) == 1:
        with replacing(plot_path) as file:
            figure = full_model.plot_prediction()[0]
            figure.savefig(file, format="png", dpi=120)
    else:
        outputs.remove(plot_path)

    print(f"\n{full_model.summary()}\n")
    if any(split.has_test_data()):
        scores = evaluate(split_model, PlainGP(split).fit(progress=progress))
        held_out_count = sum((~channel.mask).sum() for channel in split)
        print(f"Scores on {held_out_count} held-out points:")
        print(scores.drop(columns="NLL").to_string(float_format="{:.4g}".format, index_names=False))
    outliers = full_model.outliers()
    if len(outliers):
        treatment = "replaced in" if arguments.replace_outliers else "left as they are in"
        print(f"Set aside as outliers, and {treatment} {filled_path.name}: {len(outliers):,}")
        print(outliers.to_string(index=False, max_rows=20))
    if report_path is not None:
        full_model.report(report_path)
        outputs.append(report_path)
    print("Wrote", ", ".join(map(str, outputs)))
