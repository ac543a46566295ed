"""How many nodes start in each state, where the counts are exact.

Each share is rounded by itself: in the whole network if it is a plain number, and in each group if
it is a `PerGroup`. The first state takes the rest. Where it cannot, the commonest states make up
the difference, so that a few first cases keep their number.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbin.core import checks
from jaxbin.core.notices import counted, first_few, warn
from jaxbin.models._per_group import is_per_group
from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding
from jaxbin.networks.groups import Groups


class Counts(NamedTuple):
    """The nodes of each state that belong to a group, and those that may fall `anywhere`.

    The latter take their places from the first state of `in_groups`.
    """

    in_groups: Int[np.ndarray, "groups states"]
    anywhere: Int[np.ndarray, " states"]

    @property
    def totals(self) -> Int[np.ndarray, " states"]:
        """The nodes of each state in the whole network."""
        totals = self.in_groups.sum(0) + self.anywhere
        totals[0] -= self.anywhere.sum()
        return totals


def exact_counts(
    scheme: Scheme, initial: Seeding, shares: np.ndarray, nodes: np.ndarray, groups: Groups | None
) -> Counts:
    """The counts for a user's `initial`, which has these `shares`. It warns of any that is 0.

    `nodes` has the number of nodes to seed in each group, or in all.
    """
    size = int(nodes.sum())
    given, per_group = np.zeros((2, len(scheme.states)), bool)
    named = initial if isinstance(initial, Mapping) else {scheme.states[scheme.seed]: initial}
    for name, share in named.items():
        given[scheme.position(name)], per_group[scheme.position(name)] = True, is_per_group(share)
    sizes = nodes if shares.ndim > 1 else np.array([size])
    wanted = _wanted(shares, sizes)
    # The first state cannot be fixed in each group if others are to fall where they will.
    if per_group[0] and wanted[:, ~per_group].any():
        given[0] = per_group[0] = False
    in_groups = _round_in_groups(wanted, sizes, per_group)
    counts = _round_in_network(wanted, in_groups, per_group, bool(given[0]))
    for state in np.flatnonzero(given):
        name = scheme.states[state]
        if groups and per_group[state]:
            _warn_of_groups(name, (wanted[:, state] > 0) & (in_groups[:, state] == 0), groups)
        elif wanted[:, state].any() and not counts.totals[state]:
            _warn(name, f"out of {size:,}")
    return counts


def counts_with_every_state(shares: Float[np.ndarray, " states"], size: int) -> np.ndarray:
    """Rounded counts, with a node for each state that has a share, as far as the nodes go."""
    wanted, plain = _wanted(shares, np.array([size])), np.zeros(len(shares), bool)
    in_groups = _round_in_groups(wanted, np.array([size]), plain)
    counts = _round_in_network(wanted, in_groups, plain, False).totals
    for state in np.flatnonzero((wanted[0] > 0) & (counts == 0)):
        if counts.max() > 1:
            counts[counts.argmax()] -= 1
            counts[state] += 1
    return counts


def _wanted(shares: np.ndarray, sizes: np.ndarray) -> Float[np.ndarray, "groups states"]:
    """The counts before rounding. A rest that is only the error of a sum is none."""
    rows = np.atleast_2d(shares.T).copy()
    rows[rows[:, 0] < checks.by_precision(1e-12, 1e-6), 0] = 0
    return rows * sizes[:, None]


def _round_in_groups(
    wanted: np.ndarray, sizes: np.ndarray, per_group: Bool[np.ndarray, " states"]
) -> Int[np.ndarray, "groups states"]:
    """The counts of the states that are given by group. The first state has all other nodes."""
    own = wanted * per_group
    counts = np.round(own).astype(np.int64)
    has_rest, missing = (wanted * ~per_group).any(1), sizes - counts.sum(1)
    for group in np.flatnonzero((missing < 0) | ((missing > 0) & ~has_rest)):
        counts[group] += _corrections(own[group], counts[group], missing[group])
    counts[:, 0] += sizes - counts.sum(1)
    return counts


def _round_in_network(
    wanted: np.ndarray, in_groups: np.ndarray, per_group: np.ndarray, first_is_given: bool
) -> Counts:
    """Add the other states. If they do not fit the nodes that are left, `in_groups` may change."""
    totals = wanted.sum(0)
    # A sum over groups must not tip a count that lies halfway between two whole numbers.
    counts = np.where(per_group, in_groups.sum(0), np.round(totals.round(7))).astype(np.int64)
    first_takes_rest = totals[0] > 0 and not first_is_given
    if first_takes_rest:
        counts[0] = max(in_groups.sum() - counts[1:].sum(), 0)
    changes = _corrections(totals, counts, in_groups.sum() - counts.sum())
    for state in np.flatnonzero(changes * per_group):
        _move_in_groups(wanted[:, state], in_groups, int(state), changes[state])
    anywhere = (counts + changes) * ~per_group
    anywhere[0] = 0
    return Counts(in_groups, anywhere)


def _corrections(wanted: np.ndarray, counts: np.ndarray, missing: int) -> np.ndarray:
    """Changes to the counts that add up to `missing`, shared out among the commonest states."""
    changes, step = np.zeros_like(counts), np.sign(missing)
    for _ in range(abs(missing)):
        able = counts + changes + step >= 0
        changes[np.where(able, wanted / (1 + abs(changes)), -1).argmax()] += step
    return changes


def _move_in_groups(wanted: np.ndarray, in_groups: np.ndarray, state: int, change: int) -> None:
    """Trade nodes with the first state, in the groups where rounding erred most the other way."""
    step = np.sign(change)
    for _ in range(abs(change)):
        able = in_groups[:, 0 if step > 0 else state] > 0
        group = np.where(able, step * (wanted - in_groups[:, state]), -np.inf).argmax()
        in_groups[group, [0, state]] += -step, step


def _warn_of_groups(state: int | str, empty: Bool[np.ndarray, " groups"], groups: Groups) -> None:
    if labels := [groups._labels[group] for group in np.flatnonzero(empty)]:
        _warn(state, f"in {counted(len(labels), 'group')}: {first_few(labels)}")


def _warn(state: int | str, where: str) -> None:
    warn(
        f"With exact_count=True, the initial share of state {state!r} is above 0 but rounds to no "
        f"node {where}. Raise the share, name the nodes with initial_nodes=, or leave out "
        "exact_count to seed each node independently."
    )
