"""The result of a comparison, and its tables."""

import math
from collections.abc import Sequence
from typing import TypedDict

import pandas as pd
from tabulate import tabulate

from .scores import COLUMNS


def mean_and_sd(values: pd.Series) -> str:
    """Such as "1.42 ± 0.13": three digits of the mean, and at least one of the deviation."""
    if not (values := values.dropna()).size:
        return ""
    mean, sd = values.mean(), values.std()
    if not math.isfinite(mean) or (mean and not 1e-4 <= abs(mean) < 1e7):
        return f"{mean:.2e}" + (f" ± {sd:.1e}" if sd >= 0 else "")
    digits = max(2 - math.floor(math.log10(abs(mean) or 1.0)), 0)
    return f"{mean:.{digits}f}" + (f" ± {sd:.{digits}f}" if sd >= 0 else "")


def render(table: pd.DataFrame, style: str) -> str:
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
    """One model on one seed, as a checkpoint holds it."""

    model: str
    seed: int
    error: str | None
    seconds: float
    scores: dict[str, float]
    channels: dict[str, dict[str, float]]


class Comparison:
    """`trials` has a row per model and seed, with the error's text if it failed.

    `channels` has the scores of each finished trial by channel.
    """

    def __init__(self, records: list[Trial]) -> None:
        names = list(dict.fromkeys([*COLUMNS, *(name for r in records for name in r["scores"])]))
        rows = [{**record, **record["scores"]} for record in records]
        self.trials = pd.DataFrame(rows, columns=["model", "seed", *names, "seconds", "error"])
        rows = [
            {**r, "channel": name, **own} for r in records for name, own in r["channels"].items()
        ]
        self.channels = pd.DataFrame(rows, columns=["model", "seed", "channel", *COLUMNS])

    def table(self, scores: Sequence[str] | None = None) -> pd.DataFrame:
        """Sum up the trials.

        Parameters
        ----------
        scores : list of str, optional
            The columns to show. Left out, all of them.

        Returns
        -------
        DataFrame
            Mean ± sd over each model's finished trials, as text, and how many failed.
        """
        known = list(self.trials.columns[2:-1])
        if unknown := [name for name in scores or () if name not in known]:
            raise ValueError(f"there is no score {unknown[0]!r}; the scores are {known}")
        failed, model = self.trials["error"].notna(), self.trials["model"]
        finished = self.trials[list(scores or known)].astype(float).mask(failed, axis=0)
        table = finished.groupby(model, sort=False).agg(mean_and_sd)
        table["failed"] = failed.groupby(model, sort=False).agg(
            lambda own: f"{own.sum()} of {len(own)}"
        )
        return table

    def to_markdown(self, scores: Sequence[str] | None = None) -> str:
        """`table` as Markdown.

        Parameters
        ----------
        scores : list of str, optional
            The columns to show. Left out, all of them.

        Returns
        -------
        str
            A pipe table.
        """
        return render(self.table(scores), "pipe")

    def to_latex(self, scores: Sequence[str] | None = None) -> str:
        """`table` as LaTeX.

        Parameters
        ----------
        scores : list of str, optional
            The columns to show. Left out, all of them.

        Returns
        -------
        str
            A tabular that needs the booktabs package.
        """
        return render(self.table(scores), "latex_booktabs")

    def _failures(self) -> list[str]:
        failed = self.trials.dropna(subset="error")
        return [f"{row.model}, seed {row.seed}: {row.error}" for row in failed.itertuples()]

    def __repr__(self) -> str:
        return "\n".join([render(self.table(), "simple"), *self._failures()])

    def _repr_markdown_(self) -> str:
        return "\n\n".join([self.to_markdown(), *self._failures()])
