"""A `Comparison` holds the scores of several models over seeds, and formats them as tables."""

import math
from collections.abc import Sequence
from typing import TypedDict

import pandas as pd
from tabulate import tabulate

from .scores import COLUMNS


def mean_and_sd(values: pd.Series) -> str:
    """Return the mean and the standard deviation as text, such as "1.42 ± 0.13".

    The mean has at least three significant digits. A single value gives no deviation.
    """
    values = values.dropna()
    if not values.size:
        return ""
    mean = values.mean()
    sd = values.std()
    if not math.isfinite(mean) or (mean != 0 and not 1e-4 <= abs(mean) < 1e7):
        mean_format = ".2e"
        sd_format = ".1e"
    else:
        magnitude = math.floor(math.log10(abs(mean))) if mean != 0 else 0
        decimals = max(2 - magnitude, 0)
        mean_format = sd_format = f".{decimals}f"
    if math.isnan(sd):
        return f"{mean:{mean_format}}"
    return f"{mean:{mean_format}} ± {sd:{sd_format}}"


def render(table: pd.DataFrame, style: str) -> str:
    """Return the table as text in one of tabulate's styles."""
    if style == "pipe":
        table = table.rename(index=lambda name: str(name).replace("|", r"\|"))
    text = tabulate(
        table.reset_index().to_numpy().tolist(),
        [table.index.name, *table.columns],
        style,
        disable_numparse=True,
    )
    return text.replace("±", r"$\pm$") if style.startswith("latex") else text


class Trial(TypedDict):
    """A trial is the result of one model on one seed, in the form that a checkpoint stores."""

    model: str
    seed: int
    error: str | None
    seconds: float
    scores: dict[str, float]
    channels: dict[str, dict[str, float]]


class Comparison:
    """A comparison holds the scores that `compare` measured.

    The frame `trials` has a row for each model and seed, with the error's text if the trial failed.
    The frame `channels` has the scores of each finished trial by channel.
    """

    def __init__(self, records: list[Trial]) -> None:
        recorded_names = [name for record in records for name in record["scores"]]
        names = list(dict.fromkeys([*COLUMNS, *recorded_names]))
        trial_rows = [{**record, **record["scores"]} for record in records]
        columns = ["model", "seed", *names, "seconds", "error"]
        self.trials = pd.DataFrame(trial_rows, columns=columns)
        channel_rows = [
            {**record, "channel": channel, **scores}
            for record in records
            for channel, scores in record["channels"].items()
        ]
        self.channels = pd.DataFrame(channel_rows, columns=["model", "seed", "channel", *COLUMNS])

    def table(self, scores: Sequence[str] | None = None) -> pd.DataFrame:
        """Return a summary of the trials, with a row for each model.

        Parameters
        ----------
        scores : list of str, optional
            The columns to show. The default is all of them.

        Returns
        -------
        DataFrame
            Mean ± sd over each model's finished trials, as text, and how many failed.
        """
        known = list(self.trials.columns[2:-1])
        unknown = [name for name in scores or () if name not in known]
        if unknown:
            raise ValueError(f"there is no score {unknown[0]!r}; the scores are {known}")
        failed = self.trials["error"].notna()
        model = self.trials["model"]
        finished = self.trials[list(scores or known)].astype(float).mask(failed, axis=0)
        table = finished.groupby(model, sort=False).agg(mean_and_sd)
        table["failed"] = failed.groupby(model, sort=False).agg(
            lambda failures: f"{failures.sum()} of {len(failures)}"
        )
        return table

    def to_markdown(self, scores: Sequence[str] | None = None) -> str:
        """Return the summary from `table` as Markdown.

        Parameters
        ----------
        scores : list of str, optional
            The columns to show. The default is all of them.

        Returns
        -------
        str
            A pipe table.
        """
        return render(self.table(scores), "pipe")

    def to_latex(self, scores: Sequence[str] | None = None) -> str:
        """Return the summary from `table` as LaTeX.

        Parameters
        ----------
        scores : list of str, optional
            The columns to show. The default is all of them.

        Returns
        -------
        str
            A tabular that needs the booktabs package.
        """
        return render(self.table(scores), "latex_booktabs")

    def _failures(self) -> list[str]:
        """Return a line for each failed trial, with its model, its seed and its error."""
        failed = self.trials.dropna(subset="error")
        return [f"{row.model}, seed {row.seed}: {row.error}" for row in failed.itertuples()]

    def __repr__(self) -> str:
        return "\n".join([render(self.table(), "simple"), *self._failures()])

    def _repr_markdown_(self) -> str:
        return "\n\n".join([self.to_markdown(), *self._failures()])
