"""How many nodes of each group are in each observed state, at a cost that follows the changes."""

import threading
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from jaxbin.networks.groups import Groups
from jaxbin.simulation.jit import inlined

_FEWEST_BATCHES = 16
_ENTRIES_KEPT = 2**22


class Census(NamedTuple):
    """`seen[i]` has a bit for each node that was in the state `observed[i]` at the last sample.

    `changes[sample, group, i]` gains how that count of a group has changed since the sample before.
    If it has one row, that gains the sum of the counts over all samples instead.
    """

    groups: np.ndarray
    observed: np.ndarray
    seen: np.ndarray
    changes: np.ndarray


def new_census(groups: Groups | None, weights: np.ndarray, rows: int = 1) -> Census:
    """A census of the states that have a weight. Without groups it never counts anything."""
    of_node, observed = (
        groups._of_node if groups else np.empty(0, np.int64),
        np.flatnonzero(weights),
    )
    changes = np.zeros((rows, len(groups._labels) if groups else 0, observed.size), np.int64)
    seen = np.zeros((observed.size, (of_node.size + 63) // 64), np.int64)
    return Census(of_node, observed, seen, changes)


def weighed(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The counts of a census, summed over its states with their weights."""
    return counts @ weights[weights != 0]


@inlined
def count(census: Census, words: np.ndarray, bits: int, sample: int, samples: int) -> None:
    """Take one of `samples` samples of the packed states."""
    row, weight = (sample, 1) if len(census.changes) > 1 else (0, samples - sample)
    for word in range(census.seen.shape[1]):
        for i in range(census.observed.size):
            now = np.int64(-1)
            for bit in range(bits):
                plane = words[word * bits + bit]
                now &= plane if census.observed[i] >> bit & 1 else ~plane
            changed, census.seen[i, word] = now ^ census.seen[i, word] if sample else now, now
            while changed:
                place: int = _lowest_bit(changed)  # type: ignore[call-arg]
                changed &= changed - 1
                node, change = 64 * word + place, weight * (2 * (now >> place & 1) - 1)
                if node < census.groups.size:
                    census.changes[row, census.groups[node], i] += change


@intrinsic
def _lowest_bit(typing_context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant_null(types.boolean))

    return types.int64(types.int64), generate


def batch_count(runs: int, times: int, groups: Groups | None) -> int:
    """How many batches of runs are counted apart: one for each run, unless that is very large."""
    entries = times * len(groups._labels) if groups else 0
    return min(runs, max(_ENTRIES_KEPT // entries, _FEWEST_BATCHES)) if entries else 1


class Batches:
    """The counts of consecutive batches of runs. Their scatter gives the errors of a fit."""

    def __init__(
        self, groups: Groups | None, weights: np.ndarray, runs: int, times: int, most: int = 0
    ) -> None:
        self._groups, self._weights, self._lock = groups, weights, threading.Lock()
        batches = batch_count(min(runs, most or runs), times, groups)
        self._edges = np.arange(batches + 1) * runs // batches
        self._changes = np.zeros((batches, *new_census(groups, weights, times).changes.shape), int)

    def record(self, work: Any, first: int, last: int, signal: np.ndarray) -> None:
        """Call `work(census, first, last, signal)` on the part of these runs in each batch."""
        begins, ends = np.searchsorted(self._edges, [first, last - 1], "right")
        for batch in range(begins - 1, ends):
            census = new_census(self._groups, self._weights, self._changes.shape[1])
            work(census, *np.clip(self._edges[batch : batch + 2], first, last).tolist(), signal)
            with self._lock:
                self._changes[batch] += census.changes

    @property
    def sizes(self) -> np.ndarray:
        """How many runs each batch has."""
        return np.diff(self._edges)

    def result_fields(self) -> dict[str, Any]:
        """The densities by group: their mean over all runs, and over each batch."""
        if self._groups is None:
            return {}
        sums = weighed(self._changes.cumsum(1), self._weights) / self._groups.sizes
        runs = self.sizes
        return {
            "_by_group": sums.sum(0) / runs.sum(),
            "_by_batch": sums / runs[:, None, None],
            "_groups": self._groups,
        }
