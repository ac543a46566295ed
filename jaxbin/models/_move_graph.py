"""Which moves can happen among which states, and what follows from that alone.

A set of states is *closed out* if no node enters it while no node is in it. A *part* is a set that
no move enters or leaves, such as the zealots of an opinion model, so its share never changes.

Sets of states are boolean arrays, whose last axis follows the states. They may be traced.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxbin.core.checks import is_traced, numpy_for
from jaxbin.core.compilation import on_host, without_derivatives
from jaxbin.models._rates import Rates
from jaxbin.models._scheme import Scheme

States = Bool[Array, "*batch states"]


class MoveGraph(NamedTuple):
    """A move is `enabled` in a neighbourhood if a node there can make it.

    A neighbourhood `needs` some kinds of neighbour, and has none of the others. No rate reads how
    many neighbours are in a state that is `uncounted`.
    """

    sources: Bool[Array, "moves states"]
    targets: Bool[Array, "moves states"]
    kinds: Bool[Array, "states kinds"]
    needs: Bool[Array, "neighbourhoods kinds"]
    enabled: Bool[Array, "neighbourhoods moves"]
    uncounted: Bool[Array | np.ndarray, " states"]

    @property
    def each(self) -> Bool[Array, "states states"]:
        """The sets of one state."""
        return np.eye(len(self.kinds), dtype=bool)  # type: ignore[return-value]

    @property
    def every(self) -> Bool[Array, " states"]:
        """The set of all states."""
        return np.ones(len(self.kinds), bool)  # type: ignore[return-value]

    def possible(self, present: States) -> Bool[Array, "*batch moves"]:
        """The moves that can happen while all nodes are in these states."""
        occurring = ~(~(present @ self.kinds) @ self.needs.T)
        return _product(occurring, self.enabled) & _product(present, self.sources.T)

    def entered(self, present: States) -> States:
        """The states that those moves lead to."""
        return _product(self.possible(present), self.targets)

    def reach(self, present: States) -> States:
        """These states, and all that they can lead to. The rest are closed out."""
        # Moves that need no neighbour are all followed at once, however long their chain is.
        unaided = self._paths(self.enabled.all(0)) | self.each

        def grow(sets: tuple[States, States]) -> tuple[States, States]:
            return sets[1], _product(sets[1] | self.entered(sets[1]), unaided)

        sets = grow((present, present))
        if is_traced(sets):
            return jax.lax.while_loop(lambda sets: (sets[0] != sets[1]).any(), grow, sets)[1]
        while (sets[0] != sets[1]).any():
            sets = grow(sets)
        return sets[1]

    def later(self, present: States) -> Bool[Array, "states states"]:
        """Whether one node can get from a state to another, by one possible move or more."""
        return self._paths(self.possible(present))

    def _paths(self, used: Bool[Array, " moves"]) -> Bool[Array, "states states"]:
        leads = _product(self.sources.T & used, self.targets)
        for _ in range(len(leads).bit_length()):
            leads = leads | _product(leads, leads)
        return leads

    def returns(self, states: States, present: States) -> tuple[Array, Array]:
        """Whether a node that has left these states can come back; and whether it always can."""
        later = self.later(present)
        after, before = (states @ later) & ~states, later @ states
        some = (after & before).any()
        return some, some & ~(after & ~before).any()

    def closed_set(self, states: States, residents: States, among: States) -> States:
        """These states with all `among` that lead to them, by a move or by making one possible.

        It is closed out while only the `residents` and what they lead to are there. If those lead
        to `states`, it is empty.
        """
        xp = numpy_for(self, states, residents, among)
        residents = self.reach(residents)
        beside = self.reach(residents[..., None, :] | self.each)
        leading = (beside & states[..., None, :]).any(-1) & among & ~residents
        leaks = (self.reach(among & ~leading) & leading).any(-1, keepdims=True)
        found = xp.where(leaks, among & ~residents, leading)
        return found & ~(residents & states).any(-1, keepdims=True)

    def closed_sets(self, parts: np.ndarray, among: States) -> States:
        """A row for every two states: the set that holds one, and is closed out of the other.

        Each other part is there too, in its first state. A set that nothing can enter is empty.
        """
        firsts = np.isin(np.arange(len(parts)), np.unique(parts, return_index=True)[1])
        residents = (self.each | (firsts & (parts[:, None] != parts))) & among
        found = self.closed_set(self.each, residents[:, None], among).reshape(-1, len(parts))
        can_grow = (~found @ self.sources.T) & (found @ self.targets.T) & self.possible(among)
        return found & can_grow.any(-1, keepdims=True)

    def parts(self, present: States) -> Int[np.ndarray, " states"]:
        """A number for each state's part. Where that is traced, any listed move may happen."""
        possible = self.possible(present)
        used = np.ones(len(self.sources), bool) if is_traced(possible) else possible
        leads = (self.sources.T & used) @ self.targets
        together = np.linalg.matrix_power(leads | leads.T | self.each, len(leads))
        return np.unique(together.argmax(1), return_inverse=True)[1]


def _product(first: Array, second: Array) -> Array:
    """A product of boolean matrices. That of numbers is many times as fast."""
    return first.astype(np.float32) @ second.astype(np.float32) > 0


def move_graph(
    moves: Sequence[Sequence[int]],
    kinds: Sequence[int],
    counts: Float[np.ndarray, "kinds cells"],
    happens: Bool[Array, "moves cells"],
) -> MoveGraph:
    """The graph, from whether each move `happens` in cells with these counts of neighbours."""
    bits = 1 << np.arange(len(counts))
    codes, of_cell = np.unique(bits @ (counts > 1e-9), return_inverse=True)
    rows = [happens[:, np.flatnonzero(of_cell == code)].any(1) for code in range(len(codes))]
    sources, targets = np.eye(len(kinds), dtype=bool)[np.transpose(moves)]
    return MoveGraph(
        sources=sources,
        targets=targets,
        kinds=np.eye(len(counts), dtype=bool)[np.array(kinds)],
        needs=(codes[:, None] & bits) > 0,
        enabled=numpy_for(rows).stack(rows),
        uncounted=np.bincount(kinds)[np.array(kinds)] > 1,
    )


def graph_of_rates(rates: Rates, scheme: Scheme, k: np.ndarray, q: np.ndarray) -> MoveGraph:
    """The graph of rates that were tabulated on these cells."""
    own, pairs = on_host(without_derivatives((rates.own, rates.pair)))
    counts = np.vstack([k - q.sum(0), q])
    happens = [
        own[move] > 0 if pair is None else (own[move] > 0) | (pair > 0).any(1) & (counts[new] > 0)
        for move, ((_, new), pair) in enumerate(zip(scheme.moves, pairs, strict=True))
    ]
    graph = move_graph(scheme.moves, scheme.kinds, counts, numpy_for(happens).stack(happens))
    counted = np.array([scheme.is_counted(state) for state in range(len(scheme.states))])
    return graph._replace(uncounted=~counted)
