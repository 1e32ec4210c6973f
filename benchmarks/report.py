"""Printing a benchmark's table, and keeping its one copy in the docs current."""

import re
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).parent.parent / "docs"


def save_cases(name: str, cases: pd.DataFrame) -> None:
    """Keep a benchmark's single cases in output/, for a closer look than its table gives."""
    folder = DOCS.parent / "output"
    folder.mkdir(exist_ok=True)
    cases.to_csv(folder / f"{name}.csv")


def publish(name: str, table: pd.DataFrame) -> None:
    """Print the table, and put it between `<!-- name -->` and `<!-- end -->` in the docs."""
    text = table.reset_index().to_markdown(index=False, disable_numparse=True)
    print(f"\n{text}\n", flush=True)
    path = DOCS / "benchmarks.md"
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = block.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text())
    if count != 1:
        raise ValueError(f"{path} must have one block named {name}")
    path.write_text(updated)
