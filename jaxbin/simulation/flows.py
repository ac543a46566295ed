"""How many moves of each kind the runs make between the samples."""

import functools
import threading
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbin.core.flows import Flows
from jaxbin.core.limits import require_memory, usable_cores
from jaxbin.models._scheme import Scheme
from jaxbin.networks.groups import Groups


class MoveCounts(NamedTuple):
    """The moves since the sample before. `numbers[old, new]` is the place of each.

    Where the moves are not counted, `numbers` is empty.
    """

    numbers: Int[np.ndarray, "states states"] = np.empty((0, 0), np.int64)
    by_run: Int[np.ndarray, "*runs times moves"] = np.empty((0, 0), np.int64)
    by_group: Int[np.ndarray, "times groups moves"] = np.empty((0, 0, 0), np.int64)


def move_numbers(scheme: Scheme) -> np.ndarray:
    """The place of each move in the scheme, by its old and its new state."""
    numbers = np.zeros((len(scheme.states),) * 2, np.int64)
    for number, move in enumerate(scheme.moves):
        numbers[move] = number
    return numbers


class Counter:
    """The counts of all runs, if they are `wanted`. Each thread adds up the groups by itself."""

    def __init__(
        self, wanted: bool, scheme: Scheme, groups: Groups | None, runs: int, times: int
    ) -> None:
        self._scheme, self._groups, moves = scheme, groups, len(scheme.moves) * wanted
        self._numbers = move_numbers(scheme) if wanted else MoveCounts().numbers
        self._shape = (times, len(groups._labels) if groups else 0, moves)
        if wanted:
            size = 8 * times * moves * (5 * runs + (5 + usable_cores()) * self._shape[1])
            require_memory(size, f"Counting the moves of {runs:,} runs", "Use fewer runs or times.")
        self._by_run = np.zeros((runs, times, moves), np.int64)
        self._by_thread: dict[int, np.ndarray] = {}

    def counts(self) -> MoveCounts:
        """Where the thread that calls this is to count."""
        if (thread := threading.get_ident()) not in self._by_thread:
            self._by_thread[thread] = np.zeros(self._shape, np.int64)
        return MoveCounts(self._numbers, self._by_run, self._by_thread[thread])

    def flows(self, size: int) -> Flows | None:
        """The flows of a result on so many nodes."""
        if not self._numbers.size:
            return None
        by_run, by_group = self._by_run, None
        if self._groups is not None:
            counts, nodes = (
                functools.reduce(np.add, self._by_thread.values()),
                len(by_run) * self._groups.sizes,
            )
            by_group = np.stack([counts.cumsum(0), counts], -1) / nodes[:, None, None]
        values = np.stack([by_run.cumsum(1), by_run], -1) / size
        return Flows(values, self._scheme.states, self._scheme.moves, by_group)
