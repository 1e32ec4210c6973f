"""Read MNE's `Epochs` as repeated trials."""

from typing import Any

import mogptk

from ..._base.errors import warn
from ..options import Options
from ..table import Table
from .mne_objects import from_epochs
from .recording import Recording
from .tabulating import choose_signals, tabulate, warn_of_left_out


def epoch_tables(
    recordings: list[Recording], options: Options
) -> tuple[list[Table | None], list[int]]:
    """Return each epoch's table, and the numbers of the epochs that lack a channel of the others.

    An epoch without any values has None for its table.
    """
    choices = [choose_signals(recording, options) for recording in recordings]
    used = {signal.name for signals, _ in choices for signal in signals}
    warn_of_left_out({name: role for name, role in choices[0][1].items() if name not in used})
    if not used:
        raise ValueError("the epochs have no channel with any values")
    tables = [
        tabulate(recording, signals, left_out, options) if signals else None
        for recording, (signals, left_out) in zip(recordings, choices, strict=True)
    ]
    incomplete = [number for number, (signals, _) in enumerate(choices) if len(signals) < len(used)]
    return tables, incomplete


def epoch_datasets(epochs: Any, options: Options) -> list[mogptk.DataSet]:
    """Return a data set for each epoch that has any values."""
    tables, _ = epoch_tables(from_epochs(epochs), options)
    empty = [number for number, table in enumerate(tables) if table is None]
    if empty:
        warn(f"left out the epochs {empty}, which are bad throughout")
    return [table.dataset() for table in tables if table is not None]
