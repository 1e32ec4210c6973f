"""This module clusters many channels into groups of correlated ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from .._base.types import Array
from .._tables.table import Table

# The time that a fit takes per channel is about constant up to this group size, and then grows.
_MAX_MEMBERS = 20
# A group's model also sees this many channels of other groups.
_HELPERS_PER_GROUP = 4
# Correlations are taken over at most this many rows. A longer table is averaged in blocks.
_MAX_ROWS = 4000
# The mean correlation has this weight in the choice of a helper, so that it only breaks ties.
_TIE_BREAK_WEIGHT = 1e-3


class Group(NamedTuple):
    """A group lists the channels that are fitted together in one model."""

    members: list[str]  # Every channel is a member of exactly one group, which fills it.
    helpers: list[str]  # These members of other groups only inform the model.

    @property
    def names(self) -> list[str]:
        """Return the names of all channels in the group's model, with the members first."""
        return self.members + self.helpers


def _value_matrix(table: Table) -> Array:
    """Return the values as a (times, channels) array of block means, with NaN in the gaps."""
    inputs = pd.concat(table.inputs, axis=1, ignore_index=True)
    time_index = inputs.groupby(list(inputs)).ngroup().to_numpy()
    block_size = time_index.max() // _MAX_ROWS + 1
    block_index = time_index // block_size
    blocks = range(block_index.max() + 1)
    columns = []
    for channel in table.channels.values():
        means = pd.Series(channel.values).groupby(block_index[channel.points]).mean()
        columns.append(means.reindex(blocks))
    return np.column_stack(columns)


def _absolute_correlations(columns: Array) -> Array:
    """Return the matrix of absolute correlations between the columns.

    A gap counts as the column's mean, so channels that are seldom seen together seem unrelated.
    """
    centred = np.ma.masked_invalid(columns).anom(axis=0).filled(0.0)
    normalised = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    return np.asarray(np.abs(normalised.T @ normalised))


def _cut_into_clusters(root: hierarchy.ClusterNode) -> list[list[int]]:
    """Return the channels of the largest branches of the tree that fit into a group.

    Small branches that are next to each other share a group.
    """
    clusters: list[list[int]] = [[]]
    stack = [root]
    while stack:
        node = stack.pop()
        if node.count > _MAX_MEMBERS:
            stack += [node.right, node.left]
        elif len(clusters[-1]) + node.count <= _MAX_MEMBERS:
            clusters[-1] += node.pre_order()
        else:
            clusters.append(node.pre_order())
    return clusters


def _choose_helpers(members: list[int], similarity: Array) -> list[int]:
    """Return the channels outside a group that say most about its members.

    Each greedy step adds the channel that most raises the members' best squared similarities.
    """
    squared = similarity[members] ** 2
    best = squared[:, members].max(axis=1, keepdims=True)
    helpers: list[int] = []
    for _ in range(_HELPERS_PER_GROUP):
        improvement = np.maximum(squared - best, 0.0).sum(axis=0)
        gain = improvement + _TIE_BREAK_WEIGHT * squared.mean(axis=0)
        gain[members + helpers] = -1.0
        helper = int(gain.argmax())
        helpers.append(helper)
        best = np.maximum(best, squared[:, [helper]])
    return helpers


def related_groups(table: Table) -> list[Group]:
    """Return groups of correlated channels, by hierarchical clustering with average linkage."""
    values = _value_matrix(table)
    names = list(table.channels)
    # Levels and differences both count: trends make any two levels correlate, and noise hides a
    # slow correlation from the differences.
    level_correlations = _absolute_correlations(values)
    difference_correlations = _absolute_correlations(np.diff(values, axis=0))
    similarity = (level_correlations + difference_correlations) / 2
    np.fill_diagonal(similarity, 0.0)
    distances = squareform((1.0 - similarity).clip(0.0), checks=False)
    tree = hierarchy.to_tree(hierarchy.linkage(distances, "average"))
    groups = []
    for members in _cut_into_clusters(tree):
        helpers = _choose_helpers(members, similarity)
        member_names = [names[j] for j in sorted(members)]
        helper_names = [names[j] for j in sorted(helpers)]
        groups.append(Group(member_names, helper_names))
    return groups
