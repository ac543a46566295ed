"""The states of nodes: how a run starts, and how it is handed back."""

import functools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbin.models._scheme import Scheme
from jaxbin.models._seeding import Seeding, initial_shares, seed_state
from jaxbin.models._stages import Move
from jaxbin.networks.groups import Groups
from jaxbin.simulation.configuration import state_of, toggle
from jaxbin.simulation.counts import Counts, exact_counts
from jaxbin.simulation.jit import kernel
from jaxbin.simulation.rng import uniform
from jaxbin.simulation.scatter import Scatter, place, scatter_of
from jaxbin.simulation.table import bits_for


class NodeStates(Mapping[Hashable, np.ndarray]):
    """The state of every node in every run of `simulate`. It reads like a dict by node.

    `state[label]` has that node's state in each run: 0 or 1, or the state's name. It also keeps
    what is left of each node's durations, for a run that is continued from it.

    Attributes:
        labels: The nodes.
        array: All the states, shaped (runs, nodes), in the order of `labels`. Named states are
            given by their position in `states`.
        states: The model's states.
    """

    states: tuple[Any, ...] = (0, 1)
    # For each move with a duration, the time that each node still waits for it, or NaN.
    _waits: Mapping[Move, np.ndarray] | None = None

    def __init__(
        self,
        labels: Sequence[Hashable],
        array: np.ndarray,
        generation: int,
        states: tuple[Any, ...],
        waits: Mapping[Move, np.ndarray] | None = None,
    ) -> None:
        self.labels, self.array = labels, array
        # Stored only if the states have names, so that older sweep files keep their digests.
        if states != self.states:
            self.states = states
        if waits:
            self._waits = {m: np.where(array == m[0], left, np.nan) for m, left in waits.items()}
        # Counts the simulations that led here. Each continuation takes new random numbers, even if
        # the user passes the same seed.
        self._legs = generation

    @functools.cached_property
    def _columns(self) -> dict[Hashable, int]:
        return _positions(self.labels)

    def __getitem__(self, label: Hashable) -> np.ndarray:
        column = self.array[:, self._columns[label]]
        return np.array(self.states)[column] if isinstance(self.states[0], str) else column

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
    """Packed states, in one row for all runs or one for each.

    Without rows, nodes are drawn. `weights` has the chance of each state or, if they are `exact`,
    its number of nodes: in one row for all nodes, or in one for each of their `groups`. The counts
    of `scatter` are then placed among the nodes that are left in the first state.

    If some nodes are `free`, only they are drawn, and `groups` are theirs. The one row of `words`
    has the others.
    """

    words: np.ndarray
    weights: np.ndarray = np.empty((0, 0))
    exact: bool = False
    groups: np.ndarray = np.empty(0, np.int64)
    scatter: Scatter = Scatter()
    free: np.ndarray = np.empty(0, np.int64)


def seeded_shares(scheme: Scheme, initial: Any, groups: Groups | None) -> np.ndarray:
    """The share of each state that a user's `initial` stands for, by group if they differ."""
    if type(initial).__name__ == "State":
        raise TypeError(
            "initial is the State of a theoretical result, which does not say each node's state. "
            "Pass a probability, initial_nodes=, or the state of an earlier simulation."
        )
    return np.asarray(initial_shares(scheme, initial, groups, np.float64))


def random_start(shares: np.ndarray, of_node: np.ndarray | None = None) -> InitialStates:
    """Independent nodes, with these chances of the states. `of_node` has their groups."""
    start = InitialStates(np.empty((0, 0), np.int64), np.atleast_2d(shares.T).astype(float, "C"))
    return start if of_node is None or shares.ndim == 1 else start._replace(groups=of_node)


def exact_start(counts: Counts, of_node: np.ndarray | None = None) -> InitialStates:
    """Nodes placed at random, with exactly these counts. `of_node` has their groups."""
    if len(counts.in_groups) == 1:
        return random_start(counts.totals)._replace(exact=True)
    scatter = scatter_of(counts) if counts.anywhere.any() else Scatter()
    return random_start(counts.in_groups.T, of_node)._replace(exact=True, scatter=scatter)


def start_from_shares(
    scheme: Scheme,
    initial: Seeding,
    exact: bool,
    groups: Groups | None,
    size: int,
    named: np.ndarray | None,
) -> InitialStates:
    """Nodes that are drawn by a user's shares, apart from those with a state in `named`."""
    shares, of_node = seeded_shares(scheme, initial, groups), groups._of_node if groups else None
    if named is not None:
        free, fixed = np.flatnonzero(named < 0), start_from_array(scheme, named[None].clip(0))
        size, of_node = free.size, None if of_node is None else of_node[free]
        if not size:
            return fixed
    if exact:
        sizes = np.bincount(of_node, minlength=len(groups._labels)) if groups else np.array([size])  # type: ignore[arg-type]
        start = exact_start(exact_counts(scheme, initial, shares, sizes, groups), of_node)
    else:
        start = random_start(shares, of_node)
    return start if named is None else start._replace(words=fixed.words, free=free)


def start_from_array(scheme: Scheme, states: np.ndarray) -> InitialStates:
    """These states, shaped (runs, nodes)."""
    return InitialStates(pack(states, bits_for(len(scheme.states))))


def named_states(scheme: Scheme, nodes: Any, labels: Sequence[Hashable]) -> np.ndarray:
    """The listed nodes in the seed state, or each list in its own. All others have −1."""
    if scheme.is_named and isinstance(nodes, Mapping):
        lists = {scheme.position(s, "state in initial_nodes"): them for s, them in nodes.items()}
    else:
        lists = {seed_state(scheme, "initial_nodes", "[label, ...]"): nodes}
    positions, states = _positions(labels), np.full(len(labels), -1)
    for state, listed in lists.items():
        if isinstance(listed, str | bytes | Mapping) or not isinstance(listed, Iterable):
            raise TypeError(f"initial_nodes must be a list of node labels, not {listed!r:.80}.")
        for node in listed.tolist() if hasattr(listed, "tolist") else listed:
            if not isinstance(node, Hashable) or node not in positions:
                raise ValueError(
                    f"initial_nodes has {node!r}, which is not a node of the graph. Its labels "
                    f"look like {labels[0]!r}."
                )
            if (before := states[positions[node]]) >= 0:
                both = f", in {scheme.states[before]!r} and in {scheme.states[state]!r}"
                raise ValueError(
                    f"initial_nodes lists {node!r} more than once{both * bool(before != state)}."
                )
            states[positions[node]] = state
    return states


def is_by_node(scheme: Scheme, initial: Any) -> bool:
    """Whether `initial` gives each node's state, as opposed to shares."""
    if isinstance(initial, NodeStates) or not isinstance(initial, Mapping):
        return isinstance(initial, NodeStates)
    return not scheme.is_named or any(isinstance(value, str) for value in initial.values())


def states_by_node(
    scheme: Scheme, states: Mapping, labels: Sequence[Hashable], runs: int
) -> np.ndarray:
    """The `state` of an earlier simulation, or any mapping from each label to a state, as rows."""
    if len(states) != len(labels) or not all(label in states for label in labels):
        raise ValueError(
            f"initial must give a state to each of the graph's {len(labels):,} nodes, and to no "
            f"other, but its {len(states):,} labels differ. Was it simulated on another graph?"
        )
    if isinstance(states, NodeStates):
        if states.states != scheme.states:
            raise ValueError(
                f"initial has the states {states.states}, but the model has {scheme.states}."
            )
        array = states.array[:, [states._columns[label] for label in labels]]
    elif scheme.is_named:
        array = np.array([[scheme.position(states[n], "state in initial") for n in labels]])
    else:
        array = np.array([[states[label] for label in labels]])
        if array.ndim != 2 or not np.isin(array, (0, 1)).all():
            raise ValueError("initial must map each node to the state 0 or 1.")
    if len(array) not in (1, runs):
        raise ValueError(
            f"initial holds the states of {len(array):,} runs, but runs is {runs:,}. "
            f"Pass runs={len(array)} to continue them all."
        )
    return array


def waits_left(
    initial: object, labels: Sequence[Hashable] | None, moves: Sequence[Move]
) -> np.ndarray:
    """What is left of the times that an earlier simulation drew, shaped (runs, nodes, moves).

    It is NaN where there is none, and has no rows if there is none at all.
    """
    if not (isinstance(initial, NodeStates) and initial._waits and labels is not None and moves):
        return np.empty((0, 0, 0))
    columns = [initial._columns[label] for label in labels]
    left = np.full((*initial.array.shape, len(moves)), np.nan)
    for number, move in enumerate(moves):
        if move in initial._waits:
            left[..., number] = initial._waits[move][:, columns]
    return left


def earlier_simulations(initial: Any) -> int:
    """How many simulations have led up to this initial condition."""
    return initial._legs if isinstance(initial, NodeStates) else 0


def word_count(size: int, bits: int) -> int:
    """The words that hold the states of `size` nodes."""
    return (size + 63) // 64 * bits


def pack(states: np.ndarray, bits: int) -> np.ndarray:
    """States shaped (runs, nodes), as a word for each bit of each 64."""
    states = np.pad(states.astype(np.uint8), [(0, 0), (0, -states.shape[1] % 64)])
    planes = [np.packbits(states >> bit & 1, axis=1, bitorder="little") for bit in range(bits)]
    words = [np.ascontiguousarray(plane).view(np.int64) for plane in planes]
    return np.stack(words, 2).reshape(len(states), -1)


def unpack(words: np.ndarray, size: int, bits: int) -> np.ndarray:
    """The inverse of `pack`."""
    states = np.zeros((len(words), size), np.uint8)
    for bit in range(bits):
        plane = np.ascontiguousarray(words[:, bit::bits]).view(np.uint8)
        states |= np.unpackbits(plane, axis=1, count=size, bitorder="little") << bit
    return states.view(np.int8)


@kernel
def draw_states(
    start: InitialStates, run: int, size: int, bits: int, rng: np.ndarray
) -> np.ndarray:
    """The packed states at the start of a run."""
    if len(start.words) and not start.free.size:
        return start.words[run % len(start.words)].copy()
    size = start.free.size if start.free.size else size
    words, weights = np.zeros((size + 63) // 64 * bits, np.int64), start.weights.copy()
    left = weights.sum(1)
    for node in range(size):
        level, partial, row = uniform(rng), 0.0, start.groups[node] if start.groups.size else 0
        for state in range(weights.shape[1] - 1, 0, -1):
            partial += weights[row, state]
            if level < (partial / left[row] if start.exact else partial):
                toggle(words, node, bits, state)
                weights[row, state] -= start.exact
                break
        left[row] -= 1
    if start.scatter.counts.size:
        place(start.scatter, start.groups, words, bits, rng)
    if not start.free.size:
        return words
    whole = start.words[0].copy()
    for node in range(size):
        toggle(whole, start.free[node], bits, state_of(words, node, bits))
    return whole


def _positions(labels: Sequence[Hashable]) -> dict[Hashable, int]:
    return {label: position for position, label in enumerate(labels)}
