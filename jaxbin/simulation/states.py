"""The states of nodes: how a run starts, and how it is handed back."""

import functools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbin.core import checks
from jaxbin.simulation.configuration import toggle
from jaxbin.simulation.jit import kernel
from jaxbin.simulation.rng import uniform


class NodeStates(Mapping[Hashable, np.ndarray]):
    """The state of each node at the end of each run: `state[label]` is shaped (runs,).

    `array` holds them all, shaped (runs, nodes), with its columns in the order of `labels`.
    """

    def __init__(self, labels: Sequence[Hashable], array: np.ndarray, legs: int) -> None:
        self.labels, self.array = labels, array
        # Each further leg takes new random numbers, even if the user passes the same seed.
        self._legs = legs

    @functools.cached_property
    def _columns(self) -> dict[Hashable, int]:
        return _positions(self.labels)

    def __getitem__(self, label: Hashable) -> np.ndarray:
        return self.array[:, self._columns[label]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels)

    def __len__(self) -> int:
        return len(self.labels)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NodeStates):
            return NotImplemented
        return self.keys() == other.keys() and all(np.array_equal(self[n], other[n]) for n in self)

    def __repr__(self) -> str:
        return f"NodeStates(runs={len(self.array):,}, nodes={len(self):,})"


class InitialStates(NamedTuple):
    """Packed states, in one row for all runs or one for each. Without rows, nodes are drawn:
    `seeds` of them or, if that is negative, each node with `probability`."""

    words: np.ndarray
    probability: float = 0.0
    seeds: int = -1


def random_start(initial: Any, size: int, exact_count: bool) -> InitialStates:
    """Seeds placed at random, given the probability `initial`."""
    if type(initial).__name__ == "State":
        raise TypeError(
            "initial is the State of a theoretical result, which does not say which nodes are in "
            "state 1. Pass a probability, initial_nodes=, or the state of an earlier simulation."
        )
    probability = float(checks.number("initial", initial, 0, 1))
    count = round(probability * size) if exact_count else -1
    return InitialStates(np.empty((0, 0), np.int64), probability, count)


def start_from_nodes(nodes: Any, labels: Sequence[Hashable]) -> InitialStates:
    """The listed nodes in state 1, and all others in state 0."""
    if isinstance(nodes, str | bytes | Mapping) or not isinstance(nodes, Iterable):
        raise TypeError(f"initial_nodes must be a list of node labels, not {nodes!r:.80}.")
    positions, states = _positions(labels), np.zeros((1, len(labels)), np.int8)
    for node in nodes.tolist() if hasattr(nodes, "tolist") else nodes:
        if not isinstance(node, Hashable) or node not in positions:
            raise ValueError(
                f"initial_nodes has {node!r}, which is not a node of the graph. Its labels look "
                f"like {labels[0]!r}."
            )
        if states[0, positions[node]]:
            raise ValueError(f"initial_nodes lists {node!r} more than once.")
        states[0, positions[node]] = 1
    return InitialStates(pack(states))


def start_from_states(states: Mapping, labels: Sequence[Hashable], runs: int) -> InitialStates:
    """The `state` of an earlier simulation, or any mapping from each label to 0 or 1."""
    if len(states) != len(labels) or not all(label in states for label in labels):
        raise ValueError(
            f"initial must give a state to each of the graph's {len(labels):,} nodes, and to no "
            f"other, but its {len(states):,} labels differ. Was it simulated on another graph?"
        )
    if isinstance(states, NodeStates):
        array = states.array[:, [states._columns[label] for label in labels]]
    else:
        array = np.array([[states[label] for label in labels]])
    if array.ndim != 2 or not np.isin(array, (0, 1)).all():
        raise ValueError("initial must map each node to the state 0 or 1.")
    if len(array) not in (1, runs):
        raise ValueError(
            f"initial holds the states of {len(array):,} runs, but runs is {runs:,}. "
            f"Pass runs={len(array)} to continue them all."
        )
    return InitialStates(pack(array))


def legs_behind(initial: Any) -> int:
    """How many simulations have led up to this initial condition."""
    return initial._legs if isinstance(initial, NodeStates) else 0


def word_count(size: int) -> int:
    """The words that hold the states of `size` nodes."""
    return (size + 63) // 64


def pack(states: np.ndarray) -> np.ndarray:
    """States shaped (runs, nodes), as 64 to a word."""
    packed = np.zeros((len(states), 8 * word_count(states.shape[1])), np.uint8)
    packed[:, : (states.shape[1] + 7) // 8] = np.packbits(states != 0, axis=1, bitorder="little")
    return packed.view(np.int64)


def unpack(words: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `pack`."""
    return np.unpackbits(words.view(np.uint8), axis=1, count=size, bitorder="little").view(np.int8)


@kernel
def draw_states(start: InitialStates, run: int, size: int, rng: np.ndarray) -> np.ndarray:
    """The packed states at the start of a run."""
    if len(start.words):
        return start.words[run % len(start.words)].copy()
    words, wanted = np.zeros((size + 63) // 64, np.int64), start.seeds
    for node in range(size):
        if uniform(rng) < (start.probability if start.seeds < 0 else wanted / (size - node)):
            toggle(words, node)
            wanted -= 1
    return words


def _positions(labels: Sequence[Hashable]) -> dict[Hashable, int]:
    return {label: position for position, label in enumerate(labels)}
