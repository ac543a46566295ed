"""How a search sees the hidden stages of a `Duration`.

Wherever (mean/sd)² passes a whole number, one more stage fills, with an infinite slope. The user's
states hardly feel that, so steps along a branch are measured by those alone.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbin.models._move_graph import MoveGraph
from jaxbin.models._scheme import Scheme


class Stages(NamedTuple):
    """The stages that are `members` of each state, and the moves that are `timed` by a duration."""

    members: Float[np.ndarray, "stages states"]
    timed: Bool[np.ndarray, " moves"]

    @classmethod
    def of(cls, scheme: Scheme, dtype: np.dtype) -> Self | None:
        if scheme.staging is None:
            return None
        timed, owners = dict(scheme.staging.counts), scheme.owners
        moves = [(owners[old], owners[new]) for old, new in scheme.moves]
        members = np.eye(len(scheme.plain.states), dtype=dtype)[list(owners)]
        return cls(members, np.array([old == new or (old, new) in timed for old, new in moves]))

    def evened(self, shares: Array) -> Array:
        """The share of each state, split evenly among its stages."""
        return self.members @ (shares @ self.members / self.members.sum(0))


def through_all_stages(graph: MoveGraph, scheme: Scheme) -> MoveGraph:
    """The graph in which no stage is closed out: one that is empty here may fill further on."""
    owners = scheme.owners
    onward = np.array([owners[old] == owners[new] for old, new in scheme.moves])
    return graph._replace(enabled=graph.enabled | onward)
