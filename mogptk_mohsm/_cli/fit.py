"""This module implements `mohsm fit` and `mohsm inspect`."""

import argparse
import io
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import mogptk
import numpy as np

from .._base.errors import holding_warnings
from .._evaluation.scores import evaluate
from .._imputation.complete_fit import fit_completely
from .._imputation.fills import FillOptions, Fills, fill, mark_gaps
from .._imputation.groups import GroupSettings, fit_in_groups, needs_groups
from .._models.baselines import PlainGP
from .._models.model import MAX_CHANNELS
from .._models.spectral import MOHSM
from .._pipeline.wording import short
from .._reporting.listings import dated_outliers
from .._saving.files import save
from .._tables.options import Options
from .._tables.reading import parse_table
from .._tables.results.absent import add_absent_rows
from .._tables.results.description import describe
from .._tables.results.writing import as_file
from .._tables.table import Table
from ..datasets._splits import hide_block, hide_share
from .arguments import adapting_options, reading_options
from .files import (
    Content,
    output_folder,
    print_outcome,
    protect_inputs,
    require_writable,
    write_together,
)
from .locking import exclusive
from .messages import keeping_latest_counts
from .update import update_outputs

_MAX_SCORE_ROWS = 16
# The head of a report holds this text, which tells it from a user's page of the same name.
_REPORT_MARK = b"default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class _Outputs(NamedTuple):
    """These are the paths that a fit may write."""

    filled: Path
    sd: Path
    plot: Path
    model: Path
    report: Path | None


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


def _fill_files(
    table: Table, fills: Fills, outputs: _Outputs, keep_format: bool
) -> dict[Path, Content]:
    """Return the filled table, and a table of the same shape with the standard deviations."""
    every_point = {name: np.ones_like(mask) for name, mask in fills.mask.items()}
    return {
        outputs.filled: as_file(table, fills.values, fills.mask, keep_format),
        outputs.sd: as_file(table, fills.sd, every_point, keep_format, are_spreads=True),
    }


def _held_out_scores(model: MOHSM, progress: bool) -> list[str]:
    """Return tables that score the model beside a plain GP on the points that its data hide."""
    with holding_warnings():  # These predictions are in no file, so their warnings would mislead.
        scores = evaluate(model, PlainGP(model.dataset).fit(progress=progress), per_channel=True)
    count = sum((~channel.mask).sum() for channel in model.dataset)
    # The channels may have different units, so only scores without a unit are averaged.
    means = scores[["nMAE", "coverage"]].groupby("model", sort=False).mean()
    by_channel = scores[["MAE", "RMSE", "NLPD", "coverage"]].dropna(how="all").swaplevel()
    by_channel = by_channel.loc[by_channel.index.unique("channel")].rename(index=short)
    style = {"float_format": "{:.4g}".format, "index_names": False}
    return [
        f"Scores on {count} held-out points (nMAE is the MAE over half its channel's range):",
        means.to_string(**style),
        "By channel, in its own units:",
        by_channel.to_string(max_rows=_MAX_SCORE_ROWS, **style),
    ]


def _fit_table(
    table: Table, arguments: argparse.Namespace, outputs: _Outputs
) -> tuple[dict[Path, Content], list[str]]:
    """Fit, fill and score the table. Return the files to write, and the text to print."""
    fit_options = adapting_options(arguments) | {"seed": arguments.seed, "effort": arguments.effort}
    fill_options = FillOptions(
        replace_outliers=arguments.replace_outliers,
        statistic=arguments.statistic,
        max_gap=arguments.max_gap,
    )
    mark_gaps(table, fill_options)  # A bad --max-gap fails here, and not after the fit.
    progress = not arguments.quiet

    if needs_groups(table):
        if outputs.report is not None:
            raise ValueError(f"--report needs one model, which takes up to {MAX_CHANNELS} channels")
        settings = GroupSettings(fit_options, fill_options, arguments.P, arguments.Q)
        fills, _ = fit_in_groups(table, settings, progress, n_jobs=None)
        contents = _fill_files(table, fills, outputs, arguments.keep_format)
        return contents, ["Groups leave no one model to score, plot or save."]

    dataset = table.dataset()
    split = _hold_out(dataset, arguments.holdout, arguments.seed)
    split_model = MOHSM(split, arguments.P, arguments.Q)
    # The hyperparameters are learned without the held-out points, but the fills use all the data.
    with keeping_latest_counts():
        fit_completely(split_model, progress=progress, **fit_options)
        full_model = split_model.condition(dataset)
    fills = fill(table, full_model, fill_options)
    contents = _fill_files(table, fills, outputs, arguments.keep_format)
    if len(table.inputs) == 1:
        image = io.BytesIO()
        with holding_warnings():  # The fills have already warned of these predictions.
            full_model.plot_prediction()[0].savefig(image, format="png", dpi=120)
        contents[outputs.plot] = image.getvalue()
    if outputs.report is not None:
        contents[outputs.report] = full_model.report
    contents[outputs.model] = partial(save, full_model)

    summary = str(full_model.summary()).replace("effort='thorough'", "--effort thorough")
    lines = [f"\n{summary.replace('report() lists', '--report lists')}\n"]
    if any(split.has_test_data()):
        lines += _held_out_scores(split_model, progress)
    outliers = dated_outliers(full_model)
    if len(outliers):
        treatment = "replaced in" if arguments.replace_outliers else "left as they are in"
        lines.append(f"Outliers, which are {treatment} {outputs.filled.name}: {len(outliers):,}")
        lines.append(outliers.to_string(index=False, max_rows=20, float_format="{:.6g}".format))
    return contents, lines


def _read_head(path: Path) -> bytes:
    """Return the first bytes of a file, or none if there is no such file."""
    if not path.is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(1000)


def _earlier_results(outputs: _Outputs) -> list[Path]:
    """Return the files in the output folder that an earlier fit or its updates have written."""
    if not outputs.filled.is_file():
        return []
    paths = [outputs.plot, outputs.model]
    report_path = outputs.model.with_name("report.html")
    if _REPORT_MARK in _read_head(report_path):
        paths.append(report_path)
    flags_path, forecast_path = update_outputs(outputs.model)
    if b",channel,value," in _read_head(flags_path):
        paths += [flags_path, forecast_path]
    return [path for path in paths if path.is_file()]


def fit(arguments: argparse.Namespace) -> None:
    """Fit a model to a table, score it on held-out points, and write the fills and the model."""
    if not 0 <= arguments.holdout <= 0.5:
        raise ValueError(f"--holdout must be from 0 to 0.5, not {arguments.holdout}")
    folder = arguments.output or Path(f"{arguments.data.name.split('.')[0]}_mohsm")
    report_path = folder / "report.html" if arguments.report is True else arguments.report
    outputs = _Outputs(
        filled=folder / "filled.csv",
        sd=folder / "sd.csv",
        plot=folder / "plot.png",
        model=folder / "model.mohsm",
        report=report_path,
    )
    protect_inputs([arguments.data], [folder, *outputs])
    if report_path is not None and report_path.parent != folder and not report_path.parent.is_dir():
        raise ValueError(f"--report: there is no folder {report_path.parent}")

    with output_folder(folder):
        require_writable(outputs)
        table = add_absent_rows(inspect(arguments), arguments.freq)
        contents, lines = _fit_table(table, arguments, outputs)
        # An update that is under way would otherwise put the old model back.
        with exclusive(outputs.model) if outputs.model.is_file() else nullcontext():
            in_use = {path.resolve() for path in (*contents, arguments.data)}
            outdated = [path for path in _earlier_results(outputs) if path.resolve() not in in_use]
            write_together(contents, outdated)
    lines.append(f"Wrote {', '.join(map(str, contents))}")
    if outdated:
        lines.append(f"Removed the earlier run's {', '.join(map(str, outdated))}")
    print_outcome(lines)
