"""Splitting many channels into groups of related ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from .._base.types import Array
from .._tables.table import Table

# A fit's time for each channel is about flat up to this size, and grows beyond it.
_MEMBERS, _HELPERS = 20, 4
_MOST_ROWS = 4000  # that correlations are taken over. Longer tables are averaged down


class Group(NamedTuple):
    members: list[str]  # every channel is a member of one group
    helpers: list[str]  # members of other groups, which only inform these

    @property
    def names(self) -> list[str]:
        return self.members + self.helpers


def _by_time(table: Table) -> Array:
    """(times, channels), with NaN in the gaps."""
    inputs = pd.concat(table.inputs, axis=1, ignore_index=True)
    row = inputs.groupby(list(inputs)).ngroup().to_numpy()
    row = row // (row.max() // _MOST_ROWS + 1)
    means = (
        pd.Series(own.values).groupby(row[own.points]).mean() for own in table.channels.values()
    )
    return np.column_stack([own.reindex(range(row.max() + 1)) for own in means])


def _correlations(columns: Array) -> Array:
    """A gap counts as the mean, so channels that are seldom seen together come out unrelated."""
    centred = np.ma.masked_invalid(columns).anom(0).filled(0.0)
    unit = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    return np.asarray(np.abs(unit.T @ unit))


def _branches(root: hierarchy.ClusterNode) -> list[list[int]]:
    """The largest branches that fit into a group. Small neighbours share one."""
    found: list[list[int]] = [[]]
    waiting = [root]
    while waiting:
        if (node := waiting.pop()).count > _MEMBERS:
            waiting += [node.right, node.left]
        elif len(found[-1]) + node.count <= _MEMBERS:
            found[-1] += node.pre_order()
        else:
            found.append(node.pre_order())
    return found


def _helpers(members: list[int], likeness: Array) -> list[int]:
    """One by one, the outsider that most improves on the members' closest relatives."""
    ties = likeness[members] ** 2
    chosen: list[int] = []
    closest = ties[:, members].max(1, keepdims=True)
    for _ in range(_HELPERS):
        gain = np.maximum(ties - closest, 0.0).sum(0) + 1e-3 * ties.mean(0)
        gain[members + chosen] = -1.0
        chosen.append(int(gain.argmax()))
        closest = np.maximum(closest, ties[:, chosen[-1:]])
    return chosen


def related_groups(table: Table) -> list[Group]:
    values, names = _by_time(table), list(table.channels)
    # Trends make any two levels correlate, and noise hides a slow tie from the changes.
    likeness = (_correlations(values) + _correlations(np.diff(values, axis=0))) / 2
    np.fill_diagonal(likeness, 0.0)
    distances = squareform((1.0 - likeness).clip(0.0), checks=False)
    return [
        Group(*([names[j] for j in sorted(own)] for own in (members, _helpers(members, likeness))))
        for members in _branches(hierarchy.to_tree(hierarchy.linkage(distances, "average")))
    ]
